"""The promise on stretched cells, with no warning."""

import numpy as np
import pytest
import scipy.integrate
from geometries import box, shuffled
from support import dense, energy_error, function, p1, reference_matrix, scalar

import dolfinx_frac as frac


def stretched(counts, sides, jitter=0.0):
    x, cells = box(counts, jitter)
    return shuffled(x * sides, cells, np.random.default_rng(0))


def assert_promise(msh, s, tols):
    V, u, v = p1(msh)
    exact = reference_matrix(V, s, accuracy=min(tols) / 30)
    for tol in tols:
        A = dense(frac.NonlocalForm(u, v, frac.FractionalKernel(s), tol=tol))
        assert energy_error(A, exact) <= tol


@pytest.mark.parametrize(("aspect", "jitter"), [(20, 0.25), (100, 0.0)])
@pytest.mark.parametrize("s", [0.05, 0.9, lambda x: 0.5 + 0.2 * x[0]], ids=["low", "high", "slope"])
def test_triangles_against_the_dense_reference(aspect, jitter, s):
    assert_promise(stretched([3, 3], [1, 1 / aspect], jitter), s, [1e-2, 1e-4])


@pytest.mark.slow
@pytest.mark.parametrize("sides", [(2, 0.1, 0.05), (1, 1, 0.1)], ids=["needles", "flat"])
def test_tetrahedra_against_the_dense_reference(sides):
    assert_promise(stretched([2, 2, 1] if sides[0] == 2 else [1, 1, 2], sides), 0.7, [1e-2, 1e-3])


def plate_energy(height, s, axis):
    """The energy of u = x[axis] on (0, 1)² × (0, height), by pyramids in x - y."""
    x, w = np.polynomial.legendre.leggauss(10)
    cuts = np.append(0, 2.0 ** np.arange(-16, 1))[:, None]
    x, w = (cuts[:-1] + np.diff(cuts, axis=0) * (x + 1) / 2), np.diff(cuts, axis=0) * w / 2
    (a, b), w, powers = np.meshgrid(x, x), w.ravel(), 2 - 2 * s + np.arange(4)
    radial = np.tensordot(1 / powers, [a**0, -1 - a - b, a + b + a * b, -a * b], 1)
    faces = (np.roll([a**0, a, b], k, 0).T * [1, 1, height] for k in range(3))
    values = sum(z[..., axis] ** 2 * (z**2).sum(axis=2) ** (-1.5 - s) for z in faces)
    return 8 * height**2 * w @ (values * radial) @ w


@pytest.mark.slow
@pytest.mark.parametrize(("aspect", "s"), [(20, 0.9), (100, 0.2), (1000, 0.7)])
def test_layers_of_flat_tetrahedra_against_mesh_free_energies(aspect, s):
    x, cells = box([2, 2, 3])
    x[:, 2] = np.expm1(2 * x[:, 2]) / np.expm1(2) / aspect
    V = p1(shuffled(x, cells, np.random.default_rng(0)))[0]
    kernel = frac.FractionalKernel(s)
    for axis in (0, 2):
        u = function(V, lambda x, axis=axis: x[axis])
        energy = scalar(frac.NonlocalForm(u, u, kernel))
        assert energy == pytest.approx(plate_energy(1 / aspect, s, axis), 1e-4)


def strip_energy(height, s, axis):
    """The energy of u = x[axis] on (0, 1) × (0, height), in polar coordinates of x - y."""

    def along_ray(log_slope):
        c, n = 1 / np.sqrt(1 + np.exp(2 * np.array([log_slope, -log_slope])))
        end, powers = min(1 / c, height / n), 2 - 2 * s + np.arange(3)
        radial = np.dot([height, -c * height - n, c * n], end**powers / powers)
        return (c, n)[axis] ** 2 * radial * c * n

    corner = np.log(height)
    halves = (corner - 40, corner), (corner, 0), (0, 40)
    return 4 * sum(scipy.integrate.quad(along_ray, *h, epsabs=0, epsrel=1e-9)[0] for h in halves)


@pytest.mark.parallel
@pytest.mark.parametrize("s", [0.2, 0.85])
@pytest.mark.parametrize("shape", ["grid", "jittered", "boundary layer"])
def test_an_aspect_ratio_of_1000_against_mesh_free_energies(shape, s):
    x, cells = box([8, 8], 0.25 * (shape == "jittered"))
    if shape == "boundary layer":
        x[:, 1] = np.expm1(8 * x[:, 1]) / np.expm1(8)
    height = 0.2 if shape == "boundary layer" else 1e-3
    V = p1(shuffled(x * [1, height], cells, np.random.default_rng(0)))[0]
    kernel = frac.FractionalKernel(s)
    for axis in range(2):
        u = function(V, lambda x, axis=axis: x[axis])
        energy = scalar(frac.NonlocalForm(u, u, kernel))
        assert energy == pytest.approx(strip_energy(height, s, axis), 1e-4)
