"""Runs the tests marked `parallel` under the real launcher. They also run on one rank."""

import pytest
from launch import ROOT, launch


@pytest.mark.parametrize(
    ("ranks", "selection"),
    [
        (2, "test_distribution or leak"),
        (3, "not leak"),
        (5, "test_distribution"),
    ],
)
def test_ranks(ranks, selection):
    arguments = (
        "-m",
        "pytest",
        "-xq",
        "-p",
        "no:cacheprovider",
        "-k",
        selection,
        "-m",
        "parallel",
        ROOT / "tests",
    )
    assert launch(*arguments, ranks=ranks).count(" passed") == ranks
