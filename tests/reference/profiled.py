"""The dense matrix of a kernel with any profile, whose order takes a few values.

Pairs that touch take the singular map, with weights in t that are exact for the profile at each
distance |p - q|. Pairs that a kink or the horizon cuts take polar coordinates. The rest take Gauss
rules.
"""

from math import comb

import numba
import numpy as np

from .coefficients import Problem, symmetric_weight
from .dense import _SHARE, _select, _side
from .distance import distances
from .exterior import _boundary
from .horizon import add_polar_pairs
from .layers import Layers
from .pieces import Pieces, batches, separated_groups, shared_counts, shared_first
from .profile import look_up, ray_moments, tail_profile
from .rules import face_splits, gauss, simplex_rule
from .sums import add_pairs


@numba.njit(cache=True, error_model="numpy")
def _lengths(p, index_a, q, index_b):
    """The distances (point of a, point of b, pair)."""
    result = np.empty((p.shape[1], q.shape[1], len(index_a)))
    for i in range(p.shape[1]):
        for j in range(q.shape[1]):
            for n in range(len(index_a)):
                square = 0.0
                for c in range(3):
                    square += (p[index_a[n], i, c] - q[index_b[n], j, c]) ** 2
                result[i, j, n] = np.sqrt(square)
    return result


class _Rays(Layers):
    """Nodes (z, t) for a factor of some degree, and their weights as functions of |p - q|."""

    def __init__(self, problem, shared, polynomial):
        super().__init__(problem)
        self.shared = shared
        self.top = 2.001 * problem.diameter.max()
        if not shared:
            return
        # These interpolate, so they need twice the degree that integrates the smooth factors.
        self._nodes = gauss(min(polynomial + 1 + 2 * (problem.degree + problem.varies), 20))[0]
        z, self._z_weights = simplex_rule(shared - 1, polynomial + problem.degree)
        z = np.pad(z, ((0, 0), (0, problem.d + 1 - shared)))
        self.z = np.repeat(z, len(self._nodes), axis=0)
        self.t = np.tile(self._nodes, len(z))
        self.log_t = np.zeros(len(self.t))

    def weighting(self, function, breaks, power):
        """The map from R to the weights (layer, ...) for t^power (1 - t)^(shared - 1) f(t R)."""
        if not self.shared:
            return lambda r: function(r)[None]
        count = len(self._nodes)
        exponents = power + 1 + np.arange(count + self.shared - 1)
        moments = ray_moments(function, breaks, exponents, self.top)
        moments = sum(
            (-1) ** k * comb(self.shared - 1, k) * moments[:, k : k + count]
            for k in range(self.shared)
        )
        table = np.linalg.solve(np.vander(self._nodes, increasing=True).T, moments.T).T.copy()

        def weights(r):
            values = look_up(table, r.ravel() / self.top)
            return (self._z_weights[:, None, None] * values).reshape(-1, *r.shape)

        return weights


def _add(matrix, problem, rays, weighting, transfers, first, second, ia, ib, plain):
    """As `dense._add`, with the weights of the layers taken at each pair of points."""
    a, b = first[0], second[0]
    accuracy = problem.accuracy * _SHARE[min(rays.shared, 2)]
    parts = [(slice(None), None)]
    if transfers is not None:
        parts = [(slice(k, k + 1), transfer) for k, transfer in enumerate(transfers)]
    for group_a, degree_a, group_b, degree_b in separated_groups(a, b, ia, ib, accuracy, problem):
        points = len(simplex_rule(a.dim, degree_a)[1]) * len(simplex_rule(b.dim, degree_b)[1])
        for batch in batches(len(group_a), max(1e6 / (len(rays.t) * points), 16)):
            side_a, rows_a, x = _side(rays, *first, group_a[batch], degree_a)
            side_b, rows_b, y = _side(rays, *second, group_b[batch], degree_b)
            factor = weighting(_lengths(side_a[1], rows_a, side_b[1], rows_b))
            if problem.weight is not None:
                x = np.moveaxis(x[:, rows_a], 1, -1)
                y = np.moveaxis(y[:, rows_b], 1, -1)
                factor = factor * symmetric_weight(problem.weight, x[:, :, :, None], y[:, :, None])
            for part, transfer in parts:
                sides = _select(side_a, part, transfer), rows_a
                sides += _select(side_b, part, transfer), rows_b
                radial = rays.t[part], rays.log_t[part], 0.0
                add_pairs(matrix, float(problem.d), *sides, *radial, factor[part], not plain)


