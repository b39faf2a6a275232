"""A model's rows as a design, with its additive effects."""

from functools import cached_property

import numpy as np

from ifepanel._core.checks import also_as, listing, warn
from ifepanel._core.linalg import norms
from ifepanel._core.memory import check_memory
from ifepanel._core.typing import Array
from ifepanel._data.effects import EffectsSpec, known_factor_basis
from ifepanel._data.rows import Rows
from ifepanel._factors.design import WORKING_COPIES, Design, Effects
from ifepanel._factors.groupings import supported_rows
from ifepanel._factors.rank import panelols_count
from ifepanel.exceptions import DataWarning


def drop_unsupported(
    rows: Rows, spec: EffectsSpec, n_factors: int, purpose: str = ""
) -> Rows:
    """Drop entities and periods with no more observations than parameters.

    Without factors or slopes these are PanelOLS's singletons, which stay by default.
    """
    if spec.singletons and n_factors == 0 and spec.per_entity == spec.entity:
        return rows
    index = rows.index
    groupings = [
        (index.entity_codes, n_factors + spec.per_entity),
        (index.period_codes, n_factors + spec.time),
    ]
    if not spec.singletons:
        groupings += [(codes, 1) for codes in rows.groups]
    elif len(index) == np.prod(index.shape) and index.shape[1] > groupings[0][1]:
        return rows
    kept = supported_rows(groupings, len(index))
    if not kept.any():
        raise ValueError(
            "No entity has more observations than its own parameters "
            f"({groupings[0][1]}). Use fewer factors (n_factors) or effects."
        )
    if kept.all():
        return rows
    remaining = rows.take(kept, "in singleton or too short groups")
    lost = [
        f"the {kind} {listing(gone)}"
        for kind, before, after in (
            ("entities", index.entities, remaining.index.entities),
            ("periods", index.periods, remaining.index.periods),
        )
        if len(gone := before[~before.isin(after)])
    ]
    warn(
        f"Dropped {(~kept).sum()} row(s) of {' and '.join(lost) or 'other_effects'}, "
        "which have no more observations than their own parameters (singletons)"
        f"{purpose}.",
        also_as(DataWarning, "SingletonWarning"),
    )
    return remaining


class Grid:
    """Rows and their design, in either layout."""

    def __init__(self, rows: Rows, spec: EffectsSpec) -> None:
        self.rows, self.spec = rows, spec
        self.shape = rows.index.shape
        check_memory(
            WORKING_COPIES * len(rows.y) * (len(rows.x) + 2.0),
            f"A model of {len(rows.y):,} rows with {len(rows.x):,} regressors",
            "Use fewer regressors, or absorb categories as effects.",
        )
        self.constant = _constant_combination(rows.x)

    @cached_property
    def compact(self) -> Design:
        """The design in the sorted rows, which needs no memory for missing cells."""
        rows, index = self.rows, self.rows.index
        effects = Effects(
            known_factor_basis(self.spec, index),
            np.ones((self.shape[0], int(self.spec.time))),
            index.sort(rows.groups),
        )
        if len(rows.groups):
            effects = effects.folded(index.cells)
        level, weights = None, rows.relative_weights
        if self.constant is not None and self._absorbs_constant(effects):
            level = int(np.flatnonzero(self.constant)[0])
        return Design(
            index.sort(rows.y),
            index.sort(rows.x),
            None if weights is None else index.sort(weights),
            effects,
            index.times,
            level,
            rows.rounding,
            index.cells,
        )

    @property
    def design(self) -> Design:
        """The design on the N x T grid."""
        return self.compact.on_grid

    @property
    def additive(self) -> Design:
        """The form in which the additive effects are cheaper to remove."""
        return self.compact.held_for(0)

    def _absorbs_constant(self, effects: Effects) -> bool:
        if self.spec.entity or self.spec.time or len(self.rows.groups):
            return True
        return _constant_combination(effects.known_factors.T) is not None

    @cached_property
    def to_user(self) -> Array:
        """Maps the fit's coefficients to the user's, which differ in the intercept.

        When effects absorb the constant, the intercept is the mean of y - X.b.
        """
        design, mapping = self.compact, np.eye(len(self.rows.x))
        if design.level is not None and self.constant is not None:
            intercept = -design.means(design.x)
            intercept[design.level], mapping[design.level] = 1, 0
            mapping += np.outer(self.constant, intercept)
        return mapping

    @cached_property
    def groupings(self) -> list[Array]:
        return self.spec.groupings(self.rows)

    @cached_property
    def n_effects(self) -> int:
        """Parameters of the additive effects, counted as PanelOLS counts them."""
        if len(self.rows.groups):
            count = panelols_count(self.groupings)
        else:
            count = sum(int(c.max()) for c in self.groupings) + bool(self.groupings)
        slopes = self.spec.per_entity - self.spec.entity
        count += slopes * self.compact.free_shape[0]
        return count - (self.compact.level is not None)

    def residual_degrees(self, n_factors: int) -> int:
        """Observations less coefficients, effects and factor parameters."""
        used = self.n_effects + self.compact.factor_parameters(n_factors)
        return len(self.rows.y) - len(self.rows.x) - used


def _constant_combination(x: Array) -> Array | None:
    """A c with c'x = 1 in every row: from a constant, or a full set of dummies."""
    combination = np.zeros(len(x))
    for position, column in enumerate(x):
        if column[0] == column[-1] != 0 and np.ptp(column) == 0:
            combination[position] = 1 / column[0]
            return combination
    if len(x) < 2:
        return None
    lengths = norms(x)
    lengths[lengths == 0] = 1
    products = x @ x.T / np.outer(lengths, lengths)
    inverse = np.linalg.pinv(products, 1e-13, hermitian=True)
    sums = x.sum(axis=1) / lengths
    if sums @ inverse @ sums < (1 - 1e-6) * x.shape[1]:
        return None
    for _ in range(3):
        combination += inverse @ (x @ (1 - combination @ x) / lengths) / lengths
    combination[np.abs(combination) * lengths < 1e-9 * np.sqrt(x.shape[1])] = 0
    return combination if np.abs(1 - combination @ x).max() < 1e-9 else None
