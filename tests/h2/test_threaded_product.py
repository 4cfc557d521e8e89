"""A product on several threads, against one."""

import threading

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import operator_of

import dolfinx_frac as frac
from dolfinx_frac._h2 import two_way
from dolfinx_frac._operator import smooth
from dolfinx_frac._runtime.threads import beside


@pytest.mark.parametrize("columns", [1, 18])
def test_threads_share_a_product_and_repeat_it_exactly(monkeypatch, columns):
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 24, 24), ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    frac.assemble_matrix(a := frac.NonlocalForm(u, v, frac.FractionalKernel(0.4), tol=1e-3))
    operator = operator_of(a)
    x, used, add_product = (
        np.random.default_rng(0).normal(size=(625, columns)),
        set(),
        two_way.add_product,
    )

    def times(threads):
        monkeypatch.setattr(smooth, "thread_count", lambda: threads)
        return operator.times(x)

    monkeypatch.setattr(
        two_way, "add_product", lambda *a: (used.add(threading.get_ident()), add_product(*a))
    )
    alone = times(4)
    assert len(used) == 1 and operator.smooth[0].far.entries  # too small to be worth a thread
    monkeypatch.setattr(operator.smooth[0], "_most_threads", 8)
    for threads in (2, 5):
        shared = times(threads)
        np.testing.assert_allclose(shared, alone, rtol=0, atol=1e-14 * np.abs(alone).max())
        assert np.array_equal(times(threads), shared)
    assert len(used) > 1


def test_a_job_beside_passes_its_error_on():
    with pytest.raises(ZeroDivisionError), beside([lambda: 1 / 0]):
        pass
