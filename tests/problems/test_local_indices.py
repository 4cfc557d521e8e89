"""DOLFINx's assembler and PETSc's local indices, on every kind of matrix that we return."""

from petsc4py import PETSc

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dense_copies import KERNEL, TWIST, assert_equal, on_boundary
from dolfinx import fem
from support import unit_mesh
from ufl import dx, inner

import dolfinx_frac as frac
from dolfinx_frac._forms.embedding import global_dofs

pytestmark = [pytest.mark.parallel, pytest.mark.complex]

KINDS = [None, "aij", "dense"]


@pytest.fixture(scope="module")
def spaces():
    msh = unit_mesh(2, 4)
    scalar, vector = (basix.ufl.element("P", "triangle", 1, shape=shape) for shape in ((), (2,)))
    mixed = basix.ufl.mixed_element([scalar, vector])
    elements = {"scalar": scalar, "vector": vector, "mixed": mixed}
    return {name: fem.functionspace(msh, element) for name, element in elements.items()}


def forms(rows, columns):
    """A nonlocal form, and a local one that is not symmetric and joins unlike components."""
    u, v = ufl.TrialFunction(columns), ufl.TestFunction(rows)
    trial = u[0] if u.ufl_shape else u
    test = v[1] if v.ufl_shape else v
    return frac.NonlocalForm(trial, test, KERNEL), 100 * inner(trial + trial.dx(0), test) * dx


def assert_takes(A, local, bcs=()):
    """Check that DOLFINx does to A what it does to a matrix of its own."""
    compiled, before = fem.form(local), frac.to_dense(A)
    own = dolfinx.fem.petsc.assemble_matrix(compiled, list(bcs))
    own.assemble()
    dolfinx.fem.petsc.assemble_matrix(A, compiled, list(bcs))
    A.assemble()
    assert_equal(frac.to_dense(A), before + frac.to_dense(own))
    assert A.getBlockSizes() == own.getBlockSizes()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "names", [("scalar",) * 2, ("vector",) * 2, ("mixed",) * 2, ("vector", "scalar")], ids="-".join
)
def test_dolfinx_adds_a_local_form(spaces, names, kind):
    a, local = forms(*map(spaces.get, names))
    A = frac.assemble_matrix(a, kind=kind)
    for each in (A.copy(), A.duplicate(), A):
        assert_takes(each, local)
    assert_equal(frac.to_dense(A), frac.to_dense(frac.assemble_matrix(a + local)))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ["scalar", "vector"])
def test_dolfinx_sets_the_diagonal_of_fixed_rows(spaces, name, kind):
    V = spaces[name]
    (a, local), bcs = forms(V, V), [on_boundary(0.0, V)]
    A = frac.assemble_matrix(a, bcs, kind=kind)
    dolfinx.fem.petsc.assemble_matrix(A, fem.form(local), bcs, 3.0)
    A.assemble()
    assert_equal(frac.to_dense(A), frac.to_dense(frac.assemble_matrix(a + local, bcs, 3.0)))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("columns_too", [False, True])
def test_zeroed_local_rows(spaces, kind, columns_too):
    V = spaces["vector"]
    A = frac.assemble_matrix(sum(forms(V, V)), kind=kind).copy()
    last = len(global_dofs(V)) - 1  # a ghost, if there is one
    rows = np.concatenate(V.mesh.comm.allgather(global_dofs(V)[[0, last]]))
    right = frac.to_dense(A)
    right[:, rows] *= not columns_too
    right[rows] = 2 * np.eye(len(right))[rows]
    (A.zeroRowsColumnsLocal if columns_too else A.zeroRowsLocal)([0, last], 2.0)
    assert_equal(frac.to_dense(A), right)


@pytest.mark.parametrize("kind", KINDS)
def test_transposes(spaces, kind):
    for rows, columns in ((spaces["vector"], spaces["scalar"]), (spaces["vector"],) * 2):
        A = frac.assemble_matrix(forms(rows, columns)[0], kind=kind)
        transpose = A.copy().transpose(PETSc.Mat())
        assert_equal(frac.to_dense(transpose), frac.to_dense(A).T)
        assert_takes(transpose, forms(columns, rows)[1])
    assert_takes(A.transpose(), forms(rows, rows)[1])


