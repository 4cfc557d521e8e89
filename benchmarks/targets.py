"""Assembly off the easy path, beside an earlier commit in one run, on one core; and products.

Meshes are Gmsh's unless a row says grid or layers, s = 0.55 + 0.3 sin(2x + y), and tol = 1e-4. The
large ball takes half of the time. `large.py` has the largest problems, and the growth of the cost.
"""

import common  # isort: skip
import argparse
import json
import os
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, mesh
from meshes import from_gmsh, zero_on_boundary
from numba.core import event

import dolfinx_frac as frac


class Row(NamedTuple):
    shape: str  # ball, box, grid or layers; a ball has an exterior
    dim: int
    h: float
    speed_up: float = 0  # the target; without one, the earlier commit is not run
    most: float = 0  # the target for the time per unknown over that of `plain`
    aspect: float = 1  # by which the last axis shrinks, or the first of the layers
    horizon: float = 0  # over h
    weight: bool = False
    degree: int = 1
    tol: float = 1e-4

    def plain(self) -> "Row":
        """Return P1 on regular cells, with as many unknowns."""
        return self._replace(h=self.h / self.degree, aspect=1, degree=1)


ROWS = {
    "3D ball, small": Row("ball", 3, 0.1, 5),
    "3D ball, large": Row("ball", 3, 0.049, 5),
    "3D ball, P2": Row("ball", 3, 0.2, most=2, degree=2),
    "2D disc, small": Row("ball", 2, 0.015, 1.5),
    "2D disc, large": Row("ball", 2, 0.00375, 1.5),
    "2D disc, P2": Row("ball", 2, 0.03, most=2, degree=2),
    "2D aspect 20": Row("box", 2, 0.03, 6, aspect=20),
    "2D aspect 20, grid": Row("grid", 2, 1 / 32, 6, aspect=20),
    "2D aspect 100": Row("box", 2, 0.03, most=20, aspect=100),
    "2D aspect 100, grid": Row("grid", 2, 1 / 32, most=20, aspect=100),
    "2D aspect 1000": Row("box", 2, 0.03, most=20, aspect=1000),
    "2D aspect 1000, grid": Row("grid", 2, 1 / 32, most=20, aspect=1000),
    "2D boundary layers": Row("layers", 2, 1 / 32, most=20, aspect=1000),
    "3D aspect 20, grid": Row("grid", 3, 1 / 2, 6, aspect=20),
    "3D aspect 100, grid": Row("grid", 3, 1 / 4, most=20, aspect=100),
    "3D aspect 1000, grid": Row("grid", 3, 1 / 4, most=20, aspect=1000),
    "3D boundary layers": Row("layers", 3, 1 / 6, most=20, aspect=100),
    "2D horizon 2 h": Row("box", 2, 0.03, 3, horizon=2),
    "2D horizon 3 h": Row("box", 2, 0.03, 3, horizon=3),
    "3D horizon 2 h": Row("box", 3, 0.25, 5, horizon=2),
    "3D horizon 3 h": Row("box", 3, 0.25, 5, horizon=3),
    "3D horizon 3 h, tol 1e-5": Row("box", 3, 0.25, horizon=3, tol=1e-5),
    "2D weight": Row("box", 2, 0.02, 4, weight=True),
}
PRODUCTS = {"2D products": Row("ball", 2, 0.006), "3D products": Row("ball", 3, 0.1)}


def create_mesh(row: Row) -> mesh.Mesh:
    if row.shape in ("grid", "layers"):
        create = mesh.create_unit_square if row.dim == 2 else mesh.create_unit_cube
        return create(common.comm, *[round(1 / row.h)] * row.dim)

    def draw(model: type) -> None:
        if row.shape == "ball":
            (model.occ.addDisk, model.occ.addSphere)[row.dim - 2](0, 0, 0, *[1] * (4 - row.dim))
        else:
            (model.occ.addRectangle, model.occ.addBox)[row.dim - 2](0, 0, 0, *[1] * row.dim)
        model.occ.synchronize()
        model.addPhysicalGroup(row.dim, [1], 1)

    return from_gmsh(common.comm, row.dim, row.h, draw)[0]


def pose(row: Row) -> tuple[ufl.Form, list, fem.Function]:
    """Return the form, its conditions, and a function to take the energy of."""
    V, ball = fem.functionspace(create_mesh(row), ("Lagrange", row.degree)), row.shape == "ball"
    f, last = fem.Function(V), V.mesh.geometry.x[:, row.dim - 1]
    f.interpolate(lambda x: (1 - ball * (x**2).sum(axis=0)) * np.cos(5 * x[0]))
    if row.shape == "layers" and row.aspect > 1:  # their heights grow by one factor, up to h
        rate = np.log(row.aspect) / (1 - row.h)
        last[:] = row.h * np.expm1(rate * last) / np.expm1(rate * row.h)
    last /= row.aspect
    kernel = frac.FractionalKernel(
        lambda x: 0.55 + 0.3 * np.sin(2 * x[0] + x[1]),
        horizon=row.horizon * row.h or None,
        weight=(lambda x, y: 1 + x[0] * y[0] / 2) if row.weight else None,
    )
    exterior, bcs = (frac.Exterior(0.5), [zero_on_boundary(V)]) if ball else (None, [])
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return frac.NonlocalForm(u, v, kernel, exterior=exterior, tol=row.tol), bcs, f


