"""Explicit matrices against the shell's products."""

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from pointwise import KERNEL, assembled, mixed_space, same, whole
from support import SMALL_LEAVES, cells_where, dense, jittered_mesh, operator_of, p1, unit_mesh
from ufl import dx, inner

import dolfinx_frac as frac
from dolfinx_frac._operator.operator import Operator
from dolfinx_frac._runtime import memory

pytestmark = [pytest.mark.parallel, pytest.mark.complex]


@pytest.mark.parametrize("kind", ["aij", "dense"])
@pytest.mark.parametrize(
    ("dim", "n", "tol"),
    [(1, 300, 1e-4), (2, 14, 1e-4), pytest.param(2, 14, 1e-6, marks=pytest.mark.slow)],
)
def test_entries_are_the_shells(kind, dim, n, tol, monkeypatch):
    V, u, v = p1(jittered_mesh(dim, n))
    term = frac.NonlocalForm(u, v, KERNEL, tol=tol, overrides=SMALL_LEAVES)
    a = 2 * term + inner(u.dx(0), v) * dx
    bcs = [frac.volume_constraint(0, cells_where(V.mesh, lambda x: x[0] < 0.2), V)]
    expected = frac.to_dense(frac.assemble_matrix(a, bcs, 3.0))
    assert V.mesh.comm.allreduce(np.sum(operator_of(term).block_table[:, 4] > 0)) > 10  # far blocks
    monkeypatch.delattr(Operator, "times")
    A = frac.assemble_matrix(a, bcs, 3.0, kind=kind)
    assert kind in A.getType() and A.getLocalSize() == (V.dofmap.index_map.size_local,) * 2
    same(frac.to_dense(A), expected, 1e-13)


def test_a_horizon_gives_a_sparse_matrix():
    _, u, v = p1(unit_mesh(1, 600))
    a = frac.NonlocalForm(u, v, frac.FractionalKernel(0.4, horizon=0.1))
    A = frac.assemble_matrix(a, kind="aij")
    same(frac.to_dense(A), dense(a), 1e-13)
    assert A.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"] <= 601 * 125


@pytest.mark.parametrize("kind", ["aij", "dense", [["dense", "aij"], [None, "aij"]]], ids=str)
def test_systems(kind):
    msh = jittered_mesh(2, 5)
    (_, u, v), W = p1(msh), mixed_space(msh, ((2,), 1), ((), 1))
    w, z = ufl.TrialFunction(W), ufl.TestFunction(W)
    a = [
        [frac.NonlocalForm(u, v, KERNEL), frac.NonlocalForm(w[0] - 2 * w[2], v, KERNEL)],
        [inner(u, z[1]) * dx, frac.NonlocalForm(w, z, KERNEL) + inner(w[0], z[2]) * dx],
    ]
    bcs = [frac.volume_constraint(0, cells_where(msh, lambda x: x[0] < 0.3), W.sub(1))]
    A = frac.assemble_matrix(a, bcs, kind=kind)
    assert (kind if isinstance(kind, str) else "nest") in A.getType()
    same(frac.to_dense(A), dense(a, bcs), 1e-13)
    for row in a:
        same(frac.to_dense(frac.assemble_matrix([row], bcs, kind="aij")), dense([row], bcs), 1e-13)


@pytest.mark.parametrize("kind", ["aij", "dense"])
def test_own_direct_solver(kind):
    V, u, v = p1(unit_mesh(2, 8))
    a, L = (
        frac.NonlocalForm(u, v, KERNEL) + inner(u, v) * dx,
        inner(ufl.SpatialCoordinate(V.mesh)[0], v) * dx,
    )
    ksp, uh, b = PETSc.KSP().create(V.mesh.comm), fem.Function(V), frac.assemble_vector(L)
    ksp.setOperators(frac.assemble_matrix(a, kind=kind))
    ksp.setType("preonly")
    ksp.getPC().setType("redundant" if kind == "dense" and V.mesh.comm.size > 1 else "lu")
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    ksp.solve(b, uh.x.petsc_vec)
    same(whole(uh), np.linalg.solve(dense(a), assembled(L)))


@pytest.mark.parametrize("kind", ["aij", "dense"])
def test_what_will_not_fit_is_refused(kind, monkeypatch):
    _, u, v = p1(unit_mesh(1, 8000))
    wide, narrow = (
        frac.NonlocalForm(u, v, frac.FractionalKernel(0.5, horizon=h)) for h in (None, 0.002)
    )
    monkeypatch.setattr(memory, "free_on_node", lambda: 2e8)
    with pytest.raises(MemoryError, match="8,001 x 8,001.*Leave kind out"):
        frac.assemble_matrix(wide, kind=kind)
    assert frac.assemble_matrix(narrow, kind="aij").getSize() == (8001, 8001)


def test_other_kinds_are_refused_by_name():
    _, u, v = p1(unit_mesh(1, 6))
    a = frac.NonlocalForm(u, v, KERNEL)
    with pytest.raises(NotImplementedError, match="'sbaij'"):
        frac.assemble_matrix(a, kind="sbaij")
    with pytest.raises(ValueError, match="table of kinds"):
        frac.assemble_matrix([[a]], kind=[["aij", "aij"]])
