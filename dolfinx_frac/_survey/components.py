"""The connected parts of a graph."""

import numpy as np


def components(count: int, first: np.ndarray, second: np.ndarray) -> tuple[int, np.ndarray]:
    """Return the number of components of the graph with these edges, and each node's.

    SciPy's graph routines would add 10 MB to each rank, so roots are hooked to lower ones here.
    """
    root = np.arange(count)
    while len(first):
        np.minimum.at(root, np.maximum(first, second), np.minimum(first, second))
        while np.any((higher := root[root]) != root):
            root = higher
        first, second = root[first], root[second]
        first, second = first[first != second], second[first != second]
    roots, part = np.unique(root, return_inverse=True)
    return len(roots), part
