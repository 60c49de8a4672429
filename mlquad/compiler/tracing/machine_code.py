"""Compiles straight-line routines on lanes, which the cached kernels call by their addresses.

Every routine is void(lanes in, numbers, more numbers, lanes out). All loops are in the kernels, so nothing that is
compiled here grows with the data, and LLVM's optimiser has nothing left to do.
"""

import ctypes
import ctypes.util
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import binding, ir
from numba.core import types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.extending import intrinsic
from numba.np.arrayobj import make_array

from mlquad.compiler.lane_math import REALS, broadcast
from mlquad.compiler.tracing.emission import emit
from mlquad.compiler.tracing.graph import Node

_NUMBERS = ir.DoubleType().as_pointer()
_SIGNATURE = ir.FunctionType(ir.VoidType(), [_NUMBERS] * 4)
_MOST_INLINED = 6


class Routine(NamedTuple):
    """Output k goes to lane slots[k], or k. The slots below `added` are added to, and the others overwritten."""

    outputs: Sequence[Node]
    lanes: Sequence[Node] = ()
    numbers: Sequence[Node] = ()
    more_numbers: Sequence[Node] = ()
    slots: Sequence[int] | None = None
    added: int = 0


def _define(module: Any, name: str, routine: Routine) -> None:
    function = ir.Function(module, _SIGNATURE, name)
    for argument in function.args:
        argument.add_attribute("noalias")
    builder = ir.IRBuilder(function.append_basic_block())
    lanes_in, numbers, more_numbers, lanes_out = function.args
    lanes_in, lanes_out = (builder.bitcast(each, REALS.as_pointer()) for each in (lanes_in, lanes_out))

    def place(pointer: Any, position: int) -> Any:
        return builder.gep(pointer, [ir.IntType(64)(position)])

    def load_lanes(position: int) -> Any:
        return builder.load(place(lanes_in, position), align=8)

    def load_number(pointer: Any, position: int) -> Any:
        return broadcast(builder, builder.load(place(pointer, position)))

    inputs = {node: functools.partial(load_lanes, k) for k, node in enumerate(routine.lanes)}
    for pointer, nodes in ((numbers, routine.numbers), (more_numbers, routine.more_numbers)):
        inputs |= {node: functools.partial(load_number, pointer, k) for k, node in enumerate(nodes)}
    slots = range(len(routine.outputs)) if routine.slots is None else routine.slots
    for slot, vector in zip(slots, emit(builder, routine.outputs, inputs, _MOST_INLINED), strict=True):
        target = place(lanes_out, slot)
        value = vector.value
        if slot < routine.added:
            value = builder.fadd(builder.load(target, align=8), value, flags=("contract",))
        builder.store(value, target, align=8)
    builder.ret_void()


class MachineCode:
    """It must outlive every call of its `addresses`."""

    def __init__(self, source: str, count: int) -> None:
        # LLVM's state is shared with numba, and is not safe for threads.
        with global_compiler_lock:
            triple, processor, features = cpu_target.target_context.codegen().magic_tuple()
            _offer_c_library()
            machine = binding.Target.from_triple(triple).create_target_machine(
                processor, features, opt=1, jit=True
            )
            self._engine = binding.create_mcjit_compiler(binding.parse_assembly(source), machine)
            self._engine.finalize_object()
            self.addresses = np.array(
                [self._engine.get_function_address(f"routine{k}") for k in range(count)]
            )


@functools.cache
def _offer_c_library() -> None:
    """LLVM turns sin, cos and pow into calls, and on old processors floor too."""
    for name in ("sin", "cos", "pow", "floor", "sincos"):
        if binding.address_of_symbol(name) is None:
            function = getattr(ctypes.CDLL(ctypes.util.find_library("m") or "ucrtbase"), name, None)
            if function is not None:
                binding.add_symbol(name, ctypes.cast(function, ctypes.c_void_p).value)


machine_code = functools.lru_cache(maxsize=64)(MachineCode)


def compile_routines(routines: Sequence[Routine]) -> MachineCode:
    """A function is traced afresh for every fit or integral, but the same code is compiled only once."""
    module = ir.Module()
    module.triple = binding.get_process_triple()
    for number, routine in enumerate(routines):
        _define(module, f"routine{number}", routine)
    return machine_code(str(module), len(routines))


@intrinsic
def call_routine(typingctx: Any, address: Any, lanes: Any, numbers: Any, more_numbers: Any, out: Any) -> Any:
    """For kernels. The four arrays must be contiguous."""
    arrays = lanes, numbers, more_numbers, out

    def generate(context: Any, builder: Any, typed: Any, values: Any) -> Any:
        pointers = [
            builder.bitcast(make_array(kind)(context, builder, value).data, _NUMBERS)
            for kind, value in zip(arrays, values[1:], strict=True)
        ]
        builder.call(builder.inttoptr(values[0], _SIGNATURE.as_pointer()), pointers)
        return context.get_dummy_value()

    return (types.void(address, *arrays), generate) if all(each.layout == "C" for each in arrays) else None
