"""What results have when each entity can have slopes of its own."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ifepanel._base.linear_results import LinearResults
from ifepanel._base.mean_group import EntityFits, S, SlopesEstimation
from ifepanel._base.results import Outcome
from ifepanel._core.checks import check_flag, check_probability, listing, warn
from ifepanel._core.typing import Array
from ifepanel._covariance.reference import Reference
from ifepanel._data.lagged import exact_lags
from ifepanel._report.intervals import effects_table
from ifepanel.exceptions import InferenceWarning


class SlopesResults(LinearResults[S]):
    """Entities' own coefficients, and long-run effects."""

    _SAVED = (*LinearResults._SAVED, "ssr", "_by_entity", "_lags")

    def __init__(self, model: Any, panel: S, outcome: Outcome) -> None:
        super().__init__(model, panel, outcome)
        estimation = outcome.estimation
        assert isinstance(estimation, SlopesEstimation)
        self.ssr = float(estimation.row_resid @ estimation.row_resid)
        self._own: EntityFits | None = estimation.corrected or estimation.own

    @cached_property
    def _by_entity(self) -> tuple[Array, Array, Array]:
        fits = self._own or self._panel.entity_fits
        return fits.params.T, fits.errors.T, fits.free

    @cached_property
    def _lags(self) -> dict[str, tuple[str, int] | None]:
        """Each lag's variable and order; None for another function of past outcomes."""
        return dict.fromkeys(self._panel.lagged) | exact_lags(self._panel.rows)

    def _entity_frame(self, values: Array) -> pd.DataFrame:
        entities = self._panel.rows.index.entities
        return pd.DataFrame(values.copy(), entities, self.params.index)

    @property
    def entity_params(self) -> pd.DataFrame:
        """Each entity's own coefficients; NaN for one that has too little data."""
        return self._entity_frame(self._by_entity[0])

    @property
    def entity_bse(self) -> pd.DataFrame:
        """Their classical standard errors, which assume no serial correlation."""
        return self._entity_frame(self._by_entity[1])

    def _with_factors(self) -> Array:
        if self.method != "mean_group":
            return super()._with_factors()
        rows = self._panel.rows
        slopes = self._by_entity[0][rows.index.entity_codes].T
        return rows.index.sort(rows.y - np.sum(slopes * rows.x, axis=0))

    def long_run(
        self, by_entity: bool | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The effect of a lasting change in each variable, once the outcome settles.

        It is the sum of the coefficients of the variable and its lags, over one less
        the sum of those of the outcome's lags. Lags are read from the formula, or
        recognised by their values.

        Parameters
        ----------
        by_entity : bool, optional
            True averages the entities' own ratios, and takes the error from their
            spread, as xtdcce2 does; it is the default for a mean group. False takes
            the ratio of ``params``, with the delta method.
        alpha : float

        Examples
        --------
        >>> from ifepanel import PanelCCE, simulate
        >>> data = simulate.gong_kim(49, 40, rng=0).data
        >>> formula = "y ~ lag(y) + x + lag(x)"
        >>> model = PanelCCE.from_formula(formula, data, average_lags=3)
        >>> model.fit().long_run().index.tolist()
        ['x']
        """
        alpha = check_probability("alpha", alpha)
        names, sums, own = self._lag_sums()
        by_entity = self.method == "mean_group" if by_entity is None else by_entity
        if check_flag("by_entity", by_entity):
            return self._mean_of_ratios(names, sums, own, alpha)
        params = self.params.to_numpy()
        if (room := 1 - own @ params) <= 0:
            raise ValueError(
                f"The coefficients of the lagged outcome sum to {1 - room:.3f}, so the "
                "outcome never settles. Model its changes instead."
            )
        if room < stats.norm.isf(alpha / 2) * np.sqrt(own @ self._cov @ own):
            warn(
                "The coefficients of the lagged outcome may sum to one, so the "
                "long-run effects may be unbounded, and these intervals are too short.",
                InferenceWarning,
            )
        effects = sums @ params / room
        gradient = (sums + np.outer(effects, own)) / room
        errors = np.sqrt(np.sum(gradient @ self._cov * gradient, axis=1))
        return effects_table(effects, errors, names, self._reference, gradient, alpha)

    def _lag_sums(self) -> tuple[list[str], Array, Array]:
        """The variables, what adds up each one's lags, and the same for the outcome."""
        if unread := [name for name, found in self._lags.items() if found is None]:
            raise ValueError(
                f"{listing(unread)} depends on past outcomes, and is not a plain lag. "
                "Write the model in levels, as in 'y ~ lag(y) + x + lag(x)'."
            )
        bases = np.array([(self._lags.get(n) or (n,))[0] for n in self.params.index])
        outcome = self._panel.rows.y_name
        names = [str(name) for name in dict.fromkeys(bases) if name != outcome]
        if not (self._lags and names):
            raise ValueError(
                "Long-run effects need a lag and a regressor, as in 'y ~ lag(y) + x'. "
                "Without lags they are the coefficients themselves."
            )
        return (
            names,
            1.0 * (np.array(names)[:, None] == bases),
            1.0 * (bases == outcome),
        )

    def _mean_of_ratios(
        self, names: list[str], sums: Array, own: Array, alpha: float
    ) -> pd.DataFrame:
        table = self.entity_params.dropna()
        if len(table) < 2:
            raise ValueError("Too few entities have estimates. Pass by_entity=False.")
        room = 1 - table.to_numpy() @ own
        if (room <= 0).any():
            warn(
                f"The outcome of {listing(table.index[room <= 0])} never settles, "
                "since its lags sum to one or more, so the mean of the ratios means "
                "little. Pass by_entity=False.",
                InferenceWarning,
            )
        ratios = table.to_numpy() @ sums.T / room[:, None]
        errors, rows = stats.sem(ratios), np.eye(len(names))
        return effects_table(
            ratios.mean(axis=0), errors, names, Reference(), rows, alpha
        )
