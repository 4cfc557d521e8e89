"""PETSc factorises or refuses other matrices as it does without this package."""

from launch import launch

PROGRAM = """
import itertools

from mpi4py import MPI
from petsc4py import PETSc

from dolfinx_frac._forms.factors import register_factorisations

sparse = PETSc.Mat().createAIJ(3, nnz=1)
sparse.assemble()
sparse.shift(2.0)
matrices = sparse, PETSc.Mat().createNest([[sparse]]), PETSc.Mat().createPython(3, object()).setUp()
packages = None, "petsc", "mumps", "superlu_dist", "superlu", "umfpack", "cholmod", "mkl_pardiso"


def outcome(matrix, package, method):
    pc = PETSc.PC().create()
    pc.setType(method)
    pc.setOperators(matrix)
    if package:
        pc.setFactorSolverType(package)
    try:
        pc.setFactorSetUpSolverType()
    except PETSc.Error as error:
        return error.ierr, str(error).splitlines()[-1]
    return pc.getFactorSolverType()


cases = list(itertools.product(matrices, packages, ("lu", "cholesky")))
before = [outcome(*case) for case in cases]
register_factorisations()
for case, right in zip(cases, before):
    assert outcome(*case) == right, (case[0].getType(), case[1:], outcome(*case), right)
print(len(set(before)), "outcomes")
"""


def test_registering_our_factors_changes_nothing_for_them():
    assert int(launch("-c", PROGRAM).split()[-2]) > 5
