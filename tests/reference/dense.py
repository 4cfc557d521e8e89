"""The dense P1 Galerkin matrix, by quadrature over every pair of cells."""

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
    owner = pieces.owner[piece]
    points, phi, w = pieces.rule(piece, degree)
    x, s, root = layers.sample(cell[owner], pieces.vertices[owner], phi)
    w = np.ascontiguousarray(root * w[:, None] * scale[owner, :, None])
    return (pieces.vertices[owner], points, phi, s, w), rows, x


def _add(matrix, problem, layers, first, second, ia, ib):
    """Add the pairs (ia, ib). Each side is (pieces, their cells, weights by owner and layer)."""
    a, b = first[0], second[0]
    accuracy = problem.accuracy * _SHARE[min(layers.shared, 2)]
    groups = separated_groups(a, b, ia, ib, accuracy, problem.degree + 2)
    for group_a, degree_a, group_b, degree_b in groups:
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
            radial = (layers.t, layers.log_t, problem.tempering)
            add_pairs(matrix, side_a, rows_a, side_b, rows_b, *radial, weight)


def _add_separated(matrix, problem, ca, cb):
    layers = Layers(problem)
    cell, jacobian = np.arange(len(problem.cells)), problem.jacobian[:, None]
    for batch in batches(len(ca), 250_000):
        first = (Pieces(problem.x, problem.cells), cell, 2 * jacobian)
        second = (Pieces(problem.x, problem.cells), cell, jacobian)
        _add(matrix, problem, layers, first, second, ca[batch], cb[batch])


def _add_touching(matrix, problem, shared, ca, cb):
    size = problem.d + 1
    power = size + 1 - shared
    layers = Layers(problem, shared, power)
    va, vb = shared_first(problem.cells[ca], problem.cells[cb])
    sigma0 = layers.face_order(ca, va) + layers.face_order(cb, vb)
    scale = 2 * problem.jacobian[ca, None] * layers.weights(power, shared - 1, sigma0)
    pairs = np.arange(len(ca))
    for p, q in face_splits(shared, size, size):
        if shared == size and 0 in q:
            continue  # the mirror image of another split: the factor 2 counts it
        first = (Pieces(problem.x, va, p), ca, scale)
        second = (Pieces(problem.x, vb, q), cb, problem.jacobian[cb, None])
        _add(matrix, problem, layers, first, second, pairs, pairs)


def dense_matrix(
    x, cells, s, kappa=1.0, *, exterior=None, tempering=0.0, weight=None, accuracy=1e-8
):
    """The P1 matrix of the double integral of (u(x) - u(y)) (v(x) - v(y)) gamma(x, y).

    gamma = sqrt(kappa(x) kappa(y)) weight(x, y) exp(-tempering r) / r^(d + s(x) + s(y)).

    Args:
        x: Vertices, of shape (n, d).
        cells: A conforming mesh, of shape (m, d + 1), in either orientation.
        s: A number, one value for each cell, or a callable of points of shape (3, k) that is
            smooth inside each cell.
        kappa: Likewise.
        exterior: (s, kappa) off the mesh, where u = 0. If s + s_ext >= 1 on the boundary, entries
            between two boundary dofs are infinite, and hold a meaningless finite number.
        tempering: The decay rate.
        weight: A smooth callable of two arrays of shape (3, k).
        accuracy: The target for the largest relative error in energy.
    """
    if exterior is not None and (tempering or weight is not None):
        raise ValueError("the exterior term holds for the plain power kernel only")
    problem = Problem(x, cells, s, kappa, tempering, weight, accuracy)
    matrix = np.zeros((len(x), len(x)))
    counts = shared_counts(problem.cells, problem.cells)
    for shared in range(problem.d + 2):
        ca, cb = np.nonzero(np.triu(counts == shared))
        if not shared:
            _add_separated(matrix, problem, ca, cb)
        elif len(ca):
            _add_touching(matrix, problem, shared, ca, cb)
    if exterior is not None:
        matrix += exterior_matrix(problem, *exterior)
    return (matrix + matrix.T) / 2
