"""Rules for a residual, whose accuracy need not hold for every function of the space.

The known function is nearly linear across a pair of cells, so a product with a test function has a
lower degree than one of two basis functions. An oscillating function's energy is right to 10 %.
"""

import numpy as np

from dolfinx_frac._quadrature.rules import Rules


def roughened(rules: Rules, degree: int, spared: int) -> Rules:
    """Return the rules of an element's degree, less some degrees for pairs that don't touch."""
    criteria, touching = rules.criteria, spared * (degree - 1)
    ratio, last = criteria.ratio, criteria.ratio.shape[-1] - 1
    shifted = [ratio[..., (np.arange(last + 1) + k).clip(max=last)] for k in (spared, touching)]
    criteria = criteria._replace(
        ratio=np.ascontiguousarray(np.concatenate([shifted[0][:1], shifted[1][1:]])),
        basis_degree=criteria.basis_degree - touching,
        separated_excess=criteria.separated_excess - spared,
        far_degree=criteria.far_degree - spared,
        least_degree=criteria.least_degree - spared,
    )
    return rules._replace(criteria=criteria)
