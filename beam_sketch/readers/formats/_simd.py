"""Steps with which the CSV and JSON kernels look at many bytes at once, and their shared output.

Numba does not turn such searches into vector (SIMD) instructions by itself, so they are
*intrinsics*: functions that write LLVM code, which then works on any processor. Each has two
layers. The outer function gets Numba's types, and returns a signature and `generate`. That gets
LLVM values as `arguments`, and emits the instructions with `builder`. A kernel calls an intrinsic
without its first parameter, so the docstrings describe the others.

In all of them, `data` is a contiguous array of bytes. A step that looks at many bytes is safe near
the end of `data`, where it sees zeros in place of the bytes past the end. But it must not start
past `len(data)`. A byte to look for is cut to 8 bits, so -1 means 0xFF, which UTF-8 never holds.

A *lane* is one byte of a vector. A *window* is the `WINDOW_BYTES` that one search compares.
"""

from typing import Any

import numpy as np
import pyarrow as pa
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from beam_sketch.core._kernel import Array, cgutils, get_struct_value

# The bytes that `find_equal` and `find_below` look at: one for each bit of their result.
WINDOW_BYTES = 64
# The bytes that `copy_bytes` moves in one step. It may write that many beyond what it was asked to.
COPY_BYTES = 32
_SKIP_BYTES = 16  # The bytes that `skip_to` looks at in one step.

_BYTE = ir.IntType(8)
_INT32 = ir.IntType(32)
_INT64 = ir.IntType(64)


def _define_find_equal(_: Any, data: Any, start: Any, byte: Any) -> tuple[Any, Any]:
    """Return a bit for each of the `WINDOW_BYTES` from `start` that equals `byte`, lowest first."""
    return types.uint64(data, types.int64, types.int64), _build_window_search("==")


def _define_find_below(_: Any, data: Any, start: Any, byte: Any) -> tuple[Any, Any]:
    """Return a bit for each of the `WINDOW_BYTES` from `start` that is less than `byte`."""
    return types.uint64(data, types.int64, types.int64), _build_window_search("<")


def _build_window_search(operator: str) -> Any:
    """Return the `generate` of a search that compares each byte of a window with one byte."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _, start, byte = arguments
        array = _unpack_array(context, builder, signature, arguments, 0)
        return _compare_lanes(
            builder, _load_vector(builder, array, start, WINDOW_BYTES), operator, byte
        )

    return generate


def _define_skip_to(
    _: Any, data: Any, start: Any, first: Any, second: Any, limit: Any
) -> tuple[Any, Any]:
    """Return the offset of the next byte from `start` that is `first`, `second` or below `limit`.

    The limit must be at least 1, so that the search stops at the end of the data.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _, start, first, second, limit = arguments
        array = _unpack_array(context, builder, signature, arguments, 0)
        # The code that this emits is, in effect:
        #     for offset in count(start, _SKIP_BYTES):
        #         hits = a bit for each wanted byte of data[offset : offset + _SKIP_BYTES]
        #         if hits: return offset + find_lowest_bit(hits)
        cursor = cgutils.alloca_once_value(builder, start)
        loop = builder.append_basic_block()
        after_loop = builder.append_basic_block()
        builder.branch(loop)

        builder.position_at_end(loop)
        offset = builder.load(cursor)
        vector = _load_vector(builder, array, offset, _SKIP_BYTES)
        hits = _compare_lanes(builder, vector, "==", first)
        hits = builder.or_(hits, _compare_lanes(builder, vector, "==", second))
        hits = builder.or_(hits, _compare_lanes(builder, vector, "<", limit))
        builder.store(builder.add(offset, _INT64(_SKIP_BYTES)), cursor)
        builder.cbranch(cgutils.is_null(builder, hits), loop, after_loop)

        builder.position_at_end(after_loop)
        return builder.add(offset, builder.cttz(builder.zext(hits, _INT64), cgutils.true_bit))

    return types.int64(data, types.int64, types.int64, types.int64, types.int64), generate


def _define_find_lowest_bit(_: Any, bits: Any) -> tuple[Any, Any]:
    """Return the index of the lowest bit that is set, or 64 if none is."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # `cttz` counts trailing zeros. Its flag says whether it may assume that some bit is set.
        return builder.cttz(arguments[0], cgutils.false_bit)

    return types.int64(types.uint64), generate


def _define_get_byte(_: Any, data: Any, offset: Any) -> tuple[Any, Any]:
    """Return `data[offset]`, without Numba's test for a negative index. It must be in range."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = _unpack_array(context, builder, signature, arguments, 0)
        return builder.zext(builder.load(builder.gep(array.data, [arguments[1]])), _INT64)

    return types.int64(data, types.int64), generate


