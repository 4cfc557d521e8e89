"""Each assembly measures its own errors, and tightens what fails."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from geometries import box, shuffled
from output import gathered
from random_meshes import ball, specks, union
from random_problems import draw
from reference.rules import gauss
from support import (
    SMALL_LEAVES,
    dense,
    energy_error,
    jittered_mesh,
    operator_of,
    order,
    p1,
    reference_matrix,
    unit_mesh,
)

import dolfinx_frac as frac
from dolfinx_frac._operator import assembly, audit, far, layout, near, rule_check, term


def far_error(V, kernel, tol, **overrides):
    """The far field's error over tol, against the same rules with a far finer compression."""
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    overrides["quadrature_tol"] = tol
    finer = {**overrides, "compression_tol": tol / 100, "single_precision": False}
    matrices = (
        dense(frac.NonlocalForm(u, v, kernel, tol=tol, overrides=o)) for o in (overrides, finer)
    )
    return energy_error(*matrices) / tol


def calls_of(monkeypatch, owner, name):
    """Return a list that gets the result of each call of a function."""
    results, function = [], getattr(owner, name)

    def recorded(*arguments):
        results.append(function(*arguments))
        return results[-1]

    monkeypatch.setattr(owner, name, recorded)
    return results


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("distance", "width"), [(0.3, 0.02), (0.12, 0.02), (0.41, 0.03), (0.5, 0.01)]
)
@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-6])
def test_profile_that_peaks_at_a_distance(distance, width, tol):
    """A wave of that length has little energy. One Gauss rule on all pairs is the reference."""

    def ring(r):
        return np.exp(-(((r - distance) / width) ** 2))

    V, u, v = p1(unit_mesh(1, 120))
    t, w = gauss(10)
    x, w = ((np.arange(120)[:, None] + t) / 120).ravel(), np.tile(w / 120, 120)
    hats = np.maximum(1 - 120 * abs(x[:, None] - gathered(fem.Function(V))[0][:, 0]), 0)
    gamma = w[:, None] * ring(abs(x[:, None] - x)) * w
    exact = 2 * hats.T @ (np.diag(gamma.sum(axis=1)) - gamma) @ hats
    a = frac.NonlocalForm(u, v, frac.RadialKernel(ring), tol=tol)
    assert energy_error(dense(a), exact) < tol


@pytest.mark.slow
@pytest.mark.parametrize(("s", "axis"), [(0.75, 7 / 16), (0.95, 1 / 16)])
def test_two_cubes_joined_by_a_bar(s, axis):
    whole = mesh.create_box(MPI.COMM_SELF, [[0, 0, 0], [3, 1, 1]], [24, 8, 8])
    x = mesh.compute_midpoints(whole, 3, np.arange(24 * 64 * 6, dtype=np.int32)).T
    keep = (abs(x[0] - 1.5) > 0.5) | (abs(x[1:] - axis).max(axis=0) < 1 / 16)
    _, u, v = p1(mesh.create_submesh(whole, 3, np.flatnonzero(keep).astype(np.int32))[0])
    kernel = frac.FractionalKernel(s)
    loose, tight = (dense(frac.NonlocalForm(u, v, kernel, tol=tol)) for tol in (1e-2, 1e-4))
    assert energy_error(loose, tight) < 1e-2


def islands_of_kappa(msh):
    kappa = fem.Function(fem.functionspace(msh, ("DG", 0)))
    kappa.interpolate(lambda x: np.where((abs(x[:2] % 0.5 - 0.23) < 0.04).all(axis=0), 1e10, 1.0))
    return kappa


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:The far field is compressed only")
@pytest.mark.parametrize("kind", ["specks", "far discs", "islands of kappa"])
def test_the_check_finds_most_of_the_far_fields_error(monkeypatch, kind):
    """The compression is spoilt and not mended, so that the dense matrix has what was measured."""
    rng = np.random.default_rng(0)
    x, cells = ball(rng, 2, 700)
    arrays = {"specks": specks(rng, 2, 1400), "far discs": union([(x, cells), (x + 2.5, cells)])}
    msh = shuffled(*arrays[kind], rng) if kind in arrays else jittered_mesh(2, 30)
    kernel = frac.FractionalKernel(0.9, 1.0 if kind in arrays else islands_of_kappa(msh))
    leniency = far.compression_leniency
    monkeypatch.setattr(
        far, "compression_leniency", lambda s, k: (0.1 + 0 * k, leniency(s, k)[1] ** 2)
    )
    monkeypatch.setattr(term, "_ATTEMPTS", 1)
    monkeypatch.setattr(far, "_RESERVE", 0.02)
    measured = calls_of(monkeypatch, term, "far_field_error")
    true = far_error(p1(msh)[0], kernel, 1e-4) * 1e-4
    # The check lumps the error of M, which overstates it for functions on a few cells.
    assert true > 5e-5 and 0.5 * true < measured[0] < 3 * true


