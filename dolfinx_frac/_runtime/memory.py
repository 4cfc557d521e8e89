"""Refuses work that will not fit in memory, and gives freed memory back to the system."""

import contextlib
import ctypes
import resource
from pathlib import Path

from mpi4py import MPI

import psutil

from dolfinx_frac._runtime.collective import together

# The limit and the statistics of a container: control groups v2, then v1.
_CONTROL_GROUPS = [
    ("/sys/fs/cgroup/memory.max", "anon"),
    ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "total_rss"),
]


def trim_heap() -> None:
    """Release the free pages that glibc keeps between small arrays, where large ones can't go."""
    with contextlib.suppress(AttributeError):  # another C library
        ctypes.CDLL(None).malloc_trim(ctypes.c_size_t(0))


def free_on_node() -> float:
    """Return the bytes that the ranks on this node can still allocate between them."""
    free = float(psutil.virtual_memory().available)
    for limit, key in _CONTROL_GROUPS:
        with contextlib.suppress(OSError, ValueError, KeyError):
            words = Path(limit).with_name("memory.stat").read_text().split()
            used = dict(zip(words[::2], words[1::2], strict=True))[key]
            free = min(free, int(Path(limit).read_text()) - int(used))
    return free


def _free_in_process() -> float:
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit == resource.RLIM_INFINITY:
        return float("inf")
    return limit - psutil.Process().memory_info().vms


def require_memory(comm: MPI.Comm, nbytes: float, what: str, advice: str) -> None:
    """Raise MemoryError on every rank unless each can allocate its ``nbytes``."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    on_node = node.allreduce(float(nbytes))
    node.Free()
    with together(comm):
        for need, free in ((on_node, free_on_node()), (nbytes, _free_in_process())):
            if need > free:
                raise MemoryError(
                    f"{what} needs about {need / 1e9:.3g} GB of memory on "
                    f"{MPI.Get_processor_name()}, where {free / 1e9:.3g} GB is free. {advice}"
                )
