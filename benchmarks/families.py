"""Other kernels beside the power, and the growth of an `IntegralForm`, on one core."""

import common  # isort: skip
from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem
from kernels.profiles import matern
from meshes import unit_ball

import dolfinx_frac as frac

type Maker = Callable[[ufl.Argument, ufl.Argument, float], ufl.Form]


def fractional(s: Callable | float = common.smooth_order, **options: object) -> Maker:
    return lambda u, v, tol: frac.NonlocalForm(u, v, frac.FractionalKernel(s, **options), tol=tol)


def whittle_matern(u: ufl.Argument, v: ufl.Argument, tol: float) -> ufl.Form:
    return fractional(profile=matern(5.0, u.ufl_function_space().mesh.topology.dim))(u, v, tol)


def radial(profile: Callable, excess: float) -> Maker:
    def form(u: ufl.Argument, v: ufl.Argument, tol: float) -> ufl.Form:
        singularity = u.ufl_function_space().mesh.topology.dim + excess
        return frac.NonlocalForm(u, v, frac.RadialKernel(profile, singularity=singularity), tol=tol)

    return form


def integral(kernel: Callable[[], frac.RadialKernel | Callable]) -> Maker:
    """Each form gets a kernel of its own, as the same one would reuse the last operator."""
    return lambda u, v, tol: frac.IntegralForm(u, v, kernel(), tol=tol)


# Each with the power kernel that it is measured against, and the target.
FAMILIES = {
    "RadialKernel, 1 / (1 + 9 r²)": (
        radial(lambda r: 1 / (1 + 9 * r * r), 1.5),
        fractional(0.75),
        2,
    ),
    "Matérn profile, m = 5": (whittle_matern, fractional(), 2),
    "one-sided": (fractional(symmetric=False), fractional(), 2.5),
}
INTEGRALS = {
    "exp(-3 r)": integral(lambda: frac.RadialKernel(lambda r: np.exp(-3 * r))),
    "1 / r": integral(lambda: frac.RadialKernel(1.0, singularity=1.0)),
    "cos(3 x·y + x₁)": integral(lambda: lambda x, y: np.cos(3 * (x * y).sum(axis=0) + x[0])),
}


def cost(form: Maker, dim: int, layers: int, repeats: int = 1) -> tuple[int, float, float]:
    """Return the unknowns of a ball, and the seconds and bytes for each."""
    V, tol = (
        fem.functionspace(unit_ball(common.comm, dim, layers), ("Lagrange", 1)),
        10.0 ** (dim - 6),
    )
    u, v, size = ufl.TrialFunction(V), ufl.TestFunction(V), V.dofmap.index_map.size_global
    forms = []

    def assemble() -> None:
        forms[:] = []
        forms.append(form(u, v, tol))
        frac.assemble_matrix(forms[0])

    seconds = common.seconds(assemble, repeats)
    return size, seconds / size, common.operator_bytes(forms[0], []) / size


for dim, layers in ((2, 64), (3, 7)):
    for name, (form, power, target) in FAMILIES.items():
        (size, *own), (_, *plain) = (cost(each, dim, layers, 2) for each in (form, power))
        print(f"{name}, {dim}D, {size:,} unknowns: storage {own[1] / plain[1]:.2f} of the power's")
        common.verdict("  assembly over the power's", round(own[0] / plain[0], 2), target)
for name, form in INTEGRALS.items():
    rows = [cost(form, 2, layers, repeats) for layers, repeats in ((78, 2), (250, 1))]
    print(
        name, *(f"{n:,}: {t * 1e6:.0f} µs and {b / 1e3:.2f} kB each" for n, t, b in rows), sep="; "
    )
    common.verdict("  growth of the time per unknown", round(rows[1][1] / rows[0][1], 2), 1.3)
