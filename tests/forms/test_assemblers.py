"""The assemblers take what their namesakes in DOLFINx take, or refuse it by name."""

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from pointwise import (
    COMPLEX,
    KERNEL,
    assembled,
    by_field,
    constrained,
    dense_blocks,
    fixed_mask,
    irregular,
    same,
    scalar_matrix,
    summed,
    whole,
)
from support import cells_where, dense, jittered_mesh, p1, scalar
from ufl import dx, inner

import dolfinx_frac as frac

pytestmark = [pytest.mark.parallel, pytest.mark.complex]


@pytest.fixture(scope="module")
def case():
    V, u, v = p1(jittered_mesh(2, 4))
    return V, u, v, scalar_matrix(V.mesh), dense(inner(u, v) * dx)


def left_part(value, V):
    return frac.volume_constraint(value, cells_where(V.mesh, lambda x: x[0] < 0.3), V)


def two_fields(case):
    V, u, v, A, M = case
    W = V.clone()
    p, q = ufl.TrialFunction(W), ufl.TestFunction(W)
    a = [
        [frac.NonlocalForm(u, v, KERNEL) + inner(u, v) * dx, frac.NonlocalForm(2 * p, v, KERNEL)],
        [None, inner(p, q) * dx],
    ]
    return [V, W], [v, q], a, np.block([[A + M, 2 * A], [0 * A, M]])


@pytest.mark.parametrize("kind", [None, "nest", "mpi"])
def test_vectors_and_lifting_of_several_fields(case, kind):
    spaces, tests, a, matrix = two_fields(case)
    data, f = [irregular(V, k) for k, V in enumerate(spaces)], irregular(spaces[0], 5)
    bcs = [[left_part(g, V)] for g, V in zip(data, spaces, strict=True)]
    L = [frac.NonlocalForm(f, tests[0], KERNEL), inner(f, tests[1]) * dx]
    order = by_field(spaces) if kind == "mpi" else slice(None)
    x0, b = frac.assemble_vector(L, kind=kind), frac.assemble_vector(L=L, kind=kind)
    load = summed(x0)[order]
    same(load, np.vstack(case[3:]) @ whole(f))
    for part in [x0] if kind == "mpi" else x0.getNestSubVecs():
        part.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
    assert frac.assemble_vector(b, L) is b and b.getType() == (
        "nest" if kind != "mpi" else x0.getType()
    )
    frac.apply_lifting(b, a, bcs=bcs, x0=x0, alpha=-0.5)
    fixed = np.concatenate([fixed_mask(V, own) for V, own in zip(spaces, bcs, strict=True)])
    expected = 2 * load + 0.5 * matrix @ (fixed * (np.concatenate([*map(whole, data)]) - load))
    same(summed(b)[order][~fixed], expected[~fixed])


def test_a_vector_forgets_its_norm(case):
    V, _, v, A, _ = case
    f = irregular(V)
    b = f.x.petsc_vec.duplicate()
    b.set(0)
    assert b.norm() == 0
    frac.assemble_vector(b, frac.NonlocalForm(f, v, KERNEL))
    assert b.norm() == pytest.approx(np.linalg.norm(A @ whole(f)))


def test_a_vector_that_does_not_fit(case):
    V, u, v, A, _ = case
    f, b = irregular(V), frac.assemble_matrix(frac.NonlocalForm(u, v, KERNEL)).createVecLeft()
    b.set(0)
    same(whole(frac.assemble_vector(b, frac.NonlocalForm(f, v, KERNEL))), A @ whole(f))
    other = fem.Function(fem.functionspace(V.mesh, ("Lagrange", 2)))
    with pytest.raises(ValueError, match="not a vector of the form's function space"):
        frac.assemble_vector(other.x.petsc_vec, inner(f, v) * dx)
    if V.mesh.comm.size > 1:
        with pytest.raises(ValueError, match="ghost entries"):
            frac.assemble_vector(b, inner(f, v) * dx)


@pytest.mark.parametrize("kind", [None, "aij", "dense"])
def test_assembly_into_a_matrix(case, kind):
    V, u, v, A, M = case
    a, bcs = frac.NonlocalForm(u, v, KERNEL), [left_part(0, V)]
    matrix = frac.assemble_matrix(a, bcs, kind=kind)
    assert frac.assemble_matrix(matrix, inner(u, v) * dx, bcs=bcs, diag=2.0) is matrix
    same(frac.to_dense(matrix), constrained(A + M, fixed_mask(V, bcs), 2.0))
    matrix.zeroEntries()
    frac.assemble_matrix(matrix, 3 * a)
    matrix.assemble()
    same(frac.to_dense(matrix), 3 * A)
    spaces, _, blocks, expected = two_fields(case)
    system = frac.assemble_matrix(blocks, bcs, kind=kind)
    frac.assemble_matrix(system, blocks, bcs)
    fixed = np.concatenate([fixed_mask(V, bcs), fixed_mask(V, [])])
    same(dense_blocks(system, spaces), constrained(2 * expected, fixed))
    with pytest.raises(ValueError, match="does not fit"):
        frac.assemble_matrix(matrix, blocks)


