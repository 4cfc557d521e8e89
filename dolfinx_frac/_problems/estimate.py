"""Estimates a solution's error by what elements of the next degree would add to it."""

import math
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_frac._forms.sparse_algebra import times
from dolfinx_frac._problems.correction import Correction, TwoLevels
from dolfinx_frac._problems.enriched import residual_forms
from dolfinx_frac._problems.linear import LinearProblem
from dolfinx_frac._problems.nonlinear import NonlinearProblem
from dolfinx_frac._problems.system import System
from dolfinx_frac._runtime.collective import extent, warn
from dolfinx_frac._runtime.interrupts import interrupts_held

# The next degree finds all of a smooth error, and down to 0.6 of a singular one.
_SATURATION = 1.25
_LOOSEST = 1e-2
_NOISE = 0.8  # over the correction: up to this, the operator's error adds a few per cent to it
_ROUGH = {
    "quadrature_tol": 0.1,
    "spared_degrees": 1,
    "compression_tol": _LOOSEST,
    "leaf_size": 32,
    "admissibility": 0.2,
}
_ROUGH_ERROR = 0.015  # the least relative error that those settings can measure
_RANGE = 1e120  # of a solution whose error has a square in floating point
_STEP = 1.01  # between the values that a squared indicator takes


@interrupts_held()
def estimate_error(problem: LinearProblem | NonlinearProblem) -> fem.Function:
    """Return an indicator of the error in each cell, as a DG0 Function. Collective.

    The root of the indicators' sum of squares, over the owned cells of all ranks, estimates the
    error e in the energy norm, sqrt(a(e, e)). For a nonlinear problem, a is the Jacobian. Data
    that are Functions count as exact. So does the mesh's shape, except where u is held at zero on
    a boundary that turns a little at every vertex, which is taken to be curved.

    Args:
        problem: A solved problem with continuous Lagrange elements of degree 1 or 2. Its forms'
            Functions and Constants must still be those of the solve.

    Warns:
        AccuracyWarning: If a term's ``tol`` or the solver limits the accuracy, and not the mesh.
    """
    system = _solved_system(problem)
    if isinstance(problem, LinearProblem):
        J, F = problem.a, residual_forms(problem.a, problem.L, system.functions)
        left = system.linear_form(lifted=True)
        left -= times(system.matrix, system.imposed(system.load(), 0.0))
    else:
        J, F, left = problem.J, [problem.F], system.linear_form(lifted=False)
    levels = TwoLevels(system, J, F, left)
    for overrides in _settings(system):
        found = levels.correction(overrides)
        norm = math.sqrt(sum(energy for _, energy in found.energies))
        noisy = found.noise > _NOISE * max(found.size, found.algebraic)
        if overrides is _ROUGH:
            if found.size >= _ROUGH_ERROR * norm and not noisy:
                break
        elif not noisy or found.noise > overrides["quadrature_tol"] * norm:  # or not the operator's
            break
    indicators = fem.Function(fem.functionspace(system.spaces[0].mesh, ("DG", 0)), name="error")
    cells = indicators.function_space.dofmap.list[: len(found.squares), 0]
    indicators.x.array[cells] = np.sqrt(_squares(system, found))
    indicators.x.scatter_forward()
    return indicators


def _solved_system(problem: LinearProblem | NonlinearProblem) -> System:
    """Check that the problem can be served, and return its system. Collective."""
    if not isinstance(problem, LinearProblem | NonlinearProblem):
        raise TypeError(
            "estimate_error takes a LinearProblem or a NonlinearProblem of dolfinx_frac, not "
            f"{type(problem).__module__}.{type(problem).__name__}."
        )
    system = problem._system
    if not system.solved:
        raise ValueError("The problem has no solution yet: call problem.solve() first.")
    if isinstance(problem, NonlinearProblem) and problem.solver.getType().startswith("vi"):
        raise NotImplementedError(
            "estimate_error can't serve a variational inequality: where a bound is active, the "
            "residual is a force and not an error. Replace the bound by a penalty term."
        )
    if len({id(space.mesh._cpp_object) for space in system.spaces}) > 1:
        raise NotImplementedError("estimate_error can't serve fields on different meshes.")
    system.start()
    size = extent(system.comm, np.abs(system.load()))[1]
    if size and not 1 / _RANGE < size < _RANGE:
        raise ValueError(
            f"The solution's size is {size:.3g}, so the energy of its error is beyond the range "
            "of floating point. Choose units in which it is nearer to 1."
        )
    return system


def _settings(system: System) -> Iterator[dict[str, float]]:
    """Yield the overrides for the fine operator: loose ones first, and the problem's own last."""
    forms = [form for row in system.blocks.forms for form in row if form]
    tol = min((term.source.tol for form in forms for term in form.terms), default=_LOOSEST)
    if system.spaces[0].mesh.topology.dim == 3 and tol >= 1e-4:
        yield _ROUGH
    for loose in sorted({min(factor * tol, _LOOSEST) for factor in (1, 10, 100)}, reverse=True):
        yield {
            "quadrature_tol": loose,
            "compression_tol": min(loose, 10 * tol),
            "single_precision": loose >= 5e-5,
        }


def _squares(system: System, found: Correction) -> np.ndarray:
    """Return the squared indicators, and warn if refining the mesh would not help. Collective."""
    squares = _SATURATION**2 * found.squares + found.slivers
    of_mesh = math.sqrt(system.comm.allreduce(squares.sum()))
    of_tol = math.sqrt(sum(tol**2 * energy for tol, energy in found.energies))
    unsolved = max(found.algebraic, found.noise)
    message = None
    if unsolved > max(of_mesh, of_tol):
        message = (
            f"The solver limits the accuracy: u misses the solution of its own equations by about "
            f"{unsolved:.2g} in energy, and the mesh's error is {of_mesh:.2g}. Tighten ksp_rtol or "
            "snes_rtol. If u or the forms' data have changed since the solve, solve again; and if "
            "a local term has a low quadrature degree, raise it."
        )
    elif of_tol > of_mesh:
        message = (
            f"The operator's tol limits the accuracy: it allows an error of {of_tol:.2g} in "
            f"energy, and the mesh's is only {of_mesh:.2g}. Pass a smaller tol before refining."
        )
    warn(system.comm, message)
    total = of_mesh**2 + found.algebraic**2
    shares = _rounded(system.comm, squares) if of_mesh else np.ones(len(squares))
    return shares * (total / system.comm.allreduce(shares.sum()))


def _rounded(comm: MPI.Comm, squares: np.ndarray) -> np.ndarray:
    """Make cells that are alike by symmetry equal, so that noise doesn't decide which is marked."""
    shares = squares / extent(comm, squares)[1]
    with np.errstate(divide="ignore"):
        return _STEP ** np.rint(np.log(shares) / math.log(_STEP))
