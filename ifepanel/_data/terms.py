"""Parse a formula: patsy's language with PanelOLS's rules on top."""

import re
from dataclasses import dataclass
from typing import Any

import patsy

_QUOTED = re.compile(r"""('(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")|`([^`]*)`""")
_PLACEHOLDER = re.compile(r"_quoted_name_\d+_")
_EFFECTS = {"EntityEffects": "entity", "FixedEffects": "entity", "TimeEffects": "time"}


@dataclass(frozen=True)
class ParsedFormula:
    """Python expressions for the outcome and for each term's factors.

    A name in backticks is replaced by a placeholder, so it is never evaluated.
    The intercept is the term with no factors.
    """

    outcome: str
    terms: list[tuple[str, ...]]
    effects: frozenset[str]
    placeholders: dict[str, str]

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


def parse_formula(formula: str) -> ParsedFormula:
    if not isinstance(formula, str):
        raise TypeError(
            "The formula must be a string such as 'y ~ x + EntityEffects'; got "
            f"{type(formula).__name__}."
        )
    by_name: dict[str, str] = {}

    def substitute(match: re.Match[str]) -> str:
        return match[1] or by_name.setdefault(match[2], f"_quoted_name_{len(by_name)}_")

    text = _QUOTED.sub(substitute, formula).replace("\n", " ")
    placeholders = {placeholder: name for name, placeholder in by_name.items()}
    left, right = _split(text, formula)
    try:
        description = patsy.ModelDesc.from_formula(f"{left} ~ 0 + {right}")
    except patsy.PatsyError as error:
        raise ValueError(
            f"The formula {formula!r} cannot be read: {error.message}. Put backticks "
            "around names that hold spaces or symbols."
        ) from None
    outcomes = description.lhs_termlist
    if len(outcomes) != 1 or len(outcomes[0].factors) != 1:
        raise ValueError(
            f"The formula {formula!r} needs exactly one outcome on the left of '~'. "
            "Write arithmetic as I(a - b), and put backticks around awkward names."
        )
    terms, effects = [], set()
    for term in description.rhs_termlist:
        codes = tuple(factor.code for factor in term.factors)
        if not _EFFECTS.keys() & set(codes):
            terms.append(codes)
        elif len(codes) == 1:
            effects.add(_EFFECTS[codes[0]])
        else:
            shown = ":".join(display_name(code, placeholders) for code in codes)
            raise ValueError(
                f"The term {shown!r} interacts with an effect, which is not supported. "
                "Interact with C(<index level>) instead, or pass known_factors, "
                "entity_trends or other_effects."
            )
    terms.sort(key=len)
    return ParsedFormula(
        outcomes[0].factors[0].code, terms, frozenset(effects), placeholders
    )


def _split(text: str, formula: str) -> tuple[str, str]:
    """Split at the first '~' outside brackets and strings."""
    masked = _QUOTED.sub(lambda match: " " * len(match[0]), text)
    depth = 0
    for position, character in enumerate(masked):
        depth += (character in "([{") - (character in ")]}")
        left, right = text[:position], text[position + 1 :]
        if character == "~" and depth == 0 and left.strip() and right.strip():
            return left, right
    raise ValueError(f"The formula {formula!r} must have the form 'outcome ~ terms'.")
