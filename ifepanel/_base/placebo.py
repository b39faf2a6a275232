"""The placebo test of Bertrand, Duflo and Mullainathan (2004), on the user's panel."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._base.labels import Labels
from ifepanel._base.panel import Panel, PanelHolder, holding
from ifepanel._core.checks import (
    check_probability,
    listing,
    silenced,
    suggestion,
    warn,
)
from ifepanel._core.memory import check_memory
from ifepanel._core.typing import Array
from ifepanel._report.markup import html_notes
from ifepanel._resampling.reassignment import keeping_neighbours, moved_paths
from ifepanel._resampling.runner import Batch, Run, check_reps
from ifepanel._space.metrics import Metric
from ifepanel.exceptions import InferenceWarning

_DRAWS_A_TASK = 10
_CANNOT_DETECT = (
    "The reassigned regressor is unrelated to each entity's own shocks. So this cannot "
    "detect bias from what decided the real one: reverse causation, an omitted "
    "variable, or a factor on which the real regressor and the outcome both load."
)


class _PlaceboTable(pd.DataFrame):  # type: ignore[misc]
    """Shows ``attrs["notes"]`` under itself."""

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *self.attrs.get("notes", [])])

    def _repr_html_(self) -> str:
        return f"{super()._repr_html_()}\n{html_notes(self.attrs.get('notes', []))}"

    def __reduce__(self) -> Any:
        plain = pd.DataFrame(self)
        plain.attrs = self.attrs
        return plain.__reduce__()


def run_placebo(
    model: Any,
    panel: Panel,
    name: Any,
    methods: Mapping[str, Mapping[str, Any]],
    distance: Any,
    alpha: float,
    reps: int,
    run: Run,
) -> pd.DataFrame:
    panel.need_data("placebo")
    alpha, reps = check_probability("alpha", alpha), check_reps(reps, 1)
    columns = _columns(panel, name)
    names = [panel.rows.x_names[k] for k in columns]
    reassign, neighbours = _reassignment(panel, distance)
    with silenced():
        fits = {
            label: model.fit(**{"progress": run.progress, **arguments})
            for label, arguments in methods.items()
        }
    first = next(iter(fits.values()))
    # A likelihood has no residual from which to take the real effect out.
    effect = first.params[names].to_numpy()
    linear = type(model)._methods[first.method].additive_errors
    task = _Placebos(
        model,
        panel,
        columns,
        effect if linear else None,
        {label: _held(methods[label], fit) for label, fit in fits.items()},
        reassign,
        alpha,
    )
    batches = run.draw(task, reps, _DRAWS_A_TASK, "Placebos")
    draws = np.concatenate([figures for figures, _ in batches])
    causes = [cause for _, found in batches for cause in found]
    table = _summary(draws, list(methods))
    treatment = (
        "its estimated effect is taken out" if linear else "it stays as a control"
    )
    notes = [
        f"The paths of {listing(names)} were reassigned among entities {reps} times, "
        f"{neighbours}; {treatment}. The true effect is zero, so a valid method "
        f"rejects {alpha:g} of the time. Tuning values are those of the real data.",
        _CANNOT_DETECT,
    ]
    if panel.rows.index.cells.positions is not None:
        notes.append("Where a path lacks a period, its nearest value stands in.")
    if causes:
        notes.append(
            "Some fits failed, and are left out and counted. The first cause: "
            f"{causes[0]}"
        )
        warn(notes[-1], InferenceWarning)
    table.attrs = {"alpha": alpha, "regressors": names, "notes": notes}
    return table


def read_methods(given: Any, method_names: Any) -> dict[str, Mapping[str, Any]]:
    """Arguments of ``fit`` by label, from such a dict or from a list of names."""
    given = [given] if isinstance(given, str) else given
    if isinstance(given, list | tuple) and all(isinstance(n, str) for n in given):
        given = {n: {"method" if n in method_names else "cov_type": n} for n in given}
        if "clustered" in given:
            given["clustered"]["cluster_entity"] = True
    if not (
        isinstance(given, Mapping)
        and given
        and all(isinstance(arguments, Mapping) for arguments in given.values())
    ):
        raise ValueError(
            "methods must list names, as in ['shac', 'damped'], or give fit's "
            "arguments "
            "by label, as in {'two-way': {'cov_type': 'clustered', ...}}."
        )
    return dict(given)


def _columns(panel: Panel, name: Any) -> list[int]:
    """The positions of a regressor, of a term's columns, or of a list of either."""
    rows, index = panel.rows, panel.rows.index
    known = {column: [column] for column in rows.x_names} | rows.terms
    spaceless = {key.replace(" ", ""): value for key, value in known.items()}
    wanted: list[str] = []
    for item in name if isinstance(name, list | tuple) and name else [name]:
        found = known.get(str(item)) or spaceless.get(str(item).replace(" ", ""))
        if found is None:
            raise ValueError(
                "There is no regressor or term named "
                f"{item!r}.{suggestion(item, known)} Choose from {listing(known, 12)}."
            )
        wanted += found
    columns = [rows.x_names.index(column) for column in dict.fromkeys(wanted)]
    for k in columns:
        one_value = np.empty(len(index.periods))
        one_value[index.period_codes] = rows.x[k]
        if (one_value[index.period_codes] == rows.x[k]).all():
            raise ValueError(
                f"{rows.x_names[k]!r} is the same for every entity, so reassigning it "
                "changes nothing. Name a regressor that differs between entities."
            )
    return columns