def measure(row: Row) -> list[float]:
    """Return the unknowns, the seconds and bytes for each, a function's energy, and warnings."""
    a, bcs, f = pose(row)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", frac.AccuracyWarning)
        seconds = common.seconds(lambda: frac.assemble_matrix(a, bcs))
        size, x = f.function_space.dofmap.index_map.size_global, f.x.petsc_vec
        energy = (frac.assemble_matrix(a, bcs) @ x).dot(x)
        warned = sum(issubclass(each.category, frac.AccuracyWarning) for each in seen)
        return [size, seconds / size, common.operator_bytes(a, bcs) / size, energy, warned]


def measure_warm(row: Row) -> list[float]:
    """Measure with the code loaded, and once more if any had to be compiled."""
    measure(row._replace(dim=2, h=1 / 24, aspect=min(row.aspect, 8)))
    with event.install_recorder("numba:compile") as compiled:
        figures = measure(row)
    return measure(row) if compiled.buffer else figures


def measure_products(row: Row) -> list[float]:
    """Return the unknowns, and the seconds of a product with one column and with 16."""
    A = frac.assemble_matrix(*pose(row)[:2])
    X = PETSc.Mat().createDense((A.getSizes()[1], 16), comm=A.comm).setUp()
    X.setRandom()
    Y = A.matMult(X)
    return [A.getSize()[0], common.product_seconds(A), common.seconds(lambda: A.matMult(X, Y), 10)]


def run(task: str, row: Row, tree: Path = common.ROOT, threads: int = 1) -> list[float]:
    return common.rerun(task, json.dumps(row), PYTHONPATH=str(tree), OMP_NUM_THREADS=str(threads))


def compare(name: str, row: Row, earlier: Path) -> None:
    runs = {"now": run("--assembly", row)}
    if row.speed_up:
        runs["earlier"] = run("--assembly", row, earlier)
    if row.most:
        runs["P1 on regular cells"] = run("--assembly", row.plain())
    print(f"{name}, {runs['now'][0]:,} unknowns")
    for code, (_, seconds, nbytes, energy, warned) in runs.items():
        each = f"{1e3 * seconds:.3g} ms and {nbytes / 1e3:.3g} kB each"
        print(f"  {code}: {each}, energy {energy:.8g}" + ", WITH A WARNING" * (warned > 0))
    now, other = runs["now"], list(runs.values())[-1]
    if row.most:
        common.verdict("  time per unknown over that", round(now[1] / other[1], 1), row.most)
    if row.speed_up:
        common.verdict("  speed-up", round(other[1] / now[1], 2), row.speed_up, False)
    if row.speed_up and row.shape == "ball":
        common.verdict("  storage", round(now[2] / other[2], 2), (1, 0.7)[row.dim - 2])


def compare_products(name: str, row: Row) -> None:
    (size, one, many), threaded = (run("--products", row, threads=n) for n in (1, 2))
    times = (f"{1e3 * seconds:.3g} ms" for seconds in (one, threaded[1], many))
    print("{}, {:,} unknowns: {}, {} on two threads, {} for 16 columns".format(name, size, *times))
    common.verdict("  speed-up on two threads", round(one / threaded[1], 2), 1.6, False)
    common.verdict("  speed-up of 16 columns", round(16 * one / many, 2), 4, False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default=common.FIRST_RELEASE)
    parser.add_argument("words", nargs="*", default=[""], help="a row's name must hold one of them")
    parser.add_argument("--avx2", action="store_true", help="compile both codes for AVX2 alone")
    parser.add_argument("--coarsen", type=float, default=1, help="a factor on h, for a quick look")
    arguments = parser.parse_args()
    if arguments.avx2:
        os.environ.update(NUMBA_CPU_NAME="haswell", NUMBA_CPU_FEATURES="+avx2,+fma")
    with common.earlier_tree(arguments.commit) as tree:
        for name, row in (ROWS | PRODUCTS).items():
            if any(word in name for word in arguments.words):
                row = row._replace(h=min(row.h * arguments.coarsen, 1 / 2))
                compare(name, row, tree) if name in ROWS else compare_products(name, row)


TASKS = {"--assembly": measure_warm, "--products": measure_products}
if sys.argv[1:] and sys.argv[1] in TASKS:
    print(json.dumps(TASKS[sys.argv[1]](Row(*json.loads(sys.argv[2])))))
else:
    main()
