"""Scalar operations, written as LLVM instructions so that loops over them vectorise."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic


def _call(builder: Any, name: str, *args: Any, flags: tuple[str, ...] = ()) -> Any:
    kind = args[0].type
    function = builder.module.declare_intrinsic(
        name, [kind], ir.FunctionType(kind, [kind] * len(args))
    )
    return builder.call(function, args, fastmath=flags)


@intrinsic
def larger(_context: Any, x: Any, y: Any) -> Any:
    """The larger of two float64 numbers, neither of them NaN."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return _call(builder, "llvm.maxnum", *args, flags=("nnan", "nsz"))

    return types.float64(types.float64, types.float64), emit


@intrinsic
def fused(_context: Any, x: Any, y: Any, z: Any) -> Any:
    """``x * y + z`` in float64, rounded in the same way in every loop."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return _call(builder, "llvm.fmuladd", *args)

    return types.float64(types.float64, types.float64, types.float64), emit


@intrinsic
def plus(_context: Any, x: Any, y: Any) -> Any:
    """``x + y`` in float64, which the compiler may not regroup with its neighbours."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        # Any flag will do: Numba adds its own only to instructions that have none.
        return builder.fadd(*args, flags=("nsz",))

    return types.float64(types.float64, types.float64), emit


@intrinsic
def lowest_bit(_context: Any, word: Any) -> Any:
    """The position of the lowest set bit of a non-zero word."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(1))

    return types.int64(types.int64), emit
