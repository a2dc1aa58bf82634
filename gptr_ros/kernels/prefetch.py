"""Ask the processor for memory ahead of its use. A map's lookups otherwise spend most of their time waiting."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_READ, _KEEP_CLOSE, _DATA = (ir.Constant(ir.IntType(32), value) for value in (0, 3, 1))


def _prefetch(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        array = context.make_array(matrix)(context, builder, arguments[0])
        entry = cgutils.get_item_pointer(context, builder, matrix, array, arguments[1:])
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[_READ.type] * 3])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [builder.bitcast(entry, cgutils.voidptr_t), _READ, _KEEP_CLOSE, _DATA])

    return types.void(matrix, types.intp, types.intp), generate


prefetch: Any = intrinsic(_prefetch)
"""Of a matrix, a row and a column, in a kernel. It never faults, so the row need not exist."""
