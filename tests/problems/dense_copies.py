"""Dense copies of PETSc's objects on every rank, and a small problem. Any scalar type works."""

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, mesh
from support import p1, unit_mesh
from ufl import dx, inner

import dolfinx_frac as frac
from dolfinx_frac._forms.explicit import explicit_matrix

COMPLEX = np.dtype(PETSc.ScalarType).kind == "c"
TWIST = 0.6 + 0.8j if COMPLEX else 1.0  # makes a number complex where it can be
KERNEL = frac.FractionalKernel(0.6)


def owned(f):
    """Not by `petsc_vec`: Python's collector frees that at a different time on each rank, and with
    it PETSc's communicator for the space, so that the next one on that space can deadlock."""
    return f.x.array[: f.x.index_map.size_local * f.x.block_size]


def whole(vector):
    """Return all entries of a Vec or a Function, or of a list of Functions in a nest's order."""
    if isinstance(vector, PETSc.Vec):
        return np.concatenate(vector.comm.tompi4py().allgather(vector.array_r.copy()))
    functions = vector if isinstance(vector, list) else [vector]
    own = np.concatenate([owned(f) for f in functions])
    return np.concatenate(functions[0].function_space.mesh.comm.allgather(own))


def filled(vector, values):
    vector.setArray(np.asarray(values)[slice(*vector.getOwnershipRange())])
    return vector


def columns_of(apply, x, y):
    """Return the matrix of a linear map, from one application for each column."""
    result = []
    for unit in np.eye(x.getSize()):
        apply(filled(x, unit), y)
        result.append(whole(y))
    return np.array(result).T


def by_products(matrix):
    return columns_of(matrix.mult, *matrix.createVecs())


def entries(matrix):
    """The same without a product, and so without an exchange, for each column."""
    dense = explicit_matrix(matrix, "dense")
    return np.vstack(matrix.comm.tompi4py().allgather(dense.getDenseArray()))


def irregular(vector, seed=0):
    values = np.random.default_rng(seed).uniform(0.5, 2, vector.getSize())
    return filled(vector, values * TWIST ** np.arange(len(values)))


def assert_equal(found, right, tolerance=1e-11):
    assert np.abs(found - right).max() <= tolerance * np.abs(right).max()


def on_boundary(value, V):
    """A condition on the whole boundary, for a space or a scalar subspace."""
    dim = V.mesh.topology.dim
    V.mesh.topology.create_connectivity(dim - 1, dim)
    dofs = fem.locate_dofs_topological(V, dim - 1, mesh.exterior_facet_indices(V.mesh.topology))
    return fem.dirichletbc(np.full(V.value_shape, value, PETSc.ScalarType), dofs, V)


def with_preconditioner(ksp, method):
    ksp.setType(method)
    ksp.setTolerances(rtol=1e-11)
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(frac.Preconditioner())
    return ksp


class Poisson:
    """The fractional Laplacian on the unit square, with u = 0 on its boundary."""

    def __init__(self, n=8, s=0.75):
        self.V, self.u, self.v = V, u, v = p1(unit_mesh(2, n))
        self.x, self.bcs = ufl.SpatialCoordinate(V.mesh), [on_boundary(0.0, V)]
        self.a, self.mass = frac.fractional_laplacian(u, v, s), inner(u, v) * dx
        self.drift, self.L = inner(u.dx(0), v) * dx, inner(1 + self.x[0], v) * dx

    def matrix(self, form=None):
        return frac.assemble_matrix(self.a if form is None else form, self.bcs)

    def load(self):
        b = frac.assemble_vector(self.L)
        b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        self.bcs[0].set(b.array)
        return b


def assert_solved(problem, tolerance=1e-6):
    """Compare each function with a dense solve of the problem's own matrix and right-hand side."""
    solution = problem.solve()
    functions = solution if isinstance(solution, list) else [solution]
    A, b = entries(problem.A), whole(problem.b)
    rows = 1 / np.abs(A).max(axis=1)
    right = np.linalg.solve(rows[:, None] * A, rows * b)
    own = np.concatenate([np.full(len(owned(f)), k) for k, f in enumerate(functions)])
    label, found = np.concatenate(problem.A.comm.tompi4py().allgather(own)), whole(solution)
    for k in range(len(functions)):
        assert_equal(found[label == k], right[label == k], tolerance)


def assert_quick(problem, most, method="V-cycle"):
    assert problem.solver.getIterationNumber() <= most
    assert method in str(problem.solver.getPC().getPythonContext()._inverse)
