"""Records of vectors: arrays (..., fields, LANES) whose fields have names."""

import itertools


def offsets_of[Record: tuple[int, ...]](widths: Record) -> Record:
    """Given a named tuple of the fields' widths, return one of the rows where they start."""
    return type(widths)(*itertools.accumulate(widths[:-1], initial=0))  # type: ignore[arg-type]
