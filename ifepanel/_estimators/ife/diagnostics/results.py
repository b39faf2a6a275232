"""The diagnostic tests, as methods of a result."""

from dataclasses import replace
from typing import Any

import pandas as pd

from ifepanel._base.diagnostics.outcome import DiagnosticTest, tests_table
from ifepanel._core.checks import check_integer
from ifepanel._data.grid import Grid, drop_unsupported
from ifepanel._data.identification import fit_grid, redundant_columns
from ifepanel._estimators.ife.diagnostics.dependence import (
    cross_sectional_dependence,
    serial_correlation,
)
from ifepanel._estimators.ife.diagnostics.hausman import hausman
from ifepanel._estimators.ife.panel import FactorPanel
from ifepanel._factors.fit import Fit


class Diagnostics:
    """All tests read the least-squares fit, whatever the covariance type."""

    _panel: FactorPanel
    _solver: dict[str, Any]

    def _fit(self) -> Fit:
        self._panel.need_data("A diagnostic test")
        return self._panel.least_squares(**self._solver)

    def test_cross_sectional_dependence(self) -> DiagnosticTest:
        """Test that different entities' errors are uncorrelated.

        Pesaran's plain CD test is invalid once factors or time effects are removed.
        This one corrects each pair's correlation for that, and weighs the second
        half of the periods by the first.

        Examples
        --------
        >>> from ifepanel import simulate
        >>> result = simulate.gong_kim(100, 60, theta=0.5, rng=0).model().fit("hr")
        >>> result.test_cross_sectional_dependence().statistic > 10
        True
        """
        return cross_sectional_dependence(self._fit())

    def test_serial_correlation(self, lag: int = 1) -> DiagnosticTest:
        """Test that errors ``lag`` periods apart are uncorrelated.

        Examples
        --------
        >>> from ifepanel import simulate
        >>> result = simulate.gong_kim(100, 60, serial=0.3, rng=0).model().fit("hr")
        >>> result.test_serial_correlation().pvalue < 0.01
        True
        """
        return serial_correlation(self._fit(), check_integer("lag", lag, 1))

    def test_additive_effects(self, n_factors: int = 2) -> DiagnosticTest:
        """Bai's (2009) Hausman test of additive against interactive effects.

        It compares two fits of the model's regressors: with entity and time effects,
        and with ``n_factors`` factors as well. Regressors that those effects absorb are
        left out of both. Errors are taken to be independent and homoskedastic.

        Examples
        --------
        >>> from ifepanel import simulate
        >>> result = simulate.gong_kim(100, 60, rng=0).model().fit("hr")
        >>> result.test_additive_effects().pvalue < 0.01
        True
        """
        stopping, grid = self._fit()._stopping, self._panel.grid
        additive = Grid(grid.rows, replace(grid.spec, entity=True, time=True))
        while True:
            level = additive.compact.level
            constant = [] if level is None else [level]
            absorbed = list(redundant_columns(additive)) or constant
            if not absorbed:
                break
            additive = Grid(additive.rows.without_columns(absorbed), additive.spec)
        if not len(additive.rows.x):
            raise ValueError(
                "The test needs a regressor that the effects do not absorb."
            )
        most = min(additive.compact.free_shape) - 1
        n_factors = check_integer("n_factors", n_factors, 1, most)
        rows = drop_unsupported(
            additive.rows, additive.spec, n_factors, " in this test"
        )
        additive = additive if rows is additive.rows else Grid(rows, additive.spec)
        if additive.residual_degrees(n_factors) <= 0:
            raise ValueError(
                "The panel is too small for these factors. Lower n_factors."
            )
        return hausman(
            fit_grid(additive, 0, stopping),
            fit_grid(additive, n_factors, stopping),
            additive.residual_degrees(n_factors),
        )

    def diagnostics(self) -> pd.DataFrame:
        """The three tests in one table, with what a rejection suggests.

        A test that this panel does not allow has NaN, and the reason as its advice.

        Examples
        --------
        >>> from ifepanel import simulate
        >>> result = simulate.gong_kim(100, 60, rng=0).model().fit("hr")
        >>> result.diagnostics().columns.tolist()
        ['statistic', 'pvalue', 'distribution', 'if rejected']
        """
        self._fit()
        return tests_table(
            {
                "Cross-sectional dependence": self.test_cross_sectional_dependence,
                "Serial correlation": self.test_serial_correlation,
                "Additive effects": self.test_additive_effects,
            }
        )
