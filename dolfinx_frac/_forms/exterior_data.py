"""Nonzero data off the mesh: the condition, and what it adds to a term's products.

An operator acts on functions that are zero off the mesh. For one that is g there, the load
2 ∫ v(x) ∫ g(y) γ(x, y) dy dx is to be subtracted. That of g = 1 is the operator times 1.
"""

import functools
import weakref
from collections.abc import Callable, Iterable
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from dolfinx_frac._cells.outside import Outside, facing_outward, read_outside
from dolfinx_frac._cells.versions import compiled_space, condition_values
from dolfinx_frac._forms.boundary_values import BoundaryNodes, require_numbers
from dolfinx_frac._forms.constraints import (
    cell_dofs,
    check_value,
    condition_on,
    dirichlet_data,
    values_at,
)
from dolfinx_frac._forms.embedding import Embedding, scalar_subspace
from dolfinx_frac._forms.reuse import Request
from dolfinx_frac._forms.scalars import is_constant
from dolfinx_frac._forms.terms import Operand, Term
from dolfinx_frac._operator.operator import Operator
from dolfinx_frac._operator.outside import outside_load
from dolfinx_frac._runtime.collective import anywhere, together

type Value = complex | fem.Constant | Callable[[np.ndarray], ArrayLike]

_ROW_SUMS: weakref.WeakKeyDictionary[Operator, np.ndarray] = weakref.WeakKeyDictionary()
_LIVE: "weakref.WeakSet[ExteriorCondition]" = weakref.WeakSet()


def exterior_condition(value: Value, V: fem.FunctionSpace) -> fem.DirichletBC:
    """Let u = value on the boundary and off the mesh, in place of 0. Collective.

    It goes in ``bcs``, for a form with an `Exterior`. In a problem, every function of ``V`` in such
    a term has these data, a known one too. A loop of your own gets them from `apply_lifting`.

    Args:
        value: A number, a ``fem.Constant``, or a callable of ``x`` with shape (3, n), which need
            not be defined on the mesh. Each solve and each `apply_lifting` reads it again. A
            callable that has changed costs an assembly or a few, and a Constant nothing.
        V: The unknown's space, or a subspace of it.

    Returns:
        A ``DirichletBC`` on the boundary's dofs, of which a discontinuous element has none.
    """
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"Expected a dolfinx.fem.FunctionSpace, not {type(V).__name__}.")
    with together(V.mesh.comm):
        if V.ufl_element().is_mixed or V.ufl_element().is_symmetric:
            raise TypeError("For a mixed or symmetric space, give each V.sub(i) its own condition.")
        plain = not isinstance(value, Expr) and (is_constant(value) or callable(value))
        if not plain and not isinstance(value, fem.Constant):
            raise TypeError(
                "value must be a number, a fem.Constant or a callable of x, not "
                f"{type(value).__name__}. A Function or a UFL expression has no values off the "
                "mesh: write the formula with NumPy, as lambda x: np.exp(-x[0] ** 2)."
            )
        check_value(value, V)
    return ExteriorCondition(value, V)


class _Load(NamedTuple):
    outside: Outside
    values: np.ndarray  # at the host's owned dofs


class ExteriorCondition(fem.DirichletBC):
    """What `exterior_condition` returns.

    Attributes:
        value, space: Its arguments.
        unextended: Whether `assemble_vector` has left it to a lifting to extend a known function.
    """

    def __init__(self, value: Value, space: fem.FunctionSpace) -> None:
        self.value, self.space, self._nodes = value, space, BoundaryNodes(space)
        self._size = int(np.prod(space.value_shape))
        self._loads: list[weakref.WeakKeyDictionary[Operator, _Load]]  # by component
        self._loads = [weakref.WeakKeyDictionary() for _ in range(self._size)]
        self._function: fem.Function | None = None
        if callable(value) and not isinstance(value, fem.Constant):
            self._function = fem.Function(space.collapse()[0] if len(space.component()) else space)
        by_node = cell_dofs(space).reshape(-1, space.dofmap.list.shape[1], space.dofmap.bs)
        listed = by_node[self._nodes.cells[:, None], self._nodes.closure].ravel()
        given = value if self._function is None else self._function
        super().__init__(condition_on(listed, given, space)._cpp_object)
        self.unextended = False
        self.refresh()
        _LIVE.add(self)

    def component_of(self, embedding: Embedding) -> int | None:
        """Return which of its components this is, if any."""
        if compiled_space(embedding.space).contains(compiled_space(self.space)):
            for k in range(self._size):
                own = scalar_subspace(self.space, k).component()
                if list(own) == list(embedding.subspace.component()):
                    return k
        return None

    def refresh(self) -> None:
        """Read a callable again, and forget the loads that it no longer has. Collective."""
        if self._function is None:
            return
        comm, values = self.space.mesh.comm, functools.partial(_values, self.value, self._size)
        self._nodes.interpolate(values, self._function)
        for loads in self._loads:
            with together(comm):
                changed = any(load.outside.changed() for load in list(loads.values()))
            if anywhere(comm, changed):
                loads.clear()

    def load(self, request: Request, operator: Operator, component: int) -> np.ndarray:
        """Return a component's load at the host's owned dofs. Collective."""
        comm = request.host.comm
        if request.transposed and not operator.symmetric and not self.is_zero():
            raise NotImplementedError(
                "The transpose of a one-sided operator can't take an exterior_condition other "
                "than 0: it would need s and kappa off the mesh. Mesh a collar for the data."
            )
        if anywhere(comm, operator not in _ROW_SUMS):
            _ROW_SUMS[operator] = operator.times(np.ones((request.host.owned, 1)))[:, 0].real
        if self._function is None:
            return self._constants()[component] * _ROW_SUMS[operator]
        loads = self._loads[component]
        if anywhere(comm, operator not in loads):
            data = _Component(self.value, self._size, component)
            with request.source.reading(request.host) as (workers, model):
                with workers.stage("exterior tiles"):
                    model = facing_outward(model)
                    outside = read_outside(model, data, data.has_met_any)
                load = outside_load(workers, model, outside, operator, _ROW_SUMS[operator])
            loads[operator] = _Load(outside, load.ravel().view(PETSc.ScalarType))
        return loads[operator].values

    def is_zero(self) -> bool:
        """Tell whether the data are the number 0."""
        return self._function is None and not self._constants().any()

    def is_met_by(self, function: fem.Function) -> bool:
        """Tell whether a function has the data at this rank's dofs on the boundary."""
        values = function.x.array.astype(PETSc.ScalarType)
        self.set(values, None, 1.0)
        return np.allclose(values, function.x.array, 0, 1e-6 * np.abs(values).max(initial=0))

    def _constants(self) -> np.ndarray:
        """Return the present value of each component, as the boundary has it."""
        given = condition_values(self) if hasattr(self.g, "value") else self.value
        return np.broadcast_to(np.asarray(given).ravel(), self._size)


