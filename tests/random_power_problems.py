"""Seeded random problems with the plain power kernel, and their errors in units of tol."""

from itertools import pairwise
from typing import NamedTuple

from mpi4py import MPI  # noqa: F401, must come before DOLFINx

import numpy as np
import ufl
from dolfinx import fem
from geometries import shuffled
from meshes import zero_on_boundary
from random_coefficients import field
from random_meshes import SHAPES, log_uniform, pick
from support import dense, energy_error, fixed_dofs, reference_matrix

import dolfinx_frac as frac

# By element and dimension: few cells, but enough for far blocks.
CELLS = {
    ("P", 1): (300, 900, 600),
    ("P", 2): (150, 220, 110),
    ("P", 3): (100, 110, 40),
    ("DG", 0): (300, 450, 300),
    ("DG", 1): (150, 200, 110),
}


class Problem(NamedTuple):
    name: str
    V: fem.FunctionSpace
    s: object
    kappa: object
    exterior: tuple | None
    fixed_boundary: bool
    tols: list
    overrides: dict

    def reference(self):
        options = {"exterior": self.exterior, "accuracy": min(self.tols) / 10}
        return reference_matrix(self.V, self.s, self.kappa, **options)

    def form(self, tol):
        u, v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        kernel = frac.FractionalKernel(self.s, self.kappa)
        exterior = self.exterior and frac.Exterior(*self.exterior)
        return frac.NonlocalForm(u, v, kernel, exterior=exterior, tol=tol, overrides=self.overrides)

    def ratios(self):
        """Return the largest relative error in energy over tol, for each of the tolerances."""
        exact, bcs = self.reference(), [zero_on_boundary(self.V)] * self.fixed_boundary
        fixed = fixed_dofs(self.V, bcs) if self.exterior else None
        return [energy_error(dense(self.form(tol), bcs), exact, fixed) / tol for tol in self.tols]


def _order(rng, msh, points, top):
    kind = rng.choice(["constant", "smooth", "jump", "random"], p=[0.55, 0.2, 0.15, 0.1])
    if kind == "constant":
        s = round(top * rng.choice([0.0, 1.0, *rng.uniform(0.1, 0.95, 3)]), 3)
        return s, s, f"s = {s:g}"
    low, high = np.sort(rng.uniform(0, 0.96 * top, 2))
    return field(rng, msh, points, kind, low, high), high, f"s {kind} {low:.2f} to {high:.2f}"


def _kappa(rng, msh, points):
    kind = rng.choice(["constant", "smooth", "jump", "band", "random"], p=[0.6, 0.1, 0.1, 0.1, 0.1])
    if kind == "constant":
        return 1.0, "kappa = 1"
    ratio = log_uniform(rng, 2, {"smooth": 10, "random": 100}.get(kind, 1e5))
    return field(rng, msh, points, kind, 1.0, ratio), f"kappa {kind} 1 to {ratio:.2g}"


def draw(seed, shape=None, dim=None, element=None, size=1.0):
    """Return a problem; the seed decides all that is not given. `size` scales the cell count."""
    rng = np.random.default_rng(seed)
    shape = shape or pick(rng, SHAPES)
    dim = dim or pick(rng, [d for d in (1, 2, 2, 2, 3) if d in SHAPES[shape]])
    element = element or pick(rng, [("P", 1), ("P", 1), *CELLS])
    x, cells = shape(rng, dim, size * CELLS[element][dim - 1])
    x = x * rng.choice([1, 1, log_uniform(rng, 0.01, 100)])
    if rng.integers(2):
        x = x @ np.linalg.qr(rng.normal(size=[x.shape[1]] * 2))[0]
    msh, continuous = shuffled(x, cells, rng), element[0] == "P"
    s, highest, about_s = _order(rng, msh, x, 0.99 if continuous else 0.49)
    kappa, about_kappa = _kappa(rng, msh, x)
    name = f"{shape.__name__} {dim}D {element[0]}{element[1]}, {about_s}, {about_kappa}"
    exterior, fixed = None, False
    if x.shape[1] == dim and rng.random() < 0.3:
        order = round(rng.uniform(0.05, 0.95 if continuous else 0.48), 2)
        exterior = order, rng.choice([1.0, log_uniform(rng, 1e-6, 100)])
        fixed = bool(order + highest > 0.97)
        name += f", exterior ({order:g}, {exterior[1]:.2g})"
    limits = [1e-2, 2e-3, 5e-4] if dim == 3 else [1e-2, 1e-3, 5e-5, 1e-6]
    tols = [1e-2, *(log_uniform(rng, low, high) for high, low in pairwise(limits))]
    # With the usual leaves, so few tetrahedra would have no far blocks.
    overrides = {"leaf_size": max(len(cells) // 32, 4)} if dim == 3 else {}
    V = fem.functionspace(msh, element)
    return Problem(name, V, s, kappa, exterior, fixed, tols, overrides)
