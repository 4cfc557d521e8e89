"""This package and PyNucleus on the same disc, with a whole-space exterior or a horizon.

Each runs on one core.
The error of either code is the largest relative error in the energy of a smooth, an oscillating
and a random function. Their reference is the form over the disc at tol = 1e-6, or with a horizon
1e-5, plus a direct quadrature of that code's exterior: PyNucleus continues a left/right order
beyond the disc, whereas here the order is 0.5 there.
"""

import common  # isort: skip
import argparse
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import basix
import numpy as np
import output
import ufl
from dolfinx import fem
from meshes import unit_ball, zero_on_boundary

import dolfinx_frac as frac

PEER_POW_CALLS = 675_000  # per unknown, for s = 0.75 at 16,129 unknowns; PyNucleus 547fa40
HALF = 0.5, 0.5  # the exterior's orders here, if they differ inside
RADIUS = 0.9  # beyond which the functions vanish


class Case(NamedTuple):
    orders: tuple[float, float]  # left and right
    layers: int = 64
    degree: int = 1
    horizon: float = np.inf  # over h; it must not reach from the functions to the boundary


CASES = {
    "s = 0.75": Case((0.75, 0.75)),
    "left/right": Case((0.25, 0.75)),
    "s = 0.75, P2": Case((0.75, 0.75), layers=16, degree=2),
    "s = 0.4, horizon 3 h": Case((0.4, 0.4), layers=32, horizon=3),
}


def probes(V: Any) -> list[fem.Function]:
    """Return functions that vanish beyond RADIUS."""
    x = V.tabulate_dof_coordinates().T
    window = np.maximum(RADIUS**2 - x[0] ** 2 - x[1] ** 2, 0) ** 2
    shapes = 1, np.sin(20 * x[0] + 9 * x[1]), np.random.default_rng(0).normal(size=len(window))
    functions = [fem.Function(V) for _ in shapes]
    for w, shape in zip(functions, shapes, strict=True):
        w.x.array[:] = window * shape
    return functions


def exterior_energies(functions: list, inside: tuple, outside: tuple) -> np.ndarray:
    """Return 2 ∫ w² ρ, with ρ from the midpoint rule on the boundary's edges."""
    V = functions[0].function_space
    z, element = V.tabulate_dof_coordinates() @ [1, 1j, 0], V.ufl_element()
    rim = z[np.abs(z) > 1 - 1e-9]
    rim = rim[np.argsort(np.angle(rim))]
    y, normal = (rim + np.roll(rim, -1)) / 2, -1j * (np.roll(rim, -1) - rim)
    rule, weights = basix.make_quadrature(basix.CellType.triangle, 2 * element.degree)
    dofs, basis = V.dofmap.list, element.tabulate(0, rule)[0].T
    points, edges = z[dofs] @ basis, z[dofs[:, 1:3]] - z[dofs[:, :1]]
    measure = np.abs((edges[:, 0].conj() * edges[:, 1]).imag)
    order, density = np.where(points.real < 0, *inside), np.zeros(points.shape)
    for at, n in zip(y, normal, strict=True):
        sigma = order + outside[int(at.real > 0)]
        density += ((at - points) * n.conj()).real * np.abs(at - points) ** (-2 - sigma) / sigma
    squares = np.array([(w.x.array[dofs] @ basis) ** 2 for w in functions])
    return 2 * (squares * density) @ weights @ measure


def run_peer(python: str, functions: list, orders: tuple, horizon: float) -> dict:
    V = functions[0].function_space
    vertices = fem.functionspace(V.mesh, ("Lagrange", 1))
    with tempfile.TemporaryDirectory() as folder:
        job, result = Path(folder, "job.npz"), Path(folder, "result.npz")
        np.savez(
            job,
            x=vertices.tabulate_dof_coordinates()[:, :2].copy(),
            cells=vertices.dofmap.list,
            nodes=V.tabulate_dof_coordinates()[:, :2],
            degree=V.ufl_element().degree,
            orders=orders,
            horizon=horizon,
            probes=[w.x.array for w in functions],
        )
        subprocess.run([python, Path(__file__).with_name("peer_side.py"), job, result], check=True)
        return dict(np.load(result))


def run_own(form: Callable[[], ufl.Form], functions: list) -> dict:
    bcs = [zero_on_boundary(functions[0].function_space)]
    warnings.filterwarnings("ignore", "The problem is ill-posed")  # none is solved
    assembly = common.seconds(lambda: frac.assemble_matrix(form(), bcs), 3)
    a = form()
    matrix = frac.assemble_matrix(a, bcs)
    energies = [(matrix @ w.x.petsc_vec).dot(w.x.petsc_vec) for w in functions]
    product, size = common.product_seconds(matrix), common.operator_bytes(a, bcs)
    return dict(assembly=assembly, product=product, nbytes=size, energies=energies)


