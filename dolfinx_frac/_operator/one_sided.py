"""The steps that assemble B, K and M for a one-sided kernel.

K is -2 ∫∫ v(x) u(y) γ(x, y), with blocks in both directions, and M has ρ(x) = ∫ γ(x, y) dy as ever.
Both directions take the same points and the same bases, so that most of their errors cancel where
they do. κ(x) is a weight on the rows of the leaves.
"""

import math

import numpy as np

from dolfinx_frac._cells.simplices import ORDER_ROW
from dolfinx_frac._h2.tree import FACET
from dolfinx_frac._h2.two_way import TwoWay
from dolfinx_frac._kernels.one_sided import BothWays, EitherWay, OneWay
from dolfinx_frac._operator.audit import audited_far_field
from dolfinx_frac._operator.far import View
from dolfinx_frac._operator.layout import Layout
from dolfinx_frac._operator.near import FROM_CELLS, FROM_EXTERIOR, NearField, Separated
from dolfinx_frac._operator.sparse import Entries, general_matrix, merged
from dolfinx_frac._operator.steps import FarFields, Steps
from dolfinx_frac._pairs.one_sided import BySide, OneSidedStiffness
from dolfinx_frac._pairs.stiffness import moment_functions
from dolfinx_frac._runtime.collective import extent
from dolfinx_frac._runtime.workers import Workers

_TURNS = 61.8  # of the proxies' direction, over the range of the orders


def _far_fields(workers: Workers, layout: Layout, measured: bool) -> FarFields:
    model, base, comm = layout.model, layout.model.gamma.kernel, layout.model.space.comm
    low, high = extent(comm, model.polynomials[:, ORDER_ROW, 0])
    cells = layout.simplices.diameter[layout.simplices.kind != FACET]
    longest = min(model.gamma.reach, 1.0)
    gauge = math.log2(min(8 * extent(comm, cells)[0], longest) * longest**2) / 3
    turns = _TURNS / max(high - low, 1e-6)
    spanned = EitherWay(base, model.space.dim, gauge, low, turns, base.spare_per_pair)
    columns, rows = (gauge, 0.0), (-gauge, 2.0)
    view = View(OneWay(base, True, gauge), columns, outside=False, spanning=spanned)
    far = audited_far_field(workers, layout, view, measured)
    forward, backward, weighted = (
        far.seen_as(View(OneWay(base, direction, gauge), powers), model.skew_share)
        for direction, powers in ((True, columns), (False, columns), (True, rows))
    )
    couplings = (field.bases.couplings(far.between_cells) for field in (forward, backward))
    return FarFields(forward, weighted, [TwoWay(*pair) for pair in zip(*couplings, strict=True)])


class _NearField(NearField):
    """The near field in both directions."""

    def __init__(self, workers: Workers, layout: Layout) -> None:
        model, base = layout.model, layout.model.gamma.kernel
        gamma = model.gamma._replace(kernel=BothWays(base, model.space.dim, base.spare_per_pair))
        layout = layout._replace(model=model._replace(gamma=gamma))
        super().__init__(workers, layout, OneSidedStiffness(model.space.element.basis), BySide())

    def separated(self) -> Separated:
        """See `NearField`. Only touching cells have moments that are not symmetric."""
        result = super().separated()
        return result._replace(moments=_upper(result.moments, self._task.integrand.cross_size()))


def _upper(moments: np.ndarray, size: int) -> np.ndarray:
    """Return whole matrices of moments that are symmetric, as `moment_functions` lists them."""
    first, second = moment_functions(size)
    return moments[..., first * size + second]


def _singular_entries(
    workers: Workers, layout: Layout, near: NearField, pairs: np.ndarray
) -> tuple[list[Entries], np.ndarray]:
    """Do as `singular_entries`, with all entries off the diagonal. Collective."""
    dofs, size = layout.simplices.dofs, layout.model.space.element.size

    def cross_entries(cells: np.ndarray, cross: np.ndarray) -> Entries:
        first, second = np.broadcast_arrays(dofs[cells[:, 0], :, None], dofs[cells[:, 1], None, :])
        rows, columns = np.stack([first, second], axis=2), np.stack([second, first], axis=2)
        return merged(rows, columns, -cross.reshape(rows.shape), mirror=False)

    # A cell against itself takes a difference quotient, for which float32 is too short.
    exact = _NearField(
        workers, layout._replace(precision=layout.precision._replace(pairs=np.float64))
    )
    alone = pairs[:, 0] == pairs[:, 1]
    entries, moments = near.touching(pairs[~alone], cross_entries)
    more, own = exact.touching(pairs[alone], cross_entries)
    cells = np.flatnonzero(layout.simplices.kind != FACET)
    own = (moments[FROM_CELLS, cells] + own[FROM_CELLS, cells]).reshape(-1, size, size)
    more.append(merged(dofs[cells, :, None], dofs[cells, None, :], own, mirror=False))
    return entries + more, _upper(moments[FROM_EXTERIOR], size)


# The flux is divided by s(x) plus the facets' order 0, where σ is 2 s(x).
ONE_SIDED = Steps(_far_fields, _NearField, _singular_entries, general_matrix, flux=0.5)
