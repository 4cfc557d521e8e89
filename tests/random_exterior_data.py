"""Seeded random data off the mesh, and the error of their load in units of tol.

The norm is that of docs/accuracy.md: the energy of the solution that a load gives, with zero on the
boundary's dofs. All data here are positive or zero, so the load of |g| is the load itself.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem, mesh
from geometries import box, global_values, shuffled
from reference import Element
from reference import outside_data as reference
from reference.rules import gauss

import dolfinx_frac as frac

NARROWEST = (1e-3, 1e-2, 1e-2)  # by dimension: a window's width over its distance from the mesh
TOLS = ((1e-3, 1e-4, 1e-5, 1e-6), (1e-2, 1e-3, 1e-4, 1e-4), (1e-2, 3e-3, 1e-3))
ELEMENTS = (
    ("Lagrange", 1),
    ("Lagrange", 1),
    ("Lagrange", 2),
    ("Lagrange", 3),
    ("DG", 0),
    ("DG", 1),
)


class Data(NamedTuple):
    """Data off the unit box: as a user writes them, and as the reference takes them."""

    values: Callable
    gradient: list
    planes: tuple = ()  # (axis, coordinate) where a jump meets the boundary

    def __add__(self, other):
        return Data(
            lambda x: self.values(x) + other.values(x),
            self.gradient + other.gradient,
            self.planes + other.planes,
        )


def _radius(x, centre):
    return np.sqrt(sum((x[k] - c) ** 2 for k, c in enumerate(centre)))


def annulus(centre, inner, outer, value=1.0):
    """A constant between two spheres; `inner` may be 0 and `outer` infinite."""
    ends = [(r, jump) for r, jump in ((inner, value), (outer, -value)) if 0 < r < np.inf]
    count = (0, 512, 48)[len(centre) - 1]

    def values(x):
        r = _radius(x, centre)
        return value * ((r >= inner) & (r < outer))

    return Data(values, [reference.spheres(np.array(centre), *zip(*ends, strict=True), count)])


def bump(centre, radius, width, value=1.0):
    """A smooth hill of this half width, on a sphere whose radius is 0 or at least the width."""
    t, w = gauss((8, 24, 10)[len(centre) - 1])
    panels = 256 if len(centre) == 1 else 1  # enough for the kink where a horizon cuts the hill
    t = np.add.outer(np.arange(panels), t).ravel() / panels
    w = np.tile(w, panels) / panels
    t, w = (2 * t - 1, 2 * w) if radius else (t, w)
    jumps = -8 * value * t * (1 - t**2) ** 3 * w
    count = (0, 96, 20)[len(centre) - 1]

    def values(x):
        return value * np.maximum(1 - ((_radius(x, centre) - radius) / width) ** 2, 0) ** 4

    return Data(values, [reference.spheres(np.array(centre), radius + width * t, jumps, count)])


def block(axes, low, high, value=1.0):
    """A constant on low < axes @ x < high: a box, a strip, a sector or a half space."""
    axes, low, high = (np.array(a, float) for a in (axes, low, high))

    def values(x):
        y = axes @ x[: len(axes)]
        return value * ((y > low[:, None]) & (y < high[:, None])).all(axis=0)

    return Data(values, reference.box_faces(axes, low, high, value))


def block_on_the_mesh(low, high, value=1.0):
    """As `block`, along the axes of a mesh that is the whole unit box, which it may overlap."""
    low, high = np.array(low, float), np.array(high, float)
    planes = tuple((k, end[k]) for end in (low, high) for k in range(len(low)) if 0 < end[k] < 1)
    values = block(np.eye(len(low)), low, high, value).values
    return Data(values, reference.faces_off_the_unit_box(low, high, value), planes)


class Law(NamedTuple):
    """A family of kernels: the options of `FractionalKernel`, and F for the reference."""

    options: dict
    flux: Callable
    kinks: tuple = ()  # distances


def power():
    return Law({}, reference.power_flux)


def tempered(rate):
    return Law({"tempering": rate}, functools.partial(reference.tempered_flux, rate=rate))


def truncated(horizon):
    flux = functools.partial(reference.power_flux, horizon=horizon)
    return Law({"horizon": horizon}, flux, (horizon,))


def fading(length):
    """The profile whose F is that of the power times a Gaussian."""

    def profile(r, s):
        return np.exp(-((r / length) ** 2)) * (1 + (r / length) ** 2 / s)

    def flux(r, sigma):
        return np.exp(-((r / length) ** 2)) * reference.power_flux(r, sigma)

    return Law({"profile": profile}, flux)


class DataProblem(NamedTuple):
    name: str
    V: fem.FunctionSpace
    s: object  # a number or a callable
    exterior_s: float
    law: Law
    data: Data
    tols: list
    degree: int | None = None  # of the reference's rule on a cell; graded by default

    def reference(self):
        """Return the load in PETSc's global numbering, on every rank."""
        V, msh = self.V, self.V.mesh
        dim = msh.topology.dim
        owned = np.arange(msh.topology.index_map(dim).size_local, dtype=np.int32)
        nodes = mesh.entities_to_geometry(msh, dim, owned) if len(owned) else owned[:, None]
        dofs = V.dofmap.index_map.local_to_global(V.dofmap.list.ravel())
        own = msh.geometry.x[nodes, :dim], dofs.reshape(V.dofmap.list.shape)[owned]
        parts = [part for part in msh.comm.allgather(own) if len(part[0])]
        corners, dofs = map(np.concatenate, zip(*parts, strict=True))
        element = Element(0, dofs, lambda points: V.ufl_element().tabulate(0, points)[0])

        def order(x):
            return self.exterior_s + (self.s(x.T) if callable(self.s) else np.full(len(x), self.s))

        planes = list(self.data.planes)
        if dim == 1:  # where a jump enters the horizon
            jumps = [f.low[0] * f.axes[0, 0] for f in self.data.gradient if hasattr(f, "low")]
            planes += [(0, y + e * r) for y in jumps for r in self.law.kinks for e in (-1, 1)]
        horizon = self.law.options.get("horizon", np.inf)
        arguments = order, self.law.flux, self.data.gradient, horizon, planes, self.degree
        return reference.data_load(corners, element, *arguments)

    def ratios(self):
        """Return the load's relative error over tol, for each of the tolerances."""
        exact = self.reference()
        return [self._error(exact, tol) / tol for tol in self.tols]

    def _error(self, exact, tol):
        V = self.V
        kernel = frac.FractionalKernel(self.s, **self.law.options)
        exterior = frac.Exterior(self.exterior_s)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        a = frac.NonlocalForm(u, v, kernel, exterior=exterior, tol=tol)
        bc = frac.exterior_condition(self.data.values, V)
        marks, load, boundary = (fem.Function(V) for _ in range(3))
        marks.x.array[bc.dof_indices()[0]] = 1
        bc.set(boundary.x.array)
        # With these values as x0, the lifting is the load alone.
        frac.apply_lifting(load.x.petsc_vec, [a], [[bc]], [boundary.x.petsc_vec])
        load.x.scatter_reverse(dolfinx.la.InsertMode.add)
        free = global_values(marks) == 0
        matrix = frac.to_dense(frac.assemble_matrix(a, [bc])).real[np.ix_(free, free)]
        loads = np.column_stack([global_values(load).real - exact, exact])[free]
        error, size = np.sqrt((loads * np.linalg.solve(matrix, loads)).sum(axis=0))
        return error / size


