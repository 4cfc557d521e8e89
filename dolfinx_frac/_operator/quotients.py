"""The largest quotient wᵀEw / wᵀSw of an error E and an energy S, by Davidson's method.

Rayleigh-Ritz gives the worst function of a subspace, and its preconditioned residual is the next
direction. So each result is the true quotient of some function, and a lower bound on the worst.
Vectors are the real entries that this rank owns, and all is collective.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_frac._runtime.collective import reduced
from dolfinx_frac._runtime.interrupts import safe_point

type Map = Callable[[np.ndarray], np.ndarray]

_NEW = 1e-16  # the least share of a direction's energy that must lie outside the subspace


def masked(apply: Map, free: np.ndarray) -> Map:
    """Return the map with only the rows of a mask."""
    return lambda w: free * apply(w)


class Worst(NamedTuple):
    """A function of unit energy, and its quotient's absolute value."""

    quotient: float
    function: np.ndarray


class Subspace:
    """A basis that is orthonormal in an energy, and its images under some maps."""

    def __init__(
        self, comm: MPI.Comm, energy: Map, maps: Sequence[Map], shape: tuple[int, int]
    ) -> None:
        """Make room for ``shape``: so many vectors, with so many entries on this rank."""
        self._comm = comm
        self._maps = energy, *maps
        self._vectors = np.empty((len(maps) + 2, *shape))
        self._projected = np.zeros((len(maps), shape[0], shape[0]))
        self.size = 0

    def add(self, direction: np.ndarray) -> bool:
        """Extend the basis; tell whether the direction had anything new."""
        safe_point(self._comm)
        k = self.size
        basis, energies, *images = self._vectors
        known = 0.0
        for _ in range(2):
            shares = reduced(self._comm, energies[:k] @ direction)
            direction = direction - shares @ basis[:k]
            known += shares @ shares
        energy = self._maps[0](direction)
        square = self._comm.allreduce(direction @ energy)
        if not square > _NEW * known:
            return False
        basis[k] = direction / np.sqrt(square)
        energies[k] = energy / np.sqrt(square)
        for apply, image, matrix in zip(self._maps[1:], images, self._projected, strict=True):
            image[k] = apply(basis[k])
            products = basis[: k + 1] @ image[k], image[: k + 1] @ basis[k]
            matrix[: k + 1, k], matrix[k, : k + 1] = reduced(self._comm, products)
        self.size += 1
        return True

    def projected(self) -> np.ndarray:
        """Return each map's matrix in the basis."""
        return self._projected[:, : self.size, : self.size]

    def combined(self, coefficients: np.ndarray) -> np.ndarray:
        """Return a combination of the basis, its image under the energy, and under each map."""
        return coefficients @ self._vectors[:, : self.size]


def worst_symmetric(
    comm: MPI.Comm,
    error: Map,
    energy: Map,
    precondition: Map,
    starts: Sequence[np.ndarray],
    steps: int,
    harmless: float = 0.0,
) -> Worst:
    """Search for the largest |wᵀEw| / wᵀSw, for a symmetric E.

    Args:
        error, energy: E and S.
        precondition: Roughly the inverse of S.
        starts: The first directions.
        steps: How many more to take. Each applies all three maps once.
        harmless: After k steps, it may stop if it has found less than k / steps of this.
    """
    space = Subspace(comm, energy, [error], (len(starts) + steps, len(starts[0])))
    if not sum(space.add(start) for start in starts):
        return Worst(0.0, 0 * starts[0])
    for step in range(steps + 1):
        quotients, vectors = np.linalg.eigh(space.projected()[0])
        ends = [0, -1] if abs(quotients[0]) > abs(quotients[-1]) else [-1, 0]
        # The other end of the spectrum may be the worse one in the end.
        end = ends[step % 4 == 3]
        _, energies, errors = space.combined(vectors[:, end])
        if step == steps or (step > 1 and abs(quotients[ends[0]]) < step / steps * harmless):
            break
        if not space.add(precondition(errors - quotients[end] * energies)):
            break
    return Worst(float(abs(quotients[ends[0]])), space.combined(vectors[:, ends[0]])[0])


def worst_one_sided(
    comm: MPI.Comm,
    error: tuple[Map, Map],
    operator: tuple[Map, Map],
    energy: Map,
    precondition: Map,
    starts: Sequence[np.ndarray],
    steps: int,
) -> Worst:
    """Search for the largest |vᵀEu| / (‖u‖ ‖v‖∗), where 2 ‖v‖∗² = vᵀ(S + A S⁻¹ Aᵀ)v.

    ``error`` and ``operator`` are E and A, each with its transpose. The other arguments are those
    of `worst_symmetric`, but a step takes three directions. The function that is returned is u.
    """
    shape = len(starts) + 3 * steps, len(starts[0])
    space = Subspace(comm, energy, [*error, *operator], shape)
    if not sum(space.add(start) for start in starts):
        return Worst(0.0, 0 * starts[0])
    for step in range(steps + 1):
        E, _, A, _ = space.projected()
        root = np.linalg.cholesky((np.eye(len(A)) + A @ A.T) / 2)
        left, values, right = np.linalg.svd(np.linalg.solve(root, E))
        of_v = np.linalg.solve(root.T, left[:, 0])
        u, Su, Eu, *_ = space.combined(right[0])
        _, Sv, _, Etv, _, Atv = space.combined(of_v)
        _, Sw, _, _, Aw, _ = space.combined(A.T @ of_v)  # w stands for S⁻¹ Aᵀ v
        residuals = Etv - values[0] * Su, Eu - values[0] * (Sv + Aw) / 2, Atv - Sw
        if step == steps or not sum(space.add(precondition(r)) for r in residuals):
            break
    return Worst(float(values[0]), u)


def largest_norm(
    comm: MPI.Comm,
    operator: tuple[Map, Map],
    mass: Map,
    inverse: Map,
    starts: Sequence[np.ndarray],
    steps: int,
) -> Worst:
    """Search for the norm on L² of an operator, given with its transpose and the mass matrix."""
    forward, backward = operator
    square, function = worst_symmetric(
        comm, lambda w: backward(inverse(forward(w))), mass, inverse, starts, steps
    )
    return Worst(square**0.5, function)
