"""A panel with a treatment, which is held as the first regressor."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ifepanel._base.panel import Panel
from ifepanel._core.checks import listing, warn
from ifepanel._core.typing import Array
from ifepanel._data.rows import Block, Rows
from ifepanel._estimators.counterfactual import timing
from ifepanel._estimators.counterfactual.estimands import Estimand
from ifepanel._estimators.counterfactual.imputation import Study
from ifepanel._estimators.counterfactual.scores import ATT
from ifepanel._factors.descent import Stopping
from ifepanel.exceptions import DataWarning

ROLE = "timing"


def with_timing(rows: Rows) -> Rows:
    index = rows.index
    values = index.unsort(timing.timing(index.cells, index.sort(rows.x[0]) > 0))
    return replace(rows, blocks={ROLE: Block(timing.NAMES, values)})


@dataclass(eq=False)
class TreatedPanel(Panel, kind="TreatedPanel"):
    """With ``cross_validate``, ``n_factors`` is yet to be chosen.

    Once it is, ``errors`` holds the prediction error of each number that was tried.
    """

    treatment: str = ""
    cross_validate: bool = False
    max_factors: int | None = None
    min_untreated: int = 0
    errors: list[float] | None = None

    def on_grid(self, values: Array) -> Array:
        return self.rows.index.cells.spread(self.rows.index.sort(values))

    def in_rows(self, values: Array) -> Array:
        return self.rows.index.unsort(self.rows.index.cells.gather(values))

    def timing(self, name: str) -> Array:
        return self.on_grid(self.rows.blocks[ROLE].values[timing.NAMES.index(name)])

    def study(self, never_treated: bool, stopping: Stopping) -> Study:
        """``never_treated`` says that only those entities are learnt from."""
        rows, effects = self.rows, self.grid.compact.effects
        if len(effects.groups):
            raise ValueError(
                "other_effects must be groups of entities by period, such as region by "
                "year. Put other categories in the formula, as C(name)."
            )
        weights = rows.relative_weights
        treated = self.on_grid(rows.x[0]) > 0
        return Study(
            self.on_grid(rows.y),
            self.on_grid(rows.x[1:]),
            rows.x_names[1:],
            self.on_grid(np.ones(len(rows.y)) if weights is None else weights),
            treated,
            treated,
            self.timing("event_time"),
            effects,
            np.asarray(~(treated.any(axis=1) & never_treated)),
            self.n_factors,
            stopping,
            self.min_untreated,
        )

    def estimands(self, study: Study) -> dict[str, Estimand]:
        treated = study.treated
        observed = (study.weights > 0) & treated.any(axis=1, keepdims=True)
        entities = np.arange(len(treated))[:, None]
        every = {
            ATT: Estimand.by(np.zeros(1), treated),
            "event_time": Estimand.by(study.event_time, observed),
            "exit_time": Estimand.by(self.timing("exit_time"), observed),
            "cohort": Estimand.by(self.timing("first_period"), treated, False),
            "entity": Estimand.by(entities, treated, False),
        }
        return {name: found for name, found in every.items() if len(found.labels)}

    def imputable(self, never_treated: bool) -> Self:
        """Without the entities and the untreated periods that have too little data."""
        study, index = self.study(never_treated, Stopping()), self.rows.index
        if (lost := ~study.imputable).any():
            return self._without_entities(study, lost).imputable(never_treated)
        thin = study.support < study.per_period
        if not thin.any():
            return self
        if (needed := thin & study.treated.any(axis=0)).any():
            kind = "never-treated" if never_treated else "untreated"
            remedy = ", or use method='ife'" * never_treated
            if study.n_factors and study.support[needed].all():
                remedy = f", or lower n_factors{remedy}"
            raise ValueError(
                f"The periods {listing(index.periods[needed])} have "
                f"{'too few' if study.support[needed].any() else 'no'} {kind} "
                "entities, so their treated cells cannot be imputed; each needs "
                f"{study.per_period}. Drop those periods{remedy}."
            )
        note = (
            f"Dropped the periods {listing(index.periods[thin])}, which have too few "
            "entities to learn from, and no treated one."
        )
        rows = self.rows.take(~thin[index.period_codes], "in periods that are too thin")
        return self._noting(rows, note).imputable(never_treated)

    def _without_entities(self, study: Study, lost: Array) -> Self:
        index, cells = self.rows.index, study.treated.sum(axis=1)
        needed = max(study.per_entity, study.least_untreated)
        cause = f"have fewer than {needed} untreated period(s)"
        cause = "are always treated" if needed == 1 else cause
        if not cells[~lost].any():
            raise ValueError(
                f"All treated entities {cause}, so none can be imputed. Use fewer "
                "factors or effects, or add earlier periods."
            )
        note = (
            f"Dropped {lost.sum()} entities that {cause}, and so cannot be imputed: "
            f"{listing(index.entities[lost])}."
        )
        if cells[lost].any():
            note += (
                f" They hold {cells[lost].sum():,} of the {cells.sum():,} treated "
                "cells. The ATT is the average for the other treated entities only."
            )
        kept = ~lost[index.entity_codes]
        return self._noting(self.rows.take(kept, "of entities not imputed"), note)

    def _noting(self, rows: Rows, note: str) -> Self:
        warn(note, DataWarning)
        return replace(self, rows=rows, notes=[*self.notes, note])

    def with_factors(self, count: int) -> Self:
        return replace(self, n_factors=count, cross_validate=False, errors=None)

    def untreated_only(self) -> Self:
        """The never-treated entities, up to half of which get real treatment paths."""
        index, treated = self.rows.index, self.on_grid(self.rows.x[0])
        ever = treated.any(axis=1)
        paths, never = treated[ever], np.flatnonzero(~ever)
        if len(never) < 2 * (self.n_common + 2):
            raise ValueError(
                f"A placebo needs more than {len(never)} entities that are never "
                "treated. Use the result's test_placebo, which holds out periods."
            )
        count = min(len(paths), len(never) // 2)
        paths = paths[np.argsort(paths.sum(axis=1), kind="stable")]
        treated = np.zeros_like(treated)
        treated[never[:count]] = paths[
            (2 * np.arange(count) + 1) * len(paths) // (2 * count)
        ]
        rows = replace(self.rows, x=np.vstack([self.in_rows(treated), self.rows.x[1:]]))
        rows = rows.take(np.isin(index.entity_codes, never), "of treated entities")
        return replace(self, rows=with_timing(rows))

    def reassigned(
        self, rows: Rows, names: list[str], move: Callable[[Array], Array]
    ) -> Self:
        """The treatment of ``untreated_only`` has no effect to take out."""
        return replace(self, rows=with_timing(replace(rows, y=self.rows.y)))
