"""One vector instruction for a short run of cells, which the compiler would add one by one."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic


def _define(context: Any, target: Any, to: Any, source: Any, start: Any, by: Any, side: Any) -> Any:
    """target[to : to + len(side)] += by * source[start : start + len(side)], without checks."""
    if source.dtype != target.dtype:
        return None
    floating = isinstance(target.dtype, types.Float)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.VectorType(context.get_value_type(target.dtype), len(side))
        into, out_of = (
            builder.bitcast(
                builder.gep(
                    context.make_array(signature.args[at])(context, builder, arguments[at]).data,
                    [arguments[at + 1]],
                ),
                vector.as_pointer(),
            )
            for at in (0, 2)
        )
        factors = ir.Constant(vector, None)
        for lane in range(len(side)):
            factors = builder.insert_element(factors, arguments[4], ir.IntType(32)(lane))
        multiply, add = (builder.fmul, builder.fadd) if floating else (builder.mul, builder.add)
        term = multiply(builder.load(out_of, align=1), factors)
        builder.store(add(builder.load(into, align=1), term), into, align=1)
        return context.get_dummy_value()

    return types.none(target, types.int64, source, types.int64, target.dtype, side), generate


add_lanes = intrinsic(_define)
