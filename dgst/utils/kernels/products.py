"""The product of a short vector and a small matrix, for kernels.

A call to BLAS costs more than such a product, and numba's own loops keep no sums in registers. So the inner loop is
written with LLVM's vector types, which it maps to whatever the processor has.
"""

from functools import cached_property
from typing import Any

import numpy as np

from dgst.utils.kernels import inlined, kernel

PANEL = 32  # columns that are summed at once
_LINE = 16  # numbers in a line of the cache. A panel begins where one does.
_ROWS_AT_ONCE = 2  # each with a sum of its own, so that one addition need not wait for the last


def in_panels(matrix: np.ndarray) -> np.ndarray:
    """Lay ``matrix`` out as ``multiply`` takes it: shape (panels, rows, PANEL), padded with zeros."""
    padded = np.pad(matrix, [(0, -len(matrix) % _ROWS_AT_ONCE), (0, -matrix.shape[1] % PANEL)])
    room = np.empty(padded.size + _LINE, np.float32)
    panels = room[-room.ctypes.data // room.itemsize % _LINE :][: padded.size].reshape(-1, len(padded), PANEL)
    panels[:] = padded.reshape(len(padded), -1, PANEL).swapaxes(0, 1)
    return panels


class _intrinsic(kernel):
    """A function that writes LLVM's code itself, and that only kernels can call."""

    @cached_property
    def _numba_type_(self) -> Any:
        from numba.core.registry import cpu_target
        from numba.extending import intrinsic

        self.written = intrinsic(self.function)
        cpu_target.typing_context.refresh()
        return cpu_target.typing_context.resolve_value_type(self.written)


@_intrinsic
def _multiply_panel(typing: Any, inputs: Any, panel: Any, out: Any) -> Any:
    """Compute ``out[:PANEL] = inputs[:len(panel)] @ panel``, for contiguous arrays of float32."""
    from llvmlite import ir
    from numba import types
    from numba.core import cgutils

    def write(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pairs = zip(signature.args, values, strict=True)
        inputs, panel, out = (context.make_array(kind)(context, builder, value) for kind, value in pairs)
        vector, whole = ir.VectorType(ir.FloatType(), PANEL), context.get_value_type(types.intp)
        zeros, first_for_all = ir.Constant(vector, None), ir.Constant(ir.VectorType(ir.IntType(32), PANEL), None)
        rows, count = builder.bitcast(panel.data, vector.as_pointer()), builder.extract_value(panel.shape, 0)
        sums = [cgutils.alloca_once_value(builder, zeros) for _ in range(_ROWS_AT_ONCE)]
        with cgutils.for_range_slice(builder, whole(0), count, whole(_ROWS_AT_ONCE)) as (first, _):
            for offset, total in enumerate(sums):
                row = builder.add(first, whole(offset))
                value = builder.insert_element(zeros, builder.load(builder.gep(inputs.data, [row])), whole(0))
                spread = builder.shuffle_vector(value, zeros, first_for_all)
                product = builder.fmul(spread, builder.load(builder.gep(rows, [row]), align=4), flags=["contract"])
                builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
        result = zeros
        for total in sums:
            result = builder.fadd(result, builder.load(total))
        builder.store(result, builder.bitcast(out.data, vector.as_pointer()), align=4)

    return types.void(inputs, panel, out), write


@inlined
def multiply(inputs: np.ndarray, panels: np.ndarray, out: np.ndarray) -> None:
    """Compute ``out = inputs @ matrix``. Both arrays must be at least as long as the padded matrix needs them."""
    for place in range(len(panels)):
        _multiply_panel(inputs, panels[place], out[place * PANEL :])
