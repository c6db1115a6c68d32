"""Each engine behind one call: named questions and a glob of Parquet files in, result rows out."""

import apache_beam as beam

import beam_sketch
from beam_sketch import transforms
from beam_sketch.io import ReadBatches
from beam_sketch.questions.catalog._entries import list_questions
from tests.support import run

TRANSFORMS = {entry.function: entry.transform for entry in list_questions()}


def ask_local(glob, asked):
    """`asked` maps a name to a function's name and its arguments."""
    return {
        name: getattr(beam_sketch, function)(glob, **arguments).to_pylist()
        for name, (function, arguments) in asked.items()
    }


def ask_beam(glob, asked):
    """On FnApiRunner."""

    def rows_of(element):
        return element.to_pylist() if hasattr(element, "to_pylist") else [element]

    def build(pipeline):
        batches = pipeline | ReadBatches(glob)
        return {
            name: batches
            | name >> getattr(transforms, TRANSFORMS[function])(**arguments)
            | f"Rows of {name}" >> beam.FlatMap(rows_of)
            for name, (function, arguments) in asked.items()
        }

    return run(build)


ENGINES = {"local": ask_local, "beam": ask_beam}
