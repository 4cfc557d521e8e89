"""Small problems as users first met them, on one rank. Their siblings are in the folders."""

import contextlib

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from support import dense, function, p1
from ufl import dx, grad, inner

import dolfinx_frac as frac

COMM = MPI.COMM_SELF
KERNEL = frac.FractionalKernel(0.6)


def on_boundary(value, V):
    facets = mesh.locate_entities_boundary(V.mesh, V.mesh.topology.dim - 1, lambda x: x[0] == x[0])
    V.mesh.topology.create_connectivity(V.mesh.topology.dim - 1, V.mesh.topology.dim)
    return fem.dirichletbc(
        value, fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, facets), V
    )


def energy(f, g=None, kernel=KERNEL):
    return frac.assemble_scalar(frac.NonlocalForm(f, f if g is None else g, kernel))


def test_cahn_hilliard_step():
    """The second diagonal block is singular, the system is not."""
    V, c, v = p1(mesh.create_unit_square(COMM, 16, 16))
    W = V.clone()
    mu, w = ufl.TrialFunction(W), ufl.TestFunction(W)
    old = function(V, lambda x: 0.3 * np.sin(5 * x[0]))
    a = [
        [2 * c * v * dx + 1e-3 * frac.NonlocalForm(c, v, KERNEL), -mu * v * dx],
        [c * w * dx, 1e-3 * inner(grad(mu), grad(w)) * dx],
    ]
    L = [(3 * old - old**3) * v * dx, old * w * dx]
    mass = dense(c * v * dx)
    matrix = np.block([[dense(a[0][0]), -mass], [mass, dense(a[1][1])]])
    right = np.linalg.solve(matrix, np.concatenate([frac.assemble_vector(f).array for f in L]))
    assert frac.LinearProblem(a, L).solve()[0].x.array == pytest.approx(
        right[: len(mass)], abs=1e-6
    )


def test_operands_with_different_dof_numberings():
    msh = mesh.create_unit_square(COMM, 10, 10)
    f = function(p1(msh)[0], lambda x: np.sin(3 * x[0]) + x[1])
    parts = [basix.ufl.element("Lagrange", "triangle", 1, shape=shape) for shape in ((2,), ())]
    both = fem.Function(fem.functionspace(msh, basix.ufl.mixed_element(parts)))
    both.sub(0).interpolate(lambda x: np.stack([np.sin(3 * x[0]) + x[1]] * 2))
    assert energy(both.sub(0).collapse().sub(0).collapse(), f) == pytest.approx(energy(f), 1e-4)


def test_unused_coordinate_column():
    """DOLFINx ignores the columns of geometry.x beyond gdim."""
    msh = mesh.create_unit_square(COMM, 10, 10)
    f = function(p1(msh)[0], lambda x: np.sin(3 * x[0]))
    right = energy(f)
    msh.geometry.x[:, 2] = np.random.default_rng(0).uniform(-0.02, 0.02, len(msh.geometry.x))
    assert energy(f) == pytest.approx(right, 1e-4)


def test_conditions_replaced_between_solves():
    V, u, v = p1(mesh.create_unit_square(COMM, 8, 8))
    problem = frac.LinearProblem(frac.NonlocalForm(u, v, KERNEL), v * dx, bcs=[on_boundary(0.0, V)])
    problem.solve()
    problem.bcs = [on_boundary(7.0, V)]
    assert problem.solve().x.array.min() == pytest.approx(7.0)


def test_boundary_data_that_have_no_effect():
    """The centre value falls to 0 with h, as u is 0 off the mesh. The user expected u = 1."""
    V, u, v = p1(mesh.create_unit_interval(COMM, 64))
    zero = fem.Constant(V.mesh, 0.0) * v * dx
    with pytest.warns(frac.AccuracyWarning):
        frac.LinearProblem(
            frac.fractional_laplacian(u, v, 0.4), zero, bcs=[on_boundary(1.0, V)]
        ).solve()


@pytest.mark.skipif(dolfinx.__version__.startswith("0.9"), reason="builds topologies otherwise")
def test_periodic_mesh():
    """Merged vertices, unmerged geometry. The plain operator would give 0.32 for 0.187."""
    line = mesh.create_unit_interval(COMM, 64)
    x = line.geometry.x[np.array(p1(line)[0].dofmap.list), 0]
    vertices = dolfinx.graph.adjacencylist((np.rint(64 * x) % 64).astype(np.int32))
    maps = dolfinx.common.IndexMap(COMM, 64), line.topology.index_map(1)
    cells = np.asarray(line.topology.original_cell_index)
    topology = dolfinx.cpp.mesh.Topology(
        line.topology.cell_type, *maps, vertices._cpp_object, cells
    )
    ring = dolfinx.cpp.mesh.Mesh_float64(COMM, topology, line.geometry._cpp_object)
    V, u, v = p1(mesh.Mesh(ring, ufl.Mesh(line.ufl_domain().ufl_coordinate_element())))
    L = ufl.sin(2 * np.pi * ufl.SpatialCoordinate(V.mesh)[0]) * v * dx
    with pytest.raises(NotImplementedError, match="periodic"):
        frac.LinearProblem(frac.fractional_laplacian(u, v, 0.4) + u * v * dx, L).solve()


