"""Printing, gathering and pictures for the tests and benchmarks. All of it works under mpirun."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from matplotlib.figure import Figure

comm = MPI.COMM_WORLD


def say(*text: Any) -> None:
    """Print once."""
    if comm.rank == 0:
        print(*text, flush=True)


def integral(form: Any) -> float:
    """Assemble a scalar UFL form over all ranks."""
    return comm.allreduce(fem.assemble_scalar(fem.form(form)))


def gathered(u: fem.Function) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the coordinates, cells and values of a P1 function, on every rank."""
    V = u.function_space
    dofs, topology = V.dofmap.index_map, V.mesh.topology
    cells = V.dofmap.list[: topology.index_map(topology.dim).size_local]
    cells = dofs.local_to_global(cells.ravel()).reshape(cells.shape)
    parts = V.tabulate_dof_coordinates()[: dofs.size_local], cells, u.x.array[: dofs.size_local]
    x, cells, values = (np.concatenate(V.mesh.comm.allgather(part)) for part in parts)
    return x, cells, values


@contextlib.contextmanager
def picture(path: Path, columns: int = 1, rows: int = 1, width: float = 4.6) -> Iterator[Any]:
    """Yield axes, and have rank 0 save them."""
    figure = Figure(figsize=(width * columns, 3.9 * rows), layout="constrained")
    yield figure.subplots(rows, columns, squeeze=False).ravel()
    if comm.rank == 0:
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=110)
    say(f"wrote {path}")
