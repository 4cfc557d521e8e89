"""Nonlocal forms. They are UFL forms, so UFL does their algebra."""

from collections.abc import Iterable, Mapping
from typing import NoReturn

from petsc4py import PETSc

import dolfinx
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_frac._cells.coefficients import Coefficient, Number
from dolfinx_frac._cells.kernel import Exterior, FractionalKernel, Normalisation
from dolfinx_frac._cells.radial_kernel import RadialKernel
from dolfinx_frac._forms.integral import NOT_FOR_DOLFINX, NonlocalIntegral
from dolfinx_frac._forms.scalars import is_constant, present_value
from dolfinx_frac._forms.source import Source
from dolfinx_frac._forms.terms import mesh_of

_VARYING_FACTOR = (
    "A nonlocal form scales only by numbers and fem.Constant, not by {}. No kernel gives D(x) "
    "times the operator L. kappa=D gives sqrt(D(x) D(y)) γ, the counterpart of -div(D grad u), "
    "which is another operator unless D is constant. What is equivalent to D(x) L u: divide the "
    "equation by D, so that the other terms carry 1 / D; or introduce an auxiliary field w = L u, "
    "with w * q * dx - NonlocalForm(u, q, kernel), and write D * w * v * dx."
)


class NonlocalForm(ufl.Form):
    """The form A(u, v) = ∫∫ (u(x) - u(y)) (v(x) - v(y)) γ(x, y) dy dx over the whole mesh.

    It is a ``ufl.Form``: it adds to others, scales by numbers and ``fem.Constant``, and goes
    through ``ufl.lhs``, ``rhs``, ``action``, ``adjoint``, ``replace``, ``derivative`` and
    ``extract_blocks``. Assemble it with this package, without ``fem.form``. Collective.

    Args:
        u: A trial function, a ``fem.Function``, a component of either, or a linear combination of
            these with constant factors. For vectors the form sums over the components.
        v: The same of test functions or of Functions, in any space on the same mesh. In a complex
            build it is conjugated.
        kernel: γ.
        exterior: If given, the integrals extend over all of R^d, with u = v = 0 off the mesh.
        tol: Bound on the relative error in the energy of any function, from 1e-6 to 1e-2.
        overrides: For experts; replaces what follows from ``tol``: ``quadrature_tol``,
            ``compression_tol``, ``leaf_size``, ``admissibility``, ``single_precision``.
    """

    __slots__ = ("__weakref__",)  # there is nothing to assign to: change the kernel instead
    __array_ufunc__ = None  # so that a NumPy scalar on the left defers to __rmul__

    def __init__(
        self,
        u: Expr,
        v: Expr,
        kernel: FractionalKernel | RadialKernel,
        *,
        exterior: Exterior | None = None,
        tol: float = 1e-4,
        overrides: Mapping[str, float] | None = None,
    ) -> None:
        source = Source(mesh_of_operands(u, v), kernel, exterior, tol, overrides)
        super().__init__([checked_integral(u, v, source)])

    # UFL's forms have no quotient, and no scale on the right. Results stay in this class for those.

    def __add__(self, other: ufl.Form | int) -> "NonlocalForm":
        total = super().__add__(other)
        return form_of(total.integrals()) if isinstance(total, ufl.Form) else total

    def __radd__(self, other: ufl.Form | int) -> "NonlocalForm":
        if isinstance(other, ufl.Form):
            return form_of(other.integrals() + self.integrals())
        return self.__add__(other)

    def __rmul__(self, factor: Expr | complex) -> "NonlocalForm":
        if not is_constant(factor):
            raise TypeError(_VARYING_FACTOR.format(type(factor).__name__))
        if not isinstance(factor, Expr):
            factor = present_value(factor, "A form's scale")
        if factor == 0:  # UFL would forget the arguments
            factor = fem.Constant(self.integrals()[0].ufl_domain(), PETSc.ScalarType(0))
        return form_of([factor * integral for integral in self.integrals()])

    def __mul__(self, other: Expr | complex) -> "NonlocalForm":
        if isinstance(other, ufl.Measure):
            raise TypeError("A nonlocal form is an integral already, and takes no measure.")
        spaces = [argument.ufl_function_space() for argument in self.arguments()[-1:]]
        if isinstance(other, fem.Function) and [other.function_space] == spaces:
            return form_of(ufl.action(self, other).integrals())
        return self.__rmul__(other)

    def __truediv__(self, divisor: Expr | complex) -> "NonlocalForm":
        return self.__rmul__(1.0 / divisor if is_constant(divisor) else divisor)

    def __neg__(self) -> "NonlocalForm":
        return form_of([-integral for integral in self.integrals()])

    def equals(self, other: object) -> bool:
        """Tell whether two forms have the same integrals."""
        return isinstance(other, ufl.Form) and self.integrals() == other.integrals()

    @property
    def _cpp_object(self) -> NoReturn:
        raise AttributeError(NOT_FOR_DOLFINX)

    function_spaces = rank = _cpp_object  # what DOLFINx's assemblers first ask of a compiled form


