"""Build the regressors of a formula, and build them again for new data.

patsy decides the coding and the names. The columns are formed here from that plain
description, which can be saved where patsy's own objects cannot.
"""

import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ifepanel._core.checks import listing
from ifepanel._core.memory import check_memory
from ifepanel._core.typing import Array
from ifepanel._data.columns import check_width
from ifepanel._data.expressions import Categories, Expression
from ifepanel._data.shifts import Timeline
from ifepanel._data.terms import ParsedFormula

Values = dict[str, Array | Categories]
# The factors of one block of columns: each one's code, and its contrast if any.
Interaction = list[tuple[str, Array | None]]


@dataclass(frozen=True)
class Coding:
    """How a formula's evaluated expressions become named columns.

    ``bases`` are the columns of a reference level that the formula chose and the coding
    kept. If one must go, it is these.
    """

    expressions: dict[str, Expression]
    levels: dict[str, list[Any]]
    blocks: list[Interaction]
    names: list[str]
    terms: dict[str, list[str]]
    bases: list[str] = field(default_factory=list)

    def columns(self, values: Values, size: int) -> Array:
        """The (K, n) regressors; NaN where a value is missing."""
        check_memory(
            len(self.names) * size,
            f"A design matrix of {size:,} rows and {len(self.names):,} columns",
            "Absorb large sets of dummies as effects, with other_effects=.",
        )
        codes = {code: self._codes(code, values[code]) for code in self.levels}
        columns = np.ones((len(self.names), size))
        targets = iter(columns)
        for block in self.blocks:
            parts = [
                values[code] if contrast is None else _coded(contrast, codes[code])
                for code, contrast in block
            ]
            # As in patsy, the leftmost factor varies fastest.
            for factors in itertools.product(*reversed(parts)):  # type: ignore[arg-type]
                target = next(targets)
                for factor in factors:
                    target *= factor
        return columns

    def lenient_columns(self, values: Values, size: int) -> Array:
        """The same, where a level that the fit does not have counts as missing."""
        known = {
            code: replace(value, values=value.values.set_categories(self.levels[code]))
            for code, value in values.items()
            if isinstance(value, Categories) and code in self.levels
        }
        with np.errstate(invalid="ignore"):
            return self.columns(values | known, size)

    def _codes(self, code: str, value: Array | Categories) -> Array:
        name = self.expressions[code].name
        if not isinstance(value, Categories):
            raise ValueError(f"{name!r} was categorical in the fit but is now numeric.")
        seen, codes = value.values.categories, value.values.codes
        positions = np.append(pd.Index(self.levels[code]).get_indexer(seen), -1)[codes]
        if (unknown := (positions < 0) & (codes >= 0)).any():
            raise ValueError(
                f"{name!r} has the level(s) {listing(seen[np.unique(codes[unknown])])}"
                ", which the fit did not see. Drop those rows."
            )
        return np.asarray(positions)

    def transform(
        self,
        frame: pd.DataFrame,
        namespace: Mapping[str, Any],
        timeline: Callable[[], Timeline],
    ) -> Array:
        """The regressors for new data, coded and scaled as in the fit."""
        values = {
            code: expression.evaluate(frame, namespace, timeline)
            for code, expression in self.expressions.items()
        }
        for code, value in values.items():
            if isinstance(value, Categories) and code not in self.levels:
                raise ValueError(
                    f"{self.expressions[code].name!r} was numeric in the fit but now "
                    "holds text."
                )
        return self.columns(values, len(frame))

    def categorical_terms(self) -> dict[str, tuple[list[Any], Array, list[str]]]:
        """The levels, contrast and columns of each term that is one category."""
        found = {}
        for code, contrast in (block[0] for block in self.blocks if len(block) == 1):
            name = self.expressions[code].name
            if contrast is not None and name in self.terms:
                found[name] = self.levels[code], contrast, self.terms[name]
        return found

    def to_state(self) -> dict[str, Any]:
        expressions = {code: e.to_state() for code, e in self.expressions.items()}
        return vars(self) | {"expressions": expressions}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Coding":
        saved = state["expressions"].items()
        expressions = {code: Expression.from_state(e) for code, e in saved}
        fields: dict[str, Any] = state | {"expressions": expressions}
        return cls(**fields)


