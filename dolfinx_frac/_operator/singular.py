"""B: the sparse matrix of the pairs of cells that touch, where the kernel is singular.

`_pairs.touching` and `_pairs.duffy` integrate a pair. With C its cross terms and D its two cells'
moments, and as the pair occurs twice in the double integral, it adds to B

    2 [ D_first     -C      ]
      [  -Cᵀ     D_second   ]

at the two cells' dofs, some of which are the same.
"""

from petsc4py import PETSc

import numpy as np

from dolfinx_frac._operator.layout import Layout
from dolfinx_frac._operator.near import FROM_CELLS, FROM_EXTERIOR, NearField
from dolfinx_frac._operator.sparse import Entries, cell_entries, merged, symmetric_matrix
from dolfinx_frac._runtime.workers import Workers


def assemble_singular(
    workers: Workers, layout: Layout, near: NearField, pairs: np.ndarray
) -> tuple[PETSc.Mat, np.ndarray]:
    """Integrate the touching pairs. Collective.

    Returns:
        B; and the moments of the pairs of a cell and a boundary facet, which belong to M.
    """
    space, dofs = layout.model.space, layout.simplices.dofs

    def cross_entries(cells: np.ndarray, cross: np.ndarray) -> Entries:
        return merged(dofs[cells[:, 0], :, None], dofs[cells[:, 1], None, :], -cross)

    entries, moments = near.touching(pairs, cross_entries)
    entries += cell_entries(workers, layout, moments[FROM_CELLS])
    matrix = symmetric_matrix(space, entries, np.zeros(space.owned), 2 * layout.model.scale)
    return matrix, moments[FROM_EXTERIOR]
