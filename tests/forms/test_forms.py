"""Form algebra, derivatives, coefficients in all their forms, and the reuse of operators."""

import gc
import weakref

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import (
    cells_where,
    dense,
    function,
    global_vector,
    jittered_mesh,
    operator_of,
    p1,
    unit_mesh,
)

import dolfinx_frac as frac

dx = ufl.dx


@pytest.fixture
def space():
    return p1(jittered_mesh(2, 5))


def same(a, b, bound=1e-12):
    assert np.abs(a - b).max() <= bound * np.abs(b).max()


def test_algebra(space):
    V, u, v = space
    a, b = (frac.NonlocalForm(u, v, frac.FractionalKernel(s)) for s in (0.3, 0.7))
    m, c = u * v * dx, fem.Constant(V.mesh, 2.5)
    A, B, M = dense(a), dense(b), dense(m)
    for form, expected in [
        (a + m, A + M),
        (m + a, A + M),
        (a - m, A - M),
        (m - a, M - A),
        (-a, -A),
        (sum([m, a, b]), M + A + B),
        (2 * (a + m) - b * 3, 2 * (A + M) - 3 * B),
        (np.float32(0.5) * a + np.int64(2) * b, A / 2 + 2 * B),
        (c * a + b / c, 2.5 * A + B / 2.5),
        ((1 - c**2) * (a + m) / 4, -5.25 * (A + M) / 4),
        (ufl.sqrt(c) * a, 2.5**0.5 * A),
        (frac.NonlocalForm(v, u, frac.FractionalKernel(0.3)), A),
    ]:
        same(dense(form), expected)


def test_linear_and_scalar_forms_and_their_derivatives(space):
    V, u, v = space
    kernel = frac.FractionalKernel(0.6)
    w, p = function(V, lambda x: np.sin(4 * x[0])), function(V, lambda x: x[0] * x[1])
    A, M = dense(frac.NonlocalForm(u, v, kernel)), dense(u * v * dx)
    energy = frac.NonlocalForm(w, w, kernel) / 2 + frac.NonlocalForm(w, p, kernel) + w * w * dx
    x, y = w.x.array, p.x.array
    assert frac.assemble_scalar(energy) == pytest.approx(x @ A @ (x / 2 + y) + x @ M @ x, 1e-12)
    gradient = frac.derivative(energy, w)
    same(global_vector(gradient), A @ (x + y) + 2 * M @ x)
    same(dense(frac.derivative(gradient, w)), A + 2 * M)
    same(global_vector(frac.derivative(gradient, w, p)), (A + 2 * M) @ y)
    b = frac.assemble_vector(gradient)
    same(frac.assemble_vector(b, -0.5 * gradient).array, global_vector(gradient) / 2)


def test_every_form_of_a_coefficient_gives_the_same_matrix(space):
    V, u, v = space
    msh, x = V.mesh, ufl.SpatialCoordinate(V.mesh)

    def linear(x):
        return 0.3 + 0.4 * x[0]

    def matrix(c):
        return dense(frac.NonlocalForm(u, v, frac.FractionalKernel(c, c), tol=1e-6))

    elements = [("Lagrange", 1), ("Lagrange", 3), ("DG", 1)]
    pair = function(
        fem.functionspace(msh, ("Lagrange", 1, (2,))), lambda x: np.array([x[1], linear(x)])
    )
    fields = [function(fem.functionspace(msh, element), linear) for element in elements]
    for c in (linear(x), pair[1], pair.sub(1), *fields):
        same(matrix(c), matrix(linear), 1e-7)
    half = [
        np.float32(0.5),
        np.array(0.5),
        fem.Constant(msh, 0.5),
        fem.Constant(msh, 2.0) / 4,
        lambda x: 0.5,
    ]
    for c in half:
        same(matrix(c), matrix(0.5), 1e-9)
    step = function(fem.functionspace(msh, ("DG", 0)), lambda x: 0.2 + 0.5 * (x[1] > -1))
    same(matrix(ufl.conditional(x[1] > -1, 0.7, 0.2)), matrix(step), 1e-9)
    same(
        dense(frac.NonlocalForm(u, v, frac.FractionalKernel(0, 2))),
        2 * dense(frac.NonlocalForm(u, v, frac.FractionalKernel(0.0))),
        1e-9,
    )


