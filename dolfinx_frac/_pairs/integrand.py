"""What the shared loops are given: a kernel, an integrand, and quadrature rules."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import DTypeLike

from dolfinx_frac._kernels.kernel import Kernel, KernelValues, PointPairs
from dolfinx_frac._quadrature.rules import SimplexRules
from dolfinx_frac._runtime.jit import inlined
from dolfinx_frac._runtime.parts import part
from dolfinx_frac._simd.geometry import Barycentric
from dolfinx_frac._simd.lanes import Array, Vector, aligned


class Node(NamedTuple):
    """Where a point p of a rule stands for the point x = z + t (p - z) of a Duffy map.

    Both values of t are multiplied by the point's ``reach``. Separated cells have t = 1.
    """

    z: Barycentric
    basis_t: float  # for the basis functions
    coefficient_t: float  # for s and κ: the same, or the map's ``anchor_t`` at an anchor
    continuous: bool  # if so, the basis functions' differences are divided by t


class Workspace(NamedTuple):
    """One thread's small arrays."""

    kernel: KernelValues
    sums: Array  # (pairs, LANES) of γ, over the nodes of a Duffy map
    spare: Array  # (rows, LANES) holds nothing between two calls


class Window(Protocol):
    """A factor on γ that may be negative. It is implemented as a `part`."""

    def apply(self, value: Vector, xs: Array, i: int, ys: Array, j: int) -> Vector:
        """Return γ between two points times the factor."""


@part
class NoWindow(NamedTuple):
    """The `Window` 1."""

    unused: int = 0

    @inlined
    def apply(self, value: Vector, xs: Array, i: int, ys: Array, j: int) -> Vector:
        return value


class Integrand(Protocol):
    """What multiplies γ, and what is kept of the integrals. It is implemented as a `part`.

    A pair of cells yields *cross* terms, a square matrix that belongs to the pair, and *moments*,
    which belong to either cell.
    """

    @property
    def point_fields(self) -> int:
        """How many fields it keeps in a point, from ``POINT.integrand`` on."""

    @property
    def simplex_fields(self) -> int:
        """How many fields it keeps at the end of a simplex."""

    @property
    def spare_rows(self) -> int:
        """How many rows of `Workspace.spare` it needs."""

    def moment_count(self) -> int:
        """Return the number of moments of a cell."""

    def cross_size(self) -> int:
        """Return the number of rows and columns of the cross terms."""

    def cross_width(self) -> int:
        """Return the number of columns with their padding."""

    def interacting_fields(self) -> int:
        """Return how many of its point fields, from the first on, `accumulate` reads."""

    def load_cell(self, cell: int, simplex: Array, lane: int) -> None:
        """Fill its fields of a simplex."""

    def prepare(self, simplex: Array, node: Node, points: Array, n: int, spare: Array) -> None:
        """Fill its fields of n points that have their weights, and zero their potentials."""

    def accumulate(
        self,
        xs: Array,
        ys: Array,
        pairs: PointPairs,
        kernel: Kernel,
        window: Window,
        work: Workspace,
        out: "Cross",
    ) -> None:
        """Sum over pairs whose γ is in ``work``, times the window and the ``factor`` of the xs.

        Sets the potentials of the xs, and adds to those of the ys and to the cross terms.
        """

    def collect(self, xs: Array, source: Array, n: int, lane: int) -> None:
        """Add the potentials of all lanes of ``source`` to one lane of the xs."""

    def contract(self, points: Array, n: int, moments: Array, spare: Array) -> None:
        """Integrate the points' potentials, and add the result to ``moments`` (count, LANES)."""


class Cross(NamedTuple):
    """Where cross terms go: that of functions a and b is added to ``values[rows[a], b]``."""

    values: Array  # (rows, cross_width, LANES)
    rows: Array


class Weighting(Protocol):
    """How a node of a Duffy map weighs the points. It is implemented as a `part`, see `duffy`."""

    @property
    def directions(self) -> int:
        """1 if γ is symmetric, and else 2: so many rows of cross terms go to a basis function."""

    @property
    def weigh(self) -> Callable[..., None]:
        """Write the points' factors for a node; `duffy.Jointly` has the arguments."""


class Task(NamedTuple):
    """What is integrated, and with which rules."""

    dim: int
    kernel: Kernel
    integrand: Integrand
    rules: SimplexRules
    steps: Array  # of the monomials in which s and κ are given; see `monomial_steps`
    weighting: Weighting
    radial: bool  # whether the kernel reads only the difference of two places

    @property
    def cross_rows(self) -> int:
        """The number of rows of a pair's cross terms."""
        return self.weighting.directions * self.integrand.cross_size()

    def workspace(self, points: int, pairs: int, dtype: DTypeLike) -> Workspace:
        """Make room for rules with this many points on a side, and pairs of points."""
        rows = max(points, len(self.steps) + 4, self.integrand.spare_rows)
        values = KernelValues.allocate(self.kernel, pairs, dtype)
        return Workspace(values, aligned((pairs,), dtype, np.empty), aligned((rows,), dtype))
