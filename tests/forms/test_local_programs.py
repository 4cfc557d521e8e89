"""Programs for DOLFINx alone, made nonlocal by the manual's table, against dense solves."""

import re
from pathlib import Path

import dolfinx
import numpy as np
import pytest
import ufl
from launch import ROOT
from pointwise import assembled, fixed_mask, same, sampling, whole
from support import dense, dense_solve, function, p1, reference_matrix
from ufl import dx, grad, inner

import dolfinx_frac as frac

pytestmark = pytest.mark.parallel

PROGRAMS = {
    path.stem: path.read_text() for path in (Path(__file__).parent / "programs").glob("*.py")
}
SECTION = (ROOT / "docs" / "forms.md").read_text().split("\n## ")[1]
TABLE = re.findall(r"^\| `(.+?)` \| `(.+?)` \|", SECTION, re.M)


def run(name, table=TABLE):
    text, names = PROGRAMS[name], {"frac": frac}
    for local, changed in table:
        text = text.replace(local, changed)
    exec(compile(text, name, "exec"), names)
    return names


@pytest.fixture(params=["local", "nonlocal"])
def variant(request):
    """A way to run a program, and the dense matrix that its diffusion term then has."""
    if request.param == "nonlocal":
        return run, lambda V: reference_matrix(V, 0.75)
    if dolfinx.__version__.startswith("0.9"):
        pytest.skip("the programs use the interface of a later DOLFINx")

    def laplacian(V):
        return dense(inner(grad(ufl.TrialFunction(V)), grad(ufl.TestFunction(V))) * dx)

    return lambda name: run(name, []), laplacian


def test_every_row_of_the_table_is_used():
    assert len(TABLE) >= 4
    assert all(any(local in text for text in PROGRAMS.values()) for local, _ in TABLE)


def test_poisson(variant):
    names = variant[0]("poisson")
    V, fixed = names["V"], fixed_mask(names["V"], [names["bc"]])
    same(whole(names["uh"]), dense_solve(variant[1](V), assembled(names["L"]), fixed, 0.0), 1e-4)


def test_heat(variant):
    names = variant[0]("heat")
    V, fixed = names["V"], fixed_mask(names["V"], [names["bc"]])
    A, M = variant[1](V), dense(names["u"] * names["v"] * dx)
    u = whole(function(V, lambda x: x[0] * x[1]))
    for step in range(1, 4):
        u = dense_solve(M + 0.02 * A, M @ (u + 0.04), fixed, 0.1 * step)
    same(whole(names["uh"]), u, 1e-4)


def test_cahn_hilliard(variant):
    """The last step solves the equations, and has moved the concentration."""
    names = variant[0]("spinodal")
    V, u, v = p1(names["msh"])
    C, P = (sampling(names["W"], lambda w, k=k: w[k]) for k in range(2))
    new, old = whole(names["uh"]), whole(names["old"])
    A, M, S = variant[1](V), dense(u * v * dx), dense(inner(grad(u), grad(v)) * dx)
    same(M @ C @ (old - new), 1e-5 * S @ P @ (new + old) / 2, 1e-6)
    same(M @ P @ new - C @ assembled(names["slope"] * names["q"] * dx), 0.01 * A @ C @ new, 1e-3)
    assert np.abs(C @ (new - old)).max() > 1e-3
