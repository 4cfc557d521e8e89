"""The survey on arrays. Each rank gets a run of the cells, so parts lie on different ranks."""

import itertools

from mpi4py import MPI

import numpy as np
import pytest
import scipy.optimize
import scipy.spatial
from pieces_of_mesh import beside, cracked, grid, joined, moved, sphere, turned, welded

from dolfinx_frac._survey.boxes import around, meeting
from dolfinx_frac._survey.shapes import feasible
from dolfinx_frac._survey.survey import Survey, survey_mesh

WORLD = MPI.COMM_WORLD
pytestmark = pytest.mark.parallel
SPACES = pytest.mark.parametrize(("dim", "gdim"), [(1, 1), (2, 2), (3, 3), (1, 2), (1, 3), (2, 3)])


def survey(part):
    """Return the survey of all cells."""
    x, cells = part
    mine = np.array_split(cells, WORLD.size)[WORLD.rank]
    found = survey_mesh(WORLD, x[mine], mine, x.shape[1], lambda c: f"<{x[mine[c]].mean(axis=0)}>")
    return Survey(*(np.vstack(WORLD.allgather(each)) for each in found[:3]), *found[3:])


def place(message):
    return np.array(message.split("<[")[1].split("]>")[0].split(), float)


def assert_plain(part):
    found = survey(part)
    assert (found.duplicates, found.mismatch) == (None, None) and not found.seams.any()
    assert np.array_equal(found.vertices, part[1])
    return found


@SPACES
def test_plain_meshes_raise_no_alarm(dim, gdim):
    x, cells = grid(dim, 6)
    part = x, np.random.default_rng(0).permuted(cells, axis=1)
    assert assert_plain(turned(part, gdim)).boundary.sum() == (2, 24, 432)[dim - 1]
    assert_plain(turned(grid(dim, 1), gdim))
    for scale, shift in [(1e-90, 0), (1e90, 0), (1e-3, 1e7)]:
        assert_plain(moved(turned(part, gdim), scale, shift))
    assert_plain(turned(moved(part, np.array([1e-6, 1, 1e-3])[:dim]), gdim))
    assert_plain(turned((x ** (7 if dim == 3 else 14), cells), gdim))
    assert_plain(turned(joined(part, beside(dim, 5, 1 + 1e-6)), gdim))
    holes = np.random.default_rng(0).random(len(cells)) < 0.4
    assert_plain(turned((x, cells[~holes]), gdim))


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_body_in_the_hole_of_another_and_so_on_down(dim):
    x, cells = moved(grid(dim, 4), 2, -1)
    frame = x, cells[np.abs(x[cells].mean(axis=1)).max(axis=1) > 0.5]
    assert_plain(turned(joined(*(moved(frame, 0.45**k) for k in range(40)))))


@pytest.mark.parametrize("dim", [2, 3])
def test_random_points_with_slivers(dim):
    x = np.random.default_rng(dim).random((400, dim))
    assert_plain((x, scipy.spatial.Delaunay(x).simplices))


@pytest.mark.parametrize("gdim", [2, 3])
def test_closed_manifolds_and_junctions(gdim):
    assert not assert_plain(joined(sphere(gdim, 5), moved(sphere(gdim, 4), 0.7))).boundary.any()
    x, cells = grid(gdim - 1, 4)
    floor, wall = (np.insert(x, c, at, axis=1) for c, at in ((1, 0.0), (0, 0.5)))
    tee = joined((floor, cells), (wall, cells))
    assert_plain(turned(welded(tee)))
    assert survey(turned(tee)).duplicates and not survey(turned(tee)).mismatch
    assert survey(turned(joined((floor, cells), (wall + 0.1 * np.eye(gdim)[0], cells)))).mismatch
    assert survey(joined(sphere(gdim, 5), moved(sphere(gdim, 4), 1, 0.3))).mismatch
    with pytest.raises(ValueError, match="overlap"):
        survey(joined(sphere(gdim, 3), sphere(gdim, 3)))


@SPACES
@pytest.mark.parametrize("n", [1, 2, 5])
def test_periodic(dim, gdim, n):
    x, cells = grid(dim, n)
    mine = np.array_split(cells, WORLD.size)[WORLD.rank]
    corners = turned((x, cells), gdim)[0][mine]
    with pytest.raises(NotImplementedError, match="periodic"):
        survey_mesh(WORLD, corners, mine % (n * (n + 1) ** (dim - 1)), gdim, str)


