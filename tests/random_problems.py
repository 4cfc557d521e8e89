"""Seeded random problems of every kind, and the error of their matrices in units of tol.

A draw first settles a `Plan`, which decides what reference can serve and how large a mesh it can
afford. Then come the mesh, and the kernel, whose lengths the mesh must resolve.
"""

import math
import warnings
import zlib
from dataclasses import dataclass, field
from pathlib import Path

from mpi4py import MPI  # noqa: F401, must come before DOLFINx

import numpy as np
import random_coefficients
import random_kernels as kernels
import random_meshes as meshes
import scipy.linalg
import scipy.special
import ufl
from dolfinx import fem
from geometries import shuffled
from meshes import zero_on_boundary
from random_meshes import ALL_SHAPES, log_uniform, pick
from random_power_problems import CELLS
from random_references import (
    Gamma,
    dense_reference,
    largest,
    mesh_free_reference,
    one_sided_norms,
    polynomials,
)
from reference.profile import Profile
from support import cells_where, dense, energy_error, fixed_dofs

import dolfinx_frac as frac

# With their shares of the seeds.
FAMILIES = {
    "power": 11,
    "laplacian": 4,
    "horizon": 8,
    "tempered": 5,
    "profile": 7,
    "weight": 7,
    "one-sided": 7,
    "radial": 11,
    "regularised": 6,
    "capped": 4,
    "logarithmic": 4,
    "ring": 4,
    "integral radial": 8,
    "integral callable": 4,
    "exterior data": 10,
}

_CUTTING = [kernels.constant, kernels.peridynamic, kernels.conical, kernels.stepped]
_DECAYING = [kernels.gaussian, kernels.exponential, kernels.power]
_AS_WRITTEN = [kernels.regularised, kernels.capped, kernels.logarithmic, kernels.ring]
_RADIAL = {
    "radial": [*_CUTTING, *_DECAYING, kernels.gaussian],
    "regularised": [kernels.regularised],
    "capped": [kernels.capped, kernels.capped_wide],
    "logarithmic": [kernels.logarithmic],
    "ring": [kernels.ring],
    "integral radial": [*_CUTTING, *_DECAYING, *_AS_WRITTEN, *[kernels.oscillating] * 3],
}
_CURVED = [meshes.coil, meshes.wave]
_IN_PARTS = [meshes.far_bodies, meshes.thin_gap, meshes.grains, meshes.specks]
_LONG = [meshes.neck, meshes.neck, meshes.dumbbell, meshes.far_bodies, meshes.hairpin, meshes.pores]
_LEAST_TOL = (1e-6, 1e-6, 5e-4)


def _weighted(rng, shares):
    return str(rng.choice(list(shares), p=np.divide(list(shares.values()), sum(shares.values()))))


@dataclass
class Plan:
    """What a problem has, before there is a mesh."""

    family: str
    dim: int
    radial: object = None  # a maker from random_kernels
    order: str = "constant"  # a kind of `random_coefficients.field`
    kappa: str = "constant"
    horizon: bool = False
    tempering: bool = False
    profile: str | None = None
    weight: bool = False
    one_sided: bool = False
    exterior: bool = False
    constraint: bool = False
    default_leaves: bool = True

    @property
    def integral(self):
        return self.family.startswith("integral")

    @property
    def cut(self):
        """Whether the kernel has a kink or a jump at distances like those between cells."""
        cutting = self.radial in (*_CUTTING, kernels.capped_wide)
        return self.horizon or cutting or self.profile == "kinked"

    @property
    def has_profile(self):
        return bool(self.radial or self.horizon or self.tempering or self.profile)

    @property
    def mesh_free(self):
        """Whether no dense reference serves, or none in a few seconds."""
        varies = self.order == "smooth" or self.one_sided
        if self.dim == 3 and varies and (self.has_profile or self.weight):
            return True
        if self.cut and (self.dim == 3 or varies or self.weight or self.kappa == "smooth"):
            return True
        return self.exterior and self.has_profile and varies


