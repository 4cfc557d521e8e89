"""Compiles a traced function to machine code, for the processor that Numba compiles for."""

import collections
import ctypes
import functools
import itertools
from typing import NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from dolfinx_frac._kernels.elementary import OPERATIONS, REALS, TRANSCENDENTAL, Value
from dolfinx_frac._kernels.tracing import Program, Step
from dolfinx_frac._simd.lanes import LANES, Array

_INDEX = ir.IntType(64)
_SIGNATURE = ir.FunctionType(ir.VoidType(), [REALS.element.as_pointer(), *[_INDEX] * 5])
_FROM_PYTHON = ctypes.CFUNCTYPE(None, ctypes.c_void_p, *[ctypes.c_int64] * 5)
_SERIAL = itertools.count()
_MOST_COPIES = 2  # of a long operation's code; each takes some 30 ms to compile


class Formula(NamedTuple):
    """The C function ``void(double *array, int64 x, y, count, out, constants)``.

    It pairs the point (3, LANES) at ``array[x]`` with each of the points (count, 3, LANES) at
    ``array[y]``, and writes (count, LANES) values at ``array[out]``.
    """

    address: int
    constants: Array  # (n, LANES); the function takes their address

    def __call__(self, x: Array, y: Array) -> Array:
        """Evaluate at the pairs of two arrays (3, n)."""
        n = x.shape[1]
        rows = np.pad(np.vstack([x, y, np.zeros(n)]), [(0, 0), (0, -n % LANES)], "edge")
        groups = rows.reshape(7, -1, LANES).transpose(1, 0, 2).copy()
        function, array = _FROM_PYTHON(self.address), groups.ctypes.data
        constants = self.constants.ctypes.data
        for at in range(0, groups.size, 7 * LANES):
            function(array, at, at + 3 * LANES, 1, at + 6 * LANES, constants)
        return groups[:, 6].ravel()[:n]


def compile_formula(program: Program) -> Formula:
    """Return the code. It serves again if only the constants change, as they may in a time loop."""
    constants = np.repeat(np.array(program.constants, float)[:, None], LANES, axis=1)
    return Formula(_compile(program.steps, program.result)[0], constants)


@functools.cache
def _compile(steps: tuple[Step, ...], result: int) -> tuple[int, object]:
    """Return the function's address, and its owner."""
    name = f"dolfinx_frac_formula_{next(_SERIAL)}"
    with global_compiler_lock:
        library = cpu_target.target_context.codegen().create_library(name)
        module = library.create_ir_module(name)
        _emit(ir.Function(module, _SIGNATURE, name), steps, result)
        library.add_ir_module(module)
        return library.get_pointer_to_function(name), library


def _emit(function: ir.Function, steps: tuple[Step, ...], result: int) -> None:
    builder = ir.IRBuilder(function.append_basic_block())
    array, x, y, count, out, constants = function.args
    values: dict[int, Value] = {}
    uses = collections.Counter(step.name for step in steps)

    def vector(start: ir.Value, index: ir.Value) -> ir.Value:
        return builder.gep(builder.bitcast(start, REALS.as_pointer()), [index])

    def compute(inputs: dict[str, ir.Value]) -> None:
        """Take the steps that need no other inputs."""
        for k, (name, operands) in enumerate(steps):
            if name in inputs:
                address = vector(inputs[name], _INDEX(operands[0]))
                values[k] = Value(builder, builder.load(address, align=8))
            elif name in OPERATIONS and k not in values and all(j in values for j in operands):
                shared = name in TRANSCENDENTAL and uses[name] > _MOST_COPIES
                operation = functools.partial(_call_shared, name) if shared else OPERATIONS[name]
                values[k] = operation(*(values[j] for j in operands))

    compute({"x": builder.gep(array, [x]), "constant": builder.inttoptr(constants, array.type)})
    with cgutils.for_range(builder, count) as loop:
        at = builder.add(y, builder.mul(loop.index, _INDEX(3 * LANES)))
        compute({"y": builder.gep(array, [at])})
        builder.store(values[result].reals, vector(builder.gep(array, [out]), loop.index), align=8)
    builder.ret_void()


def _call_shared(name: str, *operands: Value) -> Value:
    """Do an operation by calling the module's one copy of it."""
    builder, kind = operands[0].builder, ir.FunctionType(REALS, [REALS] * len(operands))
    function = cgutils.get_or_insert_function(builder.module, kind, f"shared_{name}")
    if function.is_declaration:
        function.linkage = "internal"
        function.attributes.add("noinline")
        body = ir.IRBuilder(function.append_basic_block())
        body.ret(OPERATIONS[name](*(Value(body, argument) for argument in function.args)).reals)
    return Value(builder, builder.call(function, [operand.reals for operand in operands]))
