"""Refuses work that will not fit in memory, and gives freed memory back to the system."""

import contextlib
import ctypes
import mmap
import os
import resource

from mpi4py import MPI

import numpy as np
import psutil

from dolfinx_frac._runtime.collective import together
from dolfinx_frac._runtime.control_groups import free_in_groups
from dolfinx_frac._runtime.reservations import Demand, outstanding, release, reserve

_NODE = "node"
_LARGE = 100_000


def trim_heap() -> None:
    """Release the free pages that glibc keeps between small arrays, where large ones can't go."""
    with contextlib.suppress(AttributeError):  # another C library
        ctypes.CDLL(None).malloc_trim(ctypes.c_size_t(0))


def trim_if_large(unknowns: int) -> None:
    """Trim the heap if this rank has so many unknowns that its holes matter."""
    if unknowns > _LARGE:
        trim_heap()


def own_pages(nbytes: int) -> np.ndarray:
    """Return bytes that go back to the system when they are dropped, as the heap's may not."""
    pages = mmap.mmap(-1, nbytes, mmap.MAP_PRIVATE)
    with contextlib.suppress(AttributeError, OSError):  # a system without huge pages
        pages.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(pages, np.uint8)


def free_on_node() -> float:
    """Return the bytes that all processes on this node can still allocate between them."""
    return float(psutil.virtual_memory().available)


def _free_in_pools() -> dict[str, float]:
    """Return the bytes left under each limit on this process, by a name that its sharers use."""
    free = {_NODE: free_on_node(), **free_in_groups()}
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit != resource.RLIM_INFINITY:
        free[f"process {os.getpid()}"] = limit - psutil.Process().memory_info().vms
    return free


def require_memory(comm: MPI.Comm, nbytes: float, what: str, advice: str) -> None:
    """Raise MemoryError on every rank unless each can allocate its ``nbytes``. Collective."""
    free = _free_in_pools()
    demand = Demand(os.getpid(), float(nbytes), list(free))
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    ours, theirs = node.allgather(demand), []
    node.Free()
    if comm.size < MPI.COMM_WORLD.size:
        reserve(demand)
        theirs = outstanding({each.pid for each in ours})
    try:
        with together(comm):
            for pool in sorted(free, key=free.__getitem__):
                need, taken = (
                    sum(d.nbytes for d in ds if pool in d.pools) for ds in (ours, theirs)
                )
                if need > 0 and need + taken > free[pool]:
                    raise MemoryError(
                        f"{what} {_shortfall(pool, need, free[pool], taken)}. {advice}"
                    )
    except MemoryError:
        release()
        raise


def _shortfall(pool: str, need: float, free: float, taken: float) -> str:
    limits = {
        _NODE: "",
        "group": " under the limit of the job or container (its cgroup)",
        "process": " under the limit of `ulimit -v`",
    }
    others = f", and other ranks there are about to take {taken / 1e9:.3g} GB" if taken else ""
    return (
        f"needs about {need / 1e9:.3g} GB of memory on {MPI.Get_processor_name()}, where "
        f"{free / 1e9:.3g} GB is free{limits[pool.split()[0]]}{others}"
    )
