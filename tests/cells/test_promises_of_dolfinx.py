"""The package reads of a mesh and of a coefficient only what DOLFINx promises."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import WORLD, affine_energy_of, function, p1, scalar, unit_mesh

import dolfinx_frac as frac

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize("junk", ["noise", np.nan, 1e30])
@pytest.mark.parametrize("dim", [1, 2])
def test_unused_coordinate_columns(dim, junk):
    msh = unit_mesh(dim, 10)
    f = function(p1(msh)[0], lambda x: np.sin(3 * x[0]))

    def energy():
        kernel = frac.FractionalKernel(lambda x: 0.2 + 0.1 * np.linalg.norm(x + 1, axis=0))
        return scalar(frac.NonlocalForm(f, f, kernel, exterior=frac.Exterior(0.2)))

    right, unused = energy(), msh.geometry.x[:, dim:]
    noise = np.random.default_rng(0).uniform(-0.02, 0.02, unused.shape)
    unused[:] = noise if junk == "noise" else junk
    assert energy() == right


@pytest.mark.parametrize("name", ["s", "kappa"])
@pytest.mark.parametrize("wrap", [lambda c: c, lambda c: c / 2], ids=["Function", "expression"])
def test_coefficient_from_a_mesh_that_shares_the_ufl_domain(name, wrap):
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))
    mine = slice(None if WORLD.rank == 0 else 0)
    x, cells = np.linspace(0, 1, 10)[:, None], np.arange(9)[:, None] + [0, 1]
    first, second = (
        mesh.create_mesh(WORLD, cells[mine], x=points[mine], e=domain) for points in (x, 1 - x)
    )
    coefficient = wrap(function(p1(second)[0], lambda x: 0.2 + 0.5 * x[0]))
    with pytest.raises(ValueError, match=f"{name} is defined on another mesh"):
        affine_energy_of(first, frac.FractionalKernel(**{"s": 0.5, name: coefficient}))


@pytest.mark.parametrize("wrap", [lambda c: c, lambda c: 2 * c / 2], ids=["Function", "expression"])
def test_complex_coefficient_is_served_if_real_and_else_refused(wrap):
    msh = unit_mesh(1, 9)
    s = fem.Function(p1(msh)[0], dtype=np.complex128)
    s.x.array[:] = 0.25
    kernel = frac.FractionalKernel(wrap(s))
    assert affine_energy_of(msh, kernel) == pytest.approx(8 / 15, 1e-4)
    s.x.array[:] += 0.1j * (WORLD.rank == 0)
    with pytest.raises(TypeError, match="imaginary part"):
        affine_energy_of(msh, kernel)


def test_coefficient_whose_basis_is_mapped_is_refused():
    """Its values are its dofs over the cell's volume, not the dofs themselves."""
    msh, no_points = unit_mesh(1, 4), np.zeros((0, 1))
    x = [[no_points] * 2, [np.array([[0.5]])], [], []]
    weights = [[np.zeros((0, 1, 0, 1))] * 2, [np.ones((1, 1, 1, 1))], [], []]
    kinds = basix.MapType.L2Piola, basix.SobolevSpace.L2
    element = basix.ufl.custom_element(
        basix.CellType.interval, (), np.eye(1), x, weights, 0, *kinds, True, 0, 0
    )
    s = fem.Function(fem.functionspace(msh, element))
    s.x.array[:] = 0.1
    with pytest.raises(NotImplementedError, match="Interpolate it"):
        affine_energy_of(msh, frac.FractionalKernel(s))
