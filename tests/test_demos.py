"""Every demo, copied to an empty folder and run at a small size, with a check of its result."""

import ast
import shutil
import sys
import xml.etree.ElementTree as ElementTree
from pathlib import Path

import dolfinx
import numpy as np
import pytest
from launch import ROOT, launch

DEMOS = sorted((ROOT / "demos").glob("*.py"))
INSTALLED = {"basix", "dolfinx", "dolfinx_frac", "gmsh", "matplotlib", "mpi4py", "numpy"}
INSTALLED |= {"petsc4py", "scipy", "slepc4py", "ufl", *sys.stdlib_module_names}


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run a copy as a script, but in this process, and return what its ``main`` returns."""
    monkeypatch.chdir(tmp_path)

    def run_demo(name, n, **options):
        copy = Path(shutil.copy(ROOT / "demos" / f"{name}.py", tmp_path))
        *definitions, command_line = ast.parse(copy.read_text()).body
        scope, results = {"__name__": "__main__", "__doc__": None}, []
        exec(compile(ast.Module(definitions, []), copy, "exec"), scope)
        main = scope["main"]
        scope["main"] = lambda *arguments: results.append(main(*arguments, **options))
        monkeypatch.setattr(sys, "argv", [copy.name, "-n", str(n)])
        exec(compile(ast.Module([command_line], []), copy, "exec"), scope)
        assert Path("output", f"{name}.png").stat().st_size > 10_000
        return results[0]

    return run_demo


def launch_copy(name, n, folder, ranks):
    shutil.copy(ROOT / "demos" / f"{name}.py", folder)
    text = launch(f"{name}.py", "-n", n, "--output", "results", cwd=folder, ranks=ranks)
    assert (folder / "results" / f"{name}.png").exists()
    return text


@pytest.mark.parametrize("path", DEMOS, ids=lambda path: path.stem)
def test_a_demo_needs_no_other_file_and_is_tested(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert getattr(node, "module", node.names[0].name).split(".")[0] in INSTALLED
    assert f'run("{path.stem}"' in Path(__file__).read_text()


def test_bump_on_one_rank_and_two(run, tmp_path, capsys):
    run("bump", 64)
    for text in (capsys.readouterr().out, launch_copy("bump", 64, tmp_path, 2)):
        assert float(text.split("integral ")[1].split(",")[0]) == pytest.approx(2.32256, 1e-4)
        assert all(f" {part} " in text for part in "BKM")
    assert ElementTree.parse("results/bump.xdmf").find(".//Attribute").get("Name") == "u"


def test_adaptive_disc(run):
    runs = run("adaptive_disc", 1000)
    rates = {name: np.polyfit(*np.log(rows[:, [0, 2]].T), 1)[0] for name, rows in runs.items()}
    assert -0.32 < rates["uniform"] < -0.23 and rates["adaptive"] < -0.45
    _, _, errors, estimates = runs["adaptive"].T
    np.testing.assert_allclose(estimates, errors, rtol=0.2)


def test_adaptive_lshape(run):
    history, triangles = run("adaptive_lshape", 1000)
    _, energies, estimates = history.T
    limits = energies + estimates**2
    assert np.all(np.diff(energies) > 0) and estimates[-1] < 0.4 * estimates[0]
    assert np.ptp(limits[-4:]) < 0.3 * np.ptp(energies[-4:])
    sizes = np.ptp(triangles, axis=1).max(axis=1)
    assert sizes.max() > 7 * sizes.min()


def test_convergence(run):
    slopes = run("convergence", 128)
    # First order is approached from above, as the smooth part's second-order error dies out.
    assert 1 < slopes["η = +0.2"] < 1.35 and 1 < slopes["η = -0.2"] < 1.35
    assert 1.8 < slopes["smooth u"] < 2.3 and -1.6 < slopes["condition number"] < -1.2


def test_ball(run):
    slopes = run("ball", 20)
    assert 0.9 < slopes.pop("2D, L² error, s = 0.7") < 1.35
    for name, slope in slopes.items():
        low, high = (0.85, 1.15) if "graded" in name else (0.45, 0.8 if "3D" in name else 0.6)
        assert low < slope < high, name


def test_eigenvalues(run):
    known = {1: 1.157774, 2: 2.006119, 3: 2.754755}
    for dim, values in run("eigenvalues", 16).items():
        excess = np.array(values) / known[dim] - 1
        assert 0 < excess[2] < 0.6 * excess[1] < 0.36 * excess[0] and excess[2] < 0.02


def test_advection(run, builds):
    (mass, x, _), quarter, half = run("advection", 24)
    assert len(builds) == 1
    assert quarter[0] == pytest.approx(mass, 1e-6) and half[0] == pytest.approx(mass, 1e-6)
    np.testing.assert_allclose([quarter[1:], half[1:]], [[0, x], [-x, 0]], atol=0.06 * x)


def test_allen_cahn(run, builds):
    energies, u = run("allen_cahn", 24)
    assert np.all(np.diff(energies) < 0) and len(builds) == 1
    assert u.min() < -0.9 and u.max() > 0.9 and np.abs(u).max() < 1.05


def test_reaction_diffusion(run):
    a, b = np.transpose(run("reaction_diffusion", 16))
    assert np.ptp(a - b) < 1e-7 and np.all(np.diff(b) < 0) and 0 < b[-1] < 0.6 * b[0]


def test_materials_on_one_rank_and_two(run, tmp_path):
    x, u = run("materials", 20)
    assert np.all(u[np.hypot(x[:, 0] - 1, x[:, 1] - 0.5) < 0.12] == 1)
    assert u.min() == 0 and u.max() == 1
    text = launch_copy("materials", 20, tmp_path, 2)
    assert f"{len(u) // 3:,} cells, u from 0.000 to 1.000" in text


def test_torus_on_one_rank_and_two(run, tmp_path, capsys):
    run("torus", 5)
    texts = capsys.readouterr().out, launch_copy("torus", 5, tmp_path, 2)
    one, two = (float(text.split("max u = ")[1].split()[0]) for text in texts)
    assert 0.1 < one < 0.6 and two == pytest.approx(one, 2e-3)


def test_matern(run):
    assert run("matern", 64) < 0.01


def test_karhunen_loeve(run):
    error, share = run("karhunen_loeve", 24)
    assert error < 1e-4 and 0.85 < share < 1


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
@pytest.mark.parametrize(
    ("name", "n"), [("obstacle", 8), ("cahn_hilliard", 6), ("adaptive_disc", 100)]
)
def test_on_three_ranks(name, n, tmp_path):
    assert "Warning" not in launch_copy(name, n, tmp_path, 3)
