"""Traced and compiled functions against NumPy, and functions that must not be traced."""

import itertools
import math

import numpy as np
import pytest
import scipy.special

from dolfinx_frac._kernels.elementary import OPERATIONS
from dolfinx_frac._kernels.formula import compile_formula
from dolfinx_frac._kernels.tracing import Untraceable, trace

RNG = np.random.default_rng(0)
EDGES = [
    0.0,
    5e-324,
    1e-310,
    1e-200,
    1e-17,
    0.5,
    1,
    2,
    3,
    709.7,
    710,
    745,
    747,
    1e9,
    1e200,
    1.7e308,
]
EDGES = np.array([np.nan, np.inf, -np.inf, *EDGES, *-np.array(EDGES)])
MATRIX, CENTRE = RNG.uniform(size=(3, 3)), RNG.uniform(size=3)


def assert_as_numpy(function, x, y, rtol, atol=0.0):
    computed = compile_formula(trace(function))(x, y)
    with np.errstate(all="ignore"):
        expected = np.broadcast_to(function(x.copy(), y.copy()), (1, x.shape[1]))[0]
    np.testing.assert_allclose(computed, expected.astype(float), rtol, atol)


def arguments():
    """Return pairs of numbers: sorted ones of all sizes, then each edge case in all lanes."""
    sizes = np.r_[np.geomspace(1e-300, 1e300, 1024), np.geomspace(1e-9, 1e9, 4096)]
    sizes = np.r_[sizes, np.linspace(0, 8, 2048), np.pi / 2 * np.arange(512), 1 + sizes[:2048]]
    first = np.r_[sizes, -sizes]
    edges = np.array(list(itertools.product(EDGES, EDGES))).T
    pairs = np.c_[[first, RNG.normal(0, 2, len(first))], edges.repeat(16, axis=1), edges]
    return np.tile(pairs[0], (3, 1)), np.tile(pairs[1], (3, 1))


@pytest.mark.parametrize("name", sorted(OPERATIONS.keys() - {"where"}))
def test_each_operation(name):
    ufunc = getattr(np, name)
    rtol = 3e-13 if name in ("power", "exp2") else 1e-15  # they round an exponent of up to 700
    assert_as_numpy(lambda x, y: ufunc(*(x[0], y[0])[: ufunc.nin]), *arguments(), rtol, 2e-323)


@pytest.mark.parametrize("exponent", [0, 1, 2, 3, 7, 16, -1, -2.0, 0.5, 1.5, -2.5, 0.3, 17])
def test_constant_exponents(exponent):
    x = np.tile(np.r_[0, np.nan, np.linspace(-9, 9, 62)], (3, 1))
    assert_as_numpy(lambda x, y: x[0] ** exponent, x, x, 2e-14)


def distance(x, y):
    return np.linalg.norm(x - y, axis=0)


def works_in_place(x, y):
    z, w = x - y, y.copy()
    first = z[0]
    z[1] = 2.0
    z *= z
    return first + np.sqrt(z.sum(0), out=w[2]) + w[2]


def accumulates(x, y):
    total = np.zeros_like(x[0])
    for a, b in zip(x, y, strict=True):
        total += (a - b) ** 2
    return total + np.ones(x.shape[1]) + np.full_like(total, 2.0)


TRACEABLE = {
    "number": lambda x, y: 2,
    "row": lambda x, y: x[:1] * y[-1:],
    "norms": lambda x, y: distance(x, y) + np.linalg.norm((x - y).T, 1, axis=1),
    "reductions": lambda x, y: np.prod(x, 0) + (x * y).mean(0) + np.max(x, axis=0) - y.min(0),
    "einsum": lambda x, y: np.einsum("in,ij,jn->n", x - y, MATRIX, x - y),
    "matrices": lambda x, y: CENTRE @ (MATRIX @ x) + np.dot(y.T, CENTRE) + CENTRE.dot(x),
    "broadcast": lambda x, y: np.sum((x - CENTRE[:, None]) * np.cross(x, y, axis=0), axis=0),
    "stack": lambda x, y: np.stack([x[0], y[1]]).sum(0) + np.vstack([x, y])[[0, 4]].prod(0),
    "plain arrays": lambda x, y: (
        np.exp(-abs(np.array([x[0], y[1]]) ** 3)).sum(0) / np.asarray(y)[0]
    ),
    "where": lambda x, y: np.where((x[0] < y[0]) & ~(x[1] >= 0) | (y[2] > 1), np.log(x[1]), 2),
    "indicator": lambda x, y: (distance(x, y) < 2) * (x[0] > 0) * 3 + (1 - (y[0] > 0)),
    "cast": lambda x, y: (x[0] > 0).astype(float) + (y[0] > 0).astype(np.float64),
    "clip": lambda x, y: np.clip(x[0], -0.5, y[0]) + x[1].clip(0, None) + np.clip(y[1], None, 1),
    "series": lambda x, y: sum(np.cos(k * x[0]) * abs(y[0]) ** (0.1 / k) for k in range(1, 9)),
    "sinc": lambda x, y: np.sinc(distance(x, y)) + np.polyval([1, 2, 3], x[0]),
    "NumPy's numbers": lambda x, y: np.float32(0.1) * x[0] + np.array(2) ** y[0] + np.int64(3),
    "loop over points": lambda x, y: [p @ q for p, q in zip(x.T, y.T, strict=True)],
    "works in place": works_in_place,
    "accumulates": accumulates,
}


