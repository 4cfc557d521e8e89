"""The worst error in energy over random problems, in units of tol, against the dense reference.

Usage: accuracy.py [first seed] [count]; by default 200 problems from seed 1000. It also runs under
mpirun. The problems are those of tests/random_problems.py.
"""

import common  # isort: skip
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from random_problems import draw  # noqa: E402

first = int(sys.argv[1]) if sys.argv[1:] else 1000
count = int(sys.argv[2]) if sys.argv[2:] else 200
by_kind = defaultdict(list)
for seed in range(first, first + count):
    problem = draw(seed)
    ratios = problem.ratios()
    by_kind[" ".join(problem.name.split(",")[0].split()[1:])].append(max(ratios))
    each = ", ".join(f"{r:.2f} at {tol:.0e}" for r, tol in zip(ratios, problem.tols, strict=True))
    if common.comm.rank == 0:
        print(f"{seed} {problem.name}: {each}", flush=True)
for kind, ratios in sorted(by_kind.items()) * (common.comm.rank == 0):
    print(
        f"{kind}: {len(ratios)} problems, median {np.median(ratios):.2f}, worst {max(ratios):.2f}"
    )
common.verdict("worst error over tol", round(max(map(max, by_kind.values())), 2), 0.7)
