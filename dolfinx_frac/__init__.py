"""Fractional and nonlocal diffusion with variable order for FEniCSx, in linear time and memory.

The method is that of Lei, Turkiyyah and Knio, *Finite element discretizations for variable-order
fractional diffusion problems*.
"""

from dolfinx_frac._runtime import stack as _stack

_stack.require_dolfinx()
_stack.require_compiler()

# ruff: noqa: E402
from dolfinx_frac._cells.kernel import Exterior, FractionalKernel
from dolfinx_frac._cells.radial_kernel import RadialKernel
from dolfinx_frac._forms.constraints import volume_constraint
from dolfinx_frac._forms.derivative import derivative
from dolfinx_frac._forms.exterior_data import exterior_condition
from dolfinx_frac._forms.form import NonlocalForm, fractional_laplacian
from dolfinx_frac._forms.inspection import Parts, assemble_parts, plot_blocks, to_dense
from dolfinx_frac._forms.integral_form import IntegralForm
from dolfinx_frac._forms.lifting import apply_lifting
from dolfinx_frac._forms.matrix import assemble_matrix
from dolfinx_frac._forms.vector import assemble_scalar, assemble_vector
from dolfinx_frac._problems.estimate import estimate_error
from dolfinx_frac._problems.linear import LinearProblem
from dolfinx_frac._problems.marking import mark
from dolfinx_frac._problems.nonlinear import NonlinearProblem
from dolfinx_frac._problems.preconditioner import Preconditioner
from dolfinx_frac._problems.verify import verify
from dolfinx_frac._runtime.collective import AccuracyWarning

__version__ = "0.2.0"

__all__ = [
    "AccuracyWarning",
    "Exterior",
    "FractionalKernel",
    "IntegralForm",
    "LinearProblem",
    "NonlinearProblem",
    "NonlocalForm",
    "Parts",
    "Preconditioner",
    "RadialKernel",
    "apply_lifting",
    "assemble_matrix",
    "assemble_parts",
    "assemble_scalar",
    "assemble_vector",
    "derivative",
    "estimate_error",
    "exterior_condition",
    "fractional_laplacian",
    "mark",
    "plot_blocks",
    "to_dense",
    "verify",
    "volume_constraint",
]
