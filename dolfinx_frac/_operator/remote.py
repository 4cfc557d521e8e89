"""The settings for a load, where the data lie far from the mesh.

The operator's rules and ranks are chosen against an energy, most of which is at short range. That
serves data which reach the boundary. Others have no such part, and all their load comes from pairs
that the operator takes lightly.
"""

import numpy as np

from dolfinx_frac._cells.model import Model
from dolfinx_frac._cells.outside import Outside
from dolfinx_frac._kernels.importance import importances
from dolfinx_frac._quadrature.settings import Settings
from dolfinx_frac._runtime.collective import reduced, warn

_DETACHED = 0.15  # the factor on the tolerances, for data that are zero along the boundary
_LEAST_QUADRATURE_TOL = 3e-7
_LEAST_COMPRESSION_TOL = 1e-10
_NOISE = 3e-9  # the error in γ that stays at any setting, where its importance is 1
_LEAST_IN_SINGLE = 3e-6  # the compression's tolerance that float32 can meet

_FADED = (
    "A share of {:.1g} of the exterior data's load comes from where the kernel has all but faded, "
    "so tol = {:g} may be missed. Unless the data grow there, that part is negligible "
    "beside the load of equally large data next to the mesh."
)


def settings_for(model: Model, outside: Outside) -> Settings:
    """Return the model's, tightened as these data need. Collective."""
    fit, settings = outside.fit, model.settings
    touching = outside.tiles.names.max(axis=1) >= 0
    importance = importances(model.gamma.kernel, fit.distance)
    felt = fit.size * (fit.distance < model.gamma.reach)
    sums = [fit.size[touching], fit.weight[touching], fit.size, fit.weight, felt / importance]
    near_size, near_weight, size, weight, exposed = reduced(
        model.space.comm, [s.sum() for s in sums]
    )
    if not size:
        return settings
    contact = (near_size / near_weight) / (size / weight)
    factor = float(np.clip(2 * contact, _DETACHED, 1.0))
    quadrature = max(
        factor * settings.quadrature_tol, min(settings.quadrature_tol, _LEAST_QUADRATURE_TOL)
    )
    compression = factor * settings.compression_tol
    if factor < 1:
        compression = max(compression * size / max(exposed, size), _LEAST_COMPRESSION_TOL)
    return settings._replace(
        quadrature_tol=quadrature,
        compression_tol=float(compression),
        single_precision=bool(settings.single_precision and compression >= _LEAST_IN_SINGLE),
    )


def warn_if_faded(model: Model, outside: Outside) -> None:
    """Warn of data that count where no setting makes up for the kernel's decay. Collective."""
    fit, comm, tol = outside.fit, model.space.comm, model.settings.tol
    importance = importances(model.gamma.kernel, fit.distance)
    lost = np.maximum(fit.faint, fit.size * np.minimum(_NOISE / importance, 1.0))
    lost_size, size = reduced(comm, [lost.sum(), fit.size.sum()])
    if lost_size > tol * size:
        warn(comm, _FADED.format(lost_size / size, tol))
