"""Eight numbers at once in compiled kernels: `load`, `store`, `total`, `root`, and + − × ÷.

A patch has about eighty nodes. On loops that short, the checks and scalar tails of the compiler's
own vectorizer cost several times the arithmetic. LLVM maps these lanes to any processor's registers.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from egr_fem.runtime.arrays import Array
from egr_fem.runtime.compiled import inner_kernel

LANES = 8

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="egr_fem.lanes")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES = _Lanes()


def _instruction(typer: Callable[..., Any]) -> Any:
    """Make a function for kernels from one that returns its signature and emits its code."""
    return intrinsic(typer)


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, LANES), order))


def _spread(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """Return lanes as they are, and a number in every lane."""
    if kind == _LANES:
        return value
    number = context.cast(builder, value, kind, types.float64)
    return _shuffled(builder, builder.insert_element(_VECTOR(None), number, _INDEX(0)), [0] * LANES)


def _pointer(context: Any, builder: Any, signature: Any, args: Any) -> tuple[Any, Any]:
    """Return the address of table[row, column], and the vector type stored there."""
    kind = signature.args[0]
    table = context.make_array(kind)(context, builder, args[0])
    indices = [context.cast(builder, args[k], signature.args[k], types.intp) for k in (1, 2)]
    stored = ir.VectorType(context.get_value_type(kind.dtype), LANES)
    item = cgutils.get_item_pointer(context, builder, kind, table, indices)
    return builder.bitcast(item, stored.as_pointer()), stored


@_instruction
def load(_: Any, table: Any, row: Any, column: Any) -> Any:
    """Return table[row, column : column + LANES] of a C-ordered table of floats."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer, stored = _pointer(context, builder, signature, args)
        values = builder.load(pointer, align=4, typ=stored)
        return values if stored == _VECTOR else builder.fpext(values, _VECTOR)

    return (_LANES(table, row, column), emit) if table.layout == "C" else None


@_instruction
def store(_: Any, table: Any, row: Any, column: Any, values: Any) -> Any:
    """Set table[row, column : column + LANES] to lanes, or all to one number."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer, stored = _pointer(context, builder, signature, args)
        lanes = _spread(context, builder, args[3], signature.args[3])
        builder.store(lanes if stored == _VECTOR else builder.fptrunc(lanes, stored), pointer, align=4)
        return context.get_dummy_value()

    return (types.none(table, row, column, values), emit) if table.layout == "C" else None


@_instruction
def zeros(_: Any) -> Any:
    """Return lanes of zeros, to sum into."""
    return _LANES(), lambda *_: _VECTOR(None)


@_instruction
def total(_: Any, values: Any) -> Any:
    """Return the sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums = args[0]
        for half in (4, 2, 1):
            sums = builder.fadd(sums, _shuffled(builder, sums, [lane ^ half for lane in range(LANES)]))
        return builder.extract_element(sums, _INDEX(0))

    return types.float64(_LANES), emit


@_instruction
def root(_: Any, values: Any) -> Any:
    """Return each lane's square root."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.sqrt.v8f64"), args)

    return _LANES(_LANES), emit


def _define(name: str, *operations: Any) -> None:
    """Let these operators act on lanes, or on lanes and a number, by the LLVM instruction `name`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pair = [_spread(context, builder, *given) for given in zip(args, signature.args, strict=True)]
        return getattr(builder, name)(*pair, flags=("contract",))

    def declare(_: Any) -> Any:
        return lambda left, right: _LANES if _LANES in (left, right) else None

    for operation in operations:
        type_callable(operation)(declare)
        for pair in ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)):
            lower_builtin(operation, *pair)(emit)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv)


def aligned(shape: tuple[int, int]) -> Array:
    """Return a table of zeros that starts on a cache line, so that no lanes straddle two."""
    block = np.zeros(shape[0] * shape[1] + LANES)
    return block[-(block.ctypes.data // 8) % LANES :][: shape[0] * shape[1]].reshape(shape)


@inner_kernel
def padded(count: int) -> int:
    """Round up to whole lanes."""
    return (count + LANES - 1) // LANES * LANES
