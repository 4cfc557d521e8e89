"""The geometry of many simplices at once; coordinates have shape (vertices, gdim, n)."""

import itertools

import numpy as np

# Points count as one if they are closer than the sum of these, or than the cap if that is less.
_OF_HEIGHT, _OF_MESH, _OF_COORDINATE = 1e-7, 1e-11, 2e-15
_CAP = 1e-4  # of the height

MARGIN = 1 / 64  # by which simplices shrink to keep clear of their neighbours; far above the cap


def _cross(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    return np.stack([u[i] * v[j] - u[j] * v[i] for i, j in ((1, 2), (2, 0), (0, 1))])


def _dot(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    return np.einsum("cn,cn->n", u, v)


def signed_measure(x: np.ndarray) -> np.ndarray:
    """Return m! times the volume of m-simplices; it has a sign only if m = gdim."""
    edges, gdim = x[1:] - x[0], x.shape[1]
    match len(edges), gdim:
        case 0, _:
            return np.ones(x.shape[2])
        case 1, 1:
            return edges[0, 0]
        case 2, 2:
            return edges[0, 0] * edges[1, 1] - edges[0, 1] * edges[1, 0]
        case 3, 3:
            return _dot(_cross(edges[0], edges[1]), edges[2])
    vector = edges[0] if len(edges) == 1 else _cross(edges[0], edges[1])
    return np.sqrt(_dot(vector, vector))


def tolerances(x: np.ndarray, measure: np.ndarray, mesh_size: float) -> np.ndarray:
    """Return the distance within which points around each cell are equal up to rounding."""
    facets = itertools.combinations(range(len(x)), len(x) - 1)
    height = np.abs(measure) / np.max([np.abs(signed_measure(x[list(f)])) for f in facets], axis=0)
    rounding = _OF_MESH * mesh_size + _OF_COORDINATE * np.abs(x[0]).max(axis=0)
    return np.minimum(_OF_HEIGHT * height + rounding, _CAP * height)


def frames(x: np.ndarray) -> np.ndarray:
    """Return the maps (gdim, gdim, n) from offsets from the first vertex to local coordinates.

    These are the multiples of the edges, then the distances along unit normals.
    """
    columns, gdim = list(x[1:] - x[0]), x.shape[1]
    while len(columns) < gdim:
        if gdim == 2:
            normal = np.stack([-columns[0][1], columns[0][0]])
        elif len(columns) == 1:
            normal = _cross(columns[0], np.eye(3)[:, np.abs(columns[0]).argmin(axis=0)])
        else:
            normal = _cross(*columns)
        columns.append(normal / np.sqrt(_dot(normal, normal)))
    if gdim == 1:
        return 1 / np.array(columns)
    if gdim == 2:
        (a, b), (c, d) = columns
        rows = np.array([[d, -c], [-b, a]])
    else:
        rows = np.array([_cross(columns[k - 2], columns[k - 1]) for k in range(3)])
    return rows / _dot(rows[0], columns[0])


def locate(offsets: np.ndarray, frame: np.ndarray, tdim: int) -> tuple[np.ndarray, np.ndarray]:
    """Return points' barycentric coordinates in cells, and their distances along the normals."""
    local = np.einsum("rcn,vcn->vrn", frame, offsets)
    along = local[:, :tdim]
    return np.concatenate([1 - along.sum(axis=1, keepdims=True), along], axis=1), local[:, tdim:]


def shrunk(x: np.ndarray, share: np.ndarray | float = MARGIN) -> np.ndarray:
    """Move the vertices this share of the way to the centroid."""
    return x + share * (x.mean(axis=0) - x)


def feasible(values: np.ndarray) -> np.ndarray:
    """Tell whether some point of each simplex has no negative value of some affine functions.

    Args:
        values: Those at the vertices, with shape (1 to 3 vertices, functions, n).
    """
    possible = (values.max(axis=0) >= 0).all(axis=0)
    if len(values) == 1 or not possible.any():
        return possible
    rest = values[..., possible]
    rest = rest / np.maximum(np.abs(rest).max(axis=0), 1e-300)
    own = np.broadcast_to(np.eye(len(rest))[..., None], (len(rest), len(rest), rest.shape[2]))
    rest = np.concatenate([rest, own], axis=1)
    rest[1:] -= rest[0]  # now the constant, and a slope for each unknown
    if len(rest) == 3:  # Fourier and Motzkin's elimination of the last unknown
        slope = rest[2]
        pairs = rest[:2, :, None] * -slope + rest[:2, None] * slope[:, None]
        pairs *= (slope[:, None] > 0) & (slope < 0)
        rest = np.concatenate([pairs.reshape(2, -1, slope.shape[1]), rest[:2] * (slope == 0)], 1)
    constant, slope = rest
    with np.errstate(all="ignore"):
        root = -constant / slope
    low = np.where(slope > 0, root, -np.inf).max(axis=0)
    high = np.where(slope < 0, root, np.inf).min(axis=0)
    possible[possible] = (low <= high) & ((slope != 0) | (constant >= 0)).all(axis=0)
    return possible
