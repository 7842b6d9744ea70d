"""SIMD vectors of eight doubles for compiled kernels, with + − × ÷ and the functions of this module.

A patch has about eighty nodes. On loops that short, the checks and scalar remainder loops of the compiler's
own vectorizer cost several times the arithmetic. LLVM maps these vectors to any processor's registers.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from egr_fem.runtime.arrays import Floats
from egr_fem.runtime.jit.decorators import inner_kernel

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.datamodel import DataModelManager
    from numba.core.typing import Context, Signature

type _Values = Sequence[ir.Value]
type _Emitter = Callable[[BaseContext, ir.IRBuilder, Signature, _Values], ir.Value]
type _Definition = tuple[Signature, _Emitter]

LANES = 8
"""The number of doubles in a SIMD vector."""

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="egr_fem.simd")


@register_model(_VectorType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: types.Type) -> None:
        super().__init__(manager, kind, _VECTOR)


_SIMD = _VectorType()


def _instruction(typer: Callable[..., _Definition | None]) -> Callable[..., Any]:
    """Make a function for kernels from one that returns its signature and emits its code."""
    return intrinsic(typer)


def _shuffled(builder: ir.IRBuilder, vector: ir.Value, order: list[int]) -> ir.Value:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, LANES), order))


def _broadcast(context: BaseContext, builder: ir.IRBuilder, value: ir.Value, kind: types.Type) -> ir.Value:
    """Return a vector unchanged, or a vector that has the given number in every element."""
    if kind == _SIMD:
        return value
    number = context.cast(builder, value, kind, types.float64)
    in_first_lane = builder.insert_element(_VECTOR(None), number, _INDEX(0))
    return _shuffled(builder, in_first_lane, [0] * LANES)


def _pointer(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: _Values
) -> tuple[ir.Value, ir.VectorType]:
    """Return the address of table[row, column], and the vector type stored there."""
    kind = signature.args[0]
    table = context.make_array(kind)(context, builder, args[0])
    indices = [context.cast(builder, args[k], signature.args[k], types.intp) for k in (1, 2)]
    stored = ir.VectorType(context.get_value_type(kind.dtype), LANES)
    item = cgutils.get_item_pointer(context, builder, kind, table, indices)
    return builder.bitcast(item, stored.as_pointer()), stored


@_instruction
def load(_: Context, table: types.Array, row: types.Type, column: types.Type) -> _Definition | None:
    """Return table[row, column : column + LANES] of a C-ordered table of floats."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: _Values) -> ir.Value:
        pointer, stored = _pointer(context, builder, signature, args)
        # A row may start at any item, and the smallest items are singles of 4 bytes.
        values = builder.load(pointer, align=4, typ=stored)
        return values if stored == _VECTOR else builder.fpext(values, _VECTOR)

    if table.layout != "C":
        return None
    return _SIMD(table, row, column), emit


@_instruction
def store(
    _: Context, table: types.Array, row: types.Type, column: types.Type, values: types.Type
) -> _Definition | None:
    """Set table[row, column : column + LANES] to a vector, or all of them to one number."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: _Values) -> ir.Value:
        pointer, stored = _pointer(context, builder, signature, args)
        lanes = _broadcast(context, builder, args[3], signature.args[3])
        if stored != _VECTOR:
            lanes = builder.fptrunc(lanes, stored)
        builder.store(lanes, pointer, align=4)
        return context.get_dummy_value()

    if table.layout != "C":
        return None
    return types.none(table, row, column, values), emit


@_instruction
def zeros(_: Context) -> _Definition:
    """Return a vector of zeros."""
    return _SIMD(), lambda *_: _VECTOR(None)


@_instruction
def total(_: Context, values: types.Type) -> _Definition:
    """Return the sum of a vector's elements."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: _Values) -> ir.Value:
        sums = args[0]
        # Adding each lane to its partner leaves the whole sum in every lane after three rounds.
        for half in (4, 2, 1):
            sums = builder.fadd(sums, _shuffled(builder, sums, [lane ^ half for lane in range(LANES)]))
        return builder.extract_element(sums, _INDEX(0))

    return types.float64(_SIMD), emit


