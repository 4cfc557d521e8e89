"""Finds cells that overlap, and cells that touch without sharing vertices there."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_frac._survey.boxes import Delivery, around, meeting
from dolfinx_frac._survey.shapes import feasible, frames, locate, shrunk

_DEPTH = 4  # tolerances by which cells must enter each other to overlap


class Contacts(NamedTuple):
    """Masks of the owned cells. The search ends at the first overlaps."""

    overlapping: np.ndarray
    touching: np.ndarray


def contacts_in_domain(
    comm: MPI.Comm, x: np.ndarray, boundary: np.ndarray, tolerance: np.ndarray
) -> Contacts:
    """Search a mesh with tdim = gdim whose other facets each have a cell on either side.

    The number of cells that cover a point then changes only across boundary facets. So cells
    overlap if and only if some facet, moved a little into its own cell, meets another cell; and
    they touch if it does so when moved a little outwards. Collective.
    """
    size, count = len(x), x.shape[2]
    opposite, parent = np.nonzero(boundary)
    order = (opposite + np.arange(1, size + 1)[:, None]) % size  # the facet's vertices come first
    parents = x[order, :, parent].transpose(0, 2, 1)
    boxes = around(parents[0] + shrunk(parents[:-1] - parents[0]), _DEPTH * tolerance[parent])
    cells = around(x)
    delivery = Delivery(comm, boxes, cells)
    parents, limit = delivery.send(parents), delivery.send(tolerance[parent])
    owner = delivery.send(np.stack([np.full(len(parent), comm.rank), parent]))
    own = np.where(owner[0] == comm.rank, owner[1], -1)
    gradient = frames(parents)[-1]
    inverse_height = np.linalg.norm(gradient, axis=0)
    facets = shrunk(parents[:-1] - parents[0])
    inwards = (parents[-1] - parents[0] - facets) * (_DEPTH * limit * inverse_height)
    outwards = -gradient / inverse_height
    found = Contacts(np.zeros(count, bool), np.zeros(count, bool))
    for i, j in meeting(delivery.send(boxes), cells):
        i, j = i[own[i] != j], j[own[i] != j]
        frame = frames(x.take(j, axis=2))
        offsets = facets.take(i, axis=2) + (parents[0].take(i, axis=1) - x[0].take(j, axis=1))
        outside = outwards.take(i, axis=1) * np.minimum(limit[i], tolerance[j])
        for mask, move in zip(found, (inwards.take(i, axis=2), outside), strict=True):
            mask[j[feasible(locate(offsets + move, frame, size - 1)[0])]] = True
        if found.overlapping.any():
            break
    return found


def contacts_on_manifold(
    comm: MPI.Comm, x: np.ndarray, vertices: np.ndarray, boundary: np.ndarray, tolerance: np.ndarray
) -> Contacts:
    """Search a curve or a surface, where any cell may meet any other. Collective.

    Cells overlap if they lie in one line or plane and share a part of it. They touch if they meet
    in any other way than in shared vertices and edges.
    """
    tdim, count = len(x) - 1, x.shape[2]
    cells, frame, at_rim = around(x, tolerance), frames(x), boundary.any(axis=0)
    delivery = Delivery(comm, cells, cells)
    y, their_vertices, their_tolerance = (delivery.send(each) for each in (x, vertices, tolerance))
    owner = delivery.send(np.stack([np.full(count, comm.rank), np.arange(count)]))
    own, their_rim = np.where(owner[0] == comm.rank, owner[1], -1), delivery.send(at_rim)
    found = Contacts(np.zeros(count, bool), np.zeros(count, bool))
    for i, j in meeting(delivery.send(cells), cells):
        shared = (their_vertices.take(i, axis=1)[:, None] == vertices.take(j, axis=1)).any(axis=1)
        common = shared.sum(axis=0)
        # Triangles around an inner vertex cannot overlap unless others do too.
        keep = (own[i] != j) & ((common != tdim - 1) | (common == 0) | their_rim[i] | at_rim[j])
        i, j, shared = i[keep], j[keep], shared[:, keep]
        limit = np.minimum(their_tolerance[i], tolerance[j])
        offsets = y.take(i, axis=2) - x[0].take(j, axis=1)
        inside, off = locate(offsets, frame.take(j, axis=2), tdim)
        in_plane = (np.abs(off) <= _DEPTH * limit).all(axis=(0, 1))
        found.overlapping[j[in_plane][feasible(shrunk(inside[..., in_plane]))]] = True
        if found.overlapping.any():
            break
        # Cells with shared vertices meet elsewhere only if the rest of one meets the other.
        rest = np.where(shared, shared.argmin(axis=0), np.arange(tdim + 1)[:, None])
        length = np.abs(offsets[1:] - offsets[0]).max(axis=(0, 1))
        values = np.concatenate([inside, limit + off, limit - off], axis=1)
        values = shrunk(np.take_along_axis(values, rest[:, None], axis=0), -_DEPTH * limit / length)
        found.touching[j[feasible(values)]] = True
    return found
