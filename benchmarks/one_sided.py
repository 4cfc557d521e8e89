"""A one-sided fractional Laplacian beside the symmetric one, with a smooth order, on one core."""

import common  # isort: skip
import ufl
from dolfinx import fem
from meshes import unit_ball, zero_on_boundary

import dolfinx_frac as frac


def cost(dim: int, n: int, tol: float, symmetric: bool) -> tuple[int, float, float, float, int]:
    """Return the dofs, the seconds of assembly and of a product, the bytes and the iterations."""
    V = fem.functionspace(unit_ball(common.comm, dim, n), ("Lagrange", 1))
    u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [zero_on_boundary(V)]

    def form() -> frac.NonlocalForm:
        options = {"exterior_s": 0.5, "tol": tol, "symmetric": symmetric}
        return frac.fractional_laplacian(u, v, common.smooth_order, **options)

    assembly = common.seconds(lambda: frac.assemble_matrix(form(), bcs), 2)
    problem = frac.LinearProblem(a := form(), v * ufl.dx, bcs=bcs)
    problem.solve()
    product, size = common.product_seconds(problem.A), common.operator_bytes(a, bcs)
    return V.dofmap.index_map.size_global, assembly, product, size, problem.solver.its


print("| dim | dofs | tol | assembly | product | memory | iterations |\n" + "| --- " * 7 + "|")
worst = 0.0
for case in ((2, 32, 1e-4), (2, 64, 1e-4), (3, 6, 1e-3)):
    (dofs, *plain, steps), (_, *own, more) = (cost(*case, symmetric) for symmetric in (True, False))
    ratios = [mine / theirs for mine, theirs in zip(own, plain, strict=True)]
    cells = " | ".join(f"{ratio:.2f}" for ratio in ratios)
    print(f"| {case[0]} | {dofs:,} | {case[2]:g} | {cells} | {more} for {steps} |", flush=True)
    worst = max(worst, ratios[0])
common.verdict("one-sided assembly over symmetric", worst, 2.5)
