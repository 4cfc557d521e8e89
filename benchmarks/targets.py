"""Assembly off the easy path, beside an earlier commit in one run, on one core.

Usage: targets.py [commit] [words that a row's name must hold ...]; by default the first release and
all rows. Meshes are Gmsh's unless a row says grid, s = 0.55 + 0.3 sin(2x + y), and tol = 1e-4.
`large.py` has the largest problems.
"""

import common  # isort: skip
import json
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem, mesh
from meshes import from_gmsh, zero_on_boundary

import dolfinx_frac as frac


class Row(NamedTuple):
    shape: str  # ball, box or grid; a ball has an exterior
    dim: int
    h: float
    speed_up: float = 0  # the target; without one, the earlier commit is not run
    aspect: float = 1  # by which the last axis shrinks
    horizon: float = 0  # over h
    weight: bool = False


ROWS = {
    "3D ball, small": Row("ball", 3, 0.1, 5),
    "3D ball, large": Row("ball", 3, 0.049, 5),
    "2D disc, small": Row("ball", 2, 0.015, 1.5),
    "2D disc, large": Row("ball", 2, 0.00375, 1.5),
    "2D aspect 20": Row("box", 2, 0.03, 6, aspect=20),
    "2D aspect 20, grid": Row("grid", 2, 1 / 32, 6, aspect=20),
    "3D aspect 20, grid": Row("grid", 3, 1 / 3, 6, aspect=20),
    "2D aspect 100": Row("box", 2, 0.03, aspect=100),
    "2D aspect 100, grid": Row("grid", 2, 1 / 32, aspect=100),
    "2D aspect 1000": Row("box", 2, 0.03, aspect=1000),
    "2D aspect 1000, grid": Row("grid", 2, 1 / 32, aspect=1000),
    "2D horizon 2 h": Row("box", 2, 0.03, 3, horizon=2),
    "2D horizon 3 h": Row("box", 2, 0.03, 3, horizon=3),
    "3D horizon 2 h": Row("box", 3, 0.25, 5, horizon=2),
    "3D horizon 3 h": Row("box", 3, 0.25, 5, horizon=3),
    "2D weight": Row("box", 2, 0.02, 4, weight=True),
}


def create_mesh(row: Row) -> mesh.Mesh:
    if row.shape == "grid":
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


def measure(row: Row, s: object) -> list[float]:
    """Return the unknowns, the seconds and bytes for each, a function's energy, and warnings."""
    V, ball = fem.functionspace(create_mesh(row), ("Lagrange", 1)), row.shape == "ball"
    f, size = fem.Function(V), V.dofmap.index_map.size_global
    f.interpolate(lambda x: (1 - ball * (x**2).sum(axis=0)) * np.cos(5 * x[0]))
    V.mesh.geometry.x[:, row.dim - 1] /= row.aspect
    weight = (lambda x, y: 1 + x[0] * y[0] / 2) if row.weight else None
    kernel = frac.FractionalKernel(s, horizon=row.horizon * row.h or None, weight=weight)
    exterior, bcs = (frac.Exterior(0.5), [zero_on_boundary(V)]) if ball else (None, [])
    a = frac.NonlocalForm(ufl.TrialFunction(V), ufl.TestFunction(V), kernel, exterior=exterior)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", frac.AccuracyWarning)
        seconds = common.seconds(lambda: frac.assemble_matrix(a, bcs))
        energy = (frac.assemble_matrix(a, bcs) @ f.x.petsc_vec).dot(f.x.petsc_vec)
        return [size, seconds / size, common.operator_bytes(a, bcs) / size, energy, len(seen)]


def compare(name: str, earlier: Path) -> None:
    row = ROWS[name]
    trees = {"now": common.ROOT, "earlier": earlier} if row.speed_up else {"now": common.ROOT}
    runs = [common.rerun("--row", name, PYTHONPATH=str(tree)) for tree in trees.values()]
    print(f"{name}, {runs[0][0]:,} unknowns")
    for code, (_, seconds, nbytes, energy, warned) in zip(trees, runs, strict=True):
        each = f"{1e3 * seconds:.3g} ms and {nbytes / 1e3:.3g} kB each"
        print(f"  {code}: {each}, energy {energy:.8g}" + ", with a warning" * (warned > 0))
    if row.speed_up:
        common.verdict("  speed-up", round(runs[1][1] / runs[0][1], 2), row.speed_up, False)
    else:
        regular = common.rerun("--row", name, "regular", PYTHONPATH=str(common.ROOT))
        common.verdict("  over a regular mesh", round(runs[0][1] / regular[1], 1), 20)
    if row.shape == "ball":
        common.verdict("  storage", round(runs[0][2] / runs[1][2], 2), (1, 0.7)[row.dim - 2])


if sys.argv[1:2] == ["--row"]:
    row = ROWS[sys.argv[2]]._replace(**{"aspect": 1} if sys.argv[3:] else {})
    measure(row._replace(dim=2, h=1 / 24), 0.3)  # loads or compiles the code
    print(json.dumps(measure(row, lambda x: 0.55 + 0.3 * np.sin(2 * x[0] + x[1]))))
else:
    with common.earlier_tree(sys.argv[1] if sys.argv[1:] else common.FIRST_RELEASE) as tree:
        for name in ROWS:
            if any(word in name for word in sys.argv[2:] or [""]):
                compare(name, tree)
