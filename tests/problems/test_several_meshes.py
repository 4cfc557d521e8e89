"""Systems with nonlocal terms on more than one mesh, against a dense solve."""

import dolfinx
import numpy as np
import pytest
import ufl
from dense_copies import KERNEL, assert_quick, assert_solved, on_boundary, whole
from dolfinx import fem, mesh
from support import p1, unit_mesh
from ufl import dx, inner

import dolfinx_frac as frac

pytestmark = [pytest.mark.parallel, pytest.mark.complex]


def part_of(msh, inside, dim=2):
    """Return a submesh, and what ``entity_maps`` needs of it, which is a dict in DOLFINx 0.9."""
    entities = mesh.locate_entities(msh, dim, inside)
    part, to_parent = mesh.create_submesh(msh, dim, entities)[:2]
    if not dolfinx.__version__.startswith("0.9"):
        return part, [to_parent]
    index_map = msh.topology.index_map(dim)
    from_parent = np.full(index_map.size_local + index_map.num_ghosts, -1, np.int32)
    from_parent[to_parent] = np.arange(len(to_parent))
    return part, {part: from_parent}


def equation(V, kernel=KERNEL):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    source = 1 + ufl.SpatialCoordinate(V.mesh)[0]
    source = ufl.as_vector([source, 1]) if V.value_shape else source
    return frac.NonlocalForm(u, v, kernel) + inner(u, v) * dx, inner(source, v) * dx


def uncoupled(*spaces):
    pairs = [equation(V) for V in spaces]
    a = [[pair[0] if i == j else None for j in range(len(pairs))] for i, pair in enumerate(pairs)]
    return a, [pair[1] for pair in pairs]


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"kind": "mpi"},
        {"kind": "aij"},
        {"petsc_options": {"pc_type": "gamg"}},
        {"petsc_options": {"pc_type": "fieldsplit"}},
        {"petsc_options": {"ksp_type": "preonly", "pc_type": "lu"}},
    ],
    ids=str,
)
def test_two_parts_of_a_mesh(settings):
    msh = unit_mesh(2, 8)
    parts = part_of(msh, lambda x: x[0] < 0.251), part_of(msh, lambda x: x[0] > 0.249)
    problem = frac.LinearProblem(*uncoupled(*(p1(part)[0] for part, _ in parts)), **settings)
    assert_solved(problem)
    if not settings:
        assert_quick(problem, 20, "factors of a sparse system")


def test_unlike_meshes_and_elements():
    corner, _ = part_of(unit_mesh(2, 8), lambda x: x[0] + x[1] < 0.26)  # some ranks have none of it
    spaces = [
        fem.functionspace(corner, ("Lagrange", 1, (2,))),
        fem.functionspace(unit_mesh(1, 40), ("Lagrange", 2)),
        fem.functionspace(unit_mesh(2, 6), ("Lagrange", 1)),
    ]
    problem = frac.LinearProblem(*uncoupled(*spaces), bcs=[on_boundary(1.0, spaces[1])])
    assert_solved(problem)
    assert_quick(problem, 20, "factors of a sparse system")
    corner.geometry.x[:] *= 2
    assert_solved(problem)


@pytest.mark.parametrize("dim", [2, 1], ids=["patch", "edge"])
@pytest.mark.parametrize("nonlinear", [False, True])
def test_exchange_with_a_part_of_the_mesh(dim, nonlinear):
    """Neither field has a reaction, so the two together have the constants in their null space."""
    msh = unit_mesh(2, 8)

    def inside(x):
        return x[0] < (0.26 if dim == 2 else 1e-9)

    part, maps = part_of(msh, inside, dim)
    entities = mesh.locate_entities(msh, dim, inside)
    msh.topology.create_connectivity(dim, 2)
    tags = mesh.meshtags(msh, dim, np.sort(entities), 1)
    measure = ufl.Measure("dx" if dim == 2 else "ds", msh, subdomain_data=tags)
    overlap = measure(1)
    (V, u, v), (W, w, z) = p1(msh), p1(part)
    if nonlinear:
        u, w = fem.Function(V), fem.Function(W)
    source = inner(ufl.SpatialCoordinate(msh)[0] - 0.5, v) * (measure if dim == 2 else dx)
    own = frac.NonlocalForm(u, v, KERNEL), frac.NonlocalForm(w, z, KERNEL)
    if nonlinear:
        flux = (u - w) + (u - w) ** 3
        F = [own[0] + inner(flux, v) * overlap - source, own[1] - inner(flux, z) * overlap]
        frac.NonlinearProblem(F, [u, w], entity_maps=maps).solve()
        residual = frac.assemble_vector(F, kind="mpi", entity_maps=maps)
        residual.ghostUpdate(addv=True, mode=True)
        assert residual.norm() < 1e-8 * np.abs(whole([u, w])).max()
        return
    a = [
        [own[0] + inner(u, v) * overlap, -inner(w, v) * overlap],
        [-inner(u, z) * overlap, own[1] + inner(w, z) * overlap],
    ]
    problem = frac.LinearProblem(a, [source, None], entity_maps=maps)
    x, b = whole(problem.solve()), whole(problem.b)
    assert np.abs(frac.to_dense(problem.A) @ x - b).max() < 1e-6 * np.abs(b).max()
    assert_quick(problem, 25, "factors of a sparse system")
    problem.bcs = [on_boundary(1.0, V)]
    assert_solved(problem)


def test_mixed_function_space():
    spaces = [p1(unit_mesh(dim, 6))[0] for dim in (1, 2)]
    mixed = ufl.MixedFunctionSpace(*spaces)
    a = L = 0
    for V, u, v in zip(spaces, ufl.TrialFunctions(mixed), ufl.TestFunctions(mixed), strict=True):
        a += frac.NonlocalForm(u, v, KERNEL) + inner(u, v) * dx(V.mesh)
        L += inner(1, v) * dx(V.mesh)
    assert whole(frac.LinearProblem(a, L).solve()) == pytest.approx(1, 1e-6)
