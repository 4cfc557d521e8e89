"""The error of random problems in units of tol, against references that share no code with ours.

The problems are those of tests/random_problems.py. It fails if an error exceeds tol with no
AccuracyWarning, if a problem raises, or if over 3 % of them warn. With one job it also runs under
mpirun.
"""

import common  # isort: skip
import argparse
import functools
import multiprocessing
import sys
import time
import traceback
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

from random_problems import FAMILIES, Problem, draw, family_of

import dolfinx_frac as frac

MOST_WARNED = 0.03


class Trial(NamedTuple):
    """One problem at one tolerance."""

    tol: float
    ratio: float
    warnings: list[str]

    @property
    def silent_miss(self) -> bool:
        return not (self.ratio <= 1 or self.warnings)


class Result(NamedTuple):
    seed: int
    name: str
    trials: list[Trial]
    raised: str  # the traceback, if any
    seconds: float  # of CPU time
    reference_seconds: float

    @property
    def silent_miss(self) -> bool:
        return any(trial.silent_miss for trial in self.trials)

    @property
    def warned(self) -> bool:
        return any(trial.warnings for trial in self.trials)


def trials_of(problem: Problem, arguments: tuple) -> Iterator[Trial]:
    """Take the tolerances one by one, since a warning at one excuses no miss at another."""
    for tol in list(problem.tols):
        problem.tols[:] = [tol]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", frac.AccuracyWarning)
            (ratio,) = problem.ratios(*arguments)
        messages = [str(w.message) for w in caught if issubclass(w.category, frac.AccuracyWarning)]
        yield Trial(tol, ratio, sorted(set(common.comm.allreduce(messages))))


def run(seed: int, references: str | None) -> Result:
    start = time.process_time()
    name, trials, raised, reference_seconds = f"{seed}: {family_of(seed)}", [], "", 0.0
    try:
        problem = draw(seed)
        arguments = ()
        if isinstance(problem, Problem):
            name = problem.name
            arguments = (
                problem.stored_reference(references) if references else problem.reference(),
            )
            reference_seconds = time.process_time() - start
        else:
            name += f", {problem.name}"
        for trial in trials_of(problem, arguments):
            trials.append(trial)
    except Exception:
        raised = traceback.format_exc(limit=-3)
    return Result(seed, name, trials, raised, time.process_time() - start, reference_seconds)


def show(result: Result) -> None:
    ratios = ", ".join(f"{trial.ratio:.2f} at {trial.tol:.1e}" for trial in result.trials)
    flags = "; warned" * result.warned + "; SILENT MISS" * result.silent_miss
    flags += "; RAISED" * bool(result.raised)
    seconds = f"{result.seconds:.1f} s, reference {result.reference_seconds:.1f}"
    print(f"{result.name}: {ratios}{flags} ({seconds})")
    for trial in result.trials:
        for message in trial.warnings:
            print(f"    at {trial.tol:.1e}: {message}")
    print(result.raised, end="", flush=True)


def summarise(results: list[Result]) -> None:
    """Print a row for each family. The worst ratio is of the trials that did not warn."""
    groups = {name: [r for r in results if family_of(r.seed) == name] for name in FAMILIES}
    print(f"\n{'family':18} problems  silent misses  warned  raised  worst ratio  seconds")
    for name, group in (groups | {"all": results}).items():
        if not group:
            continue
        misses = sum(result.silent_miss for result in group)
        warned = sum(result.warned for result in group)
        raised = sum(bool(result.raised) for result in group)
        ratios = [trial.ratio for r in group for trial in r.trials if not trial.warnings]
        seconds = sum(result.seconds for result in group)
        print(
            f"{name:18} {len(group):8} {misses:14} {warned:7} {raised:7} "
            f"{max(ratios, default=0):12.3g} {seconds:8.0f}"
        )


def failures(results: list[Result]) -> list[str]:
    missed = [result.seed for result in results if result.silent_miss]
    raised = [result.seed for result in results if result.raised]
    warned = [result.seed for result in results if result.warned]
    found = [f"silent misses: {missed}"] * bool(missed) + [f"raised: {raised}"] * bool(raised)
    if len(warned) > MOST_WARNED * len(results):
        found.append(f"over {MOST_WARNED:.0%} warned: {warned}")
    return found


def results_of(seeds: list[int], jobs: int, references: str | None) -> Iterator[Result]:
    work = functools.partial(run, references=references)
    if jobs == 1:
        yield from map(work, seeds)
        return
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
        yield from pool.map(work, seeds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int, nargs="?", default=1000, help="the first seed")
    parser.add_argument("count", type=int, nargs="?", default=300, help="how many seeds")
    parser.add_argument("--seeds", type=int, nargs="+", help="these seeds instead")
    parser.add_argument("--family", nargs="+", choices=FAMILIES, help="only the seeds of these")
    parser.add_argument("--jobs", type=int, default=1, help="how many processes")
    parser.add_argument("--references", metavar="DIR", help="keep the reference matrices here")
    options = parser.parse_args()
    if options.jobs < 1 or options.jobs > 1 and common.comm.size > 1:
        parser.error("--jobs must be at least 1, and under mpirun just 1")
    seeds = options.seeds or range(options.first, options.first + options.count)
    seeds = [seed for seed in seeds if family_of(seed) in (options.family or FAMILIES)]
    results = []
    for result in results_of(seeds, options.jobs, options.references):
        results.append(result)
        if common.comm.rank == 0:
            show(result)
    if common.comm.rank == 0:
        summarise(results)
        sys.exit("\n".join(failures(results)) or None)


if __name__ == "__main__":
    main()
