"""What elements of the next degree would add to a solution, and where its energy lies.

The residual vanishes on the coarse space, so the correction oscillates from cell to cell. On such
functions the matrix is well conditioned, and a few steps with its diagonal find the correction.
"""

from collections.abc import Mapping
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from dolfinx_frac._cells.cells import Cells
from dolfinx_frac._cells.slivers import sliver_shares
from dolfinx_frac._forms.blocks import Bilinear, Linear
from dolfinx_frac._forms.embedding import sizes
from dolfinx_frac._forms.sparse_algebra import diagonal_of, times
from dolfinx_frac._problems.degrees import COARSE, FINE, Degrees, summed
from dolfinx_frac._problems.enriched import Enriched
from dolfinx_frac._problems.fine_conditions import FineConditions
from dolfinx_frac._problems.preconditioner import Preconditioner
from dolfinx_frac._problems.system import System, assign, values_of
from dolfinx_frac._runtime.collective import anywhere

_REDUCTION = 0.05  # of the residual; the energy is then right to about 1 %
_JACOBI_STEPS, _MULTILEVEL_STEPS = 40, 100
# A cell with a facet on the domain's edge holds the singularity, of which the next degree finds the
# least, and refining it grades its neighbours too. So it takes the dofs that it shares with other
# cells, and counts more than they do. On the disc that saves a quarter of the unknowns.
_RIM_CLAIM, _RIM_WEIGHT = 100.0, 3.0
_HELD = 1e-3  # a facet's values, over that at the opposite vertex, that count as zero
_NEGLIGIBLE = 1e-3  # of the correction: a residual so small that no conditioning makes it matter


class Correction(NamedTuple):
    """Sizes in the energy norm."""

    squares: np.ndarray  # the owned cells' shares of the square of ``size``
    size: float
    slivers: np.ndarray  # by owned cell: the square of what a curved boundary would add
    noise: float  # of the residual on the coarse space, which exact integrals would not leave
    algebraic: float  # of the error that the solver left
    energies: list[tuple[float, float]]  # as in `Enriched`


