"""Curves and surfaces: meshes whose cells have a lower dimension than the space around them."""

import inspect
import itertools

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from meshes import zero_on_boundary
from scipy.integrate import quad
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation
from scipy.special import gamma
from support import SMALL_LEAVES, WORLD, dense, function, jittered_mesh, p1, scalar

import dolfinx_frac as frac

pytestmark = pytest.mark.parallel
TURN = Rotation.from_rotvec([0.3, -1.1, 0.7]).as_matrix()


def embedded(x, cells, **options):
    """Distribute a mesh whose points may have more coordinates than its cells have dimensions."""
    cell = ("interval", "triangle")[cells.shape[1] - 2]
    domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(x.shape[1],)))
    mine = slice(None if WORLD.rank == 0 else 0)
    return mesh.create_mesh(
        WORLD, cells[mine].astype(np.int64), x=x[mine].copy(), e=domain, **options
    )


def circle(n):
    angle = 2 * np.pi * np.arange(n) / n
    return embedded(
        np.stack([np.cos(angle), np.sin(angle)], 1), (np.arange(n)[:, None] + [0, 1]) % n
    )


def sphere(n):
    """n points of a Fibonacci lattice, and their convex hull."""
    z, angle = 1 - (2 * np.arange(n) + 1) / n, np.pi * (3 - 5**0.5) * np.arange(n)
    x = np.column_stack([np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z])
    return embedded(x, ConvexHull(x).simplices)


def flat_energies(dim, turn, shift, options, exterior):
    """Return A(f, f) on a mesh in its own dimension, and on the same mesh moved into space."""
    V = p1(jittered_mesh(dim, (40, 10)[dim - 1], MPI.COMM_SELF))[0]
    x, cells, energies = V.tabulate_dof_coordinates(), V.dofmap.list, []
    for points, back in (
        (x[:, :dim], lambda y: y),
        (x @ turn.T + shift, lambda y: turn.T @ (y - np.array(shift)[:, None])),
    ):

        def order(y, back=back):
            return 0.2 + 0.2 * back(y)[0]

        def weight(y, z, back=back):
            return 1 + back(y)[0] * back(z)[0]

        f = function(
            p1(embedded(points, cells))[0], lambda y, b=back: np.sin(5 * b(y)[0] + b(y)[1])
        )
        kernel = frac.FractionalKernel(order, weight=weight if options else None)
        energies.append(scalar(frac.NonlocalForm(f, f, kernel, exterior=exterior)))
    return energies


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize(
    ("turn", "shift"),
    [(np.eye(3), [0, 0, 0]), (np.roll(np.eye(3), 1, 0), [2.5, 0, 1]), (TURN, [3, -40, 1])],
    ids=["z = 0", "x = 2.5", "turned"],
)
def test_flat_mesh_in_space_gives_the_flat_result(dim, turn, shift):
    flat, in_space = flat_energies(dim, turn, shift, False, frac.Exterior(0.3))
    assert in_space == pytest.approx(flat, 1e-5)


def test_weight_on_a_flat_mesh_sees_the_users_coordinates():
    flat, in_space = flat_energies(1, TURN, [3, -40, 1], True, None)
    assert in_space == pytest.approx(flat, 1e-5)


def test_gmsh_disc_read_in_three_dimensions():
    """(-Δ)^(1/2) u = 1 on the unit disc has u(0) = 2 / π."""
    gmsh = pytest.importorskip("gmsh")
    try:
        from dolfinx.io.gmsh import model_to_mesh
    except ImportError:  # DOLFINx 0.9
        from dolfinx.io.gmshio import model_to_mesh

    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.1)
    gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(2, [1], 1)
    gmsh.model.mesh.generate(2)
    meshes = [model_to_mesh(gmsh.model, WORLD, 0, gdim=gdim)[0] for gdim in (2, 3)]
    gmsh.finalize()
    peaks = []
    for V, u, v in map(p1, meshes):
        a, bcs = frac.fractional_laplacian(u, v, 0.5), [zero_on_boundary(V)]
        uh = frac.LinearProblem(a, v * ufl.dx, bcs=bcs).solve()
        peaks.append(WORLD.allreduce(uh.x.array.max(), MPI.MAX))
    assert peaks[1] == pytest.approx(peaks[0], 1e-5) and peaks[0] == pytest.approx(2 / np.pi, 0.02)


