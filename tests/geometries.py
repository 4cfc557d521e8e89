"""Meshes as plain arrays (x, cells), and what puts them and polynomials into DOLFINx."""

from itertools import permutations

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh


def box(counts, jitter=0.0, rng=None):
    """The unit box with so many steps along each axis, and its inner vertices moved."""
    dim, shape = len(counts), np.add(counts, 1)
    x = np.indices(shape).reshape(dim, -1).T / counts
    index = np.arange(len(x)).reshape(shape)
    first = index[(slice(-1),) * dim].reshape(-1, 1)
    steps = [stride // index.itemsize for stride in index.strides]
    cells = np.concatenate([first + np.cumsum([0, *path]) for path in permutations(steps)])
    shift = (rng or np.random.default_rng(0)).uniform(-jitter, jitter, x.shape) / counts
    return x + shift * ((x > 0) & (x < 1)), cells


def shuffled(x, cells, rng, comm=MPI.COMM_WORLD):
    """Distribute the mesh with its vertices, its cells and each cell's vertices in random order."""
    used = np.unique(cells)
    new = rng.permutation(len(used))
    x, cells = x[used][np.argsort(new)], rng.permuted(new[np.searchsorted(used, cells)], axis=1)
    cells = rng.permutation(cells)
    name = ("interval", "triangle", "tetrahedron")[cells.shape[1] - 2]
    domain = ufl.Mesh(basix.ufl.element("Lagrange", name, 1, shape=x.shape[1:]))
    if comm.rank:
        x, cells = x[:0], cells[:0]
    return mesh.create_mesh(comm, cells.astype(np.int64), x=x, e=domain)


def polynomial(degree):
    """A polynomial with terms of all kinds."""
    return lambda x: (x[0] + 0.5 * x[1] - 0.3 * x[2] - 0.4) ** degree + (0.7 * x[1]) ** degree


def global_values(u):
    """Return all of a function's values on every rank, in PETSc's global numbering."""
    V = u.function_space
    return np.concatenate(V.mesh.comm.allgather(u.x.array[: V.dofmap.index_map.size_local]))
