"""The tests for cross-sectional dependence and equal slopes, as methods of a result."""

import math
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import stats

from ifepanel._base.diagnostics import correlations, slopes
from ifepanel._base.diagnostics.outcome import DiagnosticTest, tests_table, unless
from ifepanel._base.method import Estimation, Method
from ifepanel._base.panel import P, PanelHolder
from ifepanel._base.serial import own_columns, serial_correlation
from ifepanel._core.cells import Cells
from ifepanel._core.checks import check_flag, check_integer, listing, make_rng, silenced
from ifepanel._core.typing import DEFAULT_SEED, Array, Seed
from ifepanel._data.effects import known_factor_basis
from ifepanel._resampling.runner import Run
from ifepanel._resampling.schemes import rademacher

_MATERIAL_INFLATION, _SERIAL = 1.1, "serial correlation"
_WEAK = "Errors are at most weakly correlated between entities"


class ResidualTests(PanelHolder[P]):
    """A subclass names the method whose scores have one slope for all entities."""

    _pooled_method: ClassVar[type[Method[Any]]]
    params_uncorrected: pd.Series

    def _pooled(self) -> Estimation:
        if not hasattr(self, "_pooled_method"):
            raise ValueError("This model has no pooled fit to test. Use PanelIFE.")
        with silenced():
            panel = self._panel
            return self._pooled_method().estimate(panel, panel.context(Run()))

    def _tested_resid(self) -> Array:
        """In the sorted rows that the fit used."""
        return self._panel.used.index.sort(self.resid.to_numpy())  # type: ignore[attr-defined]

    def _tested(self) -> tuple[Cells, Array]:
        """The cells whose residuals estimate errors, and those residuals."""
        resid = self._tested_resid()
        return self._panel.used.index.cells, resid

    def _with_factors(self) -> Array:
        """y - X.b, with the factors left in, in the same rows."""
        rows = self._panel.used
        return rows.index.sort(rows.y - self.params_uncorrected.to_numpy() @ rows.x)

    def _common_terms(self) -> str | None:
        return self._panel.common_terms()

    def test_cd(self) -> DiagnosticTest:
        """Pesaran's (2004, 2015) CD test of the residuals' mean correlation.

        It is invalid after time effects, factors or averages, and then says so.

        Examples
        --------
        >>> from ifepanel import PanelCCE, simulate
        >>> data = simulate.gong_kim(49, 40, rng=0).data
        >>> result = PanelCCE.from_formula("y ~ x", data, averages=False).fit()
        >>> result.test_cd().pvalue < 0.01
        True
        """
        (cells, resid), terms = self._tested(), self._common_terms()
        statistic = correlations.pesaran_cd(cells, resid)
        cause = (
            f"the model has {terms}, which bias it by a multiple of the root of T "
            "(Juodis and Reese 2022). Use test_cdw."
        )
        advice = "add time effects, factors or averages"
        test = _dependence("Pesaran's CD", statistic, cells, resid, advice)
        return unless(terms and cause, test)

    def test_cdw(
        self, enhanced: bool = False, *, draws: int = 30, rng: Seed = DEFAULT_SEED
    ) -> DiagnosticTest:
        """Juodis and Reese's (2022) CD test with a random sign for each entity.

        The signs keep it valid after time effects, factors and averages, at a great
        cost in power. Its value depends on ``rng``.

        Parameters
        ----------
        enhanced : bool
            CDw+, which regains power by adding the very large correlations. Serial
            correlation makes those common, and the test invalid.
        draws : int
            The sets of signs, whose statistics are combined.
        rng : int, Generator or None

        Examples
        --------
        >>> from ifepanel import simulate
        >>> result = simulate.gong_kim(100, 60, theta=0.5, rng=0).model().fit("hr")
        >>> result.test_cdw(enhanced=True).pvalue < 0.01
        True
        """
        cells, resid = self._tested()
        shape = check_integer("draws", draws, 1, 10_000), cells.shape[0]
        signs = rademacher(make_rng(rng), shape)
        statistic = correlations.weighted_cd(cells, resid, signs)
        enhanced = check_flag("enhanced", enhanced)
        large = correlations.screening_term(cells, resid) if enhanced else 0.0
        name = "Juodis and Reese's CDw" + "+" * enhanced
        advice = "allow for more factors, and use cov_type='cluster_cs'"
        test = _dependence(name, statistic + large, cells, resid, advice)
        cause = _screening_fault(test, large, cells, resid) if enhanced else None
        return unless(cause, test)

    def test_cd_star(
        self, n_components: int | None = None, *, standardize: bool = True
    ) -> DiagnosticTest:
        """Pesaran and Xie's CD*: do so many factors account for the dependence?

        It removes principal components from y - X.b, and corrects CD for that. It
        needs a balanced panel, and serial correlation makes it invalid.

        Parameters
        ----------
        n_components : int, optional
            By default the model's factors or averages, and one for time effects; at
            least one. Stata's xtcd2 uses four.
        standardize : bool
            Give each entity's series unit variance first, as xtcd2 does.

        Examples
        --------
        >>> from ifepanel import simulate
        >>> result = simulate.gong_kim(100, 60, theta=0, rng=0).model().fit("hr")
        >>> result.test_cd_star().pvalue > 0.05
        True
        """
        panel = self._panel
        panel.need_data("A diagnostic test")
        cells = panel.used.index.cells
        known = known_factor_basis(panel.effects, panel.used.index)
        if cells.positions is not None:
            raise ValueError("CD* needs a balanced panel. Use test_cdw.")
        series = cells.spread(self._with_factors())
        size = np.abs(series).max(axis=1)
        series = series - series @ known @ known.T
        series -= series.mean(axis=1, keepdims=True)
        if (flat := series.std(axis=1) <= 1e-12 * size).any():
            raise ValueError(
                f"y - X.b does not vary for {listing(panel.used.index.entities[flat])}."
                " Drop those entities."
            )
        most = min(cells.shape[0], cells.shape[1] - max(known.shape[1], 1)) - 2
        count = max(panel.n_common, 1) if n_components is None else n_components
        count = check_integer("n_components", count, 1, most)
        statistic, resid = correlations.cd_star(
            series, count, check_flag("standardize", standardize)
        )
        name = f"Pesaran and Xie's CD*, with {count} component(s)"
        test = _dependence(name, statistic, cells, resid, "allow for more factors")
        cause = None
        if len(panel.rows.groups):
            cause = "it leaves the other effects in the residuals. Use test_cdw."
        elif _SERIAL in test.distribution:
            cause = "the components absorb serially correlated errors. Use test_cdw."
        return unless(cause, test)

    def test_slope_homogeneity(self, robust: bool = False) -> DiagnosticTest:
        """Test that every entity has the same slopes.

        The model's effects, factors or averages are removed first.

        Parameters
        ----------
        robust : bool
            By default the test is Pesaran and Yamagata's (2008) adjusted Delta, which
            serial correlation makes invalid. True is this package's own, which allows
            for that: it asks if an entity's slopes differ from the pooled ones in the
            same direction in both halves of its periods.

        Examples
        --------
        >>> from ifepanel import simulate
        >>> result = simulate.gong_kim(100, 60, theta=0, rng=0).model().fit("hr")
        >>> result.test_slope_homogeneity().pvalue > 0.05
        True
        """
        panel = self._panel
        panel.need_data("A diagnostic test")
        pooled, cause = self._pooled(), None
        columns = own_columns(panel, pooled, pooled.scores.periods)
        if check_flag("robust", robust):
            name = "The split-sample test of slope homogeneity"
            statistic = slopes.split_sample(pooled.scores, columns)
            if panel.lagged:
                cause = (
                    f"the lagged outcome {listing(panel.lagged)} biases both halves "
                    "alike. Use robust=False."
                )
        else:
            name = "Pesaran and Yamagata's test of slope homogeneity"
            statistic = slopes.delta(pooled.scores, columns.shape[1])
            if (correlation := serial_correlation(panel, pooled)) is not None:
                cause = (
                    f"the residuals are serially correlated ({correlation:.2f} at lag "
                    "1). Use robust=True."
                )
            if not self._pooled_method.additive_errors:
                cause = "it is derived for linear models. Use robust=True."
        test = DiagnosticTest(
            name,
            "All entities have the same slopes",
            statistic,
            float(stats.norm.sf(statistic)),
            "N(0, 1), upper tail",
            "a pooled estimate is a weighted average; compare with method='mean_group' "
            "of PanelCCE",
        )
        return unless(cause, test)

    def residual_tests(self) -> pd.DataFrame:
        """The CD tests and those of slope homogeneity, in one table.

        A test that does not hold for this fit has no p-value, and says why.

        Examples
        --------
        >>> from ifepanel import simulate
        >>> result = simulate.gong_kim(49, 40, rng=0).model().fit("hr")
        >>> result.residual_tests().loc["CD", "distribution"]
        'not valid'
        """
        self._panel.need_data("A diagnostic test")
        equal_slopes = self.test_slope_homogeneity
        return tests_table(
            {
                "CD": self.test_cd,
                "CDw": self.test_cdw,
                "CDw+": partial(self.test_cdw, enhanced=True),
                "CD*": self.test_cd_star,
                "Slope homogeneity": equal_slopes,
                "Slope homogeneity, robust": partial(equal_slopes, robust=True),
            }
        )


