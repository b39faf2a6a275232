"""This package's own results, whose method is run again for its scores."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ifepanel._base.labels import Labels
from ifepanel._base.results import PanelResults
from ifepanel._core.linalg import gram
from ifepanel._core.options import NOT_AN_OPTION, option_names
from ifepanel._core.scores import Scores
from ifepanel._covariance.base import Estimate, ScoreCovariance
from ifepanel._covariance.context import Context
from ifepanel._covariance.panelols import Clustered
from ifepanel._estimators.external.hosts.base import (
    Host,
    HostRows,
    small_sample_factor,
)


@dataclass(frozen=True, kw_only=True)
class _Keeper(ScoreCovariance):
    """Keeps the scores, and the degrees of freedom of clusters by entity."""

    kept: list[tuple[Scores, int]] = field(default_factory=list, metadata=NOT_AN_OPTION)

    def estimate(self, fit: Scores, context: Context) -> Estimate:
        clustered = Clustered(cluster_entity=True, debiased=True)
        self.kept.append((fit, clustered._divisor(fit, context)))
        return Estimate(gram(fit.row_influence()))


def read(results: Any) -> Host | None:
    if not isinstance(results, PanelResults):
        return None
    if results.method == "awz":
        raise TypeError(
            "spatial_hac would lose the allowance for bias of method='awz'. Pass "
            "cov_type='phac' with time_bandwidth=np.inf to fit."
        )
    if hasattr(results, "margeff"):
        raise TypeError(
            "spatial_hac takes a fit, not its average effects. Pass cov_type='phac' to "
            "fit, and then call get_margeff."
        )
    keeper = _Keeper()
    implied: dict[str, Any] = {}
    if results.cov_kwds.get("double_bootstrap"):
        # Its inner draws serve only the intervals that are being replaced.
        implied = {"double_bootstrap": False, "inner_reps": None}
    if results.method == results.cov_type:
        options = option_names(results.model._methods[results.method])
        implied = {k: v for k, v in results.cov_kwds.items() if k in options}
        implied["method"] = results.method
    again = results.get_robustcov_results(keeper, **implied)
    gaps = again.params_uncorrected - results.params_uncorrected
    if not (gaps.abs() <= 1e-3 * again.bse + 1e-12 * again.params.abs()).all():
        raise ValueError("The model no longer gives this estimate. Fit it again.")
    panel, (scores, free) = again._panel, keeper.kept[0]
    labels, to_user = Labels(panel, panel.used), panel.to_user
    names, positions = results.params.index.tolist(), np.arange(scores.nobs)
    constant = np.flatnonzero([] if panel.constant is None else panel.constant)
    rows = HostRows(
        labels.entities[scores.entities],
        positions,
        scores.nobs,
        True,
        is_panel=True,
        locate=lambda distance: (labels.distance(distance), scores.entities),
    )
    notes = tuple(again.notes)
    if results.bias_correction:
        kept = " + ".join(results.bias_correction)
        notes = (*notes, f"The coefficients keep their bias correction: {kept}.")
    return Host(
        type(results.model).__name__,
        results.model.endog_names,
        results.params.rename(None),
        results._terms,
        (to_user @ scores.row_influence()).T,
        to_user @ scores.bread @ to_user.T,
        int(constant[0]) if len(constant) == 1 else None,
        results.df_resid,
        small_sample_factor(results.nobs, free),
        rows,
        None,
        scores._slopes if len(scores._slopes) else np.arange(len(names)),
        notes,
    )
