"""Command line, printing, pictures and files for the demos. All of it works under mpirun."""

import argparse
import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, io
from matplotlib.figure import Figure

comm = MPI.COMM_WORLD


def options(description: str | None, n: int) -> tuple[int, Path]:
    """Return the resolution and the output folder from the command line."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("-n", type=int, default=n, help=f"resolution (default {n})")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for results")
    arguments = parser.parse_args()
    return arguments.n, arguments.output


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


def on_grid(u: fem.Function) -> np.ndarray:
    """Return the values on a structured square mesh as an array indexed by (y, x)."""
    x, _, values = gathered(u)
    side = round(len(x) ** 0.5)
    return values[np.lexsort(x.T.round(9))].reshape(side, side)


@contextlib.contextmanager
def picture(path: Path, columns: int = 1, rows: int = 1, width: float = 4.6) -> Iterator[Any]:
    """Yield axes, and have rank 0 save them."""
    figure = Figure(figsize=(width * columns, 3.9 * rows), layout="constrained")
    yield figure.subplots(rows, columns, squeeze=False).ravel()
    if comm.rank == 0:
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=110)
    say(f"wrote {path}")


def draw(ax: Any, u: fem.Function, title: str, **style: Any) -> None:
    """Draw a P1 function on triangles."""
    x, cells, values = gathered(u)
    image = ax.tripcolor(x[:, 0], x[:, 1], cells, values, shading="gouraud", **style)
    ax.figure.colorbar(image, ax=ax)
    ax.set(aspect="equal", title=title)
    ax.margins(0)


def rate(ax: Any, h: Any, errors: Any, label: str) -> float:
    """Plot errors against the mesh size; print and return the slope of the last step."""
    slope = float(np.log(errors[-1] / errors[-2]) / np.log(h[-1] / h[-2]))
    ax.loglog(h, errors, "o-", label=f"{label}: slope {slope:.2f}")
    ax.set(xlabel="h")
    ax.xaxis.set_minor_formatter("")
    ax.legend(fontsize=8)
    say(f"{label}: {' '.join(f'{e:.3e}' for e in errors)}, slope {slope:.2f}")
    return slope


def write_xdmf(path: Path, u: fem.Function) -> None:
    """Write a file that ParaView opens."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with io.XDMFFile(u.function_space.mesh.comm, path, "w") as file:
        file.write_mesh(u.function_space.mesh)
        file.write_function(u)
    say(f"wrote {path}")
