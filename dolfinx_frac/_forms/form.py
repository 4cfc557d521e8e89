"""Nonlocal forms, and their sums with UFL forms."""

import functools
import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import ufl
from dolfinx import fem

from dolfinx_frac._cells.coefficients import number
from dolfinx_frac._cells.kernel import (
    Exterior,
    FractionalKernel,
    Normalisation,
    check_term,
    required_number,
)
from dolfinx_frac._cells.space import Space, check_space
from dolfinx_frac._forms.source import Source
from dolfinx_frac._quadrature.settings import choose_settings
from dolfinx_frac._runtime.collective import agreed, together

_KINDS = ("a scalar form", "a linear form", "a bilinear form")


class Term(NamedTuple):
    """``factors`` times A(u, v), or times its gradient with respect to ``coefficient``."""

    source: Source
    u: Any  # trial function or Function
    v: Any  # test function or Function
    factors: tuple[Any, ...] = ()  # numbers, and expressions in Constants
    coefficient: fem.Function | None = None

    def scale(self) -> float:
        """Return the present product of the factors. Collective."""
        with together(self.source.space.comm):
            value = math.prod(required_number(f, "A form's scale") for f in self.factors)
            if not math.isfinite(value):
                raise ValueError(f"A nonlocal form's scale must be finite, but it is {value}.")
        return agreed(self.source.space.comm, "A form's scale", value)

    def spaces(self) -> list[Any]:
        """Return the function spaces of the arguments, the test function's first."""
        if self.coefficient is not None:
            return [self.coefficient.function_space]
        return [a.ufl_function_space() for a in (self.v, self.u) if isinstance(a, ufl.Argument)]


class NonlocalForm:
    """The form A(u, v) = ∫∫ (u(x) - u(y)) (v(x) - v(y)) γ(x, y) dy dx over the whole mesh.

    It adds to UFL forms and to other nonlocal forms, and scales by numbers and ``fem.Constant``.

    Args:
        u: A trial function or a ``fem.Function`` of a scalar P1 space.
        v: A test function or a ``fem.Function`` of that space. As in UFL, the form is bilinear,
            linear or a number.
        kernel: γ.
        exterior: If given, the integrals extend over all of R^d, with u = v = 0 off the mesh.
        tol: Bound on the relative error in the energy of any function, from 1e-6 to 1e-2.
        overrides: For experts; replaces what follows from ``tol``: ``quadrature_tol``,
            ``compression_tol``, ``leaf_size``, ``admissibility``, ``single_precision``.
    """

    __array_ufunc__ = None  # so that a NumPy scalar on the left defers to __rmul__

    def __init__(
        self,
        u: Any,
        v: Any,
        kernel: FractionalKernel,
        *,
        exterior: Exterior | None = None,
        tol: float = 1e-4,
        overrides: Mapping[str, Any] | None = None,
    ) -> None:
        u, v = _ordered(u, v)
        space = Space(v.ufl_function_space())
        with together(space.comm):
            check_term(kernel, exterior)
            settings = choose_settings(space.dim, tol, overrides)
        for name, value in settings._asdict().items():
            agreed(space.comm, name, value)
        self._terms: tuple[Term, ...] = (Term(Source(space, kernel, exterior, settings), u, v),)
        self._local: ufl.Form | None = None
        self._spaces = self._terms[0].spaces()

    @functools.cached_property
    def _compiled(self) -> Any:
        """The local terms, as DOLFINx assembles them."""
        return None if self._local is None else fem.form(self._local)

    def __add__(self, other: Any) -> "NonlocalForm":
        if _is_zero(other):
            return self
        if not isinstance(other, NonlocalForm | ufl.Form):
            return NotImplemented
        other = as_form(other)
        if len(other._spaces) != len(self._spaces):
            raise ValueError(
                f"Can't add {_KINDS[len(other._spaces)]} to {_KINDS[len(self._spaces)]}. Write the "
                "two sides of an equation as separate forms a and L."
            )
        if other._spaces != self._spaces:
            raise ValueError(
                "Can't add forms whose trial or test functions are from different function "
                "spaces. For coupled fields, use a block form: a list of lists of forms."
            )
        local = [form._local for form in (self, other) if form._local is not None]
        return make_form(self._terms + other._terms, sum(local) if local else None, self._spaces)

    __radd__ = __add__

    def __mul__(self, factor: Any) -> "NonlocalForm":
        value = number(factor, "A form's scale")
        if value is None:
            raise TypeError(
                "A nonlocal form scales only by numbers and fem.Constant, not by "
                f"{type(factor).__name__}. A factor that varies in space belongs in kappa."
            )
        factor = factor if isinstance(factor, ufl.core.expr.Expr) else value
        terms = tuple(term._replace(factors=(*term.factors, factor)) for term in self._terms)
        return make_form(terms, None if self._local is None else factor * self._local, self._spaces)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "NonlocalForm":
        return self * (1.0 / divisor)

    def __neg__(self) -> "NonlocalForm":
        return self * -1.0

    def __sub__(self, other: Any) -> "NonlocalForm":
        return self + -other

    def __rsub__(self, other: Any) -> "NonlocalForm":
        return -self + other

    def __repr__(self) -> str:
        local = " and local terms" if self._local is not None else ""
        return f"<{_KINDS[len(self._spaces)]} with {len(self._terms)} nonlocal term(s){local}>"


