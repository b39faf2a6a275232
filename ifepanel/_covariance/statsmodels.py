"""statsmodels' names for covariance types, with its factors and distributions.

Effects count as the dummies that statsmodels would need for them.
"""

from dataclasses import dataclass, field, replace
from typing import Any

from ifepanel._core.checks import check_flag
from ifepanel._core.scores import Scores
from ifepanel._covariance.base import Estimate, ScoreCovariance
from ifepanel._covariance.context import Context
from ifepanel._covariance.panelols import Clustered
from ifepanel._covariance.reference import Reference
from ifepanel._covariance.sandwich import sandwich
from ifepanel._factors.groupings import is_nested


@dataclass(frozen=True, kw_only=True)
class _StatsmodelsType(ScoreCovariance):
    debiased: bool = field(default=False, init=False)
    use_t: bool = False

    def _reference(self, df: float) -> Reference:
        return Reference.student(df) if check_flag("use_t", self.use_t) else Reference()


@dataclass(frozen=True, kw_only=True)
class HC0(_StatsmodelsType):
    """White's sandwich, with no small-sample factor."""

    description = "Standard errors allow for heteroskedasticity, but no correlation."
    _serial_free = True

    def estimate(self, fit: Scores, context: Context) -> Estimate:
        return Estimate(sandwich(fit), reference=self._reference(context.df_resid))


@dataclass(frozen=True, kw_only=True)
class HC1(HC0):
    """The same, times nobs / df_resid."""

    @property
    def _counts_parameters(self) -> bool:
        return True

    def _divisor(self, scores: Scores, context: Context) -> int:
        return context.df_resid


class _ByGroups(Clustered):
    """Its advice names statsmodels' option."""

    _options_for_t = "use_t=True"


@dataclass(frozen=True, kw_only=True)
class GroupCluster(_StatsmodelsType):
    """Clustering by ``groups``, times G / (G - 1) x (nobs - 1) / df_resid."""

    description = Clustered.description

    groups: Any = None
    use_correction: bool = True

    @property
    def _counts_parameters(self) -> bool:
        return self.use_correction

    def _ignores_serial(self, scores: Scores) -> bool:
        return not any(is_nested(scores.entities, codes) for codes in self.groups)

    def _divisor(self, scores: Scores, context: Context) -> int:
        return context.df_resid if self.use_correction else scores.nobs

    def estimate(self, fit: Scores, context: Context) -> Estimate:
        if self.groups is None:
            raise ValueError(
                "cov_type='cluster' is statsmodels', and needs groups=. Did you mean "
                "'clustered', which is PanelOLS's?"
            )
        corrected = check_flag("use_correction", self.use_correction)
        clustered = _ByGroups(
            clusters=self.groups, group_debias=corrected, cluster_df=self.use_t
        )
        fewest = min(int(codes.max()) for codes in self.groups)
        return replace(
            clustered.estimate(fit, context), reference=self._reference(fewest)
        )
