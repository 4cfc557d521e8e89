"""Whether a kernel depends on a Function: openly, or inside a callable of the user's."""

import warnings

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_frac._cells.kernel import FractionalKernel, check_term
from dolfinx_frac._cells.versions import geometry_dofmap
from dolfinx_frac._forms.source import Source
from dolfinx_frac._runtime.collective import first_of, together

_NUDGE = 0.05  # of a Function's largest value


def dependent_coefficients(kernel: FractionalKernel, function: fem.Function) -> list[str]:
    """Return which of "s" and "kappa" are this Function, or UFL expressions in it."""
    return [
        name
        for name, value in (("s", kernel.s), ("kappa", kernel.kappa))
        if isinstance(value, Expr)
        and any(f is function for f in ufl.algorithms.extract_coefficients(value))
    ]


def sees_through(source: Source, function: fem.Function) -> bool:
    """Tell whether the kernel has this Function in it; raise if that has no gradient here."""
    functions = [t for t in source.terminals() if isinstance(t, fem.Function)]
    values = getattr(getattr(function, "x", None), "_cpp_object", None)
    if not any(f is function or f.x._cpp_object is values for f in functions):
        return False
    aliases = [f for f in functions if f is not function and f.x._cpp_object is values]
    if function.ufl_shape or aliases:
        raise NotImplementedError(
            "The kernel depends on a component of a vector or mixed Function, or on its values "
            "under another name, but gradients are supported for scalar Functions only. Give s or "
            "kappa a Function of its own. If it is an unknown, lag it."
        )
    return True


def callables(kernel: FractionalKernel) -> list[str]:
    """Return which of the kernel's inputs are code of the user's, which may read any Function."""
    values = {name: getattr(kernel, name) for name in ("s", "kappa", "weight", "profile")}
    return [name for name, v in values.items() if callable(v) and not isinstance(v, Expr | type)]


def refuse_hidden_dependence(source: Source, function: fem.Function) -> None:
    """Raise if a callable of the kernel changes with the Function's values. Collective."""
    kernel, mesh = source.kernel, source.mesh
    if not callables(kernel) or not isinstance(function, fem.Function):
        return
    owned = geometry_dofmap(mesh)[: mesh.topology.index_map(mesh.topology.dim).size_local]
    corners = mesh.geometry.x[owned] * (np.arange(3) < mesh.geometry.dim)
    x = (0.7 * corners + 0.3 * corners.mean(axis=1, keepdims=True)).reshape(-1, 3).T
    with together(mesh.comm):
        names = [name for name in callables(kernel) if x.size and _reads(kernel, name, x, function)]
    name = first_of(mesh.comm, names[0] if names else None)
    if name is not None:
        raise ValueError(
            f"The kernel's {name} is a callable that reads this Function, so its share of the "
            "derivative can't be known. To differentiate with respect to s or kappa, give the "
            "kernel that Function or a UFL expression in it, not a callable. To hold the kernel "
            "fixed, let the callable read a copy."
        )


def _reads(kernel: FractionalKernel, name: str, x: np.ndarray, function: fem.Function) -> bool:
    """Move the Function's values up and down, and put them back."""

    def sample() -> np.ndarray:
        points = [x.copy(), np.roll(x, 1, axis=1)] if name == "weight" else [x.copy()]
        if name == "profile":
            r = np.geomspace(1e-6, 1, 64) * min(
                np.ptp(x, axis=1).max(), check_term(kernel, None)[0]
            )
            points = [0.999 * r, np.full(len(r), 0.5)]
        return np.array(getattr(kernel, name)(*points))

    values = function.x.array
    before, saved = sample(), values.copy()
    size = np.abs(saved).max(initial=0) or 1.0
    step = _NUDGE * size * np.random.default_rng(0).uniform(0.5, 1, len(values))
    try:
        for sign in (1, -1):
            values[:] = saved + sign * step
            with warnings.catch_warnings(action="ignore"):
                if not np.array_equal(sample(), before, equal_nan=True):
                    return True
    except Exception:  # it did not fail before
        return True
    finally:
        values[:] = saved
    return False
