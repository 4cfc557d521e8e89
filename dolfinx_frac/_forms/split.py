"""Splits a UFL form into its nonlocal terms and the rest, which DOLFINx assembles."""

import functools
import itertools
import numbers
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypedDict

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_arguments, extract_type, has_type
from ufl.algorithms.expand_indices import expand_indices

from dolfinx_frac._forms.integral import NonlocalIntegral
from dolfinx_frac._forms.terms import Term, mesh_of

KINDS = ("a scalar form", "a linear form", "a bilinear form")
_PARTS_DISAGREE = (
    "One part of this form's trial or test function is in two function spaces. Take all of them "
    "from one ufl.MixedFunctionSpace. If the form is ufl.adjoint(a): UFL transposes each block of "
    "a, but leaves it in its place. Write instead [[None if b is None else ufl.adjoint(b) for b in "
    "column] for column in zip(*ufl.extract_blocks(a))]."
)

type Form = ufl.Form | ufl.ZeroBaseForm | fem.Form


class CompilerOptions(TypedDict, total=False):
    """The fields of `Compiler`, as keyword arguments."""

    form_compiler_options: Mapping[str, object] | None
    jit_options: Mapping[str, object] | None
    entity_maps: Sequence[object] | Mapping[object, object] | None


class Compiler(NamedTuple):
    """What ``fem.form`` is given along with the local terms."""

    form_compiler_options: Mapping[str, object] | None = None
    jit_options: Mapping[str, object] | None = None
    entity_maps: Sequence[object] | Mapping[object, object] | None = None

    def compile(self, form: ufl.Form) -> fem.Form:
        """Compile a local form. Collective."""
        given = {name: value for name, value in self._asdict().items() if value is not None}
        options = given["form_compiler_options"] = dict(self.form_compiler_options or {})
        if options.get("part", "full") != "full":
            raise NotImplementedError(
                "The form compiler option 'part' is not supported. For a matrix's diagonal, "
                "assemble it and call getDiagonal."
            )
        return fem.form(form, **given)


def compiler_for(options: CompilerOptions, constants: object, coeffs: object) -> Compiler:
    """Check the arguments that the assemblers have in common."""
    for name, value in (("constants", constants), ("coeffs", coeffs)):
        if value is not None:
            raise NotImplementedError(
                f"The argument {name} is not supported: Constants and Functions are read at each "
                "assembly. Leave it out, or give a compiled local form to DOLFINx's own assembler."
            )
    for name in options.keys() - Compiler._fields:
        raise TypeError(f"Unknown argument {name!r}; a form's compiler takes {Compiler._fields}.")
    return Compiler(**options)


@dataclass(eq=False)
class SplitForm:
    """A form with at most one test space and one trial space.

    Attributes:
        spaces: The test space, then the trial space, as far as there are any.
        local: The other integrals, if there are any and they did not come compiled.
    """

    spaces: list[fem.FunctionSpace]
    terms: list[Term] = field(default_factory=list)
    local: ufl.Form | None = None
    compiler: Compiler = Compiler()

    @functools.cached_property
    def compiled(self) -> fem.Form | None:
        """The local terms, as DOLFINx assembles them. Collective."""
        return None if self.local is None else self.compiler.compile(self.local)

    @functools.cached_property
    def diffusing(self) -> set[int]:
        """The components whose derivatives the local terms take, in the test and trial function."""
        found: dict[int, set[int]] = {0: set(), 1: set()}
        for integral in expand_derivatives(self.local or ufl.Form([])).integrals():
            if not has_type(integral, classes.Grad):
                continue
            for node in extract_type(expand_indices(integral.integrand()), classes.Indexed):
                tensor, index = node.ufl_operands
                for argument in (
                    extract_arguments(tensor) if isinstance(tensor, classes.Grad) else ()
                ):
                    own = [int(i) for i in index[: len(argument.ufl_shape)]]
                    flat = np.ravel_multi_index(own, argument.ufl_shape) if own else 0
                    found[argument.number()].add(int(flat))
        return found[0] & found[1]


def is_zero(form: object) -> bool:
    """Tell None, 0 and forms that have lost their arguments by being zero from other things."""
    if isinstance(form, ufl.Form):
        return all(isinstance(i.integrand(), classes.Zero) for i in form.integrals())
    return form is None or (isinstance(form, numbers.Number | classes.Zero) and form == 0)


def has_parts(form: object) -> bool:
    """Tell whether a form has arguments from a ``ufl.MixedFunctionSpace``."""
    return isinstance(form, ufl.Form) and any(a.part() is not None for a in _arguments(form))


