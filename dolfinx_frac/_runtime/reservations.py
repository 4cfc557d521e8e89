"""Memory that processes on this node have been granted, but have not yet touched.

Ranks on different communicators cannot ask each other. If each looked only at what is free, all
could start work that fits just once. So each leaves a note in a folder of the node.
"""

import atexit
import contextlib
import json
import math
import os
import socket
import tempfile
import time
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

import psutil

_SHORT = 5.0  # seconds that a reservation outside `lasting` gets to allocate its array
_lasting = 0
_note: Path | None = None


class Demand(NamedTuple):
    """Bytes that a process is about to allocate, and the pools of memory that they count in."""

    pid: int
    nbytes: float
    pools: list[str]


def _folder() -> Path:
    root = "/dev/shm" if os.access("/dev/shm", os.W_OK) else tempfile.gettempdir()
    folder = Path(root, f"dolfinx_frac-{os.getuid()}-{socket.gethostname()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    if folder.lstat().st_uid != os.getuid():
        raise PermissionError(f"{folder} belongs to another user.")
    return folder


def reserve(demand: Demand) -> None:
    """Make this process's demand known, in place of its last one."""
    global _note
    process = psutil.Process()
    until = math.inf if _lasting else time.time() + _SHORT
    content = json.dumps([demand, process.create_time(), process.memory_info().rss, until])
    with contextlib.suppress(OSError):
        _note = _folder() / f"{demand.pid}.json"
        _note.with_suffix(".draft").write_text(content)
        _note.with_suffix(".draft").replace(_note)


@atexit.register
def release() -> None:
    """Withdraw this process's demand, if it has one."""
    global _note
    if _note is not None:
        with contextlib.suppress(OSError):
            _note.unlink()
        _note = None


@contextlib.contextmanager
def lasting() -> Iterator[None]:
    """Let what the body reserves hold until it ends, however long it takes."""
    global _lasting
    _lasting += 1
    try:
        yield
    finally:
        _lasting -= 1
        release()


def outstanding(known: Collection[int]) -> list[Demand]:
    """Return what living processes, other than the ``known``, have yet to allocate."""
    demands = []
    with contextlib.suppress(OSError):
        for note in _folder().glob("*.json"):
            with contextlib.suppress(OSError, ValueError, psutil.Error):
                (pid, nbytes, pools), born, resident, until = json.loads(note.read_text())
                if pid in known or time.time() > until:
                    continue
                process = psutil.Process(pid)
                if abs(process.create_time() - born) < 2:  # else another has its number now
                    grown = max(process.memory_info().rss - resident, 0)
                    demands.append(Demand(pid, max(nbytes - grown, 0.0), pools))
    return demands
