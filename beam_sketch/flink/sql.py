"""The SQL functions, for `CREATE FUNCTION name AS 'beam_sketch.flink.sql.name' LANGUAGE PYTHON`.

They are those that `beam_sketch.flink.register` describes, in batch and in streaming mode.
"""

from beam_sketch.engines.flink._sql import SqlFunction as _SqlFunction

sketch_of = _SqlFunction("sketch_of")
sketch_merge = _SqlFunction("sketch_merge")
sketch_estimate = _SqlFunction("sketch_estimate")
sketch_distinct = _SqlFunction("sketch_distinct")
sketch_quantile = _SqlFunction("sketch_quantile")
sketch_top = _SqlFunction("sketch_top")
sketch_query = _SqlFunction("sketch_query")
sketch_union = _SqlFunction("sketch_union")
sketch_intersection = _SqlFunction("sketch_intersection")
sketch_difference = _SqlFunction("sketch_difference")
sketch_to_datasketches = _SqlFunction("sketch_to_datasketches")
sketch_from_datasketches = _SqlFunction("sketch_from_datasketches")

__all__ = [
    "sketch_difference",
    "sketch_distinct",
    "sketch_estimate",
    "sketch_from_datasketches",
    "sketch_intersection",
    "sketch_merge",
    "sketch_of",
    "sketch_quantile",
    "sketch_query",
    "sketch_to_datasketches",
    "sketch_top",
    "sketch_union",
]
