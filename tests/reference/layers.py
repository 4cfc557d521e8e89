"""The nodes (z, t) of the singular map x = (1 - t) z + t p."""

import numpy as np

from .rules import simplex_rule


class Layers:
    """Nodes for simplices that share their first `shared` vertices.

    With none shared there is one node, t = 1, and x = p. The integrand's strongest power of t
    is `power` - sigma, and its factor from the basis has degree `polynomial` in t and z. `pole`
    says that it has factors like 1 / sigma or 1 / (1 - sigma), which need more nodes.
    """

    def __init__(self, problem, shared=0, power=None, polynomial=0, pole=False):
        self.problem, self.shared = problem, shared
        if not shared:
            self.t, self.log_t, self.z = np.ones(1), np.zeros(1), np.zeros((1, problem.d + 1))
            return
        self._radial = problem.radial_rule(power, polynomial + 2 * pole * problem.varies)
        degree = problem.degree + polynomial + pole * problem.varies * (problem.degree + 2)
        z, self._z_weights = simplex_rule(shared - 1, degree)
        self._z = np.pad(z, ((0, 0), (0, problem.d + 1 - shared)))
        self.z = np.repeat(self._z, len(self._radial.t), axis=0)
        self.t, self.log_t = np.tile(self._radial.t, len(z)), np.tile(self._radial.log_t, len(z))

    def face_order(self, cell, vertices):
        """s at each z, as seen from inside the cells."""
        points = self.problem.points(cell, vertices, self._z)
        return self.problem.sample(self.problem.s, cell, points)

    def weights(self, a, b, sigma0):
        """Weights (n, layer) for t^(a - sigma) (1 - t)^b, given sigma at each z."""
        weights = self._radial.weights(a, b, sigma0) * self._z_weights[:, None]
        return weights.reshape(len(sigma0), -1)

    def sample(self, cell, vertices, phi):
        """x, s and sqrt(kappa), with axes (n, layer, k), for the points p with coordinates phi."""
        problem = self.problem
        if problem.varies:
            # A step off t = 0 keeps x and y apart for the weight.
            t = np.maximum(self.t, 1e-3 * problem.accuracy)[:, None]
            x = t * problem.points(cell, vertices, phi)[:, :, None]
            if self.shared:
                x += (1 - t) * problem.points(cell, vertices, self.z)[..., None]
        else:
            x = np.broadcast_to(0.0, (3, len(cell), len(self.t), phi.shape[1]))
        s = np.array(problem.sample(problem.s, cell, x), order="C")
        return x, s, np.sqrt(problem.sample(problem.kappa, cell, x))
