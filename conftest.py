"""Set-up shared by the tests and the docstrings' examples."""

import os
import sys

import pytest
from threadpoolctl import threadpool_limits

from ifepanel._base.correction import CORRECTIONS
from ifepanel._covariance.base import COV_TYPES

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session", autouse=True)
def _one_blas_thread():
    """The matrices are small, and the tests run in parallel processes."""
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def _leave_no_types_or_figures():
    tables = [(table, dict(table)) for table in (COV_TYPES, CORRECTIONS)]
    yield
    for table, before in tables:
        table.clear()
        table.update(before)
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
