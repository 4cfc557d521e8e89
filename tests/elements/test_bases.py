"""The compiled bases against Basix, and a new element as one row of the table."""

import basix.ufl
import numba
import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import affine_energy_of, dense, function, jittered_mesh, scalar, unit_mesh

import dolfinx_frac as frac
from dolfinx_frac._elements import families
from dolfinx_frac._elements.element import Ray
from dolfinx_frac._simd.geometry import spread_four
from dolfinx_frac._simd.lanes import aligned, spread

VARIANTS = basix.LagrangeVariant


@numba.njit
def tabulate(basis, ends, t, stretch, out, spare):
    z, p = spread_four(out, ends, 0), spread_four(out, ends, 1)
    basis.tabulate(Ray(z, p, spread(out, t), spread(out, stretch)), out, 0, 0, spare)


@pytest.mark.parametrize("cell", ["interval", "triangle", "tetrahedron"])
@pytest.mark.parametrize(
    ("degree", "variant", "discontinuous"),
    [
        (0, VARIANTS.unset, True),
        (1, VARIANTS.gll_warped, False),
        (1, VARIANTS.gl_centroid, True),
        (2, VARIANTS.equispaced, False),
        (3, VARIANTS.gll_isaac, False),
    ],
)
def test_values_and_divided_differences(cell, degree, variant, discontinuous):
    given = basix.ufl.element("P", cell, degree, variant, discontinuous=discontinuous)
    element = families.read_element(given)
    basis, dim = element.basis, element.dim
    z, p = ends = np.random.default_rng(0).dirichlet(np.ones(dim + 1), 2) @ np.eye(dim + 1, 4)
    out, spare = aligned((1, basis.width()), float), aligned((basis.spare_rows,), float)

    def compiled(t, stretch):
        tabulate(basis, ends, t, stretch, out, spare)
        assert not out[0, basis.size :].any()
        return out[0, : basis.size, 0].copy()

    at_z, *gradient = given.tabulate(1, z[None, 1 : dim + 1].copy())[:, 0]
    at_x = given.tabulate(0, (z + 0.3 * (p - z))[None, 1 : dim + 1].copy())[0, 0]
    assert compiled(0.3, 0.3) == pytest.approx(at_x, abs=1e-12)
    assert compiled(0.3, 1.0) == pytest.approx(at_z + (at_x - at_z) / 0.3, abs=1e-12)
    assert compiled(0.0, 1.0) == pytest.approx(at_z + (p - z)[1 : dim + 1] @ gradient, abs=1e-12)


def test_a_new_element_is_one_row(monkeypatch):
    """The example of docs/architecture.md. Crouzeix-Raviart holds affine functions."""
    monkeypatch.setitem(families.FAMILIES, (basix.ElementFamily.CR, False), (range(1, 2), False))
    assert families.read_element(basix.ufl.element("CR", "triangle", 1)).size == 3
    f = function(fem.functionspace(jittered_mesh(2, 8), ("CR", 1)), lambda x: x[0] + 0.5 * x[1])
    assert scalar(frac.NonlocalForm(f, f, frac.FractionalKernel(0.25))) == pytest.approx(
        0.9902557, 1e-4
    )


@pytest.mark.parallel
@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize(
    ("s", "place"),
    [
        (0.5, "is 1 across a facet of cell"),
        (lambda x: np.where(abs(x[0] - 0.45) < 0.05, 0.85, 0.2), r"is 1.05 .* at \[0\.[345]5\]"),
        (lambda x: 0.52 * x[0] + 0.04, r"is 1.016 .* at \[0\.[89]5\]"),
    ],
)
def test_jumps_of_infinite_energy_are_refused_with_their_place(degree, s, place):
    V = fem.functionspace(unit_mesh(1, 10), ("DG", degree))
    with pytest.raises(ValueError, match=f"infinite energy.*{place}"):
        dense(
            frac.NonlocalForm(ufl.TrialFunction(V), ufl.TestFunction(V), frac.FractionalKernel(s))
        )


@pytest.mark.parallel
def test_only_the_sum_of_the_orders_across_a_facet_counts():
    """One cell has s = 0.75, and its neighbours 0.2."""
    msh = unit_mesh(1, 10)
    kernel = frac.FractionalKernel(lambda x: np.where(abs(x[0] - 0.45) < 0.05, 0.75, 0.2))
    f = function(fem.functionspace(msh, ("DG", 1)), lambda x: x[0])
    assert scalar(frac.NonlocalForm(f, f, kernel)) == pytest.approx(
        affine_energy_of(msh, kernel), 1e-4
    )
