"""The arrays of the Monte Carlo design in Kim (2011, section 3.6)."""

from typing import NamedTuple

import numpy as np

from ifepanel._core.typing import Array
from ifepanel._estimators.nonlinear.families import Family


class Simulated(NamedTuple):
    """Outcomes and regressor (entity, time), and the true entity and mean effects."""

    outcome: Array
    regressor: Array
    effects: Array
    effect_at_mean: float
    effect_overall: float


def draw_panel(
    link: Family, n_entities: int, n_periods: int, coef: float, rng: np.random.Generator
) -> Simulated:
    """Draw one panel; the regressor starts, in period 0, at its innovation."""
    path = rng.uniform(-0.5, 0.5, (n_entities, n_periods + 1))
    for period in range(1, n_periods + 1):
        path[:, period] += period / 10 + path[:, period - 1] / 2
    regressor = path[:, 1:]
    effects = rng.standard_normal(n_entities)
    index = coef * regressor + effects[:, None]
    return Simulated(
        rng.random(index.shape) < link.mean(index),
        regressor,
        effects,
        coef * float(link.slope(coef * regressor.mean() + effects).mean()),
        coef * float(link.slope(index).mean()),
    )
