"""(-Δ)^s u = f on the unit ball, for u = (1 - r²)^(s + k), whose f is a polynomial (Dyda)."""

from math import gamma, pi

import numpy as np
import ufl
from dolfinx import fem, la
from meshes import refined_ball, zero_on_boundary

import dolfinx_frac as frac


def solve_on_ball(msh, degree, s, k=0, tol=1e-4):
    """Return the solved problem, its energy error, and the exact solution's norm.

    The error comes from Galerkin orthogonality, so it is right if it is well above sqrt(tol) / 10.
    """
    half, x = msh.topology.dim / 2, ufl.SpatialCoordinate(msh)
    terms = [4**s * gamma(half + s) * gamma(s + k + 1) / gamma(half) / gamma(k + 1)]
    for j in range(k):
        terms.append(terms[-1] * (half + s + j) * (j - k) / (half + j) / (j + 1))
    moments = [gamma(half + j) / gamma(half + j + s + k + 1) for j in range(k + 1)]
    energy = pi**half / gamma(half) * gamma(s + k + 1) * np.dot(terms, moments)

    V = fem.functionspace(msh, ("Lagrange", degree))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    f = sum(fem.Constant(msh, c) * ufl.dot(x, x) ** j for j, c in enumerate(terms))
    a = frac.fractional_laplacian(u, v, s, tol=tol)
    problem = frac.LinearProblem(a, f * v * ufl.dx, bcs=[zero_on_boundary(V)])
    found = msh.comm.allreduce(frac.assemble_scalar(f * problem.solve() * ufl.dx))
    return problem, np.sqrt(energy - found), np.sqrt(energy)


def adaptive_loop(msh, *arguments, theta=0.7, **options):
    """Yield the dofs, the relative error and its estimate, on one mesh after another."""
    while True:
        problem, error, norm = solve_on_ball(msh, *arguments, **options)
        indicators = frac.estimate_error(problem)
        yield problem.A.size[0], error / norm, la.norm(indicators.x) / norm
        msh = refined_ball(msh, frac.mark(indicators, theta))
