"""Random meshes as plain arrays (x, cells). Each maker takes (rng, dim, about how many cells)."""

import math

import numpy as np
from geometries import box


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def pick(rng, options):
    return list(options)[rng.integers(len(options))]


def brick(rng, dim, count, sides=None):
    """A box of cells that are about as long as wide; half the time they are all alike."""
    sides = np.array([rng.uniform(1, 1.5 * dim), 1, 1] if sides is None else sides)[:dim]
    step = (sides.prod() * math.factorial(dim) / count) ** (1 / dim)
    steps = np.maximum(np.rint(sides / step), 1).astype(int)
    x, cells = box(steps, rng.choice([0.0, 0.4 / max(dim, 2)]), rng)
    return x * steps * step, cells


def _step(x):
    """The step of a brick's grid."""
    return x[:, 0].max() / (len(x) / np.sum(x[:, 0] == 0) - 1)


def ball(rng, dim, count):
    x, cells = brick(rng, dim, count, np.ones(3))
    x = 2 * x / x.max() - 1
    others = (x**2).sum(axis=1, keepdims=True) - x**2
    return x * np.sqrt(1 - 0.8 * others / dim) / 2, cells


def graded(rng, dim, count):
    x, cells = brick(rng, dim, count, np.ones(3))
    return x * x.max(axis=1, keepdims=True) ** rng.uniform(0.3, 2.5 / dim), cells


def stretched(rng, dim, count):
    x, cells = brick(rng, dim, count / dim, np.ones(3))
    x[:, 0] *= log_uniform(rng, 2, 12 if dim < 3 else 4)
    return x, cells


def sheared(rng, dim, count):
    x, cells = brick(rng, dim, count / dim, np.ones(3))
    x[:, 0] += x[:, 1] * rng.uniform(0.5, 6 / dim)
    return x, cells


def _carved(rng, dim, count, sides, keep):
    """The cells of a brick that `keep` picks, by their grid indices from the middle."""
    x, cells = brick(rng, dim, count, sides)
    step = _step(x)
    half = x.max(axis=0) / step / 2
    return x, cells[keep(np.floor(x[cells].mean(axis=1) / step) - np.floor(half), half)]


def corner(rng, dim, count):
    return _carved(rng, dim, 1.2 * count, [1.5, 1, 1], lambda i, half: (i < 0).any(axis=1))


def hole(rng, dim, count):
    size = rng.uniform(0.2, 0.7)
    return _carved(
        rng, dim, 1.2 * count, [1.5, 1, 1], lambda i, half: (abs(i) > size * half).any(axis=1)
    )


def dumbbell(rng, dim, count):
    """Two blocks and a neck one cell wide, along the axis or along an edge."""
    length, edge = rng.uniform(0.05, 0.6), rng.integers(2)

    def keep(i, half):
        neck = (i[:, 1:] == -edge * np.floor(half[1:])).all(axis=1)
        return neck | (abs(i[:, 0]) > length * half[0])

    return _carved(rng, dim, count / (1 - length), [3, 1, 1], keep)


def neck(rng, dim, count):
    """Two cubes, and between them a bar that is one cell wide and holds few of the cells."""
    n = max(round((count / 2 / math.factorial(dim)) ** (1 / dim)), 2)
    length = rng.integers(1, 2 * n)
    steps = np.array([2 * n + length, n, n][:dim])
    x, cells = box(steps, rng.choice([0.0, 0.3 / dim]), rng)
    x = x * steps
    index = np.floor(x[cells].mean(axis=1))
    bar = (index[:, 1:] == rng.integers(n, size=dim - 1)).all(axis=1)
    return x / n, cells[bar | (index[:, 0] < n) | (index[:, 0] >= n + length)]


def pores(rng, dim, count):
    """A box with many holes, and walls one or two cells thick between them."""
    wall, width = rng.integers(1, 3, 2) if dim == 2 else (1, 1)
    period = wall + width
    blocks = count / math.factorial(dim) / (period**dim - width**dim)
    across = max(int(blocks ** (1 / dim) - wall / period), 1)
    along = max(round(blocks / (across + wall / period) ** (dim - 1) - wall / period), 1)
    holes = np.array([along, across, across][:dim])
    steps = holes * period + wall
    x, cells = box(steps, rng.choice([0.0, 0.3 / dim]), rng)
    block, place = np.divmod((x * steps)[cells].mean(axis=1).astype(int), period)
    present = rng.random(holes + 1) < rng.uniform(0.7, 1)
    inside = (place >= wall).all(axis=1) & present[tuple(block.T)]
    return x * steps / steps.max(), cells[~inside]


