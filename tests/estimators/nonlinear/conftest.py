import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def complete():
    """A balanced panel with a dummy, a category and some unvarying outcomes."""
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product(
        [[f"p{i:02}" for i in range(50)], range(2001, 2007)], names=["id", "year"]
    )
    effects = np.repeat(rng.normal(size=50), 6)
    frame = pd.DataFrame(
        {
            "x": rng.normal(size=300) + effects / 2,
            "z": rng.normal(size=300),
            "d": rng.integers(2, size=300),
            "g": rng.choice(list("abc"), size=300),
        },
        index,
    )
    latent = 0.6 * frame["x"] - 0.3 * frame["z"] + 0.4 * frame["d"] + effects
    frame["y"] = (latent > rng.normal(size=300)).astype(int)
    frame["kept"] = rng.random(300) < 0.9
    return frame


@pytest.fixture
def data(complete):
    """The same panel with gaps."""
    return complete[complete["kept"]].drop(columns="kept")


@pytest.fixture
def movers(data):
    """The entities whose outcome varies."""
    return data[data.groupby("id")["y"].transform("nunique") == 2]
