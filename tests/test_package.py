"""The package as a whole: its surface, its layers, and how it behaves in a process."""

import ast
import os
import platform
import pty
import signal
import subprocess
import sys
import time

import dolfinx
import psutil
import pytest
from launch import ROOT, environment, launch
from matplotlib.figure import Figure
from support import p1, unit_mesh

import dolfinx_frac as frac
from dolfinx_frac._runtime.memory import trim_heap

LAYERS = [
    "_runtime",
    "_survey",
    "_simd",
    "_kernels",
    "_quadrature",
    "_elements",
    "_tiles",
    "_h2",
    "_cells",
    "_pairs",
    "_operator",
    "_forms",
    "_problems",
]

ASSEMBLE = """
import sys
import dolfinx_frac as frac
from mpi4py import MPI
import ufl
from dolfinx import fem, mesh

for n in (8, int(sys.argv[1])):
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, n, n), ("Lagrange", 1))
    a = frac.NonlocalForm(ufl.TrialFunction(V), ufl.TestFunction(V), frac.FractionalKernel(0.5))
    print("assembling", flush=True)
    frac.assemble_matrix(a)
"""


def test_only_the_intended_names_are_public():
    assert sorted(name for name in dir(frac) if name[0] != "_") == sorted(frac.__all__)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    for path in (ROOT / "dolfinx_frac" / layer).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                parts = getattr(node, "module", node.names[0].name).split(".")
                if parts[0] == "dolfinx_frac":
                    assert LAYERS.index(parts[1]) <= LAYERS.index(layer), path
                assert parts[0] != "dolfinx" or LAYERS.index(layer) > LAYERS.index("_h2"), path


@pytest.mark.parametrize("stand_in", ["None", "type('Old', (), {'__version__': '0.5.2'})"])
def test_missing_or_old_dolfinx(stand_in):
    script = f"""
import sys
sys.modules["dolfinx"] = {stand_in}
try:
    import dolfinx_frac
except ImportError as error:
    print(error)
"""
    assert "needs DOLFINx 0.9 to 0.11" in launch("-c", script)


def test_progress_shows_on_a_terminal_and_not_in_a_pipe():
    reader, terminal = pty.openpty()
    command = [
        sys.executable,
        "-c",
        "import termios; termios.tcsetwinsize(2, (24, 80))" + ASSEMBLE,
        "200",
    ]
    subprocess.run(
        command, stdout=subprocess.DEVNULL, stderr=terminal, env=environment(), check=True
    )
    os.close(terminal)
    assert b"%|" in os.read(reader, 10**6)
    os.close(reader)
    assert "%" not in launch("-c", ASSEMBLE, 200)


@pytest.mark.parametrize("threads", ["1", "2"])
def test_interrupt_stops_an_assembly(threads):
    command = [
        sys.executable,
        "-c",
        "import signal; signal.signal(2, signal.default_int_handler)" + ASSEMBLE,
        "700",
    ]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=environment(OMP_NUM_THREADS=threads), **pipes) as process:
        assert [process.stdout.readline() for _ in range(2)] == ["assembling\n"] * 2
        time.sleep(2)
        process.send_signal(signal.SIGINT)
        assert "KeyboardInterrupt" in process.communicate(timeout=120)[1]


def test_stages_are_timed_and_blocks_are_drawn():
    _, u, v = p1(unit_mesh(2, 40))
    ax = frac.plot_blocks(
        frac.NonlocalForm(u, v, frac.FractionalKernel(0.5)), ax=Figure().subplots()
    )
    area = 0
    for collection in ax.collections:
        corners = [path.get_extents() for path in collection.get_paths()]
        area += sum(box.width * box.height / (1 + (box.x0 == box.y0)) for box in corners)
    assert len(ax.collections) == 2 and area == 3200**2
    for stage in ("B, touching cells", "K, far blocks", "M, density"):
        assert dolfinx.common.timing(f"dolfinx_frac: {stage}")[0] > 0


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="other C libraries are left alone")
def test_holes_in_the_heap_are_given_back():
    kept = [b"x" * (50_000 + k) for k in range(2000)][::100]
    before = psutil.Process().memory_info().rss
    trim_heap()
    assert before - psutil.Process().memory_info().rss > 50e6 and len(kept) == 20
