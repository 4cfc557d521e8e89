import sys

from mpi4py import MPI

import pytest


@pytest.hookimpl(trylast=True)
def pytest_runtest_logreport(report):
    """Stop all ranks at a failure: the others may be waiting for this one, and would hang."""
    world = MPI.COMM_WORLD
    if report.failed and world.size > 1:
        print(f"\nRank {world.rank}: {report.nodeid}\n{report.longreprtext}", file=sys.__stdout__)
        sys.__stdout__.flush()
        world.Abort(1)