@pytest.mark.parallel
def test_a_far_field_that_fails_is_built_again(monkeypatch):
    leniency = far.compression_leniency
    monkeypatch.setattr(
        far, "compression_leniency", lambda s, k: (1 + 0 * k, leniency(s, k)[1] ** 2)
    )
    compressions = calls_of(monkeypatch, assembly.Assembly, "compress")
    measured = calls_of(monkeypatch, term, "far_field_error")
    assert far_error(p1(jittered_mesh(2, 30))[0], frac.FractionalKernel(0.9), 1e-3) < 0.7
    assert measured[0] > 1e-3 > 2 * measured[-1] and len(compressions) == len(measured) + 1


def test_a_far_field_that_keeps_failing_is_warned_of(monkeypatch):
    monkeypatch.setattr(term, "far_field_error", lambda *_: 3e-3)
    _, u, v = p1(unit_mesh(1, 200))
    with pytest.warns(frac.AccuracyWarning, match="far field is compressed only to about 0.003"):
        frac.assemble_matrix(frac.NonlocalForm(u, v, frac.FractionalKernel(0.5), tol=1e-3))


@pytest.mark.parallel
def test_too_few_proxies_are_increased(monkeypatch):
    """A band of distances that no first proxy lies in."""
    errors = calls_of(monkeypatch, audit, "_mean_error")
    kernel = frac.RadialKernel(lambda r: 1 + 30 * np.exp(-(((r - 0.7) / 0.015) ** 2)))
    _, u, v = p1(unit_mesh(1, 400))
    no_far_field = frac.NonlocalForm(u, v, kernel, tol=1e-5, overrides={"admissibility": 1e9})
    exact = dense(no_far_field)
    errors.clear()
    assert energy_error(dense(frac.NonlocalForm(u, v, kernel)), exact) < 1e-4
    assert errors[0] > 1e-4 > errors[-1]


@pytest.mark.parallel
@pytest.mark.parametrize(("dim", "n"), [(1, 60), (2, 8)])
@pytest.mark.filterwarnings("ignore:The kernel changes so fast")
@pytest.mark.parametrize("name", [0.8, "smooth"])
def test_rules_that_fail_are_tightened(monkeypatch, dim, n, name):
    """The calibration is made to err by a factor of 30."""
    build = layout.build_rules
    monkeypatch.setattr(layout, "build_rules", lambda d: build(d._replace(tol=30 * d.tol)))
    V, u, v = p1(jittered_mesh(dim, n))
    s = order(V.mesh, name)
    exact, kernel = reference_matrix(V, s), frac.FractionalKernel(s)
    unchecked = frac.NonlocalForm(u, v, kernel, overrides={"quadrature_tol": 1e-4})
    assert energy_error(dense(unchecked), exact) > 1e-4
    assert energy_error(dense(frac.NonlocalForm(u, v, kernel)), exact) < 1e-4


def test_a_star_on_the_boundary_stays_within_its_workspace(monkeypatch):
    """Compiled code doesn't check its indices, and these stars have only facets for partners."""
    integrate, room = near.integrate_blocks, []

    def checked(task, simplices, slots, blocks, selection, groups, *rest):
        if task.integrand.cross_size():
            room.append(len(groups.cross) - slots[blocks["first"][:, 0]].max())
        integrate(task, simplices, slots, blocks, selection, groups, *rest)

    monkeypatch.setattr(near, "integrate_blocks", checked)
    problem = draw(201, "horizon", 1, ("P", 1), size=0.3)
    problem.matrix(1e-4)
    assert problem.plan.exterior and min(room) > 0


def test_rules_that_keep_failing_are_warned_of(monkeypatch):
    monkeypatch.setattr(rule_check, "_error", lambda *_: 2e-3)
    _, u, v = p1(unit_mesh(1, 20))
    with pytest.warns(frac.AccuracyWarning, match="integrated only to about 0.002"):
        frac.assemble_matrix(frac.NonlocalForm(u, v, frac.FractionalKernel(0.5)))


@pytest.mark.parametrize(
    ("overrides", "checked"),
    [
        (SMALL_LEAVES, {"rules", "skeletons", "far"}),
        ({"quadrature_tol": 1e-2}, {"skeletons", "far"}),
        ({"compression_tol": 1e-2}, {"rules", "skeletons"}),
    ],
)
def test_what_is_overridden_is_left_alone(monkeypatch, overrides, checked):
    calls = {
        "rules": calls_of(monkeypatch, rule_check, "_error"),
        "skeletons": calls_of(monkeypatch, audit, "_mean_error"),
        "far": calls_of(monkeypatch, term, "far_field_error"),
    }
    _, u, v = p1(unit_mesh(2, 20))
    frac.assemble_matrix(frac.NonlocalForm(u, v, frac.FractionalKernel(0.3), overrides=overrides))
    assert {name for name, results in calls.items() if results} == checked


def test_an_ordinary_problem_passes_at_once(monkeypatch):
    layouts = calls_of(monkeypatch, rule_check, "lay_out")
    fields = calls_of(monkeypatch, audit, "FarField")
    _, u, v = p1(shuffled(*box([30, 30], 0.2, np.random.default_rng(0)), np.random.default_rng(0)))
    a = frac.NonlocalForm(u, v, frac.FractionalKernel(order(None, "smooth")))
    frac.assemble_matrix(a)
    assert len(layouts) == len(fields) == 1 and operator_of(a).seconds["checks"] > 0
