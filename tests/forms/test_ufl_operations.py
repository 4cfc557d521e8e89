"""UFL's operations on forms with nonlocal terms, against dense matrices. Real or complex."""

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dolfinx import fem
from pointwise import (
    COMPLEX,
    KERNEL,
    assembled,
    constant,
    dense_blocks,
    irregular,
    same,
    scalar_matrix,
    whole,
)
from support import dense, function, jittered_mesh, p1, scalar
from ufl import dx, inner

import dolfinx_frac as frac

pytestmark = [pytest.mark.parallel, pytest.mark.complex]

Z = 2 - 3j if COMPLEX else -3.0


@pytest.fixture(scope="module")
def case():
    V, u, v = p1(jittered_mesh(2, 4))
    return V, u, v, scalar_matrix(V.mesh), dense(inner(u, v) * dx)


def test_time_step_through_lhs_and_rhs(case):
    V, u, v, A, M = case
    old = function(V, lambda x: x[0] ** 2)
    F = inner(u - old, v) * dx + 0.01 * frac.NonlocalForm((u + old) / 2, v, KERNEL)
    right = np.linalg.solve(M + 0.005 * A, (M - 0.005 * A) @ whole(old))
    same(whole(frac.LinearProblem(ufl.lhs(F), ufl.rhs(F)).solve()), right, 1e-6)


def test_system_follows_its_constants(case, builds):
    V, u, v, A, M = case
    f, g, theta, dt = irregular(V), irregular(V, 1), constant(V.mesh, 0.5), constant(V.mesh, 1)
    blend = theta * u + (1 - theta) * (f - Z * g)
    kernel = frac.FractionalKernel(KERNEL.s, 4.0)
    a, L = ufl.system(inner(u - f, v) / dt * dx + frac.NonlocalForm(blend, v / 4, kernel))
    for theta.value, dt.value in ((0.3, 0.1), (1.0, Z)):
        t, step = theta.value, dt.value
        same(dense(a), M / step + t * A)
        same(assembled(L), M @ whole(f) / step - (1 - t) * A @ (whole(f) - Z * whole(g)))
    assert len(builds) == 1


def test_the_second_operand_is_conjugated(case):
    V, u, v, A, _ = case
    f, g, c = irregular(V), irregular(V, 1), constant(V.mesh, Z)
    x, y = whole(f), whole(g)
    same(dense(frac.NonlocalForm(u, c * v, KERNEL)), np.conj(Z) * A)
    same(dense(c * frac.NonlocalForm(Z * u, v, KERNEL) / (1 + c)), Z**2 / (1 + Z) * A)
    same(assembled(frac.NonlocalForm(ufl.conj(f), v, KERNEL)), A @ x.conj())
    same(scalar(frac.NonlocalForm(f, Z * g, KERNEL)), np.vdot(Z * y, A @ x))
    assert type(frac.assemble_scalar(frac.NonlocalForm(f, f, KERNEL))) is type(Z)


def test_action_adjoint_and_energy_norm(case):
    V, u, v, A, _ = case
    f, g, local = irregular(V), irregular(V, 1), inner(u.dx(0), v) * dx
    a, matrix = Z * frac.NonlocalForm(u, v, KERNEL) + local, Z * A + dense(local)
    same(dense(ufl.adjoint(a)), matrix.conj().T)
    for L in (ufl.action(a, f), a * f):
        same(assembled(L), matrix @ whole(f))
    same(assembled(ufl.action(ufl.adjoint(a), f)), matrix.conj().T @ whole(f))
    same(scalar(ufl.action(ufl.action(a, f), g)), np.vdot(whole(g), matrix @ whole(f)))
    same(scalar(a(g, f)), np.vdot(whole(g), matrix @ whole(f)))
    same(scalar(ufl.energy_norm(a, f)), np.vdot(whole(f), matrix @ whole(f)))