def test_what_is_made_from_a_shell(spaces):
    scalar, vector = spaces["scalar"], spaces["vector"]
    a, local = forms(vector, scalar)
    A = frac.assemble_matrix(a)
    for kind in ("aij", "dense"):
        assert_takes(A.convert(kind, PETSc.Mat()), local)
        assert_takes(A.copy().convert(kind), local)
    A.axpy(TWIST, frac.assemble_matrix(local))
    assert_takes(A, local)
    assert_takes(frac.assemble_matrix(A, a), local)


def test_parts(spaces):
    a, local = forms(spaces["vector"], spaces["vector"])
    parts = frac.assemble_parts(a, [on_boundary(0.0, spaces["vector"])])
    for part in (parts.B, parts.K, parts.M):
        assert_takes(part, local)


@pytest.fixture(scope="module")
def system(spaces):
    """Block forms on a vector and a scalar field: with nonlocal terms, local, and their sum."""
    fields = spaces["vector"], spaces["scalar"]
    pairs = [[forms(rows, columns) for columns in fields] for rows in fields]
    w, z = ufl.TrialFunction(fields[0]), ufl.TestFunction(fields[0])
    a = [[frac.NonlocalForm(w, z, KERNEL) + inner(w, z) * dx, pairs[0][1][0]]]
    a.append([pairs[1][0][1], sum(pairs[1][1])])
    local = [[pair[1] for pair in row] for row in pairs]
    total = [[a[i][j] + local[i][j] for j in range(2)] for i in range(2)]
    return a, local, total, [on_boundary(0.0, fields[0])]


def add_blocks(A, local, bcs):
    """Use DOLFINx's assembler for blocks, which has names of its own in version 0.9."""
    name = "assemble_matrix_nest" if A.getType() == "nest" else "assemble_matrix_block"
    getattr(dolfinx.fem.petsc, name, dolfinx.fem.petsc.assemble_matrix)(A, fem.form(local), bcs)
    A.assemble()


@pytest.mark.parametrize("kind", [*KINDS, [["aij", "dense"], [None, None]]], ids=str)
def test_block_forms(system, kind):
    a, local, total, bcs = system
    A = frac.assemble_matrix(a, bcs, kind=kind)
    add_blocks(A, local, bcs)
    assert_equal(frac.to_dense(A), frac.to_dense(frac.assemble_matrix(total, bcs, kind="aij")))


@pytest.mark.parametrize("kind", [*KINDS, "mpi"])
def test_the_matrix_of_a_problem(system, kind):
    a, local, total, bcs = system
    problem = frac.LinearProblem(a, [None, None], bcs=bcs, kind=kind)
    problem.solve()
    before = frac.to_dense(problem.A)
    add_blocks(problem.A, local, bcs)
    right = frac.to_dense(frac.assemble_matrix(total, bcs, kind="aij"))
    assert_equal(frac.to_dense(problem.A), right)
    problem.solve()
    assert_equal(frac.to_dense(problem.A), before)
    assert_equal(frac.to_dense(frac.assemble_matrix(problem.A, local, bcs)), right)


def test_explicit_matrices_have_room_for_local_terms(spaces, system):
    """PETSc would move all entries for each row that lacks it."""
    (a, local), (blocks, local_blocks, _, bcs) = forms(spaces["vector"], spaces["vector"]), system
    shell = frac.assemble_matrix(a, bcs)
    for A in (frac.assemble_matrix(a, bcs, kind="aij"), shell.convert("aij", PETSc.Mat())):
        stored = A.getInfo()["nz_used"]
        assert_takes(A, local)
        assert A.getInfo()["nz_used"] == stored
    A = frac.assemble_matrix(blocks, bcs, kind="aij")
    stored = A.getInfo()["nz_used"]
    add_blocks(A, local_blocks, bcs)
    assert A.getInfo()["nz_used"] == stored


def test_blocks_without_a_form(spaces):
    scalar, vector = spaces["scalar"], spaces["vector"]
    A = frac.assemble_matrix([[None, forms(vector, scalar)[0]], [forms(scalar, vector)[0], None]])
    assert_takes(A.getNestSubMatrix(0, 0), forms(vector, vector)[1])
    assert_takes(A.getNestSubMatrix(1, 1), forms(scalar, scalar)[1])
