"""The dense matrix of a one-sided kernel, 2 p.v. of v(x) (u(x) - u(y)) gamma(x, y).

Each ordered pair of cells is integrated on its own, and nothing is shared between the directions.
"""

import numpy as np
from scipy.special import beta, digamma

from .coefficients import Problem, evaluate
from .exterior import exterior_matrix
from .pieces import Pieces, batches, separated_groups, shared_counts, shared_first
from .rules import face_splits, gauss, simplex_rule

_TINY = np.array([1e-7, 1e-8])  # two values of t, at which a function is a + b log t


def _radial_rule(n, exponent, k):
    """Nodes, and weights for t^(exponent - 1) (1 - t)^k that are exact for 1 and log t."""
    u, w = gauss(n)
    t, exponent = u**3, exponent[..., None]
    weights = 3 * w * u**2 * t ** (exponent - 1) * (1 - t) ** k
    whole = beta(exponent, k + 1)
    logarithm = whole * (digamma(exponent) - digamma(exponent + k + 1))
    missed = np.concatenate([whole, logarithm], -1) - weights @ np.column_stack([t**0, np.log(t)])
    extra = missed @ np.linalg.inv(np.column_stack([_TINY**0, np.log(_TINY)]))
    return np.append(t, _TINY), np.concatenate([weights, extra], -1)


def _layers(problem, shared, continuous, cell, vertices):
    """Nodes z and t, their weights by pair, and the order at z by pair.

    Within one cell the integrand's value at t = 0 is odd in x - y, and is taken away: that is the
    principal value.
    """
    d, degree = problem.d, problem.basis.degree
    if not shared:
        return np.zeros((1, d + 1)), np.ones(1), np.ones((len(cell), 1)), np.zeros((len(cell), 1))
    z, z_weights = simplex_rule(shared - 1, problem.degree + 2 * degree)
    z = np.pad(z, ((0, 0), (0, d + 1 - shared)))
    order = problem.sample(problem.s, cell, problem.points(cell, vertices, z))
    alone = shared == d + 1
    exponent = d + 1 - shared + continuous + alone - 2 * order
    if exponent.min() <= 0:
        raise ValueError("functions that jump across a facet need 2 s(x) < 1 there")
    n = int(-1.2 * np.log10(problem.accuracy)) + 2 * degree + 2
    t, weights = _radial_rule(n, exponent, shared - 1)
    if alone:
        weights = weights / t
        t, weights = np.append(t, 0.0), np.dstack([weights, -weights.sum(axis=2)])
    weights = (weights * z_weights[:, None]).reshape(len(cell), -1)
    return z.repeat(len(t), axis=0), np.tile(t, len(z)), weights, order.repeat(len(t), axis=1)


def _add(matrix, problem, factor, shared, continuous, ca, cb):
    """Add the pairs of cells (ca, cb), with v and the coefficients in the first."""
    d, basis = problem.d, problem.basis
    va, vb = shared_first(problem.cells[ca], problem.cells[cb])
    z, t, weights, order = _layers(problem, shared, continuous, ca, va)
    weights = 2 * weights * (problem.jacobian[ca] * problem.jacobian[cb])[:, None]
    along = basis.along(z, t)
    trial = basis.quotient(z, t) if shared and continuous else along
    log_t, pairs = np.log(np.where(t > 0, t, 1.0))[:, None], np.arange(len(ca))

    def side(pieces, cell, index, degree):
        """Points p, their weights, the basis there, the points x by layer, and the dofs."""
        p, barycentric, w = pieces.rule(index, degree)
        cell, vertices = cell[pieces.owner[index]], pieces.vertices[pieces.owner[index]]
        x = t[:, None] * problem.points(cell, vertices, barycentric)[:, :, None]
        x += (1 - t[:, None]) * problem.points(cell, vertices, z)[..., None]
        return p, w[:, None], basis.values(barycentric)[:, None], x, basis.dofs(cell, vertices)

    for p_face, q_face in face_splits(shared, d + 1, d + 1):
        a, b = Pieces(problem.x, va, p_face), Pieces(problem.x, vb, q_face)
        for ia, qa, ib, qb in separated_groups(a, b, pairs, pairs, problem.accuracy, problem):
            cost = len(t) * len(simplex_rule(a.dim, qa)[1]) * len(simplex_rule(b.dim, qb)[1])
            for batch in batches(len(ia), 3e5 / cost):
                p, w_p, phi_p, x, rows = side(a, ca, ia[batch], qa)
                q, w_q, phi_q, y, columns = side(b, cb, ib[batch], qb)
                pair = a.owner[ia[batch]]
                s, kappa = (problem.sample(c, ca[pair], x) for c in (problem.s, problem.kappa))
                log_r = np.log(np.linalg.norm(p[:, :, None] - q[:, None], axis=3))[:, None]
                gamma = np.exp(-(d + 2 * s[..., None]) * log_r)
                if factor is not None:
                    gamma *= factor(x[..., None], y[..., None, :], s[..., None])
                w = kappa * np.exp(2 * (order[pair, :, None] - s) * log_t) * w_p
                test = (phi_p @ along * (w * weights[pair, :, None])[..., None]).swapaxes(2, 3)
                others = gamma @ (phi_q @ trial * w_q[..., None])
                own = gamma @ w_q[..., None]
                for dofs, values in ((rows, own * (phi_p @ trial)), (columns, -others)):
                    np.add.at(
                        matrix, (rows[:, :, None], dofs[:, None]), (test @ values).sum(axis=1)
                    )


def dense_one_sided_matrix(
    x,
    cells,
    s,
    kappa=1.0,
    *,
    element=None,
    exterior=False,
    profile=None,
    weight=None,
    accuracy=1e-7,
):
    """As `dense_matrix`, for gamma = kappa(x) weight(x, y) profile(r, s(x)) / r^(d + 2 s(x)).

    A row belongs to v. `exterior` tells whether the plain kernel extends to all of space.
    """

    def factor(x, y, s):
        values = 1.0 if profile is None else profile(np.linalg.norm(x - y, axis=0), s)
        return values * (1.0 if weight is None else evaluate(weight, x, y))

    plain = profile is None and weight is None
    if exterior and not plain:
        raise ValueError("the exterior term holds for the plain power kernel only")
    problem = Problem(x, cells, element, s, kappa, 0.0, weight, accuracy)
    problem.degree += 2 * problem.varies + 4 * (profile is not None)  # s counts twice
    matrix = np.zeros((problem.basis.size,) * 2)
    counts = shared_counts(problem.cells, problem.cells)
    for shared in np.unique(counts).tolist():
        ca, cb = np.nonzero(counts == shared)
        common = shared_first(problem.cells[ca], problem.cells[cb])[0][:, :shared]
        joined = problem.basis.joined(ca, cb, common)
        for continuous in np.unique(joined).tolist():
            pairs = ca[joined == continuous], cb[joined == continuous]
            _add(matrix, problem, None if plain else factor, shared, continuous, *pairs)
    if exterior:  # as for a symmetric kernel that has all of its order and kappa on the mesh
        s, kappa = problem.s, problem.kappa
        problem.s = (lambda x: 2 * s(x)) if callable(s) else 2 * s
        problem.kappa = (lambda x: kappa(x) ** 2) if callable(kappa) else kappa**2
        outside = exterior_matrix(problem, 0.0, 1.0)
        matrix += (outside + outside.T) / 2
    return problem.basis.transferred(matrix)
