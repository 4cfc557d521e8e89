"""Runs pytest. With no arguments, the suite is split over two processes that run side by side."""

import os
import re
import subprocess
import sys
import tempfile

PYTEST = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider"]
LAUNCHING = ["tests/test_under_mpirun.py", "tests/test_demos.py", "tests/test_docs.py"]

if sys.argv[1:]:
    sys.exit(subprocess.call(PYTEST + sys.argv[1:]))

environment = {"OMP_NUM_THREADS": "1", **os.environ}
with tempfile.TemporaryFile("w+") as first, tempfile.TemporaryFile("w+") as second:
    halves = {first: [f"--ignore={path}" for path in LAUNCHING], second: LAUNCHING}
    print("Running the tests in two processes; this takes about ten minutes.", flush=True)
    runs = [
        subprocess.Popen(PYTEST + arguments, env=environment, stdout=log, stderr=log)
        for log, arguments in halves.items()
    ]
    codes, closing = [run.wait() for run in runs], ""
    for log in halves:
        log.seek(0)
        lines = log.read().splitlines() or [""]
        print(*lines, sep="\n")
        closing += lines[-1]

counts = [
    sum(map(int, re.findall(rf"(\d+) {word}", closing))) for word in ("passed", "failed", "skipped")
]
print("{} passed, {} failed, {} skipped".format(*counts))
sys.exit(any(codes))