def compare(python: str | None, name: str, case: Case) -> tuple[dict, dict | None]:
    """Print a row for each code, and return their figures."""
    V = fem.functionspace(unit_ball(common.comm, 2, case.layers), ("Lagrange", case.degree))
    functions, orders, horizon = probes(V), case.orders, case.horizon / case.layers
    s, outside = (orders[0], orders) if orders[0] == orders[1] else (common.left_right_order, HALF)
    reach, exterior = (None, frac.Exterior(outside[0])) if horizon == np.inf else (horizon, None)

    u, v, unknowns = ufl.TrialFunction(V), ufl.TestFunction(V), 2 * case.degree * case.layers - 1

    def form() -> ufl.Form:
        return frac.NonlocalForm(u, v, frac.FractionalKernel(s, horizon=reach), exterior=exterior)

    own = run_own(form, functions)
    peer = run_peer(python, functions, orders, horizon) if python else None
    kernel, tol = frac.FractionalKernel(s, horizon=reach), 1e-5 if reach else 1e-6
    inner = [frac.assemble_scalar(frac.NonlocalForm(w, w, kernel, tol=tol)) for w in functions]
    for code, figures, beyond in (("dolfinx_frac", own, outside), ("PyNucleus", peer, orders)):
        if figures:
            exact = np.add(inner, exterior_energies(functions, orders, beyond) if exterior else 0)
            figures["error"] = np.abs(figures["energies"] / exact - 1).max()
            print(
                f"| {name} | {unknowns**2:,} | {code} | {figures['assembly']:.2f} s | "
                f"{figures['product'] * 1e3:.2f} ms | "
                f"{figures['nbytes'] / unknowns**2 / 1e3:.2f} kB | {figures['error']:.1e} |",
                flush=True,
            )
    return own, peer


def plot(path: Path, curves: dict[str, dict[int, dict]]) -> None:
    with output.picture(path, 2) as axes:
        for ax, key, unit, title in zip(
            axes, ("assembly", "nbytes"), (1, 1e6), ("assembly, s", "operator, MB"), strict=True
        ):
            for code, results in curves.items():
                sizes = [(2 * n - 1) ** 2 for n in results]
                ax.loglog(sizes, [r[key] / unit for r in results.values()], "o-", label=code)
            ax.set(xlabel="unknowns", title=title)
            ax.legend()
            ax.grid(alpha=0.3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--python", help="interpreter in which PyNucleus is installed")
    parser.add_argument("--plot", type=Path, help="also run other sizes, and draw them here")
    parser.add_argument("--skip", nargs="*", default=[], choices=list(CASES)[1:], help="these rows")
    arguments, unknowns = parser.parse_args(), 127**2
    common.warm_up()
    print(
        "| case | unknowns | code | assembly | product | per unknown | error |\n"
        + "| --- " * 7
        + "|"
    )
    names = [name for name in CASES if name not in arguments.skip]
    rows = {name: compare(arguments.python, name, CASES[name]) for name in names}
    results = {name: row for name, row in rows.items() if CASES[name] == Case(CASES[name].orders)}
    form, _, bcs = common.ball_problem(2, 64)
    constant, smooth = np.min(
        [
            [
                common.seconds(lambda s=s: frac.assemble_matrix(form(s), bcs))
                for s in (0.75, common.smooth_order)
            ]
            for _ in range(3)
        ],
        axis=0,
    )
    for name, (own, peer) in results.items():
        if peer:
            common.verdict(
                f"{name}: assembly", peer["assembly"] / own["assembly"], 50, False, " times faster"
            )
            common.verdict(
                f"{name}: product", peer["product"] / own["product"], 3, False, " times faster"
            )
            common.verdict(f"{name}: error", own["error"], peer["error"])
        common.verdict(f"{name}: memory", own["nbytes"] / unknowns, 3500, unit=" bytes per unknown")
    common.verdict(
        "smooth order: memory",
        common.operator_bytes(form(common.smooth_order), bcs) / unknowns,
        3500,
        unit=" bytes per unknown",
    )
    common.verdict("smooth over constant order", smooth / constant, 2)
    calls = constant / unknowns / common.pow_seconds()
    print(f"s = 0.75 costs {calls:,.0f} scalar pow calls per unknown")
    if not arguments.python:
        print(f"No peer was run. The yardstick is its {PEER_POW_CALLS:,} pow calls per unknown.")
        common.verdict(
            "assembly, by the yardstick", PEER_POW_CALLS / calls, 50, False, " times faster"
        )
    if arguments.plot:
        name = "s = 0.75"
        rows = {
            n: compare(arguments.python, name, CASES[name]._replace(layers=n)) for n in (16, 32)
        }
        rows[64] = results[name]
        curves = {"dolfinx_frac": {n: row[0] for n, row in rows.items()}}
        for n in (128, 256):
            form, _, bcs = common.ball_problem(2, n)
            a = form(0.75)
            time = common.seconds(lambda a=a, bcs=bcs: frac.assemble_matrix(a, bcs))
            curves["dolfinx_frac"][n] = dict(assembly=time, nbytes=common.operator_bytes(a, bcs))
        if arguments.python:
            curves["PyNucleus"] = {n: row[1] for n, row in rows.items()}
        plot(arguments.plot, curves)


if __name__ == "__main__":
    main()
