"""The table of kernel families."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dolfinx_frac._kernels.kernel import Domain, Gamma
from dolfinx_frac._kernels.power import Power
from dolfinx_frac._kernels.profile import shape
from dolfinx_frac._kernels.rays import Rays
from dolfinx_frac._kernels.tempered import temper
from dolfinx_frac._kernels.two_point import two_point
from dolfinx_frac._kernels.weight import weigh

# An attribute of the user's kernel, and what a value other than None or 0 makes of γ. They apply in
# this order, to the power kernel.
FAMILIES: dict[str, Callable[[Gamma, Any, Domain], Gamma]] = {
    "tempering": temper,
    "profile": shape,
    "weight": lambda gamma, a, domain: (two_point if domain.signed else weigh)(gamma, a, domain),
}


def families_of(attributes: Mapping[str, object]) -> list[str]:
    """Return the names of the families that a kernel with these attributes belongs to."""
    return [name for name in FAMILIES if attributes.get(name) not in (None, 0)]


def read_gamma(attributes: Mapping[str, object], horizon: float, domain: Domain) -> Gamma:
    """Return the kernel that has these attributes. Collective."""
    gamma = Gamma(Power(domain.dim), horizon / domain.length, np.zeros(len(domain.diameter)))
    if domain.orders[0] < 0:
        gamma = gamma._replace(rays=Rays((2 * domain.orders[0], 2 * domain.orders[1])))
    for name in families_of(attributes):
        gamma = FAMILIES[name](gamma, attributes[name], domain)
    return gamma
