"""The lowest eigenvalues of (-Δ)^(1/2) on the unit ball, with SLEPc.

The shell matrix and the preconditioner go into an ordinary EPS. A Galerkin method approaches the
eigenvalues from above.
"""

from pathlib import Path

from mpi4py import MPI  # noqa: F401  (loads MPI for the next line)
from slepc4py import SLEPc

import output
import ufl
from dolfinx import fem
from meshes import unit_ball, zero_on_boundary

import dolfinx_frac as frac

FIRST = {1: 1.157774, 2: 2.006119, 3: 2.754755}


def lowest(dim: int, n: int, count: int = 1) -> list[tuple[float, fem.Function]]:
    """Return eigenvalues and eigenfunctions, with n layers of cells."""
    V = fem.functionspace(unit_ball(output.comm, dim, n), ("Lagrange", 1))
    u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [zero_on_boundary(V)]
    A = frac.assemble_matrix(
        frac.fractional_laplacian(u, v, 0.5, tol=1e-3 if dim == 3 else 1e-4), bcs
    )
    M = frac.assemble_matrix(u * v * ufl.dx, bcs, diag=0.0)

    # The largest μ of M x = μ A x are the lowest λ = 1 / μ; constrained dofs have μ = 0.
    eps = SLEPc.EPS().create(output.comm)
    eps.setOperators(M, A)
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    eps.setDimensions(count)
    eps.setTolerances(1e-7)
    ksp = eps.getST().getKSP()
    ksp.setType("cg")
    ksp.setTolerances(rtol=1e-9)
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(frac.Preconditioner())
    eps.solve()

    modes = [fem.Function(V) for _ in range(count)]
    values = [1 / eps.getEigenpair(k, mode.x.petsc_vec).real for k, mode in enumerate(modes)]
    for mode in modes:
        mode.x.scatter_forward()
    return list(zip(values, modes, strict=True))


def main(n: int, folder: Path) -> dict[int, list[float]]:
    first = {}
    for dim, finest in ((1, 16 * n), (2, n), (3, max(n // 4, 4))):
        first[dim] = [lowest(dim, finest // k)[0][0] for k in (4, 2, 1)]
        output.say(f"{dim}D:", *(f"{value:.6f}" for value in first[dim]), f"-> {FIRST[dim]}")
    with output.picture(folder / "eigenvalues.png", 2, 2) as axes:
        for ax, (value, mode) in zip(axes, lowest(2, n, 4), strict=True):
            output.draw(ax, mode, f"λ = {value:.4f}", cmap="RdBu")
    return first


if __name__ == "__main__":
    main(*output.options(__doc__, 32))
