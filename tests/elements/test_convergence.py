"""Solutions of each element, against PyNucleus's errors and the rates of the theory."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from meshes import zero_on_boundary
from scipy.special import gamma, hyp2f1
from support import WORLD, dense, dense_solve, function, global_vector

import dolfinx_frac as frac


def energy_of_solution(V, s, load, tol=1e-4):
    """Return (f, u_h) for (-Δ)^s u = f, from a dense solve."""
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bcs = [zero_on_boundary(V)] if V.ufl_element() in ufl.H1 else []
    A, b = dense(frac.fractional_laplacian(u, v, s, tol=tol), bcs), global_vector(load * v * ufl.dx)
    return b @ dense_solve(A, b, bc_mask(V, bcs), 0.0)


def bc_mask(V, bcs):
    mask = np.zeros(len(V.dofmap.index_map.ghosts) + V.dofmap.index_map.size_local, bool)
    for bc in bcs:
        mask[bc.dof_indices()[0]] = True
    return np.concatenate(WORLD.allgather(mask[: V.dofmap.index_map.size_local]))


# The errors that PyNucleus (Sandia National Laboratories) stores with its tests.
@pytest.mark.parallel
@pytest.mark.parametrize(
    ("element", "cells", "s", "stored"),
    [
        (("DG", 0), 128, 0.25, 0.08634700),
        (("Lagrange", 1), 128, 0.75, 0.04184296),
        (("Lagrange", 2), 64, 0.75, 0.03250923),
        (("Lagrange", 3), 64, 0.75, 0.02241204),
    ],
)
def test_errors_for_a_constant_load(element, cells, s, stored):
    V = fem.functionspace(mesh.create_interval(WORLD, cells, [-1, 1]), element)
    exact = math.sqrt(math.pi) * gamma(1 + s) / (gamma(1.5 + s) * gamma(1 + 2 * s))
    assert math.sqrt(exact - energy_of_solution(V, s, 1.0)) == pytest.approx(stored, 5e-3)


def bump(dim, s, power=8):
    """Return u = (1 - r²)₊^power and (-Δ)^s u inside the ball, by Dyda's formula, given r²."""
    factor = 4**s * gamma(dim / 2 + s) * gamma(power + 1) / (gamma(dim / 2) * gamma(power + 1 - s))
    return (
        lambda r2: np.maximum(1 - r2, 0) ** power,
        lambda r2: factor * hyp2f1(dim / 2 + s, s - power, dim / 2, r2),
    )


@pytest.mark.slow
@pytest.mark.parametrize("s", [0.25, 0.75])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_energy_error_of_a_smooth_solution(degree, s):
    """It falls like h^(degree + 1 - s). The error is measured in P3 on a mesh 8 times finer."""
    solution, load = bump(1, s)
    fine = fem.functionspace(mesh.create_interval(WORLD, 256, [-1, 1]), ("Lagrange", 3))
    errors = []
    for n in (16, 32):
        msh = mesh.create_interval(WORLD, n, [-1, 1])
        V = fem.functionspace(msh, ("Lagrange", degree))
        f = function(fem.functionspace(msh, ("DG", 8)), lambda x: load(np.minimum(x[0] ** 2, 1)))
        a = frac.fractional_laplacian(ufl.TrialFunction(V), ufl.TestFunction(V), s, tol=1e-6)
        L, options = f * ufl.TestFunction(V) * ufl.dx, {"ksp_rtol": 1e-12}
        uh = frac.LinearProblem(a, L, bcs=[zero_on_boundary(V)], petsc_options=options).solve()
        error = function(fine, lambda x, uh=uh: on_interval(uh, x) - solution(x[0] ** 2))
        errors.append(frac.assemble_scalar(frac.fractional_laplacian(error, error, s, tol=1e-6)))
    assert np.log2(errors[0] / errors[1]) / 2 == pytest.approx(degree + 1 - s, abs=0.2)


def on_interval(uh, x):
    msh = uh.function_space.mesh
    cells = np.arange(msh.topology.index_map(1).size_local, dtype=np.int32)
    middles = mesh.compute_midpoints(msh, 1, cells)[:, 0]
    return uh.eval(x.T, cells[np.abs(x[0, :, None] - middles).argmin(axis=1)]).ravel()