def test_compiled_local_forms(case):
    spaces, tests, a, matrix = two_fields(case)
    f, M = irregular(spaces[0]), case[4]
    a[1][1], bcs = fem.form(a[1][1]), [left_part(1, spaces[1])]
    fixed = np.concatenate([fixed_mask(spaces[0], []), fixed_mask(spaces[1], bcs)])
    same(dense_blocks(frac.assemble_matrix(a, bcs), spaces), constrained(matrix, fixed))
    b = frac.assemble_vector([fem.form(inner(f, v) * dx) for v in tests])
    frac.apply_lifting(b, a, [[], bcs])
    same(summed(b)[~fixed], (np.tile(M @ whole(f), 2) - matrix @ fixed)[~fixed])
    same(scalar(fem.form(inner(f, f) * dx)), np.vdot(whole(f), M @ whole(f)))


def test_options_of_the_form_compiler(case, tmp_path):
    V, u, v, A, M = case
    a, cache = frac.NonlocalForm(u, v, KERNEL) + inner(u, v) * dx, V.mesh.comm.bcast(tmp_path)
    options = {"sum_factorization": False}
    matrix = frac.assemble_matrix(
        a, form_compiler_options=options, jit_options={"cache_dir": cache}
    )
    same(frac.to_dense(matrix), A + M)
    assert list(cache.glob("*.c")) and options == {"sum_factorization": False}
    f = irregular(V)
    for attempt, name in (
        (lambda: frac.assemble_matrix(a, None, 1.0, np.zeros(0)), "constants"),
        (lambda: frac.assemble_vector(a * f, np.zeros(0)), "constants"),
        (lambda: frac.assemble_scalar(a * f * f, coeffs={}), "coeffs"),
        (lambda: frac.apply_lifting(f.x.petsc_vec, [a], [[]], coeffs=[{}]), "coeffs"),
        (lambda: frac.assemble_matrix(a, form_compiler_options={"part": "diagonal"}), "part"),
    ):
        with pytest.raises(NotImplementedError, match=name):
            attempt()
    with pytest.raises(TypeError, match="diagonal"):
        frac.assemble_matrix(a, diagonal=2.0)


@pytest.mark.skipif(not hasattr(mesh, "EntityMap"), reason="this DOLFINx takes arrays as maps")
def test_a_local_block_on_a_submesh(case):
    V, u, v, A, _ = case
    facets = mesh.locate_entities_boundary(V.mesh, 1, lambda x: x[0] < 2)
    boundary, entity_map = mesh.create_submesh(V.mesh, 1, facets)[:2]
    Q, p, q = p1(boundary)
    ds, maps = ufl.ds(V.mesh), {"entity_maps": [entity_map]}
    a = [[frac.NonlocalForm(u, v, KERNEL), inner(p, v) * ds], [inner(u, q) * ds, None]]
    B = frac.to_dense(frac.assemble_matrix(fem.form(a[1][0], **maps)))
    expected = np.block([[A, B.T], [B, np.zeros((len(B), len(B)))]])
    same(dense_blocks(frac.assemble_matrix(a, **maps), [V, Q]), expected)
    assert summed(frac.assemble_vector(inner(1, q) * ds, **maps)).sum() == pytest.approx(4)


def test_data_of_the_other_scalar_type(case):
    V, u, v, A, _ = case
    dtype = np.float64 if COMPLEX else np.complex128
    f, a = fem.Function(V, dtype=dtype), frac.NonlocalForm(u, v, KERNEL)
    f.interpolate(lambda x: x[0] + (0 if COMPLEX else 1j * x[1]))
    bcs, b = [fem.dirichletbc(f, np.zeros(0, np.int32))], frac.assemble_vector(inner(1, v) * dx)
    attempts = [
        lambda: frac.assemble_matrix(a, bcs),
        lambda: frac.apply_lifting(b, [a], [bcs]),
        lambda: frac.LinearProblem(a, inner(1, v) * dx, bcs=bcs).solve(),
        lambda: left_part(f, V),
        lambda: left_part(fem.Constant(V.mesh, dtype(1)), V),
    ]
    if COMPLEX:
        values = np.concatenate(V.mesh.comm.allgather(f.x.array[: V.dofmap.index_map.size_local]))
        same(assembled(a * f), A @ values)
    else:
        attempts += [
            lambda: frac.NonlocalForm(f, v, KERNEL),
            lambda: frac.assemble_vector(ufl.action(a, f)),
            lambda: 1j * a,
            lambda: frac.assemble_matrix(fem.Constant(V.mesh, 1j) * a),
            lambda: frac.assemble_matrix(frac.NonlocalForm(1j * u, v, KERNEL)),
            lambda: frac.assemble_matrix(a, diag=1j),
            lambda: frac.apply_lifting(b, [a], [[left_part(1, V)]], alpha=1j),
            lambda: left_part(1j, V),
            lambda: left_part(lambda x: 1j + x[0], V),
        ]
    for attempt in attempts:
        with pytest.raises(TypeError, match="complex"):
            attempt()
