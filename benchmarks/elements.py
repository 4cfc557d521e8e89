"""The cost of each element per unknown, and the time in which P1, P2 and P3 reach a given error."""

import common  # isort: skip
import numpy as np
import ufl
from dolfinx import fem, mesh
from meshes import unit_ball, zero_on_boundary
from scipy.special import gamma, hyp1f1

import dolfinx_frac as frac

ELEMENTS = {"P1": 1, "P2": 2, "P3": 3}
LAYERS = {2: {"P1": 66, "P2": 33, "P3": 22}, 3: {"P1": 6, "P2": 3, "P3": 2}}  # equal unknowns
GOALS = (1e-2, 1e-3, 1e-4)


def cost_per_unknown(dim: int, layers: int, element: tuple[str, int]) -> tuple[int, float, float]:
    """Return the unknowns, and the seconds and bytes for each, with an exterior and a smooth s."""
    V = fem.functionspace(unit_ball(common.comm, dim, layers), element)
    u, v, size = ufl.TrialFunction(V), ufl.TestFunction(V), V.dofmap.index_map.size_global
    scale, bcs = (0.5, []) if element[0] == "DG" else (1.0, [zero_on_boundary(V)])
    kernel = frac.FractionalKernel(lambda x: scale * common.smooth_order(x))
    options = {"exterior": frac.Exterior(scale / 2), "tol": 1e-4 if dim == 2 else 1e-3}
    a = frac.NonlocalForm(u, v, kernel, **options)
    seconds = common.seconds(lambda: frac.assemble_matrix(a, bcs))
    return size, seconds / size, common.operator_bytes(a, bcs) / size


def gaussian_problem(degree: int, n: int, s: float = 0.5) -> tuple[int, float, float]:
    """Solve for u = exp(-r²) on (-4, 4)²; return unknowns, seconds and the relative L2 error."""
    msh = mesh.create_rectangle(common.comm, [[-4, -4], [4, 4]], [n, n])
    V, x = fem.functionspace(msh, ("Lagrange", degree)), ufl.SpatialCoordinate(msh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    f = fem.Function(fem.functionspace(msh, ("Lagrange", degree + 2)))
    f.interpolate(lambda x: 4**s * gamma(1 + s) * hyp1f1(1 + s, 1, -(x**2).sum(axis=0)))
    a, bcs = frac.fractional_laplacian(u, v, s), [zero_on_boundary(V)]
    problem = frac.LinearProblem(a, f * v * ufl.dx, bcs=bcs)
    seconds = common.seconds(problem.solve)
    misfit = (problem.u - ufl.exp(-ufl.dot(x, x))) ** 2 * ufl.dx(degree=2 * degree + 4)
    error = np.sqrt(common.comm.allreduce(fem.assemble_scalar(fem.form(misfit))) / (np.pi / 2))
    return V.dofmap.index_map.size_global, seconds, error


def time_to_errors(degree: int) -> list[str]:
    """Refine until the last goal is met; interpolate unknowns and seconds at each goal."""
    runs = [gaussian_problem(degree, n := 4)]
    while runs[-1][2] > GOALS[-1]:
        runs.append(gaussian_problem(degree, n := round(1.5 * n)))
    size, seconds, error = np.log(runs[::-1]).T
    return [
        "{:,.0f} in {:.2g} s".format(
            *(np.exp(np.interp(np.log(goal), error, y)) for y in (size, seconds))
        )
        for goal in GOALS
    ]


common.warm_up()
cost_per_unknown(2, 8, ("Lagrange", 2))
gaussian_problem(2, 12)
finer = [cost_per_unknown(3, 10 // degree, ("Lagrange", degree)) for degree in (1, 2)]
common.verdict("3D time for 9,261 unknowns, P2 over P1", finer[1][1] / finer[0][1], 2)
for dim, layers in LAYERS.items():
    cases = {name: (layers[name], ("Lagrange", degree)) for name, degree in ELEMENTS.items()}
    cases |= {"DG0": (layers["P1"] * 2 // 3, ("DG", 0)), "DG1": (layers["P3"], ("DG", 1))}
    costs = {name: cost_per_unknown(dim, *case) for name, case in cases.items()}
    for name, (size, seconds, nbytes) in costs.items():
        print(
            f"{dim}D {name}: {size:,} unknowns, {1e3 * seconds:.3g} ms, {nbytes / 1e3:.3g} kB each"
        )
    for k, figure in ((1, "time"), (2, "storage")):
        common.verdict(
            f"{dim}D {figure} per unknown, P2 over P1", costs["P2"][k] / costs["P1"][k], 2
        )
print("| L2 error |", " | ".join(f"{goal:g}" for goal in GOALS), "|")
for name, degree in ELEMENTS.items():
    print(f"| {name} |", " | ".join(time_to_errors(degree)), "|", flush=True)
