"""The promise on a few draws of each family. benchmarks/accuracy.py draws many more."""

import numpy as np
import pytest
from random_meshes import neck, pores
from random_problems import FAMILIES, draw, family_of
from support import operator_of

import dolfinx_frac as frac

# By family: seeds in 1D, and slow ones in 2D. They share their compiled code, with P1 in float32.
SEEDS = {
    "power": ([7], [0]),
    "laplacian": ([100, 103], [102]),
    "horizon": ([201, 208], [201]),
    "tempered": ([313], [309]),
    "profile": ([406, 409], [404]),
    "weight": ([502, 507], [503]),
    "one-sided": ([606, 602], [606]),
    "radial": ([700, 703], [701]),
    "regularised": ([803, 805], [804]),
    "capped": ([904, 906], [901]),
    "logarithmic": ([1002, 1013], [1003]),
    "ring": ([1107, 1109], [1104]),
    "integral radial": ([1204, 1205, 1211], [1209]),
    "integral callable": ([1303, 1307], [1306]),
}


def cases():
    for dim in (1, 2):
        for family, seeds in SEEDS.items():
            for seed in seeds[dim - 1]:
                yield pytest.param(family, dim, seed, marks=[pytest.mark.slow] * (dim > 1))


@pytest.mark.parametrize(("family", "dim", "seed"), list(cases()))
def test_the_promise(family, dim, seed):
    problem = draw(seed, family, dim, ("P", 1), size=0.3)
    assert max(problem.ratios()) <= 1, problem.name


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(5007, id="a narrow hill of exterior data"),
        pytest.param(5011, id="scattered errors of cut pairs"),
        pytest.param(5015, id="bodies barely within the horizon", marks=pytest.mark.parallel),
        pytest.param(5097, id="cubics in cells wider than the horizon"),
        pytest.param(5104, id="a star with little energy"),
        pytest.param(5139, id="an order at the end of a table"),
        pytest.param(6013, id="a discontinuous element where the horizon meets the boundary"),
    ],
)
def test_hard_draws(seed):
    problem = draw(seed)
    assert max(problem.ratios()) <= 1, problem.name


@pytest.mark.parametrize(
    ("family", "seed"),
    [("horizon", 201), ("one-sided", 606), ("one-sided", 602), ("integral radial", 1205)],
)
def test_each_norm_sees_a_matrix_that_is_too_large(family, seed):
    problem = draw(seed, family, 1, ("P", 1), size=0.3)
    error = problem.error(1.01 * problem.matrix(1e-4), problem.reference())
    assert 0.007 < error < 0.015


def test_the_seeds_reach_every_family_and_the_whole_range_of_tol():
    assert {family_of(seed) for seed in range(300)} == set(FAMILIES)
    tols = [tol for seed in range(30) for tol in draw(seed, "power", 1, size=0.1).tols]
    assert (min(tols), max(tols)) == (1e-6, 1e-2)


@pytest.mark.slow
def test_the_default_leaves_in_3d_have_far_blocks():
    problems = (draw(seed, "power", 3, ("P", 1)) for seed in range(20))
    problem = next(problem for problem in problems if not problem.overrides)
    form = problem.form(1e-2)
    frac.assemble_matrix(form, problem.bcs)
    assert (operator_of(form).block_table[:, 4] >= 0).any()


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("shape", [neck, pores])
def test_necks_and_pores_leave_out_part_of_their_box(shape, dim):
    x, cells = shape(np.random.default_rng(1), dim, 1400)
    edges = x[cells[:, 1:]] - x[cells[:, :1]]
    volume = np.abs(np.linalg.det(edges)).sum() / (2, 6)[dim - 2]
    assert 0.4 < volume / np.ptp(x, axis=0).prod() < 0.97
