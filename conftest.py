"""Set-up shared by the tests and the docstrings' examples."""

import pytest
from threadpoolctl import threadpool_limits

from ifepanel.covariance._base import COV_TYPES


@pytest.fixture(scope="session", autouse=True)
def _one_blas_thread():
    """The matrices are small, and the tests run in parallel processes."""
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def _forget_registered_types():
    before = dict(COV_TYPES)
    yield
    COV_TYPES.clear()
    COV_TYPES.update(before)
