"""The operator of a whole term: the sum over the terms of its kernel, and the exterior's share."""

import functools
from dataclasses import replace

import numpy as np

from dolfinx_frac._cells.model import PRODUCTS, Model
from dolfinx_frac._operator.assembly import Assembly
from dolfinx_frac._operator.exterior import flux_models
from dolfinx_frac._operator.far_check import far_field_error
from dolfinx_frac._operator.integral import IntegralAssembly
from dolfinx_frac._operator.operator import Operator, add_operators
from dolfinx_frac._operator.stages import CHECKS
from dolfinx_frac._runtime.collective import anywhere, warn
from dolfinx_frac._runtime.workers import Workers

_ATTEMPTS = 4
# In tolerances: the far field's error that is accepted, and that which a new attempt aims at. The
# rest is for the rules, and for what the search has not found.
_ALLOWED, _AIM = 0.5, 0.25
_TIGHTEST = 1e-10  # compression_tol


def build_term(workers: Workers, model: Model, passive: np.ndarray) -> Operator:
    """Assemble a model, leaving out pairs of the owned cells in a mask. Collective.

    The far field is built again, more finely, for as long as its measured error is too large.
    """
    comm, settings = model.space.comm, model.settings
    kind = IntegralAssembly if model.pairing == PRODUCTS else Assembly
    terms = [kind(workers, term, passive, bool(model.gamma.inner)) for term in model.terms()]
    exterior = [Assembly(workers, flux, passive, True).operator() for flux in flux_models(model)]
    compressed = anywhere(comm, any(len(term.layout.partition.far) for term in terms))
    # The terms' tolerance may be tighter, as they cancel. This is the one for their sum.
    tol = min(settings.tol, settings.compression_tol * model.gamma.cancellation)
    tightening = model.softness
    for attempt in range(_ATTEMPTS):
        operator = functools.reduce(add_operators, [term.operator() for term in terms] + exterior)
        if not (compressed and settings.check_compression):
            return operator
        with workers.stage(CHECKS):
            dropped = [term.dropped() for term in terms]
            error = far_field_error(model, terms[0].layout, operator, dropped, _ALLOWED * tol) / tol
            del dropped
        tightening *= error / _AIM
        if error <= _ALLOWED or attempt == _ATTEMPTS - 1 or tol < _TIGHTEST * tightening:
            break
        for term in terms:
            term.compress(tightening)
    message = (
        f"The far field is compressed only to about {error * tol:.1g}, even at higher ranks, so "
        f"tol = {settings.tol:g} may be missed. Some function has almost no energy: look for parts "
        "of the mesh that barely interact, or use a larger tol."
    )
    warn(comm, message if error > 1 else None)
    return replace(operator, seconds=dict(workers.seconds))
