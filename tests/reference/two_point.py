"""The dense matrix of a smooth k(x, y), by one product rule on all pairs of cells."""

import numpy as np
import scipy.sparse

from .coefficients import pad
from .rules import simplex_rule


def dense_two_point_matrix(x, cells, kernel, degree, *, element):
    """The matrix of the integral of k(x, y) u(y) v(x), with a row for each v."""
    barycentric, weights = simplex_rule(cells.shape[1] - 1, degree)
    corners, (_, dofs, tabulate) = pad(x)[cells], element
    edges = corners[:, 1:] - corners[:, :1]
    jacobian = np.sqrt(np.linalg.det(edges @ edges.swapaxes(1, 2)))
    values = jacobian[:, None, None] * weights[:, None] * tabulate(barycentric[:, 1:].copy())
    points = (barycentric @ corners).reshape(-1, 3).T
    places = np.broadcast_arrays(
        np.arange(points.shape[1]).reshape(len(cells), -1, 1), dofs[:, None]
    )
    moments = scipy.sparse.csr_array((values.ravel(), tuple(p.ravel() for p in places)))
    matrix = 0.0
    for rows in np.array_split(np.arange(points.shape[1]), points.shape[1] // 200 + 1):
        first, second = np.broadcast_arrays(points[:, rows, None], points[:, None])
        block = kernel(first.reshape(3, -1), second.reshape(3, -1)).reshape(len(rows), -1)
        matrix = matrix + moments[rows].T @ (block @ moments)
    return matrix
