"""A bad form or condition gets an error that names the cause."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import dense, function, p1, unit_mesh

import dolfinx_frac as frac

KERNEL = frac.FractionalKernel(0.5)


def assemble(msh=None, kernel=KERNEL, element=("Lagrange", 1), **options):
    V = fem.functionspace(msh or unit_mesh(2, 4), element)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return frac.assemble_matrix(frac.NonlocalForm(u, v, kernel, **options))


def test_single_precision_petsc(monkeypatch):
    monkeypatch.setattr("petsc4py.PETSc.ScalarType", np.float32)
    with pytest.raises(NotImplementedError, match="single"):
        assemble()


def test_forms():
    msh = unit_mesh(1, 4)
    (V, u, v), (W, p, q) = p1(msh), p1(msh)
    a, w = frac.NonlocalForm(u, v, KERNEL), function(V, lambda x: 0.5 + 0 * x[0])
    by_order = frac.NonlocalForm(w, w, frac.FractionalKernel(w), exterior=frac.Exterior())
    for attempt, error, message in [
        (lambda: frac.assemble_matrix(a + v * ufl.dx), ValueError, "linear form"),
        (lambda: frac.assemble_matrix(a + p * q * ufl.dx), ValueError, "different function spaces"),
        (lambda: w * a, TypeError, "kappa"),
        (lambda: frac.assemble_matrix(np.nan * a), ValueError, "finite"),
        (lambda: frac.NonlocalForm(u, w, KERNEL), ValueError, "trial and a test"),
        (lambda: frac.NonlocalForm(v, v, KERNEL), ValueError, "trial and a test"),
        (lambda: frac.NonlocalForm(w * u, v, KERNEL), TypeError, "auxiliary"),
        (lambda: frac.NonlocalForm(u, v, 0.5), TypeError, "FractionalKernel"),
        (lambda: frac.NonlocalForm(u, v, KERNEL, overrides={"leaf": 3}), ValueError, "leaf_size"),
        (lambda: frac.fractional_laplacian(u, v, 0), ValueError, r"\(0, 1\)"),
        (lambda: frac.assemble_vector(a), ValueError, "must be a linear form"),
        (lambda: frac.assemble_vector(w.x.array, v * ufl.dx), TypeError, "PETSc.Vec"),
        (lambda: frac.assemble_parts(a + a), ValueError, "one nonlocal term"),
        (lambda: frac.LinearProblem(a, q * ufl.dx), ValueError, "test function"),
        (
            lambda: frac.LinearProblem(a, v * ufl.dx, bcs=[frac.volume_constraint(0, [0], W)]),
            ValueError,
            "another function space",
        ),
        (
            lambda: frac.derivative(frac.NonlocalForm(w, v, frac.FractionalKernel(w)), w),
            NotImplementedError,
            "scalar form",
        ),
        (
            lambda: frac.assemble_vector(frac.derivative(by_order, w)),
            ValueError,
            "value of its own",
        ),
        (lambda: frac.volume_constraint(0, [0.5], V), TypeError, "integer"),
        (lambda: frac.volume_constraint(0, np.ones(4, bool), V), TypeError, "flatnonzero"),
        (lambda: frac.volume_constraint(0, [-1], V), ValueError, "from 0 to 3"),
        (lambda: frac.volume_constraint(w, [0], W), ValueError, "another space"),
    ]:
        with pytest.raises(error, match=message):
            attempt()


@pytest.mark.parametrize(
    "cells", [[], np.array([]), (0, 1), range(2), np.array([1, 0, 1], np.uint8)]
)
def test_cells_as_users_bring_them(cells):
    V, u, v = p1(unit_mesh(1, 6))
    A = dense(frac.NonlocalForm(u, v, KERNEL), [frac.volume_constraint(np.int64(1), cells, V)])
    assert np.sum(np.diag(A) == 1) == (3 if len(cells) else 0)


def test_dense_export_has_a_limit():
    with pytest.raises(MemoryError, match="0.8 GB.*at most 10,000 rows"):
        frac.to_dense(assemble(unit_mesh(1, 10_000)))
