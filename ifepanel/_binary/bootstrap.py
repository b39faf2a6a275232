"""The parametric bootstrap correction (A.20), (A.23), and the double bootstrap."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ifepanel._binary.correction import Corrected, Correction, Outcome, Run
from ifepanel._binary.draws import Block, Resampler, make_resampler
from ifepanel._binary.information import precision_at
from ifepanel._binary.likelihood import Fit, profile
from ifepanel._binary.sample import Estimate
from ifepanel._binary.targets import Target
from ifepanel._core.checks import check_flag, check_integer, check_number, choose
from ifepanel._core.parallel import batches, parallel_map
from ifepanel._core.typing import Array

_DRAWS_A_TASK = 25
_INNER_REPS = 100
_FEW_STEPS = 3
_HESSIANS = {"observed": True, "expected": False}


@dataclass(frozen=True)
class Bootstrap(Correction):
    """Twice the estimate, less its mean over samples drawn from the fitted model."""

    name = "bootstrap"

    k: int | None = 2
    reps: int = 1000
    hessian: str = "observed"
    truncation: float = 5.0
    double_bootstrap: bool = False
    inner_reps: int | None = None

    def __post_init__(self) -> None:
        choose("hessian", self.hessian, _HESSIANS)
        double = check_flag("double_bootstrap", self.double_bootstrap)
        checked = {
            "k": None if self.k is None else check_integer("k", self.k, 1),
            "reps": check_integer("reps", self.reps, 19 if double else 2),
            "truncation": check_number("truncation", self.truncation),
            "double_bootstrap": double,
        }
        if double:
            inner = _INNER_REPS if self.inner_reps is None else self.inner_reps
            checked["inner_reps"] = check_integer("inner_reps", inner, 2)
        elif self.inner_reps is not None:
            raise ValueError("inner_reps is used only with double_bootstrap=True.")
        if self.truncation == 0:
            raise ValueError("truncation must be positive; np.inf turns it off.")
        if self.k is None and double:
            raise ValueError(
                "double_bootstrap=True needs a number of steps, such as k=2: with "
                "k=None some effects of every draw are infinite."
            )
        if self.k is None and self.hessian != "observed":
            raise ValueError(
                "hessian is not used with k=None, which iterates to the maximum. "
                "Leave it out, or give a number of steps."
            )
        for option, value in checked.items():
            object.__setattr__(self, option, value)

    def apply(self, fit: Fit, targets: Sequence[Target], run: Run) -> Outcome:
        resampler = make_resampler(
            fit, self.k, _HESSIANS[self.hessian], self.truncation
        )
        sizes = [part.stop - part.start for part in batches(self.reps, _DRAWS_A_TASK)]
        seeds = [(run.seed, task) for task in range(len(sizes))]
        draws = _Draws()
        for part in parallel_map(
            partial(_run_task, resampler, targets, self.inner_reps, run.observed),
            list(zip(seeds, sizes, strict=True)),
            n_jobs=run.n_jobs,
            progress=run.progress,
            description="Double bootstrap" if self.double_bootstrap else "Bootstrap",
            sizes=sizes,
        ):
            draws.merge(part)
        estimate = draws.corrected_estimate(fit.estimate)
        if self.k is None or (self.k > _FEW_STEPS and not self.double_bootstrap):
            # With many steps, effects that head for infinity swamp the draws' mean.
            estimate = profile(fit, estimate.coef)
        values = draws.corrected_values(_values_at(targets, fit.estimate))
        errors = np.concatenate(draws.values, axis=-1).std(axis=-1, ddof=1)
        t_draws = np.stack(draws.t_stats, axis=-1) if draws.t_stats else None
        corrected = [
            Corrected(
                values[i],
                errors[i] / math.sqrt(self.reps),
                None if t_draws is None else t_draws[i],
            )
            for i in range(len(targets))
        ]
        return Outcome(estimate, corrected, dict(draws.counts))


@dataclass
class _Draws:
    """What is kept of many draws: sums of the parameters, and the targets' values."""

    reps: int = 0
    coef: Array | float = 0.0
    effects: Array | float = 0.0
    values: list[Array] = field(default_factory=list)
    t_stats: list[Array] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)

    def add(self, block: Block, targets: Sequence[Target]) -> None:
        coef, effects = block.estimates
        self.reps += len(block.truncated)
        self.coef += coef.sum(axis=1)
        self.effects += np.where(np.isfinite(effects), effects, 0).sum(axis=1)
        self.values.append(np.array([t.values(block.estimates) for t in targets]))
        self.counts["truncated"] += int(block.truncated.sum())

    def merge(self, other: "_Draws") -> None:
        self.reps += other.reps
        self.coef += other.coef
        self.effects += other.effects
        self.values += other.values
        self.t_stats += other.t_stats
        self.counts.update(other.counts)

    def corrected_estimate(self, truth: Estimate) -> Estimate:
        return Estimate(
            2 * truth.coef - self.coef / self.reps,
            2 * truth.effects - self.effects / self.reps,
        )

    def corrected_values(self, truth: Array) -> Array:
        return np.asarray(2 * truth - np.concatenate(self.values, axis=-1).mean(-1))


