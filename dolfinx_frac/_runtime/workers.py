"""Runs the stages of an assembly in chunks: on threads, timed, and with a progress bar."""

import collections
import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future

from mpi4py import MPI

import numpy as np

from dolfinx_frac._runtime.collective import together
from dolfinx_frac._runtime.interrupts import interrupt_check
from dolfinx_frac._runtime.memory import trim_heap
from dolfinx_frac._runtime.reservations import lasting
from dolfinx_frac._runtime.threads import serial_blas, thread_count, thread_pool

_BAR_DELAY = 1.0  # seconds of assembly before a bar appears
_TRIM_DELAY = 3.0  # a shorter assembly frees too little to be worth giving back


def chunks(cost: np.ndarray, size: float) -> list[slice]:
    """Cut a list of jobs into slices that each cost about ``size``, or one job's cost more."""
    label = (np.cumsum(cost) - cost) // size
    cuts = [0, *(np.flatnonzero(np.diff(label)) + 1), len(cost)]
    return [slice(a, b) for a, b in zip(cuts[:-1], cuts[1:], strict=True) if b > a]


def _watched() -> bool:
    """Tell whether a person sees the standard error: a terminal or a notebook."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


class Workers(contextlib.ExitStack):
    """The threads, clock and progress bar of one assembly; a context manager.

    Attributes:
        seconds: Wall time so far in each stage.
        watch: Called between chunks, to raise what compiled code could not.
    """

    def __init__(
        self, comm: MPI.Comm, timer: Callable[[str], contextlib.AbstractContextManager[object]]
    ) -> None:
        super().__init__()
        self.comm = comm
        self.seconds: dict[str, float] = collections.defaultdict(float)
        self.watch: Callable[[], None] = lambda: None
        self.threads = thread_count()
        self._timer = timer
        self._stage = ""
        self._began = time.perf_counter()
        self._show = MPI.COMM_WORLD.rank == 0 and _watched()
        self._pool = thread_pool(self.threads)
        self._check_interrupt = interrupt_check()
        self.enter_context(serial_blas())
        self.enter_context(lasting())
        self._stopped = threading.Event()
        self.callback(self._pool.shutdown, cancel_futures=True)
        self.callback(self._stopped.set)

    def check(self) -> None:
        """Raise, on this rank, if there is no point in going on; long jobs call it now and then."""
        self._check_interrupt()
        self.watch()
        if self._stopped.is_set():
            raise CancelledError

    def confirm(self) -> None:
        """Raise on all ranks unless all that was computed so far is sound. Collective."""
        with together(self.comm):
            self.check()

    @contextlib.contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Time the body under this name, and give back the memory that it freed.

        The time of a stage within another counts for the inner one alone.
        """
        outer, self._stage = self._stage, name
        start = time.perf_counter()
        with self._timer(f"dolfinx_frac: {name}"):
            yield
            self.give_back()
        elapsed = time.perf_counter() - start
        self.seconds[name] += elapsed
        if outer:
            self.seconds[outer] -= elapsed
        self._stage = outer

    def give_back(self) -> None:
        """Return freed memory to the system, if the work has been long enough to free much."""
        if time.perf_counter() - self._began > _TRIM_DELAY:
            trim_heap()

    def run[Job, Result](
        self,
        work: Callable[[Job], Result],
        jobs: Sequence[Job],
        collect: Callable[[Result], object] = lambda _: None,
    ) -> None:
        """Do ``work`` on each job, and ``collect`` the results in order on this thread.

        The order makes results independent of the number of threads. Collective: an error on
        one rank is raised on all.
        """
        with together(self.comm), self._bar(len(jobs)) as advance:
            for result in self._results(work, jobs):
                self.check()
                collect(result)
                advance()

    def _results[Job, Result](
        self, work: Callable[[Job], Result], jobs: Sequence[Job]
    ) -> Iterator[Result]:
        if self.threads == 1 or len(jobs) == 1:
            yield from map(work, jobs)
            return
        pending: collections.deque[Future[Result]] = collections.deque()
        for job in jobs:
            pending.append(self._pool.submit(work, job))
            if len(pending) > 3 * self.threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()

    @contextlib.contextmanager
    def _bar(self, total: int) -> Iterator[Callable[[], object]]:
        if not self._show or total < 2:
            yield lambda: None
            return
        from tqdm import tqdm

        delay = max(0.1, self._began + _BAR_DELAY - time.perf_counter())
        layout = "dolfinx_frac: {desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
        with tqdm(
            total=total, desc=self._stage, delay=delay, leave=False, bar_format=layout
        ) as bar:
            yield bar.update
