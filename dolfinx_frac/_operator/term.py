"""The operator of a whole term: the sum over the terms of its kernel, and the exterior's share."""

import functools
from dataclasses import replace

import numpy as np

from dolfinx_frac._cells.model import PRODUCTS, Model
from dolfinx_frac._operator.exterior import flux_models
from dolfinx_frac._operator.integral import build_integral
from dolfinx_frac._operator.operator import Operator, add_operators, build_operator
from dolfinx_frac._runtime.workers import Workers


def build_term(workers: Workers, model: Model, passive: np.ndarray) -> Operator:
    """Assemble a model, leaving out pairs of the owned cells in a mask. Collective."""
    build = build_integral if model.pairing == PRODUCTS else build_operator
    parts = [build(workers, term, passive) for term in model.terms()]
    for flux in flux_models(model):
        parts.append(replace(build_operator(workers, flux, passive), smooth=()))
    return functools.reduce(add_operators, parts)
