"""The form ∫∫ k(x, y) u(y) v(x), which goes through all the algebra of a nonlocal one."""

from collections.abc import Callable, Mapping

from petsc4py import PETSc

import dolfinx
import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from dolfinx_frac._cells.kernel import AnyOrder, FractionalKernel
from dolfinx_frac._cells.model import PRODUCTS
from dolfinx_frac._cells.radial_kernel import RadialKernel
from dolfinx_frac._forms.form import NonlocalForm, checked_integral, mesh_of_operands
from dolfinx_frac._forms.source import Source
from dolfinx_frac._kernels.weight_probes import WeightFunction
from dolfinx_frac._runtime.collective import anywhere, extent, together

type Part = Callable[[ArrayLike], np.ndarray]  # np.real or np.imag


class IntegralForm(NonlocalForm):
    """The form ∫∫ k(x, y) u(y) v(x) dy dx over the whole mesh, in linear time and memory.

    It goes wherever a `NonlocalForm` does, and needs no continuity of u and v. Collective.

    Args:
        u, v: As in `NonlocalForm`.
        kernel: A `RadialKernel` whose singularity is less than d, and whose profile may change
            sign. Or a vectorised callable k(x, y) of two arrays of shape (3, n), of any sign or
            symmetry, that is finite, and smooth but for a kink at x = y. It is also called off the
            mesh, inside its bounding box. In a complex build either may be complex.
        tol: Bound on the relative error of the operator on L², from 1e-6 to 1e-2.
    """

    __slots__ = ()

    def __init__(
        self, u: Expr, v: Expr, kernel: RadialKernel | WeightFunction, *, tol: float = 1e-4
    ) -> None:
        mesh = mesh_of_operands(u, v)
        if not isinstance(kernel, RadialKernel) and (
            not callable(kernel) or isinstance(kernel, Expr)
        ):
            raise TypeError(
                f"kernel must be a RadialKernel or a callable k(x, y), not "
                f"{type(kernel).__name__}. For a constant c, use RadialKernel(c)."
            )
        integrals = []
        for factor, part in _parts(kernel, mesh).items():
            source = Source(
                mesh, _taking(part, kernel, mesh.topology.dim), None, tol, None, PRODUCTS
            )
            integrals.append(checked_integral(u if factor == 1 else factor * u, v, source))
        ufl.Form.__init__(self, integrals)


def _parts(
    kernel: RadialKernel | WeightFunction, mesh: dolfinx.mesh.Mesh
) -> Mapping[complex, Part | None]:
    """Return the real kernels that make up a kernel, with their factors. Collective."""
    if not np.issubdtype(PETSc.ScalarType, np.complexfloating):
        return {1: None}
    x, values = mesh.geometry.x[:: len(mesh.geometry.x) // 1000 + 1].T.copy(), np.zeros(0)
    size = max(np.ptp(extent(mesh.comm, axis)) for axis in x)
    with together(mesh.comm), np.errstate(all="ignore"):
        if not isinstance(kernel, RadialKernel):
            values = np.append(kernel(x, np.roll(x, 1, axis=1)), kernel(x, x[:, ::-1]))
        elif callable(kernel.profile) and not isinstance(kernel.profile, Expr):
            end = min(size, float(kernel.horizon or size))
            values = np.asarray(kernel.profile(end * np.geomspace(1e-6, 0.999, 200)))
    real, imaginary = (anywhere(mesh.comm, np.any(part(values))) for part in (np.real, np.imag))
    if not imaginary:
        return {1: None}
    return {1: np.real, 1j: np.imag} if real else {1j: np.imag}


def _taking(
    part: Part | None, kernel: RadialKernel | WeightFunction, dim: int
) -> RadialKernel | FractionalKernel:
    """Return a part of a kernel, or all of it, as a source takes it."""
    if not isinstance(kernel, RadialKernel):
        weight = kernel if part is None else lambda x, y: part(kernel(x, y))
        return FractionalKernel(AnyOrder(-dim / 2), weight=weight)
    if part is None:
        return kernel
    profile, options = kernel.profile, {k: v for k, v in vars(kernel).items() if k != "profile"}
    assert callable(profile)
    return RadialKernel(lambda r: part(profile(r)), **options)
