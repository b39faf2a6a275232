"""What needs saying about a likelihood's assumptions and its bias correction."""

import numpy as np

from ifepanel._core.checks import listing, warn
from ifepanel._estimators.nonlinear.corrections.base import (
    CorrectedTarget,
    NoCorrection,
)
from ifepanel._estimators.nonlinear.corrections.bootstrap import KStepBootstrap
from ifepanel._estimators.nonlinear.corrections.jackknife import PeriodJackknife
from ifepanel._estimators.nonlinear.panel import LikelihoodPanel
from ifepanel.exceptions import InferenceWarning

_WORRYING_SHARE = 0.01
_FEWEST_PERIODS = 3
_MOST_LAGS = 4
_DISPERSION_RATIO = 1.5
_HARMLESS_PERCENT = 25


def sample_notes(panel: LikelihoodPanel, corrected: bool) -> list[str]:
    """What is left out of the fit, and what the fit cannot tell."""
    notes, sample, effects = [], panel.sample, panel.sample.effects
    if left_out := len(panel.rows.y) - len(sample.outcome):
        lost = [f"{sample.shape[0] - effects.n_entities} entities"]
        at_bound = np.isinf(panel.limits.effects[sample.shape[0] :])
        if at_bound.any():
            lost.append(f"the period(s) {listing(panel.rows.index.periods[at_bound])}")
        notes.append(
            f"{' and '.join(lost)} ({left_out} rows) {panel.unvarying} are left out of "
            "the fit."
        )
    if effects.n_sets > 1:
        notes.append(
            "Some groups of periods share no entity. Each has its own base period, so "
            "effects cannot be compared across the groups, and an entity's prediction "
            "for another group's period is NaN."
        )
    if not corrected and panel.family.is_binary:
        notes.append("The coefficients carry a bias of order 1/T, not corrected.")
    return notes


def model_notes(
    panel: LikelihoodPanel, inference: CorrectedTarget, from_information: bool
) -> list[str]:
    """Doubts about the variance and the regressors, which also warn."""
    doubts, correction, counts = [], inference.correction, not panel.family.is_binary
    if counts and from_information and panel.df_resid > 0:
        mean = panel.family.expected_weight(panel.sample.index(inference.estimate))
        ratio = np.sum((panel.sample.outcome - mean) ** 2 / mean) / panel.df_resid
        if not 1 / _DISPERSION_RATIO < ratio < _DISPERSION_RATIO:
            doubts.append(
                f"The outcome's variance is {ratio:.3g} times its mean, and this "
                "covariance assumes that they are equal. Leave cov_type out."
            )
    # An uncorrected probit or logit says anyway that it is biased.
    trusted = counts or not isinstance(correction, NoCorrection)
    if trusted and not correction.allows_feedback and (lagged := panel.lagged):
        doubts.append(
            f"{listing(lagged)} is the lagged outcome, whose bias this fit leaves in "
            "place. Use bias_correction='analytical' with lags=1 or more."
        )
    for doubt in doubts:
        warn(doubt, InferenceWarning)
    return doubts


def correction_notes(
    panel: LikelihoodPanel, inference: CorrectedTarget, independent: bool
) -> list[str]:
    """Notes for the summary; those that cast doubt on the numbers also warn.

    ``independent`` says whether the covariance takes the rows to be so.
    """
    correction = inference.correction
    notes: list[str] = []
    if isinstance(correction, NoCorrection):
        return []
    doubts = _design_doubts(panel) + _size_doubts(panel, inference)
    if (lags := getattr(correction, "lags", 0)) > _MOST_LAGS:
        doubts.append(
            f"The correction has {lags} lags, and over {_MOST_LAGS} can undo it in a "
            "short panel. To give the covariance more, pass bias_lags beside lags."
        )
    if saturated := inference.counts.get("saturated"):
        doubts.append(
            f"The regressors predict the outcomes of {saturated} entities almost "
            "exactly. The analytical formula fails there, and they move the estimate "
            "by over half a standard error. Use bias_correction='bootstrap'."
        )
    if (left := inference.counts.get("percent_left", 0)) > _HARMLESS_PERCENT:
        doubts.append(
            "Many entities are seen mainly in one half of the periods, so the split "
            f"jackknife leaves roughly {left}% of the bias. Use "
            "bias_correction='analytical'."
        )
    if correction.assumes_independence and not independent:
        notes.append(
            f"The {correction.name!r} correction assumes independent outcomes, "
            "although the standard errors do not. Under serial correlation some bias "
            "remains, which 'split_jackknife' lessens at the cost of more noise."
        )
    if isinstance(correction, PeriodJackknife) and panel.effects.time:
        notes.append(
            "Leaving out periods keeps the time effects' own bias, of order 1/N. The "
            "other corrections remove it."
        )
    if isinstance(correction, KStepBootstrap):
        if correction.k == 1:
            doubts.append("One Newton step removes little of the bias. Use k=2.")
        for text, share in _irregular_draws(correction, inference.counts):
            (doubts if share > _WORRYING_SHARE else notes).append(text)
        if correction.double_bootstrap:
            notes.append(
                "Intervals and p-values come from the double bootstrap; the smallest "
                f"possible p-value is 1/{correction.reps + 1}. Tests that involve "
                "several estimates, and all Wald tests, use the normal approximation."
            )
    for doubt in doubts:
        warn(doubt, InferenceWarning)
    return doubts + notes


def _design_doubts(panel: LikelihoodPanel) -> list[str]:
    doubts = []
    periods = panel.sample.effects.counts.mean()
    if periods < _FEWEST_PERIODS and panel.family.is_binary:
        doubts.append(
            f"The entities in the fit have {periods:.2f} periods on average. With "
            f"fewer than {_FEWEST_PERIODS}, the corrections overshoot badly."
        )
    return doubts


def _size_doubts(panel: LikelihoodPanel, inference: CorrectedTarget) -> list[str]:
    """Every correction assumes that the bias is small beside the estimate."""
    before, after = inference.uncorrected, inference.corrected.values
    limit = np.abs(before) / 2 + 2 * np.sqrt(np.diag(inference.cov))
    large = np.flatnonzero(np.abs(before - after) > limit)
    # The bias of a lagged outcome does not shrink with its coefficient.
    if inference.correction.allows_feedback:
        large = large[[panel.rows.x_names[k] not in panel.lagged for k in large]]
    if not len(large):
        return []
    return [
        f"The correction changes {listing(panel.rows.x_names[k] for k in large)} by "
        "well over half, which is more than its theory covers. The panel is too short "
        "or the outcome too predictable: compare with the other corrections."
    ]


def _irregular_draws(
    bootstrap: KStepBootstrap, counts: dict[str, int]
) -> list[tuple[str, float]]:
    """A sentence on each kind of irregular draw that occurred, and its share."""
    truncated = (
        "draws had no estimate or moved beyond the truncation bound, and count as "
        "showing no bias. That weakens the correction: look for rare dummies, or "
        "raise truncation."
    )
    extreme = "draws had no t statistic and count as extreme, which widens intervals."
    kinds = {
        "truncated": (bootstrap.reps, truncated),
        "inner_truncated": (
            bootstrap.reps * (bootstrap.inner_reps or 0),
            f"inner {truncated}",
        ),
        "extreme": (bootstrap.reps, extreme),
    }
    return [
        (f"{counts[kind]:,} of {total:,} {text}", counts[kind] / total)
        for kind, (total, text) in kinds.items()
        if counts.get(kind)
    ]