def _log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _draw_part(rng, dim, kind, gap):
    """Data of one kind, which keep this distance from the unit box, and their name."""
    axes = np.linalg.qr(rng.normal(size=(dim, dim)))[0] * rng.choice([-1, 1])
    middle = np.full(dim, 0.5)
    corner = middle + np.sign(axes[0]) / 2  # the farthest along the first axis
    start = corner + gap * axes[0]
    around = np.sqrt(dim) / 2 + gap
    narrow = gap * _log_uniform(rng, NARROWEST[dim - 1], 0.1)
    wide = gap * rng.uniform(0.3, 2)
    value = _log_uniform(rng, 0.3, 3)

    def cuboid(depth, sides):
        low = axes @ start - np.append(0, np.full(dim - 1, sides / 2))
        return block(axes, low, axes @ start + np.append(depth, np.full(dim - 1, sides / 2)), value)

    def ball(width):
        if dim == 1:
            return cuboid(width, 0)
        return annulus(start + axes[0] * width / 2, 0, width / 2, value)

    def ring(width):
        if dim == 1:
            return cuboid(width, 0) + block(-axes, [gap + 1], [gap + 1 + width], value)
        return annulus(middle, around, around + width, value)

    shapes = {
        "smooth": {
            "hill": lambda: bump(start + wide * axes[0], 0, wide, value),
            "ridge": lambda: bump(middle, around + wide, wide, value),
        },
        "jump": {
            "half space": lambda: cuboid(np.inf, np.inf),
            "sector": lambda: block(axes, axes @ start, np.full(dim, np.inf), value),
            "box": lambda: cuboid(wide, gap * rng.uniform(0.3, 2)),
            "ball": lambda: ball(wide),
            "annulus": lambda: ring(wide),
            "all beyond a sphere": lambda: ring(np.inf),
        },
        "window": {
            "narrow ball": lambda: ball(narrow),
            "narrow box": lambda: cuboid(narrow, narrow),
            "narrow bump": lambda: bump(start + narrow * axes[0], 0, narrow / 2, value),
            "thin slab": lambda: cuboid(narrow, wide),
        },
    }[kind]
    shape = str(rng.choice(list(shapes)))
    width = f" of width {narrow:.2g}" if kind == "window" else ""
    return shapes[shape](), f"{shape}{width} at {gap:.3g}"