@SPACES
def test_overlaps(dim, gdim):
    x, cells = part = grid(dim, 4)
    folded = x + 0.3 * np.eye(dim)[0] * (x == 0.5).all(axis=1, keepdims=True)
    for bad in [
        joined(part, moved(part, 0.37, 0.31)),
        joined(part, moved(grid(dim, 1), 1e-5, [0.3, 0.35, 0.4][:dim])),
        joined(part, moved(grid(dim, 2), 0.5, 0.25)),  # on the same vertices
        joined(part, moved(part, 1, 0.9)),
        joined(part, part),
        (x, np.vstack([cells, cells[len(cells) // 2, ::-1]])),
        (folded, cells),
    ]:
        with pytest.raises(ValueError, match="overlap.*fragment"):
            survey(turned(bad, gdim))


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_thin_overlap_and_its_place(dim):
    with pytest.raises(ValueError, match="overlap") as error:
        survey(joined(grid(dim, 8), beside(dim, 8, 1 - 1e-5)))
    assert abs(place(str(error.value))[0] - 1) < 1 / 8


@pytest.mark.parametrize("dim", [2, 3])
def test_bars_that_cross_with_no_vertex_in_each_other(dim):
    sizes = np.array([[9, 1, 1], [1, 9, 3]])[:, :dim]
    with pytest.raises(ValueError, match="overlap"):
        survey(joined(*(moved(grid(dim, 1), size, -0.4 * size) for size in sizes)))


@SPACES
def test_duplicates_are_merged(dim, gdim):
    x, cells = pair = joined(grid(dim, 4), beside(dim, 4, 1))
    soup = x[cells].reshape(-1, dim), np.arange(cells.size).reshape(cells.shape)
    for part in [pair, soup, *([cracked(dim, 4)] if dim > 1 else [])]:
        y = turned(part, gdim)[0]
        found = survey((y + np.random.default_rng(0).uniform(-1e-10, 1e-10, y.shape), part[1]))
        assert "duplicate vertices" in found.duplicates and found.mismatch is None
        right = welded(part)
        labels = np.stack([found.vertices.ravel(), right[1].ravel()], axis=1)
        assert len(np.unique(labels, axis=0)) == len(np.unique(found.vertices)) == len(right[0])
        assert np.array_equal(found.boundary, survey(right).boundary)
    assert survey(pair).seams.sum() == (2, 8, 64)[dim - 1]
    assert abs(place(survey(pair).duplicates)[0] - 1) < 1 / 4


@pytest.mark.parametrize(("dim", "gdim"), [(2, 2), (3, 3), (2, 3)])
def test_parts_that_touch_without_matching(dim, gdim):
    hanging = welded(joined(grid(dim, 2), beside(dim, 4, 1)))
    small = moved(grid(dim, 1), 1e-3, [1, 0.3, 0.4][:dim])
    for part in [hanging, joined(grid(dim, 3), beside(dim, 4, 1)), joined(grid(dim, 2), small)]:
        assert "hanging nodes" in survey(turned(part, gdim)).mismatch
    assert abs(place(survey(hanging).mismatch)[0] - 1) < 1 / 2


def test_faces_with_the_same_vertices_and_other_diagonals():
    x, cells = beside(3, 2, 1)
    x[:, 1] = 1 - x[:, 1]
    assert survey(welded(joined(grid(3, 2), (x, cells)))).mismatch


def test_large_ids():
    x, cells = grid(3, 3)
    mine = np.array_split(cells, WORLD.size)[WORLD.rank]
    assert WORLD.allreduce(survey_mesh(WORLD, x[mine], mine << 40, 3, str).boundary.sum()) == 108


@pytest.mark.parametrize(("gdim", "few"), list(itertools.product([1, 2, 3], [1, 37, 900])))
def test_boxes_against_all_pairs(gdim, few):
    random = np.random.default_rng(few)
    a, b = (around(random.random((1, gdim, n)), random.random(n) ** 9 / 5) for n in (few, 1000))
    right = ((a[0, :, :, None] <= b[1, :, None]) & (b[0, :, None] <= a[1, :, :, None])).all(axis=0)
    found = np.zeros(right.shape, int)
    for pairs in meeting(a, b):
        np.add.at(found, pairs, 1)
    assert right.any() and np.array_equal(found, right)


@pytest.mark.parametrize("size", [2, 3])
def test_feasibility_against_linear_programming(size):
    values = np.random.default_rng(0).normal(size=(size, 4, 100))
    right = [
        scipy.optimize.linprog(np.zeros(size), -each, np.zeros(4), np.ones((1, size)), [1]).success
        for each in values.T
    ]
    assert list(feasible(values)) == right
