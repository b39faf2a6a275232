"""One call of ``fit``: the estimate, its covariance, its corrections and the notes."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ifepanel._base.correction import Bias, Correction
from ifepanel._base.labels import Labels
from ifepanel._base.method import Estimation, Method
from ifepanel._base.panel import Panel
from ifepanel._base.refit import Refitter
from ifepanel._base.request import Request
from ifepanel._base.results import Outcome, Report
from ifepanel._base.serial import serial_correlation
from ifepanel._core.checks import listing, warn
from ifepanel._core.options import class_of, configured, option_values
from ifepanel._core.parallel import threads_for
from ifepanel._core.progress import showing
from ifepanel._core.scores import Scores
from ifepanel._core.typing import Array
from ifepanel._covariance.base import CovarianceType, Estimate
from ifepanel._covariance.context import Context
from ifepanel._covariance.reference import Reference
from ifepanel._covariance.sandwich import repair
from ifepanel._resampling.runner import Run
from ifepanel.exceptions import InferenceWarning


def fit_panel(panel: Panel, request: Request, run: Run) -> Outcome:
    """Estimate, and work out all that a result reports."""
    context = replace(
        panel.context(run, tuple(request.corrections)), _given=request.given
    )
    request.method.check(panel)
    labels = Labels(panel, panel.used)
    method = labels.match(request.method)
    covariance = labels.match(request.covariance)
    method.check_size(panel, covariance, bool(request.corrections))
    first = {
        name: configured(kind, request.for_corrections)
        for name, kind in request.corrections.items()
        if not issubclass(class_of(kind), Correction)
    }
    size = len(panel.rows.x) * len(panel.rows.y) + len(labels.entities) ** 2
    with threads_for(size), showing(run.progress):
        finish = partial(_finished, method, [*first.values()], covariance)
        estimation = finish(panel, context)
        scores, uncorrected = estimation.scores, _uncorrected(estimation)
        refit = Refitter(panel, method, scores, uncorrected - scores.params, run.seed)
        context = replace(context, _refit=refit)
        if method.corrects_refits:
            refit = replace(refit, correction=0 * uncorrected, estimator=finish)
            context = replace(context, _refit=refit, _corrects_refits=True)
        estimate = covariance.estimate(scores, context)
        estimate = _checked(estimate, scores, panel.to_user, request.cov_name)
        estimation = estimate._estimation or estimation
        corrections = [
            _correct(name, request, estimate, estimation, labels, context)
            for name in request.corrections
            if name not in first
        ]
        divisor = covariance._divisor(scores, context)
        cautions = method.cautions(panel, estimation, covariance, context)
        cautions += covariance._cautions(scores, context)
    serial = request.cov_name if covariance._ignores_serial(scores) else None
    doubts: Callable[[], list[str]] = partial(
        _doubts, panel, method, estimation, serial
    )
    if request.left_to_default:
        found, doubts = doubts(), list
        for doubt in found:
            warn(doubt, InferenceWarning)
        cautions += found
    return _Pieces(
        panel, request, context, estimation, estimate, corrections, divisor, cautions
    ).outcome(partial(_later_notes, panel, method, context.corrections, doubts))


def _finished(
    method: Method[Any],
    corrections: list[Any],
    covariance: CovarianceType,
    panel: Panel,
    context: Context,
) -> Estimation:
    estimation = method.estimate(panel, context)
    return method.before_covariance(panel, estimation, corrections, covariance, context)


def _later_notes(
    panel: Panel,
    method: Method[Any],
    corrections: tuple[str, ...],
    doubts: Callable[[], list[str]],
) -> list[str]:
    return [*method.remarks(panel, corrections), *doubts()]


def _doubts(
    panel: Panel, method: Method[Any], estimation: Estimation, serial_free: str | None
) -> list[str]:
    """``serial_free`` names the covariance, if it assumes no serial correlation."""
    with threads_for(len(panel.rows.x) * len(panel.rows.y)):
        doubts = method.doubts(panel, estimation)
        correlation = serial_correlation(panel, estimation) if serial_free else None
    if correlation is None:
        return doubts
    return [
        f"The residuals show serial correlation ({correlation:.2f} at lag 1), which "
        f"cov_type={serial_free!r} assumes away, so its intervals can be far too "
        f"short. {method.serial_advice}",
        *doubts,
    ]


def _uncorrected(estimation: Estimation) -> Array:
    before = estimation.uncorrected
    return estimation.scores.params if before is None else before


def _correct(
    name: str,
    request: Request,
    estimate: Estimate,
    estimation: Estimation,
    labels: Labels,
    context: Context,
) -> Bias:
    """One bias, with all the options that its correction used."""
    options = request.covariance._handed_to(name, estimate, request.for_corrections)
    kind = request.corrections[name]
    if not isinstance(kind, type):
        options = request.for_corrections  # an instance has had its say
    correction = configured(kind, options)
    bias = labels.match(correction).estimate(estimation.bias_fit, context)
    count = len(estimation.scores.params)
    if not (
        isinstance(bias, Bias)
        and np.shape(bias.values) == (count,)
        and np.isfinite(bias.values).all()
    ):
        raise ValueError(
            f"The correction {name!r} must return an ifepanel.bias.Bias of {count} "
            "finite values."
        )
    used = option_values(correction) | bias.options
    return replace(bias, values=np.asarray(bias.values), options=used)


def _checked(estimate: Any, scores: Scores, to_user: Array, name: str) -> Estimate:
    """A covariance of the right shape, in which no variance is negative."""
    if not isinstance(estimate, Estimate):
        raise TypeError(
            f"The estimate method of cov_type {name!r} must return an "
            f"ifepanel.covariance.Estimate; got {type(estimate).__name__}."
        )
    cov = np.asarray(estimate.cov, dtype=float)
    if cov.shape != scores.bread.shape or not np.isfinite(cov).all():
        raise ValueError(
            f"cov_type {name!r} must give a finite covariance of shape "
            f"{scores.bread.shape}; got shape {cov.shape} with "
            f"{np.sum(~np.isfinite(cov))} values that are not finite."
        )
    notes: tuple[str, ...] = ()
    if (np.diag(to_user @ cov @ to_user.T) < 0).any():
        cov, notes = repair(scores, cov)
    return replace(estimate, cov=cov, notes=(*estimate.notes, *notes))


@dataclass(frozen=True)
class _Pieces:
    """All that was computed, to be put into the user's coordinates and words."""

    panel: Panel
    request: Request
    context: Context
    estimation: Estimation
    estimate: Estimate
    biases: list[Bias]
    divisor: int
    cautions: list[str]

    def outcome(self, later_notes: Callable[[], list[str]]) -> Outcome:
        panel, request, estimation = self.panel, self.request, self.estimation
        scores, to_user = estimation.scores, panel.to_user
        factor = scores.nobs / self.divisor
        cov = to_user @ self.estimate.cov @ to_user.T * factor
        reference = estimation.reference(self._reference(), self.estimate.cov * factor)
        report = Report(
            names=panel.rows.x_names,
            params=to_user @ (scores.params - sum(b.values for b in self.biases)),
            uncorrected=to_user @ _uncorrected(estimation),
            cov=(cov + cov.T) / 2,
            reference=reference.transformed(to_user, factor),
            nobs=scores.nobs,
            df_model=len(cov) - (panel.constant is not None),
            df_resid=self.context.df_resid,
            converged=estimation.converged,
            method=estimation.method or request.method_name,
            cov_type=request.cov_name,
            cov_kwds=self._options(),
            bias_correction=tuple(request.corrections),
            included_effects=panel.effects.names(panel.rows),
            details=self._details(),
            notes=self._notes(cov),
            seed=self.context._seed,
            kept_arguments=request.kept_arguments,
            later_notes=later_notes,
        )
        attributes: dict[str, Any] = {}
        for part in [*reversed(self.biases), self.estimate]:
            attributes |= part._attributes  # type: ignore[attr-defined]
        return Outcome(report, estimation, self.divisor, attributes)

    def _reference(self) -> Reference:
        given = self.estimate.reference
        if given is None:
            debiased = self.request.covariance.debiased
            df = float(self.context.df_resid) if debiased else math.inf
            return Reference.student(df)
        if isinstance(given, Reference):
            return given
        return Reference.tabulated(given, len(self.estimate.cov))

    def _options(self) -> dict[str, Any]:
        """Every option as resolved, safe from later changes to the user's objects."""
        request = self.request
        options = option_values(request.covariance) | self.estimate.options
        # The covariance's own values stand, so that cov_kwds repeats the fit.
        own = set(options)
        of_method = option_values(request.method) | self.estimation.options
        of_method = {request.method_keys.get(k, k): v for k, v in of_method.items()}
        for used in (of_method, *(bias.options for bias in self.biases)):
            options |= {
                k: v for k, v in used.items() if options.get(k) is None and k not in own
            }
        mutable = (pd.DataFrame, pd.Series, np.ndarray, list)
        return {
            k: copy.copy(v) if isinstance(v, mutable) else v for k, v in options.items()
        }

    def _details(self) -> dict[str, str]:
        """The summary's facts; no other part's value hides the covariance's."""
        details = dict(self.estimate.details)
        parts = [("method", self.estimation.details)]
        parts += [("bias", bias.details) for bias in self.biases if bias.values.any()]
        for source, part in parts:
            for label, value in part.items():
                clash = details.get(label, value) != value
                details[f"{label} ({source})" if clash else label] = value
        return details

    def _notes(self, cov: Array) -> list[str]:
        rows = self.panel.rows
        notes = [
            self.request.method.description,
            self.request.covariance.description,
            *self.estimation.notes,
            *self.estimate.notes,
            *(note for bias in self.biases for note in bias.notes),
            *self._zero_variance_note(cov),
            *self.cautions,
            *rows.notes,
            *self.panel.notes,
            *rows.describe_dropped(),
            *rows.describe_calendar(),
        ]
        return list(dict.fromkeys(filter(None, notes)))

    def _zero_variance_note(self, cov: Array) -> list[str]:
        scores, to_user = self.estimation.scores, self.panel.to_user
        classical = (
            np.diag(to_user @ scores.bread @ to_user.T) * scores.ssr / scores.nobs
        )
        zero = np.flatnonzero(np.diag(cov) <= 1e-12 * classical)
        if not len(zero):
            return []
        advice = "Try another bandwidth, kernel or clustering."
        note = (
            f"The variance of {listing(self.panel.rows.x_names[k] for k in zero)} is "
            "estimated as zero, so its tests and intervals mean nothing. "
            + (advice if scores.ssr else "The model fits the outcome exactly.")
        )
        warn(note, InferenceWarning)
        return [note]