def _draw_touching(rng, dim, steps):
    """A constant on a box or a half space that reaches the boundary, and its name."""
    low = np.full(dim, -np.inf)
    high = np.full(dim, np.inf)
    if rng.random() < 0.5:
        high[0] = 1 + _log_uniform(rng, 0.01, 3)
    at_vertex = dim == 1 or rng.random() < 0.5
    low[-1] = rng.integers(1, steps + 1) / steps if at_vertex else rng.uniform(0.1, 0.9)
    name = "jump at a vertex" if at_vertex else "jump inside a facet"
    return block_on_the_mesh(low, high), name


def draw_data(seed, comm=MPI.COMM_WORLD):
    """Return the `DataProblem` of this seed."""
    rng = np.random.default_rng([seed, 21])
    dim = int(rng.choice([1, 2, 3], p=[0.4, 0.45, 0.15]))
    element = ELEMENTS[rng.choice([0, 2, 4]) if dim == 3 else rng.integers(len(ELEMENTS))]
    steps = int(rng.integers(*((4, 60), (3, 7), (2, 4))[dim - 1]))
    kind = str(
        rng.choice(["smooth", "jump", "jump", "window", "window", "touching"][: 5 + (dim < 3)])
    )
    family = str(rng.choice(["power", "power", "tempered", "horizon", "profile"]))

    x, cells = box([steps] * dim, 0.2 * (kind != "touching"), rng)
    notched = dim == 2 and kind != "touching" and rng.random() < 0.3
    if notched:
        cells = cells[x[cells].mean(axis=1).min(axis=1) < 0.6]
    V = fem.functionspace(shuffled(x, cells, rng, comm), element)

    # Where data touch the mesh, the reference can follow only so strong a singularity.
    top = (0.95, 0.7) if element[0] == "Lagrange" else (0.45, 0.22)
    low, high, exterior_s = rng.uniform(0.05, top[kind == "touching"], 3)
    wave = rng.normal(size=dim)
    varying = rng.random() < 0.4

    def order(x):
        return low + (high - low) * (1 + np.sin(wave @ x[:dim])) / 2

    far = family == "power" and rng.random() < 0.4
    nearest = (0.02, 0.1, 0.4)[dim - 1]
    gap = _log_uniform(rng, 10, 1e5) if far else _log_uniform(rng, nearest, 5)
    if kind == "touching":
        gap = 0.0
        data, shape = _draw_touching(rng, dim, steps)
    else:
        data, shape = _draw_part(rng, dim, kind, gap)
        if rng.random() < 0.3:
            second = str(rng.choice(["smooth", "jump", "window"]))
            more, other = _draw_part(rng, dim, second, gap * rng.uniform(1, 2))
            data += more
            shape += f" and {other}"

    length = (gap + 0.3) * rng.uniform(1.5, 4)
    laws = {
        "tempered": tempered(3 / length),
        "horizon": truncated(length),
        "profile": fading(length),
    }
    tols = [float(rng.choice(TOLS[dim - 1]))]
    smooth = gap > 1.5 / steps and family != "horizon"
    degree = (None, 14 if smooth else None, 8)[dim - 1]
    orders = f"{low:.2f} to {high:.2f}, {exterior_s:.2f} outside" if varying else f"{low:.2f}"
    name = (
        f"{dim}D {'notched ' * notched}box of {steps}, {element[0]} {element[1]}, s = {orders}, "
        f"{family}{f' {length:.2g}' * (family != 'power')}, {shape}"
    )
    s, exterior_s = (order, exterior_s) if varying else (low, low)
    return DataProblem(name, V, s, exterior_s, laws.get(family, power()), data, tols, degree)
