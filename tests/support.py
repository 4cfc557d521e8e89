"""Meshes, coefficients and comparisons that the tests share. They work on any communicator."""

from mpi4py import MPI

import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from output import gathered
from reference import Element, dense_matrix

import dolfinx_frac as frac

WORLD = MPI.COMM_WORLD
SMALL_LEAVES = {"leaf_size": 16}  # gives small meshes far blocks on several levels


def unit_mesh(dim, n, comm=WORLD, **options):
    create = (mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube)[dim - 1]
    return create(comm, *[n] * dim, **options)


def jittered_mesh(dim, n, comm=WORLD, **options):
    """The unit mesh with its vertices moved, but not off the sides or the plane x = 1/2."""
    msh = unit_mesh(dim, n, comm, **options)
    x = msh.geometry.x[:, :dim]
    noise = np.sin(np.rint(n * x) @ np.random.default_rng(0).uniform(1, 99, (dim, dim)) + 1)
    x += 0.2 / n * noise * (np.abs(2 * x - np.rint(2 * x)) > 1e-9)
    return msh


def p1(msh):
    """Return the P1 space, and its trial and test function."""
    V = fem.functionspace(msh, ("Lagrange", 1))
    return V, ufl.TrialFunction(V), ufl.TestFunction(V)


def function(V, values):
    u = fem.Function(V)
    u.interpolate(values)
    return u


def smooth_order(x):
    return 0.475 + 0.45 * np.sin(5 * x[0] + x[1] - x[2])


def order(msh, name):
    """Return an order between 0 and 0.95 by name; a number stands for itself."""
    if name == "smooth":
        return smooth_order
    if name not in ("jump", "random"):
        return name
    s = fem.Function(fem.functionspace(msh, ("DG", 0)))
    x = s.function_space.tabulate_dof_coordinates()
    noise = 1e4 * np.abs(np.sin(x.round(9) @ [12.9898, 78.233, 37.719])) % 1
    s.x.array[:] = 0.95 * (noise if name == "random" else x[:, 0] > 0.5)
    return s


def reference_matrix(V, s, kappa=1.0, assemble=dense_matrix, **options):
    """Return the dense reference in PETSc's global numbering, on every rank.

    V is any scalar space of polynomials on simplices. Coincident vertices count as one.
    """
    msh, element = V.mesh, V.ufl_element()
    owned = msh.topology.index_map(msh.topology.dim).size_local

    def everywhere(by_cell):
        return np.concatenate(msh.comm.allgather(by_cell[:owned]))

    def plain(value):
        if not isinstance(value, fem.Function):
            return value
        return everywhere(value.x.array[value.function_space.dofmap.list[:, 0]].real)

    nodes = np.zeros((0, msh.topology.dim + 1), int)
    if owned:  # given no cell, DOLFINx 0.9 divides by zero
        nodes = mesh.entities_to_geometry(msh, msh.topology.dim, np.arange(owned, dtype=np.int32))
    corners = everywhere(msh.geometry.x[nodes, : msh.geometry.dim])
    x, cells = np.unique(corners.reshape(-1, corners.shape[2]), axis=0, return_inverse=True)
    # DOLFINx has permuted these so that the reference cell's basis serves every cell.
    dofs = V.dofmap.index_map.local_to_global(V.dofmap.list.ravel()).reshape(V.dofmap.list.shape)
    options["element"] = Element(
        element.degree, everywhere(dofs), lambda points: element.tabulate(0, points)[0]
    )
    arguments = x, cells.reshape(corners.shape[:2]), plain(s), plain(kappa)
    return msh.comm.bcast(assemble(*arguments, **options) if msh.comm.rank == 0 else None)


def dense(a, bcs=()):
    return frac.to_dense(frac.assemble_matrix(a, bcs))


def operator_of(a):
    """Return the operator that a form with one nonlocal term was last assembled with."""
    (source,) = (integral.source for integral in a.integrals() if hasattr(integral, "source"))
    (operator,) = source.latest.values()
    return operator


def fixed_dofs(V, bcs):
    """Return a mask of the global dofs that the conditions fix."""
    marks = fem.Function(V)
    for bc in bcs:
        marks.x.array[bc.dof_indices()[0]] = 1
    return gathered(marks)[2] > 0


def energy_error(approximate, exact, fixed=None):
    """Return max |w'(approximate - exact)w| / w'(exact)w; by default w is zero at one dof."""
    if fixed is None:
        fixed = np.arange(len(exact)) == np.argmax(np.diag(exact))
    free = np.ix_(~fixed, ~fixed)
    scale = np.outer(*[np.diag(exact)[~fixed] ** -0.5] * 2)
    errors = scipy.linalg.eigvalsh((approximate - exact)[free] * scale, exact[free] * scale)
    return np.abs(errors).max()


def assert_symmetric_with_zero_row_sums(A):
    size = np.abs(A).sum(axis=1)
    assert np.all(np.abs(A - A.T) <= 1e-13 * np.sqrt(np.outer(size, size)))
    assert np.all(np.abs(A.sum(axis=1)) <= 1e-13 * size)


def scalar(form, comm=WORLD):
    return comm.allreduce(frac.assemble_scalar(form))


def affine_energy_of(msh, kernel, **options):
    u = function(p1(msh)[0], lambda x: x[0] + 0.5 * x[1] - 0.3 * x[2])
    return scalar(frac.NonlocalForm(u, u, kernel, **options), msh.comm)


def cells_where(msh, inside):
    """Return the owned cells whose midpoints satisfy a condition."""
    dim = msh.topology.dim
    cells = np.arange(msh.topology.index_map(dim).size_local, dtype=np.int32)
    return cells[inside(mesh.compute_midpoints(msh, dim, cells).T)]


def dense_solve(A, b, fixed, data):
    """Solve A x = b in the free rows, with x = data on the fixed dofs."""
    x = np.where(fixed, data, 0.0)
    x[~fixed] = np.linalg.solve(A[np.ix_(~fixed, ~fixed)], (b - A @ x)[~fixed])
    return x


def global_vector(form):
    """Assemble a linear form, and return all of it on every rank."""
    b = frac.assemble_vector(form)
    b.ghostUpdate(addv=True, mode=True)
    return np.concatenate(b.comm.tompi4py().allgather(b.array))
