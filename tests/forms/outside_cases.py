"""Domains, data and references for the tests of exterior conditions."""

from mpi4py import MPI  # noqa: F401, must come before PETSc

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from geometries import box, global_values, shuffled
from scipy.special import gamma, hyp1f1
from support import function, global_vector

import dolfinx_frac as frac

# The numbers of steps, and the cells that are kept of the unit box.
SHAPES = {
    "two intervals": ([20], lambda x: abs(x[0] - 0.5) > 0.1),
    "L": ([8, 8], lambda x: x[:2].min(axis=0) < 0.5),
    "U": ([9, 9], lambda x: (abs(x[0] - 0.5) > 0.06) | (x[1] < 0.3)),
    "ring": ([9, 9], lambda x: abs(x[:2] - 0.5).max(axis=0) > 0.17),
    "squares that meet in a point": ([8, 8], lambda x: (x[0] < 0.5) == (x[1] < 0.5)),
}


def carved(name):
    counts, keep = SHAPES[name]
    x, cells = box(counts)
    return shuffled(x, cells[keep(x[cells].mean(axis=1).T)], np.random.default_rng(0))


def gaussian(x):
    return np.exp(-(x**2).sum(axis=0))


def affine(x):
    return 1 + 2 * x[0] - x[1] + 0.5 * x[2]


def laplacian_of_gaussian(msh, s):
    def values(x):
        order, half = s(x) if callable(s) else s, msh.topology.dim / 2
        factor = 4**order * gamma(half + order) / gamma(half)
        return factor * hyp1f1(half + order, half, -(x**2).sum(axis=0))

    return function(fem.functionspace(msh, ("Lagrange", 4)), values)


def arguments(msh, element=("Lagrange", 1)):
    V = fem.functionspace(msh, element)
    return V, ufl.TrialFunction(V), ufl.TestFunction(V)


def solve(a, data, source=None):
    v = a.arguments()[0]
    V = v.ufl_function_space()
    L = ufl.inner(fem.Function(V) if source is None else source, v) * ufl.dx
    return frac.LinearProblem(a, L, bcs=[frac.exterior_condition(data, V)]).solve()


def largest_error(uh, exact):
    return np.abs(global_values(uh) - global_values(function(uh.function_space, exact))).max()


def lifted(a, bc):
    b = fem.Function(a.arguments()[0].ufl_function_space())
    frac.apply_lifting(b.x.petsc_vec, [a], [[bc]])
    b.x.scatter_reverse(dolfinx.la.InsertMode.add)
    return b


def load_of_a_disc(V, kernel):
    """Return data that are 1 on a disc in the corner that the L leaves free, and their load."""
    centre, radius, (t, w) = np.array([[0.85], [0.9]]), 0.2, np.polynomial.legendre.leggauss(24)
    r, angle = radius * (1 + t) / 2, np.arange(96) * np.pi / 48
    y = centre + np.array([np.outer(r, f(angle)).ravel() for f in (np.cos, np.sin)])
    weights = np.repeat(w * r * radius * np.pi / 96, 96)

    def potential(x):
        return (
            2 * kernel(x[:, :, None], np.linalg.norm(x[:2, :, None] - y[:, None], axis=0)) @ weights
        )

    density = function(fem.functionspace(V.mesh, ("DG", 7)), potential)
    exact = global_vector(ufl.inner(density, ufl.TestFunction(V)) * ufl.dx)
    return lambda x: np.linalg.norm(x[:2] - centre, axis=0) < radius, exact


def assert_load_of_a_disc(a, kernel, bound=2e-4):
    V = a.arguments()[0].ufl_function_space()
    data, exact = load_of_a_disc(V, kernel)
    bc, marks = frac.exterior_condition(data, V), fem.Function(V)
    marks.x.array[bc.dof_indices()[0]] = 1
    errors = (global_values(lifted(a, bc)) - exact)[global_values(marks) == 0]
    assert np.abs(errors).max() < bound * np.abs(exact).max()