def test_replace_operands_and_factors(case):
    V, u, v, A, M = case
    f, g, c = irregular(V), irregular(V, 1), constant(V.mesh, 2)
    F = c * frac.NonlocalForm(f, v, KERNEL) + inner(f, v) * dx
    same(dense(ufl.replace(F, {f: u})), 2 * A + M)
    same(assembled(ufl.replace(F, {f: f - g, c: 5})), (5 * A + M) @ (whole(f) - whole(g)))
    for mapping in ({f: f**2}, {f: f * g}, {c: g}, {f: 1 + f}):
        with pytest.raises(TypeError, match="auxiliary field"):
            frac.assemble_vector(ufl.replace(F, mapping))


def test_replace_reaches_into_the_kernel(case):
    V, u, v, A, _ = case
    s, other = function(V, lambda x: 0.8 + 0 * x[0]), function(V, KERNEL.s)
    pair, weights = constant(V.mesh, [1, 3]), constant(V.mesh, [2, 4])
    a = frac.NonlocalForm(u, v, frac.FractionalKernel(s, pair[1] - pair[0]))
    original = dense(a)
    same(dense(ufl.replace(a, {s: other})), 2 * A, 1e-6)
    changed = ufl.lhs(ufl.replace(a, {s: (s + other) / 2, pair: weights}))
    s.interpolate(KERNEL.s)
    weights.value = [1, 6]
    same(dense(changed), 5 * A, 1e-6)
    same(dense(ufl.replace(a, {s: 0.8})), original, 1e-6)
    assert s in a.coefficients() and pair in a.constants()


def test_derivative_by_an_operand(case):
    V, _, v, A, M = case
    f, g = irregular(V), irregular(V, 1)
    F = frac.NonlocalForm(Z * ufl.variable(f) - g, v, KERNEL) + inner(f, v) * dx
    for derivative in (ufl.derivative, frac.derivative):
        same(dense(derivative(F, f)), Z * A + M)
        same(dense(ufl.adjoint(derivative(F, g))), -A)
        same(assembled(derivative(F, f, g)), (Z * A + M) @ whole(g))
    assert not dense(frac.derivative(inner(f, v) * dx, g)).any()
    assert not dense(ufl.derivative(frac.NonlocalForm(f, v, KERNEL), g)).any()


def test_extract_blocks(case):
    V, _, _, A, M = case
    spaces = [V, V.clone()]
    W = ufl.MixedFunctionSpace(*spaces)
    (u, p), (v, q), f = ufl.TrialFunctions(W), ufl.TestFunctions(W), irregular(V)
    a = frac.NonlocalForm(u - Z * p, v, KERNEL) + frac.NonlocalForm(p, 2 * q, KERNEL)
    a += inner(u + p, q) * dx
    L = frac.NonlocalForm(f, v - q, KERNEL) + inner(f, q) * dx
    for bilinear, linear in ((a, L), (ufl.extract_blocks(a), ufl.extract_blocks(L))):
        matrix = dense_blocks(frac.assemble_matrix(bilinear), spaces)
        same(matrix, np.block([[A, -Z * A], [M, 2 * A + M]]))
        same(assembled(linear), np.vstack([A, M - A]) @ whole(f))


def test_zero_factors_keep_the_arguments(case):
    V, u, v, A, M = case
    a, f = frac.NonlocalForm(u, v, KERNEL), irregular(V)
    assert dense(0 * a).shape == A.shape and not dense(0 * a).any()
    same(dense(0.0 * a + inner(u, v) * dx), M)
    same(assembled(frac.NonlocalForm(0 * f, v, KERNEL) + inner(f, v) * dx), M @ whole(f))
    assert not whole(frac.LinearProblem(a + inner(u, v) * dx, ufl.rhs(a)).solve()).any()


def test_forms_are_ufl_forms_without_attributes_to_set(case):
    V, u, v, _, _ = case
    a, m = frac.NonlocalForm(u, v, KERNEL), inner(u, v) * dx
    for form in (a, m + a, m - a, -a, constant(V.mesh, 2) * (a + m) / 3, sum([a, m])):
        assert isinstance(form, frac.NonlocalForm) and isinstance(form, ufl.Form)
        assert form.arguments() == (v, u)
    assert a.equals(a) and not a.equals(frac.NonlocalForm(u, v, KERNEL)) and "dxdy" in str(a)
    for name in ("kernel", "tol", "exterior"):
        with pytest.raises(AttributeError):
            setattr(a, name, None)