def test_overlapping_cells():
    """An inclusion that was meshed without a boolean fragment."""
    square = mesh.create_unit_square(COMM, 4, 4)
    x, cells = square.geometry.x[:, :2], np.array(p1(square)[0].dofmap.list, np.int64)
    x, cells = np.vstack([x, 0.31 + 0.37 * x]), np.vstack([cells, cells + len(x)])
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    with pytest.raises(ValueError, match="overlap"):
        energy(function(p1(mesh.create_mesh(COMM, cells, x=x, e=domain))[0], lambda x: x[0]))


def distance(x, y):
    return np.linalg.norm(x - y, axis=0)


@pytest.mark.parametrize(
    ("kernel", "right"),
    [
        (dict(s=0.0, horizon=0.2, weight=lambda x, y: 1 - distance(x, y) / 0.2), 0.012),
        (dict(s=0.4, weight=lambda x, y: np.exp(-((distance(x, y) / 0.03) ** 2))), 0.0217316),
    ],
    ids=["negative beyond the horizon", "underflows"],
)
def test_weights_that_reach_zero(kernel, right):
    f = function(p1(mesh.create_unit_interval(COMM, 64))[0], lambda x: x[0])
    assert energy(f, kernel=frac.FractionalKernel(**kernel)) == pytest.approx(right, 1e-4)


def test_time_step_through_lhs_and_rhs():
    V, u, v = p1(mesh.create_unit_square(COMM, 8, 8))
    old = function(V, lambda x: x[0] ** 2)
    F = (u - old) * v * dx + 0.01 * frac.NonlocalForm((u + old) / 2, v, KERNEL)
    mass, half = dense(u * v * dx), 0.005 * dense(frac.NonlocalForm(u, v, KERNEL))
    right = np.linalg.solve(mass + half, (mass - half) @ old.x.array)
    assert frac.LinearProblem(ufl.lhs(F), ufl.rhs(F)).solve().x.array == pytest.approx(
        right, abs=1e-6
    )


def test_direct_solver_options():
    V, u, v = p1(mesh.create_unit_square(COMM, 8, 8))
    problem = frac.fractional_laplacian(u, v, 0.75), v * dx
    bcs, options = [on_boundary(0.0, V)], {"ksp_type": "preonly", "pc_type": "lu"}
    right = frac.LinearProblem(*problem, bcs=bcs).solve().x.array
    direct = frac.LinearProblem(*problem, bcs=bcs, petsc_options=options).solve().x.array
    assert direct == pytest.approx(right, abs=1e-7)


def test_bounds_with_the_default_preconditioner():
    V, _, v = p1(mesh.create_unit_square(COMM, 12, 12))
    u, low, high = (function(V, lambda x, c=c: c + 0 * x[0]) for c in (0.0, -1.0, 0.1))
    F, options = frac.fractional_laplacian(u, v, 0.75) - v * dx, {"snes_type": "vinewtonrsls"}
    problem = frac.NonlinearProblem(F, u, bcs=[on_boundary(0.0, V)], petsc_options=options)
    problem.solver.setVariableBounds(low.x.petsc_vec, high.x.petsc_vec)
    problem.solve()
    assert u.x.array.max() == pytest.approx(0.1)


def test_shift_and_invert():
    SLEPc = pytest.importorskip("slepc4py.SLEPc")
    V, u, v = p1(mesh.create_unit_square(COMM, 8, 8))
    A, M = (frac.assemble_matrix(a) for a in (frac.NonlocalForm(u, v, KERNEL), u * v * dx))
    right = scipy.linalg.eigvalsh(frac.to_dense(A), frac.to_dense(M))[3]
    with contextlib.ExitStack() as stack:
        solver = SLEPc.EPS().create(COMM)
        stack.callback(solver.destroy)
        solver.setOperators(A, M)
        solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        solver.setTarget(1.001 * right)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
        solver.getST().setType("sinvert")
        solver.getST().getKSP().setType("minres")
        solver.getST().getKSP().getPC().setType("jacobi")
        solver.solve()
        assert solver.getEigenvalue(0).real == pytest.approx(right, 1e-6)
