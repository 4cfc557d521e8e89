"""The dense matrix of a truncated kernel, from the moments of each pair of cells."""

from itertools import product

import numpy as np

from .basis import Basis
from .coefficients import pad
from .distance import distances
from .pieces import batches, shared_counts
from .polar import DISTANCES, Tables, pair_moments
from .profile import Profile, ray_moments


def _expansion(basis, corners, powers, shifted):
    """Coefficients (cells, monomials, functions) of the basis at x, or at x + z.

    `powers` has the exponents of z1, z2, x1 and x2 in each monomial.
    """
    d = corners.shape[1] - 1
    affine = np.concatenate([np.ones((len(corners), d + 1, 1)), corners[..., :d]], axis=2)
    linear = np.linalg.inv(affine)  # of the barycentric coordinates, in 1 and x
    variables = [(2 + c, 1 + c) for c in range(d)] + [(c, 1 + c) for c in range(d * shifted)]
    result = np.zeros((len(corners), *[basis.degree + 1] * 4, len(basis.factors)))
    result[:, 0, 0, 0, 0] = basis.scale
    for factor in basis.factors.T:
        terms = linear[:, None, None, None, None, :, factor]
        result = result * terms[..., 0, :] + sum(
            np.roll(result, 1, 1 + axis) * terms[..., row, :] for axis, row in variables
        )
    return result[:, *powers.T]


def _pair_matrices(basis, first, second, dofs_a, dofs_b, shared, sigma, tables, plain):
    """The matrices of pairs of cells with these corners, on the dofs of the first and second."""
    d, size = first.shape[1] - 1, dofs_a.shape[1]
    centre = first.mean(axis=1, keepdims=True)
    a, b = (np.ascontiguousarray((c - centre)[:, :, :2]) for c in (first, second))
    pair, i, j = np.nonzero(dofs_a[:, :, None] == dofs_b[:, None])
    on_facet = np.count_nonzero(basis.lattice[:, 0] == 0)
    jumps = (shared == d) & (np.bincount(pair, minlength=len(a)) < on_facet)
    if np.any(sigma[jumps] >= 1) and not plain:
        raise ValueError("functions that jump across a facet need s(x) + s(y) < 1 there")
    lowest = -1 * (shared > 0) if plain else 2 * (shared > 0) - jumps
    # About z = 0, the monomials of cells that are far apart would cancel.
    centres = b.mean(axis=1) * (shared == 0)[:, None]
    moments = pair_moments(a, b, centres, sigma, lowest, tables)

    powers = np.array(list(product(range(basis.degree + 1), repeat=4)))
    powers = powers[powers.sum(axis=1) <= basis.degree]
    b = b - centres[:, None]
    parts = _expansion(basis, a, powers, False), -_expansion(basis, b, powers, True)
    terms = np.concatenate(parts, axis=2)
    gram = moments[:, *np.moveaxis(powers[:, None] + powers, 2, 0)]
    if plain:
        return (
            terms.swapaxes(1, 2) @ gram @ terms * np.kron(np.eye(2) - 1, np.ones((size, size))) / 2
        )
    # Merge common functions now, so that their large terms cancel before they are squared.
    terms[pair, :, i] += terms[pair, :, size + j]
    terms[pair, :, size + j] = 0
    return terms.swapaxes(1, 2) @ gram @ terms


def _branch_tables(degree, profile, sigma, unit):
    """Tables for each smooth branch of the profile, with distances in this unit."""
    inner = 0.0
    for end in np.unique(np.minimum(profile.breaks, unit)):

        def branch(r, inner=inner, end=end):
            within = np.clip(r * unit, inner * (1 + 1e-12), end * (1 - 1e-12))
            return profile(within, sigma / 2) + 0 * r

        origin = ((),)
        if not inner:
            origin = ray_moments(branch, (), np.arange(degree + 3) - sigma, end / unit)
        yield Tables.up_to(degree, (inner / unit, end / unit), branch(DISTANCES), origin)
        inner = end


def add_polar_pairs(matrix, x, cells, basis, s, kappa, ca, cb, profile, plain):
    """Add pairs of cells, ca <= cb. A `Profile` whose function is None is 1 within its horizon."""
    cells = cells.copy()
    flipped = np.linalg.det(x[cells[:, 1:]] - x[cells[:, :1]]) < 0
    cells[flipped] = cells[flipped, ::-1]
    unit = 2.0 ** np.ceil(np.log2(1.01 * np.linalg.norm(np.ptp(x, axis=0))))
    corners = pad(x)[cells] / unit
    counts = shared_counts(cells, cells)
    dofs = basis.dofs(np.arange(len(cells)), cells)
    sums = (s[ca] + s[cb]) * (profile.function is not None)
    for value in np.unique(sums):
        these = np.flatnonzero(sums == value)
        if profile.function is None:
            branches = [Tables.up_to(2 * basis.degree, (0.0, min(profile.horizon / unit, 1.0)))]
        else:
            branches = _branch_tables(2 * basis.degree, profile, value, unit)
        for tables, batch in product(branches, batches(len(these), 2000)):
            i, j = ca[these[batch]], cb[these[batch]]
            sigma = s[i] + s[j]
            pairs = corners[i], corners[j], dofs[i], dofs[j], counts[i, j], sigma
            local = _pair_matrices(basis, *pairs, tables, plain)
            scale = np.sqrt(kappa[i] * kappa[j]) * unit ** (x.shape[1] - sigma)
            local *= (scale * np.where(i == j, 1, 2))[:, None, None]
            both = np.concatenate([dofs[i], dofs[j]], axis=1)
            np.add.at(matrix, (both[:, :, None], both[:, None]), local)


def dense_horizon_matrix(x, cells, s, kappa, horizon, *, element=None, profile=None, plain=False):
    """As dense_matrix in 1D or 2D, with the kernel zero for |x - y| > horizon.

    s and kappa are numbers, or have one value for each cell; s may be negative. `profile(r, s)` is
    a smooth factor on the kernel. With it, `plain` gives the integral of u(y) v(x) gamma instead.
    """
    x, cells = np.asarray(x, dtype=float), np.array(cells, dtype=np.int64)
    d = x.shape[1]
    if d > 2 or cells.shape[1] != d + 1 or not horizon > 0:
        raise ValueError("expected intervals or triangles, and a positive horizon")
    horizon = float(min(horizon, 2 * np.linalg.norm(np.ptp(x, axis=0))))
    s, kappa = (np.broadcast_to(np.asarray(c, dtype=float), len(cells)) for c in (s, kappa))
    basis = Basis(cells.copy(), len(x), element)
    corners = pad(x)[cells]

    touch = shared_counts(cells, cells) > 0
    ca, cb = (np.ascontiguousarray(i) for i in np.nonzero(np.triu(~touch)))
    near = np.triu(touch)
    near[ca, cb] = distances(corners, corners, ca, cb, np.full(len(ca), horizon)) < horizon
    matrix = np.zeros((basis.size,) * 2)
    profile = Profile(profile, horizon=horizon)
    add_polar_pairs(matrix, x, cells, basis, s, kappa, *np.nonzero(near), profile, plain)
    return basis.to_element(matrix)