def _add_smooth_pairs(matrix, problem, profile, sigma, shared, continuous, ca, cb, plain):
    """Add pairs of cells that have the same sigma, and as many vertices in common."""
    size, basis = problem.d + 1, problem.basis
    polynomial = 2 * (basis.degree - continuous)
    power = size - shared + (1 if continuous else -1) - sigma
    if shared and power <= -1:
        raise ValueError("the kernel is too singular for this element")
    rays = _Rays(problem, shared, polynomial)
    weighting = rays.weighting(lambda r: profile(r, sigma / 2), profile.breaks, power)
    ones = np.ones((1, len(rays.t)))
    if not shared:
        cell, jacobian = np.arange(len(problem.cells)), problem.jacobian[:, None]
        for batch in batches(len(ca), 250_000):
            first = (Pieces(problem.x, problem.cells), cell, 2 * jacobian)
            second = (Pieces(problem.x, problem.cells), cell, jacobian)
            _add(matrix, problem, rays, weighting, None, first, second, ca[batch], cb[batch], plain)
        return
    va, vb = shared_first(problem.cells[ca], problem.cells[cb])
    factors = basis.quotient if continuous else basis.along
    transfers = factors(rays.z, rays.t) if polynomial else None
    pairs = np.arange(len(ca))
    for p, q in face_splits(shared, size, size):
        if shared == size and 0 in q:
            continue  # the mirror image of another split: the factor 2 counts it
        first = (Pieces(problem.x, va, p), ca, 2 * problem.jacobian[ca, None] * ones)
        second = (Pieces(problem.x, vb, q), cb, problem.jacobian[cb, None])
        _add(matrix, problem, rays, weighting, transfers, first, second, pairs, pairs, plain)


def _add_fluxes(matrix, problem, rays, weightings, kinks, cell, a, b, normals, ia, ib):
    """As `exterior._add`, with a weighting for each power of t in the product of two functions."""
    basis = problem.basis
    at_z, quotient = basis.values(rays.z), basis.quotient(rays.z, rays.t)
    groups = separated_groups(a, b, ia, ib, problem.accuracy / 3, problem, kinks)
    for group_a, degree_a, group_b, degree_b in groups:
        cost = len(rays.t) * len(simplex_rule(a.dim, degree_a)[1])
        width = len(simplex_rule(b.dim, degree_b)[1]) + at_z.shape[1]
        for batch in batches(len(group_a), 5e5 / (cost * width)):
            p, barycentric, w_p = a.rule(group_a[batch], degree_a)
            q, _, w_q = b.rule(group_b[batch], degree_b)
            own, vertices = cell[a.owner[group_a[batch]]], a.vertices[a.owner[group_a[batch]]]
            _, _, root = rays.sample(own, vertices, barycentric)
            step = q[:, None] - p[:, :, None]
            r = np.linalg.norm(step, axis=3)
            height = np.einsum("npqc,nc->npq", step, normals[b.owner[group_b[batch]]])
            flux = height * w_q[:, None] / r**problem.d
            scale = root.swapaxes(1, 2) * (problem.jacobian[own, None] * w_p)[:, :, None]
            rho = [scale * np.einsum("lnpq,npq->npl", weights(r), flux) for weights in weightings]
            phi, dofs = basis.values(barycentric), basis.dofs(own, vertices)
            if rays.shared:
                psi = np.tensordot(phi, quotient, (2, 1))
                local = (at_z.T * rho[0].sum(axis=1)[:, None]) @ at_z
                right = 2 * rho[1][..., None] * at_z + rho[2][..., None] * psi
                right = right.reshape(len(psi), cost, -1)
                local += psi.reshape(right.shape).swapaxes(1, 2) @ right
            else:
                local = phi.swapaxes(1, 2) @ (rho[0] * phi)
            np.add.at(matrix, (dofs[:, :, None], dofs[:, None]), local)


