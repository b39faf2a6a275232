"""Maximum likelihood as a method: the estimate, its correction and its scores."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ifepanel._base.method import NO_SMALL_SAMPLE_FACTOR, Estimation, Method, ModelBased
from ifepanel._core.checks import check_integer, listing, warn
from ifepanel._core.options import NOT_AN_OPTION, option_values
from ifepanel._core.scores import RowScores
from ifepanel._core.typing import Array
from ifepanel._covariance.base import COV_TYPES, CovarianceType
from ifepanel._covariance.context import Context
from ifepanel._covariance.reference import DrawnStatistics, Reference
from ifepanel._estimators.nonlinear.corrections.analytical import Analytical
from ifepanel._estimators.nonlinear.corrections.base import (
    CorrectedTarget,
    CorrectionRun,
    LikelihoodCorrection,
    NoCorrection,
)
from ifepanel._estimators.nonlinear.corrections.bootstrap import KStepBootstrap
from ifepanel._estimators.nonlinear.corrections.jackknife import (
    PartNeededError,
    PeriodJackknife,
    SplitJackknife,
)
from ifepanel._estimators.nonlinear.identification import Separation, find_separation
from ifepanel._estimators.nonlinear.information import precision_at
from ifepanel._estimators.nonlinear.likelihood import MAX_ITERATIONS, Maximum, maximize
from ifepanel._estimators.nonlinear.notes import correction_notes, model_notes
from ifepanel._estimators.nonlinear.panel import LikelihoodPanel
from ifepanel._estimators.nonlinear.targets import Coefficients, Target


@dataclass(frozen=True, kw_only=True)
class ObservedInformation(ModelBased):
    """The inverse of minus the Hessian."""

    _serial_free = True

    debiased: bool = field(default=False, init=False)


@dataclass(frozen=True, kw_only=True)
class ExpectedInformation(ObservedInformation):
    """The inverse of Fisher's information."""


@dataclass(frozen=True, eq=False, kw_only=True)
class LikelihoodEstimation(Estimation):
    """The maximum, and the coefficients with their correction."""

    maximum: Maximum
    target: CorrectedTarget

    @property
    def root_weights(self) -> Array:
        return np.sqrt(self.target.precision.information.weights)

    def reference(self, of_covariance: Reference, cov: Array) -> Reference:
        drawn = self.target.corrected.t_draws
        return of_covariance if drawn is None else DrawnStatistics(absolute_t=drawn)


