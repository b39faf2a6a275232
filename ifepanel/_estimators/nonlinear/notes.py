"""What needs saying about a probit or logit's bias correction."""

import numpy as np

from ifepanel._core.checks import listing, warn
from ifepanel._estimators.nonlinear.corrections.base import (
    CorrectedTarget,
    NoCorrection,
)
from ifepanel._estimators.nonlinear.corrections.bootstrap import KStepBootstrap
from ifepanel._estimators.nonlinear.panel import BinaryPanel
from ifepanel.exceptions import InferenceWarning

_WORRYING_SHARE = 0.01
_FEWEST_PERIODS = 3


def correction_notes(panel: BinaryPanel, inference: CorrectedTarget) -> list[str]:
    """Notes for the summary; those that cast doubt on the numbers also warn."""
    correction = inference.correction
    notes: list[str] = []
    if isinstance(correction, NoCorrection):
        return []
    doubts = _design_doubts(panel) + _size_doubts(panel, inference)
    if saturated := inference.counts.get("saturated"):
        doubts.append(
            f"The regressors predict the outcomes of {saturated} entities almost "
            "exactly. The analytical formula fails there, and they move the estimate "
            "by over half a standard error. Use bias_correction='bootstrap'."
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


def _design_doubts(panel: BinaryPanel) -> list[str]:
    doubts = []
    if (periods := panel.sample.counts.mean()) < _FEWEST_PERIODS:
        doubts.append(
            f"The entities in the fit have {periods:.2f} periods on average. With "
            f"fewer than {_FEWEST_PERIODS}, the corrections overshoot badly."
        )
    if lagged := panel.lagged:
        doubts.append(
            f"{listing(lagged)} is the lagged outcome. The corrections assume strictly "
            "exogenous regressors, and leave the bias of a dynamic model in place."
        )
    return doubts


def _size_doubts(panel: BinaryPanel, inference: CorrectedTarget) -> list[str]:
    """Every correction assumes that the bias is small beside the estimate."""
    before, after = inference.uncorrected, inference.corrected.values
    limit = np.abs(before) / 2 + 2 * np.sqrt(np.diag(inference.cov))
    large = np.flatnonzero(np.abs(before - after) > limit)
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
