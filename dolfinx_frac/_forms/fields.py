"""PETSc vectors with one field or several, as nests or in DOLFINx's monolithic layout."""

import contextlib
from collections.abc import Iterator, Sequence

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_frac._cells.versions import ghosted_vector, monolithic_vector
from dolfinx_frac._forms.embedding import sizes
from dolfinx_frac._forms.nest_vectors import nest_of
from dolfinx_frac._runtime.collective import together
from dolfinx_frac._runtime.exchange import offsets


def fields_of(vector: PETSc.Vec) -> list[PETSc.Vec]:
    """Return the parts of a nest, or the vector itself."""
    if not isinstance(vector, PETSc.Vec):
        raise TypeError(
            f"Vectors must be PETSc.Vec, not {type(vector).__name__}. For a fem.Function f, "
            "pass f.x.petsc_vec."
        )
    return list(vector.getNestSubVecs()) if vector.getType() == "nest" else [vector]


def create_vector(spaces: Sequence[fem.FunctionSpace], nested: bool) -> PETSc.Vec:
    """Return a ghosted zero vector: a nest, or one with all owned entries before all ghosts."""
    if nested:
        return nest_of([ghosted_vector(space) for space in spaces])
    if len(spaces) == 1:
        return ghosted_vector(spaces[0])
    vector = monolithic_vector(spaces)
    vector.setAttr("_blocks", tuple(tuple(starts.tolist()) for starts in _starts(spaces)))
    with vector.localForm() as local:
        local.set(0.0)
    return vector


def _ghost_count(space: fem.FunctionSpace) -> int:
    return space.dofmap.index_map.num_ghosts * space.dofmap.index_map_bs


def _starts(spaces: Sequence[fem.FunctionSpace]) -> tuple[np.ndarray, np.ndarray]:
    """Return where each field's owned entries start in a monolithic vector, and its ghosts."""
    owned = offsets(np.array([sizes(space)[0] for space in spaces]))
    return owned, owned[-1] + offsets(np.array([_ghost_count(space) for space in spaces]))


@contextlib.contextmanager
def local_arrays(
    vectors: PETSc.Vec | Sequence[PETSc.Vec],
    spaces: Sequence[fem.FunctionSpace | None],
    name: str,
    *,
    ghosts: bool,
    write: bool,
) -> Iterator[list[np.ndarray]]:
    """Yield a copy of each field's entries, owned and then ghost ones. Collective.

    Args:
        vectors: A vector with these fields, or a list with one for each.
        spaces: The fields' spaces; None for one that is not to be touched.
        name: For messages.
        ghosts: Whether the vectors must have ghosts. If they need not and don't, zeros stand in.
        write: Whether to copy the entries back.
    """
    parts = [p for v in vectors for p in fields_of(v)] if isinstance(vectors, Sequence) else None
    parts = fields_of(vectors) if parts is None else parts
    groups = [[space] for space in spaces] if len(parts) == len(spaces) else [list(spaces)]
    if len(groups) != len(parts) or (len(groups[0]) > 1 and any(V is None for V in spaces)):
        raise ValueError(f"{name} has {len(parts)} field(s), but the forms have {len(spaces)}.")
    with contextlib.ExitStack() as stack:
        arrays: list[np.ndarray] = []
        for part, group in zip(parts, groups, strict=True):
            if group[0] is None:
                arrays.append(np.zeros(0))
            else:
                arrays += stack.enter_context(_copies(part, group, name, ghosts, write))
        yield arrays


@contextlib.contextmanager
def _copies(
    vector: PETSc.Vec, spaces: Sequence[fem.FunctionSpace], name: str, ghosts: bool, write: bool
) -> Iterator[list[np.ndarray]]:
    owned, ghost = _starts(spaces)
    with vector.localForm() as local:
        stored = local if local.handle else vector
        count = stored.getLocalSize()
        with together(vector.comm.tompi4py()):
            if vector.getLocalSize() != owned[-1]:
                raise ValueError(f"{name} is not a vector of the form's function space.")
            if count != ghost[-1] and (ghosts or count != owned[-1]):
                raise ValueError(
                    f"{name} lacks the ghost entries of the form's function space. Take it from "
                    "assemble_vector, or from a Function f as f.x.petsc_vec."
                )
        whole = np.pad(stored.array_r, (0, ghost[-1] - count))
        places = [
            np.r_[owned[k] : owned[k + 1], ghost[k] : ghost[k + 1]] for k in range(len(spaces))
        ]
        arrays = [whole[place] for place in places]
        yield arrays
        if write:
            whole[np.concatenate(places)] = np.concatenate(arrays)
            stored.array[:] = whole[:count]
    if write:
        vector.stateIncrease()  # or PETSc would remember its old norm