@dataclass(frozen=True, kw_only=True)
class MaximumLikelihood(Method[LikelihoodPanel]):
    """``"ml"``. Scores are taken at the corrected estimate."""

    default_covariance = "expected"
    own_covariances: ClassVar = {
        "expected": ExpectedInformation,
        "observed": ObservedInformation,
    }
    corrections: ClassVar = {
        kind.name: kind
        for kind in (KStepBootstrap, Analytical, PeriodJackknife, SplitJackknife)
    }
    correction_base = LikelihoodCorrection
    additive_errors = False

    maxiter: int = field(default=MAX_ITERATIONS, metadata=NOT_AN_OPTION)

    @classmethod
    def auto_correction(cls, covariance: CovarianceType) -> tuple[str, ...]:
        return (KStepBootstrap.name,)

    @classmethod
    def covariance_defaults(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        """As in statsmodels, a likelihood has no small-sample factor unless asked."""
        return {} if given.get("debiased") else NO_SMALL_SAMPLE_FACTOR

    def estimate(
        self, panel: LikelihoodPanel, context: Context
    ) -> LikelihoodEstimation:
        maxiter = check_integer("maxiter", self.maxiter, 1)
        fit = maximize(panel.sample, maxiter=maxiter)
        if separation := find_separation(fit):
            raise _separation_error(panel, separation)
        return _estimation(panel, fit, NoCorrection(), CorrectionRun(observed=True))

    def before_covariance(
        self,
        panel: LikelihoodPanel,
        estimation: Estimation,
        corrections: list[Any],
        covariance: CovarianceType,
        context: Context,
    ) -> Estimation:
        assert isinstance(estimation, LikelihoodEstimation)
        (correction,) = corrections or [NoCorrection()]
        own = isinstance(covariance, ObservedInformation)
        if getattr(correction, "double_bootstrap", False) and not own:
            raise ValueError(
                "double_bootstrap=True draws independent outcomes, so it goes only "
                "with cov_type='expected' or 'observed'."
            )
        if correction.allows_feedback:
            panel.rows.index.cells.calendar(f"The correction {correction.name!r}")
        observed = not isinstance(covariance, ExpectedInformation)
        run = CorrectionRun(context._seed, context.n_jobs, context.progress, observed)
        fit, notes = estimation.maximum, []
        if not fit.converged:
            notes.append(
                f"The likelihood was not maximized in {fit.iterations} steps, so the "
                "estimates are unreliable. Raise maxiter, or look for extreme values."
            )
            warn(notes[0], ConvergenceWarning)
        found = _estimation(panel, fit, correction, run)
        independent = own or type(covariance) is COV_TYPES["robust"]
        notes += correction_notes(panel, found.target, independent)
        return replace(found, notes=(*notes, *model_notes(panel, found.target, own)))


@dataclass(frozen=True, kw_only=True)
class PseudoLikelihood(MaximumLikelihood):
    """``"ml"`` for counts, whose effects cause no bias under strict exogeneity."""

    @classmethod
    def auto_correction(cls, covariance: CovarianceType) -> tuple[str, ...]:
        return ()


def _separation_error(panel: LikelihoodPanel, found: Separation) -> ValueError:
    several = len(found.columns) + found.time_effects > 1
    cause = "a combination of " * several + panel.names(
        found.columns, found.time_effects
    )
    rows, exact = panel.rows, np.zeros(len(panel.rows.y), dtype=bool)
    exact[panel.positions[found.rows]] = True
    where = f" ({rows.index.describe_rows(exact)})" if exact.any() else ""
    pattern = (
        f"within every entity, the ones and zeros of {rows.y_name!r} are perfectly "
        "ordered, apart from ties,"
        if panel.family.is_binary
        else f"some zeros of {rows.y_name!r} are predicted exactly"
    )
    return ValueError(
        f"Separation: {pattern} by {cause}. The likelihood then has no maximum, and "
        "the estimate is infinite. Remove or coarsen what separates them, or drop the "
        f"rows that it predicts exactly{where}."
    )


def _estimation(
    panel: LikelihoodPanel,
    fit: Maximum,
    correction: LikelihoodCorrection,
    run: CorrectionRun,
) -> LikelihoodEstimation:
    target = infer(panel, fit, Coefficients(fit.sample), correction, run)
    return LikelihoodEstimation(
        _scores(panel, target),
        option_values(correction),
        correction.details(target.counts),
        converged=fit.converged,
        uncorrected=target.uncorrected,
        maximum=fit,
        target=target,
    )


def _scores(panel: LikelihoodPanel, target: CorrectedTarget) -> RowScores:
    """Away from the maximum the scores have a mean, which a Newton step takes out."""
    effects, precision = panel.sample.effects, target.precision
    information = precision.information
    roots = np.sqrt(information.weights)
    step = information.columns @ (precision.score @ information.columns)
    step += effects.spread(information.solve(effects.totals(precision.score)))
    return RowScores(
        target.corrected.values,
        information.to_coef @ information.columns.T * roots,
        precision.score / roots - roots * step,
        panel.used.index.cells,
        model_cov=target.cov,
    )


def infer(
    panel: LikelihoodPanel,
    fit: Maximum,
    target: Target,
    correction: LikelihoodCorrection,
    run: CorrectionRun,
) -> CorrectedTarget:
    """Correct a target; its covariance is taken at the corrected parameters."""
    try:
        outcome = correction.apply(fit, [target], run)
        precision = precision_at(
            fit.sample, outcome.estimate, fit.sample.outcome, run.observed
        )
    except PartNeededError as error:
        raise _jackknife_error(panel, error) from None
    except np.linalg.LinAlgError:
        raise ValueError(
            "The information matrix is singular at the estimate, so there are no "
            "standard errors. The regressors come close to predicting "
            f"{panel.rows.y_name!r} exactly: use fewer of them, or another "
            "bias_correction."
        ) from None
    return CorrectedTarget(
        correction,
        outcome.estimate,
        target.at(fit.estimate),
        outcome.targets[0],
        target.cov(precision),
        precision,
        outcome.counts,
    )


def _jackknife_error(panel: LikelihoodPanel, error: PartNeededError) -> ValueError:
    columns = error.reason.columns
    blamed = f" ({panel.names(columns)})" if len(columns) else ""
    if isinstance(error.part, str):
        return ValueError(
            f"The split jackknife needs an estimate in {error.part}, where "
            f"{error.reason.cause}{blamed}. Use bias_correction='analytical' or "
            "'bootstrap'."
        )
    return ValueError(
        "The jackknife leaves out each period in turn, and without the period "
        f"{listing(panel.rows.index.periods[[error.part]])} {error.reason.cause}"
        f"{blamed}. It needs at least three periods, and TimeEffects in place of "
        "period dummies. Otherwise use bias_correction='bootstrap' or 'analytical'."
    )
