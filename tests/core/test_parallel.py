import _thread
import signal
import subprocess
import sys
import threading
import time
from functools import partial

import joblib
import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from ifepanel import simulate
from ifepanel._core.parallel import _on_one_thread, one_thread, parallel_map
from tests.support import make_panel, model

run = partial(parallel_map, progress=False, description="")


def work(n_jobs):
    result = model(make_panel()).fit(reps=120, n_jobs=n_jobs)
    design = partial(simulate.gong_kim, 16, 12, calibrated=False)
    table = simulate.monte_carlo(design, {"cs": {"cov_type": "cs"}}, 6, n_jobs=n_jobs)
    return result.rejection_rates, result.cov_params(), table


def assert_serial_answer(found):
    for frame, expected in zip(found, work(1), strict=True):
        pd.testing.assert_frame_equal(frame, expected, rtol=1e-12)


def test_two_workers_give_the_serial_answer():
    assert_serial_answer(work(2))


def test_a_dask_cluster_gives_the_serial_answer():
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, **local) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        found = work(None)
        executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(executed.values()) >= 2
    assert_serial_answer(found)


def test_tasks_get_one_blas_thread_and_the_caller_keeps_its_own():
    def threads(_):
        return {p["num_threads"] for p in threadpool_info() if p["user_api"] == "blas"}

    with threadpool_limits(2):
        before = threads(None)
        assert _on_one_thread(threads, None) == {1}
        with joblib.parallel_config("threading"):
            assert run(threads, range(4), n_jobs=2) == [{1}] * 4
        assert threads(None) == before


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_workers_failure_reaches_the_user(n_jobs):
    with pytest.raises(ZeroDivisionError):
        run(lambda k: 1 / (k - 3), range(6), n_jobs=n_jobs)


@pytest.fixture
def interruptible():
    """A shell's background jobs start with Ctrl-C ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("backend", ["sequential", "threading"])
def test_an_interrupt_stops_the_draws_and_leaves_the_model_usable(backend, monkeypatch):
    from ifepanel._estimators.ife.shac.draws import WildBootstrap

    built, original = model(make_panel()), WildBootstrap.__call__
    expected, calls, lock = built.fit(reps=20), [], threading.Lock()

    def interrupted(self, signs):
        with lock:
            calls.append(None)
            if len(calls) == 2:
                _thread.interrupt_main()
        time.sleep(0.05)
        return original(self, signs)

    with monkeypatch.context() as patch, joblib.parallel_config(backend):
        patch.setattr(WildBootstrap, "__call__", interrupted)
        with pytest.raises(KeyboardInterrupt):
            built.fit(reps=50_000, n_jobs=2)
    assert len(calls) < 100
    assert np.array_equal(built.fit(reps=20).bse, expected.bse)


def test_importing_loads_nothing_heavy():
    script = (
        "import sys, ifepanel; print(*{name.split('.')[0] for name in sys.modules})"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "ifepanel" in loaded
    assert not {"matplotlib", "linearmodels", "dask", "libpysal"} & set(loaded)


def test_the_multiprocessing_backend_gives_the_serial_answer():
    with joblib.parallel_config(backend="multiprocessing"):
        assert_serial_answer(work(2))


def test_overlapping_fits_restore_the_threads():
    def threads():
        return [p["num_threads"] for p in threadpool_info() if p["user_api"] == "blas"]

    with threadpool_limits(2):
        before, first, second = threads(), one_thread(), one_thread()
        first.__enter__(), second.__enter__(), first.__exit__()
        assert set(threads()) == {1}
        second.__exit__()
        assert threads() == before
