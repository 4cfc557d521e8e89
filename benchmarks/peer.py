"""This package and PyNucleus on the same disc with a whole-space exterior, one core each.

The error of either code is the largest relative error in the energy of a smooth, an oscillating
and a random function. Their reference is the form over the disc at tol = 1e-6, plus a direct
quadrature of that code's exterior: PyNucleus continues a left/right order beyond the disc, whereas
here the order is 0.5 there.
"""

import common  # isort: skip
import argparse
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import output
from dolfinx import fem

import dolfinx_frac as frac

PEER_POW_CALLS = 675_000  # per unknown, for s = 0.75 at 16,129 unknowns; PyNucleus 547fa40
ORDERS = {"s = 0.75": (0.75, 0.75), "left/right": (0.25, 0.75)}


def probes(V: Any) -> list[fem.Function]:
    """Return functions that vanish beyond a radius of 0.9."""
    x = V.tabulate_dof_coordinates().T
    window = np.maximum(0.81 - x[0] ** 2 - x[1] ** 2, 0) ** 2
    shapes = 1, np.sin(20 * x[0] + 9 * x[1]), np.random.default_rng(0).normal(size=len(window))
    functions = [fem.Function(V) for _ in shapes]
    for w, shape in zip(functions, shapes, strict=True):
        w.x.array[:] = window * shape
    return functions


def exterior_energies(functions: list, inside: tuple, outside: tuple) -> np.ndarray:
    """Return 2 ∫ w² ρ, with ρ from the midpoint rule on the boundary's edges."""
    x, cells, _ = output.gathered(functions[0])
    z = x[:, 0] + 1j * x[:, 1]
    rim = z[np.abs(z) > 1 - 1e-9]
    rim = rim[np.argsort(np.angle(rim))]
    y, normal = (rim + np.roll(rim, -1)) / 2, -1j * (np.roll(rim, -1) - rim)
    rule = (np.eye(3) * 3 + 1) / 6
    points, area = (
        z[cells] @ rule,
        np.abs(((z[cells[:, 1]] - z[cells[:, 0]]).conj() * (z[cells[:, 2]] - z[cells[:, 0]])).imag)
        / 2,
    )
    order, density = np.where(points.real < 0, *inside), np.zeros(points.shape)
    for at, n in zip(y, normal, strict=True):
        sigma = order + outside[int(at.real > 0)]
        density += ((at - points) * n.conj()).real * np.abs(at - points) ** (-2 - sigma) / sigma
    return np.array(
        [2 / 3 * area @ ((w.x.array[cells] @ rule) ** 2 * density).sum(1) for w in functions]
    )


def run_peer(python: str, functions: list, orders: tuple) -> dict:
    x, cells, _ = output.gathered(functions[0])
    with tempfile.TemporaryDirectory() as folder:
        job, result = Path(folder, "job.npz"), Path(folder, "result.npz")
        np.savez(
            job,
            x=x[:, :2].copy(),
            cells=cells,
            orders=orders,
            probes=[w.x.array for w in functions],
        )
        subprocess.run([python, Path(__file__).with_name("peer_side.py"), job, result], check=True)
        return dict(np.load(result))


def run_own(form: Any, s: Any, bcs: list, functions: list) -> dict:
    assembly = common.seconds(lambda: frac.assemble_matrix(form(s), bcs), 3)
    a = form(s)
    matrix, energies = frac.assemble_matrix(a, bcs), []
    for w in functions:
        energies.append((matrix @ w.x.petsc_vec).dot(w.x.petsc_vec))
    product, size = common.product_seconds(matrix), common.operator_bytes(a, bcs)
    return dict(assembly=assembly, product=product, nbytes=size, energies=energies)


def compare(python: str | None, n: int, name: str) -> tuple[dict, dict | None]:
    """Print a row for each code, and return their figures."""
    form, v, bcs = common.ball_problem(2, n)
    functions, orders = probes(v.ufl_function_space()), ORDERS[name]
    s, outside = (0.75, orders) if name == "s = 0.75" else (common.left_right_order, (0.5, 0.5))
    own = run_own(form, s, bcs, functions)
    peer = run_peer(python, functions, orders) if python else None
    kernel = frac.FractionalKernel(s)
    inner = [frac.assemble_scalar(frac.NonlocalForm(w, w, kernel, tol=1e-6)) for w in functions]
    for code, figures, beyond in (("dolfinx_frac", own, outside), ("PyNucleus", peer, orders)):
        if figures:
            exact = inner + exterior_energies(functions, orders, beyond)
            figures["error"] = np.abs(figures["energies"] / exact - 1).max()
            print(
                f"| {name} | {(2 * n - 1) ** 2:,} | {code} | {figures['assembly']:.2f} s | "
                f"{figures['product'] * 1e3:.2f} ms | "
                f"{figures['nbytes'] / (2 * n - 1) ** 2 / 1e3:.2f} kB | {figures['error']:.1e} |",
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
    arguments, unknowns = parser.parse_args(), 127**2
    common.warm_up()
    print(
        "| order | unknowns | code | assembly | product | per unknown | error |\n"
        + "| --- " * 7
        + "|"
    )
    results = {name: compare(arguments.python, 64, name) for name in ORDERS}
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
        rows = {n: compare(arguments.python, n, "s = 0.75") for n in (16, 32)} | {
            64: results["s = 0.75"]
        }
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
