"""Operations written as LLVM instructions: so that loops vectorise, or calls cost less."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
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


@intrinsic
def borrow(_context: Any, array: Any) -> Any:
    """A view that Numba does not count references to. The array's owner must outlive it.

    Each count is an atomic operation, and on tiny problems those take a third of the time.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        view = context.make_array(signature.args[0])(context, builder, args[0])
        view.meminfo = cgutils.get_null_value(view.meminfo.type)
        return view._getvalue()

    return array(array), emit


@intrinsic
def carve(_context: Any, room: Any, shape: Any) -> Any:
    """`borrow` an uninitialised array from the vector ``room``, whose first entry counts its use.

    Setting that entry back gives the memory back.
    """
    kind = types.Array(types.float64, len(shape), "C")

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        whole = context.make_array(signature.args[0])(context, builder, args[0])
        start = whole.data
        sizes, strides = cgutils.unpack_tuple(builder, args[1]), list[Any]()
        width = length = context.get_constant(types.intp, 8)
        for size in reversed(sizes):
            strides.insert(0, length)
            length = builder.mul(length, size)
        used = builder.fptosi(builder.load(start), width.type)
        total = builder.add(used, builder.sdiv(length, width))
        with cgutils.if_unlikely(builder, builder.icmp_signed(">", total, whole.nitems)):
            context.call_conv.return_user_exc(builder, IndexError, ("the room is used up",))
        builder.store(builder.sitofp(total, ir.DoubleType()), start)
        view = context.make_array(kind)(context, builder)
        layout = {"shape": sizes, "strides": strides, "itemsize": width}
        context.populate_array(view, data=builder.gep(start, [used]), meminfo=None, **layout)
        return view._getvalue()

    return kind(room, types.UniTuple(types.intp, len(shape))), emit
