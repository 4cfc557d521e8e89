"""The operator on awkward partitions, and failures that only one rank sees."""

import gc

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from meshes import from_arrays, zero_on_boundary
from support import (
    SMALL_LEAVES,
    WORLD,
    assert_symmetric_with_zero_row_sums,
    cells_where,
    dense,
    energy_error,
    fixed_dofs,
    jittered_mesh,
    order,
    p1,
    reference_matrix,
    unit_mesh,
)

import dolfinx_frac as frac
from dolfinx_frac._operator import layout

pytestmark = pytest.mark.parallel

LAST = WORLD.rank == WORLD.size - 1


def check(msh, s, tol=1e-4):
    V, u, v = p1(msh)
    A = dense(frac.NonlocalForm(u, v, frac.FractionalKernel(s), tol=tol, overrides=SMALL_LEAVES))
    assert energy_error(A, reference_matrix(V, s, accuracy=tol / 30)) <= tol
    assert_symmetric_with_zero_row_sums(A)


@pytest.mark.parametrize("ghosts", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
@pytest.mark.parametrize(
    ("dim", "n", "name", "tol"),
    [(1, 200, "random", 1e-6), (2, 16, "smooth", 1e-4), (2, 14, "jump", 1e-2), (3, 4, 0.7, 1e-3)],
)
def test_promise(dim, n, name, tol, ghosts):
    msh = jittered_mesh(dim, n, ghost_mode=ghosts)
    check(msh, order(msh, name), tol)


@pytest.mark.parametrize("ghosts", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
def test_exterior(ghosts):
    V, u, v = p1(jittered_mesh(2, 16, ghost_mode=ghosts))
    s, bcs = order(V.mesh, "smooth"), [zero_on_boundary(V)]
    a = frac.NonlocalForm(
        u, v, frac.FractionalKernel(s), exterior=frac.Exterior(0.4), overrides=SMALL_LEAVES
    )
    exact = reference_matrix(V, s, exterior=(0.4, 1.0), accuracy=3e-6)
    assert energy_error(dense(a, bcs), exact, fixed_dofs(V, bcs)) <= 1e-4


def dealt_mesh(x, cells, owners):
    """Distribute a mesh with each cell on a given rank."""
    from dolfinx import graph

    def partitioner(*_):
        ranks = np.array(owners if WORLD.rank == 0 else [], np.int32) % WORLD.size
        result = graph.adjacencylist(ranks[:, None])
        return getattr(result, "_cpp_object", result)

    return from_arrays(WORLD, np.array(x, float), np.array(cells), partitioner=partitioner)


def test_cells_that_touch_across_ranks_at_one_vertex_and_a_separate_piece():
    x = [(0, 0), (1, 0.3), (1, -0.3), (-1, 0.3), (-1, -0.3), (0, 1), (1, 1), (0, 2)]
    check(dealt_mesh(x, [(0, 1, 2), (0, 3, 4), (5, 6, 7)], [0, 1, 2]), 0.8)


@pytest.mark.parametrize("deal", ["all on one rank", "scattered"])
def test_poor_partitions(deal):
    V = p1(jittered_mesh(2, 13, MPI.COMM_SELF))[0]
    owners = np.arange(338) * (deal == "scattered") + 1
    check(dealt_mesh(V.tabulate_dof_coordinates()[:, :2], V.dofmap.list, owners), 0.4)


def test_work_is_shared_when_most_cells_are_constrained(monkeypatch):
    msh, active = unit_mesh(2, 64), []
    V, u, v = p1(msh)
    bcs = [frac.volume_constraint(0.0, cells_where(msh, lambda x: x[:2].max(axis=0) > 0.4), V)]
    cluster = layout.cluster

    def spy(*arguments):
        result = cluster(*arguments)
        active.append(np.bincount(result.simplices.kind, minlength=2))
        return result

    monkeypatch.setattr(layout, "cluster", spy)
    a = frac.NonlocalForm(u, v, frac.FractionalKernel(0.6))
    uh = frac.LinearProblem(a, v * ufl.dx, bcs=bcs).solve()
    work = WORLD.allgather(active[0] @ [1, 0.12])
    assert max(work) <= 1.15 * np.mean(work)
    energy = WORLD.allreduce(
        frac.assemble_scalar(frac.NonlocalForm(uh, uh, frac.FractionalKernel(0.6)) - uh * ufl.dx)
    )
    assert abs(energy) <= 1e-4 * WORLD.allreduce(frac.assemble_scalar(uh * ufl.dx))


def test_sub_communicator():
    comm = WORLD.Split(WORLD.rank % 2)
    check(jittered_mesh(1, 60 + 20 * (WORLD.rank % 2), comm), 0.3 + 0.4 * (WORLD.rank % 2))
    gc.collect()
    comm.Free()


def failing(x):
    if LAST:
        raise ZeroDivisionError("from the user's code")
    return 0.5 + 0 * x[0]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"s": 0.5 + LAST}, ValueError, r"\[0, 1\)"),
        ({"s": 0.5, "horizon": 1 - 2 * LAST}, ValueError, "horizon"),
        ({"s": lambda x: 0.5 + LAST + 0 * x[0]}, ValueError, r"\[0, 1\)"),
        ({"s": 0.5, "kappa": lambda x: np.nan if LAST else 1.0}, ValueError, "NaN"),
        ({"s": lambda x: 0.5 + 0 * (x if LAST else x[0])}, ValueError, "shape"),
        ({"s": failing}, ZeroDivisionError, "user's code"),
        ({"s": 0.5, "weight": lambda x, y: 1 + LAST * x[0]}, ValueError, "symmetric"),
    ],
)
def test_bad_coefficient_on_one_rank(options, error, message):
    _, u, v = p1(unit_mesh(2, 8))
    with pytest.raises(error, match=message):
        frac.assemble_matrix(frac.NonlocalForm(u, v, frac.FractionalKernel(**options)))


