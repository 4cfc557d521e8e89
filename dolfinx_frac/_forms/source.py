"""What a nonlocal integral carries besides its integrand: kernel, tolerance and mesh."""

import contextlib
import copy
from collections.abc import Iterator, Mapping

import dolfinx
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_frac._cells.kernel import Exterior, FractionalKernel, check_term
from dolfinx_frac._cells.model import DIFFERENCES, Model, read_model
from dolfinx_frac._cells.radial_kernel import RadialKernel, as_fractional
from dolfinx_frac._cells.space import Space
from dolfinx_frac._forms.embedding import Embedding
from dolfinx_frac._operator.operator import Operator
from dolfinx_frac._quadrature.settings import Settings, choose_settings
from dolfinx_frac._runtime.collective import agreed, together
from dolfinx_frac._runtime.interrupts import interrupts_held, safe_point
from dolfinx_frac._runtime.memory import trim_if_large
from dolfinx_frac._runtime.workers import Workers


class Source:
    """The inputs of one nonlocal integral. The kernel and the exterior are read at each use.

    Attributes:
        given_kernel: The user's own object.
        pairing: What is integrated against it, as in `Model`.
        latest: For each host, the operator that was last used; this keeps it alive.
    """

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        kernel: FractionalKernel | RadialKernel,
        exterior: Exterior | None,
        tol: float,
        overrides: Mapping[str, float] | None,
        pairing: int = DIFFERENCES,
    ) -> None:
        """Check the kernel. Collective."""
        self.mesh, self.given_kernel, self._exterior, self.pairing = mesh, kernel, exterior, pairing
        self.latest: dict[Space, Operator] = {}
        self._replacements: dict[Expr, Expr] = {}
        self._settings: dict[Space, Settings] = {}
        self._embeddings: dict[tuple[int, int, Space], Embedding] = {}
        with together(mesh.comm):
            check_term(self.kernel, exterior)
            self._tol, self._overrides = tol, dict(overrides or {})

    @property
    def kernel(self) -> FractionalKernel:
        """The kernel as it now is, after what ``ufl.replace`` did to the form."""
        kernel = _replaced(self.given_kernel, self._replacements)
        if isinstance(kernel, RadialKernel):
            return as_fractional(kernel, self.mesh.topology.dim, 2 * (self.pairing == DIFFERENCES))
        return kernel

    @property
    def exterior(self) -> Exterior | None:
        """The exterior, likewise."""
        return self._exterior and _replaced(self._exterior, self._replacements)

    def replaced(self, replacements: dict[Expr, Expr]) -> "Source":
        """Return the source with some of the kernel's Functions and Constants replaced."""
        if not replacements:
            return self
        source = copy.copy(self)
        source.latest, source._replacements = {}, replacements
        return source

    @property
    def tol(self) -> float:
        """The tolerance that the user gave."""
        return self._tol

    def settings(self, host: Space) -> Settings:
        """Return what the tolerance and the overrides decide, for a host that has an embedding."""
        return self._settings[host]

    def retuned(self, overrides: Mapping[str, float]) -> "Source":
        """Return the source with more overrides, for passing use: its operators die with it."""
        source = copy.copy(self)
        source._overrides = {**self._overrides, **overrides}
        source.given_kernel = copy.copy(self.given_kernel)
        source.latest, source._settings, source._embeddings = {}, {}, {}
        return source

    def terminals(self) -> list[Expr]:
        """Return the leaves of all the UFL expressions in the kernel and the exterior."""
        parts = _replaced(self.given_kernel, self._replacements), self.exterior
        values = [v for part in parts if part for v in vars(part).values()]
        traverse = ufl.corealg.traversal.traverse_unique_terminals
        return list(dict.fromkeys(t for v in values if isinstance(v, Expr) for t in traverse(v)))

    def embedding(self, space: fem.FunctionSpace, component: int, host: Space) -> Embedding:
        """Return the embedding of a component, having checked the tolerance. Collective."""
        if host not in self._settings:
            with together(host.comm):
                settings = choose_settings(
                    host.dim,
                    self._tol,
                    self._overrides,
                    host.element.degree,
                    host.element.continuous,
                )
            for name, value in settings._asdict().items():
                agreed(host.comm, name, value)
            self._settings[host] = settings
        key = id(space), component, host
        if key not in self._embeddings:
            self._embeddings[key] = Embedding(space, component, host)
        return self._embeddings[key]

    @contextlib.contextmanager
    def reading(self, host: Space) -> Iterator[tuple[Workers, Model]]:
        """Read the inputs as they now are. Collective."""
        trim_if_large(host.owned)
        with interrupts_held(), Workers(host.comm, dolfinx.common.Timer) as workers:
            safe_point(host.comm)
            with workers.stage("coefficients"):
                with together(host.comm):
                    inputs = self.kernel, self.exterior, self._settings[host], self.pairing
                model = read_model(workers, host, *inputs)
            workers.watch = model.gamma.check
            yield workers, model
            workers.confirm()


def _replaced[T](holder: T, replacements: dict[Expr, Expr]) -> T:
    """Return the object, or a copy with the replacements made in its UFL attributes."""
    if not replacements:
        return holder
    result = copy.copy(holder)
    for name, value in vars(holder).items():
        if isinstance(value, Expr):
            vars(result)[name] = ufl.replace(value, replacements)
    return result