def cube(rng, dim, count):
    """The unit cube itself, on which energies are known with no mesh."""
    n = max(round((count / math.factorial(dim)) ** (1 / dim)), 1)
    return box([n] * dim, rng.choice([0.0, 0.4 / max(dim, 2)]), rng)


def hairpin(rng, dim, count):
    width = rng.uniform(0, 0.6)

    def keep(i, half):
        return (abs(i[:, 1]) > width * half[1]) | (i[:, 0] < 1.5 - half[0])

    return _carved(rng, dim, count / (1 - width), [3, 1.5, 0.5], keep)


def union(bodies):
    starts = np.cumsum([0, *(len(x) for x, _ in bodies)])
    cells = [cells + start for (_, cells), start in zip(bodies, starts, strict=False)]
    return np.concatenate([x for x, _ in bodies]), np.concatenate(cells)


def far_bodies(rng, dim, count):
    """Two balls, which may differ in size and in their number of cells."""
    share, scale = rng.choice([0.5, 0.5, 0.15]), rng.choice([1, 1, log_uniform(rng, 0.03, 1)])
    first, (x, cells) = ball(rng, dim, count * (1 - share)), ball(rng, dim, count * share)
    direction = rng.normal(size=dim)
    shift = direction / np.linalg.norm(direction) * (1.2 + log_uniform(rng, 0.1, 12))
    return union([first, (scale * x + shift, cells)])


def thin_gap(rng, dim, count):
    """Two plates, from a tenth of a cell to several cells apart."""
    sides = [log_uniform(rng, 0.03, 0.4), 1, 1]
    first, (x, cells) = (brick(rng, dim, count / 2, sides) for _ in range(2))
    step = _step(x)
    shift = rng.uniform(0, step, dim) * rng.integers(2)
    shift[0] = x[:, 0].max() + step * log_uniform(rng, 0.1 if dim < 3 else 0.3, 5)
    return union([first, (x + shift, cells)])


def grains(rng, dim, count):
    """Many small bodies, near the points of a lattice."""
    n = max(round((count / log_uniform(rng, 2 * dim, 20 * dim)) ** (1 / dim)), 2)
    spacing, bodies = log_uniform(rng, 1.5, 6), []
    for place in np.indices([n] * dim).reshape(dim, -1).T:
        x, cells = brick(rng, dim, count / n**dim, np.ones(3))
        shift = spacing * place + rng.uniform(0, (spacing - 1) / 2, dim)
        bodies.append((x / x.max() + shift, cells))
    return union(bodies)


def specks(rng, dim, count):
    """A box, and a few cells on their own around it."""
    x, cells = brick(rng, dim, count, np.ones(3))
    step, bodies = _step(x), [(x, cells)]
    for axis in range(dim):
        place = rng.uniform(0, x.max(), dim)
        place[axis] = x.max() + step * log_uniform(rng, 1, 20)
        speck, cell = box([1] * dim)
        bodies.append((place + speck * step * rng.uniform(0.3, 1), cell))
    return union(bodies)


def coil(rng, dim, count):
    """A curve or a sheet rolled up into a spiral, whose turns are close."""
    x, cells = brick(rng, dim, count, [12, 1])
    length, step = x[:, 0].max(), _step(x)
    angle = x[:, 0] / length * 2 * np.pi * rng.uniform(0.9, 2.2)
    radius = length / angle.max() + step * log_uniform(rng, 0.5, 10) * angle / (2 * np.pi)
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), x[:, 1:]]), cells


def wave(rng, dim, count):
    """A curve or a sheet with gentle or steep waves, in space."""
    x, cells = brick(rng, dim, count)
    phase = x[:, :1] / x[:, 0].max() * rng.uniform(2, 12)
    return np.hstack([x, rng.uniform(0.05, 0.4) * np.sin(phase + np.arange(3 - dim))]), cells


# With the dimensions that each has.
SHAPES = {
    brick: (1, 2, 3),
    ball: (2, 3),
    graded: (1, 2, 3),
    stretched: (2, 3),
    corner: (2, 3),
    hole: (2, 3),
    dumbbell: (2, 3),
    hairpin: (2, 3),
    far_bodies: (1, 2, 3),
    thin_gap: (1, 2, 3),
    grains: (1, 2, 3),
    coil: (1, 2),
    wave: (1, 2),
    specks: (1, 2, 3),
    sheared: (2, 3),
}
ALL_SHAPES = SHAPES | {neck: (2, 3), pores: (2, 3)}
