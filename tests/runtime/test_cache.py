"""The cache of compiled code, in processes that each run a copy of the package's lowest layer."""

import fcntl
import os
import shutil
import subprocess
import sys

import pytest
from launch import ROOT, environment

MODULES = {
    "__init__": "",
    "factor": "FACTOR = 2",
    "callee": """
from dolfinx_frac import factor
from dolfinx_frac._runtime.jit import inlined

@inlined
def scaled(x):
    return factor.FACTOR * x
""",
    "caller": """
from dolfinx_frac._runtime.jit import compiled
from dolfinx_frac.callee import scaled

@compiled
def outer(x):
    return scaled(x)
""",
    "loop": """
from dolfinx_frac._runtime.jit import compiled

@compiled
def loop(parts):
    return abs(parts[0])
""",
    "part": """
from typing import NamedTuple
from numba.extending import overload

class Part(NamedTuple):
    value: float

@overload(abs)
def _(part):
    if getattr(part, "instance_class", None) is Part:
        return lambda part: part.value + 10
""",
}

# Prints each function's value, and how often this process compiled it.
BOTH = """
from dolfinx_frac.caller import outer
from dolfinx_frac.loop import loop
from dolfinx_frac.part import Part
print(outer(1), len(outer.stats.cache_misses), loop((Part(1),)), len(loop.stats.cache_misses))
"""
COLD, WARM = "2 1 11 1", "2 0 11 0"

# The owner of a folder may be root, whom its mode would not stop.
READ_ONLY = """
import errno, os, sys
def refuse(event, arguments):
    writes = event == "os.mkdir" or event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
    if writes and str(arguments[0]).startswith(os.environ["XDG_CACHE_HOME"]):
        raise OSError(errno.EROFS, "Read-only file system")
sys.addaudithook(refuse)
"""


class Clone:
    def __init__(self, folder):
        self.package, self.home, self.temporary = (
            folder / name for name in ("clone/dolfinx_frac", "home", "tmp")
        )
        shutil.copytree(ROOT / "dolfinx_frac/_runtime", self.package / "_runtime")
        self.temporary.mkdir()
        for name, source in MODULES.items():
            (self.package / f"{name}.py").write_text(source)

    def start(self, script=BOTH, **extra):
        places = {"XDG_CACHE_HOME": self.home, "TMPDIR": self.temporary, "NUMBA_CACHE_DIR": ""}
        return subprocess.Popen(
            [sys.executable, "-B", "-c", script],
            cwd=self.package.parent,
            env=environment(**places | extra),
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    def run(self, script=BOTH, **extra):
        with self.start(script, **extra) as process:
            try:
                printed, self.notice = process.communicate(timeout=200)
            finally:
                process.kill()
        assert process.returncode == 0, self.notice
        return printed.strip()

    def edit(self, module, old, new):
        path = self.package / f"{module}.py"
        path.write_text(path.read_text().replace(old, new))

    def files(self):
        return sorted(path for path in self.home.rglob("*") if path.is_file())


@pytest.fixture
def clone(tmp_path):
    return Clone(tmp_path)


def test_an_edit_recompiles_what_depends_on_it_and_nothing_else(clone):
    assert clone.run() == COLD and "compiling" in clone.notice
    clone.edit("factor", "2", "3")
    assert clone.run() == "3 1 11 0"
    clone.edit("part", "10", "20")  # which the loop's module does not import
    assert clone.run() == "3 0 21 1"


def test_the_cache_can_be_deleted_during_a_run(clone):
    script = f"""
import shutil
from dolfinx_frac.caller import outer
outer(1.0)
shutil.rmtree({str(clone.home)!r})
print(outer(1))
"""
    assert clone.run(script) == "2" and len(clone.files()) == 1


@pytest.mark.slow
def test_a_warm_start_waits_for_no_lock_and_clones_share_entries(clone):
    assert clone.run() == COLD
    locks = {*clone.files(), *(path.with_suffix(".lock") for path in clone.files())}
    held = [os.open(path, os.O_RDWR | os.O_CREAT) for path in locks]
    for file in held:
        fcntl.flock(file, fcntl.LOCK_EX)
    clone.package = clone.package.parent.rename(clone.home.with_name("moved")) / "dolfinx_frac"
    (clone.package / "caller.py").touch()
    assert clone.run() == WARM and "compiling" not in clone.notice
    for file in held:
        os.close(file)


@pytest.mark.slow
def test_one_process_compiles_on_a_cold_start(clone):
    processes = [clone.start() for _ in range(3)]
    rows = [list(map(int, each.communicate(timeout=200)[0].split())) for each in processes]
    assert [sum(column) for column in zip(*rows, strict=True)] == [3 * 2, 1, 3 * 11, 1]
    assert len(clone.files()) == 2


@pytest.mark.slow
def test_a_read_only_home_is_read(clone):
    assert clone.run() == COLD
    assert clone.run(READ_ONLY + BOTH) == WARM


@pytest.mark.slow
def test_a_read_only_home_gives_way_to_the_temporary_folder(clone):
    assert clone.run(READ_ONLY + BOTH) == COLD and str(clone.temporary) in clone.notice
    assert clone.run(READ_ONLY + BOTH) == WARM and not clone.files()


@pytest.mark.slow
def test_no_folder_is_writable(clone):
    (clone.temporary / f"dolfinx_frac-{os.getuid()}").touch()
    assert clone.run(READ_ONLY + BOTH) == COLD and "set NUMBA_CACHE_DIR" in clone.notice


@pytest.mark.slow
def test_processors_that_share_a_home_keep_their_own_entries(clone):
    other = {"NUMBA_CPU_NAME": "generic"}
    assert [clone.run(), clone.run(**other), clone.run()] == [COLD, COLD, WARM]


@pytest.mark.slow
def test_damaged_entries_are_replaced(clone):
    assert clone.run() == COLD
    for path in clone.files():
        path.write_bytes(path.read_bytes()[:-100])
    assert [clone.run(), clone.run()] == [COLD, WARM]


@pytest.mark.slow
def test_an_edit_during_a_run_does_not_poison_the_cache(clone):
    edit = "import dolfinx_frac.caller; open('dolfinx_frac/factor.py', 'w').write('FACTOR = 3')"
    assert [clone.run(edit + BOTH), clone.run()] == [COLD, "3 1 11 0"]