def _exterior_matrix(problem, profile, s_ext, kappa_ext):
    """The density is the boundary flux of the kernel's integral beyond each distance."""
    x, cells, d = problem.x, problem.cells, problem.d
    matrix = np.zeros((problem.basis.size,) * 2)
    facets, normals = _boundary(problem)
    counts = shared_counts(cells, facets)
    top = 2.1 * np.linalg.norm(np.ptp(x, axis=0))
    kinks = [end for end in profile.breaks if end < top]
    for s in np.unique(problem.s):
        sigma = s + s_ext
        tail = tail_profile(lambda r, s=sigma / 2: profile(r, s), profile.breaks, sigma, top)
        for shared in range(d + 1):
            cell, facet = np.nonzero((counts == shared) & (problem.s == s)[:, None])
            if not len(cell):
                continue
            rays = _Rays(problem, shared, 2 * problem.basis.degree)
            weightings = []
            for power in range(3 if shared else 1):
                weights = rays.weighting(tail, kinks, d - shared + power - sigma)
                weightings.append(lambda r, w=weights, sigma=sigma: w(r) * r**-sigma)
            add = matrix, problem, rays, weightings, kinks
            if not shared:
                a, b = Pieces(x, cells), Pieces(x, facets)
                _add_fluxes(*add, np.arange(len(cells)), a, b, normals, cell, facet)
                continue
            first, second = shared_first(cells[cell], facets[facet])
            pairs = np.arange(len(cell))
            for p, q in face_splits(shared, d + 1, d):
                a, b = Pieces(x, first, p), Pieces(x, second, q)
                _add_fluxes(*add, cell, a, b, normals[facet], pairs, pairs)
    return 2 * np.sqrt(kappa_ext) * matrix


def _sorted_pairs(problem, profile, counts):
    """The pairs within the horizon, and whether a kink or the horizon cuts each."""
    ca, cb = (np.ascontiguousarray(index) for index in np.triu_indices(len(counts)))
    cut = np.zeros(len(ca), bool)
    if np.isinf(profile.breaks[0]):
        return ca, cb, cut
    corners = problem.x[problem.cells]
    apart = counts[ca, cb] == 0
    # For cells that touch, this is a lower bound on |p - q|.
    heights = problem.jacobian / problem.diameter ** (problem.d - 1)
    least = 0.1 * np.minimum(heights[ca], heights[cb])
    least[apart] = distances(corners, corners, ca[apart], cb[apart], np.full(apart.sum(), np.inf))
    most = np.zeros(len(ca))
    for batch in batches(len(ca), 50_000):
        steps = corners[ca[batch], :, None] - corners[cb[batch], None]
        most[batch] = np.linalg.norm(steps, axis=3).max(axis=(1, 2))
    for end in profile.breaks:
        cut |= (least < end) & (end < most)
    within = ~apart | (least < profile.horizon)
    return ca[within], cb[within], cut[within]


def dense_profile_matrix(
    x, cells, s, kappa, profile, *, element=None, exterior=None, weight=None, plain=False, accuracy
):
    """As `dense_matrix`, with the kernel multiplied by a `Profile`.

    s is a number or has a value for each cell, and may be negative. With `plain` the matrix is that
    of the integral of u(y) v(x) gamma. Pairs that a kink or the horizon cuts need a flat mesh of
    intervals or triangles, no weight, and a kappa that is constant in each cell. In 2D the
    exterior's term of such a profile is good to about 3e-6.
    """
    problem = Problem(x, cells, element, s, kappa, 0.0, weight, accuracy)
    # Little of a tetrahedron's volume lies near the ends of its longest edge.
    length = problem.diameter.max() * (0.6 if problem.d == 3 else 1.0)
    problem.profile_degree = profile.degree(length, accuracy)
    if callable(kappa):  # the kernel has its root, which is rougher
        problem.degree += 1 + (problem.d < 3)
    matrix = np.zeros((problem.basis.size,) * 2)
    counts = shared_counts(problem.cells, problem.cells)
    ca, cb, cut = _sorted_pairs(problem, profile, counts)
    sigma = problem.s[ca] + problem.s[cb]
    for shared in range(problem.d + 2):
        these = np.flatnonzero((counts[ca, cb] == shared) & ~cut)
        joined = np.zeros(len(these), bool)
        if shared and len(these) and not plain:
            common = shared_first(problem.cells[ca[these]], problem.cells[cb[these]])[0]
            joined = problem.basis.joined(ca[these], cb[these], common[:, :shared])
        for continuous in np.unique(joined).tolist():
            for value in np.unique(sigma[these[joined == continuous]]):
                group = these[(joined == continuous) & (sigma[these] == value)]
                pairs = shared, continuous, ca[group], cb[group]
                _add_smooth_pairs(matrix, problem, profile, value, *pairs, plain)
    if plain:
        matrix /= -2
    if cut.any():
        if problem.d > 2 or np.shape(x)[1] > problem.d or weight is not None or callable(kappa):
            raise ValueError("no rule for these pairs, which a kink or the horizon cuts")
        mesh = np.asarray(x, dtype=float), problem.cells, problem.basis
        pairs = ca[cut], cb[cut]
        add_polar_pairs(matrix, *mesh, problem.s, problem.kappa, *pairs, profile, plain)
    if exterior is not None:
        matrix += _exterior_matrix(problem, profile, *exterior)
    return problem.basis.to_element(matrix)
