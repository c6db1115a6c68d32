"""Steps for kernels that look at many bytes of text at once, on any processor's vectors."""

from typing import Any

import numpy as np
import pyarrow as pa
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from beam_sketch.core._kernel import Array, cgutils, get_struct_value

STRETCH = 64
SLACK = 32  # Bytes that `copy` may write beyond what it was asked to.

_BYTE, _INDEX = ir.IntType(8), ir.IntType(64)


def _array(context: Any, builder: Any, signature: Any, arguments: Any, place: int) -> Any:
    return context.make_array(signature.args[place])(context, builder, arguments[place])


def _load(builder: Any, array: Any, at: Any, lanes: int) -> Any:
    """So many bytes from `at`, with zeros for those beyond the array's end."""
    kind = ir.VectorType(_BYTE, lanes)
    source, left = builder.gep(array.data, [at]), builder.sub(array.nitems, at)
    spare, found = (cgutils.alloca_once(builder, kind) for _ in range(2))
    with builder.if_else(builder.icmp_signed(">=", left, _INDEX(lanes)), likely=True) as (fits, no):
        with fits:
            builder.store(builder.load(builder.bitcast(source, kind.as_pointer()), align=1), found)
        with no:
            builder.store(kind(None), spare)
            cgutils.raw_memcpy(builder, spare, source, left, 1)
            builder.store(builder.load(spare), found)
    return builder.load(found)


def _compared(builder: Any, vector: Any, operator: str, byte: Any) -> Any:
    """A bit for each lane, the first one lowest."""
    lanes, place = vector.type.count, ir.IntType(32)
    first = builder.insert_element(vector.type(None), builder.trunc(byte, _BYTE), place(0))
    each = builder.shuffle_vector(first, first, ir.VectorType(place, lanes)(None))
    return builder.bitcast(builder.icmp_unsigned(operator, vector, each), ir.IntType(lanes))


def _places(operator: str) -> Any:
    def define(_: Any, data: Any, at: Any, byte: Any) -> tuple[Any, Any]:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            array = _array(context, builder, signature, arguments, 0)
            vector = _load(builder, array, arguments[1], STRETCH)
            return _compared(builder, vector, operator, arguments[2])

        return types.uint64(data, types.int64, types.int64), generate

    return intrinsic(define)


def _define_skip(_: Any, data: Any, at: Any, one: Any, other: Any, limit: Any) -> tuple[Any, Any]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = _array(context, builder, signature, arguments, 0)
        cursor = cgutils.alloca_once_value(builder, arguments[1])
        again, done = builder.append_basic_block(), builder.append_basic_block()
        builder.branch(again)
        builder.position_at_end(again)
        start = builder.load(cursor)
        vector = _load(builder, array, start, 16)
        tests = zip(("==", "==", "<"), arguments[2:], strict=True)
        first, second, third = (_compared(builder, vector, *test) for test in tests)
        found = builder.or_(builder.or_(first, second), third)
        builder.store(builder.add(start, _INDEX(16)), cursor)
        builder.cbranch(cgutils.is_null(builder, found), again, done)
        builder.position_at_end(done)
        return builder.add(start, builder.cttz(builder.zext(found, _INDEX), cgutils.true_bit))

    return types.int64(data, *[types.int64] * 4), generate


def _define_lowest(_: Any, bits: Any) -> tuple[Any, Any]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], cgutils.false_bit)

    return types.int64(types.uint64), generate


def _define_byte(_: Any, data: Any, at: Any) -> tuple[Any, Any]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = _array(context, builder, signature, arguments, 0)
        return builder.zext(builder.load(builder.gep(array.data, [arguments[1]])), _INDEX)

    return types.int64(data, types.int64), generate


def _define_copy(_: Any, data: Any, start: Any, stop: Any, out: Any, to: Any) -> tuple[Any, Any]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source, target = (_array(context, builder, signature, arguments, n) for n in (0, 3))
        _, first, last, _, place = arguments
        with cgutils.for_range_slice(builder, first, last, _INDEX(SLACK)) as (at, _):
            vector = _load(builder, source, at, SLACK)
            address = builder.gep(target.data, [builder.add(place, builder.sub(at, first))])
            builder.store(vector, builder.bitcast(address, vector.type.as_pointer()), align=1)
        return builder.add(place, builder.sub(last, first))

    return types.int64(data, types.int64, types.int64, out, types.int64), generate


def _define_borrowed(_: Any, data: Any) -> tuple[Any, Any]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = _array(context, builder, signature, arguments, 0)
        array.meminfo = array.meminfo.type(None)
        return get_struct_value(array)

    return data(data), generate


# borrowed(array): a kernel's argument, which its caller keeps alive, without a count of references.
# Numba would change that count, atomically, around each step that is handed the array.
borrowed = intrinsic(_define_borrowed)
# places(data, at, byte): a bit for each of the `STRETCH` bytes from `at` that equals `byte`.
places = _places("==")
places_below = _places("<")
# skip_to(data, at, one, other, limit): the next byte that is one of the two, or below `limit`.
# The limit is at least 1, so that the search stops at the end of the data.
skip_to = intrinsic(_define_skip)
# lowest(bits): the place of the lowest bit that is set.
lowest = intrinsic(_define_lowest)
# byte_at(data, at): as data[at], without the test for a negative index.
byte_at = intrinsic(_define_byte)
# copy(data, start, stop, out, to): copies data[start:stop] to out[to:], and gives where it ends.
copy = intrinsic(_define_copy)


def text_array(offsets: Array, text: Array, present: Array) -> pa.Array:
    bits = None if present.all() else pa.py_buffer(np.packbits(present, bitorder="little"))
    return pa.StringArray.from_buffers(
        len(present), pa.py_buffer(offsets), pa.py_buffer(text[: offsets[-1]]), bits
    )
