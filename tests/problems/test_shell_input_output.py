"""Values into a shell and out of it, and calls that it can't serve: each works or raises."""

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dense_copies import KERNEL, TWIST, Poisson, assert_equal
from ufl import dx, inner

import dolfinx_frac as frac
from dolfinx_frac._forms.explicit import explicit_matrix

pytestmark = [pytest.mark.parallel, pytest.mark.complex]

Option = PETSc.Mat.Option
Format = PETSc.Viewer.Format


@pytest.fixture(scope="module")
def poisson():
    return Poisson(4)


@pytest.fixture
def A(poisson):
    return poisson.matrix(TWIST * poisson.a + poisson.drift)


@pytest.fixture
def nest(poisson):
    W = poisson.V.clone()
    w, z = ufl.TrialFunction(W), ufl.TestFunction(W)
    coupling = frac.NonlocalForm(w, poisson.v, KERNEL)
    return frac.assemble_matrix([[poisson.a, coupling], [None, inner(w, z) * dx]], poisson.bcs)


@pytest.fixture
def folder(tmp_path, poisson):
    return poisson.V.mesh.comm.bcast(tmp_path)


def said(error):
    """Return an error's text with that of its causes."""
    return str(error) + (said(error.__cause__) if error.__cause__ else "")


def free_and_fixed(A):
    coupled = np.count_nonzero(frac.to_dense(A), axis=1) > 1
    return np.flatnonzero(coupled).tolist(), np.flatnonzero(~coupled).tolist()


@pytest.mark.parametrize("name", ["A", "nest"])
@pytest.mark.parametrize("copied", [False, True])
def test_binary_viewer(request, folder, name, copied):
    matrix = request.getfixturevalue(name)
    path = str(folder / "A.bin")
    viewer = PETSc.Viewer().createBinary(path, "w", comm=matrix.comm)
    (matrix.copy() if copied else matrix).view(viewer)
    viewer.destroy()
    viewer = PETSc.Viewer().createBinary(path, "r", comm=matrix.comm)
    loaded = PETSc.Mat().create(matrix.comm).load(viewer)
    viewer.destroy()
    assert_equal(frac.to_dense(loaded), frac.to_dense(matrix))


def written(matrix, path, style):
    matrix.setName("A")
    viewer = PETSc.Viewer().createASCII(str(path), "w", comm=matrix.comm)
    viewer.pushFormat(style)
    matrix.view(viewer)
    viewer.destroy()
    comm = matrix.comm.tompi4py()
    return comm.bcast(path.read_text() if comm.rank == 0 else None)


def without_headers(text):
    lines = [line.split() for line in text.splitlines()]
    return [words for words in lines if not {"Object:", "type:"} & set(words)]


def test_text_viewers(A, nest, folder):
    path = folder / "A.txt"
    for style in (Format.ASCII_MATLAB, Format.ASCII_DENSE):
        right = written(explicit_matrix(A, "aij"), path, style)
        assert without_headers(written(A, path, style)) == without_headers(right)
    assert "nonlocal term" in written(A, path, Format.DEFAULT)
    assert "MatNest" in written(nest, path, Format.DEFAULT)


OPTIONS = [name for name in dir(Option) if name.isupper() and not name.startswith("OPTION")]
# The sparse matrix itself can't take these.
UNFIT = {
    False: ["SUBSET_OFF_PROC_ENTRIES"],
    True: ["STRUCTURE_ONLY", "SORTED_FULL", "UNUSED_NONZERO_LOCATION_ERR"],
}


@pytest.mark.parametrize("flag", [False, True])
def test_each_option_acts_as_on_a_full_sparse_matrix(A, flag):
    size, first = A.getSize()[0], A.getOwnershipRange()[0]
    before, block = frac.to_dense(A), TWIST * np.arange(6.0)
    own = np.arange(*A.getOwnershipRange(), dtype=PETSc.IntType)
    for name in OPTIONS:
        if name in UNFIT[flag]:
            continue
        shell, full = A.copy(), PETSc.Mat().createAIJ(A.getSizes(), nnz=size, comm=A.comm)
        full.setValues(own, range(size), before[own])
        full.assemble()
        rows = [first + 1, first if name == "NO_OFF_PROC_ENTRIES" else size - 1]
        for matrix in (shell, full):
            matrix.setOption(Option.SYMMETRIC, False)
            matrix.setOption(getattr(Option, name), flag)
            matrix.setValues(rows, [2, -1, 11], block, True)
            matrix.assemble()
        assert np.allclose(frac.to_dense(shell), frac.to_dense(full), 0, 1e-12), name


def test_replaced_entries(A):
    right, (free, fixed) = frac.to_dense(A), free_and_fixed(A)
    places = (free[0], free[0]), (fixed[0], fixed[0]), (fixed[1], free[1]), (free[2], fixed[2])
    for value, place in enumerate(places):
        A[place] = right[place] = TWIST * value
    A.assemble()
    assert_equal(frac.to_dense(A), right)


@pytest.mark.parametrize("fault", ["replaced", "outside"])
def test_refused_entries_leave_the_matrix_as_it_was(A, fault):
    right, (free, _) = frac.to_dense(A), free_and_fixed(A)
    if A.comm.rank == 0:
        A[free[0], free[1] if fault == "replaced" else len(right)] = 1.0
    with pytest.raises(PETSc.Error) as caught:
        A.assemble()
    assert ("addv=True" if fault == "replaced" else "outside") in said(caught.value)
    assert_equal(frac.to_dense(A), right)
    A.setValue(free[0], free[1], 1.0, True)
    A.assemble()
    right[free[0], free[1]] += A.comm.size
    assert_equal(frac.to_dense(A), right)


def identity_rows(A):
    own = np.arange(*A.getOwnershipRange(), dtype=PETSc.IntType)
    return np.arange(len(own) + 1, dtype=PETSc.IntType), own, np.ones(len(own))


def on_one_rank(A, index):
    return [index] * (A.comm.rank == 0)


REFUSED = {
    "structure": (lambda A, M: A.setOption(Option.STRUCTURE_ONLY, True), "no structure"),
    "counts": (lambda A, M: A.setPreallocationNNZ(3), "no preallocation"),
    "rows": (lambda A, M: A.setPreallocationCSR(identity_rows(A)), "no preallocation"),
    "kron": (lambda A, M: A.kron(M), "Kronecker"),
    "triple product": (lambda A, M: A.matMatMult(M, M), "matMult twice"),
    "negative row": (lambda A, M: A.zeroRows(on_one_rank(A, -1)), "outside"),
    "large row": (lambda A, M: A.zeroRowsColumns(on_one_rank(A, 99)), "outside"),
    "submatrix": (
        lambda A, M: A.createSubMatrix(PETSc.IS().createGeneral(on_one_rank(A, 99), A.comm)),
        "outside",
    ),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refused_calls(poisson, A, name):
    (call, text), before = REFUSED[name], frac.to_dense(A)
    with pytest.raises(PETSc.Error) as caught:
        call(A, poisson.matrix(poisson.mass))
    assert text in said(caught.value)
    assert_equal(frac.to_dense(A), before)


def test_zeroed_rows_of_a_tall_matrix(A):
    own = np.arange(*A.getOwnershipRange(), dtype=PETSc.IntType)
    tall = A.createSubMatrix(*(PETSc.IS().createGeneral(i, A.comm) for i in (own, own[own < 3])))
    right = frac.to_dense(tall)
    right[[1, -1]] = [[0, 2, 0], [0, 0, 0]]
    tall.zeroRows([1, len(right) - 1], 2.0)
    assert_equal(frac.to_dense(tall), right)
