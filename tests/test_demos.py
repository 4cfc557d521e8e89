"""Every demo at a small size, with a check of its result."""

import importlib
import shutil
import xml.etree.ElementTree as ElementTree

import dolfinx
import numpy as np
import pytest
from launch import ROOT, launch
from output import gathered

RUN_HERE = ["advection", "allen_cahn", "ball", "convergence", "eigenvalues", "inverse"]
RUN_HERE += ["cahn_hilliard", "materials", "obstacle", "reaction_diffusion", "schrodinger"]


@pytest.fixture
def run(tmp_path):
    def run_demo(name, n, **options):
        assert name in RUN_HERE
        result = importlib.import_module(name).main(n, tmp_path, **options)
        assert (tmp_path / f"{name}.png").stat().st_size > 10_000
        return result

    return run_demo


def test_no_demo_is_left_out():
    names = {path.stem for path in (ROOT / "demos").glob("*.py")} - {"meshes", "output"}
    assert names == {*RUN_HERE, "bump", "torus"}


@pytest.mark.parametrize("ranks", [0, 2])
def test_bump(ranks, tmp_path):
    text = launch("demos/bump.py", "-n", 64, "--output", tmp_path, ranks=ranks)
    assert float(text.split("integral ")[1].split(",")[0]) == pytest.approx(2.32256, 1e-4)
    assert all(f" {part} " in text for part in "BKM") and (tmp_path / "bump.png").exists()
    assert ElementTree.parse(tmp_path / "bump.xdmf").find(".//Attribute").get("Name") == "u"


def test_convergence(run):
    slopes = run("convergence", 128)
    # First order is approached from above, as the smooth part's second-order error dies out.
    assert 1 < slopes["+0.2"] < 1.35 and 1 < slopes["-0.2"] < 1.35
    assert 1.8 < slopes["smooth"] < 2.3 and -1.6 < slopes["condition"] < -1.2


def test_ball(run):
    slopes = run("ball", 20)
    assert 0.9 < slopes.pop("L2") < 1.35
    for name, slope in slopes.items():
        low, high = (0.85, 1.15) if "graded" in name else (0.45, 0.8 if "3D" in name else 0.6)
        assert low < slope < high, name


def test_eigenvalues(run):
    from eigenvalues import FIRST

    for dim, values in run("eigenvalues", 16).items():
        excess = np.array(values) / FIRST[dim] - 1
        assert 0 < excess[2] < 0.6 * excess[1] < 0.36 * excess[0] and excess[2] < 0.02


def test_advection(run, builds):
    (mass, x, _), quarter, half = run("advection", 16)
    assert len(builds) == 1
    assert quarter[0] == pytest.approx(mass, 1e-6) and half[0] == pytest.approx(mass, 1e-6)
    np.testing.assert_allclose([quarter[1:], half[1:]], [[0, x], [-x, 0]], atol=0.06 * x)


def test_allen_cahn(run, builds):
    energies, u = run("allen_cahn", 24)
    assert np.all(np.diff(energies) < 0) and len(builds) == 1
    assert u.x.array.min() < -0.9 and u.x.array.max() > 0.9 and np.abs(u.x.array).max() < 1.05


def test_reaction_diffusion(run):
    a, b = np.transpose(run("reaction_diffusion", 16))
    assert np.ptp(a - b) < 1e-7 and np.all(np.diff(b) < 0) and 0 < b[-1] < 0.6 * b[0]


def test_materials_on_one_rank_and_two(run, tmp_path):
    x, _, u = gathered(run("materials", 20))
    assert np.all(u[np.hypot(x[:, 0] - 1, x[:, 1] - 0.5) < 0.12] == 1)
    assert u.min() == 0 and u.max() == 1
    text = launch("demos/materials.py", "-n", 20, "--output", tmp_path, ranks=2)
    assert f"{len(u):,} dofs, u from 0.000 to 1.000" in text


def test_torus_on_one_rank_and_two(tmp_path):
    texts = [launch("demos/torus.py", "-n", 5, "--output", tmp_path, ranks=r) for r in (0, 2)]
    one, two = (float(text.split("max u = ")[1].split()[0]) for text in texts)
    assert 0.1 < one < 0.6 and two == pytest.approx(one, 2e-3)


def test_inverse(run):
    before, after = run("inverse", 16)
    assert after < 0.4 * before


def test_obstacle(run):
    (coarse, _), (error, radius) = run("obstacle", 8), run("obstacle", 16)
    assert error < 0.025 and error < 0.55 * coarse and abs(radius - 0.5) < 2 / 16


def test_cahn_hilliard(run, builds):
    masses, energies, c = run("cahn_hilliard", 16, steps=12)
    assert np.ptp(masses) < 1e-9 and np.all(np.diff(energies) < 0) and len(builds) == 1
    assert c.min() < -0.8 and c.max() > 0.8


@pytest.mark.complex
def test_schrodinger(run):
    if not np.iscomplexobj(dolfinx.default_scalar_type(0)):
        pytest.skip("needs a complex build")
    (coarse, _), (error, drift) = run("schrodinger", 200), run("schrodinger", 400)
    assert error < 0.06 and 3.5 < coarse / error < 4.5 and drift < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(("name", "n"), [("obstacle", 8), ("cahn_hilliard", 6)])
def test_a_copied_lesson_runs_alone_on_three_ranks(name, n, tmp_path):
    shutil.copy(ROOT / "demos" / f"{name}.py", tmp_path)
    launch(f"{name}.py", "-n", n, cwd=tmp_path, ranks=3)
    assert (tmp_path / "output" / f"{name}.png").exists()
