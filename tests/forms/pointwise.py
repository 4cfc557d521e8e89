"""Dense matrices for any space, from a P1 matrix and DOLFINx's own interpolation."""

from petsc4py import PETSc

import basix.ufl
import numpy as np
from dolfinx import fem
from support import dense, p1

import dolfinx_frac as frac

COMPLEX = np.iscomplexobj(PETSc.ScalarType(0))
KERNEL = frac.FractionalKernel(lambda x: 0.4 + 0.3 * x[0])


def same(a, b, bound=1e-11):
    assert np.shape(a) == np.shape(b)
    assert np.abs(a - b).max() <= bound * np.abs(b).max()


def whole(values):
    """Return the owned entries of a PETSc vector or a Function, from all ranks."""
    if isinstance(values, fem.Function):
        owned = values.x.array[: values.x.index_map.size_local * values.x.block_size]
        return np.concatenate(values.function_space.mesh.comm.allgather(owned))
    return np.concatenate(values.comm.tompi4py().allgather(values.array_r.copy()))


def summed(b):
    """Add a vector's ghost entries to their owners, and return all of it, field after field."""
    parts = b.getNestSubVecs() if b.getType() == "nest" else [b]
    for part in parts:
        part.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    return np.concatenate([whole(part) for part in parts])


def assembled(L):
    return summed(frac.assemble_vector(L))


def irregular(V, seed=0):
    """Return a Function with irregular values, complex in a complex build."""
    f, rng = fem.Function(V), np.random.default_rng([seed, V.mesh.comm.rank])
    f.x.array[:] = rng.normal(size=len(f.x.array))
    if np.iscomplexobj(f.x.array):
        f.x.array[:] += 1j * rng.normal(size=len(f.x.array))
    f.x.scatter_forward()
    return f


def mixed_space(msh, *shapes_and_degrees):
    parts = [
        basix.ufl.element("Lagrange", msh.basix_cell(), degree, shape=shape)
        for shape, degree in shapes_and_degrees
    ]
    return fem.functionspace(msh, basix.ufl.mixed_element(parts))


def scalar_matrix(msh, kernel=KERNEL, **options):
    _, u, v = p1(msh)
    return dense(frac.NonlocalForm(u, v, kernel, **options))


def sampling(W, pick=lambda w: w, V=None):
    """Return the matrix from W's dofs to those of V, by default P1, of a linear expression."""
    V = V or p1(W.mesh)[0]
    w, target, columns = fem.Function(W), fem.Function(V), []
    cells = np.arange(len(V.dofmap.list), dtype=np.int32)
    points = V.element.basix_element.points
    expression = fem.Expression(pick(w), points, comm=W.mesh.comm)
    index_map, block = w.x.index_map, w.x.block_size
    nodes = np.append(np.arange(*index_map.local_range), index_map.ghosts)
    dofs = (block * nodes[:, None] + np.arange(block)).ravel()
    for j in range(index_map.size_global * block):  # with no message, as ranks may share a core
        w.x.array[:] = dofs == j
        columns.append(expression.eval(W.mesh, cells).ravel())
    rows = np.zeros((len(target.x.array), len(columns)))
    rows[V.dofmap.list.ravel()] = np.transpose(columns).real
    return np.concatenate(W.mesh.comm.allgather(rows[: V.dofmap.index_map.size_local]))


def by_field(spaces):
    """Return the order that takes a nest's rank-by-rank numbering to one field after another."""
    counts = [V.dofmap.index_map.size_local * V.dofmap.index_map_bs for V in spaces]
    counts = np.array(spaces[0].mesh.comm.allgather(counts))
    return np.argsort(
        np.repeat(np.tile(range(len(spaces)), len(counts)), counts.ravel()), kind="stable"
    )


def dense_blocks(A, rows, columns=None):
    return frac.to_dense(A)[np.ix_(by_field(rows), by_field(columns or rows))]


def fixed_mask(V, bcs):
    marks = fem.Function(V)
    for bc in bcs:
        marks.x.array[bc.dof_indices()[0]] = 1
    return whole(marks) != 0


def constrained(A, fixed, diag=1.0):
    return A * np.outer(~fixed, ~fixed) + diag * np.diag(fixed)


def constant(msh, value):
    return fem.Constant(msh, np.asarray(value, PETSc.ScalarType))
