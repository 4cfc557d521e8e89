"""Tests the rules of the near field on a sample of pairs, against finer ones.

The energy is a sum over cells c of the *star* of c: the integral over x in c and all y. A few cells
are picked, of which some are the likeliest to be hard. A star gets all the partners near its cell
and a weighted sample of the others, and so has every kind of pair in its true proportion. The stars
are laid out as a small mesh of their own, and go through the near field twice.

A star's error is taken on the basis functions of its cell and on polynomials, against its energy.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array

from dolfinx_frac._cells.model import DIFFERENCES, Model
from dolfinx_frac._cells.simplices import ORDER_ROW, Simplices
from dolfinx_frac._h2.tree import ACTIVE, FACET
from dolfinx_frac._operator.layout import Layout, lay_out, rules_for
from dolfinx_frac._operator.near import FROM_CELLS, FROM_EXTERIOR
from dolfinx_frac._operator.slots import number_slots
from dolfinx_frac._operator.sparse import cell_entries
from dolfinx_frac._operator.stages import CHECKS, TREE
from dolfinx_frac._operator.steps import Steps
from dolfinx_frac._operator.weak_link import weakest_link
from dolfinx_frac._pairs.stiffness import moment_functions
from dolfinx_frac._quadrature.simplex import monomial_steps, simplex_rule
from dolfinx_frac._quadrature.variation import TOP_GRADE
from dolfinx_frac._runtime.collective import anywhere, warn
from dolfinx_frac._runtime.exchange import offsets, runs
from dolfinx_frac._runtime.workers import Workers
from dolfinx_frac._simd.lanes import LANES

# By dimension: the factor on tol of the rules to compare with. A rule often serves a wide range of
# tolerances, so more is safer, but dear in 3D.
_FINER = (64.0, 16.0, 8.0)
_STRIDE = 8.0  # the most that one attempt tightens by
_COARSEST_CUT = 1e-4  # above this tol, pairs that a horizon cuts may have the least rule for both
_ATTEMPTS = 4
# By dimension, in tolerances. Four times as many stars meet at a vertex in 3D as in 2D.
_ALLOWED = (0.5, 0.5, 0.75)
# The errors of neighbouring stars partly cancel. So they count less by the first factor on basis
# functions, which span many stars, and by the second in a star that stands out.
_CANCELLED, _STANDS_OUT = 2.0, (1.5, 1.5, 2.0)
# Basis functions can cancel a polynomial on the cell, and so leave its star next to no energy. The
# stars around then have at least about this share of the energies of the terms.
_AROUND = 0.02
_RANDOM_STARS, _CELLS_PER_STAR, _MOST_STARS = 2, 5000, 48
_OUTLINE_SAMPLES = 9  # across a group, for a profile that peaks at a distance
_DISTANT_GROUPS = 12  # that are drawn by their share of the energy, beside those drawn by distance


def checked_layout(
    workers: Workers, model: Model, passive: np.ndarray, steps: Steps, signed: bool
) -> Layout:
    """Lay a model out with rules that pass the test, or else warn. Collective.

    Args:
        passive: As for `lay_out`.
        steps: Those of its assembly.
        signed: Whether the kernel may be negative, as a term of a sum may.
    """
    tol, allowed = model.settings.quadrature_tol, _ALLOWED[model.space.dim - 1]
    for attempt in range(_ATTEMPTS):
        with workers.stage(TREE):
            layout = lay_out(model, passive)
        if not model.settings.check_quadrature:
            return layout
        with workers.stage(CHECKS):
            error = _error(workers, layout, steps, signed) / tol
        if error <= allowed or attempt == _ATTEMPTS - 1:
            break
        model = _tightened(model, min(2 * error / allowed, _STRIDE))
    message = (
        f"A sample of pairs of cells is integrated only to about {error * tol:.1g}, even by rules "
        f"that were tightened, so tol = {model.settings.tol:g} may be missed. Refine the mesh "
        "until it resolves the kernel and its coefficients, or use a larger tol."
    )
    warn(model.space.comm, message if error > 1 else None)
    return layout


def _raised(model: Model, grade: np.ndarray) -> np.ndarray:
    """Return the next grades. A plain power with constant coefficients has nothing to resolve."""
    step = 1 if not model.gamma.kernel.is_power() else grade > 0
    return np.minimum(grade + step, TOP_GRADE).astype(grade.dtype)


def _tightened(model: Model, factor: float) -> Model:
    factor = 2.0 ** np.ceil(np.log2(factor))  # so that rules are found again
    settings = model.settings._replace(quadrature_tol=model.settings.quadrature_tol / factor)
    grade = _raised(model, model.grade)
    return model._replace(settings=settings, grade=grade, tightening=factor * model.tightening)


class _Groups(NamedTuple):
    """The leaves that this rank holds, in the groups of LANES that share a rule."""

    start: np.ndarray
    length: np.ndarray
    centre: np.ndarray  # (n, 3)
    radius: np.ndarray


def _groups(layout: Layout, centres: np.ndarray) -> _Groups:
    leaves = np.union1d(layout.leaves, layout.partition.near)
    leaves = leaves[np.argsort(layout.first[leaves])]
    counts = -(-layout.partition.clusters.length[leaves] // LANES)
    start = np.repeat(layout.first[leaves], counts) + LANES * runs(0 * counts, counts)
    low = np.minimum.reduceat(centres, start)
    high = np.maximum.reduceat(centres, start)
    radius = np.linalg.norm(high - low, axis=1) / 2
    radius += np.maximum.reduceat(layout.simplices.diameter, start) / 2
    return _Groups(start, np.diff(start, append=len(centres)), (low + high) / 2, radius)


def _sampled_cells(layout: Layout, centres: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Pick own active cells: the extremes, some on the boundary, and some at random."""
    simplices, model = layout.simplices, layout.model
    cells = np.flatnonzero(simplices.kind[: layout.own] == ACTIVE)
    facets = np.flatnonzero(simplices.kind == FACET)
    if not len(cells):
        return cells
    count = min(_RANDOM_STARS + len(cells) // _CELLS_PER_STAR, _MOST_STARS)
    outer = []
    for facet in rng.permutation(facets)[: 1 + count // 8]:
        shared = np.isin(simplices.vertices[cells], simplices.vertices[facet, : model.space.dim])
        outer += cells[shared.sum(axis=1) == model.space.dim].tolist()
    if model.boundary_only:
        return np.unique(np.array(outer, int))
    diameter = simplices.diameter[cells]
    order = simplices.polynomials[cells, ORDER_ROW, 0]
    hardness = diameter**model.space.dim / simplices.measure[cells], simplices.grade[cells]
    extremes = [np.argmax(key) for key in (*hardness, diameter, order, -order)]
    return np.unique([*outer, *cells[extremes], *rng.choice(cells, count)])


def _chances(layout: Layout, groups: _Groups, cell: int, centre: np.ndarray) -> np.ndarray:
    """Return the chance with which each group joins a cell's star."""
    simplices, gamma, dim = layout.simplices, layout.model.gamma, layout.model.space.dim
    close = groups.radius + simplices.diameter[cell]
    distance = np.maximum(np.linalg.norm(groups.centre - centre, axis=1), close)
    reached = distance - close < gamma.reach
    volume = groups.length * simplices.measure[groups.start]
    power = 2 - dim - 2 * simplices.polynomials[cell, ORDER_ROW, 0]
    spanned = distance + np.linspace(-0.9, 1, _OUTLINE_SAMPLES)[:, None] * close
    energy = reached * volume * gamma.outline(spanned).max(axis=0) * distance**power
    by_energy = _DISTANT_GROUPS * energy / (energy.sum() or 1.0)
    return reached * np.minimum((close / distance) ** (dim + 2) + by_energy, 1.0)


class _Stars(NamedTuple):
    """Copies of some cells and their partners, with dofs of their own for each star."""

    layout: Layout
    cells: np.ndarray  # by star: the row of its cell
    star: np.ndarray  # by row
    original: np.ndarray  # by row: that in the mesh's layout
    beyond: np.ndarray  # by row: whether it is across a weak link from its star's cell


def _stars(layout: Layout, alone: bool) -> _Stars:
    """Pick the stars. If the pairs of cells ``alone`` give a step its energy, one is at a link."""
    simplices, partition = layout.simplices, layout.partition
    rng = np.random.default_rng(0)
    centres = simplices.corners[:, : layout.model.space.dim + 1].mean(axis=1)
    cells = _sampled_cells(layout, centres, rng)
    link = weakest_link(layout, centres) if alone else None
    cells = np.append(cells, link.cell) if link else cells
    groups = _groups(layout, centres) if len(cells) else _Groups(*np.zeros((4, 0), int))
    members, weights = [np.zeros((2, 0), int)], [np.zeros(0)]
    for k, cell in enumerate(cells):
        chances = _chances(layout, groups, cell, centres[cell])
        if layout.model.boundary_only:
            chances *= simplices.kind[groups.start] == FACET
        if link and k == len(cells) - 1:
            chances[np.logical_or.reduceat(link.beyond, groups.start) & (chances > 0)] = 1.0
        chances[np.searchsorted(groups.start, cell, "right") - 1] = 1.0
        drawn = np.flatnonzero(rng.uniform(size=len(chances)) < chances)
        members.append(np.array([np.full(len(drawn), k), drawn]))
        weights.append(1 / chances[drawn])
    of_group, group = np.concatenate(members, axis=1)
    length = groups.length[group]
    original = runs(groups.start[group], length)
    star = np.repeat(of_group, length)
    copies = Simplices(*(column[original] for column in simplices))
    copies.measure[:] *= np.repeat(np.concatenate(weights), length)
    names = star[:, None] * (copies.dofs.max(initial=0) + 2) + copies.dofs + 1
    copies.dofs[:] = np.unique(names, return_inverse=True)[1].reshape(names.shape)

    # Each group is a leaf. Each star's cell is one more, with the slots of the group that has it.
    first = offsets(length)[:-1]
    centre = np.flatnonzero(original == cells[star])
    holder = np.searchsorted(first, centre, "right") - 1
    of_cells = copies.kind[first] != FACET
    slots = number_slots(copies.dofs, np.flatnonzero(of_cells), first, length)
    slots = slots._replace(
        start=np.append(slots.start, slots.start[holder]),
        length=np.append(slots.length, slots.length[holder]),
    )
    if layout.model.boundary_only:  # that group is then in no block, so its slots have no room
        slots.of_cells[centre] = np.arange(copies.dofs.shape[1])
    near = np.column_stack([len(first) + of_group, np.arange(len(first))])
    clusters = partition.clusters._replace(length=np.append(length, np.ones(len(cells), int)))
    wanted = ~of_cells if layout.model.boundary_only else slice(None)
    partition = partition._replace(clusters=clusters, near=near[wanted])
    first = np.append(first, centre)
    result = layout._replace(simplices=copies, first=first, partition=partition, slots=slots)
    beyond = link.beyond[original] & (star == len(cells) - 1) if link else star < 0
    return _Stars(result, centre, star, original, beyond)


def _finer(layout: Layout) -> Layout:
    """Return the stars with finer rules. Collective."""
    model = _tightened(layout.model, _FINER[layout.model.space.dim - 1])
    simplices = layout.simplices._replace(grade=_raised(model, layout.simplices.grade))
    tol = min(model.settings.quadrature_tol, _COARSEST_CUT if layout.demands.edge else 1.0)
    grade = min(layout.demands.grade + 1, TOP_GRADE)
    demands = layout.demands._replace(tol=tol, grade=grade, tight=True)
    return layout._replace(simplices=simplices, rules=rules_for(model, demands))


def _error(workers: Workers, layout: Layout, steps: Steps, signed: bool) -> float:
    """Return the stars' mean relative error, or more if one stands out. Collective."""
    model = layout.model
    # A step also has energy from the exterior and from other terms, which a star does not see.
    stars = _stars(layout, alone=not (signed or model.boundary or model.flux))
    both = stars.layout, _finer(stars.layout)
    infinite = _infinite(layout, stars)
    if model.pairing == DIFFERENCES:
        functions = _test_functions(stars, infinite)
        coarse, fine = (_energies(workers, each, stars, steps, functions) for each in both)
        errors = _errors_in_energy(stars, coarse, fine, signed or model.one_sided)
    else:
        finite = ~infinite[:, np.array(moment_functions(infinite.shape[1]))].any(axis=1)
        rough, moments = (_moments(workers, each, steps) * finite for each in both)
        own = np.abs(moments[stars.cells]).sum(axis=1)
        partners = np.bincount(stars.star, np.abs(moments.sum(axis=1)), len(own))
        sizes = own if model.boundary_only else np.maximum(own, partners - own)
        errors = np.abs(rough - moments)[stars.cells].sum(axis=1) / (sizes + 1e-300)
        errors = np.column_stack([errors, 0 * errors])
    shared, local = np.concatenate(model.space.comm.allgather(errors)).T
    if not len(shared):
        return 0.0
    return max(shared.mean(), shared.max() / _STANDS_OUT[model.space.dim - 1], local.max())


class _Energies(NamedTuple):
    """The stars' matrices on the test functions."""

    actual: np.ndarray  # (stars, functions, functions)
    positive: np.ndarray  # likewise, with all couplings made positive
    couplings: csr_array  # between dofs, above the diagonal


def _errors_in_energy(
    stars: _Stars, coarse: _Energies, fine: _Energies, signed: bool
) -> np.ndarray:
    """Return each star's error on functions that span many stars, and on those of its own."""
    dofs, size = stars.layout.simplices.dofs, stars.layout.model.space.element.size
    of_cells = dofs[stars.layout.simplices.kind != FACET]
    inner = np.bincount(of_cells.ravel())[dofs[stars.cells]] == 1
    scatter = _scatter(stars, coarse.couplings - fine.couplings)
    smooth, spanning = np.s_[size:-1, size:-1], np.s_[:-1, :-1]
    result = np.zeros((len(stars.cells), 2))
    for star, norm in enumerate(fine.positive if signed else fine.actual):
        error, diagonal = coarse.actual[star] - fine.actual[star], np.abs(np.diagonal(norm))
        counted = np.diagonal(fine.actual[star]) != 0  # the others were set to zero
        softness = np.divide(1.0, diagonal, out=0 * diagonal, where=counted)
        result[star, 0] = max(
            _largest_ratio(error[smooth], norm[smooth], 1e-6),
            _largest_ratio(error[spanning], norm[spanning], _AROUND) / _CANCELLED,
            (scatter[star] * softness[:size]).max(),
        )
        own = np.append(np.flatnonzero(inner[star]), -1)
        result[star, 1] = (np.abs(np.diagonal(error)) * softness)[own].max()
    return result


def _scatter(stars: _Stars, errors: csr_array) -> np.ndarray:
    """Return, by star and dof of its cell, the errors' effect on a function of matching signs.

    A matrix of scattered errors has twice the norm of a row. Only partners that don't touch count.
    """
    copies = stars.layout.simplices
    centre = copies.vertices[stars.cells[stars.star], None, : stars.layout.model.space.dim + 1]
    touching = (copies.vertices[:, :, None] == centre).any(axis=(1, 2))
    weight = np.zeros(errors.shape[0])
    weight[copies.dofs] = (copies.measure[stars.cells[stars.star]] / copies.measure)[:, None]
    weight[copies.dofs[touching]] = 0.0
    squares = errors.power(2)
    return 2 * np.sqrt(squares @ weight + squares.T @ weight)[copies.dofs[stars.cells]]


def _moments(workers: Workers, layout: Layout, steps: Steps) -> np.ndarray:
    """Return each simplex's ∫ φ_a φ_b ρ, where no function's difference is taken. Collective."""
    near = steps.near(workers, layout)
    _, moments, touching = near.separated()
    return (moments + near.touching(touching, lambda *_: None)[1]).sum(axis=0)


def _infinite(layout: Layout, stars: _Stars) -> np.ndarray:
    """Mark the copies' basis functions that the exterior gives infinite energy. Collective."""
    model = layout.model
    if model.boundary is None or not anywhere(model.space.comm, model.must_vanish.any()):
        return np.zeros(stars.layout.simplices.dofs.shape, bool)
    of_cells = model.must_vanish[model.space.cell_dofs]
    of_simplices = np.pad(of_cells, ((0, len(model.boundary.cells)), (0, 0)))
    return layout.transport.forth(of_simplices)[stars.original]


def _test_functions(stars: _Stars, infinite: np.ndarray) -> np.ndarray:
    """Return (dofs, functions): a star's cell's basis, monomials around it, and a step."""
    model, copies = stars.layout.model, stars.layout.simplices
    space, element = model.space, model.space.element
    cell = stars.cells[stars.star]
    points = simplex_rule(space.dim, 2 * element.degree + 1)[0]
    origin = copies.corners[cell, : space.dim + 1].mean(axis=1, keepdims=True)
    x = (points @ copies.corners - origin) / copies.diameter[cell, None, None]
    # The coordinates are interpolated, which for DG0 takes their means.
    values = [np.ones(x.shape[:2])]
    for k, axis in monomial_steps(model.chart.span, max(element.degree, 1))[1:]:
        values.append(values[k] * x[:, :, axis - 1])
    monomials = np.linalg.pinv(element.values(points)) @ np.stack(values, axis=2)
    monomials[:, :, 0] = 1.0  # exactly, or its rounding would pass for an energy
    step = np.broadcast_to(stars.beyond[:, None, None], (*copies.dofs.shape, 1))
    basis = copies.dofs[:, :, None] == copies.dofs[cell, None, :]
    if model.jumps and model.jumps.where:  # a basis function at a crack has infinite energy
        basis[:] = False
    functions = np.zeros((copies.dofs.max(initial=0) + 1, element.size + len(values) + 1))
    of_cells = copies.kind != FACET
    functions[copies.dofs[of_cells]] = np.concatenate([basis, monomials, step], axis=2)[of_cells]
    functions[copies.dofs[infinite]] = 0.0
    return functions


def _energies(
    workers: Workers, layout: Layout, stars: _Stars, steps: Steps, functions: np.ndarray
) -> _Energies:
    """Integrate the stars. Collective."""
    dofs, size = layout.simplices.dofs, len(functions)
    near = steps.near(workers, layout)
    blocks, moments, touching = near.separated()
    entries, outside = steps.singular(workers, layout, near, touching)
    if layout.model.one_sided:  # B has both directions; take their mean
        entries = [(i, j, values / 2) for i, j, values in entries]
    entries += cell_entries(workers, layout, moments[FROM_CELLS])
    count = len(stars.cells)
    result = np.zeros((2, count, *[functions.shape[1]] * 2))
    if not count:
        return _Energies(result[0], result[1], csr_array((size, size)))

    # All rows add up to zero, so a coupling c between two dofs has the energy c (u_i - u_j)².
    i, j, values = map(np.concatenate, zip(*entries, strict=True))
    cross = blocks.to_sparse(len(layout.slots.dofs)).tocoo()
    i = np.append(i, layout.slots.dofs[cross.row])
    j = np.append(j, layout.slots.dofs[cross.col])
    couplings = np.append(-values, cross.data / 2)
    graph = csr_array((couplings, (np.minimum(i, j), np.maximum(i, j))), (size, size)).tocoo()
    star_of_dof = np.zeros(size, int)
    star_of_dof[dofs] = stars.star[:, None]
    ends = np.searchsorted(star_of_dof[graph.row], np.arange(count + 1))
    differences = functions[graph.row] - functions[graph.col]

    first, second = moment_functions(dofs.shape[1])
    exterior = np.zeros((count, dofs.shape[1], dofs.shape[1]))
    density = 2 * steps.flux * (moments[FROM_EXTERIOR] + outside)[stars.cells]
    exterior[:, first, second] = exterior[:, second, first] = density
    for star, cell in enumerate(stars.cells):
        edges = slice(ends[star], ends[star + 1])
        own = functions[dofs[cell]]
        for k, sign in enumerate((np.positive, np.abs)):
            result[k, star] = differences[edges].T * sign(graph.data[edges]) @ differences[edges]
        mass = own.T @ exterior[star] @ own
        result[:, star] += mass, _absolute(mass)
    return _Energies(result[0], result[1], graph.tocsr())


def _absolute(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.abs(values) @ vectors.T


def _largest_ratio(error: np.ndarray, energy: np.ndarray, floor: float) -> float:
    """Return the largest generalised eigenvalue, with a share of its diagonal added to energy."""
    diagonal = np.abs(np.diagonal(energy))
    kept = diagonal > 0
    scale = np.outer(*[diagonal[kept] ** -0.5] * 2)
    error, energy = (matrix[np.ix_(kept, kept)] * scale for matrix in (error, energy))
    energy = _absolute(energy) + floor * np.eye(len(energy))
    return float(np.abs(scipy.linalg.eigvalsh(error, energy)).max()) if kept.any() else 0.0