def test_parts_add_up(space):
    V, u, v = space
    a = 2 * frac.NonlocalForm(u, v, frac.FractionalKernel(lambda x: 0.3 + 0.4 * x[0]))
    bcs = [frac.volume_constraint(0, cells_where(V.mesh, lambda x: x[0] < 0.2).tolist(), V)]
    parts = frac.assemble_parts(a + u * v * dx, bcs)
    assert [part.getType() for part in (parts.B, parts.K, parts.M)] == [
        "seqaij",
        "python",
        "seqaij",
    ]
    B, K, M = map(frac.to_dense, (parts.B, parts.K, parts.M))
    same(B + K + M, dense(a, bcs))
    assert K.max() <= 0 <= M.min() and not parts.K.getDiagonal().array.any()
    assert min(parts.seconds.values()) > 0 and min(parts.nbytes.values()) > 0


def test_only_changes_to_the_kernel_or_the_mesh_rebuild(space, builds):
    V, u, v = space
    s, shift = function(V, lambda x: 0.4 + 0.2 * x[0]), [1.0]
    scale, c, f, g, tempering = (fem.Constant(V.mesh, 1.0) for _ in range(5))
    kernel = frac.FractionalKernel(s, lambda x: shift[0] + x[1], tempering=tempering)
    bcs = [frac.volume_constraint(g, cells_where(V.mesh, lambda x: x[0] < 0.2), V)]
    a, L = scale * frac.NonlocalForm(u, v, kernel) + c * u * v * dx, f * v * dx
    problem = frac.LinearProblem(a, L, bcs=bcs)

    def check(count):
        before = problem.u.x.array.copy()
        problem.solve()
        assert len(builds) == count and np.abs(problem.u.x.array - before).max() > 1e-4
        fresh = frac.NonlocalForm(u, v, kernel, tol=1e-5)
        same(
            problem.u.x.array,
            frac.LinearProblem(scale * fresh + c * u * v * dx, L, bcs=bcs).solve().x.array,
            1e-4,
        )
        del builds[count:]

    check(1)
    for constant in (f, scale, c, g):
        constant.value = 2.0 + 3 * (constant is f)
        check(1)
    changes = [
        lambda: s.x.array.__iadd__(0.1),
        lambda: shift.insert(0, 3.0),
        lambda: V.mesh.geometry.x.__imul__(2.0),
        lambda: setattr(tempering, "value", 3.0),
        lambda: setattr(kernel, "s", 0.2),
        lambda: setattr(kernel, "weight", lambda x, y: shift[0] + x[0] * y[0]),
    ]
    for count, change in enumerate(changes, start=2):
        change()
        check(count)


def test_a_weight_that_changes_inside_rebuilds():
    _, u, v = p1(unit_mesh(1, 10))
    level = [1.0]
    a = frac.NonlocalForm(u, v, frac.FractionalKernel(0.4, weight=lambda x, y: level[0]))
    before, level[0] = dense(a), 3.0
    same(dense(a), 3 * before, 1e-9)


def test_a_matrix_keeps_its_values_and_is_freed_with_its_form(space):
    V, u, v = space
    s = fem.Constant(V.mesh, 0.3)
    a = frac.NonlocalForm(u, v, frac.FractionalKernel(s))
    matrix = frac.assemble_matrix(a)
    before, operator = frac.to_dense(matrix), weakref.ref(operator_of(a))
    s.value = 0.6
    assert not np.allclose(dense(a), before)
    assert np.array_equal(frac.to_dense(matrix), before)
    del matrix
    gc.collect()
    assert operator() is None


def test_an_operator_without_the_constrained_pairs_is_not_used_where_they_count(space, builds):
    V, u, v = space
    kernel, w = frac.FractionalKernel(0.5), function(V, lambda x: x[0])
    bcs = [frac.volume_constraint(0.0, cells_where(V.mesh, lambda x: x[0] < 0.6), V)]
    frac.assemble_matrix(frac.NonlocalForm(u, v, kernel), bcs)
    whole = frac.assemble_scalar(frac.NonlocalForm(w, w, kernel))
    frac.assemble_matrix(frac.NonlocalForm(u, v, kernel), bcs)
    assert len(builds) == 2
    assert whole == pytest.approx(
        2.9732096 / 2, 1e-4
    )  # half the integral of 1/r over two unit squares
