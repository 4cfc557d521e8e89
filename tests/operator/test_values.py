"""Energies and solutions against values that were computed independently."""

import json
from pathlib import Path

import numpy as np
import output
import pytest
import ufl
from bump import bump_problem
from support import affine_energy_of, jittered_mesh, unit_mesh

import dolfinx_frac as frac

VALUES = json.loads((Path(__file__).parents[1] / "reference" / "values.json").read_text())
ENERGIES = VALUES["affine_energy"]["cases"]


def kernel_of(case):
    last = case["dim"] - 1
    if "sin" in case["s"]:
        return frac.FractionalKernel(
            lambda x: 0.5 + 0.3 * np.sin(2 * x[0] + x[last]), lambda x: 1 + x[0] ** 2
        )
    if "where" in case["s"]:
        return frac.FractionalKernel(lambda x: np.where(x[0] < 0.5, 0.25, 0.75))
    return frac.FractionalKernel(float(case["s"]))


def name(case):
    return f"{case['dim']}D-{case['s'][:6]}"


@pytest.mark.parametrize("case", ENERGIES, ids=name)
@pytest.mark.parametrize("tol", [1e-2, 1e-4])
def test_affine_energy(case, tol):
    dim = case["dim"]
    sizes = {1: (2, 50, 3000), 2: (2, 8, 40), 3: (2, 6)}[dim]
    for msh in [unit_mesh(dim, sizes[0]), *(jittered_mesh(dim, n) for n in sizes[1:])]:
        assert affine_energy_of(msh, kernel_of(case), tol=tol) == pytest.approx(case["value"], tol)


@pytest.mark.parametrize("case", [c for c in ENERGIES if c["dim"] < 3], ids=name)
def test_affine_energy_on_100000_cells(case):
    msh = unit_mesh(case["dim"], {1: 100_000, 2: 224}[case["dim"]])
    assert affine_energy_of(msh, kernel_of(case)) == pytest.approx(case["value"], 1e-4)


@pytest.mark.parametrize(
    "case", VALUES["bump_problem"]["cases"], ids=lambda c: f"{c['n']}{c['eta']:+}"
)
def test_bump_problem(case):
    a, v, bcs = bump_problem(case["n"], case["eta"])
    uh = frac.LinearProblem(a, 20 * v * ufl.dx, bcs=bcs).solve()
    assert len(uh.x.array) - len(bcs[0].dof_indices()[0]) == case["unknowns"]
    assert output.integral(uh * ufl.dx) == pytest.approx(case["integral"], 1e-4)
    assert uh.x.array.max() == pytest.approx(case["max"], 1e-4)


@pytest.mark.parametrize("s", [0.999, 0.999999])
def test_order_near_one(s):
    exact = 2 / ((2 - 2 * s) * (3 - 2 * s))
    assert affine_energy_of(unit_mesh(1, 50), frac.FractionalKernel(s)) == pytest.approx(
        exact, 1e-4
    )
