"""The load 2 ∫ v(x) ∫ g(y) γ dy dx of data off the mesh, by the divergence theorem.

Let z = y - x, r = |z| and F(r) = ∫_r^∞ γ ρ^(d-1) dρ. For g that is zero on the mesh,

    ∫ g γ dy = ∫ ∇g · z F(r) / r^d dy

So data are given by their gradient: a jump across flat faces, or vectors at points. Nothing is
sampled, and no feature can be missed.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.special import gamma, gammaincc

from .rules import gauss, simplex_rule

_FACE_POINTS = (1, 96, 40)  # by dimension: along each axis of a face
_FACE_REACH = (0, 1e7, 1e4)  # by dimension: in distances from x; the rest of a face is left out


def power_flux(r, sigma, horizon=np.inf):
    """F for γ = r^-(d + σ), up to a horizon."""
    return np.maximum(r**-sigma - horizon**-sigma, 0) / sigma


def tempered_flux(r, sigma, rate):
    """F for γ = exp(-rate r) / r^(d + σ), from the incomplete gamma function's recurrence."""
    z = np.minimum(rate * r, 600.0)
    power = z**-sigma * np.exp(-z)
    upper = gamma(2 - sigma) * gammaincc(2 - sigma, z)
    return rate**sigma * (power - (upper - z * power) / (1 - sigma)) / sigma


class Slopes(NamedTuple):
    """A rule for the gradient: points (n, d), and ∇g times their weights (n, d)."""

    points: np.ndarray
    vectors: np.ndarray

    def seen_from(self, x, horizon):
        """Return r and ∇g · z, each of shape (len(x), n)."""
        z = self.points - x[:, None]
        return np.linalg.norm(z, axis=2), (z * self.vectors).sum(axis=2)


class Face(NamedTuple):
    """A rectangle, which may be unbounded. Across it g rises by `jump` along the first axis."""

    axes: np.ndarray  # (d, d) orthonormal rows: the normal, then the tangents
    low: np.ndarray  # (d,) coordinates along those; the first is the plane's
    high: np.ndarray
    jump: float

    def seen_from(self, x, horizon):
        """As for `Slopes`, with a rule that is graded towards each x."""
        dim = x.shape[1]
        low = self.low - x @ self.axes.T
        high = self.high - x @ self.axes.T
        height = low[:, :1]
        distance = np.linalg.norm(np.clip(0, low, high), axis=1, keepdims=True) + 1e-100
        chord = np.sqrt(np.maximum(horizon**2 - height**2, 0))
        reach = np.minimum(_FACE_REACH[dim - 1] * np.maximum(distance, 1e-2), chord)
        nodes, weights = gauss(_FACE_POINTS[dim - 1])
        squares = height**2
        flux = self.jump * height
        for k in range(1, dim):
            start, end = (np.arcsinh(e[:, [k]].clip(-reach, reach) / distance) for e in (low, high))
            u = start + (end - start) * nodes
            lengths = (end - start) * weights * distance * np.cosh(u)
            squares = (squares[:, :, None] + (distance * np.sinh(u))[:, None] ** 2).reshape(
                len(x), -1
            )
            flux = (flux[:, :, None] * lengths[:, None]).reshape(len(x), -1)
        return np.sqrt(squares) + 1e-100, flux


def box_faces(axes, low, high, value):
    """The gradient of a constant on low < axes @ y < high."""
    faces = []
    for k in range(len(axes)):
        order = np.roll(np.arange(len(axes)), -k)
        for plane, jump in ((low[k], value), (high[k], -value)):
            if np.isfinite(plane):
                ends = (np.append(plane, end[order[1:]]) for end in (low, high))
                faces.append(Face(axes[order], *ends, jump))
    return faces


def faces_off_the_unit_box(low, high, value):
    """The gradient of a constant on low < y < high, less the part in the unit box."""
    faces = []
    cuts = np.array([-np.inf, 0, 1, np.inf])
    for place in map(np.array, itertools.product(range(3), repeat=len(low))):
        start = np.maximum(low, cuts[place])
        end = np.minimum(high, cuts[place + 1])
        if (place != 1).any() and (start < end).all():
            faces += box_faces(np.eye(len(low)), start, end, value)
    return faces


