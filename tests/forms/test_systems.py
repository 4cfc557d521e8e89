"""Mixed, vector and rectangular forms against a scalar matrix and DOLFINx's interpolation."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from pointwise import (
    KERNEL,
    assembled,
    constant,
    constrained,
    dense_blocks,
    fixed_mask,
    irregular,
    mixed_space,
    same,
    sampling,
    scalar_matrix,
    summed,
    whole,
)
from support import WORLD, cells_where, dense, function, jittered_mesh, p1, scalar, unit_mesh
from ufl import dx, inner

import dolfinx_frac as frac

pytestmark = [pytest.mark.parallel, pytest.mark.complex]


@pytest.fixture(scope="module", params=["none", "shared_facet"])
def msh(request):
    return jittered_mesh(2, 4, ghost_mode=mesh.GhostMode[request.param])


def arguments(W):
    return ufl.TrialFunction(W), ufl.TestFunction(W)


def renumbered(msh):
    """Return a P1 space that numbers its dofs in another way than a new one does."""
    return mixed_space(msh, ((2,), 1), ((), 1)).sub(0).collapse()[0].sub(0).collapse()[0]


@pytest.mark.parametrize(("shape", "symmetry"), [((2,), None), ((2, 2), None), ((2, 2), True)])
def test_vectors_and_tensors_sum_over_components(msh, shape, symmetry, builds):
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=shape, symmetry=symmetry)
    W = fem.functionspace(msh, element)
    a, f = frac.NonlocalForm(*arguments(W), KERNEL), irregular(W)
    A, matrix = scalar_matrix(msh), frac.assemble_matrix(a)
    picks = [sampling(W, lambda w, i=i: w[i]) for i in np.ndindex(shape)]
    expected = sum(E.T @ A @ E for E in picks)
    same(frac.to_dense(matrix), expected)
    same(whole(matrix.getDiagonal()), np.diag(expected))
    same(assembled(a * f), expected @ whole(f))
    parts = frac.assemble_parts(a)
    same(sum(map(frac.to_dense, (parts.B, parts.K, parts.M))), expected)
    assert len(builds) <= 1 and matrix.getBlockSize() == W.dofmap.index_map_bs


def test_tensor_algebra_in_operands(msh):
    W = fem.functionspace(msh, ("Lagrange", 1, (2,)))
    (u, v), C, A = arguments(W), constant(msh, [[1, 2], [-3, 5]]), scalar_matrix(msh)
    same(dense(frac.NonlocalForm(C * u, v, KERNEL)), np.kron(A, C.value))
    same(dense(frac.NonlocalForm(ufl.dot(C[0, :], u), v[1], KERNEL)), np.kron(A, [[0, 0], [1, 2]]))
    same(dense(frac.NonlocalForm(ufl.perp(u), v, KERNEL)), np.kron(A, [[0, -1], [1, 0]]))


def test_mixed_element_with_conditions_on_subspaces(msh, builds):
    W = mixed_space(msh, ((), 1), ((2,), 2), ((2,), 1))
    (c, flow, w), (q, test, z) = map(ufl.split, arguments(W))
    local = (inner(flow, test) + inner(flow[0], q) + inner(c, z[1])) * dx
    kernels = [frac.FractionalKernel(0.65) for _ in range(3)]
    a = frac.NonlocalForm(c - 2 * w[1], q, kernels[0]) + frac.NonlocalForm(w, z, kernels[1])
    a += frac.NonlocalForm(c, z[0], kernels[2]) / 3 + local
    left, right = (
        cells_where(msh, inside) for inside in (lambda x: x[0] < 0.3, lambda x: x[0] > 0.7)
    )
    bcs = [
        frac.volume_constraint(lambda x: 1 + x[1], left, W.sub(0)),
        frac.volume_constraint(2.0, right, W.sub(2).sub(1)),
        frac.volume_constraint(lambda x: x[:2], left, W.sub(1)),
    ]
    matrix, b = frac.assemble_matrix(a, bcs, 4.0), frac.assemble_vector(inner(1, q) * dx)
    frac.apply_lifting(b, [a], [bcs])
    assert len(builds) == 1
    A, fixed = scalar_matrix(msh, kernels[0]), fixed_mask(W, bcs)
    C, W0, W1 = (sampling(W, lambda w, i=i: w[i]) for i in (0, 3, 4))
    expected = C.T @ A @ (C - 2 * W1) + W0.T @ A @ (W0 + C / 3) + W1.T @ A @ W1 + dense(local)
    same(frac.to_dense(matrix), constrained(expected, fixed, 4.0))
    same(whole(matrix.getDiagonal()), np.diag(constrained(expected, fixed, 4.0)))
    data = fem.Function(W)
    for bc in bcs:
        bc.set(data.x.array)
    lifted = assembled(inner(1, q) * dx) - expected @ whole(data)
    same(summed(b)[~fixed], lifted[~fixed])


def test_between_different_spaces(msh):
    (V, _, v), W, A = p1(msh), fem.functionspace(msh, ("Lagrange", 1, (3,))), scalar_matrix(msh)
    a = frac.NonlocalForm(ufl.TrialFunction(W)[2], v, KERNEL)
    bcs = [
        frac.volume_constraint(0, cells_where(msh, lambda x: x[0] < 0.3), V),
        frac.volume_constraint(1, cells_where(msh, lambda x: x[1] < 0.3), W),
    ]
    expected, rows, columns = np.kron(A, [0, 0, 1]), fixed_mask(V, bcs[:1]), fixed_mask(W, bcs[1:])
    same(dense(a, bcs), expected * np.outer(~rows, ~columns))
    same(dense(ufl.adjoint(a), bcs), (expected * np.outer(~rows, ~columns)).T)
    f, g = irregular(V), fem.Function(W)
    frac.assemble_matrix(a).multTranspose(f.x.petsc_vec, g.x.petsc_vec)
    same(whole(g), expected.T @ whole(f))
    b = frac.assemble_vector(ufl.ZeroBaseForm((v,)))
    frac.apply_lifting(b, [a], [bcs[1:]])
    same(summed(b), -expected @ columns)


def test_operands_with_different_dof_numberings():
    msh = unit_mesh(2, 10)

    def values(x):
        return np.sin(3 * x[0]) + x[1]

    def energy(f, g):
        return scalar(frac.NonlocalForm(f, g, KERNEL))

    f, both = function(p1(msh)[0], values), fem.Function(mixed_space(msh, ((2,), 1), ((), 1)))
    both.sub(0).interpolate(lambda x: np.stack([values(x)] * 2))
    right = energy(f, f)
    for g in (
        both.sub(0).collapse().sub(0).collapse(),
        both.sub(0).collapse().sub(1),
        both.sub(0).sub(1),
        both.sub(0)[0],
        both[1],
        function(renumbered(msh), values),
    ):
        assert [energy(f, g), energy(g, f), energy(g, g)] == pytest.approx([right] * 3, 1e-9)


def test_fields_in_any_numbering_share_one_operator(msh, builds):
    spaces = [renumbered(msh), p1(msh)[0]]
    (u, v), (p, q) = map(arguments, spaces)

    def term(u, v):
        return frac.fractional_laplacian(u, v, 0.35)

    bcs = [
        frac.volume_constraint(0, cells_where(msh, lambda x, k=k: x[k] < 0.3), V)
        for k, V in enumerate(spaces)
    ]
    matrix = frac.assemble_matrix([[term(u, v), 2 * term(p, v)], [-term(u, q), term(p, q)]], bcs)
    assert len(builds) == 1
    A, E = dense(term(p, q)), sampling(spaces[0])
    assert not np.allclose(E, np.eye(len(E)))
    fixed = np.concatenate([fixed_mask(V, [bc]) for V, bc in zip(spaces, bcs, strict=True)])
    expected = np.block([[E.T @ A @ E, 2 * E.T @ A], [-A @ E, A]])
    same(dense_blocks(matrix, spaces), constrained(expected, fixed), 1e-4)  # two operators


def test_a_zero_block_on_the_diagonal_takes_conditions(msh):
    V, u, v = p1(msh)
    W, A = V.clone(), scalar_matrix(msh)
    p, q = arguments(W)
    bcs = [frac.volume_constraint(0, cells_where(msh, lambda x: x[0] < 0.3), W)]
    a = [
        [inner(u, v) * dx, frac.NonlocalForm(p, v, KERNEL)],
        [frac.NonlocalForm(u, q, KERNEL), None],
    ]
    expected = np.block([[dense(a[0][0]), A], [A, 0 * A]])
    fixed = np.concatenate([fixed_mask(V, []), fixed_mask(W, bcs)])
    same(dense_blocks(frac.assemble_matrix(a, bcs), [V, W]), constrained(expected, fixed))


def test_jacobian_of_a_mixed_function_space(msh):
    spaces = [p1(msh)[0], renumbered(msh)]
    f, g = map(irregular, spaces)
    v, q = ufl.TestFunctions(ufl.MixedFunctionSpace(*spaces))
    F = frac.NonlocalForm(f + 3 * g, v, KERNEL) + inner(f, q) * dx - frac.NonlocalForm(g, q, KERNEL)
    A, E, M = scalar_matrix(msh), sampling(spaces[1]), dense(inner(*arguments(spaces[0])) * dx)
    for residual in (F, ufl.extract_blocks(F)):
        J = frac.assemble_matrix(frac.derivative(residual, [f, g]))
        same(dense_blocks(J, spaces), np.block([[A, 3 * A @ E], [E.T @ M, -E.T @ A @ E]]))


def test_operands_on_another_mesh_that_shares_the_ufl_mesh():
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))
    cells = np.arange(12)[:, None] + [0, 1]
    f, g = (
        fem.Function(
            p1(
                mesh.create_mesh(
                    WORLD, cells[: 12 * (WORLD.rank == 0)], x=x[: 13 * (WORLD.rank == 0)], e=domain
                )
            )[0]
        )
        for x in np.linspace(0, 1, 13)[:, None] ** np.array([1.0, 2.0])[:, None, None]
    )
    for attempt in (
        lambda: frac.NonlocalForm(f, g, KERNEL),
        lambda: frac.NonlocalForm(f - g, f, KERNEL),
        lambda: frac.assemble_scalar(ufl.replace(frac.NonlocalForm(f, f, KERNEL), {f: g})),
        lambda: frac.volume_constraint(g, [], f.function_space),
    ):
        with pytest.raises(ValueError, match="different meshes|another space or mesh"):
            attempt()


def test_elements_that_are_refused(msh):
    edges = fem.functionspace(msh, ("N1curl", 1))
    points = fem.functionspace(msh, basix.ufl.quadrature_element("triangle", degree=2))
    for W in (edges, points):
        with pytest.raises(NotImplementedError, match="Lagrange or DG"):
            frac.NonlocalForm(*arguments(W), KERNEL)
    W = fem.functionspace(
        msh, basix.ufl.mixed_element([edges.ufl_element(), p1(msh)[0].ufl_element()])
    )
    (u, v), E = arguments(W), sampling(W, lambda w: w[2])
    same(dense(frac.NonlocalForm(u[2], v[2], KERNEL)), E.T @ scalar_matrix(msh) @ E)