def _define_copy_bytes(
    _: Any, data: Any, start: Any, stop: Any, output: Any, output_start: Any
) -> tuple[Any, Any]:
    """Copy `data[start:stop]` to `output` at `output_start`, and return where it ends there.

    `start` must not be past `stop`, and `output` must have `COPY_BYTES` to spare.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _, start, stop, _, output_start = arguments
        source = _unpack_array(context, builder, signature, arguments, 0)
        target = _unpack_array(context, builder, signature, arguments, 3)
        with cgutils.for_range_slice(builder, start, stop, _INT64(COPY_BYTES)) as (offset, _):
            vector = _load_vector(builder, source, offset, COPY_BYTES)
            target_offset = builder.add(output_start, builder.sub(offset, start))
            address = builder.gep(target.data, [target_offset])
            builder.store(vector, builder.bitcast(address, vector.type.as_pointer()), align=1)
        return builder.add(output_start, builder.sub(stop, start))

    return types.int64(data, types.int64, types.int64, output, types.int64), generate


def _define_borrow(_: Any, array: Any) -> tuple[Any, Any]:
    """Return the same array without its count of references. Something else must keep it alive.

    The caller of a kernel does so for the kernel's arguments. Numba would otherwise change that
    count, atomically, around each call to which the kernel hands the array.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        fields = _unpack_array(context, builder, signature, arguments, 0)
        fields.meminfo = fields.meminfo.type(None)  # A null pointer in place of that to the count.
        return get_struct_value(fields)

    return array(array), generate


find_equal = intrinsic(_define_find_equal)
find_below = intrinsic(_define_find_below)
skip_to = intrinsic(_define_skip_to)
find_lowest_bit = intrinsic(_define_find_lowest_bit)
get_byte = intrinsic(_define_get_byte)
copy_bytes = intrinsic(_define_copy_bytes)
borrow = intrinsic(_define_borrow)


def _unpack_array(context: Any, builder: Any, signature: Any, arguments: Any, index: int) -> Any:
    """Return the argument at `index` as Numba's struct for an array, with `data` and `nitems`."""
    return context.make_array(signature.args[index])(context, builder, arguments[index])


def _load_vector(builder: Any, array: Any, start: Any, lane_count: int) -> Any:
    """Emit a load of `lane_count` bytes from `start`, with zeros for those past the array's end."""
    vector_type = ir.VectorType(_BYTE, lane_count)
    source = builder.gep(array.data, [start])
    bytes_left = builder.sub(array.nitems, start)
    padded_copy = cgutils.alloca_once(builder, vector_type)
    result = cgutils.alloca_once(builder, vector_type)
    fits = builder.icmp_signed(">=", bytes_left, _INT64(lane_count))
    with builder.if_else(fits, likely=True) as (if_it_fits, otherwise):
        with if_it_fits:
            pointer = builder.bitcast(source, vector_type.as_pointer())
            builder.store(builder.load(pointer, align=1), result)
        with otherwise:
            builder.store(vector_type(None), padded_copy)
            cgutils.raw_memcpy(builder, padded_copy, source, bytes_left, 1)
            builder.store(builder.load(padded_copy), result)
    return builder.load(result)


def _compare_lanes(builder: Any, vector: Any, operator: str, byte: Any) -> Any:
    """Emit a comparison of each lane with `byte`. It gives a bit a lane, the first lowest.

    For the lanes `a,b,` and a comma, "==" gives 0b1010. In llvmlite, `some_type(None)` is all
    zeros, so the shuffle copies lane 0 to every lane.
    """
    lane_count = vector.type.count
    in_first_lane = builder.insert_element(vector.type(None), builder.trunc(byte, _BYTE), _INT32(0))
    zero_indices = ir.VectorType(_INT32, lane_count)(None)
    in_all_lanes = builder.shuffle_vector(in_first_lane, in_first_lane, zero_indices)
    flags = builder.icmp_unsigned(operator, vector, in_all_lanes)
    return builder.bitcast(flags, ir.IntType(lane_count))


# A *span* locates one value in a chunk's bytes, and is a row of three int32. The first two are its
# offsets, and each scanner uses the third for what it needs to know to copy the value.
SPAN_START, SPAN_STOP, SPAN_TAG = range(3)


def allocate_text(spans: Array) -> tuple[Array, Array]:
    """Return the offsets and the bytes that a kernel can copy these spans into.

    Value `i` is to be `text[offsets[i]:offsets[i + 1]]`. `text` has spare room for `copy_bytes`.
    """
    byte_count = int(spans[:, SPAN_STOP].sum() - spans[:, SPAN_START].sum())
    return np.zeros(len(spans) + 1, np.int32), np.empty(byte_count + COPY_BYTES, np.uint8)


def build_text_array(offsets: Array, text: Array, is_present: Array) -> pa.Array:
    """Wrap the buffers from `allocate_text`, once they are filled, as an Arrow column.

    A row is null where `is_present` is false.
    """
    validity = None
    if not is_present.all():
        validity = pa.py_buffer(np.packbits(is_present, bitorder="little"))
    return pa.StringArray.from_buffers(
        len(is_present), pa.py_buffer(offsets), pa.py_buffer(text[: offsets[-1]]), validity
    )
