"""Dropped operators and problems give back their memory and their communicators."""

import ctypes
import gc

from mpi4py import MPI
from petsc4py import PETSc

import pytest
import ufl
from dolfinx import fem
from support import p1, unit_mesh

import dolfinx_frac as frac

pytestmark = pytest.mark.parallel


def allocated():
    """Return the bytes that malloc has handed out. Resident memory would hide a small leak."""

    class Info(ctypes.Structure):
        _fields_ = [("counts", ctypes.c_size_t * 10)]

    mallinfo = ctypes.CDLL(None).mallinfo2
    mallinfo.restype = Info
    counts = mallinfo().counts
    return counts[4] + counts[7]  # in mappings and on the heap


def free_handles():
    probes = [MPI.COMM_SELF.Dup() for _ in range(200)]
    handles = {probe.py2f() for probe in probes}
    for probe in probes:
        probe.Free()
    return handles


def create_and_drop(k, u, v):
    kernel = frac.FractionalKernel(0.3 + k / 300)
    if k % 5 == 1:
        _, u, v = p1(unit_mesh(1, 1000))
    a = frac.NonlocalForm(u, v, kernel, tol=1e-2)
    if k % 5 == 0:
        frac.assemble_parts(a)
    elif k % 5 == 1:
        frac.LinearProblem(a + u * v * ufl.dx, v * ufl.dx).solve()
    elif k % 5 == 2:
        w = fem.Function(u.ufl_function_space())
        F = frac.NonlocalForm(w, v, kernel, tol=1e-2) + (w + w**3 - 1) * v * ufl.dx
        frac.NonlinearProblem(F, w).solve()
    elif k % 5 == 3:
        frac.assemble_matrix(a).destroy()
    else:
        frac.assemble_matrix(a)
        PETSc.garbage_cleanup(u.ufl_function_space().mesh.comm)


def test_100_operators_leak_nothing():
    _, u, v = p1(unit_mesh(1, 1000))

    def state():
        for k in (0, 5):
            gc.collect()
            create_and_drop(k, u, v)
        return allocated(), free_handles()

    for k in range(10):
        create_and_drop(k, u, v)
    memory, handles = state()
    for k in range(10, 110):
        create_and_drop(k, u, v)
    memory_after, handles_after = state()
    assert len(handles - handles_after) < 5
    assert memory_after - memory < 1e6  # B and M alone would leave over 15 MB
