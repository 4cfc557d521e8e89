import sys

from mpi4py import MPI

import pytest

import dolfinx_frac._forms.reuse as reuse

pytest.register_assert_rewrite("support")


@pytest.fixture
def builds(monkeypatch):
    """A list that gets an entry each time a nonlocal operator is built."""
    record, build = [], reuse.build_term
    monkeypatch.setattr(reuse, "build_term", lambda *a: record.append(1) or build(*a))
    return record


@pytest.hookimpl(trylast=True)
def pytest_runtest_logreport(report):
    """Stop all ranks at a failure: the others may be waiting for this one, and would hang."""
    world = MPI.COMM_WORLD
    if report.failed and world.size > 1:
        print(f"\nRank {world.rank}: {report.nodeid}\n{report.longreprtext}", file=sys.__stdout__)
        sys.__stdout__.flush()
        world.Abort(1)