def _plan(rng, family, dim):
    def chance(probability):
        return bool(rng.random() < probability)

    plan = Plan(family, dim)
    if family in _RADIAL:
        plan.radial = pick(rng, _RADIAL[family])
        plan.horizon = plan.radial not in (*_CUTTING, kernels.ring) and chance(0.2)
    elif family == "laplacian":
        plan.one_sided = chance(0.25)
    elif family not in ("power", "integral callable"):
        plan.one_sided = family == "one-sided"
        plan.horizon = family == "horizon" or chance(0.2)
        plan.tempering = family == "tempered" or chance(0.15)
        plan.weight = family == "weight" or chance(0.1)
        if family == "profile" or chance(0.1):
            plan.profile = _weighted(rng, {"matern": 3, "smooth": 2, "kinked": 1})
    if not (plan.radial or plan.integral):
        varied = "levels" if plan.has_profile else "random"
        constant = 15 if plan.one_sided else 45
        plan.order = _weighted(rng, {"constant": constant, "smooth": 25, "jump": 18, varied: 12})
    if family not in ("laplacian", "integral callable"):
        kinds = {"constant": 5, "smooth": 1.5, "jump": 1, "band": 1, "random": 1}
        plan.kappa = _weighted(rng, kinds)
    plan.exterior = family == "laplacian" or not (plan.weight or plan.integral) and chance(0.35)
    plan.constraint = not (plan.integral or plan.mesh_free) and chance(0.2)
    if plan.mesh_free:
        plan.order = plan.order if plan.order == "constant" else "smooth"
        plan.kappa = plan.kappa if plan.kappa == "constant" else "smooth"
    elif dim == 3:
        dear = plan.weight or plan.one_sided or plan.profile
        dear = dear or "smooth" in (plan.order, plan.kappa)
        dear = dear or plan.exterior and plan.has_profile
        plan.default_leaves = not dear and chance(0.85)
    return plan


def _tols(rng, plan):
    least = _LEAST_TOL[plan.dim - 1]
    if plan.dim == 3 and (plan.default_leaves or plan.mesh_free or plan.weight):
        least = 1e-3
    if plan.dim == 2 and plan.cut and plan.exterior and not plan.mesh_free:
        least = 5e-5  # for the reference's sake
    if plan.dim == 2 and plan.one_sided and plan.profile and not plan.mesh_free:
        least = 5e-5  # likewise
    if plan.cut and not plan.horizon:
        least = max(least, 1e-5)  # the parts of a kinked profile need a tighter one
    middle = 3e-3 if plan.dim == 3 else 1e-3
    loose = pick(rng, [1e-2, log_uniform(rng, middle, 1e-2)])
    tight = pick(rng, [least, max(1e-4, least), *(log_uniform(rng, least, middle) for _ in "abc")])
    return [loose, tight]


def _cell_count(plan, element, tol):
    """As many as the reference can afford in a few seconds."""
    count = CELLS[element][plan.dim - 1]
    if plan.dim == 2 and plan.cut and tol < 5e-5:  # chords, which are dear for the package too
        count *= (tol / 1e-4) ** 0.6
    if plan.mesh_free:
        return max(count * (1, 0.6, 0.3)[plan.dim - 1], 12)
    if plan.dim == 3 and plan.default_leaves:
        return 1400 if element == ("P", 1) else 1.7 * count
    # By dimension.
    if plan.one_sided:
        factors = [(1, 0.1 if plan.profile or plan.weight else 0.3, 0.1)]
    elif plan.weight or plan.order == "smooth" and plan.has_profile:
        factors = [(1.5, 0.4, 0.13)]
    elif plan.cut:
        factors = [(1.5, 0.6, 1)]
    elif plan.has_profile or plan.integral:
        factors = [(1.5, 0.9, 0.6)]
    else:
        factors = [(1.5, 1.2, 0.8)]
    if "smooth" in (plan.order, plan.kappa):
        factors.append((1, 0.7, 0.6))
    if tol < 2e-5:
        factors.append((1, 0.7, 1))
    return max(count * np.prod(factors, axis=0)[plan.dim - 1], 30)


def _element(rng, plan):
    if plan.dim == 3 and plan.default_leaves and not plan.mesh_free:
        return pick(rng, [("P", 1), ("P", 1), ("P", 1), ("DG", 0)])
    elements = [("P", 1), ("P", 1), *CELLS]
    if plan.mesh_free:
        elements.remove(("DG", 0))  # its only polynomial has no energy
    elif plan.dim == 3 and (plan.one_sided or plan.weight):
        elements = [element for element in elements if element[1] < 2]
    return pick(rng, elements)


