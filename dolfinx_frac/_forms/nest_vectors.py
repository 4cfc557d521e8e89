"""Lets PETSc's Jacobi preconditioner work on the nested vectors that we hand out.

It keeps a nest's diagonal in a plain vector, by which PETSc can't multiply a nested one.
``Mat.setVecType("nest")`` would mend that, but SLEPc and ``setValues`` need the plain vectors.
"""

from petsc4py import PETSc

from dolfinx_frac._forms import petsc_calls as c
from dolfinx_frac._forms.petsc_calls import HANDLE

_DUPLICATE, _POINTWISE_MULT = 0, 18  # places in PETSc's table of a vector's operations


def nest_of(parts: list[PETSc.Vec]) -> PETSc.Vec:
    """Return a nest of vectors which, like its duplicates, takes plain factors. Collective."""
    vector = PETSc.Vec().createNest(parts, comm=parts[0].comm)
    c.call("VecSetOperation", vector, _DUPLICATE, _duplicate)
    c.call("VecSetOperation", vector, _POINTWISE_MULT, _pointwise_mult)
    return vector


@c.callback(HANDLE, HANDLE)
def _duplicate(vector: int, out: int) -> None:
    c.hand_over(nest_of([part.duplicate() for part in c.as_vector(vector).getNestSubVecs()]), out)


@c.callback(HANDLE, HANDLE, HANDLE)
def _pointwise_mult(result: int, x: int, y: int) -> None:
    c.as_vector(result).setArray(c.as_vector(x).array_r * c.as_vector(y).array_r)
