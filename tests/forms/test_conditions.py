"""Volume constraints on any space, and the warnings about conditions that have no effect."""

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from pointwise import COMPLEX, constant, fixed_mask, mixed_space, same, whole
from support import cells_where, function, jittered_mesh, p1, unit_mesh
from ufl import dx, grad, inner

import dolfinx_frac as frac

pytestmark = [pytest.mark.parallel, pytest.mark.complex]

Z = 2 - 1j if COMPLEX else 2.0


def on_boundary(value, V):
    dim = V.mesh.topology.dim
    V.mesh.topology.create_connectivity(dim - 1, dim)
    dofs = fem.locate_dofs_topological(V, dim - 1, mesh.exterior_facet_indices(V.mesh.topology))
    if isinstance(value, fem.Function):
        return fem.dirichletbc(value, dofs)
    return fem.dirichletbc(
        value if isinstance(value, fem.Constant) else PETSc.ScalarType(value), dofs, V
    )


@pytest.mark.parametrize("given", ["number", "callable", "function"])
@pytest.mark.parametrize("path", [None, (0,), (0, 1), (1,)], ids=str)
def test_volume_constraint_on_vectors_and_subspaces(path, given):
    msh = jittered_mesh(2, 4, ghost_mode=mesh.GhostMode.shared_facet)
    W = mixed_space(msh, ((2,), 2), ((), 1)) if path else fem.functionspace(msh, ("P", 2, (2,)))
    result, expected, marks = (fem.Function(W) for _ in range(3))
    V, part, marked = W, expected, marks
    for k in path or ():
        V, part, marked = V.sub(k), part.sub(k), marked.sub(k)
    size = int(np.prod(V.value_shape))

    def values(x):
        return Z + (given != "number") * x[:size]

    part.interpolate(values)
    marked.interpolate(lambda x: 0 * x[:size] + (x[0] < 0.5 + 1e-9))
    whole_space = V.collapse()[0] if path else V
    value = {"number": Z, "callable": values, "function": function(whole_space, values)}[given]
    bc = frac.volume_constraint(value, cells_where(msh, lambda x: x[0] < 0.5), V)
    bc.set(result.x.array)
    assert np.array_equal(fixed_mask(W, [bc]), whole(marks).real > 0.5)
    same(whole(result), whole(expected) * whole(marks))


def test_volume_constraint_follows_a_vector_constant():
    W = fem.functionspace(unit_mesh(2, 3), ("Lagrange", 1, (2,)))
    value, result = constant(W.mesh, [1, 2]), fem.Function(W)
    bc = frac.volume_constraint(value, cells_where(W.mesh, lambda x: x[0] > 0), W)
    value.value = [3, Z]
    bc.set(result.x.array)
    assert np.all(whole(result).reshape(-1, 2) == [3, Z])
    with pytest.raises(ValueError, match="shape"):
        frac.volume_constraint(constant(W.mesh, 1), [], W)
    with pytest.raises(TypeError, match="V.sub"):
        frac.volume_constraint(0, [], mixed_space(W.mesh, ((), 1), ((), 1)))


def test_boundary_data_that_have_no_effect():
    V, u, v = p1(unit_mesh(1, 64))
    zero, g = inner(constant(V.mesh, 0), v) * dx, constant(V.mesh, 0)
    a, bcs = frac.fractional_laplacian(u, v, 0.4), [on_boundary(g, V)]
    problem, b = frac.LinearProblem(a, zero, bcs=bcs), frac.assemble_vector(zero)
    problem.solve()
    g.value, w = 1.0, fem.Function(V)
    for attempt in (
        problem.solve,
        lambda: frac.apply_lifting(b, [a], [bcs]),
        frac.NonlinearProblem(a * w, w, bcs=bcs).solve,
    ):
        with pytest.warns(frac.AccuracyWarning, match="no effect.*collar.*volume_constraint"):
            attempt()


def test_boundary_data_that_need_no_warning():
    V, u, v = p1(jittered_mesh(2, 8))
    a, L = frac.fractional_laplacian(u, v, 0.4), inner(1, v) * dx
    wave = function(V, lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))
    collar = fem.locate_dofs_geometrical(V, lambda x: np.hypot(x[0] - 0.5, x[1] - 0.5) > 0.35)
    for form, bc in (
        (a, on_boundary(wave, V)),
        (frac.fractional_laplacian(u, v, 0.7), on_boundary(wave, V)),  # rounding is not infinite
        (a + inner(grad(u), grad(v)) * dx, on_boundary(1, V)),
        (a, fem.dirichletbc(PETSc.ScalarType(1), collar, V)),
    ):
        assert np.abs(whole(frac.LinearProblem(form, L, bcs=[bc]).solve())).max() > 0.1


def test_each_component_is_judged_on_its_own():
    W = mixed_space(unit_mesh(1, 16), ((), 1), ((), 1))
    p, q = ufl.TrialFunctions(W)[1], ufl.TestFunctions(W)[1]
    local, both = inner(grad(p), grad(q)) * dx, (ufl.TrialFunction(W), ufl.TestFunction(W))
    for a, message in (
        (frac.fractional_laplacian(*both, 0.3), "boundary data"),
        (frac.NonlocalForm(*both, frac.FractionalKernel(0.3)), "ill-posed"),
    ):
        frac.assemble_matrix(a + local, [on_boundary(1, W.sub(1))])
        with pytest.warns(frac.AccuracyWarning, match=message):
            frac.assemble_matrix(a + local, [on_boundary(1, W.sub(0))])
