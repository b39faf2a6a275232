"""The model that imputes what treated cells would have been without treatment."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ifepanel._base.model import PanelModel
from ifepanel._base.panel import holding
from ifepanel._core.checks import check_integer, choose, listing, silenced
from ifepanel._data.effects import read_effects
from ifepanel._data.grid import Grid
from ifepanel._data.identification import identified, without_intercept
from ifepanel._data.reading import TREATMENT, RowOptions
from ifepanel._data.rows import Block, Rows
from ifepanel._estimators.counterfactual import timing
from ifepanel._estimators.counterfactual.methods import METHODS
from ifepanel._estimators.counterfactual.panel import ROLE, TreatedPanel
from ifepanel._estimators.counterfactual.results import PanelCounterfactualResults
from ifepanel._estimators.counterfactual.scores import ATT
from ifepanel._estimators.counterfactual.selection import prediction_errors


class PanelCounterfactual(PanelModel[TreatedPanel], kind="PanelCounterfactual"):
    """Treatment effects by imputation (Xu 2017; Liu, Wang and Xu 2024).

    The untreated cells are fitted with regressors, effects and factors. A treated
    cell's effect is its outcome less what that fit predicts, so effects may differ in
    any way. With no factors it is the imputation difference-in-differences.

    ``fit`` takes ``method="ife"`` (the default), which learns from all untreated cells,
    or ``"gsynth"``, which learns from the entities that are never treated.

    Parameters
    ----------
    dependent, exog
        As in :class:`PanelIFE`. The treatment is not among the regressors.
    treatment : Series or column name
        0 or 1 in each row. It may switch off again.
    n_factors : int or "cv"
        "cv" chooses by cross-validation, which draws no random numbers.
    max_factors : int, optional
        The most that "cv" tries; by default 5, or less in a small panel.
    min_untreated : int
        Drop entities with fewer untreated periods. Those with fewer than their effects
        and loadings are always dropped.
    weights : Series or column name, optional
        They weight both the fit and the averages of the effects.
    other_effects : Series or column name, optional
        Only groups of entities by period, such as region by year.
    entity_effects, time_effects, entity_trends, known_factors
        As in :class:`PanelIFE`.
    entity, time, missing, drop_absorbed
        As in :class:`PanelIFE`.

    Examples
    --------
    >>> from ifepanel import PanelCounterfactual, simulate
    >>> data = simulate.treated(rng=0).data
    >>> formula = "y ~ x + EntityEffects + TimeEffects"
    >>> result = PanelCounterfactual.from_formula(formula, data, treatment="law").fit()
    >>> result.params.index.tolist(), result.n_factors
    (['ATT', 'x'], 2)
    """

    _methods: ClassVar = METHODS
    _blocks = (TREATMENT,)
    _results_type = PanelCounterfactualResults
    _placebo_methods = ("ife", "gsynth", "clustered")
    _keeps_given = True

    def __init__(
        self,
        dependent: Any,
        exog: Any = None,
        *,
        treatment: Any = None,
        n_factors: int | str = "cv",
        max_factors: int | None = None,
        min_untreated: int = 0,
        entity_effects: bool = False,
        time_effects: bool = False,
        entity_trends: int = 0,
        known_factors: Any = None,
        other_effects: Any = None,
        weights: Any = None,
        entity: Any = None,
        time: Any = None,
        missing: str = "drop",
        drop_absorbed: bool = False,
    ) -> None:
        blocks = {}
        if not isinstance(dependent, Rows):
            blocks = self._pop_blocks({TREATMENT: treatment})
        reading = RowOptions(
            entity, time, weights, other_effects, missing, blocks, True
        )
        name, rows = _read_treatment(self._read(dependent, exog, reading))
        effects = read_effects(
            rows, entity_effects, time_effects, entity_trends, known_factors
        )
        treated = rows.blocks[TREATMENT].values
        notes: list[str] = []
        if effects.groupings(rows):
            rows, notes = without_intercept(rows, "effects")
        untreated = Grid(rows.take(treated[0] == 0, "treated"), effects)
        try:
            untreated, dropped = identified(untreated, drop_absorbed)
        except ValueError as error:
            raise type(error)(f"In the untreated rows: {error}") from None
        kept = untreated.rows.x_names
        columns = [rows.x_names.index(column) for column in kept]
        rows = replace(
            rows,
            x=np.vstack([treated, rows.x[columns]]),
            x_names=[ATT, *kept],
            blocks={ROLE: rows.blocks[ROLE]},
        )
        if by_validation := isinstance(n_factors, str):
            choose("n_factors", n_factors.lower(), {"cv": None}, " or a number")
        most = min(rows.index.shape) - 1
        self._panel = TreatedPanel(
            rows,
            effects,
            notes + dropped,
            0 if by_validation else check_integer("n_factors", n_factors, 0, most),
            name,
            by_validation,
            max_factors,
            check_integer("min_untreated", min_untreated, 0),
        )

    @property
    def n_factors(self) -> int | str:
        """As given. The result has the number that "cv" chose."""
        return "cv" if self._panel.cross_validate else self._panel.n_factors

    def select_n_factors(
        self, max_factors: int | None = None, *, method: str = "ife"
    ) -> pd.DataFrame:
        """The ATT with each number of factors, beside its cross-validated error.

        ``mspe`` is the mean squared error with which the treated entities' untreated
        periods are predicted, and ``attrs["chosen"]`` the number at which it is least.
        More factors can leave fewer entities to impute, as ``n_treated`` shows.

        Examples
        --------
        >>> from ifepanel import simulate
        >>> simulate.treated(rng=0).model().select_n_factors(3).attrs["chosen"]
        2
        """
        kind = choose("method", method, METHODS)()
        most = self._panel.max_factors if max_factors is None else max_factors
        panel = kind.sample(self._panel.with_factors(0))
        errors, rows = prediction_errors(kind.study(panel), most), []
        for count, error in enumerate(errors):
            with silenced():
                result = holding(self, panel.with_factors(count)).fit(method=method)
            figures = result.params[ATT], result.bse[ATT], *result.conf_int().loc[ATT]
            rows.append([error, *figures, result.n_treated, result.converged])
        columns = ["mspe", ATT, "std_error", "lower", "upper", "n_treated", "converged"]
        table = pd.DataFrame(rows, columns=columns).rename_axis("n_factors")
        table.attrs["chosen"] = int(np.nanargmin(errors))
        return table

    def placebo(self, name: Any = ATT, reps: int = 500, **options: Any) -> pd.DataFrame:
        """How often each method finds an effect among the never-treated entities.

        Each draw gives the real treatment paths to some of them, at most half. The
        other arguments and the table are those of :meth:`PanelIFE.placebo`.

        Examples
        --------
        >>> from ifepanel import simulate
        >>> model = simulate.treated(rng=0).model()
        >>> model.placebo(reps=5, methods=["gsynth"]).index.tolist()
        ['gsynth']
        """
        choose("name", name, dict.fromkeys([ATT, self._panel.treatment]))
        self._panel.need_data("placebo")
        with silenced():
            panel = METHODS["ife"]().sample(self._panel)
        model = holding(self, panel.untreated_only())
        table = PanelModel.placebo(model, ATT, reps, **options)
        table.attrs["notes"][0] = (
            f"Real treatment paths were given to never-treated entities {reps} times, "
            f"with {panel.n_factors} factor(s). The true effect is zero, so a valid "
            f"method rejects {table.attrs['alpha']:g} of the time."
        )
        table.attrs["notes"][1] = (
            "This tests the interval. It cannot detect anticipation, or a shock that "
            "hit only the treated entities."
        )
        return table

    def predict(self, params: Any, exog: Any = None, *, data: Any = None) -> Any:
        """Not available: see the result's ``counterfactual``."""
        raise ValueError("An imputation needs a fit. Use result.counterfactual.")


