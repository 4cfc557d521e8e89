"""Dörfler's marking, over all ranks."""

import math
import numbers

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

from dolfinx_frac._runtime.collective import agreed, extent, together

_SLANT = np.array([1.0, 1 / math.e, 1 / math.pi**2])  # a direction along which no mesh has a row


def mark(indicators: fem.Function, theta: float = 0.7) -> np.ndarray:
    """Return the edges to give to ``dolfinx.mesh.refine``. Collective.

    They are those of the fewest cells, over all ranks, that hold the share ``theta`` of the sum of
    the squared indicators. A rank gets the local indices of its own such cells' edges.

    Args:
        indicators: A scalar DG0 Function, such as `estimate_error` returns.
        theta: The share, in (0, 1]. Less gives more steps, and meshes with fewer cells.
    """
    if not isinstance(indicators, fem.Function):
        raise TypeError(
            "indicators must be a DG0 fem.Function, as estimate_error returns, not "
            f"{type(indicators).__name__}."
        )
    space = indicators.function_space
    comm, topology = space.mesh.comm, space.mesh.topology
    if space.ufl_element().embedded_superdegree != 0 or space.value_shape:
        raise ValueError(
            f"indicators must have one number for each cell, but its element is "
            f'{space.ufl_element()}. Interpolate it into the space ("DG", 0).'
        )
    count = topology.index_map(topology.dim).size_local
    sizes = np.abs(indicators.x.array[space.dofmap.list[:count, 0]]).astype(np.float64)
    with together(comm):
        if isinstance(theta, bool) or not isinstance(theta, numbers.Real):
            raise TypeError(f"theta must be a number in (0, 1], not {type(theta).__name__}.")
        if not 0 < theta <= 1:
            raise ValueError(f"theta must lie in (0, 1], but it is {theta}.")
        if not np.isfinite(sizes).all():
            raise ValueError("An indicator is NaN or infinite. Check what it was computed from.")
    theta, largest = agreed(comm, "theta", float(theta)), extent(comm, sizes)[1]
    topology.create_connectivity(topology.dim, topology.dim)
    if theta == 1 or largest == 0:
        cells = np.flatnonzero(sizes)
    else:
        cells = _fewest(space.mesh, (sizes / largest) ** 2, theta)
    topology.create_connectivity(topology.dim, 1)
    edges = topology.connectivity(topology.dim, 1)
    return np.unique(edges.array.reshape(edges.num_nodes, -1 if edges.num_nodes else 1)[cells])


def _fewest(msh: mesh.Mesh, squares: np.ndarray, theta: float) -> np.ndarray:
    """Return this rank's part of the fewest cells that hold a share of the squares, none above 1.

    Equal cells are taken by their place, so that the choice does not depend on the ranks.
    """
    comm = msh.comm
    larger, ties, lacking = _largest(comm, squares, squares, theta * comm.allreduce(squares.sum()))
    needed = math.ceil(lacking / extent(comm, squares[ties])[1])
    places = mesh.compute_midpoints(msh, msh.topology.dim, ties.astype(np.int32)) @ _SLANT
    low, high = extent(comm, places)
    places = (1 + (places - low) / (high - low or 1.0)) / 2
    first, last, _ = _largest(comm, places, np.ones(len(ties)), needed)
    return np.concatenate([larger, ties[first], ties[last]])


def _largest(
    comm: MPI.Comm, values: np.ndarray, weights: np.ndarray, goal: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """Find the value in (0, 1] at which the weights, summed from the largest down, reach a goal.

    Returns:
        This rank's entries above that value; those at it; and what the former lack of the goal.
    """
    order = np.argsort(-values, kind="stable")
    keys, sums = -values[order].view(np.int64), np.append(0.0, np.cumsum(weights[order]))
    goal = min(goal, comm.allreduce(sums[-1]))

    def count_from(bits: int) -> int:
        return int(np.searchsorted(keys, -bits, side="right"))

    # Positive floats are ordered as their bits are.
    low, high = 1, int(np.float64(1).view(np.int64)) + 1
    while high - low > 1:
        middle = (low + high) // 2
        enough = comm.allreduce(sums[count_from(middle)]) >= goal
        low, high = (middle, high) if enough else (low, middle)
    above, end = count_from(high), count_from(low)
    return order[:above], order[above:end], goal - comm.allreduce(sums[above])
