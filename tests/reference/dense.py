"""The dense Galerkin matrix, by quadrature over every pair of cells."""

import numpy as np

from .coefficients import Problem, symmetric_weight
from .exterior import exterior_matrix
from .layers import Layers
from .pieces import Pieces, batches, separated_groups, shared_counts, shared_first
from .rules import face_splits, simplex_rule
from .sums import add_pairs

# Calibrated factors on the accuracy for pairs with no, one and more vertices in common.
_SHARE = (3.0, 1.0, 0.1)


def _side(layers, pieces, cell, scale, index, degree):
    """One side of add_pairs, each pair's row in it, and the physical points."""
    piece, rows = np.unique(index, return_inverse=True)
    basis, owner = layers.problem.basis, pieces.owner[piece]
    points, barycentric, w = pieces.rule(piece, degree)
    x, s, root = layers.sample(cell[owner], pieces.vertices[owner], barycentric)
    w = root * w[:, None] * scale[owner, :, None]
    dofs = basis.dofs(cell[owner], pieces.vertices[owner])
    return (dofs, points, basis.values(barycentric), s, w), rows, x


def _select(side, part, transfer):
    """Some layers of a side, with the basis functions as they see them."""
    dofs, points, phi, s, w = side
    if transfer is not None:
        phi = (phi.reshape(-1, len(transfer)) @ transfer).reshape(phi.shape)
    return tuple(map(np.ascontiguousarray, (dofs, points, phi, s[:, part], w[:, part])))


def _add(matrix, problem, layers, transfers, first, second, ia, ib):
    """Add the pairs (ia, ib). Each side is (pieces, their cells, weights by owner and layer).

    `transfers` has a matrix for each layer that turns the basis at p into the integrand's
    factors, or is None if those are the basis at p in all layers.
    """
    a, b = first[0], second[0]
    accuracy = problem.accuracy * _SHARE[min(layers.shared, 2)]
    parts = [(slice(None), None)]
    if transfers is not None:
        parts = [(slice(k, k + 1), transfer) for k, transfer in enumerate(transfers)]
    for group_a, degree_a, group_b, degree_b in separated_groups(a, b, ia, ib, accuracy, problem):
        na, nb = len(simplex_rule(a.dim, degree_a)[1]), len(simplex_rule(b.dim, degree_b)[1])
        if problem.weight is not None:
            size = 3e5 / (len(layers.t) * na * nb)
        else:
            size = max((1e5 if layers.shared else 1e6) / (len(layers.t) * (na + nb)), 32) // 32 * 32
        for batch in batches(len(group_a), size):
            side_a, rows_a, x = _side(layers, *first, group_a[batch], degree_a)
            side_b, rows_b, y = _side(layers, *second, group_b[batch], degree_b)
            weight = np.empty((0, 0, 0, 0))
            if problem.weight is not None:
                x, y = np.moveaxis(x[:, rows_a], 1, -1), np.moveaxis(y[:, rows_b], 1, -1)
                weight = symmetric_weight(problem.weight, x[:, :, :, None], y[:, :, None])
            for part, transfer in parts:
                sides = _select(side_a, part, transfer), rows_a
                sides += _select(side_b, part, transfer), rows_b
                radial = layers.t[part], layers.log_t[part], problem.tempering
                add_pairs(matrix, float(problem.d), *sides, *radial, weight[part], True)


def _add_separated(matrix, problem, ca, cb):
    layers = Layers(problem)
    cell, jacobian = np.arange(len(problem.cells)), problem.jacobian[:, None]
    for batch in batches(len(ca), 250_000):
        first = (Pieces(problem.x, problem.cells), cell, 2 * jacobian)
        second = (Pieces(problem.x, problem.cells), cell, jacobian)
        _add(matrix, problem, layers, None, first, second, ca[batch], cb[batch])


def _add_touching(matrix, problem, shared, continuous, ca, cb):
    """Where functions are continuous, their differences have a factor t that the rule takes."""
    size, basis = problem.d + 1, problem.basis
    power, polynomial = size - shared + (1 if continuous else -1), 2 * (basis.degree - continuous)
    layers = Layers(problem, shared, power, polynomial, pole=power == 0)
    va, vb = shared_first(problem.cells[ca], problem.cells[cb])
    sigma0 = layers.face_order(ca, va) + layers.face_order(cb, vb)
    if sigma0.max() >= power + 1:
        raise ValueError("functions that jump across a facet need s(x) + s(y) < 1 there")
    scale = 2 * problem.jacobian[ca, None] * layers.weights(power, shared - 1, sigma0)
    factors = basis.quotient if continuous else basis.along
    pairs, transfers = np.arange(len(ca)), factors(layers.z, layers.t) if polynomial else None
    for p, q in face_splits(shared, size, size):
        if shared == size and 0 in q:
            continue  # the mirror image of another split: the factor 2 counts it
        first = (Pieces(problem.x, va, p), ca, scale)
        second = (Pieces(problem.x, vb, q), cb, problem.jacobian[cb, None])
        _add(matrix, problem, layers, transfers, first, second, pairs, pairs)


def _with_profile(weight, profile, s):
    def product(x, y):
        values = profile(np.linalg.norm(x - y, axis=0), (s(x) + s(y)) / 2)
        return values if weight is None else values * weight(x, y)

    return product


def dense_matrix(
    x,
    cells,
    s,
    kappa=1.0,
    *,
    element=None,
    exterior=None,
    tempering=0.0,
    weight=None,
    profile=None,
    accuracy=1e-8,
):
    """The matrix of the double integral of (u(x) - u(y)) (v(x) - v(y)) gamma(x, y).

    gamma = sqrt(kappa(x) kappa(y)) weight(x, y) exp(-tempering r) / r^(d + s(x) + s(y)).

    Args:
        x: Vertices, of shape (n, g), with g >= d.
        cells: A conforming mesh, of shape (m, d + 1), in either orientation.
        s: A number, one value for each cell, or a callable of points of shape (3, k) that is
            smooth inside each cell.
        kappa: Likewise.
        element: An `Element`; by default P1, with the vertices as dofs.
        exterior: (s, kappa) off a flat mesh, where u = 0. If s + s_ext >= 1 on the boundary,
            entries between two boundary dofs are infinite, and hold a meaningless finite number.
        tempering: The decay rate.
        weight: A smooth callable of two arrays of shape (3, k).
        profile: A `Profile` that is smooth for r >= 0, as one more factor; s must be a callable.
        accuracy: The target for the largest relative error in energy.
    """
    if exterior is not None and (tempering or weight is not None or profile is not None):
        raise ValueError("the exterior term holds for the plain power kernel only")
    problem = Problem(x, cells, element, s, kappa, tempering, weight, accuracy)
    if profile is not None:
        problem.weight = _with_profile(weight, profile, s)
        problem.degree = max(problem.degree, profile.degree(problem.diameter.max(), accuracy))
    matrix = np.zeros((problem.basis.size,) * 2)
    counts = shared_counts(problem.cells, problem.cells)
    _add_separated(matrix, problem, *np.nonzero(np.triu(counts == 0)))
    for shared in range(1, problem.d + 2):
        ca, cb = np.nonzero(np.triu(counts == shared))
        common = shared_first(problem.cells[ca], problem.cells[cb])[0][:, :shared]
        joined = problem.basis.joined(ca, cb, common)
        for continuous in np.unique(joined).tolist():
            these = joined == continuous
            _add_touching(matrix, problem, shared, continuous, ca[these], cb[these])
    if exterior is not None:
        matrix += exterior_matrix(problem, *exterior)
    return problem.basis.to_element(matrix)
