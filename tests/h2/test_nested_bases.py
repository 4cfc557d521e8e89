"""The far field of clouds of points, against direct sums."""

import contextlib

from mpi4py import MPI

import numpy as np
import pytest

from dolfinx_frac._h2.bases import NestedBases
from dolfinx_frac._h2.blocks import PADDING, Blocks
from dolfinx_frac._h2.leaves import ListedModes
from dolfinx_frac._h2.partition import Separation, partition_blocks
from dolfinx_frac._h2.product import FORWARD, add_product
from dolfinx_frac._h2.sampled import SampledModes
from dolfinx_frac._h2.skeleton import Compression
from dolfinx_frac._h2.tree import build_tree
from dolfinx_frac._kernels.power import Power
from dolfinx_frac._runtime.exchange import runs
from dolfinx_frac._runtime.workers import Workers

TOL = 1e-4
ORDERS = {
    "smooth": lambda x: 0.5 + 0.3 * np.sin(2 * x[..., 0] + x[..., 1]),
    "rare": lambda x: np.where(np.arange(len(x))[:, None] % 50 == 7, 0.8, 0.2),
}


@pytest.fixture
def workers():
    with Workers(MPI.COMM_SELF, lambda _: contextlib.nullcontext()) as running:
        yield running


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(("per_cell", "kind"), [(2, ListedModes), (8, SampledModes)])
def test_far_potentials(workers, order, per_cell, kind):
    """Random charges show the mean square of the kernel's error, and 1 that of its mean."""
    rng, n = np.random.default_rng(0), 2048
    x = (rng.uniform(size=(n, 1, 4)) + 0.02 * rng.uniform(size=(n, per_cell, 4))) * [1, 1, 0, 0]
    x[..., 3] = ORDERS[order](x)
    boxes = np.stack([x.min(axis=1), x.max(axis=1)], axis=1)[..., :3].copy()
    tree, sorting = build_tree(boxes, np.full(n, 0.03), np.zeros(n, np.int8), (64, 64, 64))
    partition = partition_blocks(MPI.COMM_SELF, tree, Separation(0.4, 1.0, np.inf, np.inf, True))
    x, weight = x[sorting], rng.uniform(1, 2, (n, per_cell))
    charges = np.stack([rng.normal(size=weight.shape), weight])

    def cells(rows):
        return runs(tree.start[rows], tree.length[rows])

    def points(rows):
        at = cells(rows)
        return x[at].reshape(-1, 4), weight[at].ravel(), per_cell * tree.length[rows]

    goal = Compression(TOL, TOL / 2, TOL / 4, 128, 0.2, 0.8, 2)
    leaves = np.flatnonzero(tree.child < 0)
    bases = NestedBases(workers, Power(2), goal, partition, [leaves], points, np.float32)
    modes, at, where = bases.leaves[0].modes, cells(leaves), bases.coefficients(leaves)
    sources, stored, direct = np.zeros((3, 2, bases.passes.size + PADDING))
    sources[:, where] = modes.restrict(x[at], charges[:, at].reshape(2, -1))
    couplings = bases.couplings(partition.far)[0]
    for source, target in zip(sources, stored, strict=True):
        bases.passes.up(source)
        add_product(couplings, source, target, FORWARD)
    direct[:, :-PADDING] = bases.potentials(partition.far, sources)
    assert isinstance(modes, kind) and bases.rank[tree.child >= 0].any()

    exact, squares = np.zeros(charges.shape), np.zeros(weight.shape)
    for a, b in partition.far[:, :, None]:
        p, q = x[cells(a), :1, None], x[cells(b)].reshape(-1, 4)
        gamma = np.linalg.norm(p[..., :2] - q[:, :2], axis=-1) ** -(2 + p[..., 3] + q[:, 3])
        exact[:, cells(a), :1] += np.einsum(
            "ijk,ck->cij", gamma, charges[:, cells(b)].reshape(2, -1)
        )
        squares[cells(a), :1] += np.sum(gamma**2, axis=-1)
    seen = squares[at, 0] > 0
    for potentials in (stored, direct):
        for y in potentials:
            bases.passes.down(y)
        values = modes.extend(x[at], potentials[:, where]).reshape(2, -1, per_cell)
        error = (values - exact[:, at])[:, seen, 0]
        assert (
            np.mean(error[0] ** 2 / squares[at, 0][seen]) < (2 * (TOL + TOL / 2)) ** 2
        )  # both sides
        assert np.mean((error[1] / exact[1, at, 0][seen]) ** 2) < TOL**2

    # Projecting on two functions that are the same in all cells is to restrict their charges.
    basis, slots = rng.uniform(size=(per_cell, 2)), np.tile(np.int32([0, 1]), (n, 1))
    rank = bases.rank[leaves]
    out = Blocks.zeros(np.column_stack([0 * rank, rank, 0 * rank, 0 * rank + 2]), np.float32)
    modes.project(x[at], weight[at], basis, slots, out)
    expected = modes.restrict(x[at], (basis.T[:, None] * weight[at]).reshape(2, -1))
    sources[:] = 0.0
    sources[:, where] = out.data[:-PADDING].reshape(-1, 2).T
    projected = bases.potentials(partition.far, sources)
    sources[:, where] = expected
    restricted = bases.potentials(partition.far, sources)
    np.testing.assert_allclose(projected, restricted, atol=1e-5 * restricted.max())
