"""The exact matrix of a drawn kernel, from the reference that serves it, and norms of errors."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from dolfinx import fem
from geometries import global_values
from reference import dense_matrix, dense_one_sided_matrix
from reference.box import box_matrix, exponents, monomials
from reference.coefficients import evaluate
from reference.profile import Profile
from reference.profiled import dense_profile_matrix
from reference.two_point import dense_two_point_matrix
from support import function, reference_matrix


class Gamma(NamedTuple):
    """sqrt(κ(x) κ(y)) weight(x, y) profile(r, σ / 2) / r^(d + σ), for the references.

    The kinds are "symmetric", "one-sided", "plain" for an integral form, and "two-point" for one
    that has only the weight, and of the profile only its scale.
    """

    kind: str
    s: object = 0.0
    kappa: object = 1.0
    profile: Profile | None = None
    weight: object = None
    exterior: tuple | None = None  # s and κ off the mesh


def _is_smooth(coefficient):
    return callable(coefficient) and not isinstance(coefficient, fem.Function)


def dense_reference(V, gamma, accuracy, widest):
    """The matrix on V. `widest` is the largest diameter of a cell."""
    kind, s, kappa, profile, weight, exterior = gamma
    if kind == "two-point":
        degree = profile.degree(widest, accuracy) + V.ufl_element().degree
        return reference_matrix(V, weight, degree, dense_two_point_matrix)
    options = {"weight": weight, "exterior": exterior, "accuracy": accuracy, "profile": profile}
    if kind == "one-sided":
        options.update(exterior=exterior is not None, accuracy=accuracy / 5)
        return reference_matrix(V, s, kappa, dense_one_sided_matrix, **options)
    if profile is None or _is_smooth(s):
        return reference_matrix(V, s, kappa, dense_matrix, **options)
    return reference_matrix(V, s, kappa, dense_profile_matrix, plain=kind == "plain", **options)


def mesh_free_reference(V, gamma):
    """The matrix between the `polynomials` of a space on the unit cube."""
    kind, s, kappa, profile, weight, exterior = gamma

    def at(coefficient, x):
        return evaluate(coefficient, x) if callable(coefficient) else coefficient

    def radial(r, sigma, product):
        return np.sqrt(product) * profile(r, sigma / 2) * r**-sigma

    def inside(x, y, r):
        other = x if kind == "one-sided" else y
        values = radial(r, at(s, x) + at(s, other), at(kappa, x) * at(kappa, other))
        return values if weight is None else values * evaluate(weight, x, y)

    def outside(x, r):
        s_ext, kappa_ext = (at(s, x), at(kappa, x)) if kind == "one-sided" else exterior
        return radial(r, at(s, x) + s_ext, at(kappa, x) * kappa_ext)

    return box_matrix(
        V.mesh.topology.dim,
        V.ufl_element().degree,
        inside,
        profile,
        outside=outside if exterior else None,
        kind=kind,
        uniform=not (callable(s) or callable(kappa) or weight),
    )


def polynomials(V):
    """The dofs (dof, monomial) of the monomials that V holds, of which the first is 1."""
    powers = exponents(V.mesh.topology.dim, V.ufl_element().degree)
    functions = (function(V, lambda x, row=row: monomials([row], x)[0]) for row in powers)
    return np.column_stack([global_values(u).real for u in functions])


def largest(matrix, left, right):
    """The largest |v' matrix u| over u and v of length 1, for these Gram matrices of v and u."""
    for gram in (left, right):
        scale = np.diag(gram) ** -0.5
        root = np.linalg.cholesky(gram * np.outer(scale, scale))
        matrix = scipy.linalg.solve_triangular(root, scale[:, None] * matrix, lower=True).T
    return np.linalg.norm(matrix, 2)


def one_sided_norms(A, energy):
    """The Gram matrices of the two norms in the promise for a one-sided kernel, first that of v."""
    return (energy + A @ scipy.linalg.solve(energy, A.T, assume_a="pos")) / 2, energy
