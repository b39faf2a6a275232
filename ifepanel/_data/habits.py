"""Formulas that parse, and mean something else than an economist would think."""

import ast
import math
import re
from collections.abc import Callable, Iterator
from typing import Any

import patsy
from patsy.parse_formula import parse_formula

from ifepanel._core.checks import warn
from ifepanel.exceptions import DataWarning

MOST_TERMS = 5_000


def _nodes(node: Any) -> Iterator[Any]:
    yield node
    for argument in node.args:
        yield from _nodes(argument)


def _text(node: Any) -> str:
    text: str = node.origin.relevant_code()
    # A node's span leaves out the outer brackets of its first and last parts.
    depths = [0]
    for character in text:
        depths.append(depths[-1] + (character == "(") - (character == ")"))
    return "(" * -min(depths) + text + ")" * (depths[-1] - min(depths))


def _terms(node: Any) -> set[Any]:
    return set(patsy.ModelDesc.from_formula(f"0 + ({_text(node)})").rhs_termlist)


def _most_terms(node: Any) -> int:
    """A bound on the number of terms, found without expanding them."""
    if not node.args:
        return 1
    sizes = [_most_terms(argument) for argument in node.args]
    if node.type == "**":
        power = _text(node.args[1])
        orders = range(1, min(int(power) if power.isdigit() else 1, sizes[0]) + 1)
        size = sum(math.comb(sizes[0], order) for order in orders)
    elif node.type in ("*", ":"):
        size = math.prod(sizes) + sum(sizes) * (node.type == "*")
    else:
        size = sum(sizes)
    if size > MOST_TERMS:
        raise ValueError(
            f"The formula expands to more than {MOST_TERMS:,} terms, which is the "
            "limit. Lower its powers, or list the interactions that you need."
        )
    return size


def check_operators(text: str, shown: Callable[[str], str]) -> list[str]:
    """Refuse a formula that is too large. Warn of arithmetic that is none."""
    tree = parse_formula(text)
    _most_terms(tree)
    notes = []
    for node in _nodes(tree):
        if len(node.args) != 2 or not (meaning := _lost_arithmetic(node)):
            continue
        written = shown(_text(node))
        notes.append(
            f"In a formula, {written} {meaning}. For arithmetic write "
            f"I({written.replace(':', '*')})."
        )
        warn(notes[-1], DataWarning)
    return notes


def _lost_arithmetic(node: Any) -> str | None:
    left, right = node.args
    if node.type == "**" and len(_terms(left)) == 1 and _text(right) != "1":
        return "is the term itself, and no power"
    if node.type in ("*", ":") and not left.args and _text(left) == _text(right):
        return "is the term itself, and no square"
    plain = [
        n.type == "PYTHON_EXPR" and not _text(n).startswith("C(") for n in node.args
    ]
    if node.type == "/" and all(plain):
        return "is the first term and the interaction of the two, and no ratio"
    return None


def idle_subtractions(text: str, shown: Callable[[str], str]) -> list[str]:
    """Warn where ``a - b`` removes no term."""
    notes = []
    for node in _nodes(parse_formula(text)):
        if (
            node.type != "-"
            or len(node.args) != 2
            or node.args[1].type != "PYTHON_EXPR"
        ):
            continue
        removed = _text(node.args[1])
        if not removed.endswith("Effects") and not _terms(node.args[0]) & _terms(
            node.args[1]
        ):
            notes.append(
                f"In a formula, '- {shown(removed)}' removes a term, and that one is "
                f"not there. For a difference write I(a - {shown(removed)})."
            )
            warn(notes[-1], DataWarning)
    return notes


def check_caret(tree: ast.AST, name: str, is_logical: Callable[[str], bool]) -> None:
    """Python's ^ is the exclusive or, which makes sense only between truth values."""

    def numeric(operand: ast.AST) -> bool:
        if isinstance(operand, ast.Name):
            return not is_logical(operand.id)
        if isinstance(operand, ast.Constant):
            return not isinstance(operand.value, bool)
        if isinstance(operand, ast.UnaryOp):
            return not isinstance(operand.op, ast.Invert)
        logical = ast.BitAnd | ast.BitOr | ast.BitXor
        return isinstance(operand, ast.BinOp) and not isinstance(operand.op, logical)

    for node in ast.walk(tree):
        is_caret = isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor)
        if is_caret and (numeric(node.left) or numeric(node.right)):  # type: ignore[attr-defined]
            power = re.sub(r"\s*\^\s*", "**", name)
            fix = power if "(" in power and power.endswith(")") else f"I({power})"
            raise ValueError(
                f"In the term {name!r}, ^ is Python's bitwise exclusive or. A power is "
                f"written x**2, as in {fix}."
            )
