"""Finds a body that nothing holds, to say why a solve has failed.

On such a body any constant can be added to the solution. So its indicator is a null vector.
"""

from mpi4py import MPI

import numpy as np

from dolfinx_frac._forms.sparse_algebra import times
from dolfinx_frac._problems.fields import cell_corners
from dolfinx_frac._problems.system import System
from dolfinx_frac._runtime.collective import anywhere, first_of, reduced
from dolfinx_frac._runtime.interrupts import safe_point

_ROUNDING = 1e-12  # of a row's absolute sum
# Each round of the search advances by a horizon or a cell, and takes a product. It is given up
# after so many rounds, or on a small mesh after so many rows in all.
_ROUNDS = 300
_ROWS = 10**7


def floating_body(system: System) -> str | None:
    """Describe a part of the mesh that makes the matrix singular, if there is one. Collective."""
    fields, comm = system.fields, system.comm
    free = system.imposed(np.ones(len(fields.label)), 0.0) != 0
    for k, field in enumerate(fields.each):
        if field.hats is None:
            continue
        whole = (fields.label == k) & (fields.constant != 0)
        body = _unheld(system, whole & free)
        if not anywhere(comm, np.any(body != whole)):
            # One constant for the whole field is provided for. Hold it, and look for another.
            holder = first_of(comm, comm.rank if body.any() else None)
            body[np.flatnonzero(body)[: int(comm.rank == holder)]] = False
            body = _unheld(system, body)
        if anywhere(comm, body.any()) and not anywhere(comm, _pulled(system, body).any()):
            return _description(system, k, body)
    return None


def _pulled(system: System, part: np.ndarray) -> np.ndarray:
    """Return a mask of the rows that feel it if a part is lifted by 1."""
    lift = system.fields.constant * part
    return ~(np.abs(times(system.matrix, lift)) <= _ROUNDING * system.value.magnitude(lift))


def _unheld(system: System, part: np.ndarray) -> np.ndarray:
    """Drop the dofs that something outside the part holds, until there are no more of them."""
    for _ in range(max(_ROUNDS, _ROWS // system.matrix.getSize()[0])):
        safe_point(system.comm)
        held = part & _pulled(system, part)
        if not anywhere(system.comm, held.any()):
            return part
        part = part & ~held
    return np.zeros_like(part)


def _description(system: System, k: int, body: np.ndarray) -> str:
    field, comm = system.fields.each[k], system.comm
    corners = cell_corners(field.space.mesh)
    cells = field.cells[body[field.dofs] & (field.cells < len(corners))]
    low = reduced(comm, corners[cells].min(axis=(0, 1), initial=np.inf), MPI.MIN)
    high = reduced(comm, corners[cells].max(axis=(0, 1), initial=-np.inf), MPI.MAX)
    box = " x ".join(f"[{a:.4g}, {b:.4g}]" for a, b in zip(low, high, strict=True))
    which = f" of scalar field {k}" * (len(system.fields) > 1)
    return (
        f"The matrix is singular: the {comm.allreduce(int(body.sum()))} unknowns{which} within "
        f"{box} are tied to no constraint and to no other part of the mesh, so any constant can "
        "be added to them. Give that part a volume constraint or a reaction term, pass "
        "exterior=Exterior(), or use a horizon that reaches across the gap."
    )