def form_of(integrals: Iterable[ufl.Integral]) -> NonlocalForm:
    """Return the sum of local and nonlocal integrals."""
    form = object.__new__(NonlocalForm)
    ufl.Form.__init__(form, list(integrals))
    return form


def checked_integral(u: Expr, v: Expr, source: Source) -> NonlocalIntegral:
    """Return the integral of two operands, having checked its arguments. Collective."""
    integral = NonlocalIntegral.of(u, v, source)
    for term in integral.terms:
        if [argument.number() for argument in term.arguments()] not in ([], [0], [0, 1]):
            raise ValueError(
                "A nonlocal form takes a trial and a test function, a Function and a test "
                "function, or two Functions."
            )
    return integral


def mesh_of_operands(u: Expr, v: Expr) -> dolfinx.mesh.Mesh:
    """Check that two operands fit each other, and return their mesh."""
    for operand in (u, v):
        if not isinstance(operand, Expr):
            raise TypeError(
                "u and v must be trial functions, test functions, fem.Functions or combinations of "
                f"them, not {type(operand).__name__}. Interpolate known values into a Function; "
                "join components with ufl.as_vector."
            )
    if u.ufl_shape != v.ufl_shape or u.ufl_free_indices or v.ufl_free_indices:
        raise ValueError(
            f"u and v must have one shape and no free index, but the shapes are {u.ufl_shape} and "
            f"{v.ufl_shape}. Pick components, as in u[0] or ufl.split(u)."
        )
    for operand in (v, u):
        for terminal in ufl.corealg.traversal.traverse_unique_terminals(operand):
            if isinstance(terminal, ufl.Argument | ufl.Coefficient):
                return mesh_of(terminal)
    raise TypeError("Neither u nor v has a function in it. Interpolate them into fem.Functions.")


def fractional_laplacian(
    u: Expr,
    v: Expr,
    s: Coefficient,
    *,
    exterior_s: Number | None = None,
    tol: float = 1e-4,
    symmetric: bool = True,
) -> NonlocalForm:
    """Return the form of (-Δ)^s, whose symbol is |ξ|^(2s), for u = 0 off the mesh.

    It is the nonlocal form over all of R^d with κ = C(d, s) / 2, where
    C(d, s) = 4^s s Γ(d/2 + s) / (π^(d/2) Γ(1 - s)).

    Args:
        u: As in `NonlocalForm`.
        v: As in `NonlocalForm`.
        s: The order, in (0, 1), in any form that `FractionalKernel` takes.
        exterior_s: The order off the mesh; needed if ``s`` varies and the form is symmetric.
        tol: As in `NonlocalForm`.
        symmetric: If False, the operator is (-Δ)^s(x) at each x, with the symbol |ξ|^(2 s(x)).
    """
    kernel, exterior = FractionalKernel(s, Normalisation, symmetric=symmetric), Exterior(exterior_s)
    return NonlocalForm(u, v, kernel, exterior=exterior, tol=tol)