def test_other_bad_input_on_one_rank():
    msh = unit_mesh(2, 8)
    V, u, v = p1(msh)
    s, f = fem.Constant(msh, 0.5), fem.Constant(msh, np.nan if LAST else 1.0)
    a = frac.NonlocalForm(u, v, frac.FractionalKernel(s))
    with pytest.raises(ValueError, match="cell indices"):
        frac.volume_constraint(0.0, [10**6] * LAST, V)
    with pytest.raises(ValueError, match="right-hand side"):
        frac.LinearProblem(a + u * v * ufl.dx, f * v * ufl.dx).solve()
    s.value = 0.5 + LAST
    with pytest.raises(ValueError, match=r"\[0, 1\)"):
        frac.assemble_matrix(a)
    s.value = 0.5
    msh.geometry.x[:, 1] *= not LAST
    with pytest.raises(ValueError, match="degenerate"):
        frac.assemble_matrix(a)


@pytest.mark.skipif(WORLD.size == 1, reason="needs ranks that can disagree")
@pytest.mark.parametrize("name", ["horizon", "tempering", "tol", "Exterior.s", "scale"])
def test_numbers_that_differ_between_ranks(name):
    _, u, v = p1(unit_mesh(1, 20))

    def assemble(change):
        value = 0.005 * (1 + change * LAST)
        options = {name: value} if name in ("horizon", "tempering") else {}
        exterior = frac.Exterior(value) if name == "Exterior.s" else None
        kernel, tol = frac.FractionalKernel(0.3, **options), value if name == "tol" else 1e-4
        a = frac.NonlocalForm(u, v, kernel, exterior=exterior, tol=tol)
        return dense(value * a if name == "scale" else a)

    with pytest.raises(ValueError, match=f"{name} must be the same on all ranks"):
        assemble(0.1)
    assert np.allclose(assemble(1e-14), assemble(0), rtol=1e-5, atol=1e-9)


def test_warning_on_one_rank_reaches_all():
    _, u, v = p1(unit_mesh(1, 20))
    kernel = frac.FractionalKernel(lambda x: np.where(x[0] < 0.02, 0.2, 0.8))
    with pytest.warns(frac.AccuracyWarning, match="jump"):
        frac.assemble_matrix(frac.NonlocalForm(u, v, kernel))
