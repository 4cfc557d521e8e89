"""Warnings about Dirichlet conditions that don't do, for this kernel, what they seem to."""

from typing import NamedTuple

import numpy as np
from dolfinx import fem

from dolfinx_frac._cells.model import DIFFERENCES
from dolfinx_frac._cells.simplices import outward_normals
from dolfinx_frac._cells.space import Space
from dolfinx_frac._forms.constraints import constrained_axis
from dolfinx_frac._forms.embedding import Embedding, marked
from dolfinx_frac._forms.exterior_data import unmatched_data
from dolfinx_frac._forms.shell import Axis
from dolfinx_frac._forms.split import SplitForm
from dolfinx_frac._operator.operator import Operator
from dolfinx_frac._runtime.collective import anywhere, warn

_POINT_CONDITIONS = (
    "The problem is ill-posed: with s <= 1/2, a condition on the boundary alone has no effect as "
    "the mesh is refined. Fix u on a volume with volume_constraint; or pass exterior=Exterior(), "
    "and give nonzero data with exterior_condition."
)
_FADING_DATA = (
    "The nonzero boundary data have no effect as the mesh is refined: with s <= 1/2 the solution "
    "feels only its values off the mesh, and the exterior has other values there, by default 0. "
    "Give the data with exterior_condition(value, V) in place of the Dirichlet condition; or mesh "
    "a collar around the domain, and give them on it with volume_constraint."
)


class _Component(NamedTuple):
    embedding: Embedding
    operators: list[Operator]  # between it and itself
    exterior: bool  # whether any of them has one


def warn_of_conditions(form: SplitForm, operators: list[Operator], axis: Axis) -> None:
    """Warn of thin collars, and of conditions on a boundary alone. Collective.

    Args:
        form: A bilinear form.
        operators: One for each of its terms.
        axis: Its trial space, and the dofs that are fixed.
    """
    for component in _components(form, operators):
        if component.exterior:
            continue
        fixed = ~component.embedding.reach(axis.free)
        for horizon in sorted({A.strength.horizon for A in component.operators} - {np.inf}):
            _warn_of_thin_collar(component.embedding.host, fixed, horizon)
        if _lacks_trace(form, component, fixed, fixed):
            warn(axis.space.mesh.comm, _POINT_CONDITIONS)


def warn_of_fading_data(
    form: SplitForm, operators: list[Operator], bcs: list[fem.DirichletBC]
) -> bool:
    """Warn of boundary data that the exterior overrules, and tell if there are any. Collective."""
    components = [component for component in _components(form, operators) if component.exterior]
    space = form.spaces[1]
    if not components:
        return False
    nonzero = unmatched_data(space, bcs)
    if not anywhere(space.mesh.comm, nonzero.any()):
        return False
    free = constrained_axis(space, bcs).free
    for component in components:
        reach = component.embedding.reach
        suspect, owned = reach(nonzero), component.embedding.host.owned
        for operator in component.operators:  # data of infinite energy get an error instead
            suspect[:owned] &= ~operator.must_vanish[:owned]
        if _lacks_trace(form, component, ~reach(free), suspect):
            warn(space.mesh.comm, _FADING_DATA)
            return True
    return False


def _components(form: SplitForm, operators: list[Operator]) -> list[_Component]:
    """Gather the diffusion terms that couple each component with itself."""
    found: dict[tuple, _Component] = {}
    for term, operator in zip(form.terms, operators, strict=True):
        test, trial = (operand.embedding for operand in term.by_number())
        own = test.space == trial.space and test.component == trial.component
        if own and term.source.pairing == DIFFERENCES:
            known = found.get((test.component, test.host), _Component(test, [], False))
            exterior = known.exterior or term.source.exterior is not None
            found[test.component, test.host] = _Component(
                test, [*known.operators, operator], exterior
            )
    return list(found.values())


def _lacks_trace(
    form: SplitForm, component: _Component, fixed: np.ndarray, suspect: np.ndarray
) -> bool:
    """Tell whether suspect dofs are fixed away from any fixed cell, where u has no trace."""
    host, dofs = component.embedding.host, component.embedding.host.cell_dofs
    solid = host.marked(dofs[fixed[dofs].all(axis=1)].ravel())
    # Dofs that were located by their coordinates leave a ragged fringe around a volume.
    fringe = host.marked(dofs[solid[dofs].any(axis=1)].ravel())
    order = np.max([operator.strength.order for operator in component.operators], axis=0)
    found = np.any(order[(fixed & suspect & ~fringe)[: host.owned]] <= 0.5 + 1e-9)
    return anywhere(host.comm, found) and component.embedding.component not in form.diffusing


def _warn_of_thin_collar(host: Space, fixed: np.ndarray, horizon: float) -> None:
    """Warn if the mesh ends, behind a fixed cell, less than a horizon from the free region."""
    from scipy.spatial import KDTree

    dim, topology, passive = host.dim, host.mesh.topology, fixed[host.cell_dofs].all(axis=1)
    if not anywhere(host.comm, passive.any()):
        return
    vertices = topology.connectivity(dim, 0).array.reshape(-1, dim + 1)[: host.cell_count]
    free = marked(topology.index_map(0), 1, vertices[~passive].ravel())[vertices]
    rim = np.flatnonzero(passive & free.any(axis=1))
    points = np.unique(host.corners(rim)[:, : dim + 1][free[rim]], axis=0)
    interface = np.concatenate(host.comm.allgather(points))
    if not len(interface):
        return
    cells, local = host.boundary()
    cells, local = cells[passive[cells]], local[passive[cells]]
    corners = np.take_along_axis(host.corners(cells), local[:, :, None], axis=1)
    distance, nearest = KDTree(interface).query(corners[:, :dim])
    depth = np.einsum(
        "nvc,nc->nv", corners[:, :dim] - interface[nearest], outward_normals(corners, dim)
    )
    # A facet that looks sideways belongs to a natural boundary, not to the back of the collar.
    thickness = distance[depth > 0.7 * distance].min(initial=np.inf)
    message = (
        f"The constrained collar is about {thickness:.3g} thick, thinner than the horizon "
        f"{horizon:.3g}, so free cells miss part of their neighbourhood. Mesh a thicker collar."
    )
    warn(host.comm, message if thickness < horizon * (1 - 1e-6) else None, -thickness)