def _sphere(dim, count):
    """Directions, and weights that add up to the unit sphere's area."""
    if dim == 1:
        return np.array([[-1.0], [1.0]]), np.ones(2)
    angle = 2 * np.pi * np.arange(count) / count
    circle = np.column_stack([np.cos(angle), np.sin(angle)])
    if dim == 2:
        return circle, np.full(count, 2 * np.pi / count)
    t, w = gauss(count // 2)
    z = np.repeat(2 * t - 1, count)[:, None]
    directions = np.hstack([np.sqrt(1 - z**2) * np.tile(circle, (len(t), 1)), z])
    return directions, np.repeat(w, count) * 4 * np.pi / count


def spheres(centre, radii, jumps, count):
    """The gradient of radial data that rise outward by these jumps, at `count` points a circle."""
    dim = len(centre)
    directions, weights = _sphere(dim, count)
    radii = np.reshape(radii, (-1, 1, 1))
    vectors = np.reshape(jumps, (-1, 1, 1)) * radii ** (dim - 1) * weights[:, None] * directions
    return Slopes((centre + radii * directions).reshape(-1, dim), vectors.reshape(-1, dim))


def _cut(simplex, axis, plane):
    """Split a simplex into some that a plane doesn't cross."""
    height = simplex[:, axis] - plane
    if height.min() > -1e-12 or height.max() < 1e-12:
        return [simplex]
    ends = [height.argmin(), height.argmax()]
    below, above = height[ends]
    point = (above * simplex[ends[0]] - below * simplex[ends[1]]) / (above - below)
    parts = [np.vstack([np.delete(simplex, end, axis=0), point]) for end in ends]
    return [piece for part in parts for piece in _cut(part, axis, plane)]


def _graded_rule(dim):
    """The tanh-sinh rule in collapsed coordinates, for singularities on a simplex's faces."""
    step = 0.1 if dim == 1 else 0.27
    u = step * np.arange(-int(2.98 / step), int(2.98 / step) + 1)
    t = 1 / (1 + np.exp(-np.pi * np.sinh(u)))
    w = step * np.pi * np.cosh(u) * t * t[::-1]
    if dim == 1:
        return np.column_stack([t[::-1], t]), w
    points = np.column_stack([np.repeat(t[::-1], len(t)), np.kron(t, t[::-1]), np.kron(t, t)])
    inside = points.min(axis=1) > 1e-14
    return points[inside], np.kron(w * t, w)[inside]


def data_load(corners, element, order, flux, gradient, horizon=np.inf, planes=(), degree=None):
    """Return the load vector.

    Args:
        corners: Of the cells, (n, d + 1, d).
        element: A `reference.Element`.
        order: From points (n, d) to σ.
        flux: F(r, σ).
        gradient: A list of `Slopes` and `Face`.
        horizon: F is zero from there on.
        planes: Pairs (axis, coordinate) where the inner integral isn't smooth in x.
        degree: Of the rule on a cell. Without one the rule is graded, in 1D and 2D.
    """
    dim = corners.shape[2]
    points, weights = _graded_rule(dim) if degree is None else simplex_rule(dim, degree)
    load = np.zeros(element.dofs.max() + 1)
    for cell, dofs in zip(corners, element.dofs, strict=True):
        pieces = [cell]
        for axis, plane in planes:
            pieces = [part for piece in pieces for part in _cut(piece, axis, plane)]
        for piece in pieces:
            x = points @ piece
            sigma = order(x)[:, None]
            potential = np.zeros(len(x))
            for part in gradient:
                r, along = part.seen_from(x, horizon)
                potential += (along * flux(r, sigma) / r**dim).sum(axis=1)
            basis = element.tabulate(
                np.linalg.solve((cell[1:] - cell[0]).T, (x - cell[0]).T).T.copy()
            )
            load[dofs] += (
                2 * abs(np.linalg.det(piece[1:] - piece[0])) * (weights * potential) @ basis
            )
    return load
