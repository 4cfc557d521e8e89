"""Each operation of the shell against the same one on a dense matrix."""

from petsc4py import PETSc

import numpy as np
import pytest
from dense_copies import (
    KERNEL,
    TWIST,
    Poisson,
    assert_equal,
    by_products,
    columns_of,
    irregular,
    whole,
)

import dolfinx_frac as frac
from dolfinx_frac._forms.shell import sum_of
from dolfinx_frac._forms.shell_products import Products

pytestmark = [pytest.mark.parallel, pytest.mark.complex]

Structure = PETSc.Mat.Structure


@pytest.fixture(scope="module")
def poisson():
    return Poisson(5)


@pytest.fixture
def pair(poisson):
    """A shell that is not symmetric, and its dense copy. No test may reach the stored operator."""
    form = TWIST * poisson.a + poisson.drift
    before, A = by_products(poisson.matrix(form)), poisson.matrix(form)
    yield A, before.copy()
    assert np.array_equal(by_products(poisson.matrix(form)), before)


def assert_is(A, D):
    assert_equal(by_products(A), D)
    assert_equal(columns_of(A.multTranspose, *A.createVecs()[::-1]), D.T)
    if D.shape[0] == D.shape[1]:
        assert_equal(whole(A.getDiagonal()), np.diag(D))


@pytest.mark.parametrize("count", [1, 6, 35])
def test_products_with_dense_matrices(pair, monkeypatch, count):
    A, D = pair
    A.diagonalScale(left := irregular(A.createVecLeft(), 0), None)
    D, (first, end) = whole(left)[:, None] * D, A.getOwnershipRange()
    given = TWIST * np.random.default_rng(0).normal(size=(len(D), count))
    X = PETSc.Mat().createDense((A.getSizes()[1], (None, count)), comm=A.comm).setUp()
    X.getDenseArray()[:] = given[first:end]
    X.assemble()
    assert_equal(frac.to_dense(X.transposeMatMult(A.matMult(X))), given.T @ D @ given)
    for name in ("mult", "multTranspose"):  # PETSc's own fallback would call these
        monkeypatch.delattr(Products, name)
    assert_equal(frac.to_dense(A.transposeMatMult(X)), D.T @ given)
    Y = A.matMult(X)
    X.scale(2.0)
    assert_equal(frac.to_dense(A.matMult(X, Y)), 2 * D @ given)
    assert_equal(frac.to_dense(A), D)
    monkeypatch.undo()


def test_slepc_multiplies_a_basis_at_once(pair, monkeypatch):
    SLEPc = pytest.importorskip("slepc4py.SLEPc")
    A, D = pair
    V = SLEPc.BV().create(A.comm)
    V.setSizesFromVec(A.createVecRight(), 9)
    V.setFromOptions()
    V.setRandom()
    W, given = V.duplicate(), frac.to_dense(V.createMat())
    W.scale(0.0)
    for basis in (V, W):
        basis.setActiveColumns(2, 8)
    with monkeypatch.context() as patch:
        patch.delattr(Products, "mult")
        V.matMult(A, W)
    assert_equal(frac.to_dense(W.createMat())[:, 2:8], D @ given[:, 2:8])


def test_scaling_and_shifting_in_turn(pair):
    A, D = pair
    left, right, d = (irregular(A.createVecLeft(), seed) for seed in range(3))
    A.scale(-3 * TWIST)
    A.shift(0.5 * TWIST)
    A.diagonalScale(left, right)
    D = whole(left)[:, None] * (-3 * TWIST * D + 0.5 * TWIST * np.eye(len(D))) * whole(right)
    assert_is(A, D)
    A.setDiagonal(d, PETSc.InsertMode.ADD_VALUES)
    A.diagonalScale(None, left)
    A.assemble()
    D = (D + np.diag(whole(d))) * whole(left)
    assert_is(A, D)
    A.setDiagonal(d)
    np.fill_diagonal(D, whole(d))
    assert_is(A, D)


def test_copies_are_independent(pair):
    A, D = pair
    copy, blank = A.copy(), A.duplicate()
    assert not by_products(blank).any()
    A.copy(blank)
    A.shift(2.0)
    copy.scale(3.0)
    assert_is(blank, D)
    assert_is(copy, 3 * D)
    blank.zeroEntries()
    assert not by_products(blank).any()
    assert_is(A, D + 2 * np.eye(len(D)))


