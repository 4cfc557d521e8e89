"""Where a nonlocal term gets its operator: from a fresh look at its inputs, each time.

An operator is reused exactly when the mesh and the sampled coefficients have the fingerprint that
it was built from, so it can't go stale.
"""

import contextlib
import itertools
import weakref
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from dolfinx_frac._cells.kernel import Exterior, FractionalKernel
from dolfinx_frac._cells.model import Model, read_model
from dolfinx_frac._cells.space import Space
from dolfinx_frac._operator.operator import Operator, build_operator
from dolfinx_frac._quadrature.settings import Settings
from dolfinx_frac._runtime.collective import together
from dolfinx_frac._runtime.garbage import collect_garbage, watch
from dolfinx_frac._runtime.workers import Workers


@dataclass(frozen=True)
class _Label:
    fingerprint: int
    token: int  # the same on all ranks, and different for each operator
    mesh: Any  # kept alive for its communicator
    weight: Any  # kept alive because its identity is in the fingerprint


_LIVE: weakref.WeakKeyDictionary[Operator, _Label] = weakref.WeakKeyDictionary()
_COUNTER = itertools.count()


@dataclass(eq=False)
class Source:
    """The inputs of one nonlocal term, and its latest operator."""

    space: Space
    kernel: FractionalKernel
    exterior: Exterior | None
    settings: Settings
    _latest: Operator | None = None

    @contextlib.contextmanager
    def reading(self, nonzero: np.ndarray) -> Iterator[tuple[Workers, Model]]:
        """Read the inputs, for functions that may be nonzero at these local dofs. Collective."""
        with Workers(self.space.comm, dolfinx.common.Timer) as workers:
            with workers.stage("coefficients"):
                model = read_model(workers, self.space, self.kernel, self.exterior, self.settings)
            with together(self.space.comm):
                if np.any(model.rigid & nonzero):
                    raise ValueError(
                        "The energy is infinite: u is free or nonzero at a dof on the mesh's "
                        "boundary where s + s_exterior >= 1, and the exterior has u = 0. Add a "
                        "Dirichlet condition u = 0 on the boundary facets; for nonzero data, mesh "
                        "a collar and let the data fall to 0 at its outer boundary."
                    )
            if model.weight:
                workers.watch = model.weight.check
            yield workers, model

    def operator(self, constrained: np.ndarray, nonzero: np.ndarray) -> Operator:
        """Return an operator that is right in the rows of all but the constrained dofs.

        Both arguments are masks of the local dofs. Collective.
        """
        passive = constrained[self.space.cell_dofs].all(axis=1)
        with self.reading(nonzero) as (workers, model):
            operator = self._find(model.fingerprint, passive)
            if operator is None:
                self._latest = self.kernel._latest = None
                watch(self.space.mesh)
                collect_garbage(self.space.comm)
                operator = build_operator(workers, model, passive)
                token = self.space.comm.bcast(
                    next(_COUNTER) * MPI.COMM_WORLD.size + MPI.COMM_WORLD.rank
                )
                _LIVE[operator] = _Label(
                    model.fingerprint, token, self.space.mesh, self.kernel.weight
                )
        self._latest = self.kernel._latest = operator
        return operator

    def _find(self, fingerprint: int, passive: np.ndarray) -> Operator | None:
        """Return a living operator that serves on every rank; ranks collect garbage apart."""
        usable = {
            label.token: operator
            for operator, label in list(_LIVE.items())
            if label.fingerprint == fingerprint
            and label.mesh is self.space.mesh
            and not np.any(operator.passive & ~passive)
        }
        common = set.intersection(*self.space.comm.allgather(set(usable)))
        return usable[min(common)] if common else None
