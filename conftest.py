"""Set-up shared by the tests and the docstrings' examples."""

import os
import sys

import pytest
from threadpoolctl import threadpool_limits

from ifepanel.covariance._base import COV_TYPES

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session", autouse=True)
def _one_blas_thread():
    """The matrices are small, and the tests run in parallel processes."""
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def _leave_no_types_or_figures():
    before = dict(COV_TYPES)
    yield
    COV_TYPES.clear()
    COV_TYPES.update(before)
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
