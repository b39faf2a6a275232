"""Repeat a design, and measure how estimators fare on it."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._core.checks import (
    check_probability,
    choose,
    listing,
    make_rng,
    warn,
)
from ifepanel._core.parallel import batches, parallel_map
from ifepanel._core.typing import DEFAULT_SEED, Array, Seed
from ifepanel._report.foreign import estimates_of
from ifepanel._resampling.runner import check_reps
from ifepanel.exceptions import InferenceWarning
from ifepanel.simulate._sample import Sample

Estimator = Mapping[str, Any] | Callable[[Sample], Any]

_MOST_TASKS = 200
_COLUMNS = ["truth", "estimate", "std_error", "lower", "upper"]


def monte_carlo(
    design: Callable[..., Sample],
    estimators: Mapping[str, Estimator],
    reps: int = 1000,
    *,
    alpha: float = 0.05,
    on_error: str = "raise",
    draws: bool = False,
    rng: Seed = DEFAULT_SEED,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Bias, RMSE, coverage and interval length, with their simulation errors.

    Parameters
    ----------
    design : callable
        Called as ``design(rng=generator)``; returns a :class:`Sample`.
    estimators : dict
        By name, either the arguments of ``sample.model().fit``, or a function from
        the sample to any statsmodels, linearmodels or ifepanel result.
    reps : int
        Replications. More of them extend a run without changing its first ones.
    alpha : float
        Intervals have the nominal level 1 - ``alpha``.
    on_error : {"raise", "count"}
        Whether a failed fit stops the run, or is left out and counted.
    draws : bool
        Return each replication's figures rather than their summary.
    rng, n_jobs, progress
        The seed, joblib's workers and the progress bar. Results do not depend on
        the workers.

    Returns
    -------
    DataFrame
        One row for each estimator and true coefficient. A column ending in ``_se``
        is the simulation error of the one before. ``std`` is the estimates' standard
        deviation, and ``std_error`` the mean of the reported one. ``warned`` and
        ``failed`` count replications.

    Examples
    --------
    >>> from functools import partial
    >>> from ifepanel import simulate
    >>> design = partial(simulate.gong_kim, 36, 30, calibrated=False)
    >>> table = simulate.monte_carlo(design, {"LS": {"cov_type": "hr"}}, reps=10)
    >>> table.loc[("LS", "x"), "reps"].item()
    10
    """
    reps = check_reps(reps, 1)
    if not isinstance(estimators, Mapping) or not estimators:
        raise ValueError(
            "estimators must be a dict such as {'SHAC': {'cov_type': 'shac'}}."
        )
    run = _Replicator(
        design,
        dict(estimators),
        check_probability("alpha", alpha),
        choose("on_error", on_error, {"raise": False, "count": True}),
        int(make_rng(rng).integers(2**63)),
    )
    tasks = [range(reps)[batch] for batch in batches(reps, -(-reps // _MOST_TASKS))]
    parts = parallel_map(
        run,
        tasks,
        n_jobs=n_jobs,
        progress=progress,
        description="Simulating",
        sizes=[len(task) for task in tasks],
    )
    keys = ["estimator", "parameter", "replication"]
    table = pd.DataFrame(
        [row for part in parts for row in part],
        columns=[*keys, *_COLUMNS, "warned", "failed"],
    ).set_index(keys)
    if table["failed"].any():
        failed = table.index[table["failed"]].unique("estimator")
        warn(
            f"Fits of {listing(failed)} failed in some replications, which are left "
            "out of their figures. See the column 'failed'.",
            InferenceWarning,
        )
    return table if draws else _summarise(table)


@dataclass(frozen=True)
class _Replicator:
    design: Callable[..., Sample]
    estimators: dict[str, Estimator]
    alpha: float
    count_failures: bool
    seed: int

    def __call__(self, replications: range) -> list[list[Any]]:
        return [row for number in replications for row in self._replicate(number)]

    def _replicate(self, number: int) -> list[list[Any]]:
        rng = np.random.default_rng([self.seed, number])
        sample = self.design(rng=rng)
        if not isinstance(sample, Sample):
            raise TypeError(
                "design must return ifepanel.simulate.Sample(data, params, formula, "
                f"n_factors); got {type(sample).__name__}."
            )
        # One model serves every estimator, so its least squares is done once.
        model, seed = cache(sample.model), int(rng.integers(2**63))
        rows = []
        for name, estimator in self.estimators.items():
            values, failed = np.full((len(sample.params), 4), np.nan), False
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", UserWarning)
                try:
                    if callable(estimator):
                        result = estimator(sample)
                    else:
                        result = model().fit(
                            **{"rng": seed, "progress": False, "n_jobs": 1, **estimator}
                        )
                    values = _read(result, sample.params.index, self.alpha)
                except Exception as error:
                    error.add_note(
                        f"In replication {number} of the estimator {name!r}."
                    )
                    if not (failed := self.count_failures):
                        raise
            warned = any(issubclass(w.category, UserWarning) for w in caught)
            rows += [
                [name, parameter, number, truth, *row, warned, failed]
                for (parameter, truth), row in zip(
                    sample.params.items(), values, strict=True
                )
            ]
        return rows


def _read(result: Any, names: pd.Index, alpha: float) -> Array:
    """Estimate, standard error and interval of the named coefficients."""
    table = estimates_of("result", result, alpha)
    positions = table.index.get_indexer(names)
    if (positions < 0).any():
        raise ValueError(
            f"The result has no coefficient named {listing(names[positions < 0])}."
        )
    values = table[["params", "std_errors", "lower", "upper"]].to_numpy()[positions]
    if not np.isfinite(values).all():
        raise ValueError("An estimate or its interval is not finite.")
    return np.asarray(values)


def _summarise(table: pd.DataFrame) -> pd.DataFrame:
    error = table["estimate"] - table["truth"]
    covered = table["truth"].between(table["lower"], table["upper"])
    figures = pd.DataFrame(
        {
            "bias": error,
            "rmse": error**2,
            "coverage": covered.astype(float).where(error.notna()),
            "length": table["upper"] - table["lower"],
        }
    )
    keys = ["estimator", "parameter"]
    groups, raw = (frame.groupby(keys, sort=False) for frame in (figures, table))
    means, errors = groups.mean(), groups.sem()
    means["rmse"] **= 0.5
    errors["rmse"] /= 2 * means["rmse"]
    columns: dict[str, pd.Series] = {}
    for name in figures:
        columns |= {name: means[name], f"{name}_se": errors[name]}
    return pd.DataFrame(
        columns
        | {
            "std": groups["bias"].std(),
            "std_error": raw["std_error"].mean(),
            "reps": groups["bias"].count(),
            "warned": raw["warned"].sum(),
            "failed": raw["failed"].sum(),
        }
    )
