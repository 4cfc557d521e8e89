"""Runs in PyNucleus's own interpreter, for `peer.py`: python peer_side.py job.npz result.npz."""

import sys
import time
import timeit

import numpy as np
from PyNucleus import dofmapFactory, fractionalOrderFactory, kernelFactory
from PyNucleus_fem.mesh import mesh2d
from scipy.spatial import KDTree

job = np.load(sys.argv[1])
x, cells = job["x"], job["cells"].astype(np.int32)
clockwise = np.linalg.det(x[cells[:, 1:]] - x[cells[:, :1]]) < 0
cells[clockwise] = cells[clockwise, ::-1]  # its boundary normals follow the cells' orientation
mesh = mesh2d(x, cells)
dofs = dofmapFactory(f"P{job['degree']}", mesh)  # without the boundary's
(left, right), horizon = job["orders"], float(job["horizon"])
order = left if left == right else fractionalOrderFactory("leftRight", left, right)
kernel = kernelFactory("fractional", dim=2, s=order, horizon=horizon, normalized=False)

start = time.perf_counter()
matrix = dofs.assembleNonlocal(kernel, matrixFormat="H2" if horizon == np.inf else "sparse")
assembly = time.perf_counter() - start

theirs = KDTree(job["nodes"]).query(dofs.getDoFCoordinates())[1]
probes = np.ascontiguousarray(job["probes"][:, theirs])
energies = [2 * w @ (matrix * w) for w in probes]  # its form carries a factor 1/2
product = min(timeit.repeat(lambda: matrix * probes[-1], number=5, repeat=20)) / 5

size = matrix.getMemorySize()
np.savez(sys.argv[2], assembly=assembly, product=product, nbytes=size, energies=energies)
