"""Rows of distributed arrays, sent in MPI buffers along a pattern that is set up once."""

from mpi4py import MPI

import numpy as np

from dolfinx_frac._runtime.jit import compiled


@compiled
def add_rows(target: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
    """Add row i of ``values`` to row ``rows[i]`` of ``target``; both have two dimensions."""
    for i in range(len(rows)):
        for k in range(values.shape[1]):
            target[rows[i], k] += values[i, k]


def _all_to_all(
    comm: MPI.Comm, rows: np.ndarray, sent: np.ndarray, received: np.ndarray
) -> np.ndarray:
    """Send ``sent[r]`` consecutive rows to each rank r, and return those that arrive."""
    if comm.size == 1:
        return rows
    result = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
    row = MPI.BYTE.Create_contiguous(rows.itemsize * int(np.prod(rows.shape[1:]))).Commit()
    comm.Alltoallv([np.ascontiguousarray(rows), sent, row], [result, received, row])
    row.Free()
    return result


class Route:
    """Carries row i of this rank's arrays to rank ``target[i]``, and answers back."""

    def __init__(self, comm: MPI.Comm, target: np.ndarray) -> None:
        self.comm = comm
        in_order = bool(np.all(target[1:] >= target[:-1]))
        self._order = None if in_order else np.argsort(target, kind="stable")
        self.sent = np.bincount(target, minlength=comm.size)
        self.received = np.empty_like(self.sent)
        comm.Alltoall(self.sent, self.received)

    def send(self, rows: np.ndarray) -> np.ndarray:
        """Return the rows that come to this rank, ordered by their sender."""
        ordered = rows if self._order is None else rows.take(self._order, axis=0)
        return _all_to_all(self.comm, ordered, self.sent, self.received)

    def reply(self, rows: np.ndarray) -> np.ndarray:
        """Send one row back for each row received; return them in the order of ``target``."""
        answers = _all_to_all(self.comm, rows, self.received, self.sent)
        if self._order is None:
            return answers
        result = np.empty_like(answers)
        result[self._order] = answers
        return result


class Exchange:
    """Gives this rank a copy of row ``index[i]`` of rank ``owner[i]``, for each i."""

    def __init__(self, comm: MPI.Comm, owner: np.ndarray, index: np.ndarray) -> None:
        self.route = Route(comm, owner)
        self._asked = self.route.send(index)

    @classmethod
    def by_global_index(cls, comm: MPI.Comm, owned: int, index: np.ndarray) -> "Exchange":
        """Address rows that are numbered rank after rank, this rank having ``owned`` of them."""
        owner, local = locate_rows(comm, owned, index)
        return cls(comm, owner, local)

    def pull(self, rows: np.ndarray) -> np.ndarray:
        """Return the copies, given this rank's own rows."""
        return self.route.reply(rows.take(self._asked, axis=0))

    def push(self, copies: np.ndarray, rows: np.ndarray) -> None:
        """Add the copies to their owners' rows, which must be contiguous."""
        width = int(np.prod(rows.shape[1:]))
        add_rows(rows.reshape(-1, width), self._asked, self.route.send(copies).reshape(-1, width))

    @property
    def nbytes(self) -> int:
        """Bytes that the pattern holds."""
        order = self.route._order
        return self._asked.nbytes + (0 if order is None else order.nbytes)


def locate_rows(comm: MPI.Comm, owned: int, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the owner of each global row, and the row's index there."""
    if comm.size == 1:
        return np.zeros(len(index), np.intp), index
    first = offsets(np.array(comm.allgather(owned)))
    owner = np.searchsorted(first, index, side="right") - 1
    return owner, index - first[owner]


def offsets(counts: np.ndarray) -> np.ndarray:
    """Return where each of these consecutive runs starts, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def runs(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return ``range(start, start + count)`` for each run, end to end."""
    first = offsets(counts)
    return np.repeat(starts - first[:-1], counts) + np.arange(first[-1])