@pytest.mark.parametrize("structure", [None, Structure.SUBSET, Structure.SAME])
def test_axpy_of_a_sparse_matrix(poisson, pair, structure):
    (A, D), M = pair, frac.assemble_matrix(poisson.mass)
    mass = by_products(M)
    for factor in (1.0, -7 * TWIST):
        A.axpy(factor, M, structure)
    M.scale(2.0)
    assert_is(A, D + (1 - 7 * TWIST) * mass)
    M.copy(A, structure)
    assert_is(A, 2 * mass)


def test_axpy_of_shells_and_python_operators(poisson, pair):
    (A, D), B = pair, frac.assemble_matrix(frac.NonlocalForm(poisson.u, poisson.v, KERNEL))
    other = by_products(B)
    for _ in range(4):
        A.axpy(0.5 * TWIST, B)
    B.shift(1.0)
    assert_is(A, D + 2 * TWIST * other)
    assert len(sum_of(A).couplings) == 2
    assert_is(2 * A - B, 2 * D + (4 * TWIST - 1) * other - np.eye(len(D)))
    A.aypx(0.0, B)
    assert_is(A, other + np.eye(len(D)))


def test_a_sparse_matrix_cannot_take_in_a_shell(poisson, pair):
    with pytest.raises(PETSc.Error, match="kind='aij'"):
        poisson.matrix(poisson.mass).axpy(1.0, pair[0])


def test_transposes(pair):
    A, D = pair
    assert_is(A.transpose(PETSc.Mat()), D.T)
    assert_equal(columns_of(A.multHermitian, *A.createVecs()), D.conj().T)
    assert_is(A.hermitianTranspose(PETSc.Mat()), D.conj().T)
    assert_is(A, D)
    A.transpose()
    assert_is(A, D.T)


@pytest.mark.parametrize("columns_too", [False, True])
def test_zeroed_rows(pair, columns_too):
    A, D = pair
    x, b = irregular(A.createVecLeft(), 1), irregular(A.createVecLeft(), 2)
    rows, right = [8, 9, 20, 33], whole(b)
    right -= columns_too * D[:, rows] @ whole(x)[rows]
    right[rows] = 3 * whole(x)[rows]
    (A.zeroRowsColumns if columns_too else A.zeroRows)(rows * (A.comm.rank == 0), 3.0, x, b)
    D[rows], D[:, rows] = 0, D[:, rows] * (not columns_too)
    D[rows] = 3 * np.eye(len(D))[rows]
    assert_is(A, D)
    assert_equal(whole(b), right)


def test_submatrices(pair):
    A, D = pair
    own = np.arange(*A.getOwnershipRange(), dtype=PETSc.IntType)
    rows, columns = (PETSc.IS().createGeneral(own[own % k > 0], A.comm) for k in (3, 2))
    every = np.arange(len(D))
    square = A.createSubMatrix(rows, rows)
    assert_is(square, D[every % 3 > 0][:, every % 3 > 0])
    assert_is(A.createSubMatrix(rows, columns), D[every % 3 > 0][:, every % 2 > 0])
    A.scale(2.0)
    assert_is(square, D[every % 3 > 0][:, every % 3 > 0])
    assert_is(A.createSubMatrix(rows, rows, square), 2 * D[every % 3 > 0][:, every % 3 > 0])


def test_entries_and_norms_follow_the_changes(pair):
    A, D = pair
    left = irregular(A.createVecLeft())
    A.diagonalScale(left)
    A.shift(1.0)
    D = whole(left)[:, None] * D + np.eye(len(D))
    assert_equal(frac.to_dense(A), D)
    for kind in ("aij", "dense"):
        explicit = A.convert(kind, PETSc.Mat())
        assert kind in explicit.getType()
        assert_equal(by_products(explicit), D)
    for kind, order in ((PETSc.NormType.FROBENIUS, "fro"), (PETSc.NormType.INFINITY, np.inf)):
        assert A.norm(kind) == pytest.approx(np.linalg.norm(D, order))
    assert "aij" in A.convert("aij").getType()
    assert_equal(by_products(A), D)
