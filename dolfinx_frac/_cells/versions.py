"""Everything that differs between the supported versions of DOLFINx."""

from collections.abc import Sequence

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
from dolfinx import fem


def geometry_dofmap(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    """Return the geometry nodes of each cell."""
    geometry = mesh.geometry
    maps = getattr(geometry, "dofmaps", None)
    return maps[0] if isinstance(maps, list | tuple) else geometry.dofmap


def ghosted_vector(space: fem.FunctionSpace) -> PETSc.Vec:
    """Return a zero vector with the layout and the ghosts of a function space."""
    index_map, block = space.dofmap.index_map, space.dofmap.index_map_bs
    ghosts = index_map.ghosts.astype(PETSc.IntType)
    size = index_map.size_local * block, index_map.size_global * block
    return PETSc.Vec().createGhost(ghosts, size, block, space.mesh.comm)


def monolithic_vector(spaces: Sequence[fem.FunctionSpace]) -> PETSc.Vec:
    """Return a vector with the owned entries of all the spaces, and then their ghosts."""
    maps = [(space.dofmap.index_map, space.dofmap.index_map_bs) for space in spaces]
    return dolfinx.cpp.fem.petsc.create_vector_block(maps)


def condition_values(bc: fem.DirichletBC) -> np.ndarray:
    """Return all the values of a condition's Constant or Function."""
    return np.asarray(bc.g.value if hasattr(bc.g, "value") else bc.g.x.array)


def compiled_space(space: fem.FunctionSpace) -> "dolfinx.cpp.fem.FunctionSpace_float64":
    """Return the C++ function space, whichever of the two layers this one is from."""
    return getattr(space, "_cpp_object", space)
