import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from ifepanel import simulate


def test_errors_have_the_stated_autocovariances():
    n, t = 6, 40_000
    sample = simulate.bai_choi_liao(n, t, gamma=0.7, n_clusters=2, rng=0)
    errors = (sample.data["y"] - sample.data["x"]).to_numpy().reshape(n, t)
    errors = errors - errors.mean(axis=1, keepdims=True)
    cov, rho = (sample.truth[k].to_numpy() for k in ("error_cov", "serial"))
    decay = np.outer(rho, rho)
    np.fill_diagonal(decay, rho)
    scale = np.sqrt(np.outer(np.diag(cov), np.diag(cov)))
    for lag in range(3):
        # The time effects add their variance to every same-period entry.
        expected = cov * decay**lag + 0.5 * (lag == 0)
        found = errors[:, lag:] @ errors[:, : t - lag].T / t
        assert_allclose(found / scale, expected / scale, atol=8 / np.sqrt(t))
    x = sample.data["x"].to_numpy().reshape(n, t)
    assert_allclose(np.cov(x), cov / scale, atol=8 / np.sqrt(t))


def test_clusters_and_ranges():
    truth = simulate.bai_choi_liao(103, 5, gamma=0.3, rng=1).truth
    clusters, cov = truth["clusters"].to_numpy(), truth["error_cov"].to_numpy()
    assert set(np.bincount(clusters)) == {4, 5}
    assert ((cov > 0) == np.equal.outer(clusters, clusters)).all()
    variances = np.diag(cov)
    assert 5 <= variances.min() < variances.max() <= 25
    assert np.triu(cov / np.sqrt(np.outer(variances, variances)), 1).max() <= 0.3
    assert truth["serial"].between(0, 0.6).all()


def test_the_seed_fixes_the_sample():
    assert_frame_equal(*(simulate.bai_choi_liao(rng=3).data for _ in range(2)))


def test_the_true_clusters_serve_fgls():
    sample = simulate.bai_choi_liao(50, 100, rng=0)
    result = sample.model().fit("fgls", clusters=sample.truth["clusters"])
    assert abs(result.params["x"] - 1) < 4 * result.bse["x"]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"gamma": 1.5}, ValueError, "gamma must be a number from 0 to 1"),
        ({"n_entities": 10}, ValueError, "n_clusters must be an integer from 1 to 10"),
        ({"gamma": 1, "n_clusters": 1}, ValueError, "Lower gamma"),
        ({"n_entities": 10**7}, MemoryError, "Simulate fewer"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        simulate.bai_choi_liao(**options, rng=0)
