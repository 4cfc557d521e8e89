"""Turns γ on a boundary facet into γ on the space beyond it.

With σ = s(x) + s_ext, the divergence theorem gives the factor (y - x)·n / σ. The facet is flat, so
it does not depend on y.
"""

from dolfinx_frac._kernels.kernel import KERNEL_POINT
from dolfinx_frac._pairs.points import POINT, SIMPLEX
from dolfinx_frac._runtime.jit import internal
from dolfinx_frac._simd.geometry import dot, load_triple, minus
from dolfinx_frac._simd.lanes import Array, load, store


@internal
def weigh_by_flux(xs: Array, n: int, facet: Array, ys: Array) -> None:
    """Multiply the factors of n points, given the facet's simplex and its points."""
    x, y = load(facet, SIMPLEX.normal), load(facet, SIMPLEX.normal + 1)
    normal = x, y, load(facet, SIMPLEX.normal + 2)
    on_facet, outside = load_triple(ys, 0, KERNEL_POINT.position), load(ys, (0, KERNEL_POINT.order))
    for i in range(n):
        inverse = 1.0 / (load(xs, (i, KERNEL_POINT.order)) + outside)
        flux = dot(minus(on_facet, load_triple(xs, i, KERNEL_POINT.position)), normal) * inverse
        factor, slope = load(xs, (i, POINT.factor)), load(xs, (i, POINT.factor_slope))
        store(xs, (i, POINT.factor), factor * flux)
        store(xs, (i, POINT.factor_slope), (slope - factor * inverse) * flux)
