"""Runs the tests marked `parallel` under the real launcher, a file at a time.

They also run on one rank. Any file that mentions the mark is found.
"""

from fnmatch import fnmatch

from mpi4py import MPI  # noqa: F401, must come before PETSc
from petsc4py import PETSc

import numpy as np
import pytest
from launch import ROOT, launch

# By number of ranks, the files that run there; and those of them that `make test` has time for.
FILES = {
    2: [
        "*/test_distribution.py",
        "*/test_problems.py",
        "*/test_solvers.py",
        "*/test_leaks.py",
        "*/test_local_indices.py",
        "*/test_several_meshes.py",
    ],
    3: ["*"],
    5: ["*/test_distribution.py"],
}
QUICK = {3: ["*/test_distribution.py", "*/test_meshes.py"]}

# Status 5 means that the marks selected no test of the file.
PYTEST = "import sys, pytest; sys.exit(pytest.main(sys.argv[1:]) not in (0, 5))"


def runs():
    complex_build = np.issubdtype(PETSc.ScalarType, np.complexfloating)
    for path in sorted((ROOT / "tests").rglob("test_*.py")):
        name, text = path.relative_to(ROOT / "tests").as_posix(), path.read_text()
        if "parallel" not in text or path.samefile(__file__):
            continue
        if complex_build:
            if "mark.complex" in text:
                yield pytest.param(name, 3, "complex", marks=pytest.mark.complex)
            continue
        for ranks, patterns in FILES.items():
            if not any(fnmatch(name, pattern) for pattern in patterns):
                continue
            quick = any(fnmatch(name, pattern) for pattern in QUICK.get(ranks, []))
            yield pytest.param(name, ranks, "not slow", marks=[] if quick else pytest.mark.slow)
            if "slow" in text:
                yield pytest.param(name, ranks, "slow", marks=pytest.mark.slow)


@pytest.mark.parametrize(("name", "ranks", "marks"), list(runs()))
def test_ranks(name, ranks, marks):
    options = "-xq", "-p", "no:cacheprovider", "-m", f"parallel and {marks}"
    printed = launch("-c", PYTEST, *options, ROOT / "tests" / name, ranks=ranks)
    if " passed" not in printed:
        pytest.skip("no test of this file has these marks")
    assert printed.count(" passed") == ranks