class TwoLevels:
    """A solved problem's fields in both degrees. All methods are collective."""

    def __init__(self, system: System, J: Bilinear, F: list[Linear], left: np.ndarray) -> None:
        """``left`` is the residual of the problem's own equations, at the owned entries."""
        self._system, self._forms, self._comm = system, (J, F), system.comm
        self._degrees = [Degrees(space) for space in system.spaces]
        self._conditions = [FineConditions(each, system.bcs) for each in self._degrees]
        self._bcs = [bc for each in self._conditions for bc in each.homogeneous()]
        self._free = ~self._owned([each.fixed for each in self._conditions])
        self._left = self._extended(self._with_ghosts(COARSE, left))

    def _with_ghosts(self, level: int, values: np.ndarray) -> list[np.ndarray]:
        spaces = [(each.coarse, each.fine)[level] for each in self._degrees]
        ends = np.cumsum([sizes(space)[0] for space in spaces])
        return list(map(summed, spaces, np.split(values, ends[:-1])))

    def _owned(self, fields: list[np.ndarray]) -> np.ndarray:
        pairs = zip(self._degrees, fields, strict=True)
        return np.concatenate([values[: sizes(each.fine)[0]] for each, values in pairs])

    def _extended(self, loads: list[np.ndarray]) -> np.ndarray:
        """Return the fine functional of coarse ones, on the free dofs."""
        fields = zip(self._degrees, self._conditions, loads, strict=True)
        return self._free * self._owned([d.extended(b * ~c.coarse_fixed) for d, c, b in fields])

    def correction(self, overrides: Mapping[str, float]) -> Correction:
        """Find the correction, with these settings of the nonlocal terms."""
        spaces = [each.fine for each in self._degrees]
        fine = Enriched(self._system, self._forms, spaces, self._bcs, overrides)
        # Data that the coarse space misses need the fixed rows too: so their operator comes first.
        missed = [each.missed for each in self._conditions]
        data = self._owned(missed)
        inexact = anywhere(self._comm, data.any())
        lifted = self._free * fine.product(missed) if inexact else 0.0
        residual, matrix = np.where(self._free, -fine.residual(), 0.0), fine.matrix()
        self._system.require_finite(residual, "The residual")
        diagonal = np.abs(diagonal_of(matrix))
        if anywhere(self._comm, not diagonal.all()):
            raise NotImplementedError(
                "estimate_error can't serve a saddle-point problem: a field has no term with its "
                "own test function, so it has no energy norm. Eliminate it, or use a penalty."
            )

        def rough_size(load: np.ndarray) -> float:
            return np.sqrt(self._comm.allreduce(np.sum(np.abs(load) ** 2 / diagonal)))

        # The operator's error is mostly smooth, so its coarse part tells what it is: take that off.
        loads = zip(self._degrees, self._with_ghosts(FINE, residual), strict=True)
        noise = self._extended([each.restricted(load) for each, load in loads])
        error, converged = _solved(matrix, residual - noise - lifted)
        if not converged:
            raise RuntimeError(
                "estimate_error could not solve for the correction. The form must be coercive, "
                "at least on the scale of the cells: refine the mesh, or stabilise the form."
            )
        fields = self._with_ghosts(FINE, error + data)
        image = fine.product(fields) if inexact else times(matrix, error)
        squares = self._shared_out(fields, self._with_ghosts(FINE, image))
        size, algebraic = np.sqrt(self._comm.allreduce(squares.sum())), rough_size(self._left)
        if algebraic > _NEGLIGIBLE * size:
            error = _solved(matrix, self._left)[0]
            algebraic = np.sqrt(abs(self._comm.allreduce(np.vdot(error, times(matrix, error)))))
        matrix.destroy()  # under MPI it would keep the operator until the next one is built
        slivers = self._in_slivers(self._with_ghosts(FINE, diagonal))
        return Correction(squares, size, slivers, rough_size(noise), algebraic, fine.energies())

    def _in_slivers(self, diagonals: list[np.ndarray]) -> np.ndarray:
        """Return the energy that is lost because u vanishes on the facets, and not beyond them.

        By Hadamard's formula it is the slivers' volume times the density of the energy there,
        which the diagonal gives at the next vertex. If P2 shows that u starts flatter than the
        distance does, the slope up to the midpoints counts.
        """
        shares = sliver_shares(Cells(self._system.spaces[0].mesh))
        squares, count = np.zeros(len(shares)), shares.shape[1]
        fields = self._degrees, self._conditions, self._system.functions, diagonals
        for degrees, conditions, u, diagonal in zip(*fields, strict=True):
            for part in degrees.components:
                vertices = part.dofs[COARSE][:, :count]
                values, fixed = np.abs(u.x.array[vertices]), conditions.coarse_fixed[vertices]
                held = (fixed.sum(axis=1) == count - 1)[:, None] & ~fixed
                held &= values.sum(axis=1, keepdims=True) <= (1 + _HELD) * values
                if (midpoints := part.dofs[COARSE][:, count:]).size:
                    halfway = np.abs(u.x.array[midpoints]).max(axis=1, keepdims=True)
                    values = np.minimum(values, 2 * halfway)
                energies = degrees.shares(FINE, diagonal, part)[:, :count] * values**2
                squares += np.sum(held * shares * energies, axis=1)
        return squares

    def _shared_out(self, errors: list[np.ndarray], images: list[np.ndarray]) -> np.ndarray:
        """Share each component's energy among the cells, by what its interpolant misses there."""
        squares = np.zeros(len(self._degrees[0].components[0].dofs[FINE]))
        fields = zip(self._degrees, self._conditions, errors, images, strict=True)
        for degrees, conditions, error, image in fields:
            whole, local = error.conj() * image, np.abs(degrees.surplus(error) * image)
            for part in degrees.components:
                energy = abs(self._comm.allreduce(degrees.shares(FINE, whole, part).sum()))
                rim, fixed = (m[part.dofs[FINE]] for m in (conditions.rim, conditions.fixed))
                edging = (rim.sum(axis=1) >= part.facet_size) & ~fixed.all(axis=1)
                weights = degrees.claimed(local, np.where(edging, _RIM_CLAIM, 1.0), part)
                weights[edging] *= _RIM_WEIGHT
                squares += weights * (energy / (self._comm.allreduce(weights.sum()) or 1.0))
        return squares


def _solved(matrix: PETSc.Mat, load: np.ndarray) -> tuple[np.ndarray, bool]:
    """Solve roughly, and tell whether that worked. Advection may need more than the diagonal."""
    ksp, (x, b) = PETSc.KSP().create(matrix.comm), matrix.createVecs()
    ksp.setOperators(matrix)
    ksp.setType("gmres")
    ksp.setGMRESRestart(_MULTILEVEL_STEPS)
    ksp.getPC().setType("jacobi")
    ksp.setPCSide(PETSc.PC.Side.SYMMETRIC)
    ksp.setTolerances(rtol=_REDUCTION, atol=0.0, max_it=_JACOBI_STEPS)
    ksp.solve(assign(b, load), x)
    if ksp.getConvergedReason() < 0:
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(Preconditioner())
        ksp.setPCSide(PETSc.PC.Side.LEFT)
        ksp.setTolerances(rtol=_REDUCTION**2, max_it=_MULTILEVEL_STEPS)
        ksp.solve(b, x)
    converged = ksp.getConvergedReason() > 0
    ksp.destroy()
    return values_of(x), converged
