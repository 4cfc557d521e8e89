"""How many threads a rank may use, so that ranks times threads fit the cores."""

import contextlib
import functools
import os
import re
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait

from mpi4py import MPI

import numba
import psutil
import threadpoolctl

from dolfinx_frac._runtime.control_groups import processor_quota

# Where launchers say how many ranks are on this node. Asking MPI would be collective over ranks
# that may never call this package.
_LOCAL_SIZE = (
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MPI_LOCALNRANKS",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "PALS_LOCAL_SIZE",
    "SLURM_STEP_TASKS_PER_NODE",
)
_BLAS_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")


def ranks_on_node(world_size: int) -> int:
    """Return the number of ranks on this node, on any communicator; if in doubt, too many."""
    for name in _LOCAL_SIZE:
        # Slurm lists all nodes, as in "4(x2),3".
        if counts := re.findall(r"(?:^|,)([1-9]\d*)", os.environ.get(name, "")):
            return min(max(map(int, counts)), world_size)
    return world_size


def _allowed_cores(pid: int) -> int:
    try:
        return len(psutil.Process(pid).cpu_affinity())
    except (AttributeError, psutil.Error):  # a system without affinity masks, or a hidden process
        return os.cpu_count() or 1


def cores_per_rank(ranks: int) -> int:
    """Return this rank's share of the cores, if the node has this many ranks.

    They are taken to share this rank's affinity mask. But if the user has chosen a number of
    threads, each may be bound to its own part of the launcher's mask.
    """
    shared = own = _allowed_cores(os.getpid())
    if any(name in os.environ for name in _BLAS_THREADS):
        shared = max(own, _allowed_cores(os.getppid()))
    return max(1, int(min(own, min(shared, processor_quota()) / ranks)))


@functools.cache
def _share() -> int:
    return cores_per_rank(ranks_on_node(MPI.COMM_WORLD.size))


def thread_count() -> int:
    """Return one under MPI; else the usable cores, capped by the usual environment variables."""
    if MPI.COMM_WORLD.size > 1:
        return 1
    if "NUMBA_NUM_THREADS" in os.environ:
        return numba.config.NUMBA_NUM_THREADS
    cap = os.environ.get("OMP_NUM_THREADS", "").split(",")[0]
    return max(1, min(_share(), int(cap))) if cap.isdigit() else _share()


def thread_pool(count: int) -> ThreadPoolExecutor:
    """Return threads that start none of their own.

    A BLAS that is built on OpenMP has a limit for each calling thread, so `serial_blas` does not
    reach these. Their own limit ends with them, and needs no undoing.
    """
    runtimes = _libraries(len(sys.modules)).select(user_api="openmp").lib_controllers

    def limit_openmp() -> None:
        for runtime in runtimes:
            runtime.set_num_threads(1)

    return ThreadPoolExecutor(count, "dolfinx_frac", limit_openmp)


@functools.lru_cache(maxsize=1)
def _helpers(process: int, count: int) -> ThreadPoolExecutor:
    """Return threads that last. A forked process has none of its parent's."""
    return thread_pool(count)


@contextlib.contextmanager
def beside(jobs: Sequence[Callable[[], object]]) -> Iterator[None]:
    """Run each job on another thread while the body runs on this one, and wait for them."""
    running = []
    for job in jobs:
        try:
            running.append(_helpers(os.getpid(), max(len(jobs), _share())).submit(job))
        except RuntimeError:
            if threading.main_thread().is_alive():
                raise
            job()  # pools take no more work once the interpreter starts to exit
    try:
        yield
    finally:
        wait(running)
    for future in running:
        future.result()


@functools.lru_cache(maxsize=1)
def _libraries(modules: int) -> threadpoolctl.ThreadpoolController:
    """Find the libraries that start threads, again after any import."""
    return threadpoolctl.ThreadpoolController()


@functools.lru_cache(maxsize=1)
def _blas_pools(modules: int) -> threadpoolctl.ThreadpoolController:
    """Return the BLAS libraries, having cut each to this rank's share.

    The cut lasts, since a KSP that the user drives calls BLAS between this package's products.
    """
    pools = _libraries(modules).select(user_api="blas")
    for pool in pools.lib_controllers:
        if (pool.get_num_threads() or 1) > _share():
            pool.set_num_threads(_share())
    return pools


def serial_blas() -> contextlib.AbstractContextManager[object]:
    """Keep the BLAS thread pools of NumPy and PETSc from competing with ranks and workers."""
    return _blas_pools(len(sys.modules)).limit(limits=1)