def test_dolfinx_points_back_here(case):
    V, u, v, _, _ = case
    f = irregular(V)
    a = inner(u, v) * dx + frac.NonlocalForm(u, v, KERNEL) + frac.fractional_laplacian(u, v, 0.2)
    L, M = a * f, a * f * f
    for attempt in (
        lambda: fem.form(a),
        lambda: fem.form([[ufl.lhs(a)]]),
        lambda: fem.form(ufl.derivative(L, f)),
        lambda: dolfinx.fem.petsc.assemble_matrix(a),
        lambda: dolfinx.fem.petsc.create_matrix(a),
        lambda: dolfinx.fem.petsc.assemble_vector(L),
        lambda: fem.assemble_vector(L),
        lambda: fem.assemble_scalar(M),
    ):
        with pytest.raises(Exception, match="dolfinx_frac.assemble_matrix"):
            attempt()
    if V.mesh.comm.rank == 0:  # DOLFINx compiles there, and tells the others only that it failed
        with pytest.raises(Exception, match="dolfinx_frac.assemble_matrix"):
            fem.compile_form(MPI.COMM_SELF, a, {"scalar_type": PETSc.ScalarType})


def test_other_operands_are_shown_the_way(case):
    V, u, v, _, _ = case
    f, x = irregular(V), ufl.SpatialCoordinate(V.mesh)
    for operand in (
        f**2,
        f * f,
        f * u,
        x[0] * u,
        u.dx(0),
        ufl.sin(f),
        1 / f,
        u / f,
        u - 1,
        abs(f),
        u("+"),
        x[0],
    ):
        with pytest.raises(TypeError, match="auxiliary field"):
            frac.NonlocalForm(operand, v, KERNEL)
    for first, second in ((ufl.grad(u), ufl.grad(v)), (u, f * v)):
        with pytest.raises(TypeError, match="auxiliary field"):
            frac.NonlocalForm(first, second, KERNEL)
    with pytest.raises(ValueError, match="one shape"):
        frac.NonlocalForm(ufl.as_vector([u, u]), v, KERNEL)
    with pytest.raises(ValueError, match="ufl.lhs and ufl.rhs"):
        frac.assemble_matrix(frac.NonlocalForm(u - f, v, KERNEL))


def test_a_varying_factor_gets_advice_that_is_right(case):
    V, u, v, A, M = case
    D, a = function(V, lambda x: 1 + x[0]), frac.NonlocalForm(u, v, KERNEL)
    for attempt in (lambda: D * a, lambda: a / D, lambda: a * ufl.sin(D), lambda: (1 + D) * a):
        with pytest.raises(TypeError, match="another operator.*divide the equation.*auxiliary"):
            attempt()
    W = V.clone()
    w, q = ufl.TrialFunction(W), ufl.TestFunction(W)
    weighted = inner(D * w, v) * dx
    system = [[inner(u, v) * dx, weighted], [-frac.NonlocalForm(u, q, KERNEL), inner(w, q) * dx]]
    uh, _ = frac.LinearProblem(system, [inner(D, v) * dx, None]).solve()
    same(
        whole(uh), np.linalg.solve(M + dense(weighted) @ np.linalg.solve(M, A), M @ whole(D)), 1e-5
    )


@pytest.mark.skipif(ufl.__version__ < "2025", reason="UFL itself refuses the adjoint of parts")
def test_adjoint_of_a_coupled_system(case):
    V = case[0]
    W = ufl.MixedFunctionSpace(V, fem.functionspace(V.mesh, ("Lagrange", 2)))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = frac.NonlocalForm(u + Z * p, v, KERNEL) + inner(p.dx(0), q) * dx
    with pytest.raises(ValueError, match=r"ufl.adjoint\(b\) for b in column"):
        frac.assemble_matrix(ufl.adjoint(a))
    adjoint = [
        [None if b is None else ufl.adjoint(b) for b in column]
        for column in zip(*ufl.extract_blocks(a), strict=True)
    ]
    same(dense(adjoint), dense(a).conj().T)