def _read_treatment(rows: Rows) -> tuple[str, Rows]:
    """The treatment's name, and the rows with their timing.

    That is read from every row whose treatment is known, so that a missing outcome does
    not move the start of a spell.
    """
    names, values = rows.blocks[TREATMENT]
    if len(names) != 1:
        raise ValueError(
            f"treatment must be one column of 0 and 1; it gives {listing(names)}."
        )
    name, status = names[0], rows.given[names[0]]
    known = ~np.isnan(status)
    if len(others := np.setdiff1d(status[known], [0, 1])):
        raise ValueError(
            f"The treatment {name!r} must be 0 or 1, and has the values "
            f"{listing(others)}. Recode it, or use PanelIFE for a dose."
        )
    if not 0 < values.sum() < values.size:
        raise ValueError(
            f"The treatment {name!r} is {values[0, 0]:g} in every row used. Both "
            "treated and untreated rows are needed."
        )
    copies = [
        n for n, x in zip(rows.x_names, rows.x, strict=True) if (x == values).all()
    ]
    if clash := copies or [n for n in rows.x_names if n == ATT]:
        raise ValueError(
            f"The regressor {listing(clash)} repeats the treatment or the name of its "
            "effect. Take it out: the formula describes the untreated outcome."
        )
    index = rows.source.index.take(known)
    found = index.unsort(timing.timing(index.cells, index.sort(status[known]) > 0))
    positions = rows.source.index.periods.get_indexer(index.periods)
    ever = ~np.isnan(found[2])
    found[2, ever] = positions[found[2, ever].astype(int)]
    block = Block(timing.NAMES, found[:, rows.kept[known]])
    return name, replace(rows, given={}, blocks=rows.blocks | {ROLE: block})