@np.errstate(all="ignore")  # formulas overflow far out, or have a branch that is not taken
def _values(value: Value, size: int, x: np.ndarray) -> np.ndarray:
    return values_at(value, size, np.ascontiguousarray(x)).reshape(size, -1)


class _Component:
    """One of the ``size`` components of a callable."""

    def __init__(self, value: Value, size: int, component: int) -> None:
        self._value = value
        self._size = size
        self._component = component
        self._met_any = False

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return its values as a column, or in a complex build as two real ones."""
        values = _values(self._value, self._size, x) if x.size else np.zeros((self._size, 0))
        self._met_any = self._met_any or bool(values.any())
        values = values[self._component, None]
        require_numbers(values, x)
        return np.ascontiguousarray(values.T, PETSc.ScalarType).view(float)

    def has_met_any(self) -> bool:
        """Tell whether any of the components was other than zero in a call."""
        return self._met_any


class Extension(NamedTuple):
    """An operand is ``factor`` times a component of the data off the mesh, or their conjugate."""

    condition: ExteriorCondition
    component: int
    factor: complex
    conjugated: bool

    def load(self, request: Request, operator: Operator) -> np.ndarray:
        """Return what is to be subtracted from the operator's product. Collective."""
        load = self.condition.load(request, operator, self.component)
        return self.factor * (load.conj() if self.conjugated else load)


def exterior_conditions(bcs: Iterable[fem.DirichletBC]) -> list[ExteriorCondition]:
    """Return those among the conditions."""
    return [bc for bc in bcs if isinstance(bc, ExteriorCondition)]


def extension_of(term: Term, bcs: Iterable[fem.DirichletBC], factor: complex) -> Extension | None:
    """Return how the last condition on it extends a term's trial function or known one."""
    operand = term.by_number()[1]
    for condition in exterior_conditions(bcs)[::-1] if term.source.exterior else ():
        component = condition.component_of(operand.embedding)
        if component is not None:
            return Extension(condition, component, factor, operand.conjugated)
    return None


def left_to_lifting(term: Term) -> bool:
    """Tell whether there is a condition, which a lifting may add, on a term's known function.

    In a Newton loop, `assemble_vector` gets no conditions, and x0 is zero off the mesh. Collective.
    """
    found = _living_on(term, term.by_number()[1])
    for condition in found:
        condition.unextended = True
    return anywhere(term.source.mesh.comm, found)


def refuse_gradient(term: Term) -> None:
    """Raise if a derivative by s or κ has an operand that meets a condition. Collective."""
    for operand in (term.u, term.v):
        met = [condition.is_met_by(operand.terminal) for condition in _living_on(term, operand)]
        comm = term.source.mesh.comm
        if anywhere(comm, met) and not anywhere(comm, met and not any(met)):
            raise NotImplementedError(
                "A derivative by s or kappa would leave out the data of this space's "
                "exterior_condition. For constant data c, differentiate A(w, p) with a Function "
                "w = u - c; for others, mesh a collar and use volume_constraint."
            )


def _living_on(term: Term, operand: Operand) -> list[ExteriorCondition]:
    """Return the conditions, with data other than 0, that anyone holds for an operand's space."""
    conditions = [bc for bc in list(_LIVE) if term.source.exterior and not bc.is_zero()]
    return [bc for bc in conditions if bc.component_of(operand.embedding) is not None]


def require_exterior(condition: ExteriorCondition, terms: Iterable[Term]) -> None:
    """Raise unless one of the terms feels the condition off the mesh."""
    if not any(extension_of(term, [condition], 1.0) for term in terms):
        raise ValueError(
            "bcs has an exterior_condition, but no term of the form has an exterior for its "
            "space, so the data off the mesh would be ignored. Pass exterior=Exterior() to "
            "NonlocalForm; or for data on the boundary alone, use fem.dirichletbc."
        )


def unmatched_data(space: fem.FunctionSpace, bcs: list[fem.DirichletBC]) -> np.ndarray:
    """Return a mask of the owned dofs that are fixed, but not to the exterior's value."""
    own = exterior_conditions(bcs)
    return dirichlet_data(space, bcs, dirichlet_data(space, own)[0] if own else None)[1]