def _shape(rng, plan, count):
    if plan.mesh_free:
        return meshes.cube
    shapes = [shape for shape, dims in ALL_SHAPES.items() if plan.dim in dims]
    shapes += [meshes.neck, meshes.pores] * (plan.dim > 1)
    if plan.dim == 3 and plan.default_leaves:
        shapes = _LONG
    if plan.cut or plan.exterior:
        shapes = [shape for shape in shapes if shape not in _CURVED]
    if plan.radial is kernels.ring or count < 8 * math.factorial(plan.dim) ** 2:
        shapes = [shape for shape in shapes if shape not in _IN_PARTS]
    return pick(rng, shapes)


def _overrides(plan, element, count):
    """Smaller leaves, where the usual ones would leave so few cells no far blocks."""
    if plan.integral or plan.family == "laplacian":  # these take no overrides
        return {}
    if plan.dim == 2:
        few = count < (400 if element == ("P", 1) else 100)
    else:
        few = plan.dim == 3 and (plan.mesh_free or not plan.default_leaves)
    return {"leaf_size": max(count // 32, 4)} if few else {}


@dataclass
class Problem:
    """A form, its conditions, and its kernel as the references take it."""

    name: str
    plan: Plan
    V: fem.FunctionSpace
    tols: list
    lengths: kernels.Lengths
    overrides: dict
    bcs: list = field(default_factory=list)
    gamma: Gamma | None = None
    kernel: object = None  # None for the fractional Laplacian
    symmetric_kernel: object = None  # that gives a one-sided kernel its norm

    def form(self, tol):
        u, v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        if self.plan.integral:
            return frac.IntegralForm(u, v, self.kernel, tol=tol)
        if self.kernel is None:
            options = {"exterior_s": self.gamma.exterior[0], "symmetric": not self.plan.one_sided}
            return frac.fractional_laplacian(u, v, self.gamma.s, tol=tol, **options)
        exterior = None
        if self.plan.exterior:
            s, kappa = self.gamma.exterior
            exterior = frac.Exterior(None if self.plan.radial else s, kappa)
        options = {"exterior": exterior, "tol": tol, "overrides": self.overrides}
        return frac.NonlocalForm(u, v, self.kernel, **options)

    def reference(self, accuracy=None):
        """The exact matrix, to a tenth of the least tol or better; or that of the polynomials."""
        if self.plan.mesh_free:
            return mesh_free_reference(self.V, self.gamma)
        # On tetrahedra the rules for profiles do a hundred times better than they are asked to.
        margins = (100, 20, 3 if self.plan.has_profile and not self.plan.one_sided else 10)
        accuracy = accuracy or min(self.tols) / margins[self.plan.dim - 1]
        return dense_reference(self.V, self.gamma, accuracy, self.lengths.widest)

    def stored_reference(self, folder):
        """The same, kept in a folder under a name that changes with the draw."""
        drawn = repr((self.name, self.tols, self.lengths)).encode()
        path = Path(folder) / f"{self.name.split(':')[0]}-{zlib.crc32(drawn):08x}.npy"
        if self.V.mesh.comm.size > 1:  # the numbering depends on the partition
            return self.reference()
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            np.save(path.with_suffix(".part.npy"), self.reference())
            path.with_suffix(".part.npy").rename(path)
        return np.load(path)

    def matrix(self, tol):
        with warnings.catch_warnings():
            # That is about the model, and excuses no error.
            warnings.filterwarnings("ignore", "The constrained collar", frac.AccuracyWarning)
            return dense(self.form(tol), self.bcs).real

    def error(self, computed, exact):
        """The error in the norm of the promise that docs/accuracy.md makes for this form."""
        free = ~fixed_dofs(self.V, self.bcs)
        basis = polynomials(self.V) if self.plan.mesh_free else np.eye(len(free))[:, free]

        def seen(matrix):
            return basis.T @ matrix @ basis if self.plan.mesh_free else matrix[np.ix_(free, free)]

        whole = computed if self.plan.mesh_free else exact  # only for norms
        exact = exact if self.plan.mesh_free else seen(exact)
        if self.plan.integral:
            mass = self._mass()
            error = largest(seen(computed) - exact, seen(mass), seen(mass))
            return error / largest(whole, mass, mass)
        if self.plan.one_sided:
            norms = one_sided_norms(whole[np.ix_(free, free)], self._energy()[np.ix_(free, free)])
            if self.plan.mesh_free:
                norms = map(seen, norms)
            return largest(seen(computed) - exact, *norms)
        dropped = np.zeros(len(exact), bool)
        if free.all() and not self.plan.exterior:  # constants have no energy
            dropped[0 if self.plan.mesh_free else np.argmax(np.diag(exact))] = True
        return energy_error(seen(computed), exact, dropped)

    def _mass(self):
        return dense(ufl.inner(ufl.TrialFunction(self.V), ufl.TestFunction(self.V)) * ufl.dx).real

    def _energy(self):
        """The symmetric kernel's matrix to 1 %, with constants given the lowest eigenvalue."""
        u, v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        with warnings.catch_warnings(action="ignore", category=frac.AccuracyWarning):
            energy = dense(frac.NonlocalForm(u, v, self.symmetric_kernel, tol=1e-2)).real
        mass = self._mass()
        moments = mass.sum(axis=1)
        lowest = scipy.linalg.eigvalsh(energy, mass)[1]
        return energy + lowest * np.outer(moments, moments) / moments.sum()

    def ratios(self, exact=None):
        """Return the error over tol, for each of the tolerances."""
        exact = self.reference() if exact is None else exact
        return [self.error(self.matrix(tol), exact) / tol for tol in self.tols]


class _Drawing:
    """Fills in a problem's kernel and conditions, and says in its name what they are."""

    def __init__(self, rng, problem, x):
        self.rng = rng
        self.problem = problem
        self.x = x
        self.plan = problem.plan
        self.lengths = problem.lengths
        self.msh = problem.V.mesh
        self.continuous = not problem.V.ufl_element().discontinuous
        # A coarse mesh, and the mesh-free rule, resolve only gentle waves.
        coarse = self.lengths.widest > 0.25 * self.lengths.size
        self.gentle = self.plan.dim == 3 or self.plan.mesh_free or coarse
        self.waves = (1, 2.5) if self.gentle else (2, 6)

    def say(self, text):
        self.problem.name += f", {text}"

    def highest_order(self):
        plan = self.plan
        if plan.mesh_free and (plan.exterior or not self.continuous):
            return 0.45  # polynomials don't vanish on the boundary
        if plan.mesh_free:
            return 0.6 if plan.one_sided else 0.9
        return 0.99 if self.continuous else 0.49

    def order(self):
        """s and its largest value."""
        rng, top = self.rng, self.highest_order()
        bottom = 0.0
        if self.plan.exterior and (self.plan.one_sided or self.plan.mesh_free):
            bottom = 0.1  # the exterior's density is like 1 / s
        elif self.plan.family == "laplacian":
            bottom = 0.02
        if self.plan.order == "constant":
            s = round(pick(rng, [bottom, top, *rng.uniform(bottom, top, 3)]), 3)
            self.say(f"s = {s:g}")
            return s, s
        low, high = np.sort(rng.uniform(bottom, 0.96 * top, 2))
        self.say(f"s {self.plan.order} {low:.2f} to {high:.2f}")
        return self.field(self.plan.order, low, high), high

    def field(self, kind, low, high):
        return random_coefficients.field(self.rng, self.msh, self.x, kind, low, high, self.waves)

    def kappa(self):
        kind = self.plan.kappa
        if kind == "constant":
            return 1.0
        highest = {"smooth": 3 if self.gentle else 10, "random": 100}.get(kind, 1e5)
        ratio = log_uniform(self.rng, 2, highest)
        self.say(f"kappa {kind} 1 to {ratio:.2g}")
        return self.field(kind, 1.0, ratio)

    def horizon(self):
        return self.lengths.radius(self.rng) if self.plan.horizon else None

    def say_horizon(self, horizon):
        if horizon:
            self.say(f"horizon {horizon / self.lengths.cell:.2g} h")

    def exterior(self, s, s_ext=None, kappa=None):
        """The constants off the mesh, given the largest s. Fixes the boundary if they need that."""
        if not self.plan.exterior:
            return None
        if s_ext is None:
            top = min(self.highest_order() - 0.01, 0.95)
            s_ext = round(self.rng.uniform(0.1 if self.plan.mesh_free else 0.05, top), 2)
        kappa = kappa or pick(self.rng, [1.0, log_uniform(self.rng, 1e-6, 100)])
        self.say(f"exterior ({s_ext:g}, {kappa:.2g})")
        if s + (s if self.plan.one_sided else s_ext) > 0.98:
            self.problem.bcs.append(zero_on_boundary(self.problem.V))
        return s_ext, kappa

    def constraint(self):
        """u = 0 on the cells on one side of a plane."""
        normal = self.lengths.direction(self.rng, 1.0)[:, 0]
        level = np.quantile(self.x @ normal[: self.x.shape[1]], self.rng.uniform(0.1, 0.4))
        cells = cells_where(self.msh, lambda x: normal @ x < level)
        self.problem.bcs.append(frac.volume_constraint(0.0, cells, self.problem.V))
        self.say("volume constraint")

    def fractional(self):
        rng, plan = self.rng, self.plan
        s, highest = self.order()
        kappa = self.kappa()
        options = {"horizon": self.horizon()}
        self.say_horizon(options["horizon"])
        profile = Profile(lambda r, s: 1 + 0 * r)
        if plan.profile:
            text, profile = kernels.order_profile(rng, self.lengths, plan.profile)
            options["profile"] = profile.function
            self.say(text)
        if plan.tempering:
            length = self.lengths.width(rng)
            options["tempering"] = 1 / length
            profile = _tempered(profile, length)
            self.say(f"tempered over {length / self.lengths.cell:.2g} h")
        profile = profile._replace(horizon=options["horizon"] or np.inf)
        weight = None
        if plan.weight:
            text, weight = kernels.weight(rng, self.lengths, rng.uniform(*self.waves) / 2)
            options["weight"] = weight
            self.say(text)
            if plan.horizon and rng.random() < 0.3:
                options["weight"] = _cut_off(weight, options.pop("horizon"))
                self.say("which holds the horizon")
        self.problem.symmetric_kernel = frac.FractionalKernel(s, kappa, **options)
        self.problem.kernel = frac.FractionalKernel(
            s, kappa, symmetric=not plan.one_sided, **options
        )
        profile = profile if plan.has_profile or plan.mesh_free else None
        self.problem.gamma = Gamma(self.kind(), s, kappa, profile, weight, self.exterior(highest))

    def kind(self):
        return "one-sided" if self.plan.one_sided else "symmetric"

    def laplacian(self):
        s, highest = self.order()
        dim = self.plan.dim
        if isinstance(s, fem.Function):
            kappa = s.copy()
            kappa.x.array[:] = _normalisation(dim, s.x.array.real)
        else:
            kappa = (lambda x: _normalisation(dim, s(x))) if callable(s) else _normalisation(dim, s)
        s_ext = s
        if self.plan.order != "constant":
            s_ext = round(self.rng.uniform(0.05, self.highest_order() - 0.04), 2)
        exterior = self.exterior(highest, s_ext, _normalisation(dim, s_ext))
        self.say("one-sided" if self.plan.one_sided else "symmetric")
        self.problem.symmetric_kernel = frac.FractionalKernel(s, kappa)
        self.problem.gamma = Gamma(self.kind(), s, kappa, exterior=exterior)

    def radial(self):
        plan, dim = self.plan, self.plan.dim
        powers = dim + (0.25 if plan.exterior else -0.5), dim + 2 * self.highest_order()
        if plan.integral:
            powers = 0.2, dim - (0.2 if plan.mesh_free else 0.1)
        radial = plan.radial(self.rng, self.lengths, powers)
        if plan.horizon:
            radial = radial._replace(horizon=self.horizon())
        self.say(radial.text + f" / r^{radial.singularity:g}" * bool(radial.singularity))
        self.say_horizon(radial.horizon)
        kappa = self.kappa()
        options = {"singularity": radial.singularity, "kappa": kappa, "horizon": radial.horizon}
        self.problem.kernel = frac.RadialKernel(radial.function, **options)
        # The references are given the power that the kernel follows, and the rest as a profile.
        power = radial.power or radial.singularity
        given = radial.profile()
        profile = given._replace(
            function=lambda r, s: given.function(r, s) * r ** (power - radial.singularity)
        )
        s = (power - dim) / 2
        kind = "plain" if plan.integral else "symmetric"
        self.problem.gamma = Gamma(kind, s, kappa, profile, exterior=self.exterior(s, s))

    def two_point(self):
        lengths = self.lengths
        if self.plan.dim == 3 or self.rng.random() < 0.7:
            text, kernel, scale = kernels.two_point(self.rng, lengths)
            gamma = Gamma("two-point", profile=Profile(None, scale=scale), weight=kernel)
        else:
            width = lengths.width(self.rng)
            text, weight = kernels.weight(self.rng, lengths, self.rng.uniform(*self.waves) / 2)
            text = f"exponential of {width / lengths.cell:.2g} h times a {text}"
            profile = Profile(lambda r, s: np.exp(-r / width), scale=width)
            gamma = Gamma("plain", -self.plan.dim / 2, 1.0, profile, weight)

            def kernel(x, y):
                return np.exp(-np.linalg.norm(x - y, axis=0) / width) * weight(x, y)

        self.say(text)
        self.problem.kernel = kernel
        self.problem.gamma = gamma


def _tempered(profile, length):
    return profile._replace(
        function=lambda r, s: profile.function(r, s) * np.exp(-r / length),
        scale=min(profile.scale, 2 * length),
    )


def _cut_off(weight, horizon):
    return lambda x, y: weight(x, y) * (np.linalg.norm(x - y, axis=0) <= horizon)


def _normalisation(d, s):
    """Half the constant of the fractional Laplacian."""
    gamma = scipy.special.gamma
    return 4**s * s * gamma(d / 2 + s) / (2 * np.pi ** (d / 2) * gamma(1 - s))


def family_of(seed):
    return _weighted(np.random.default_rng([seed, 0]), FAMILIES)


def draw(seed, family=None, dim=None, element=None, size=1.0):
    """Return a problem; the seed decides all that is not given. `size` scales the cell count.

    A problem has a `name`, `tols`, and `ratios()`, the error over each of those.
    """
    family = family or family_of(seed)
    if family == "exterior data":
        from random_exterior_data import draw_data

        return draw_data(seed)
    rng = np.random.default_rng([seed, 1])
    plan = _plan(rng, family, dim or pick(rng, [1, 1, 2, 2, 2, 3, 3]))
    tols = _tols(rng, plan)
    element = element or _element(rng, plan)
    count = size * _cell_count(plan, element, min(tols))
    shape = _shape(rng, plan, count)
    x, cells = shape(rng, plan.dim, count)
    while len(cells) < 12:  # carving leaves little or nothing of a coarse grid
        count *= 1.3
        x, cells = shape(rng, plan.dim, count)
    if not plan.mesh_free:
        x = x * pick(rng, [1, 1, log_uniform(rng, 0.01, 100)])
        if rng.integers(2):
            x = x @ np.linalg.qr(rng.normal(size=[x.shape[1]] * 2))[0]
    V = fem.functionspace(shuffled(x, cells, rng), element)
    name = f"{seed}: {family}, {shape.__name__} {plan.dim}D {element[0]}{element[1]}"
    name += f" on {len(cells)} cells"
    overrides = _overrides(plan, element, len(cells))
    if overrides:
        name += f" in leaves of {overrides['leaf_size']}"
    least_width = 2.0 if plan.one_sided else 1.0 if plan.dim == 3 else 0.7
    problem = Problem(name, plan, V, tols, kernels.Lengths.of(x, cells, least_width), overrides)
    drawing = _Drawing(rng, problem, x[np.unique(cells)])
    if plan.radial:
        drawing.radial()
    elif plan.integral:
        drawing.two_point()
    elif family == "laplacian":
        drawing.laplacian()
    else:
        drawing.fractional()
    if plan.constraint:
        drawing.constraint()
    return problem