def fractional_laplacian(
    u: Any, v: Any, s: Any, *, exterior_s: Any = None, tol: float = 1e-4
) -> NonlocalForm:
    """Return the form of (-Δ)^s, whose symbol is |ξ|^(2s), for u = 0 off the mesh.

    It is the nonlocal form over all of R^d with κ = C(d, s) / 2, where
    C(d, s) = 4^s s Γ(d/2 + s) / (π^(d/2) Γ(1 - s)).

    Args:
        u: As in `NonlocalForm`.
        v: As in `NonlocalForm`.
        s: The order, in (0, 1), in any form that `FractionalKernel` takes.
        exterior_s: The order off the mesh; needed if ``s`` varies.
        tol: As in `NonlocalForm`.
    """
    kernel, exterior = FractionalKernel(s, Normalisation), Exterior(exterior_s)
    return NonlocalForm(u, v, kernel, exterior=exterior, tol=tol)


def _ordered(u: Any, v: Any) -> tuple[Any, Any]:
    """Check the two operands of the symmetric form, and put a test function last."""
    for operand in (u, v):
        if isinstance(operand, ufl.classes.Indexed | ufl.classes.ListTensor):
            raise NotImplementedError(
                "A nonlocal form can't take a component of a mixed or vector element. Give each "
                "field a scalar P1 space of its own, and use a block form."
            )
        if not isinstance(operand, ufl.Argument | fem.Function):
            raise TypeError(
                "u and v must each be a trial function, a test function or a fem.Function, not "
                f"{type(operand).__name__}. For a combination of functions, combine the forms."
            )
        check_space(operand.ufl_function_space())
    if u.ufl_function_space().mesh is not v.ufl_function_space().mesh:
        raise ValueError("u and v are on different meshes; interpolate one onto the other's mesh.")
    u, v = sorted((u, v), key=lambda operand: _is_argument(operand, 0))
    if _is_argument(u, 0) or (isinstance(v, ufl.Argument) or _is_argument(u, 1)) != _is_argument(
        v, 0
    ):
        raise ValueError(
            "A nonlocal form takes a trial and a test function, a Function and a test function, "
            "or two Functions."
        )
    if isinstance(u, ufl.Argument) and u.ufl_function_space() != v.ufl_function_space():
        raise NotImplementedError(
            "The trial and the test function of a nonlocal form must be from the same function "
            "space. In a block form, nonlocal terms go on the diagonal."
        )
    return u, v


def _is_argument(operand: Any, position: int) -> bool:
    return isinstance(operand, ufl.Argument) and operand.number() == position


def _is_zero(form: Any) -> bool:
    if isinstance(form, ufl.Form):
        return all(isinstance(i.integrand(), ufl.classes.Zero) for i in form.integrals())
    zero = isinstance(form, numbers.Number) and form == 0
    return zero or isinstance(form, ufl.classes.Zero | ufl.ZeroBaseForm)


def make_form(terms: tuple[Term, ...], local: Any, spaces: list[Any]) -> NonlocalForm:
    """Return the sum of nonlocal terms and a UFL form, with arguments in these spaces."""
    form = object.__new__(NonlocalForm)
    form._terms, form._local, form._spaces = terms, None if _is_zero(local) else local, spaces
    return form


def as_form(form: Any, rank: int | None = None, name: str = "The form") -> NonlocalForm:
    """Accept a nonlocal or a UFL form, and check its rank if one is given."""
    if isinstance(form, ufl.Form | ufl.ZeroBaseForm):
        form = make_form((), form, [a.ufl_function_space() for a in form.arguments()])
    if not isinstance(form, NonlocalForm):
        raise TypeError(
            f"{name} must be a NonlocalForm or a UFL form, not {type(form).__name__}. "
            "There is no need to call fem.form."
        )
    if rank is not None and len(form._spaces) != rank:
        raise ValueError(f"{name} must be {_KINDS[rank]}, but it is {_KINDS[len(form._spaces)]}.")
    return form


def as_linear_form(form: Any, space: Any, name: str) -> NonlocalForm:
    """Accept a linear form on this space; None and zero forms, which name no space, too."""
    if form is None or _is_zero(form):
        return make_form((), None, [space])
    form = as_form(form, 1, name)
    if form._spaces != [space]:
        raise ValueError(f"The test function of {name} is not from the unknown's function space.")
    return form


def as_blocks(forms: Any, name: str = "a") -> list[list[NonlocalForm | None]]:
    """Accept a bilinear form, or a square list of lists of them with None for zero blocks."""
    rows = forms if is_blocked(forms) else [[forms]]
    if not all(is_blocked(row) and len(row) == len(rows) for row in rows):
        raise ValueError(f"The block form {name} must be a square list of lists of forms.")
    blocks = [[None if f is None or _is_zero(f) else as_form(f, 2, name) for f in r] for r in rows]
    diagonal = [row[i] for i, row in enumerate(blocks)]
    spaces = [form._spaces[0] for form in diagonal if form is not None]
    if not spaces or len(spaces) < len(blocks):
        raise ValueError(f"{name}, or a diagonal block of it, is zero; give each field a term.")
    if any(space in spaces[:i] for i, space in enumerate(spaces)):
        raise ValueError(
            "Two fields of the block form share a function space, so conditions can't tell them "
            "apart. Give each its own, for instance V.clone()."
        )
    for i, row in enumerate(blocks):
        for j, form in enumerate(row):
            if form is not None and form._spaces != [spaces[i], spaces[j]]:
                raise ValueError(
                    f"Block ({i}, {j}) of {name} must have the test function of field {i} and the "
                    f"trial function of field {j}."
                )
    return blocks


def block_spaces(blocks: list[list[NonlocalForm | None]]) -> list[Any]:
    """Return each field's function space."""
    return [as_form(row[i])._spaces[0] for i, row in enumerate(blocks)]


def is_blocked(forms: Any) -> bool:
    """Tell a list of forms or functions from a single one."""
    return isinstance(forms, list | tuple)
