"""What a curved boundary is taken to add to a mesh, against known volumes."""

import numpy as np
import pytest
from dolfinx import mesh
from meshes import unit_ball
from support import WORLD, jittered_mesh

from dolfinx_frac._cells.cells import Cells
from dolfinx_frac._cells.slivers import sliver_shares

pytestmark = pytest.mark.parallel


def volumes(msh):
    """Return those of the mesh and of its slivers."""
    cells = Cells(msh)
    own = cells.cell_volumes()
    return WORLD.allreduce(own.sum()), WORLD.allreduce(own @ sliver_shares(cells).sum(axis=1))


@pytest.mark.parametrize(("dim", "ball"), [(2, np.pi), (3, 4 * np.pi / 3)])
@pytest.mark.parametrize("stretch", [1.0, 1.3])
def test_slivers_fill_an_ellipsoid(dim, ball, stretch):
    msh = unit_ball(WORLD, dim, 8)
    msh.geometry.x[:, 0] *= stretch
    inside, slivers = volumes(msh)
    assert slivers == pytest.approx(stretch * ball - inside, 0.06)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("n", [1, 4])
def test_a_box_has_none(dim, n):
    assert volumes(jittered_mesh(dim, n))[1] < 1e-14


def test_a_polygon_has_none_once_its_sides_are_split():
    msh = unit_ball(WORLD, 2, 2)
    msh.topology.create_entities(1)
    assert volumes(mesh.refine(msh)[0])[1] < 1e-14
