import threading

import pytest
from joblib import Parallel, cpu_count, delayed
from threadpoolctl import threadpool_limits

from sklph._threads import thread_count, thread_map


def test_limits_are_honoured(monkeypatch):
    with threadpool_limits(1):
        assert thread_count() == 1
        assert set(thread_map(lambda _: threading.get_ident(), range(50))) == {
            threading.get_ident()
        }
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert thread_count() == 1


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_joblibs_workers_do_not_oversubscribe(backend):
    counts = Parallel(2, backend=backend)(delayed(thread_count)() for _ in range(4))
    assert max(counts) <= max(cpu_count() // 2, 1)


def test_results_keep_their_order_and_failures_surface():
    assert thread_map(abs, range(-50, 0)) == list(range(50, 0, -1))
    with pytest.raises(ZeroDivisionError):
        thread_map(lambda k: 1 / k, range(-20, 20))
