"""Points in space and in a simplex, as tuples of numbers or of vectors."""

from dolfinx_frac._runtime.jit import inlined
from dolfinx_frac._simd.lanes import Array, Vector, load, spread, store

type Triple = tuple[Vector, Vector, Vector]
type Barycentric = tuple[Vector, Vector, Vector, Vector]  # padded with zeros


@inlined
def dot(a: Triple, b: Triple) -> Vector:
    """Return the scalar product."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def minus(a: Triple, b: Triple) -> Triple:
    """Return the difference."""
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inlined
def between(a: Barycentric, b: Barycentric, t: Vector) -> Barycentric:
    """Return a + t (b - a)."""
    first, second = a[0] + (b[0] - a[0]) * t, a[1] + (b[1] - a[1]) * t
    return first, second, a[2] + (b[2] - a[2]) * t, a[3] + (b[3] - a[3]) * t


@inlined
def load_triple(records: Array, i: int, field: int) -> Triple:
    """Return three consecutive rows of record i."""
    x, y = load(records, (i, field)), load(records, (i, field + 1))
    return x, y, load(records, (i, field + 2))


@inlined
def load_four(records: Array, i: int, field: int) -> Barycentric:
    """Return four consecutive rows of record i."""
    a, b = load(records, (i, field)), load(records, (i, field + 1))
    return a, b, load(records, (i, field + 2)), load(records, (i, field + 3))


@inlined
def store_four(records: Array, i: int, field: int, values: Barycentric) -> None:
    """Set four consecutive rows of record i."""
    store(records, (i, field), values[0])
    store(records, (i, field + 1), values[1])
    store(records, (i, field + 2), values[2])
    store(records, (i, field + 3), values[3])


@inlined
def spread_four(like: Array, table: Array, row: int) -> Barycentric:
    """Return a row of a table with four columns, in every lane and in the precision of ``like``."""
    a, b = spread(like, table[row, 0]), spread(like, table[row, 1])
    return a, b, spread(like, table[row, 2]), spread(like, table[row, 3])