@pytest.mark.parametrize("name", TRACEABLE)
def test_array_expressions(name):
    x, y = RNG.normal(size=(2, 3, 200))
    y[:, 0] = x[:, 0]
    assert_as_numpy(TRACEABLE[name], x, y, 1e-13, 1e-14)


def masks(x, y):
    r = distance(x, y)
    r[r > 100] = 0
    return r


def catches(x, y):
    try:
        return x[0] if np.all(x[0] > 100) else y[0]
    except Exception:
        return y[0]


def writes_to_numbers(x, y):
    total = np.zeros(x.shape[1])
    total += x[0]
    return total


CALLS = itertools.count()
UNTRACEABLE = {
    "branch": lambda x, y: x[0] if (x[0] > 100).any() else y[0],
    "branch on equality": lambda x, y: [1 if p == 0.5 else 2 for p in x[0]],
    "Python's max": lambda x, y: [max(p, 0) for p in x[0]],
    "caught exception": catches,
    "mask": masks,
    "greatest of the points": lambda x, y: x[0] / x[0].max(),
    "mean of the points": lambda x, y: x[0] - np.mean(x[0]),
    "norm without an axis": lambda x, y: np.linalg.norm(x - y),
    "first point": lambda x, y: x[0, 0] + y[0, 0],
    "reversed points": lambda x, y: x[0, ::-1],
    "running sum": lambda x, y: x[0].cumsum(),
    "number of points": lambda x, y: x[0] * x.shape[1],
    "index of the point": lambda x, y: x[0] + np.arange(x.shape[1]),
    "state": lambda x, y: x[0] + next(CALLS),
    "random": lambda x, y: x[0] + RNG.uniform(),
    "SciPy": lambda x, y: scipy.special.j0(x[0]),
    "SciPy's namesake": lambda x, y: scipy.special.expm1(x[0]),
    "table": lambda x, y: np.interp(x[0], [0, 1], [1, 2]),
    "math": lambda x, y: np.vectorize(math.exp)(x[0]),
    "cast": lambda x, y: x[0].astype(int),
    "narrow type": lambda x, y: np.add(x[0], y[0], dtype=np.float32),
    "complex": lambda x, y: np.exp(1j * x[0]).real,
    "sum of truth values": lambda x, y: (x[0] > 0) + (y[0] > 0),
    "replaces NaN": lambda x, y: np.nan_to_num(np.sqrt(x[0])),
    "masked ufunc": lambda x, y: np.divide(1, x[0], out=y[0], where=x[0] > 0),
    "masked array": lambda x, y: np.ma.log(x[0]).filled(1.0),
    "edits its arguments": lambda x, y: np.subtract(x, y, out=x)[0],
    "writes to numbers": writes_to_numbers,
    "too long": lambda x, y: sum(np.cos(k * x[0]) for k in range(1000)),
}


@pytest.mark.parametrize("name", UNTRACEABLE)
def test_what_is_not_one_formula_is_refused(name):
    with pytest.raises(Untraceable):
        trace(UNTRACEABLE[name])


def test_new_constants_need_no_new_code():
    first, second = (compile_formula(trace(lambda x, y, c=c: c * x[0] + 9)) for c in (2.0, 3.0))
    x = np.ones((3, 1))
    assert first.address == second.address and (first(x, x), second(x, x)) == (11, 12)
