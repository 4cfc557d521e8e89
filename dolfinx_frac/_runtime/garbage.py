"""Frees the PETSc objects that Python has dropped.

Under MPI, petsc4py only lists a dropped object with its communicator, for a collective clean-up.
Two kinds would stay for good: those that are dropped during a clean-up, which PETSc forgets, and
those of a mesh that is gone, whose communicator nobody cleans again.
"""

import weakref
from typing import Protocol

from mpi4py import MPI
from petsc4py import PETSc

from dolfinx_frac._runtime.collective import anywhere, reduced

_PARALLEL = MPI.COMM_WORLD.size > 1
_PARKED: list["HeldByPetsc"] = []
_WATCHED: list[tuple[weakref.ref, PETSc.Comm]] = []  # meshes, and PETSc's communicator for each


class _Mesh(Protocol):
    @property
    def comm(self) -> MPI.Comm: ...


class HeldByPetsc:
    """Base of what a PETSc object keeps alive, and what holds PETSc objects in turn."""

    def __del__(self) -> None:
        if _PARALLEL:  # this may be a clean-up, so live on until `collect_garbage`
            _PARKED.append(self)


def watch(mesh: _Mesh) -> None:
    """Include this mesh's objects in all clean-ups on the same ranks. Collective."""
    if _PARALLEL and not any(known() is mesh for known, _ in _WATCHED):
        _WATCHED.append((weakref.ref(mesh), PETSc.Comm(mesh.comm).duplicate()))


def collect_garbage(comm: MPI.Comm) -> None:
    """Destroy what all of these ranks have dropped. Collective."""
    if not _PARALLEL:
        return
    same = MPI.IDENT, MPI.CONGRUENT
    watched = [entry for entry in _WATCHED if comm.Compare(entry[1].tompi4py()) in same]
    while True:
        while _PARKED:
            _PARKED.pop()
        gone = [mesh() is None for mesh, _ in watched]
        for each in [comm, *(inner for _, inner in watched)]:
            PETSc.garbage_cleanup(each)
        if not anywhere(comm, _PARKED):
            break
    for entry, everywhere in zip(watched, reduced(comm, gone, MPI.MIN), strict=True):
        if everywhere:
            _WATCHED[:] = [other for other in _WATCHED if other is not entry]
            entry[1].destroy()
