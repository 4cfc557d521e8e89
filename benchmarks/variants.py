"""Cost per dof of wider kernels, gradients and harder meshes, on one core."""

import common  # isort: skip
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from meshes import from_arrays

import dolfinx_frac as frac


def weight(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return 1 + x[0] * y[0]


def cost(n: int, case: str, widths: float | None = None, **options: Any) -> str:
    msh = mesh.create_unit_square(common.comm, n, n)
    x = msh.geometry.x
    if case == "graded":  # towards a corner, to 1e-4 of the largest cell
        x *= x.max(axis=1, keepdims=True) ** (4 / np.log10(n))
    x[:, 1] /= 20 if case == "stretched" else 1
    if case == "cracked":  # two halves with duplicate vertices between them
        cells = np.array(fem.functionspace(msh, ("Lagrange", 1)).dofmap.list)
        x = fem.functionspace(msh, ("Lagrange", 1)).tabulate_dof_coordinates()[:, :2]
        cells += len(x) * (x[cells, 0].mean(axis=1, keepdims=True) > 0.5)
        used, cells = np.unique(cells, return_inverse=True)
        msh = from_arrays(common.comm, x[used % len(x)], cells.reshape(-1, 3))
    V = fem.functionspace(msh, ("Lagrange", 1))
    s = fem.Function(V)
    s.interpolate(lambda x: 0.25 + 0.2 * x[0])
    kernel = frac.FractionalKernel(s, horizon=widths and widths / n, **options)
    if case == "gradient":
        form = frac.derivative(frac.NonlocalForm(s, s, kernel), s)
        return f"{common.seconds(lambda: frac.assemble_vector(form)) / (n + 1) ** 2 * 1e6:,.0f} µs"
    a = frac.NonlocalForm(ufl.TrialFunction(V), ufl.TestFunction(V), kernel)
    time, size = common.seconds(lambda: frac.assemble_matrix(a)), common.operator_bytes(a, [])
    return f"{time / (n + 1) ** 2 * 1e6:,.0f} µs, {size / (n + 1) ** 2 / 1e3:.1f} kB"


CASES: dict[str, dict] = {
    "plain": {},
    "tempering": {"tempering": 5.0},
    "weight": {"weight": weight},
}
CASES |= {f"horizon of {k} h": {"widths": k} for k in (0.5, 2, 8)}
CASES |= {"gradient": {}, "graded": {}, "stretched": {}, "cracked": {}}

print("| case | 1,681 dofs | 6,561 dofs |\n| --- | --- | --- |")
for name, settings in CASES.items():
    cost(10, name, **settings)
    print(f"| {name} | {cost(40, name, **settings)} | {cost(80, name, **settings)} |", flush=True)
