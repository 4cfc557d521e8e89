"""Two fields that diffuse with different orders and react: A + B -> nothing.

    a_t + A_0.3 a = -k a b,    b_t + A_0.8 b = -k a b

The species start on opposite sides and meet in a front. The long jumps of the first reach deep
into the second. The integral of a - b stays constant. Each step is a block Newton solve.
"""

from pathlib import Path

import output
import ufl
from dolfinx import fem, mesh

import dolfinx_frac as frac


def main(n: int, folder: Path) -> list[tuple[float, float]]:
    msh = mesh.create_unit_square(output.comm, n, n)
    spaces = [fem.functionspace(msh, ("Lagrange", 1)) for _ in range(2)]
    fields, old = ([fem.Function(V) for V in spaces] for _ in range(2))
    (a, b), dt = fields, 0.1
    a.interpolate(lambda x: 2 / (1 + (4 * (x[0] - 0.2)) ** 4 + (4 * (x[1] - 0.3)) ** 4))
    b.interpolate(lambda x: x[0] ** 2)

    F = []
    for u, before, s in zip(fields, old, (0.3, 0.8), strict=True):
        v = ufl.TestFunction(u.function_space)
        diffusion = 0.01 * frac.NonlocalForm(u, v, frac.FractionalKernel(s))
        F.append(diffusion + ((u - before) / dt + 20 * a * b) * v * ufl.dx)
    problem = frac.NonlinearProblem(F, fields)

    amounts = [(output.integral(a * ufl.dx), output.integral(b * ufl.dx))]
    for _ in range(10):
        for u, before in zip(fields, old, strict=True):
            before.x.array[:] = u.x.array
        problem.solve()
        amounts.append((output.integral(a * ufl.dx), output.integral(b * ufl.dx)))
        output.say("a {:.6f}, b {:.6f}".format(*amounts[-1]))
    with output.picture(folder / "reaction_diffusion.png", 2) as axes:
        output.draw(axes[0], a, "a (s = 0.3) at t = 1")
        output.draw(axes[1], b, "b (s = 0.8) at t = 1")
    return amounts


if __name__ == "__main__":
    main(*output.options(__doc__, 64))
