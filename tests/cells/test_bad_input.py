"""Bad or unsupported input gets an error, or a warning, that names the cause."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import WORLD, function, p1, unit_mesh

import dolfinx_frac as frac

KERNEL = frac.FractionalKernel(0.5)


def assemble(msh=None, kernel=KERNEL, element=("Lagrange", 1), **options):
    V = fem.functionspace(msh or unit_mesh(2, 4), element)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return frac.assemble_matrix(frac.NonlocalForm(u, v, kernel, **options))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"s": 1.0}, ValueError, r"order s must lie in \[0, 1\)"),
        ({"s": 1 - 1e-8}, ValueError, "1e-7 below 1"),
        ({"s": -0.1}, ValueError, r"\[0, 1\)"),
        ({"s": np.nan}, ValueError, "NaN"),
        ({"s": lambda x: 2 * x[0]}, ValueError, r"\[0, 1\).* in cell"),
        ({"s": lambda x: x / 2}, ValueError, "shape"),
        ({"s": lambda x: 0.5j * x[0]}, TypeError, "real"),
        ({"s": lambda x: None}, TypeError, "real numbers"),
        ({"s": "0.5"}, TypeError, "number"),
        ({"s": np.full(32, 0.5)}, TypeError, "DG"),
        ({"s": 0.5, "kappa": 0}, ValueError, "kappa must be positive"),
        ({"s": 0.5, "kappa": lambda x: 1.0 * (x[0] > 0.5)}, ValueError, "is 0 in cell.*submesh"),
        ({"s": 0.5, "kappa": np.inf}, ValueError, "finite"),
        ({"s": 0.5, "kappa": lambda x: x[0] - 0.5}, ValueError, "kappa must be positive"),
        ({"s": 0.5, "horizon": 0}, ValueError, "horizon"),
        ({"s": 0.5, "tempering": -1}, ValueError, "tempering"),
        ({"s": 0.5, "weight": 2.0}, TypeError, "callable"),
        ({"s": 0.5, "weight": lambda x, y: 1 + x[0]}, ValueError, "symmetric"),
        ({"s": 0.5, "weight": lambda x, y: x[0] + y[0] - 1}, ValueError, "positive"),
        ({"s": 0.5, "weight": lambda x, y: 1 + x * y}, ValueError, "shape"),
    ],
)
def test_kernel(options, error, message):
    with pytest.raises(error, match=message):
        assemble(kernel=frac.FractionalKernel(**options))


def test_error_in_a_weight_that_only_compiled_code_meets():
    def weight(x, y):
        return 1 / int(x.shape[1] < 100)

    with pytest.raises(ZeroDivisionError):
        assemble(kernel=frac.FractionalKernel(0.5, weight=weight))


def test_functions_as_coefficients():
    msh = unit_mesh(2, 4)
    elsewhere = function(p1(unit_mesh(2, 4))[0], lambda x: 0.5 + 0 * x[0])
    for s, message in [
        (elsewhere, "another mesh"),
        (elsewhere / 2, "another mesh"),
        (ufl.SpatialCoordinate(msh), "scalar"),
        (function(p1(msh)[0], lambda x: x[0]), r"\[0, 1\), but it is 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            assemble(msh, frac.FractionalKernel(s))


@pytest.mark.parametrize("tol", [0, 1e-7, 0.1, np.nan, "1e-4", None])
def test_tol(tol):
    with pytest.raises((ValueError, TypeError), match="tol"):
        assemble(tol=tol)


def test_weight_with_exterior():
    with pytest.raises(NotImplementedError, match="collar"):
        assemble(kernel=frac.FractionalKernel(0.3, weight=lambda x, y: 1), exterior=frac.Exterior())


@pytest.mark.parametrize("element", [("Lagrange", 4), ("DG", 4), ("N1curl", 1)])
def test_element(element):
    with pytest.raises(NotImplementedError, match="Lagrange"):
        assemble(element=element)


def triangle(x, degree=1):
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", degree, shape=(len(x[0]),)))
    return mesh.create_mesh(WORLD, np.arange(len(x))[None], x=np.array(x, float), e=domain)


@pytest.mark.parametrize(
    ("create", "error", "message"),
    [
        (
            lambda: unit_mesh(2, 2, cell_type=mesh.CellType.quadrilateral),
            NotImplementedError,
            "quadrilateral",
        ),
        (
            lambda: triangle([(0, 0), (2, 0), (0, 2), (1.2, 1.2), (0, 1), (1, 0)], 2),
            NotImplementedError,
            "curved",
        ),
        (lambda: triangle([(0, 0), (1, 1), (2, 2)]), ValueError, "degenerate cell.*cell 0"),
        (lambda: triangle([(0, 0), (1, np.nan), (0, 1)]), ValueError, "NaN"),
        (lambda: unit_mesh(2, 2, dtype=np.float32), TypeError, "float32"),
    ],
)
def test_mesh(create, error, message):
    with pytest.raises(error, match=message):
        assemble(create())


@pytest.mark.filterwarnings("ignore:A sample of pairs")  # no rule resolves the fit either
def test_jump_inside_a_cell_warns():
    with pytest.warns(frac.AccuracyWarning, match="jump.*inside cell"):
        assemble(kernel=frac.FractionalKernel(lambda x: np.where(x[0] < 0.4, 0.3, 0.7)))


@pytest.mark.filterwarnings("ignore:A sample of pairs")  # it has such cells
def test_extreme_stretching_warns_and_names_the_cell():
    msh = unit_mesh(2, 3)
    msh.geometry.x[:, 1] = np.interp(
        msh.geometry.x[:, 1], [0, 1 / 3, 2 / 3, 1], [0, 1, 1 + 1e-5, 2]
    )
    with pytest.warns(frac.AccuracyWarning, match=r"stretched.*cell \d+, at \[0\.\d+ +1\.0000"):
        assemble(msh)


def test_too_large_for_the_memory(monkeypatch):
    monkeypatch.setattr("dolfinx_frac._runtime.memory.free_on_node", lambda: 1e6)
    with pytest.raises(MemoryError, match=r"needs about 0\.0\d+ GB.*coarser mesh"):
        assemble(unit_mesh(2, 64))
