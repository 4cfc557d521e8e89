"""Gives a shell's or a nest's entries to the viewers that store or draw them.

Left alone, PETSc writes nothing of either to a binary file, and petsc4py puts a line of its own
into a file for MATLAB.
"""

from petsc4py import PETSc

from dolfinx_frac._forms import petsc_calls as c
from dolfinx_frac._forms.explicit import explicit_matrix
from dolfinx_frac._forms.petsc_calls import HANDLE, Operation

_Format = PETSc.Viewer.Format
_SUMMARIES = _Format.DEFAULT, _Format.ASCII_INFO, _Format.ASCII_INFO_DETAIL, _Format.LOAD_BALANCE
_ADVICE = "This viewer needs all the entries. For a summary, use an ASCII viewer's default format."


def wants_entries(viewer: PETSc.Viewer) -> bool:
    """Tell whether a viewer expects more than a description."""
    if viewer.getType() == PETSc.Viewer.Type.ASCII:
        return viewer.getFormat() not in _SUMMARIES
    return viewer.getType() != PETSc.Viewer.Type.STRING


def view_entries(matrix: PETSc.Mat, viewer: PETSc.Viewer) -> None:
    """Show a matrix as an AIJ matrix of the same name would be shown. Collective."""
    entries = explicit_matrix(matrix, "aij", advice=_ADVICE)
    entries.setName(matrix.getName())
    entries.setOptionsPrefix(matrix.getOptionsPrefix())
    entries.view(viewer)
    entries.destroy()


@c.callback(HANDLE, HANDLE)
def _view(handle: int, viewer_handle: int) -> int:
    matrix = c.as_matrix(handle)
    viewer = c.as_viewer(viewer_handle)
    if not wants_entries(viewer):
        return c.overridden(matrix, Operation.VIEW)(handle, viewer_handle)
    view_entries(matrix, viewer)
    return 0


def install_view(matrix: PETSc.Mat) -> None:
    """Let a new shell or nest show its entries. Its duplicates inherit that."""
    c.override(matrix, Operation.VIEW, _view)