def _elementwise(name: str) -> _Definition:
    """Define a function of a vector as the LLVM intrinsic `name`."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: _Values) -> ir.Value:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v8f64"), args)

    return _SIMD(_SIMD), emit


@_instruction
def root(_: Context, values: types.Type) -> _Definition:
    """Return the square root of each element of a vector."""
    return _elementwise("sqrt")


@_instruction
def magnitude(_: Context, values: types.Type) -> _Definition:
    """Return the absolute value of each element of a vector."""
    return _elementwise("fabs")


def _addresses(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: _Values
) -> list[ir.Value]:
    """Return the address in each lane, for the arguments of `gather` or the first four of `scatter_add`."""
    values, table = (context.make_array(signature.args[k])(context, builder, args[k]) for k in (0, 1))
    numbers = zip(args[2:], signature.args[2:], strict=True)
    first, column, *spacing = (
        context.cast(builder, *each, types.intp) for each in numbers if each[1] != _SIMD
    )
    last = builder.sub(builder.extract_value(table.shape, 0), first.type(1))
    addresses = []
    for lane in range(LANES):
        row = builder.add(first, first.type(lane))
        row = builder.select(builder.icmp_signed("<", row, last), row, last)
        item = builder.load(
            cgutils.get_item_pointer(context, builder, signature.args[1], table, [row, column])
        )
        index = context.cast(builder, item, signature.args[1].dtype, types.intp)
        if spacing:
            index = builder.add(builder.mul(index, spacing[0]), spacing[1])
        addresses.append(cgutils.get_item_pointer(context, builder, signature.args[0], values, [index]))
    return addresses


@_instruction
def gather(
    _: Context,
    values: types.Array,
    table: types.Array,
    first: types.Type,
    column: types.Type,
    stride: types.Type,
    offset: types.Type,
) -> _Definition:
    """Return values[stride * table[first : first + LANES, column] + offset], for an array of doubles.

    Lanes beyond the end of the table repeat its last row.
    """

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: _Values) -> ir.Value:
        vector = _VECTOR(None)
        for lane, address in enumerate(_addresses(context, builder, signature, args)):
            vector = builder.insert_element(vector, builder.load(address), _INDEX(lane))
        return vector

    return _SIMD(values, table, first, column, stride, offset), emit


@_instruction
def scatter_add(
    _: Context,
    values: types.Array,
    table: types.Array,
    first: types.Type,
    column: types.Type,
    terms: types.Type,
) -> _Definition:
    """Add a vector of `terms` to values[table[first : first + LANES, column]], in which indices may repeat.

    Lanes beyond the end of the table must be zero.
    """

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: _Values) -> ir.Value:
        for lane, address in enumerate(_addresses(context, builder, signature, args)):
            term = builder.extract_element(args[4], _INDEX(lane))
            builder.store(builder.fadd(builder.load(address), term), address)
        return context.get_dummy_value()

    return types.none(values, table, first, column, terms), emit


def _define(name: str, *operations: Callable[..., object]) -> None:
    """Define the operators for two vectors, or a vector and a number, as the LLVM instruction `name`."""

    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: _Values) -> ir.Value:
        pair = [_broadcast(context, builder, *given) for given in zip(args, signature.args, strict=True)]
        # "contract" lets a product and a sum fuse into one instruction.
        return getattr(builder, name)(*pair, flags=("contract",))

    def declare(_: Context) -> Callable[[types.Type, types.Type], _VectorType | None]:
        return lambda left, right: _SIMD if _SIMD in (left, right) else None

    for operation in operations:
        type_callable(operation)(declare)
        for pair in ((_VectorType, _VectorType), (_VectorType, types.Number), (types.Number, _VectorType)):
            lower_builtin(operation, *pair)(emit)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv)


def aligned(shape: tuple[int, int]) -> Floats:
    """Return zeros of this `shape` that start on a cache line, so that no vector straddles two lines."""
    size = shape[0] * shape[1]
    block = np.zeros(size + LANES)
    skipped = -(block.ctypes.data // block.itemsize) % LANES
    return block[skipped : skipped + size].reshape(shape)


@inner_kernel
def padded(count: int) -> int:
    """Round `count` up to a multiple of `LANES`."""
    return (count + LANES - 1) // LANES * LANES