def _reassignment(
    panel: Panel, distance: Any
) -> tuple[Callable[[np.random.Generator], Array], str]:
    size = len(panel.rows.index.entities)
    if distance is None:
        return partial(np.random.Generator.permutation, x=size), (
            "at random, which also breaks any likeness between neighbours' paths (give "
            "a distance to keep it)"
        )
    metric = Labels(panel, panel.rows).distance(distance)
    if not isinstance(metric, Metric):
        raise ValueError(
            "placebo needs a distance that does not come from the residuals, such as "
            "ifepanel.distance.great_circle(lat, lon)."
        )
    check_memory(
        2.0 * size**2,
        f"Keeping neighbours alike among {size:,} entities",
        "Leave out distance.",
    )
    distances = metric.between(np.arange(size))
    return partial(keeping_neighbours, distances), "with neighbours kept alike"


def _held(arguments: Mapping[str, Any], fit: Any) -> dict[str, Any]:
    """The arguments, with every bandwidth fixed at what the real data chose."""
    chosen = {
        k: v for k, v in fit.cov_kwds.items() if "bandwidth" in k and v is not None
    }
    options = {**(arguments.get("cov_kwds") or {}), **arguments, **chosen}
    return options | {"cov_kwds": None, "n_jobs": 1, "progress": False}


@dataclass(frozen=True, eq=False)
class _Placebos:
    """``effect`` is taken out of the outcome; without it, the real regressors stay."""

    model: PanelHolder[Any]
    panel: Panel
    columns: list[int]
    effect: Array | None
    methods: dict[str, dict[str, Any]]
    reassign: Callable[[np.random.Generator], Array]
    alpha: float

    def __call__(self, batch: Batch) -> tuple[Array, list[str]]:
        """(draw, method, figure) shares rejected and mean lengths, and any errors."""
        rng, causes = np.random.default_rng(batch.seed), []
        figures = np.full((batch.size, len(self.methods), 2), np.nan)
        for row in figures:
            panel, tested = self._draw(rng)
            model: Any = holding(self.model, panel)
            for cell, arguments in zip(row, self.methods.values(), strict=True):
                try:
                    with silenced():
                        result = model.fit(**arguments)
                        bounds = result.conf_int(level=1 - self.alpha).to_numpy()[
                            tested
                        ]
                except ValueError as error:
                    causes.append(str(error))
                    continue
                lower, upper = bounds.T
                cell[:] = np.mean((lower > 0) | (upper < 0)), np.mean(upper - lower)
        return figures, causes

    def _draw(self, rng: np.random.Generator) -> tuple[Panel, list[int]]:
        rows, index = self.panel.rows, self.panel.rows.index
        real = rows.x[self.columns]
        donors = moved_paths(index.cells, self.reassign(rng))

        def move(values: Array) -> Array:
            return index.unsort(index.sort(values)[:, donors])

        moved = move(real)
        if self.effect is None:
            names = [
                *rows.x_names,
                *(f"placebo {rows.x_names[k]}" for k in self.columns),
            ]
            rows = replace(rows, x=np.vstack([rows.x, moved]), x_names=names)
            return replace(self.panel, rows=rows), list(range(-len(moved), 0))
        x = rows.x.copy()
        x[self.columns] = moved
        rows = replace(rows, x=x, y=rows.y - self.effect @ real)
        names = [rows.x_names[k] for k in self.columns]
        return self.panel.reassigned(rows, names, move), self.columns


def _summary(draws: Array, labels: list[str]) -> _PlaceboTable:
    rejected, lengths = (pd.DataFrame(draws[..., k], columns=labels) for k in (0, 1))
    columns = {
        "rejection_rate": rejected.mean(),
        "simulation_error": rejected.std(ddof=0) / np.sqrt(rejected.count()),
        "interval_length": lengths.mean(),
        "failed": rejected.isna().sum(),
    }
    return _PlaceboTable(pd.DataFrame(columns).rename_axis("method"))
