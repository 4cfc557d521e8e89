"""Small meshes as arrays of points and cells, and ways to put them together."""

import itertools

import numpy as np


def grid(dim, n):
    """The unit interval, square or cube, with n cells or their simplices along each side."""
    shape = (n + 1,) * dim
    x = np.indices(shape).reshape(dim, -1).T / n
    origins = np.ravel_multi_index(np.indices((n,) * dim).reshape(dim, -1), shape)
    steps = itertools.permutations((n + 1) ** np.arange(dim))
    paths = np.array([np.cumsum([0, *each]) for each in steps])
    return x, (origins[:, None, None] + paths).reshape(-1, dim + 1)


def moved(part, scale=1.0, shift=0.0):
    return part[0] * scale + shift, part[1]


def beside(dim, n, distance):
    """The unit mesh, this far along the first axis."""
    return moved(grid(dim, n), shift=distance * np.eye(dim)[0])


def joined(*parts):
    """Put meshes in one, with no vertex in common."""
    first = np.cumsum([0, *(len(x) for x, _ in parts)])
    cells = [part[1] + start for part, start in zip(parts, first, strict=False)]
    return np.vstack([x for x, _ in parts]), np.vstack(cells)


def welded(part):
    """Merge the vertices that are equal."""
    x, new = np.unique(part[0].round(12) + 0.0, axis=0, return_inverse=True)
    return x, new.ravel()[part[1]]


def turned(part, gdim=None):
    """Rotate a mesh, perhaps in a space of more dimensions."""
    dim = part[0].shape[1]
    rotation = np.linalg.qr(np.random.default_rng(1).normal(size=(gdim or dim,) * 2))[0]
    return part[0] @ rotation[:dim], part[1]


def cracked(dim, n):
    """The unit mesh, cut along the plane x = 1/2 where y < 1/2."""
    x, cells = grid(dim, n)
    doubled = (x[:, 0] == 0.5) & (x[:, 1] < 0.5)
    right = x[cells, 0].mean(axis=1, keepdims=True) > 0.5
    copies = len(x) + np.cumsum(doubled) - 1
    return np.vstack([x, x[doubled]]), np.where(right & doubled[cells], copies[cells], cells)


def sphere(gdim, n):
    """The unit circle or sphere, projected from the sides of a cube."""
    x, cells = grid(gdim - 1, n)
    sides = [(np.insert(2 * x - 1, c, end, axis=1), cells) for c in range(gdim) for end in (-1, 1)]
    x, cells = welded(joined(*sides))
    return x / np.linalg.norm(x, axis=1, keepdims=True), cells
