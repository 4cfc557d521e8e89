"""Everything that differs between the supported versions of DOLFINx."""

from typing import Any

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np


def geometry_dofmap(mesh: Any) -> np.ndarray:
    """Return the geometry nodes of each cell."""
    geometry = mesh.geometry
    maps = getattr(geometry, "dofmaps", None)
    return maps[0] if isinstance(maps, list | tuple) else geometry.dofmap


def ghosted_vector(space: Any) -> PETSc.Vec:
    """Return a zero vector with the layout and the ghosts of a function space."""
    index_map, block = space.dofmap.index_map, space.dofmap.index_map_bs
    ghosts = index_map.ghosts.astype(PETSc.IntType)
    size = index_map.size_local * block, index_map.size_global * block
    return PETSc.Vec().createGhost(ghosts, size, block, space.mesh.comm)


def lift(b: PETSc.Vec, form: Any, bcs: list[Any], x0: PETSc.Vec | None, alpha: float) -> None:
    """Call DOLFINx's lifting for one compiled form; versions spell "no x0" differently."""
    extra: dict[str, Any] = {} if x0 is None else {"x0": [x0]}
    dolfinx.fem.petsc.apply_lifting(b, [form], [bcs], alpha=alpha, **extra)


def compiled_space(space: Any) -> Any:
    """Return the C++ function space, whichever of the two layers this one is from."""
    return getattr(space, "_cpp_object", space)
