"""Where a nonlocal term gets its operator: from a fresh look at its inputs, each time.

An operator is reused exactly when the mesh and the sampled coefficients have the fingerprint that
it was built from, so it can't go stale. Terms that ask together and have one fingerprint get one
operator, which serves the rows that any of them needs.
"""

import itertools
import weakref
from collections.abc import Callable, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_frac._cells.finiteness import require_finite_energy
from dolfinx_frac._cells.space import Space
from dolfinx_frac._forms.source import Source
from dolfinx_frac._operator.operator import Operator
from dolfinx_frac._operator.term import build_term
from dolfinx_frac._runtime.collective import anywhere
from dolfinx_frac._runtime.garbage import collect_garbage, watch


class Request(NamedTuple):
    """A term's need of an operator. The masks are of the host's local dofs."""

    source: Source
    host: Space
    needed: np.ndarray  # the rows that must be right
    nonzero: np.ndarray  # where the functions that it is applied to may differ from zero
    operands: list[np.ndarray] | None = None  # their owned values, if they are known
    transposed: bool = False  # whether the rows are to stand for u, and the columns for v

    @property
    def passive(self) -> np.ndarray:
        """A mask of the owned cells whose pairs with each other may be left out."""
        return ~self.needed[self.host.cell_dofs].any(axis=1)

    def joined(self, other: "Request") -> "Request":
        """Return one request that serves this and another with its source and host."""
        return self._replace(
            needed=self.needed | other.needed,
            nonzero=self.nonzero | other.nonzero,
            operands=self.operands and other.operands and self.operands + other.operands,
        )


class _Label(NamedTuple):
    fingerprint: int
    token: int  # the same on all ranks, and different for each operator
    mesh: object  # kept alive for its communicator
    weight: Callable[[], object]  # returns it while it lives; its identity is in the fingerprint


_LIVE: weakref.WeakKeyDictionary[Operator, _Label] = weakref.WeakKeyDictionary()
# For the next form on a kernel: its last operator on each element.
_KEPT: weakref.WeakKeyDictionary[object, dict[object, Operator]]
_KEPT = weakref.WeakKeyDictionary()
_COUNTER = itertools.count()


def find_operators(requests: Sequence[Request]) -> list[Operator]:
    """Return an operator for each request, building as few as will do. Collective."""
    joint: dict[tuple[Source, Space], Request] = {}
    for request in requests:
        key = request.source, request.host
        joint[key] = joint[key].joined(request) if key in joint else request
    operators = {(r.source, r.host): _operator(r) for r in _pooled(list(joint.values()))}
    found = [(operators[r.source, r.host], r.transposed) for r in requests]
    return [operator.transposed if transposed else operator for operator, transposed in found]


def _pooled(requests: list[Request]) -> list[Request]:
    """Let the requests for one operator need the same rows. Collective."""
    for host in dict.fromkeys(request.host for request in requests):
        rivals = [k for k, request in enumerate(requests) if request.host is host]
        masks = [requests[k].passive for k in rivals]
        if len(masks) == 1 or not anywhere(host.comm, np.any(masks != masks[0])):
            continue
        groups: dict[int, list[int]] = {}
        for k in rivals:
            with requests[k].source.reading(host) as (_, model):
                groups.setdefault(model.fingerprint, []).append(k)
        for group in groups.values():
            needed = np.any([requests[k].needed for k in group], axis=0)
            for k in group:
                requests[k] = requests[k]._replace(needed=needed)
    return requests


def _operator(request: Request) -> Operator:
    source, host, passive = request.source, request.host, request.passive
    kept, element = _KEPT.setdefault(source.given_kernel, {}), host.function_space.ufl_element()
    weight = getattr(source.given_kernel, "weight", None)
    with source.reading(host) as (workers, model):
        require_finite_energy(model, request.nonzero, request.operands)
        operator = _find(host, model.fingerprint, weight, passive)
        if operator is None:
            source.latest.pop(host, None)
            kept.pop(element, None)
            watch(host.mesh)
            collect_garbage(host.comm)
            operator = build_term(workers, model, passive)
            workers.confirm()  # before others can find it
            token = host.comm.bcast(next(_COUNTER) * MPI.COMM_WORLD.size + MPI.COMM_WORLD.rank)
            _LIVE[operator] = _Label(model.fingerprint, token, host.mesh, _reference(weight))
    source.latest[host] = kept[element] = operator
    return operator


def _reference(weight: object) -> Callable[[], object]:
    """Refer weakly if possible: a bound method's owner may hold the operator."""
    try:
        return weakref.ref(weight)
    except TypeError:
        return lambda: weight


def _find(host: Space, fingerprint: int, weight: object, passive: np.ndarray) -> Operator | None:
    """Return a living operator that serves on every rank; ranks collect garbage apart."""
    usable = {
        label.token: operator
        for operator, label in list(_LIVE.items())
        if label.fingerprint == fingerprint
        and host.is_on(label.mesh)
        and label.weight() is weight
        and not np.any(operator.passive & ~passive)
    }
    common = set.intersection(*host.comm.allgather(set(usable)))
    return usable[min(common)] if common else None
