"""Meshes that are not a plain domain, as a user meets them."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import mesh
from meshes import from_arrays, from_gmsh
from pieces_of_mesh import beside, cracked, grid, joined, moved, welded
from support import WORLD, affine_energy_of, p1, unit_mesh

import dolfinx_frac as frac
from dolfinx_frac._cells import topology
from dolfinx_frac._cells.versions import geometry_dofmap

pytestmark = pytest.mark.parallel
KERNEL = frac.FractionalKernel(0.3)


def energy(msh):
    return affine_energy_of(msh, KERNEL, tol=1e-3)


def with_topology(msh, count, cells):
    """Give a mesh on one rank other vertices, and leave its geometry as it is."""
    if dolfinx.__version__.startswith("0.9"):
        pytest.skip("DOLFINx 0.9 builds a topology in another way")
    old, vertices = msh.topology, dolfinx.graph.adjacencylist(cells.astype(np.int32))
    maps = dolfinx.common.IndexMap(msh.comm, count), old.index_map(old.dim)
    order = np.asarray(old.original_cell_index)
    new = dolfinx.cpp.mesh.Topology(old.cell_type, *maps, vertices._cpp_object, order)
    whole = dolfinx.cpp.mesh.Mesh_float64(msh.comm, new, msh.geometry._cpp_object)
    return mesh.Mesh(whole, ufl.Mesh(msh.ufl_domain().ufl_coordinate_element()))


def relabelled(msh, points):
    """Let the cells' corners share a vertex if ``points`` of their coordinates are equal."""
    corners = msh.geometry.x[geometry_dofmap(msh)]
    keys, labels = np.unique(points(corners).reshape(-1, 3).round(9), axis=0, return_inverse=True)
    return with_topology(msh, len(keys), labels.reshape(corners.shape[:2]))


@pytest.mark.parametrize(("dim", "n"), [(1, 64), (2, 6), (3, 3)])
def test_a_periodic_mesh_is_refused_by_name(dim, n):
    _, u, v = p1(relabelled(unit_mesh(dim, n, MPI.COMM_SELF), lambda x: x.round(9) % [1, 9, 9]))
    with pytest.raises(NotImplementedError, match="periodic"):
        frac.LinearProblem(
            frac.fractional_laplacian(u, v, 0.4) + u * v * ufl.dx, v * ufl.dx
        ).solve()


def test_geometry_nodes_that_each_cell_has_to_itself():
    x, cells = grid(2, 4)
    nodes = np.arange(cells.size).reshape(cells.shape)
    msh = relabelled(from_arrays(MPI.COMM_SELF, x[cells.ravel()], nodes), lambda x: x)
    assert energy(msh) == pytest.approx(energy(from_arrays(MPI.COMM_SELF, x, cells)), 1e-3)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize(("scale", "shift"), [(0.37, 0.31), (1, 0.6)], ids=["inside", "crossing"])
def test_parts_that_overlap(dim, scale, shift):
    msh = from_arrays(WORLD, *joined(grid(dim, 4), moved(grid(dim, 4), scale, shift)))
    with pytest.raises(ValueError, match=r"overlap: cell \d+.* at \[.*fragment"):
        energy(msh)


def test_a_mesh_is_surveyed_once_and_again_when_it_has_moved(monkeypatch):
    calls, survey = [], topology.survey_mesh
    monkeypatch.setattr(topology, "survey_mesh", lambda *a: calls.append(1) or survey(*a))
    msh = unit_mesh(2, 4)
    assert energy(msh) == energy(msh) and len(calls) == 1
    x = msh.geometry.x
    x[np.isclose(x[:, :2], 0.5).all(axis=1), 0] += 0.3
    with pytest.raises(ValueError, match="overlap.*untangle"):
        energy(msh)


@pytest.mark.parametrize(
    "part",
    [*(joined(grid(d, n), beside(d, n, 1)) for d, n in [(1, 8), (2, 4), (3, 2)]), cracked(2, 4)],
    ids=["intervals", "squares", "cubes", "crack"],
)
def test_duplicate_vertices_leave_a_continuous_function_its_energy(part):
    with pytest.warns(frac.AccuracyWarning, match="duplicate vertices.*crack.*merge"):
        found = energy(from_arrays(WORLD, *part))
    assert found == pytest.approx(energy(from_arrays(WORLD, *welded(part))), 1e-3)


@pytest.mark.parametrize("dim", [2, 3])
def test_hanging_nodes(dim):
    with pytest.raises(ValueError, match="hanging nodes.*fragment"):
        energy(from_arrays(WORLD, *welded(joined(grid(dim, 2), beside(dim, 4, 1)))))


def two_parts(dim, second, fragment=False):
    """Mesh the unit square or cube, and another box given by its corner and its side."""

    def draw(model):
        add = model.occ.addRectangle if dim == 2 else model.occ.addBox
        for x, side in [(0.0, 1.0), second]:
            y = (1 - side) / 2
            add(x, y, y * (dim == 3), *[side] * dim)
        if fragment:
            model.occ.fragment([(dim, 1)], [(dim, 2)])
        model.occ.synchronize()
        model.addPhysicalGroup(dim, [tag for _, tag in model.getEntities(dim)], 1)

    pytest.importorskip("gmsh")
    return from_gmsh(WORLD, dim, 0.3 if dim == 2 else 0.6, draw)[0]


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_gmsh_models_without_a_fragment_and_with_one(dim):
    for second, fault in [((0.3, 0.4), "overlap"), ((1.0, 0.4), "without matching")]:
        with pytest.raises(ValueError, match=fault):
            energy(two_parts(dim, second))
    mended = two_parts(dim, (0.3, 0.4), fragment=True)
    assert energy(mended) == pytest.approx(energy(unit_mesh(dim, 3)), 2e-3)


def test_gmsh_parts_side_by_side():
    with pytest.warns(frac.AccuracyWarning, match="duplicate vertices"):
        found = energy(two_parts(2, (1.0, 1.0)))
    assert found == pytest.approx(energy(two_parts(2, (1.0, 1.0), fragment=True)), 2e-3)
