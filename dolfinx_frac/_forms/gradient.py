"""The chain rule from a term's polynomial coefficients back to the dofs of a Function."""

import itertools

import numpy as np
import ufl
from ufl.core.expr import Expr

from dolfinx_frac._cells.coefficients import Sampler, basis_table, compile_expression
from dolfinx_frac._cells.finiteness import require_finite_energy
from dolfinx_frac._cells.fitting import ROUNDS, coefficient_samples, stencil
from dolfinx_frac._cells.kernel import Normalisation, is_plain
from dolfinx_frac._cells.model import PRODUCTS, Model
from dolfinx_frac._cells.simplices import AMPLITUDE_ROW, ORDER_ROW
from dolfinx_frac._forms.dependence import dependent_coefficients
from dolfinx_frac._forms.source import Source
from dolfinx_frac._forms.terms import Term
from dolfinx_frac._operator.gradient import polynomial_gradient
from dolfinx_frac._quadrature.settings import TOP_FIT_DEGREE
from dolfinx_frac._runtime.collective import anywhere, extent, together
from dolfinx_frac._runtime.workers import Workers, chunks


def coefficient_gradient(
    term: Term, u: np.ndarray, v: np.ndarray, nonzero: np.ndarray
) -> np.ndarray:
    """Return this rank's share of the gradient, at the varied Function's local dofs. Collective.

    Args:
        term: One that has such a Function.
        u, v: The values of its operands at the host's owned dofs.
        nonzero: A mask of the host's local dofs where either is not zero.
    """
    comm = term.source.mesh.comm

    def parts(values: np.ndarray) -> list[tuple[complex, np.ndarray]]:
        imaginary = np.iscomplexobj(values) and anywhere(comm, values.imag.any())
        return [(1, values.real), (1j, values.imag)][: 1 + imaginary]

    pairs = itertools.product(parts(u), parts(v))
    shares = [a * b * _real_gradient(term, x, y, nonzero) for (a, x), (b, y) in pairs]
    return term.scale() * np.sum(shares, axis=0)


def _real_gradient(term: Term, u: np.ndarray, v: np.ndarray, nonzero: np.ndarray) -> np.ndarray:
    source, function, space = term.source, term.varied, term.u.embedding.host
    assert function is not None
    names = dependent_coefficients(source.kernel, function)
    _refuse_unsupported(source, names)
    own = function.function_space.ufl_element().embedded_superdegree
    if own > TOP_FIT_DEGREE:
        raise NotImplementedError(f"Gradients need a Function of degree {TOP_FIT_DEGREE} or less.")
    for name in names if source.exterior else ():
        if getattr(source.exterior, name) is None:
            raise ValueError(
                f"The exterior takes its {name} from the kernel's, which is to vary. Give it a "
                f"value of its own: Exterior({name}=...), or fractional_laplacian's exterior_s."
            )
    with source.reading(space) as (workers, model):
        require_finite_energy(model, nonzero, [u, v])
        # A change of ln κ is the Function's basis over κ, so it has the degree of both.
        fitted = int(extent(space.comm, model.degree)[1])
        linear = (
            names == ["s"]
            and source.kernel.s is function
            and source.kernel.kappa is not Normalisation
        )
        degree = own if linear else min(own + fitted, TOP_FIT_DEGREE)
        operands = np.array([space.with_ghosts(u), space.with_ghosts(v)])
        moments = [polynomial_gradient(workers, m, operands, degree, own) for m in model.terms()]
        return _chain(workers, term, model, names, degree, np.sum(moments, axis=0))


def _refuse_unsupported(source: Source, names: list[str]) -> None:
    kernel = source.kernel
    unsupported = {
        "of a kernel with symmetric=False": not kernel.symmetric,
        "of an IntegralForm": source.pairing == PRODUCTS,
        "in s of a kernel with a profile": kernel.profile is not None and "s" in names,
        "of a kernel with a horizon, tempering or a profile that has an Exterior": (
            source.exterior is not None and not is_plain(kernel)
        ),
    }
    for what in (what for what, found in unsupported.items() if found):
        raise NotImplementedError(
            f"The gradient {what} is not supported (here, by {' and '.join(names)}). Use finite "
            "differences; or in place of an Exterior, a meshed collar."
        )


def _chain(
    workers: Workers, term: Term, model: Model, names: list[str], degree: int, moments: np.ndarray
) -> np.ndarray:
    space, kernel, function = model.space, term.source.kernel, term.varied
    assert function is not None
    rule, terms = stencil(space.dim, min(top for top in ROUNDS if top >= degree)), moments.shape[2]
    fit = rule.analysis[:, :terms] @ rule.synthesis[:terms, :terms]  # samples to monomials
    sample = coefficient_samples(space, kernel, rule.points)
    slopes = {name: _slopes(term, getattr(kernel, name), name, rule.points) for name in names}
    dofs, gradient = function.function_space.dofmap.list, np.zeros(len(function.x.array))

    def per_dof(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        s, log_kappa = sample(cells)
        order, amplitude = (moments[cells, row] @ fit.T for row in (ORDER_ROW, AMPLITUDE_ROW))
        through = -np.log(model.chart.length)
        if kernel.kappa is Normalisation:
            through = through + Normalisation.slope(space.dim, s) / 2
        at_samples = {"s": order + amplitude * through, "kappa": amplitude * np.exp(-log_kappa) / 2}
        shares = [(at_samples[name][:, None] @ slopes[name](cells))[:, 0] for name in names]
        return dofs[cells], np.sum(shares, axis=0)

    cells = np.arange(space.cell_count)
    parts = chunks(np.full(len(cells), len(rule.points)), 40_000)
    workers.run(per_dof, [cells[part] for part in parts], lambda r: np.add.at(gradient, *r))
    return gradient


def _slopes(term: Term, value: Expr, name: str, points: np.ndarray) -> Sampler:
    """Prepare the derivatives (cells, points, dofs of a cell) of a coefficient's samples."""
    space, function = term.u.embedding.host, term.varied
    assert function is not None
    if value is function:
        with together(space.comm):
            table = basis_table(function, points, name).T
        return lambda _: table
    change = ufl.derivative(value, function, ufl.TestFunction(function.function_space))
    expression = compile_expression(space, ufl.algorithms.expand_derivatives(change), points)
    return lambda cells: expression(cells).reshape(len(cells), len(points), -1)