@pytest.mark.parametrize("create", [circle, sphere])
def test_exterior_of_a_curved_mesh_is_refused(create):
    _, u, v = p1(create(20))
    with pytest.raises(NotImplementedError, match="Exterior has no meaning on a curved"):
        frac.assemble_matrix(frac.fractional_laplacian(u, v, 0.3))


def chordal_eigenvalue(dim, s, k):
    """That of the harmonics of degree k on the unit sphere of this dimension, for κ = 1."""
    constant = 4**s * s * gamma(dim / 2 + s) / (np.pi ** (dim / 2) * gamma(1 - s))
    ratios = [gamma(m + dim / 2 + s) / gamma(m + dim / 2 - s) for m in (k, 0)]
    return 2 * (ratios[0] - ratios[1]) / constant


def test_closed_form_against_the_funk_hecke_integral():
    integral = quad(lambda t: 4 * np.pi * (1 - t) * (2 - 2 * t) ** -1.3, -1, 1)[0]
    assert chordal_eigenvalue(2, 0.3, 1) == pytest.approx(integral, 1e-8)


@pytest.mark.parametrize(
    ("dim", "element", "s"),
    [
        (1, ("Lagrange", 1), 0.75),
        (2, ("Lagrange", 1), 0.3),
        (2, ("Lagrange", 1), 0.75),
        pytest.param(1, ("Lagrange", 3), 0.5, marks=pytest.mark.slow),
        pytest.param(2, ("Lagrange", 2), 0.6, marks=pytest.mark.slow),
    ],
)
def test_eigenvalues_on_the_sphere_converge_at_second_order(dim, element, s):
    degrees = [k for k in (1, 2, 3) for _ in range((2, 2 * k + 1)[dim - 1])]
    exact, errors = chordal_eigenvalue(dim, s, np.array(degrees)), []
    for n in ((32, 64), (120, 480))[dim - 1]:
        V = fem.functionspace((circle, sphere)[dim - 1](n), element)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        a = frac.NonlocalForm(u, v, frac.FractionalKernel(s), overrides=SMALL_LEAVES)
        values = scipy.linalg.eigvalsh(dense(a), dense(u * v * ufl.dx))[: len(exact) + 1]
        assert abs(values[0]) < 1e-9
        errors.append(np.abs(values[1:] / exact - 1).max())
    assert errors[1] < 0.02 and errors[1] < errors[0] / 3.3


def test_star_of_three_segments_against_a_mesh_free_integral():
    """Three cells meet at the centre. The function is the distance from it."""
    n, angles = 12, np.array([0.0, 1.0, 3.5])
    radii = np.arange(1, n + 1) / n
    x = np.concatenate([[[0, 0]], *(np.outer(radii, [np.cos(a), np.sin(a)]) for a in angles)])
    arms = np.column_stack([np.zeros(3, int), 1 + np.arange(3 * n).reshape(3, n)])
    cells = np.stack([arms[:, :-1].ravel(), arms[:, 1:].ravel()], axis=1)
    options = {"max_facet_to_cell_links": 3} if WORLD.size > 1 else {}
    if options.keys() - inspect.signature(mesh.create_mesh).parameters.keys():
        pytest.skip("this DOLFINx can't distribute a mesh that branches")
    f, s = function(p1(embedded(x, cells, **options))[0], lambda x: np.hypot(x[0], x[1])), 0.7

    def between_arms(angle):  # with y = t x, the integral over x is 1 / (3 - 2 s)
        kernel = lambda t: (1 - t) ** 2 * (1 + t * t - 2 * t * np.cos(angle)) ** (-0.5 - s)  # noqa: E731
        return 2 * quad(kernel, 0, 1)[0] / (3 - 2 * s)

    exact = sum(between_arms(a - b) for a, b in itertools.product(angles, angles))
    assert scalar(frac.NonlocalForm(f, f, frac.FractionalKernel(s))) == pytest.approx(exact, 1e-4)