def _values_at(targets: Sequence[Target], estimate: Estimate) -> Array:
    return np.array([target.at(estimate) for target in targets])


def _run_task(
    resampler: Resampler,
    targets: Sequence[Target],
    inner_reps: int | None,
    observed: bool,
    task: tuple[tuple[int, int], int],
) -> _Draws:
    (seed, number), reps = task
    # Separate streams leave the estimate the same with or without the inner draws.
    outer_rng, inner_rng = (
        np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number, level)))
        for level in range(2)
    )
    fit, draws = resampler.fit, _Draws()
    for block in resampler.blocks(fit.estimate, reps, outer_rng):
        draws.add(block, targets)
        if inner_reps is None:
            continue
        truth = _values_at(targets, fit.estimate)
        for draw, ones in enumerate(block.ones.T):
            world = Estimate(*(part[:, draw] for part in block.estimates))
            inner = _Draws()
            for inner_block in resampler.blocks(world, inner_reps, inner_rng):
                inner.add(inner_block, targets)
            draws.counts["inner_truncated"] += inner.counts["truncated"]
            values = inner.corrected_values(draws.values[-1][..., draw])
            errors = _errors(
                fit, targets, inner.corrected_estimate(world), ones, observed
            )
            with np.errstate(divide="ignore", invalid="ignore"):
                t_stats = np.abs(values - truth) / errors
            # A draw that ran away, or has no standard error, counts as extreme.
            t_stats[np.isnan(t_stats) | block.truncated[draw]] = np.inf
            draws.counts["extreme"] += int(np.isinf(t_stats).any())
            draws.t_stats.append(t_stats)
    return draws


def _errors(
    fit: Fit, targets: Sequence[Target], at: Estimate, ones: Array, observed: bool
) -> Array | float:
    """The targets' standard errors in a bootstrap sample; NaN if there are none."""
    try:
        precision = precision_at(fit.sample, fit.link, at, 2.0 * ones - 1, observed)
    except np.linalg.LinAlgError:
        return math.nan
    return np.sqrt([np.diag(target.cov(precision)) for target in targets])


def critical_values(t_draws: Array, alpha: float) -> Array:
    """The |t| beyond which `p_values` are at most alpha; infinite if they never are."""
    reps = t_draws.shape[-1]
    in_tail = math.floor(alpha * (reps + 1) + 1e-9)
    if in_tail == 0:
        return np.full(t_draws.shape[:-1], np.inf)
    return np.sort(t_draws, axis=-1)[..., -min(in_tail, reps)]


def p_values(t_draws: Array, t_stats: Array) -> Array:
    """The share of draws, the sample itself among them, with at least this |t|."""
    beyond = np.sum(t_draws >= np.abs(t_stats)[..., None], axis=-1)
    return np.asarray((1 + beyond) / (1 + t_draws.shape[-1]))