def _dependence(
    name: str, statistic: float, cells: Cells, resid: Array, advice: str
) -> DiagnosticTest:
    if math.isnan(statistic):
        raise ValueError("The test needs two entities with two common periods.")
    inflations = {
        _SERIAL: correlations.serial_inflation(cells, resid),
        "changing variance": correlations.volatility_inflation(cells, resid),
    }
    causes = {k: v for k, v in inflations.items() if v >= _MATERIAL_INFLATION}
    variance, distribution = math.prod(causes.values()), "N(0, 1)"
    if causes:
        distribution = f"N(0, {variance:.2f}), widened for {' and '.join(causes)}"
    pvalue = float(2 * stats.norm.sf(abs(statistic) / math.sqrt(variance)))
    return DiagnosticTest(name, _WEAK, statistic, pvalue, distribution, advice)


def _screening_fault(
    test: DiagnosticTest, large: float, cells: Cells, resid: Array
) -> str | None:
    """Why correlations that sum to ``large`` would not show dependence."""
    if _SERIAL in test.distribution:
        return "serial correlation makes large correlations common. Use plain CDw."
    inflation = correlations.volatility_inflation(cells, resid)
    if inflation < _MATERIAL_INFLATION or not large:
        return None
    if correlations.screening_term(cells, resid, inflation):
        return None
    return (
        "a variance that changes over time explains its large correlations. Use plain "
        "CDw."
    )
