"""The blocks between pairs of clusters, in both directions."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dolfinx_frac._h2.product import BOTH, FORWARD, TRANSPOSED, add_product
from dolfinx_frac._h2.strips import Strips


class TwoWay(NamedTuple):
    """The matrix ``forward + backwardᵀ``. If these are one object, it is stored and read once."""

    forward: Strips
    backward: Strips

    @classmethod
    def mirrored(cls, strips: Strips, sign: int = 1) -> "TwoWay":
        """Return the matrix of these blocks and their transposes: symmetric, or skew for -1."""
        if sign == 1:
            return cls(strips, strips)
        table = strips.table.copy()
        table["scale"] *= sign
        return cls(strips, strips._replace(table=table))

    @property
    def symmetric(self) -> bool:
        """Whether both directions have the same blocks."""
        return self.forward is self.backward

    @property
    def transposed(self) -> "TwoWay":
        """The transpose, which shares the blocks."""
        return TwoWay(self.backward, self.forward)

    @property
    def _stored(self) -> list[Strips]:
        return [self.forward] if self.symmetric else [self.forward, self.backward]

    @property
    def entries(self) -> int:
        """How many numbers are stored."""
        return sum(strips.entries for strips in self._stored)

    @property
    def nbytes(self) -> int:
        """Bytes held."""
        return sum(strips.nbytes for strips in self._stored)

    def split(self, shares: np.ndarray) -> list["TwoWay"]:
        """Return views whose numbers of entries are in proportion to the shares."""
        parts = [strips.split(shares) for strips in self._stored]
        return [TwoWay(*pair) for pair in zip(parts[0], parts[-1], strict=True)]

    def add_product(self, x: np.ndarray, y: np.ndarray) -> None:
        """Add the matrix times x to y; they are as `product.add_product` takes them."""
        if self.symmetric:
            add_product(self.forward, x, y, BOTH)
        else:
            add_product(self.forward, x, y, FORWARD)
            add_product(self.backward, x, y, TRANSPOSED)

    def to_sparse(self, size: int, shift: int = 0) -> csr_array:
        """Return a square matrix that has this one from row and column ``shift`` on."""
        parts = [strips.to_sparse(size, shift) for strips in self._stored]
        return parts[0] + parts[-1].T
