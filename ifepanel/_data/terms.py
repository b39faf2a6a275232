"""Parse a formula: patsy's language with PanelOLS's rules on top."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import patsy

from ifepanel._data.habits import check_operators, idle_subtractions

_QUOTED = re.compile(r"""('(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")|`([^`]*)`""")
_PLACEHOLDER = re.compile(r"_quoted_name_\d+_")
_DOTTED = re.compile(r"(?<![\w.])[^\W\d]\w*(\.\w+)+(?![\w(])")
_EFFECTS = {"EntityEffects": "entity", "FixedEffects": "entity", "TimeEffects": "time"}


@dataclass(frozen=True)
class ParsedFormula:
    """Python expressions for the outcome and for each term's factors.

    A name in backticks is replaced by a placeholder, so it is never evaluated.
    The intercept is the term with no factors. ``absorbed`` holds the effects after a
    bar, each as the columns whose combinations it has. Of "[x ~ z]", ``endogenous``
    has the terms on the left, and ``instruments`` the text on the right.
    """

    outcome: str
    terms: list[tuple[str, ...]]
    effects: frozenset[str]
    placeholders: dict[str, str]
    absorbed: list[tuple[str, ...]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    endogenous: frozenset[frozenset[str]] = frozenset()
    instruments: str | None = None

    def shown(self, term: tuple[str, ...]) -> frozenset[str]:
        """A term's factors under the user's own names."""
        return frozenset(display_name(code, self.placeholders) for code in term)

    def with_effects(self, options: dict[str, Any]) -> dict[str, Any]:
        """A model's options, with those that the formula's effects imply."""
        for effect in self.effects:
            if not options.get(f"{effect}_effects", True):
                raise ValueError(
                    f"The formula has {effect} effects, but {effect}_effects is False."
                )
        return {f"{effect}_effects": True for effect in self.effects} | options


def display_name(code: str, placeholders: dict[str, str]) -> str:
    """An expression with the user's own names put back."""
    if code in placeholders:
        return placeholders[code]
    return _PLACEHOLDER.sub(lambda match: f"`{placeholders[match[0]]}`", code)


def parse_formula(formula: str, columns: Collection[Any] = ()) -> ParsedFormula:
    """``columns`` are the data's, some of which may have dots in their names."""
    if not isinstance(formula, str):
        raise TypeError(
            "The formula must be a string such as 'y ~ x + EntityEffects'; got "
            f"{type(formula).__name__}."
        )
    if bracket := _instrument_bracket(formula):
        return _parse_instrumented(formula, bracket, columns)
    by_name: dict[str, str] = {}

    def placeholder(name: str) -> str:
        return by_name.setdefault(name, f"_quoted_name_{len(by_name)}_")

    text = _QUOTED.sub(lambda match: match[1] or placeholder(match[2]), formula)
    text = text.replace("\n", " ")
    for match in reversed(list(_DOTTED.finditer(_masked(text)))):
        if match[0] in columns:
            text = text[: match.start()] + placeholder(match[0]) + text[match.end() :]
    placeholders = {placeholder: name for name, placeholder in by_name.items()}
    shown = partial(display_name, placeholders=placeholders)
    left, *rest = _split(text, "~")
    if not (left.strip() and "".join(rest).strip()):
        raise ValueError(
            f"The formula {formula!r} must have the form 'outcome ~ terms'."
        )
    right, *bars = _split("~".join(rest), "|")
    absorbed = _read_absorbed(bars, placeholders, formula)
    left, right = _in_patsys_words(left), _in_patsys_words(right)
    try:
        notes = check_operators(f"{left} ~ {right}", shown)
        notes += idle_subtractions(f"{left} ~ {right}", shown)
        description = patsy.ModelDesc.from_formula(f"{left} ~ 0 + {right}")
    except (patsy.PatsyError, AssertionError) as error:  # patsy asserts on stray signs
        cause = getattr(error, "message", "an operator lacks a term")
        raise ValueError(
            f"The formula {formula!r} cannot be read: {cause}. Put backticks "
            "around names that hold spaces or symbols."
        ) from None
    outcomes = description.lhs_termlist
    if len(outcomes) != 1 or len(outcomes[0].factors) != 1:
        raise ValueError(
            f"The formula {formula!r} needs exactly one outcome on the left of '~'. "
            "Write arithmetic as I(a - b), and put backticks around awkward names."
        )
    terms, effects = [], {_EFFECTS[a[0]] for a in absorbed if a[0] in _EFFECTS}
    absorbed = [names for names in absorbed if names[0] not in _EFFECTS]
    for term in description.rhs_termlist:
        codes = tuple(factor.code for factor in term.factors)
        if not _EFFECTS.keys() & set(codes):
            terms.append(codes)
        elif len(codes) == 1:
            effects.add(_EFFECTS[codes[0]])
        else:
            raise ValueError(
                f"The term {shown(':'.join(codes))!r} interacts with an effect, which "
                "is not supported. Interact with C(<index level>) instead, or pass "
                "known_factors, entity_trends or other_effects."
            )
    terms.sort(key=len)
    return ParsedFormula(
        outcomes[0].factors[0].code,
        terms,
        frozenset(effects),
        placeholders,
        absorbed,
        notes,
    )


def _instrument_bracket(formula: str) -> slice | None:
    """Where linearmodels' "[endogenous ~ instruments]" stands, brackets included."""
    depth, start, found = 0, 0, []
    for position, character in enumerate(_masked(formula)):
        start = position if depth == 0 else start
        depth += (character in "([{") - (character in ")]}")
        if character == "]" and depth == 0 and formula[start] == "[":
            inside = slice(start, position + 1)
            found += [inside] * (len(_split(formula[inside][1:-1], "~")) > 1)
    if len(found) > 1:
        raise ValueError(
            f"The formula {formula!r} has more than one bracket of instruments. Join "
            "them, as in [x1 + x2 ~ z1 + z2]."
        )
    return found[0] if found else None


def _parse_instrumented(
    formula: str, bracket: slice, columns: Collection[Any]
) -> ParsedFormula:
    left, right, *more = _split(formula[bracket][1:-1], "~")
    before, after = formula[: bracket.start], formula[bracket.stop :]
    alone = before.rstrip()[-1:] in ("~", "+") and after.lstrip()[:1] in ("", *"+-|")
    if more or not (alone and left.strip() and right.strip()):
        raise ValueError(
            f"The bracket in {formula!r} must be a term of its own, of the form "
            "[endogenous ~ instruments]."
        )
    inner = parse_formula(f"_ ~ {left}", columns)
    return replace(
        parse_formula(before + left + after, columns),
        endogenous=frozenset(inner.shown(term) for term in inner.terms),
        instruments=right,
    )


def _masked(text: str) -> str:
    return _QUOTED.sub(lambda match: "_" * len(match[0]), text)


def _split(text: str, mark: str) -> list[str]:
    """Split at a mark outside brackets and strings."""
    parts, depth, start = [], 0, 0
    for position, character in enumerate(_masked(text)):
        depth += (character in "([{") - (character in ")]}")
        if character == mark and depth == 0:
            parts.append(text[start:position])
            start = position + 1
    return [*parts, text[start:]]


def _in_patsys_words(text: str) -> str:
    """PanelOLS's {a + 1} is I(a + 1), and its (a + b)^2 is (a + b)**2."""
    masked, characters = _masked(text), list(text)
    # For each open bracket, whether it holds Python and not terms.
    opened: list[bool] = []
    closed_terms = False
    for position, character in enumerate(masked):
        before = masked[:position].rstrip()[-1:]
        if character in "([{":
            called = bool(re.match(r"[\w)\]]", before))
            if character == "{" and not any(opened):
                characters[position] = "I("
            opened.append(any(opened) or called or character != "(")
        elif character in ")]}" and opened:
            closed_terms = not opened.pop()
            if character == "}" and not any(opened):
                characters[position] = ")"
        elif character == "^" and before == ")" and closed_terms:
            characters[position] = "**"
    return "".join(characters)


def _read_absorbed(
    bars: list[str], placeholders: dict[str, str], formula: str
) -> list[tuple[str, ...]]:
    if not bars:
        return []
    parts = [part.strip() for part in _split(bars[0], "+")]
    absorbed = [
        tuple(
            re.sub(r"^C\((.*)\)$", r"\1", n.strip()) for n in re.split(r"[\^:]", part)
        )
        for part in parts
        if part not in ("0", "1")
    ]
    plain = all(
        name.isidentifier() and (len(names) == 1 or name not in _EFFECTS)
        for names in absorbed
        for name in names
    )
    if len(bars) > 1 or not plain:
        raise ValueError(
            f"The formula {formula!r} cannot be read after its bar. Write columns "
            "there, as in 'y ~ x | id + year + region^year'. For slopes by entity pass "
            "entity_trends or known_factors; for a logical or, write I(a | b)."
        )
    named = (tuple(placeholders.get(n, n) for n in names) for names in absorbed)
    return list(dict.fromkeys(named))
