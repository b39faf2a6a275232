"""Read and rewrite the Python expression of one term."""

import ast
import re
from collections.abc import Callable, Container
from typing import NamedTuple

import numpy as np
import patsy.builtins

from ifepanel._data.functions import FUNCTIONS
from ifepanel._data.shifts import SHIFTS
from ifepanel._data.terms import display_name

# Calls of our functions get this prefix, so that a column of that name does no harm.
CALLED = "_called_"
_ROW_BY_ROW = frozenset([*patsy.builtins.__all__, *FUNCTIONS, *SHIFTS])
_STEPS = re.compile(
    r"floor|ceil|round|rint|trunc|fix|sign|heaviside|mod|remainder|equal|greater|less"
    r"|logical|\.is"
)
_MULTIPLIES = re.compile(r"\*|square|pow|mul|prod|dot")
_NAN_WORDS = "isna|notna|isnull|notnull|isnan|fillna|nan_to_num|isfinite"
# Only functions count: a column may be named "isnative".
_HANDLES_NAN = re.compile(rf"({_NAN_WORDS})\w*\s*\(|\.({_NAN_WORDS})\b")


class Shift(NamedTuple):
    """A call such as ``lag(argument, steps)``, under the ``name`` that replaces it."""

    name: str
    function: str
    argument: str
    steps: str


def parse(code: str, placeholders: dict[str, str]) -> ast.Expression:
    try:
        return ast.parse(code, mode="eval")
    except SyntaxError:
        raise ValueError(
            f"The term {display_name(code, placeholders)!r} is not a Python "
            "expression. Put backticks around names that hold spaces or symbols."
        ) from None


def variables(tree: ast.AST) -> set[str]:
    return {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}


class _Rewriter(ast.NodeTransformer):
    def __init__(self, users_own: Container[str]) -> None:
        self.users_own, self.shifts, self.changed = users_own, list[Shift](), False

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = node.func.id if isinstance(node.func, ast.Name) else ""
        if name in self.users_own or name not in (*SHIFTS, *FUNCTIONS):
            return self.generic_visit(node)
        self.changed = True
        if name in FUNCTIONS:
            node.func = ast.Name(CALLED + name, ast.Load())
            return self.generic_visit(node)
        arguments = [*node.args, *(word.value for word in node.keywords)]
        named = [word.arg for word in node.keywords]
        if not node.args or len(arguments) > 2 or named not in ([], ["k"]):
            raise ValueError(
                f"Write {name}(x) or {name}(x, k); got {ast.unparse(node)}."
            )
        parts = [*map(ast.unparse, arguments), "1"][:2]
        self.shifts.append(Shift(f"_shifted_{len(self.shifts)}_", name, *parts))
        return ast.Name(self.shifts[-1].name, ast.Load())


def rewritten(code: str, users_own: Container[str]) -> tuple[str, list[Shift]]:
    """The code to run, and the outermost shifts that were taken out of it."""
    rewriter = _Rewriter(users_own)
    tree = rewriter.visit(ast.parse(code, mode="eval"))
    return (ast.unparse(tree) if rewriter.changed else code), rewriter.shifts


def works_row_by_row(tree: ast.AST, is_users: Callable[[str], bool]) -> bool:
    """Whether it plainly does; otherwise only trying can tell."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Subscript | ast.Lambda | ast.comprehension):
            return False
        if not isinstance(node, ast.Call):
            continue
        path = ast.unparse(node.func)
        module, _, name = path.rpartition(".")
        if module == "contr" or (path in _ROW_BY_ROW and not is_users(path)):
            continue
        if module not in ("np", "numpy") or not isinstance(
            getattr(np, name, None), np.ufunc
        ):
            return False
    return True


def has_steps(tree: ast.AST) -> bool:
    """Whether a row-by-row expression compares, rounds or takes a remainder."""
    return any(
        isinstance(node, ast.Compare | ast.FloorDiv | ast.Mod)
        or (isinstance(node, ast.Call) and _STEPS.search(ast.unparse(node.func)))
        for node in ast.walk(tree)
    )


def quoted_names(tree: ast.AST) -> set[str]:
    """The names that it reads through patsy's ``Q``."""
    return {
        str(argument.value)
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "Q"
        for argument in node.args
        if isinstance(argument, ast.Constant)
    }


def can_overflow(code: str) -> bool:
    return bool(_MULTIPLIES.search(code))


def handles_missing_values(code: str) -> bool:
    return bool(_HANDLES_NAN.search(code))
