"""The reference codes against each other, stored values and closed forms."""

import json
from itertools import permutations
from pathlib import Path

import numpy as np
import pytest
from reference import affine_energy, dense_horizon_matrix, dense_matrix
from scipy.linalg import eigh
from scipy.special import beta, gamma, gammainc

VALUES = json.loads((Path(__file__).parent / "reference" / "values.json").read_text())
AFFINE = VALUES["affine_energy"]["cases"]


def box(*axes, jitter=0.0):
    """A simplex mesh, in mixed orientation, from each axis's nodes or number of steps in (0, 1)."""
    axes = [np.linspace(0, 1, a + 1) if np.isscalar(a) else a for a in axes]
    x = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    shape, d = x.shape[:-1], len(axes)
    x = x.reshape(-1, d)
    index = np.arange(len(x)).reshape(shape)
    first = index[(slice(-1),) * d].reshape(-1, 1)
    steps = [stride // index.itemsize for stride in index.strides]
    cells = np.concatenate([first + np.cumsum([0, *path]) for path in permutations(steps)])
    shift = np.random.default_rng(0).uniform(-jitter, jitter, x.shape) / (np.array(shape) - 1)
    return x + shift * ((x > 0) & (x < 1)), cells


def affine(matrix, x):
    u = x @ np.array([1, 0.5, -0.3])[: x.shape[1]]
    return u @ matrix @ u


def energy_error(matrix, exact, free=slice(1, None)):
    """The largest relative error in energy. Dropping one dof removes the constants."""
    error, exact = (m[free][:, free] for m in (matrix - exact, exact))
    return np.abs(eigh(error, exact, eigvals_only=True)).max()


def smooth_s(d):
    return lambda x: 0.5 + 0.3 * np.sin(2 * x[0] + x[d - 1])


def smooth_kappa(x):
    return 1 + x[0] ** 2


def jump_s(x):
    return np.where(x[0] < 0.5, 0.25, 0.75)


def coefficients(case):
    if "sin" in case["s"]:
        return smooth_s(case["dim"]), smooth_kappa
    return jump_s if "where" in case["s"] else float(case["s"]), 1.0


@pytest.mark.parametrize("case", AFFINE, ids=lambda case: f"{case['dim']}d-{case['s'][:9]}")
def test_stored_affine_energies(case):
    d, (s, kappa) = case["dim"], coefficients(case)
    x, cells = box(*[2] * d)
    accuracy = 1e-7 if d < 3 else 3e-5
    matrix = dense_matrix(x, cells, s, kappa, accuracy=accuracy)
    assert affine(matrix, x) == pytest.approx(case["value"], rel=max(accuracy, 1e-6))
    assert np.abs(matrix.sum(axis=1)).max() < 1e-12 * matrix.max()
    if s is not jump_s:
        assert affine_energy(d, s, kappa) == pytest.approx(case["value"], rel=1e-6)


def test_stored_bump_problem():
    case = VALUES["bump_problem"]["cases"][0]
    axis = np.linspace(-2, 2, case["n"] + 1)
    x, cells = box(axis, axis)

    def bump(t):
        return np.exp(-1 / np.maximum(1 - 4 * t**2, 1e-3))

    def s(x):
        return 0.7 + case["eta"] * bump(x[0] + 0.4) * bump(x[1] - 0.4)

    free = np.abs(x).max(axis=1) < 0.999
    matrix = dense_matrix(x, cells, s, accuracy=3e-4)[free][:, free]
    area = (4 / case["n"]) ** 2
    u = np.linalg.solve(matrix, np.full(free.sum(), 20 * area))
    assert (area * u.sum(), u.max()) == pytest.approx((case["integral"], case["max"]), rel=1e-4)


@pytest.mark.parametrize("s", [0.0, 0.4, 0.95])
def test_affine_energy_closed_forms(s):
    a, rate, horizon = 2 - 2 * s, 3.0, 0.3
    truncated = 2 * (horizon**a / a - horizon ** (a + 1) / (a + 1))
    tempered = 2 * gamma(a) / rate**a * (gammainc(a, rate) - a / rate * gammainc(a + 1, rate))
    assert affine_energy(1, s, 2.0) == pytest.approx(4 / (a * (a + 1)), rel=1e-9)
    assert affine_energy(1, s, horizon=horizon) == pytest.approx(truncated, rel=1e-9)
    assert affine_energy(1, s, tempering=rate) == pytest.approx(tempered, rel=1e-9)


@pytest.mark.parametrize(("d", "n", "accuracy"), [(1, 7, 1e-8), (2, 3, 1e-7), (3, 2, 1e-3)])
def test_tempering_and_weight(d, n, accuracy):
    x, cells = box(*[n] * d, jitter=0.15)
    terms = {"tempering": 3.0, "weight": lambda x, y: 1 + x[0] * y[0] + (x[0] - y[d - 1]) ** 2}
    matrix = dense_matrix(x, cells, smooth_s(d), smooth_kappa, accuracy=accuracy, **terms)
    exact = affine_energy(d, smooth_s(d), smooth_kappa, **terms)
    assert affine(matrix, x) == pytest.approx(exact, rel=accuracy)


@pytest.mark.parametrize(
    "mesh",
    [box(np.append(0, np.geomspace(1e-4, 1, 12))), box(4, 4, jitter=0.25), box(1, 20)],
    ids=["graded", "unstructured", "stretched"],
)
def test_both_matrices_agree_without_truncation(mesh):
    x, cells = mesh
    s, kappa = np.random.default_rng(1).uniform((0, 0.5), (0.95, 2), (len(cells), 2)).T
    exact = dense_horizon_matrix(x, cells, s, kappa, 2.0)
    for accuracy in (3e-4, 3e-8):
        assert energy_error(dense_matrix(x, cells, s, kappa, accuracy=accuracy), exact) < accuracy


@pytest.mark.parametrize("d", [1, 2])
@pytest.mark.parametrize("horizon", [1e-3, 0.2, 0.7])
@pytest.mark.parametrize("jitter", [0.0, 0.25])
def test_horizon(d, horizon, jitter):
    x, cells = box(*[5] * d, jitter=jitter)
    for s in (0.0, 0.95):
        matrix = dense_horizon_matrix(x, cells, s, 2.0, horizon)
        exact = affine_energy(d, s, 2.0, horizon=horizon)
        assert affine(matrix, x) == pytest.approx(exact, rel=1e-8)


def test_horizon_matrix_is_nested_under_refinement():
    (x, cells), (fine_x, fine_cells) = box(3, 3), box(6, 6)
    a, b = np.moveaxis(3 * (fine_x[:, None] - x), 2, 0)
    hats = np.maximum(1 - np.abs([a, b, a - b]).max(axis=0), 0)
    fine = hats.T @ dense_horizon_matrix(fine_x, fine_cells, 0.6, 1.0, 0.27) @ hats
    assert energy_error(dense_horizon_matrix(x, cells, 0.6, 1.0, 0.27), fine) < 1e-8


@pytest.mark.parametrize(("s", "s_ext"), [(0.0, 0.3), (0.5, 0.5), (0.95, 0.8)])
def test_exterior_closed_form(s, s_ext):
    x, cells = box(6)
    term = dense_matrix(x, cells, s, 2.0, exterior=(s_ext, 8.0)) - dense_matrix(x, cells, s, 2.0)
    # u = min(x, 1 - x), and rho = 4 (x^-sigma + (1 - x)^-sigma) / sigma.
    u, sigma = np.minimum(x, 1 - x)[:, 0], s + s_ext
    t, w = np.polynomial.legendre.leggauss(20)
    integral = (
        0.5 ** (3 - sigma) / (3 - sigma) + w @ (((1 - t) / 4) ** 2 * ((3 + t) / 4) ** -sigma) / 4
    )
    assert u @ term @ u == pytest.approx(16 * integral / sigma, rel=1e-8)
    if sigma < 1:
        assert x[:, 0] @ term @ x[:, 0] == pytest.approx(
            8 / sigma * (1 / (3 - sigma) + beta(3, 1 - sigma)), rel=1e-8
        )


@pytest.mark.parametrize(("d", "accuracy"), [(2, 1e-7), (3, 1e-4)])
def test_exterior_agrees_with_a_meshed_collar(d, accuracy):
    x, cells = box(7, 7) if d == 2 else box(3, 3, 2)
    centre = x[cells].mean(axis=1)
    if d == 2:  # a ring: the collar also fills its hole
        radius = np.abs(centre - 0.5).max(axis=1)
        inside = (radius > 1 / 14) & (radius < 5 / 14)
    else:
        inside = centre[:, 0] < 2 / 3
    lower, upper = np.zeros(len(x), dtype=bool), np.zeros(len(x), dtype=bool)
    lower[cells[inside]], upper[cells[~inside]] = True, True
    free = lower & ~upper & np.all((x > 0) & (x < 1), axis=1)
    options = {"exterior": (0.6, 3.0), "accuracy": accuracy}
    if d == 2:

        def within(x):
            radius = np.abs(x[:2] - 0.5).max(axis=0)
            return (radius > 1 / 14) & (radius < 5 / 14)

        s, kappa = smooth_s(d), smooth_kappa
        both = (
            lambda x: np.where(within(x), s(x), 0.6),
            lambda x: np.where(within(x), kappa(x), 3),
        )
    else:
        s, kappa = 0.3, 1.0
        both = (np.where(inside, s, 0.6), np.where(inside, kappa, 3.0))
    bare = dense_matrix(x, cells[inside], s, kappa, **options)
    assert energy_error(bare, dense_matrix(x, cells, *both, **options), free) < 2 * accuracy


@pytest.mark.parametrize(("d", "accuracy"), [(2, 1e-8), (3, 1e-5)])
def test_exterior_of_an_affine_function_is_the_same_on_every_mesh(d, accuracy):
    coarse, fine = (
        affine(dense_matrix(x, cells, 0.2, exterior=(0.6, 1.0), accuracy=accuracy), x)
        for x, cells in (box(*[1] * d), box(*[2] * d, jitter=0.15))
    )
    assert coarse == pytest.approx(fine, rel=2 * accuracy)


def test_unsupported_input_is_refused():
    x, cells = box(3)
    with pytest.raises(ValueError, match="not smooth"):
        dense_matrix(x, cells, jump_s)
    with pytest.raises(ValueError, match="plain power"):
        dense_matrix(x, cells, 0.5, exterior=(0.5, 1.0), tempering=1.0)
    with pytest.raises(ValueError, match="without sharing"):
        dense_matrix(np.array([[0.0], [1], [1], [2]]), [[0, 1], [2, 3]], 0.5)
