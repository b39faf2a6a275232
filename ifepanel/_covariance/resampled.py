"""Covariances from estimating the model again: the bootstrap and the jackknife."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ifepanel._core.checks import (
    check_flag,
    check_integer,
    choose,
    silenced,
    warn,
)
from ifepanel._core.linalg import gram
from ifepanel._core.memory import check_memory
from ifepanel._core.options import refuse_without
from ifepanel._core.scores import Scores
from ifepanel._core.typing import Array
from ifepanel._covariance.base import Estimate, ScoreCovariance
from ifepanel._covariance.context import Context
from ifepanel._covariance.reference import DrawnEstimates, Reference
from ifepanel._covariance.sandwich import clustered_products
from ifepanel._factors.groupings import is_nested
from ifepanel._resampling.jackknife import leave_each_out
from ifepanel._resampling.runner import Batch, check_reps
from ifepanel._resampling.schemes import (
    MULTIPLIERS,
    PeriodBlocks,
    Refit,
    Resample,
    Scheme,
    WholeEntities,
    Wild,
)
from ifepanel.exceptions import InferenceWarning

_DRAWS_A_TASK = 20
_WORRYING_SHARE = 0.01
_FEW_BLOCKS = 4


@dataclass(frozen=True, kw_only=True)
class _Resampled(ScoreCovariance):
    clusters: Any = None
    cluster_entity: bool = False
    cluster_time: bool = False

    @property
    def _counts_parameters(self) -> bool:
        return self.debiased or self._resamples_entities

    def _codes(self, scores: Scores) -> Array:
        """Each row's cluster; by default its entity."""
        given = [] if self.clusters is None else list(self.clusters)
        given += [scores.entities] * check_flag("cluster_entity", self.cluster_entity)
        given += [scores.periods] * check_flag("cluster_time", self.cluster_time)
        if len(given) > 1:
            raise ValueError(
                f"Resampling takes one dimension of clusters; got {len(given)}. For "
                "two, use cov_type='clustered'."
            )
        codes: Array = given[0] if given else scores.entities
        if not codes.any():
            raise ValueError("Resampling needs at least two clusters; there is one.")
        return codes

    def _ignores_serial(self, scores: Scores) -> bool:
        return not is_nested(scores.entities, self._codes(scores))

    def _notes(self, context: Context) -> list[str]:
        note = (
            "The refits leave out the bias correction, which does not change the "
            "variance to first order."
        )
        return [note] * bool(context.corrections and not context._corrects_refits)


