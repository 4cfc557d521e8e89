"""The error estimate and the adaptive loop, on the unit ball with exact solutions.

python adaptive.py [effectivity] [cost] [disc] [rates] [ranks]; by default all of them.
"""

import itertools
import json
import sys
import time
from collections.abc import Iterator

import common
import numpy as np
from ball_problems import adaptive_loop, solve_on_ball
from common import comm, verdict
from dolfinx import mesh
from meshes import unit_ball
from output import say

import dolfinx_frac as frac


def first_disc() -> mesh.Mesh:
    """Return a square of 64 triangles, bent into the disc, as in the demo."""
    crossed = mesh.DiagonalType.crossed
    msh = mesh.create_rectangle(comm, [[-1, -1], [1, 1]], [4, 4], diagonal=crossed)
    msh.geometry.x[:, :2] *= np.sqrt(1 - msh.geometry.x[:, 1::-1] ** 2 / 2)
    return msh


def until(steps: Iterator[tuple], dofs: float, error: float = 0.0) -> np.ndarray:
    """Return the steps up to the first with this many dofs, or this error."""
    rows = [next(steps)]
    while rows[-1][0] < dofs and rows[-1][1] > error:
        rows.append(next(steps))
    return np.array(rows)


def effectivity() -> None:
    """The exact errors are right only down to some 1e-3, so the loops stop there."""
    for dim, degree in itertools.product((1, 2, 3), (1, 2)):
        ratios = []
        for (name, k), s in itertools.product(
            {"singular": 0, "smooth": 3}.items(), (0.2, 0.5, 0.9)
        ):
            msh, tol = unit_ball(comm, dim, 2), (1e-6, 1e-5, 1e-4)[dim - 1]
            rows = until(adaptive_loop(msh, degree, s, k, tol), (60, 2000, 800)[dim - 1], 4e-3)
            ratios += list(rows[1:, 2] / rows[1:, 1])
            found = " ".join(f"{ratio:.2f}" for ratio in rows[:, 2] / rows[:, 1])
            say(f"{dim}D P{degree} {name} s = {s}, to {rows[-1, 0]:.0f} dofs: {found}")
        verdict(f"{dim}D P{degree}, least estimate over error", min(ratios), 0.5, at_most=False)
        verdict(f"{dim}D P{degree}, greatest", max(ratios), 1.5)


def time_estimate(dim: int, degree: int, n: int, tol: float = 1e-4) -> None:
    problem = solve_on_ball(unit_ball(comm, dim, n), degree, 0.5, tol=tol)[0]
    frac.estimate_error(problem)  # compiles
    v, u = problem.a.arguments()
    orders = 0.501, 0.502  # so that no operator is reused
    forms = (frac.fractional_laplacian(u, v, s, tol=tol) for s in orders)
    assembly = common.seconds(lambda: frac.assemble_matrix(next(forms), problem.bcs), 2)
    estimate = common.seconds(lambda: frac.estimate_error(problem), 2)
    name = f"{dim}D P{degree}, tol {tol:g}, {problem.A.size[0]:,} dofs in {assembly:.2f} s"
    verdict(f"{name}: estimate", estimate / assembly, 2, unit=" assemblies")


def cost() -> None:
    for case in (1, 1, 10_000), (1, 2, 5_000), (2, 1, 48), (2, 2, 24), (3, 1, 5), (3, 2, 3):
        time_estimate(*case)
    time_estimate(3, 1, 7, 1e-3)


def disc() -> None:
    until(adaptive_loop(first_disc(), 1, 0.5), 100)  # compiles
    for theta in (0.7, 0.5):  # the default takes larger steps, and so may overshoot by more
        start = time.perf_counter()
        for dofs, error, estimate in adaptive_loop(first_disc(), 1, 0.5, theta=theta):
            seconds = time.perf_counter() - start
            say(f"{dofs:7,} dofs after {seconds:5.1f} s: {error:.3%}, estimated {estimate:.3%}")
            if error <= 0.01:
                break
        verdict(f"theta = {theta}: dofs for 1 %, with the boundary's", dofs, 100_000)


def rates() -> None:
    adaptive = until(adaptive_loop(unit_ball(comm, 3, 2), 1, 0.5, tol=1e-3), 8000)[-3:, :2]
    solved = (solve_on_ball(unit_ball(comm, 3, n), 1, 0.5, tol=1e-3) for n in (6, 8, 10))
    uniform = np.array([(problem.A.size[0], error / norm) for problem, error, norm in solved])
    for name, rows in {"uniform": uniform, "adaptive": adaptive}.items():
        say(f"3D {name}:", ", ".join(f"{error:.1%} with {dofs:,.0f} dofs" for dofs, error in rows))
    slow, fast = (-np.polyfit(*np.log(rows.T), 1)[0] for rows in (uniform, adaptive))
    verdict("3D adaptive rate in the dofs, beside the uniform one", fast, slow, at_most=False)


def errors() -> None:
    steps = itertools.islice(adaptive_loop(first_disc(), 1, 0.5), 8)
    say(json.dumps([error for _, error, _ in steps]))


def ranks() -> None:
    one, three = (np.array(common.rerun("errors", ranks=count)) for count in (0, 3))
    verdict("errors on 3 ranks over those on 1, less 1", np.abs(three / one - 1).max(), 0.1)


if __name__ == "__main__":
    for part in sys.argv[1:] or ("effectivity", "cost", "disc", "rates", "ranks"):
        {f.__name__: f for f in (effectivity, cost, disc, rates, errors, ranks)}[part]()
