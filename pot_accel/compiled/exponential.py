"""A vector ``exp`` and ``log``: range reduction and a polynomial, on several registers at once.

Numba calls the scalar C library, and left to itself the vectoriser waits on one long chain of
multiplications. Wide LLVM vectors give the processor independent chains on any instruction set.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .jit import jit

_BYTES = 128  # of results a step: four AVX2 registers, enough to hide the latency


class _Format(NamedTuple):
    mantissa: int
    degree: int  # of the Taylor polynomial: its error on |r| <= ln(2) / 2 is below one ulp
    lowest: float  # below this the result is zero, well clear of the very slow subnormal numbers
    highest: float  # above this the result saturates
    ln2_head: float  # ln 2 cut short, so that k * head is exact
    ln2_tail: float


_FORMATS = {
    32: _Format(23, 7, -70.0, 88.0, 0.693359375, math.log(2) - 0.693359375),
    64: _Format(52, 12, -700.0, 709.0, 0.6931471803691238, 1.9082149292705877e-10),
}


def _emit_exp(builder: Any, t: Any, bits: int) -> Any:
    """Instructions for ``exp(t) = 2**k * exp(r)`` on a vector of floats."""
    form, reals = _FORMATS[bits], t.type
    integers = ir.VectorType(ir.IntType(bits), reals.count)
    name = f"llvm.fmuladd.v{reals.count}f{bits}"
    fmuladd = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(reals, [reals] * 3), name
    )

    def splat(value: Any) -> Any:
        return reals([value] * reals.count) if isinstance(value, float) else value

    def fma(*terms: Any) -> Any:
        return builder.call(fmuladd, [splat(term) for term in terms], fastmath=("nsz",))

    visible = builder.fcmp_ordered(">", t, splat(form.lowest))
    t = builder.select(builder.fcmp_ordered("<", t, splat(form.highest)), t, splat(form.highest))
    rounder = 1.5 * 2.0**form.mantissa  # Adding it leaves k = round(t / ln 2) in the low bits.
    rounded = fma(t, 1 / math.log(2), rounder)
    k = builder.fsub(rounded, splat(rounder), flags=("nsz",))
    r = fma(k, -form.ln2_tail, fma(k, -form.ln2_head, t))
    series = splat(1 / math.factorial(form.degree))
    for power in reversed(range(form.degree)):
        series = fma(series, r, 1 / math.factorial(power))
    scale = builder.shl(builder.bitcast(rounded, integers), integers([form.mantissa] * reals.count))
    value = builder.bitcast(builder.add(builder.bitcast(series, integers), scale), reals)
    return builder.select(visible, value, splat(0.0))


def _step(vector: bool) -> Any:
    """An intrinsic that does `exponentiate` on one vector, or one number, from index ``j``."""

    @intrinsic
    def step(_context: Any, logs: Any, shift: Any, out: Any, j: Any) -> Any:
        bits = out.dtype.bitwidth
        lanes = 8 * _BYTES // bits if vector else 1

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
            def address(position: int) -> tuple[Any, Any]:
                array_type = signature.args[position]
                data = context.make_array(array_type)(context, builder, args[position]).data
                kind = ir.VectorType(context.get_data_type(array_type.dtype), lanes)
                return builder.bitcast(builder.gep(data, [args[3]]), kind.as_pointer()), kind

            (source, stored), (target, reals) = address(0), address(2)
            doubles, t = ir.VectorType(ir.DoubleType(), lanes), builder.load(source, align=4)
            shifts = doubles(ir.Undefined)
            for lane in range(lanes):
                shifts = builder.insert_element(shifts, args[1], ir.IntType(32)(lane))
            t = builder.fsub(t if stored == doubles else builder.fpext(t, doubles), shifts)
            t = builder.fptrunc(t, reals) if bits == 32 else t
            builder.store(_emit_exp(builder, t, bits), target, align=bits // 8)

        return types.void(logs, types.float64, out, types.intp), emit

    return step


_vector_step, _scalar_step = _step(True), _step(False)


@jit
def exponentiate(logs: np.ndarray, shift: float, out: np.ndarray) -> None:
    """``out[:] = exp(logs - shift)`` for contiguous arrays, in the precision of ``out``."""
    lanes = _BYTES // out.itemsize
    whole = len(logs) - len(logs) % lanes
    for j in range(0, whole, lanes):
        _vector_step(logs, shift, out, j)
    for j in range(whole, len(logs)):
        _scalar_step(logs, shift, out, j)


@intrinsic
def log(_context: Any, x: Any) -> Any:
    """The logarithm to two roundings, without branches, so that loops over it vectorise.

    ``x = 2**k * y`` with ``y`` near one, and ``log(y) = 2 * atanh((y - 1) / (y + 1))``. A subnormal
    number counts as zero.
    """

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        (x,), real, word, form = args, ir.DoubleType(), ir.IntType(64), _FORMATS[64]
        fmuladd = builder.module.declare_intrinsic(
            "llvm.fmuladd", [real], ir.FunctionType(real, [real] * 3)
        )
        keep = {"flags": ("nsz",)}  # Numba allows regrouping only where there is no flag.
        bits = builder.bitcast(x, word)
        k = builder.ashr(builder.sub(bits, word(int(np.sqrt(0.5).view(np.int64)))), word(52))
        y = builder.bitcast(builder.sub(bits, builder.shl(k, word(52))), real)
        z = builder.fdiv(builder.fsub(y, real(1), **keep), builder.fadd(y, real(1), **keep), **keep)
        square, series = builder.fmul(z, z, **keep), real(2 / 21)
        for power in range(19, 0, -2):
            series = builder.call(fmuladd, [series, square, real(2 / power)])
        k = builder.sitofp(builder.trunc(k, ir.IntType(32)), real)
        value = builder.call(fmuladd, [k, real(form.ln2_tail), builder.fmul(z, series, **keep)])
        value = builder.call(fmuladd, [k, real(form.ln2_head), value])
        value = builder.select(builder.fcmp_ordered("<", x, real(math.inf)), value, x)
        low = builder.select(builder.fcmp_ordered("<", x, real(0)), real(math.nan), real(-math.inf))
        return builder.select(builder.fcmp_ordered("<", x, real(2.0**-1022)), low, value)

    return types.float64(types.float64), emit
