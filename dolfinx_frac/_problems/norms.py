"""The norms in which the accuracy is promised, and the search for the worst function in each.

Vectors are the real values at the owned dofs of an operator's own space. All is collective.
"""

import copy
from typing import NamedTuple, Protocol

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_frac._cells.model import PRODUCTS
from dolfinx_frac._cells.space import Space
from dolfinx_frac._forms.form import checked_integral, form_of
from dolfinx_frac._forms.matrix import assemble_matrix
from dolfinx_frac._forms.reuse import Request
from dolfinx_frac._forms.source import Source
from dolfinx_frac._operator.far_check import ROUNDING
from dolfinx_frac._operator.operator import Operator
from dolfinx_frac._operator.quotients import (
    Map,
    Worst,
    largest_norm,
    masked,
    worst_one_sided,
    worst_symmetric,
)
from dolfinx_frac._problems.preconditioner import Preconditioner

_STEPS = 36


class Norm(Protocol):
    """That of one kind of form."""

    @property
    def name(self) -> str:
        """How a report calls it."""

    def worst(self, operator: Operator, reference: Operator) -> Worst:
        """Search for the largest relative error of an operator."""


def norm_of_promise(request: Request, operator: Operator) -> Norm:
    """Return the norm for an operator, on the functions of the dofs that the request needs."""
    dofs = _Dofs(request.host, request.needed)
    if request.source.pairing == PRODUCTS:
        return _NormOnL2(dofs)
    if operator.symmetric:
        return _EnergyNorm(dofs, request.source)
    return _OneSidedNorm(dofs, request.source)


class _Dofs(NamedTuple):
    """The functions of a space that are zero off a mask of its local dofs."""

    host: Space
    needed: np.ndarray

    @property
    def free(self) -> np.ndarray:
        return self.needed[: self.host.owned]

    def matrix(self, source: Source | None, constrained: bool = True) -> PETSc.Mat:
        """Assemble a nonlocal term, or with no source the mass matrix."""
        V = self.host.function_space
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        fixed = np.flatnonzero(~self.needed & constrained).astype(np.int32)
        bc = fem.dirichletbc(PETSc.ScalarType(0), fixed, V)
        if source is None:
            return assemble_matrix(ufl.inner(u, v) * ufl.dx, [bc])
        return assemble_matrix(form_of([checked_integral(u, v, source)]), [bc])

    def random(self, seed: int) -> np.ndarray:
        rng = np.random.default_rng([seed, self.host.comm.rank])
        return self.free * rng.normal(size=self.host.owned)

    def product(self, operator: Operator) -> Map:
        return masked(lambda w: operator.times(w[:, None])[:, 0].real, self.free)

    def difference(self, first: Operator, second: Operator) -> Map:
        products = self.product(first), self.product(second)
        return lambda w: products[0](w) - products[1](w)

    def without_mean(self, apply: Map) -> Map:
        """Return a map whose results have lost their mean, which has no energy to measure."""
        comm = self.host.comm

        def shifted(w: np.ndarray) -> np.ndarray:
            result = apply(w)
            return result - comm.allreduce(result.sum()) / self.host.index_map.size_global

        return shifted


def _on_arrays(matrix: PETSc.Mat, solver: PETSc.KSP | None = None) -> Map:
    """Return a matrix's product, or what a solver makes of its inverse."""
    x, y = matrix.createVecs()

    def apply(values: np.ndarray) -> np.ndarray:
        x.array[:] = values
        (matrix.mult if solver is None else solver.solve)(x, y)
        return y.array_r.real.copy()

    return apply


def _v_cycle(matrix: PETSc.Mat) -> Map:
    solver = PETSc.KSP().create(matrix.comm)
    solver.setOperators(matrix)
    solver.setType("preonly")
    solver.getPC().setType("python")
    solver.getPC().setPythonContext(Preconditioner())
    return _on_arrays(matrix, solver)


