"""Sums over the coordinates of points in many dimensions, for a panel of points at once.

A panel is a C-ordered array with a row for each coordinate, each of `PANEL_BYTES`. Its sums stay in
registers, as in a BLAS kernel; but these loops run on our threads, and feed the next loop from
cache.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .jit import jit

PANEL_BYTES = 256  # eight AVX2 registers, enough to hide the latency of a multiplication


def _summation(of_squares: bool) -> Any:
    """An intrinsic that sums, into ``out``, terms of each point of a panel with ``points[i]``."""

    @intrinsic
    def summation(_context: Any, panel: Any, points: Any, i: Any, out: Any) -> Any:
        bits = out.dtype.bitwidth
        lanes = 8 * PANEL_BYTES // bits

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
            left, right, target = (
                context.make_array(signature.args[k])(context, builder, args[k]) for k in (0, 1, 3)
            )
            reals = ir.VectorType(context.get_data_type(out.dtype), lanes)
            fmuladd = cgutils.get_or_insert_function(
                builder.module, ir.FunctionType(reals, [reals] * 3), f"llvm.fmuladd.v{lanes}f{bits}"
            )
            dimension = builder.extract_value(left.shape, 0)
            point = builder.gep(right.data, [builder.mul(args[2], dimension)])
            lines = builder.bitcast(left.data, reals.as_pointer())
            first_lane = ir.VectorType(ir.IntType(32), lanes)(None)
            total = cgutils.alloca_once_value(builder, reals(None))
            with cgutils.for_range(builder, dimension) as loop:
                line = builder.load(builder.gep(lines, [loop.index]), align=bits // 8)
                x = builder.load(builder.gep(point, [loop.index]))
                x = builder.insert_element(reals(None), x, ir.IntType(32)(0))
                x = builder.shuffle_vector(x, x, first_lane)
                if of_squares:
                    line = x = builder.fsub(x, line)
                builder.store(builder.call(fmuladd, [line, x, builder.load(total)]), total)
            address = builder.bitcast(target.data, reals.as_pointer())
            builder.store(builder.load(total), address, align=bits // 8)

        return types.void(panel, points, types.intp, out), emit

    return summation


products, _squares = _summation(of_squares=False), _summation(of_squares=True)


@jit
def squared_distances(X: np.ndarray, Y: np.ndarray, columns: np.ndarray, out: np.ndarray) -> None:
    """Write the squared distances between ``X`` and ``Y[columns]``, all in float64."""
    lanes = PANEL_BYTES // 8
    panel, sums = np.zeros((X.shape[1], lanes)), np.empty(lanes)
    for start in range(0, len(columns), lanes):
        width = min(lanes, len(columns) - start)
        for k in range(width):
            j = np.uint64(columns[start + k])
            for d in range(X.shape[1]):
                panel[d, k] = Y[j, d]
        for i in range(len(X)):
            _squares(panel, X, i, sums)
            for k in range(width):
                out[i, np.uint64(start + k)] = sums[k]