def _arguments(form: ufl.Form) -> list[ufl.Argument]:
    try:
        return sorted(form.arguments(), key=lambda a: (a.number(), a.part() or 0))
    except ValueError as error:
        found = [a for i in form.integrals() for a in extract_type(i.integrand(), ufl.Argument)]
        if all(argument.part() is not None for argument in found):
            raise ValueError(_PARTS_DISAGREE) from error
        raise ValueError(
            "Can't add forms whose trial or test functions are from different function spaces. "
            "For coupled fields use a mixed element, a ufl.MixedFunctionSpace or a list of forms."
        ) from error


def split_form(form: Form, rank: int, compiler: Compiler, name: str) -> SplitForm:
    """Split a form that must have this rank, and no more than one block. Collective."""
    blocks = list(split_by_parts(form, rank, compiler, name).values())
    if len(blocks) != 1:
        raise ValueError(
            f"{name} has several fields of a MixedFunctionSpace where one is expected. Pass the "
            "form on its own, or what ufl.extract_blocks makes of it."
        )
    return blocks[0]


def split_by_parts(
    form: Form, rank: int, compiler: Compiler, name: str
) -> dict[tuple[int, ...], SplitForm]:
    """Split a form, for each combination of its arguments' parts; 0 stands for none. Collective."""
    if isinstance(form, fem.Form):
        _require_rank(len(form.function_spaces), rank, name)
        block = SplitForm(list(form.function_spaces))
        block.compiled = form
        return {(0,) * rank: block}
    if isinstance(form, ufl.ZeroBaseForm):
        _require_rank(len(form.arguments()), rank, name)
        return {(0,) * rank: SplitForm([a.ufl_function_space() for a in form.arguments()])}
    if not isinstance(form, ufl.Form):
        raise TypeError(
            f"{name} must be a UFL form, local or not, but it is {type(form).__name__}."
        )
    # A form never changes, but the tags of its measures can.
    tagged = any(i.subdomain_data() is not None for i in _local_integrals(form))
    cache = form._cache if compiler == Compiler() and not tagged else {}
    if (__name__, rank) not in cache:
        cache[__name__, rank] = _split(form, rank, compiler, name)
    return cache[__name__, rank]


def _local_integrals(form: ufl.Form) -> Iterator[ufl.Integral]:
    return (i for i in form.integrals() if not isinstance(i, NonlocalIntegral))


def _split(
    form: ufl.Form, rank: int, compiler: Compiler, name: str
) -> dict[tuple[int, ...], SplitForm]:
    arguments = _arguments(form)
    for argument in arguments:
        mesh_of(argument)
    slots = [list(group) for _, group in itertools.groupby(arguments, lambda a: a.number())]
    terms = [t for i in form.integrals() if isinstance(i, NonlocalIntegral) for t in i.terms]
    local = ufl.Form(list(_local_integrals(form)))
    if has_type(local, classes.CoefficientDerivative):
        local = expand_derivatives(local)
    integrals = [i for i in local.integrals() if not isinstance(i.integrand(), classes.Zero)]
    ranks = {len(slots), *(len(term.arguments()) for term in terms), *map(_rank, integrals)}
    if len(ranks) > 1:
        raise ValueError(
            f"{name} adds {_kind(min(ranks))} to {_kind(max(ranks))}. Split an equation into its "
            "two sides with ufl.lhs and ufl.rhs."
        )
    _require_rank(len(slots), rank, name)
    blocks = {}
    for chosen in itertools.product(*slots):
        others = {a: classes.Zero(a.ufl_shape) for a in arguments if a not in chosen}
        own = ufl.replace(ufl.Form(integrals), others).integrals() if others else integrals
        own = [integral for integral in own if _rank(integral) == rank]
        blocks[tuple(a.part() or 0 for a in chosen)] = SplitForm(
            [a.ufl_function_space() for a in chosen],
            [term for term in terms if term.arguments() == list(chosen)],
            ufl.Form(own) if own else None,
            compiler,
        )
    return blocks


def _rank(integral: ufl.Integral) -> int:
    return len({argument.number() for argument in extract_arguments(integral.integrand())})


def _kind(rank: int) -> str:
    return KINDS[rank] if rank < len(KINDS) else f"a form with {rank} arguments"


def _require_rank(found: int, rank: int, name: str) -> None:
    if found != rank:
        raise ValueError(f"{name} must be {KINDS[rank]}, but it is {_kind(found)}.")
