"""The term 2 (u v rho) from outside the mesh, with rho as an integral over the boundary."""

import numpy as np

from .layers import Layers
from .pieces import Pieces, batches, separated_groups, shared_counts, shared_first
from .rules import face_splits, simplex_rule
from .sums import fluxes


def _boundary(problem):
    """The boundary facets, and their outward normals scaled by their Jacobians."""
    d, cells = problem.d, problem.cells
    facets = np.concatenate([np.delete(cells, i, axis=1) for i in range(d + 1)])
    _, first, count = np.unique(np.sort(facets), axis=0, return_index=True, return_counts=True)
    opposite, cell = np.divmod(first[count == 1], len(cells))
    corners = problem.x[cells[cell]]
    gradients = np.linalg.pinv(corners[:, 1:] - corners[:, :1])
    gradients = np.concatenate([-gradients.sum(axis=2, keepdims=True), gradients], axis=2)
    normals = -gradients[np.arange(len(cell)), :, opposite] * problem.jacobian[cell, None]
    return facets[first[count == 1]], normals


def _add(matrix, problem, s_ext, layers, cell, a, b, normals, ia, ib):
    """Add the integrals over the pairs (ia, ib) of cell faces a and facet faces b."""
    d, shared, basis = problem.d, layers.shared, problem.basis
    at_z, quotient = basis.values(layers.z), basis.quotient(layers.z, layers.t)
    groups = separated_groups(a, b, ia, ib, problem.accuracy / 3, problem)
    for group_a, degree_a, group_b, degree_b in groups:
        cost = len(layers.t) * len(simplex_rule(a.dim, degree_a)[1])
        for batch in batches(len(group_a), 1e6 / (cost * at_z.shape[1])):
            piece_a, index_a = np.unique(group_a[batch], return_inverse=True)
            piece_b, index_b = np.unique(group_b[batch], return_inverse=True)
            p, barycentric, w_p = a.rule(piece_a, degree_a)
            q, _, w_q = b.rule(piece_b, degree_b)
            own, vertices = cell[a.owner[piece_a]], a.vertices[a.owner[piece_a]]
            _, s, root = layers.sample(own, vertices, barycentric)
            sigma = np.ascontiguousarray(s.swapaxes(1, 2)) + s_ext
            if sigma.min() <= 0:
                raise ValueError("the exterior term needs s + s_ext > 0")
            rho = fluxes(p, d + sigma, index_a, q, w_q, normals[b.owner[piece_b]], index_b)
            rho *= root.swapaxes(1, 2) * np.exp(-sigma * layers.log_t) / sigma
            rho *= (problem.jacobian[own, None] * w_p)[:, :, None]
            phi, dofs = basis.values(barycentric), basis.dofs(own, vertices)
            if shared:
                # phi(x) = phi(z) + t psi: each product has its own power of t.
                sigma0 = layers.face_order(own, vertices) + s_ext
                zz, zp, pp = (
                    rho * layers.weights(d - shared + n, shared - 1, sigma0)[:, None]
                    for n in range(3)
                )
                psi = np.tensordot(phi, quotient, (2, 1))
                local = (at_z.T * zz.sum(axis=1)[:, None]) @ at_z
                right = (2 * zp[..., None] * at_z + pp[..., None] * psi).reshape(len(psi), cost, -1)
                local += psi.reshape(right.shape).swapaxes(1, 2) @ right
            else:
                local = phi.swapaxes(1, 2) @ (rho * phi)
            np.add.at(matrix, (dofs[:, :, None], dofs[:, None]), local)


def exterior_matrix(problem, s_ext, kappa_ext):
    """A matrix whose symmetric part is the exterior term."""
    x, cells, d = problem.x, problem.cells, problem.d
    matrix = np.zeros((problem.basis.size,) * 2)
    facets, normals = _boundary(problem)
    counts = shared_counts(cells, facets)
    for shared in range(d + 1):
        cell, facet = np.nonzero(counts == shared)
        if not len(cell):
            continue
        layers = Layers(problem, shared, d - shared, 2 * problem.basis.degree, pole=True)
        if not shared:
            a, b = Pieces(x, cells), Pieces(x, facets)
            _add(matrix, problem, s_ext, layers, np.arange(len(cells)), a, b, normals, cell, facet)
            continue
        first, second = shared_first(cells[cell], facets[facet])
        pairs = np.arange(len(cell))
        for p, q in face_splits(shared, d + 1, d):
            a, b = Pieces(x, first, p), Pieces(x, second, q)
            _add(matrix, problem, s_ext, layers, cell, a, b, normals[facet], pairs, pairs)
    return 2 * np.sqrt(kappa_ext) * matrix
