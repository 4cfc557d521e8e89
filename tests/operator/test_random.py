"""The promise with a margin, on awkward shapes. benchmarks/accuracy.py draws many more."""

import numpy as np
import pytest
from dolfinx import fem
from geometries import box, shuffled
from random_meshes import SHAPES, ball, graded, specks, union
from random_power_problems import Problem, draw
from support import order

import dolfinx_frac as frac
from dolfinx_frac._operator.far import FarField

MARGIN = 0.7


def p1_problem(arrays, s, tols):
    V = fem.functionspace(shuffled(*arrays, np.random.default_rng(0)), ("P", 1))
    return Problem("", V, s, 1.0, None, False, tols, {})


@pytest.mark.parallel
def test_two_far_discs():
    x, cells = ball(np.random.default_rng(0), 2, 600)
    problem = p1_problem(union([(x, cells), (x + [6.0, 1.0], cells)]), 0.9, [1e-2, 3e-3])
    assert max(problem.ratios()) <= MARGIN


@pytest.mark.parallel
@pytest.mark.parametrize("widths", [0.3, 0.7, 1.2])
def test_two_plates_with_a_thin_gap(widths):
    x, cells = box([24, 3])
    x = x * [24, 3]
    problem = p1_problem(union([(x, cells), (x + [0, 3 + widths], cells)]), 0.95, [1e-2, 4e-3])
    assert max(problem.ratios()) <= MARGIN


@pytest.mark.parallel
def test_specks_beside_a_body():
    problem = p1_problem(specks(np.random.default_rng(0), 2, 1400), 0.95, [1e-2, 1e-3])
    assert max(problem.ratios()) <= MARGIN


@pytest.mark.parametrize(("single", "rounding"), [(True, 2.0**-23), (False, 2.0**-52)])
def test_a_constant_lies_in_the_first_mode_of_each_leaf(monkeypatch, single, rounding):
    """But for rounding, which a sampled leaf divides by a mode's importance: about tol at least."""
    found, dof_bases = [], FarField.dof_bases

    def record(far):
        (coefficients,) = far.gathered(False, 1, lambda _: np.ones((1, 1, 1)))
        for leaf in np.concatenate([batch.rows for batch in far.bases.leaves]):
            modes = coefficients[far.bases.coefficients(np.array([leaf]))]
            found.append(modes[: far.bases.kept_rank[leaf]])
        return dof_bases(far)

    monkeypatch.setattr(FarField, "dof_bases", record)
    problem = p1_problem(graded(np.random.default_rng(0), 2, 2000), order(None, "smooth"), [])
    frac.assemble_matrix(problem._replace(overrides={"single_precision": single}).form(1e-3))
    shares = [np.abs(modes[1:]).max() / abs(modes[0]) for modes in found if len(modes) > 1]
    assert len(shares) > 20 and max(shares) < 10 * rounding / 1e-3


def cases():
    for k, (shape, dims) in enumerate(SHAPES.items()):
        for dim in dims:
            marks = [pytest.mark.slow] * (dim == 3 or (dim == 2 and k % 2 == 1))
            yield pytest.param(shape, dim, 10 * k + dim, marks=marks, id=f"{shape.__name__}-{dim}")


@pytest.mark.parametrize(("shape", "dim", "seed"), list(cases()))
def test_random_problem(shape, dim, seed):
    problem = draw(seed, shape, dim, size=0.7)
    assert max(problem.ratios()) <= MARGIN, problem.name


def test_specks_with_a_contrast_in_kappa():
    problem = draw(2009)
    assert max(problem._replace(tols=problem.tols[:3]).ratios()) <= MARGIN
