"""Measures the error of a nonlocal term, against a far more accurate copy of it.

The copy has other clusters, higher ranks and finer rules, and has passed its own checks. A search
in the norm of the form's promise then finds the function on which the two differ most.
"""

import contextlib
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_frac._cells.model import PRODUCTS
from dolfinx_frac._cells.space import Space
from dolfinx_frac._forms.assembler import requests_of
from dolfinx_frac._forms.constraints import as_conditions, constrained_axis
from dolfinx_frac._forms.embedding import Embedding
from dolfinx_frac._forms.reuse import Request, find_operators
from dolfinx_frac._forms.source import Source
from dolfinx_frac._forms.split import Compiler, split_form
from dolfinx_frac._problems.norms import norm_of_promise
from dolfinx_frac._quadrature.settings import LEAST_SINGLE_TOL, choose_settings
from dolfinx_frac._runtime.collective import AccuracyWarning, extent
from dolfinx_frac._runtime.garbage import collect_garbage
from dolfinx_frac._runtime.interrupts import interrupts_held
from dolfinx_frac._runtime.threads import serial_blas

_FINER = 8.0  # tol over that of the first copy
_RESOLVED = 2.0  # an error is told from the copy's own if it is this many times the copy's tol
_TIGHTEST = 1e-8  # tol of a copy
_SMALL = 10_000  # unknowns, up to which a further copy is cheap enough
_MOST_ITERATIONS = 200


@dataclass(frozen=True)
class Verification:
    """What `verify` found. It prints as a short report.

    Attributes:
        error: The largest relative error, in the norm of the form's promise.
        tol: What the form asks for.
        function: The function with that error, scaled to a largest value of 1.
    """

    error: float
    tol: float
    function: fem.Function
    _norm: str
    _resolution: float
    _doubts: tuple[str, ...]

    def __str__(self) -> str:
        verdict = "within" if self.error <= self.tol else "ABOVE"
        ratio = self.error / self.tol
        lines = [
            f"error {self.error:.2g}, which is {ratio:.2g} tol: {verdict} tol = {self.tol:g}",
            f"measured {self._norm}, against an operator of tol = {self._resolution:.1g}",
        ]
        return "\n".join(lines + [f"that operator warned: {doubt}" for doubt in self._doubts])


@interrupts_held()
def verify(a: ufl.Form, bcs: Iterable[fem.DirichletBC] | None = ()) -> Verification:
    """Measure the error of a bilinear form's one nonlocal term, and find its worst function.

    It builds a far more accurate operator to compare with, so it takes a few times the time and
    the memory of an assembly, on a mesh of any size. Local terms are left out. Collective.

    Args:
        a: The form.
        bcs: The functions are zero where these conditions fix them.

    Example:
        ``print(verify(a, bcs))``, or ``assert verify(a, bcs).error <= 1e-4``.
    """
    form = split_form(a, 2, Compiler(), "a")
    sources = list(dict.fromkeys(term.source for term in form.terms))
    # A complex kernel is two real ones.
    parts = np.issubdtype(PETSc.ScalarType, np.complexfloating) and len(sources) == 2
    if len(sources) != 1 and not (parts and all(s.pairing == PRODUCTS for s in sources)):
        raise ValueError(
            f"a must have exactly one nonlocal term, but it has {len(sources)}. "
            "Verify each NonlocalForm or IntegralForm on its own."
        )
    conditions = as_conditions(bcs)
    rows, columns = (constrained_axis(space, conditions) for space in form.spaces)
    joint: dict[tuple[Source, Space], tuple[Request, Embedding]] = {}
    for term, request in zip(form.terms, requests_of(form, rows, columns), strict=True):
        key = request.source, request.host
        request = request._replace(needed=request.nonzero, transposed=False)
        request = joint[key][0].joined(request) if key in joint else request
        joint[key] = request, term.by_number()[1].embedding
    with serial_blas():
        results = [_verified(*pair) for pair in joint.values()]
    collect_garbage(form.spaces[0].mesh.comm)
    return max(results, key=lambda result: result.error)


def _verified(request: Request, trial: Embedding) -> Verification:
    source, host = request.source, request.host
    (operator,) = find_operators([request])
    settings = source.settings(host)
    tol = min(settings.tol, max(settings.quadrature_tol, settings.compression_tol)) / _FINER
    with _doubts():  # a norm needs few digits
        norm = norm_of_promise(request, operator)
    cheap = host.index_map.size_global <= _SMALL or host.dim == 1
    result = None
    while True:
        with _doubts() as doubts:
            (reference,) = find_operators([request._replace(source=_finer(source, host, tol))])
        if result is not None and doubts:
            return result
        error, values = norm.worst(operator, reference)
        del reference
        function = _function_of(values, trial)
        result = Verification(error, source.tol, function, norm.name, tol, tuple(doubts))
        if error >= _RESOLVED * tol or tol <= _TIGHTEST or doubts or not cheap:
            return result
        tol = max(min(error / (2 * _RESOLVED), tol / 4), _TIGHTEST)


@contextlib.contextmanager
def _doubts() -> Iterator[list[str]]:
    """Collect the accuracy warnings of the body, and pass any others on."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        yield messages
    for each in caught:
        if not issubclass(each.category, AccuracyWarning):
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
        elif str(each.message) not in messages:
            messages.append(str(each.message))


def _finer(source: Source, host: Space, tol: float) -> Source:
    """Return the source with a tighter tol in place of its overrides, and with other clusters."""
    usual = choose_settings(host.dim, 1e-4, None, host.element.degree, host.element.continuous)
    finer = source.retuned(
        {
            "quadrature_tol": tol,
            "compression_tol": tol,
            "leaf_size": usual.leaf_size + 16,
            "admissibility": usual.admissibility,
            "single_precision": tol >= LEAST_SINGLE_TOL,
            "check_quadrature": True,
            "check_compression": True,
            "check_precision": True,
            "check_admissibility": True,
        }
    )
    finer.embedding(host.function_space, 0, host)
    return finer


def _function_of(values: np.ndarray, embedding: Embedding) -> fem.Function:
    """Return the function of the form's own space that has these values in the host. Collective.

    If the host has more functions, it is the closest by least squares, from conjugate gradients.
    """
    comm = embedding.host.comm
    residual = embedding.from_host(values).real
    entries, direction = np.zeros(len(residual)), residual
    first = square = comm.allreduce(residual @ residual)
    for _ in range(_MOST_ITERATIONS):
        if square <= 1e-24 * first:
            break
        image = embedding.from_host(embedding.to_host(direction)).real
        step = square / comm.allreduce(direction @ image)
        entries += step * direction
        residual = residual - step * image
        before, square = square, comm.allreduce(residual @ residual)
        direction = residual + square / before * direction
    low, high = extent(comm, entries)
    function = fem.Function(embedding.space, name="worst")
    function.x.array[: len(entries)] = entries / ((high if high > -low else low) or 1.0)
    function.x.scatter_forward()
    return function
