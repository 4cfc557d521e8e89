"""The libraries and settings that a process may come with."""

import threading

import pytest
import threadpoolctl
from launch import launch
from support import WORLD

from dolfinx_frac._runtime import threads, workers


class OpenMP(threading.local):
    """Stands for a runtime, in threadpoolctl's terms. Each thread starts with the full limit."""

    user_api = "openmp"
    num_threads = 8

    def set_num_threads(self, count):
        self.num_threads = count

    def get_num_threads(self):
        return self.num_threads

    def info(self):
        return {"user_api": self.user_api}


@pytest.fixture
def runtimes(monkeypatch):
    """The process's OpenMP runtimes, as with conda-forge's BLAS, and an imitation of one."""
    libraries = threadpoolctl.ThreadpoolController()
    libraries.lib_controllers.append(OpenMP())
    monkeypatch.setattr(threads, "_libraries", lambda _: libraries)
    threads._helpers.cache_clear()
    yield libraries.select(user_api="openmp").lib_controllers
    threads._helpers.cache_clear()


def test_our_threads_start_no_threads_of_openmp(monkeypatch, runtimes):
    monkeypatch.setattr(workers, "thread_count", lambda: 2)
    limits = []

    def look(*_):
        limits.append(max(runtime.get_num_threads() for runtime in runtimes))

    with workers.Workers(WORLD, None) as pool:
        pool.run(look, range(4))
    with threads.beside([look, look]):
        pass
    look()
    assert limits[:6] == [1] * 6 and limits[6] >= 8


def test_numba_that_may_not_compile():
    script = "try: import dolfinx_frac\nexcept ImportError as error: print(error)"
    assert "NUMBA_DISABLE_JIT set" in launch("-c", script, NUMBA_DISABLE_JIT="1")
