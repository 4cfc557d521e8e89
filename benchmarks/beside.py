"""P1 assembly, product, memory and start-up, beside an earlier commit in one run.

Usage: beside.py [commit] [rounds]; by default the first release, and 3 rounds. The two codes take
turns in processes of their own, on one core, and each figure is the best of its rounds.
"""

import common  # isort: skip
import json
import sys
from pathlib import Path

import numpy as np
import ufl
from dolfinx import fem
from startup import first_and_later_runs

import dolfinx_frac as frac

CASES = {  # dimension, layers of the ball, order, tol
    "disc, s = 0.75": (2, 64, 0.75, 1e-4),
    "disc, smooth s": (2, 96, common.smooth_order, 1e-4),
    "ball, s = 0.75": (3, 7, 0.75, 1e-3),
    "ball, smooth s": (3, 5, common.smooth_order, 1e-3),
}
FIGURES = {
    "assembly": "s",
    "product": "ms",
    "with a local term": "ms",
    "storage": "MB",
    "peak": "MB",
}


def measure(dim: int, layers: int, s: float, tol: float) -> list[float]:
    """Return the figures of one case, then the energy of a fixed function."""
    make, v, bcs = common.ball_problem(dim, layers)
    form, V = make(s, tol), v.ufl_function_space()
    assembly = common.seconds(lambda: frac.assemble_matrix(form, bcs))
    peak, matrix = common.peak_bytes(), frac.assemble_matrix(form, bcs)
    mixed = frac.assemble_matrix(form + ufl.TrialFunction(V) * v * ufl.dx, bcs)
    products = [1e3 * common.product_seconds(A) for A in (matrix, mixed)]
    f = fem.Function(V)
    f.interpolate(lambda x: (1 - (x**2).sum(axis=0)) * np.cos(5 * x[0]))
    image = f.x.petsc_vec.duplicate()
    matrix.mult(f.x.petsc_vec, image)
    storage = common.operator_bytes(form, bcs)
    return [assembly, *products, storage / 1e6, peak / 1e6, image.dot(f.x.petsc_vec)]


def compare(trees: list[Path], rounds: int) -> None:
    """Print each figure of the first tree over that of the second."""
    for tree in trees:  # compiles, so that no measured process has to
        common.rerun("--warm", PYTHONPATH=str(tree))
    for name in CASES:
        runs = np.array(
            [
                [common.rerun("--case", name, PYTHONPATH=str(t)) for t in trees]
                for _ in range(rounds)
            ]
        )
        print(f"{name}: energy {runs[0, 0, -1]:.8g}, earlier {runs[0, 1, -1]:.8g}")
        for k, (figure, unit) in enumerate(FIGURES.items()):
            now, earlier = runs[:, :, k].min(axis=0)
            each = " ".join(f"{ratio:.2f}" for ratio in runs[:, 0, k] / runs[:, 1, k])
            label = f"  {figure} {now:.4g} {unit}, earlier {earlier:.4g} (rounds {each}); ratio"
            common.verdict(label, round(now / earlier, 3), 1)
    now, earlier = (first_and_later_runs(PYTHONPATH=str(tree)) for tree in trees)
    label = f"first solve with an empty cache {now[0]:.1f} s, earlier {earlier[0]:.1f}; ratio"
    common.verdict(label, now[0] / earlier[0], 1)
    print(f"later solves {min(now[1:]):.2f} s, earlier {min(earlier[1:]):.2f}")


if sys.argv[1:2] in (["--warm"], ["--case"]):
    common.warm_up()
    print(json.dumps(measure(*CASES[sys.argv[2]]) if sys.argv[2:] else None))
else:
    with common.earlier_tree(sys.argv[1] if sys.argv[1:] else common.FIRST_RELEASE) as tree:
        compare([common.ROOT, tree], int(sys.argv[2]) if sys.argv[2:] else 3)
