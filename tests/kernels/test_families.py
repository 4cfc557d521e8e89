"""A new family of kernels is one class and one row of the table, as docs/architecture.md shows."""

import re
import sys

import numpy as np
import pytest
from launch import ROOT
from support import dense, energy_error, function, jittered_mesh, p1, reference_matrix

import dolfinx_frac as frac
from dolfinx_frac._kernels.families import FAMILIES


@pytest.mark.slow
def test_the_manuals_example(tmp_path, monkeypatch):
    page = (ROOT / "docs" / "architecture.md").read_text()
    (tmp_path / "gaussian.py").write_text(re.search(r"^```py\n(.*?)^```", page, re.S | re.M)[1])
    monkeypatch.syspath_prepend(tmp_path)
    __import__("gaussian")
    monkeypatch.setitem(FAMILIES, "width", sys.modules["gaussian"].localise)
    kernel, (V, u, v) = frac.FractionalKernel(0.4), p1(jittered_mesh(1, 100))
    kernel.width = 0.2
    exact = reference_matrix(V, 0.4, weight=lambda x, y: np.exp(-25 * (x[0] - y[0]) ** 2))
    assert energy_error(dense(frac.NonlocalForm(u, v, kernel)), exact) <= 1e-4


def test_an_added_family_is_no_plain_power(monkeypatch):
    """Its gradient would otherwise lack the exterior's share, in silence."""
    monkeypatch.setitem(FAMILIES, "decay", FAMILIES["tempering"])
    V = p1(jittered_mesh(1, 20))[0]
    w, kappa = function(V, lambda x: x[0]), function(V, lambda x: 1 + x[0])
    kernel = frac.FractionalKernel(0.3, kappa)
    kernel.decay = 2.0
    energy = frac.NonlocalForm(w, w, kernel, exterior=frac.Exterior(0.3, 1.0))
    with pytest.raises(NotImplementedError, match="Exterior"):
        frac.assemble_vector(frac.derivative(energy, kappa))
