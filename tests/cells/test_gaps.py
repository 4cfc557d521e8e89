"""What the rules and the far field are told of a mesh's shape, on any number of ranks."""

import numpy as np
import pytest
from geometries import box, shuffled
from random_meshes import ball, corner, dumbbell, union

from dolfinx_frac._cells.cells import Cells
from dolfinx_frac._cells.geometry import read_geometry
from dolfinx_frac._cells.topology import surveyed

pytestmark = pytest.mark.parallel


def examined(x, cells):
    owned = Cells(shuffled(x, cells, np.random.default_rng(0)))
    return surveyed(owned, read_geometry(owned))[1]


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("shape", [ball, corner])
def test_ordinary_meshes_pay_nothing(shape, dim):
    assert examined(*shape(np.random.default_rng(0), dim, 500)) == (1, False)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize(("count", "gap", "narrow"), [(2, 0.1, True), (5, 2.0, False)])
def test_boxes_in_a_row(dim, count, gap, narrow):
    x, cells = box([4] * dim, jitter=0.1)
    bodies = [(x + k * (1 + gap) * np.eye(dim)[0], cells) for k in range(count)]
    assert examined(*union(bodies)) == (count, narrow)


def test_a_neck_joins_and_a_slit_is_a_gap():
    assert examined(*dumbbell(np.random.default_rng(0), 2, 500))[0] == 1
    x, cells = box([9, 9])
    centres = x[cells].mean(axis=1)
    assert examined(x, cells[(abs(centres[:, 0] - 0.5) > 0.05) | (centres[:, 1] < 1 / 3)]) == (
        1,
        True,
    )


def test_one_cell_leaves_other_ranks_empty():
    assert examined(np.eye(3, 2), np.array([[0, 1, 2]])) == (1, False)
