"""Random orders and diffusivities."""

import numpy as np
from dolfinx import fem, mesh


def field(rng, msh, points, kind, low, high, waves=(2, 6)):
    """A coefficient between two values: smooth, with a jump or a band, or random in each cell.

    "levels" is random among three values. `waves` bounds the change of phase across the mesh.
    """
    origin, size = points.min(axis=0)[:, None], np.ptp(points, axis=0).max()
    direction, phase = rng.normal(size=points.shape[1]), rng.uniform(0, 6)
    direction *= rng.uniform(*waves) / size / np.linalg.norm(direction)

    def wave(x):
        return np.sin(phase + direction @ (x[: len(origin)] - origin))

    if kind == "smooth":
        return lambda x: low + (high - low) * (1 + wave(x)) / 2
    function = fem.Function(fem.functionspace(msh, ("DG", 0)))
    cells = np.arange(len(function.x.array), dtype=np.int32)
    values = wave(mesh.compute_midpoints(msh, msh.topology.dim, cells).T)
    level = {
        "jump": values > 0,
        "band": abs(values) > 0.3,
        "random": 1e3 * values % 1,
        "levels": np.floor(1e3 * values % 3) / 2,
    }[kind]
    function.x.array[function.function_space.dofmap.list[:, 0]] = low + (high - low) * level
    return function