@dataclass(frozen=True, kw_only=True)
class Bootstrap(_Resampled):
    """``"bootstrap"``: the spread of the estimate over resampled panels.

    The model is estimated again on each draw. Draws on which it cannot be are counted
    in the summary. Tests use t(G - 1) for G clusters or blocks, unless studentized.

    Parameters
    ----------
    scheme : {"entities", "blocks", "wild"}
        "entities" draws whole entities, or clusters of them, and so allows any serial
        correlation. "blocks" draws circular blocks of whole periods, and so allows any
        correlation between entities. "wild" multiplies each cluster's residuals by one
        random number; a likelihood takes one Newton step on its multiplied scores.
    reps : int
        The number of draws.
    clusters : Series or column name, optional
    cluster_entity, cluster_time : bool
        One of these three sets the clusters, which by default are the entities.
    block_length : int, optional
        The periods in a block; by default the cube root of T, rounded up.
    multiplier : {"rademacher", "mammen", "webb", "normal"}, optional
        The wild scheme's random number; by default a sign. With under about a dozen
        clusters, signs give too few distinct draws: use "webb".
    studentize : bool, optional
        Report clustered standard errors, and take p-values and intervals from the
        draws' t statistics. It is the default for "wild".

    Examples
    --------
    >>> from ifepanel import simulate
    >>> model = simulate.kim_panel(49, 15, rng=0).model()
    >>> model.fit("bootstrap", scheme="blocks", reps=50).cov_kwds["block_length"]
    3
    """

    description = "Standard errors come from the bootstrap."

    scheme: str = "entities"
    reps: int = 499
    block_length: int | None = None
    multiplier: str | None = None
    studentize: bool | None = None

    @property
    def _resamples_entities(self) -> bool:
        return self.scheme == "entities"

    def _ignores_serial(self, scores: Scores) -> bool:
        return self.block_length == 1 or super()._ignores_serial(scores)

    def estimate(self, fit: Scores, context: Context) -> Estimate:
        scheme, count, options = choose("scheme", self.scheme, _SCHEMES)(self, fit)
        studentize = isinstance(scheme, Wild)
        if self.studentize is not None:
            studentize = check_flag("studentize", self.studentize)
        reps = check_reps(self.reps, 19 if studentize else 2)
        check_memory(
            3.0 * reps * (fit.bread.size if studentize else len(fit.params)),
            f"Keeping {reps:,} draws",
            "Lower reps.",
        )
        assert context._refit is not None
        task = partial(_draw_batch, scheme, context._refit, studentize)
        batches = context._run.draw(task, reps, _DRAWS_A_TASK, "Bootstrap")
        draws = [draw for batch in batches for draw in batch]
        usable, notes = usable_draws(draws, "Use scheme='wild'.")
        shifts = np.array([params for params, _ in usable]) - fit.params
        cov = gram((shifts - shifts.mean(axis=0)).T) / (len(shifts) - 1)
        reference = Reference.student(count - 1)
        if studentize:
            cov = clustered_products(fit.row_influence(), scheme.clusters)
            covs = np.array([own for _, own in usable])
            reference = DrawnEstimates(table=reference.table, shifts=shifts, covs=covs)
            notes.append(
                "Standard errors are clustered, and tests and intervals use the draws' "
                "t statistics."
            )
        details = {"Bootstrap": f"{self.scheme}, {reps} draws"}
        if isinstance(scheme, PeriodBlocks):
            details["Block length"] = str(scheme.length)
            if count < _FEW_BLOCKS:
                notes.append(
                    f"The panel holds only {count} blocks, so the standard errors are "
                    "too small. Lower block_length, or use scheme='entities'."
                )
                warn(notes[-1], InferenceWarning)
        else:
            details["Clusters"] = str(count)
        options["studentize"] = studentize
        notes += self._notes(context)
        return Estimate(cov, options, details, tuple(notes), reference)

    def _entities(self, scores: Scores) -> tuple[Scheme, int, dict[str, Any]]:
        refuse_without("scheme='blocks'", block_length=self.block_length)
        refuse_without("scheme='wild'", multiplier=self.multiplier)
        scheme = WholeEntities(scores._cells, self._codes(scores))
        if not is_nested(scores.entities, scheme.clusters):
            raise ValueError(
                "scheme='entities' draws whole entities, so each must stay in one "
                "cluster. For other clusters use scheme='wild'."
            )
        return scheme, scheme.n_clusters, {}

    def _blocks(self, scores: Scores) -> tuple[Scheme, int, dict[str, Any]]:
        refuse_without("scheme='wild'", multiplier=self.multiplier)
        refuse_without(
            "scheme='entities' or 'wild'",
            clusters=self.clusters,
            cluster_entity=self.cluster_entity or None,
            cluster_time=self.cluster_time or None,
            studentize=self.studentize or None,
        )
        n_periods = scores.shape[1]
        if n_periods < 2:
            raise ValueError("scheme='blocks' needs at least two periods.")
        length = min(int(np.ceil(n_periods ** (1 / 3) - 1e-9)), n_periods // 2)
        if self.block_length is not None:
            length = check_integer("block_length", self.block_length, 1, n_periods // 2)
        if length > 1:
            scores._cells.calendar("The block bootstrap")
        scheme = PeriodBlocks(scores._cells, scores.periods, length)
        return scheme, n_periods // length, {"block_length": length}

    def _wild(self, scores: Scores) -> tuple[Scheme, int, dict[str, Any]]:
        refuse_without("scheme='blocks'", block_length=self.block_length)
        name = "rademacher" if self.multiplier is None else self.multiplier
        multiplier = choose("multiplier", name, MULTIPLIERS)
        scheme = Wild(scores._cells, self._codes(scores), multiplier)
        return scheme, scheme.n_clusters, {"multiplier": name}


_SCHEMES = {
    "entities": Bootstrap._entities,
    "blocks": Bootstrap._blocks,
    "wild": Bootstrap._wild,
}


def _draw_batch(
    scheme: Scheme, refit: Callable[[Resample], Refit], studentize: bool, batch: Batch
) -> list[tuple[Array, Array | None] | str]:
    """Each draw's estimate and clustered covariance, or why it has none."""
    rng = np.random.default_rng(batch.seed)
    draws: list[tuple[Array, Array | None] | str] = []
    for _ in range(batch.size):
        resample = scheme.draw(rng)
        try:
            params, influence, kept = _quietly(refit, resample)
        except ValueError as error:
            draws.append(str(error))
            continue
        cov = None
        if studentize and resample.clusters is not None:
            cov = clustered_products(influence, resample.clusters[kept])
        draws.append((params, cov))
    return draws


def _quietly(refit: Callable[[Resample], Refit], resample: Resample) -> Refit:
    """A refit's warnings are about a sample that the user never sees."""
    with silenced():
        return refit(resample)


def usable_draws(draws: list[Any], remedy: str) -> tuple[list[Any], list[str]]:
    """Count the draws that are the text of an error, and leave them out."""
    usable = [draw for draw in draws if not isinstance(draw, str)]
    if not (failed := len(draws) - len(usable)):
        return usable, []
    cause = next(draw for draw in draws if isinstance(draw, str))
    note = f"The model could not be fitted on {failed} of {len(draws)} draws"
    if 2 * failed >= len(draws):
        raise ValueError(f"{note}. {remedy} The first cause: {cause}")
    note += f", which are left out. The first cause: {cause}"
    if failed > _WORRYING_SHARE * len(draws):
        warn(note, InferenceWarning)
    return usable, [note]


@dataclass(frozen=True, kw_only=True)
class Jackknife(_Resampled):
    """``"jackknife"``: the spread of the estimates that each leave out one cluster.

    The covariance is (G - 1) / G times their sum of squares about their mean, and
    tests use t(G - 1). It errs on the wide side, most of all with factors.

    Parameters
    ----------
    clusters : Series or column name, optional
    cluster_entity, cluster_time : bool
        One of these three sets the clusters, which by default are the entities.

    Examples
    --------
    >>> from ifepanel import simulate
    >>> simulate.kim_panel(49, 15, rng=0).model().fit("jackknife").df_resid_inference
    48
    """

    description = "Standard errors come from leaving out each cluster in turn."

    @property
    def _resamples_entities(self) -> bool:
        return not self.cluster_time

    def estimate(self, fit: Scores, context: Context) -> Estimate:
        codes = self._codes(fit)
        assert context._refit is not None
        without = partial(_params_without, context._refit, codes)
        params = np.array(leave_each_out(without, codes, context._run))
        count = len(params)
        return Estimate(
            gram((params - params.mean(axis=0)).T) * (count - 1) / count,
            details={"Clusters": str(count)},
            notes=tuple(self._notes(context)),
            reference=Reference.student(count - 1),
        )


def _params_without(
    refit: Callable[[Resample], Refit], codes: Array, cluster: int
) -> Array:
    try:
        return _quietly(refit, Resample(np.flatnonzero(codes != cluster))).params
    except ValueError as error:
        raise ValueError(
            f"The jackknife cannot fit the model without cluster {cluster + 1} of "
            f"{codes.max() + 1}, in sorted order, so the estimate rests on that "
            f"cluster alone. The cause: {error}"
        ) from None
