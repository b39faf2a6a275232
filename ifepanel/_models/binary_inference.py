"""Choose a probit or logit's bias correction, run it, and say what needs saying."""

from dataclasses import fields
from typing import Any

import numpy as np

from ifepanel._binary.analytical import Analytical
from ifepanel._binary.bootstrap import Bootstrap
from ifepanel._binary.correction import (
    Correction,
    Inference,
    NoCorrection,
    Run,
)
from ifepanel._binary.information import precision_at
from ifepanel._binary.jackknife import Jackknife, PeriodNeededError
from ifepanel._binary.likelihood import Fit
from ifepanel._binary.targets import Target
from ifepanel._core.checks import listing, suggestion, warn
from ifepanel._panel.binary import BinaryPanel, lagged_outcomes
from ifepanel.exceptions import InferenceWarning

_CORRECTIONS: dict[str, type[Correction]] = {
    kind.name: kind for kind in (Bootstrap, Analytical, Jackknife)
}
_WORRYING_SHARE = 0.01
_FEWEST_PERIODS = 3


def read_correction(given: Any, options: dict[str, Any]) -> Correction:
    """The correction for ``fit``'s arguments."""
    name = given.lower() if isinstance(given, str) else given
    name = Bootstrap.name if isinstance(name, str) and name == "auto" else name
    if name is False or name is np.False_ or name is None:
        kind: type[Correction] = NoCorrection
    elif isinstance(name, str) and name in _CORRECTIONS:
        kind = _CORRECTIONS[name]
    else:
        raise ValueError(
            f"Unknown bias_correction {given!r}.{suggestion(given, _CORRECTIONS)} "
            f"Choose from {listing(_CORRECTIONS)} and False."
        )
    valid = [field.name for field in fields(kind)]
    for option in options:
        if option not in valid:
            own = f"Its options are {listing(valid, 9)}" if valid else "It has none"
            raise ValueError(
                f"bias_correction={given!r} does not use the option {option!r}."
                f"{suggestion(option, valid)} {own}."
            )
    return kind(**options)


def infer(
    panel: BinaryPanel, fit: Fit, target: Target, correction: Correction, run: Run
) -> Inference:
    """Correct a target; its covariance is taken at the corrected parameters."""
    try:
        outcome = correction.apply(fit, [target], run)
        precision = precision_at(
            fit.sample, fit.link, outcome.estimate, fit.sample.sign, run.observed
        )
    except PeriodNeededError as error:
        raise _jackknife_error(panel, error) from None
    except np.linalg.LinAlgError:
        raise ValueError(
            "The information matrix is singular at the estimate, so there are no "
            "standard errors. The regressors come close to predicting "
            f"{panel.rows.y_name!r} exactly: use fewer of them, or another "
            "bias_correction."
        ) from None
    return Inference(
        correction,
        outcome.estimate,
        target.at(fit.estimate),
        outcome.targets[0],
        target.cov(precision),
        outcome.counts,
    )


def _jackknife_error(panel: BinaryPanel, error: PeriodNeededError) -> ValueError:
    columns = error.reason.columns
    blamed = f" ({panel.names(columns)})" if len(columns) else ""
    return ValueError(
        "The jackknife leaves out each period in turn, and without the period "
        f"{listing(panel.rows.index.periods[[error.period]])} {error.reason.cause}"
        f"{blamed}. It needs at least three periods, and TimeEffects in place of "
        "period dummies. Otherwise use bias_correction='bootstrap' or 'analytical'."
    )


def correction_notes(panel: BinaryPanel, inference: Inference) -> list[str]:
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
    if isinstance(correction, Bootstrap):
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
    if lagged := lagged_outcomes(panel):
        doubts.append(
            f"{listing(lagged)} is the lagged outcome. The corrections assume strictly "
            "exogenous regressors, and leave the bias of a dynamic model in place."
        )
    return doubts


def _size_doubts(panel: BinaryPanel, inference: Inference) -> list[str]:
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
    bootstrap: Bootstrap, counts: dict[str, int]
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