def at_rows(value: Array | Categories, rows: Array) -> Array | Categories:
    """An evaluated expression in some rows."""
    if isinstance(value, Categories):
        return replace(value, values=value.values[rows])
    return value[:, rows]


def _coded(contrast: Array, codes: Array) -> Array:
    return np.vstack([contrast, np.full(contrast.shape[1], np.nan)]).T[:, codes]


def learn_coding(
    parsed: ParsedFormula,
    expressions: dict[str, Expression],
    values: Values,
    n_rows: int,
) -> Coding:
    """Ask patsy for the coding, showing it one stand-in row for each expression."""
    stand_ins, levels = {}, {}
    for code in expressions:
        value = values[code]
        if isinstance(value, Categories):
            seen = value.values
            seen = seen if value.fixed_levels else seen.remove_unused_categories()
            levels[code] = seen.categories.tolist()
            stand_ins[code] = patsy.builtins.C(
                levels[code][:1], value.contrast, levels[code]
            )
        else:
            stand_ins[code] = np.zeros((1, len(value)))
    widths = {code: len(levels[code]) for code in levels}
    widths |= {
        code: stand_ins[code].shape[1] for code in expressions if code not in levels
    }
    check_width(
        {
            ":".join(expressions[code].name for code in codes): math.prod(
                widths[code] for code in codes
            )
            for codes in parsed.terms
        },
        n_rows,
    )
    by_name = {expression.name: code for code, expression in expressions.items()}
    terms = [
        patsy.Term([patsy.LookupFactor(expressions[code].name) for code in codes])
        for codes in parsed.terms
    ]
    if repeated := [term.name() for term, n in Counter(terms).items() if n > 1]:
        raise ValueError(
            f"The formula has {listing(repeated)} both with and without backticks. "
            "Write it once."
        )
    data = {name: stand_ins[code] for name, code in by_name.items()}
    if not terms:
        return Coding(expressions, levels, [], [], {})
    try:
        info = patsy.design_matrix_builders([terms], lambda: iter([data]), 0)[0]
    except patsy.PatsyError as error:
        raise ValueError(
            f"The formula's terms cannot be coded: {error.message}"
        ) from None
    blocks, columns = [], {}
    users_poly = any("poly" in e.names for e in expressions.values())
    for term in terms:
        columns[term.name()] = [
            name if users_poly else _numbered_by_degree(name)
            for name in info.column_names[info.term_slices[term]]
        ]
        for subterm in info.term_codings[term]:
            contrasts = {f: c.matrix for f, c in subterm.contrast_matrices.items()}
            blocks.append(
                [(by_name[f.name()], contrasts.get(f)) for f in subterm.factors]
            )
    names = [name for group in columns.values() for name in group]
    marks = [
        f"{expressions[code].name}[{level}]"
        for code in levels
        if (level := _reference_level(values[code], levels[code])) is not None
    ]
    bases = [name for name in names if any(mark in name for mark in marks)]
    return Coding(expressions, levels, blocks, names, columns, bases)


def _numbered_by_degree(name: str) -> str:
    """PanelOLS numbers orthogonal polynomials from 1, and patsy from 0."""
    orthogonal = r"((?:^|:)poly\((?:(?!raw=True)[^\[])*\)\[)(\d+)\]"
    return re.sub(orthogonal, lambda match: f"{match[1]}{int(match[2]) + 1}]", name)


def _reference_level(value: Any, levels: list[Any]) -> Any:
    """The level that a Treatment contrast names, by value or else by position."""
    reference = getattr(value.contrast, "reference", None)
    if reference is None or reference in levels:
        return None if reference is None else levels[levels.index(reference)]
    if not isinstance(reference, int) or not -len(levels) <= reference < len(levels):
        raise ValueError(
            f"The reference level {reference!r} is not among the levels "
            f"{listing(levels)}."
        )
    return levels[reference]
