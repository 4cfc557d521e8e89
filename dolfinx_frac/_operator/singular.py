"""B: the sparse matrix of the pairs of cells that touch, where the kernel is singular.

`_pairs.touching` and `_pairs.duffy` integrate a pair. With C its cross terms and D its two cells'
moments, and as the pair occurs twice in the double integral, it adds to B

    2 [ D_first     -C      ]
      [  -Cᵀ     D_second   ]

at the two cells' dofs, some of which are the same. Alone, C and D may diverge. For continuous
functions they are therefore taken of the differences φ(x) - φ(z) over t, with t² in the radial
weight, and only the sum above has a meaning. On layers of thin cells, B also takes the close pairs.
"""

import numpy as np

from dolfinx_frac._operator.layout import Layout
from dolfinx_frac._operator.near import FROM_CELLS, FROM_EXTERIOR, NearField
from dolfinx_frac._operator.sparse import Entries, cell_entries, merged
from dolfinx_frac._runtime.workers import Workers


def singular_entries(
    workers: Workers, layout: Layout, near: NearField, pairs: np.ndarray
) -> tuple[list[Entries], np.ndarray]:
    """Integrate the touching pairs. Collective.

    Returns:
        The entries above B's diagonal, but for the factor 2 and the model's scale; and the moments
        of the pairs of a cell and a boundary facet, which belong to M.
    """
    dofs = layout.simplices.dofs

    def cross_entries(cells: np.ndarray, cross: np.ndarray) -> Entries:
        return merged(dofs[cells[:, 0], :, None], dofs[cells[:, 1], None, :], -cross)

    entries, moments = near.touching(pairs, cross_entries)
    entries += cell_entries(workers, layout, moments[FROM_CELLS])
    return entries, moments[FROM_EXTERIOR]
