"""The parametric bootstrap correction (A.20), (A.23), and the double bootstrap."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ifepanel._core.checks import check_flag, check_integer, check_number, choose
from ifepanel._core.typing import Array
from ifepanel._estimators.nonlinear.corrections.base import (
    Corrected,
    CorrectionRun,
    Corrections,
    LikelihoodCorrection,
)
from ifepanel._estimators.nonlinear.corrections.draws import (
    DrawBlock,
    Resampler,
    make_resampler,
)
from ifepanel._estimators.nonlinear.information import precision_at
from ifepanel._estimators.nonlinear.likelihood import Maximum, profile, profile_entities
from ifepanel._estimators.nonlinear.sample import Parameters
from ifepanel._estimators.nonlinear.targets import Target
from ifepanel._resampling.runner import Batch, check_reps

_DRAWS_A_TASK = 25
_INNER_REPS = 100
_FEW_STEPS = 3
_HESSIANS = {"observed": True, "expected": False}


@dataclass(frozen=True)
class KStepBootstrap(LikelihoodCorrection):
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
            "reps": check_reps(self.reps, 19 if double else 2),
            "truncation": check_number("truncation", self.truncation),
            "double_bootstrap": double,
        }
        if double:
            inner = _INNER_REPS if self.inner_reps is None else self.inner_reps
            checked["inner_reps"] = check_reps(inner, 2, "inner_reps")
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

    def details(self, counts: dict[str, int]) -> dict[str, str]:
        steps = f"{self.k} ({self.hessian} Hessian)"
        inner = f" x {self.inner_reps}" if self.double_bootstrap else ""
        return {
            "Newton steps": "to convergence" if self.k is None else steps,
            "Draws": f"{self.reps}{inner}",
            "Truncated draws": str(counts["truncated"]),
            "Intervals": "double bootstrap" if inner else "normal",
        }

    def apply(
        self, fit: Maximum, targets: Sequence[Target], run: CorrectionRun
    ) -> Corrections:
        if (fit.sample.outcome % 1).any():
            raise ValueError(
                "The bootstrap correction draws Poisson counts, and this outcome is "
                "not a count. Use bias_correction='analytical' or 'split_jackknife'."
            )
        resampler = make_resampler(
            fit, self.k, _HESSIANS[self.hessian], self.truncation
        )
        task = partial(_run_task, resampler, targets, self.inner_reps, run.observed)
        label = "Double bootstrap" if self.double_bootstrap else "Bootstrap"
        draws = _Tally()
        for part in run.draw(task, self.reps, _DRAWS_A_TASK, label):
            draws.merge(part)
        estimate = draws.corrected_estimate(fit.estimate)
        if not fit.sample.family.is_binary:
            # The fitted means have no bias, and correcting their logarithm adds one.
            estimate = profile(fit, estimate.coef)
        elif self.k is None or (self.k > _FEW_STEPS and not self.double_bootstrap):
            # With many steps, effects that head for infinity swamp the draws' mean.
            estimate = profile_entities(fit.sample, estimate)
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
        return Corrections(estimate, corrected, dict(draws.counts))


@dataclass
class _Tally:
    """What is kept of many draws: sums of the parameters, and the targets' values."""

    reps: int = 0
    coef: Array | float = 0.0
    effects: Array | float = 0.0
    values: list[Array] = field(default_factory=list)
    t_stats: list[Array] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)

    def add(
        self, block: DrawBlock, targets: Sequence[Target], truth: Parameters
    ) -> None:
        coef, effects = block.estimates
        effects = np.where(np.isfinite(effects), effects, truth.effects[:, None])
        self.reps += len(block.truncated)
        self.coef += coef.sum(axis=1)
        self.effects += effects.sum(axis=1)
        self.values.append(np.array([t.values(block.estimates) for t in targets]))
        self.counts["truncated"] += int(block.truncated.sum())

    def merge(self, other: "_Tally") -> None:
        self.reps += other.reps
        self.coef += other.coef
        self.effects += other.effects
        self.values += other.values
        self.t_stats += other.t_stats
        self.counts.update(other.counts)

    def corrected_estimate(self, truth: Parameters) -> Parameters:
        return Parameters(
            2 * truth.coef - self.coef / self.reps,
            2 * truth.effects - self.effects / self.reps,
        )

    def corrected_values(self, truth: Array) -> Array:
        return np.asarray(2 * truth - np.concatenate(self.values, axis=-1).mean(-1))


def _values_at(targets: Sequence[Target], estimate: Parameters) -> Array:
    return np.array([target.at(estimate) for target in targets])


def _run_task(
    resampler: Resampler,
    targets: Sequence[Target],
    inner_reps: int | None,
    observed: bool,
    batch: Batch,
) -> _Tally:
    # Separate streams leave the estimate the same with or without the inner draws.
    outer_rng, inner_rng = map(np.random.default_rng, batch.seed.spawn(2))
    fit, draws = resampler.fit, _Tally()
    for block in resampler.blocks(fit.estimate, batch.size, outer_rng):
        draws.add(block, targets, fit.estimate)
        if inner_reps is None:
            continue
        truth = _values_at(targets, fit.estimate)
        for draw, outcome in enumerate(block.outcomes.T):
            world = Parameters(*(part[:, draw] for part in block.estimates))
            inner = _Tally()
            for inner_block in resampler.blocks(world, inner_reps, inner_rng):
                inner.add(inner_block, targets, world)
            draws.counts["inner_truncated"] += inner.counts["truncated"]
            values = inner.corrected_values(draws.values[-1][..., draw])
            is_binary = fit.sample.family.is_binary
            at = inner.corrected_estimate(world) if is_binary else world
            errors = _errors(fit, targets, at, outcome, observed)
            with np.errstate(divide="ignore", invalid="ignore"):
                t_stats = np.abs(values - truth) / errors
            # A draw that ran away, or has no standard error, counts as extreme.
            t_stats[np.isnan(t_stats) | block.truncated[draw]] = np.inf
            draws.counts["extreme"] += int(np.isinf(t_stats).any())
            draws.t_stats.append(t_stats)
    return draws


def _errors(
    fit: Maximum,
    targets: Sequence[Target],
    at: Parameters,
    outcome: Array,
    observed: bool,
) -> Array | float:
    """The targets' standard errors in a bootstrap sample; NaN if there are none."""
    try:
        precision = precision_at(fit.sample, at, outcome, observed)
    except np.linalg.LinAlgError:
        return math.nan
    return np.sqrt([np.diag(target.cov(precision)) for target in targets])