class _EnergyNorm:
    name = "in the energy"

    def __init__(self, dofs: _Dofs, source: Source) -> None:
        self._dofs, self._tol = dofs, source.tol
        self._precondition = masked(_v_cycle(dofs.matrix(source)), dofs.free)
        if source.exterior is None and dofs.host.comm.allreduce(np.sum(~dofs.free)) == 0:
            self._precondition = dofs.without_mean(self._precondition)

    def worst(self, operator: Operator, reference: Operator) -> Worst:
        dofs, precondition = self._dofs, self._precondition
        error, product = dofs.difference(operator, reference), dofs.product(reference)
        diagonal = np.abs(reference.diagonal())
        noise = ROUNDING / self._tol * diagonal
        # A rough function and a smooth one.
        starts = [dofs.random(0) / np.sqrt(diagonal + 1e-300), precondition(dofs.random(1))]
        starts = [precondition(error(start)) for start in starts] + starts[1:]
        maps = error, lambda w: product(w) + noise * w, precondition
        return worst_symmetric(dofs.host.comm, *maps, starts, _STEPS)


class _OneSidedNorm:
    name = "in the norms of a one-sided kernel"

    def __init__(self, dofs: _Dofs, source: Source) -> None:
        """Build the energy of the symmetric kernel, and give constants its lowest eigenvalue."""
        self._dofs = dofs
        host, comm = dofs.host, dofs.host.comm
        kernel = copy.copy(source.kernel)
        kernel.symmetric = True
        symmetric = Source(source.mesh, kernel, None, 1e-2, None)
        whole = dofs.matrix(symmetric, constrained=False)
        regional = _on_arrays(whole)
        mass = _on_arrays(dofs.matrix(None, constrained=False))
        moments = mass(np.ones(host.owned))
        moments /= np.sqrt(comm.allreduce(moments.sum()))

        def of_mean(w: np.ndarray) -> np.ndarray:
            return moments * comm.allreduce(moments @ w)

        cycle = dofs.without_mean(_v_cycle(whole))
        start = cycle(mass(np.random.default_rng(comm.rank).normal(size=host.owned)))
        search = (lambda w: mass(w) - of_mean(w)), regional, cycle, [start], _STEPS // 4
        lowest = 1 / (worst_symmetric(comm, *search).quotient or 1.0)
        self._energy = masked(lambda w: regional(w) + lowest * of_mean(w), dofs.free)
        if comm.allreduce(np.sum(~dofs.free)):
            cycle = _v_cycle(dofs.matrix(symmetric))
        self._precondition = masked(cycle, dofs.free)

    def worst(self, operator: Operator, reference: Operator) -> Worst:
        dofs, precondition = self._dofs, self._precondition
        transposed = reference.transposed
        errors = (
            dofs.difference(operator, reference),
            dofs.difference(operator.transposed, transposed),
        )
        products = dofs.product(reference), dofs.product(transposed)
        starts = [precondition(error(dofs.random(0))) for error in errors] + [1.0 * dofs.free]
        maps = errors, products, self._energy, precondition
        return worst_one_sided(dofs.host.comm, *maps, starts, _STEPS // 3)


class _NormOnL2:
    name = "as an operator on L²"

    def __init__(self, dofs: _Dofs) -> None:
        self._dofs = dofs
        mass = dofs.matrix(None)
        solver = PETSc.KSP().create(mass.comm)
        solver.setOperators(mass)
        solver.setType("cg")
        solver.getPC().setType("jacobi")
        solver.setTolerances(rtol=1e-3, atol=0.0)
        self._mass = masked(_on_arrays(mass), dofs.free)
        self._inverse = masked(_on_arrays(mass, solver), dofs.free)

    def worst(self, operator: Operator, reference: Operator) -> Worst:
        dofs = self._dofs
        transposed = reference.transposed
        errors = (
            dofs.difference(operator, reference),
            dofs.difference(operator.transposed, transposed),
        )
        products = dofs.product(reference), dofs.product(transposed)
        search = self._mass, self._inverse, [dofs.random(0), 1.0 * dofs.free]
        error, function = largest_norm(dofs.host.comm, errors, *search, _STEPS // 2)
        size = largest_norm(dofs.host.comm, products, *search, _STEPS // 6).quotient
        return Worst(error / (size or 1.0), function)
