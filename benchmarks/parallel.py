"""Speed-up on 2 ranks and 2 threads, memory on 8 ranks, and the traffic of a product.

Run it without mpirun; it starts the ranks itself. Each time is the least of three rounds. Two
separate serial runs at once show what speed-up the machine allows: virtual cores may be shared.
"""

import common  # isort: skip
import json
import sys
from concurrent.futures import ThreadPoolExecutor

import psutil
from dolfinx import fem, mesh
from meshes import zero_on_boundary
from support import operator_of
from ufl import TestFunction, TrialFunction

import dolfinx_frac as frac


def measure(n: int) -> None:
    """Assemble on n x n squares, with a smooth order and an exterior."""
    comm = common.comm
    common.warm_up()
    idle = psutil.Process().memory_info().rss
    V = fem.functionspace(mesh.create_unit_square(comm, n, n), ("Lagrange", 1))
    u, v, bcs = TrialFunction(V), TestFunction(V), [zero_on_boundary(V)]
    kernel, kept = frac.FractionalKernel(common.smooth_order), []
    a = frac.NonlocalForm(u, v, kernel, exterior=frac.Exterior(0.5))
    time = common.seconds(lambda: kept.append(frac.assemble_matrix(a, bcs)))
    smooth = operator_of(a).smooth[0]
    mine = common.peak_bytes() - idle, *smooth.traffic(), smooth.nbytes
    peak, messages, sent, size = map(max, zip(*comm.allgather(mine), strict=True))
    product = common.product_seconds(kept[0])
    figures = dict(assembly=time, product=product, peak=peak, size=size)
    if comm.rank == 0:
        print(json.dumps(figures | dict(messages=messages, sent=sent)))


def one_round() -> list[dict]:
    """Measure one core, two ranks, two threads, and the slower of two serial runs at once."""
    runs = [common.rerun(512, **setup) for setup in ({}, {"ranks": 2}, {"OMP_NUM_THREADS": "2"})]
    with ThreadPoolExecutor(2) as pool:
        return [*runs, max(pool.map(common.rerun, [512] * 2), key=lambda run: run["assembly"])]


def main() -> None:
    rounds = [one_round() for _ in range(3)]
    one, two, threads, separate = (
        {key: min(run[key] for run in runs) for key in runs[0]}
        for runs in zip(*rounds, strict=True)
    )
    eight = common.rerun(512, ranks=8)
    print(f"261,121 unknowns on one core: {one['assembly']:.1f} s, product {one['product']:.3f} s,")
    print(f"K takes {one['size'] / 1e6:.0f} MB, the peak above idle is {one['peak'] / 1e6:.0f} MB")
    for runs in rounds:
        times = ", ".join(f"{run['assembly']:.1f}" for run in runs)
        print(f"a round on one core, 2 ranks, 2 threads, and as two separate runs: {times} s")
    print(f"two separate runs at once: {2 * one['assembly'] / separate['assembly']:.2f} times")
    common.verdict("assembly on 2 ranks", one["assembly"] / two["assembly"], 1.7, False, " times")
    print(f"product on 2 ranks: {one['product'] / two['product']:.2f} times")
    common.verdict("on 2 threads", one["assembly"] / threads["assembly"], 1.7, False, " times")
    common.verdict("largest peak on 8 ranks over serial", eight["peak"] / one["peak"], 0.25)
    print("K's traffic on the busiest rank, with about 4,000 unknowns on each:")
    print("| ranks | messages | kB |\n| --- | --- | --- |")
    for ranks in (2, 4, 8, 16):
        result = common.rerun(round(64 * ranks**0.5), ranks=ranks)
        print(f"| {ranks} | {result['messages']} | {result['sent'] / 1e3:.1f} |", flush=True)
    print(f"with 33,000 unknowns on each of 8: {eight['messages']}, {eight['sent'] / 1e3:.1f} kB")


if __name__ == "__main__":
    measure(*map(int, sys.argv[1:])) if sys.argv[1:] else main()
