"""A derivative by a Function of the kernel has the kernel's share, or raises."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from pointwise import assembled, constant, irregular, same, whole
from support import dense, function, p1, scalar, unit_mesh
from ufl import dx, inner

import dolfinx_frac as frac

pytestmark = [pytest.mark.parallel, pytest.mark.complex]


@pytest.fixture
def case():
    V = p1(unit_mesh(1, 12))[0]
    return V, function(V, lambda x: 0.4 + 0.2 * x[0]), irregular(V), irregular(V, 1)


def difference_quotient(M, s, direction, step=1e-4):
    values = []
    for sign in (1, -2):
        s.x.array[:] += sign * step * direction.x.array
        values.append(scalar(M))
    s.x.array[:] += step * direction.x.array
    return (values[0] - values[1]) / (2 * step)


def test_every_way_to_the_gradient(case):
    V, s, f, g = case
    W, direction = fem.functionspace(V.mesh, ("Lagrange", 1, (2,))), function(V, lambda x: 1 - x[0])
    kernel, w = frac.FractionalKernel(0.5), irregular(W)
    M = 3 * frac.NonlocalForm(f - s, g, kernel, tol=1e-6) + frac.NonlocalForm(
        w, w, kernel, tol=1e-6
    )
    kernel.s, kernel.kappa = s, 1 + s**2  # after the form was made
    slope, v = difference_quotient(M, s, direction), ufl.TestFunction(V)
    lazy = ufl.derivative(M, s)
    for gradient in (
        frac.derivative(M, s),
        lazy,
        ufl.algorithms.expand_derivatives(lazy),
        -ufl.rhs(lazy),
        ufl.replace(ufl.derivative(M, s, v), {g: g}),
    ):
        assert assembled(gradient) @ whole(direction) == pytest.approx(slope, 1e-4)
    for along in (ufl.action(lazy, direction), frac.derivative(M, s, direction)):
        assert scalar(along) == pytest.approx(slope, 1e-4)


def test_gradient_after_replace(case):
    V, s, f, g = case
    other, direction = function(V, lambda x: 0.7 - 0.3 * x[0]), function(V, lambda x: x[0])
    M = frac.NonlocalForm(f, g, frac.FractionalKernel(s), tol=1e-6)
    replaced = ufl.replace(M, {s: other})
    slope = difference_quotient(replaced, other, direction)
    for gradient in (
        ufl.derivative(replaced, other),
        ufl.replace(ufl.derivative(M, s), {s: other}),
    ):
        assert assembled(gradient) @ whole(direction) == pytest.approx(slope, 1e-4)
    assert not assembled(ufl.derivative(replaced, s)).any()


@pytest.mark.parametrize("derivative", [ufl.derivative, frac.derivative])
def test_derivatives_that_are_refused(case, derivative):
    V, s, f, g = case
    v, kernel = ufl.TestFunction(V), frac.FractionalKernel(s)
    M, pair = (
        frac.NonlocalForm(f, g, kernel),
        fem.Function(fem.functionspace(V.mesh, ("P", 1, (2,)))),
    )
    for attempt in (
        lambda: derivative(frac.NonlocalForm(f, v, kernel) + inner(s, v) * dx, s),
        lambda: derivative(derivative(M, s), s),
        lambda: frac.assemble_matrix(derivative(derivative(M, s), f)),
        lambda: derivative(frac.NonlocalForm(f, g, frac.FractionalKernel(pair[1])), pair),
        lambda: derivative(frac.NonlocalForm(f, g, frac.FractionalKernel(pair.sub(1))), pair),
    ):
        with pytest.raises(NotImplementedError, match="scalar"):
            attempt()


def test_other_derivatives_of_ufl_are_right_or_refused(case):
    V, s, f, g = case
    c, order = ufl.variable(constant(V.mesh, 3)), ufl.variable(s)
    term = frac.NonlocalForm(f, g, frac.FractionalKernel(order))
    same(scalar(ufl.diff(c**2 * term, c)), 6 * scalar(term))
    motion = ufl.TestFunction(fem.functionspace(V.mesh, ("Lagrange", 1, (1,))))
    for attempt in (
        lambda: ufl.diff(term, order),
        lambda: ufl.derivative(term, f, coefficient_derivatives={s: 1.0}),
        lambda: ufl.derivative(term, ufl.SpatialCoordinate(V.mesh), motion),
    ):
        with pytest.raises(NotImplementedError, match="reach into a kernel|shape derivative"):
            attempt()


def reader_of(m):
    """Return a callable of x that interpolates this rank's values of a Function in 1D."""
    nodes = m.function_space.tabulate_dof_coordinates()[:, 0]
    order = np.argsort(nodes)
    return lambda x: np.interp(x[0], nodes[order], m.x.array[order].real)


@pytest.mark.parametrize("derivative", [ufl.derivative, frac.derivative])
@pytest.mark.parametrize("name", ["s", "kappa", "weight"])
def test_a_callable_that_reads_the_function(case, name, derivative):
    V, _, f, _ = case
    m = fem.Function(V)  # zero, where the dependence below is flat
    read, v = reader_of(m), ufl.TestFunction(V)
    hidden = (
        (lambda x, y: 1 + (read(x) * read(y)) ** 2)
        if name == "weight"
        else lambda x: 0.5 + np.minimum(read(x), 0) ** 2
    )
    kernel = frac.FractionalKernel(**{"s": 0.5, name: hidden})
    for form in (
        frac.NonlocalForm(f, f, kernel),
        frac.NonlocalForm(f, f, kernel) + 1e-3 * inner(m, m) * dx,
        frac.NonlocalForm(m, v, kernel),
    ):
        with pytest.raises(ValueError, match=f"{name} is a callable that reads this Function"):
            derivative(form, m)
        assert not m.x.array.any()


def test_a_callable_that_reads_something_else(case):
    V, s, f, _ = case
    u, v, kernel = ufl.TrialFunction(V), ufl.TestFunction(V), frac.FractionalKernel(reader_of(s))
    F = frac.NonlocalForm(f, v, kernel) + inner(f - s, v) * dx
    matrix = dense(frac.NonlocalForm(u, v, kernel) + inner(u, v) * dx)
    same(dense(ufl.derivative(F, f)), matrix)
    frac.NonlinearProblem(F, f).solve()
    same(whole(f), np.linalg.solve(matrix, assembled(inner(s, v) * dx)), 1e-6)


def test_newton_holds_a_callable_fixed_that_reads_the_unknown(case):
    V, s, _, _ = case
    w, v = fem.Function(V), ufl.TestFunction(V)
    read = reader_of(w)
    kernel = frac.FractionalKernel(0.5, lambda x: 1 + read(x) ** 2)
    F = frac.NonlocalForm(w, v, kernel, tol=1e-6) + inner(w - s, v) * dx
    frac.NonlinearProblem(F, w).solve()
    assert np.abs(assembled(F)).max() < 1e-8
