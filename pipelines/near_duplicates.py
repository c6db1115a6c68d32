"""The messages that remain once mass mailings are dropped."""

import sys

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

from beam_sketch.io import WriteResults
from beam_sketch.transforms import NearDuplicates

TEXTS = [
    *(f"You have won a prize! Call {number} today to claim it" for number in range(900, 940)),
    *(f"Sorry, running late, there in {minutes} minutes" for minutes in (5, 10, 15)),
    "Lunch at noon?",
]

if __name__ == "__main__":
    # Beam options on the command line, such as another --runner, win.
    options = PipelineOptions(["--runner=FnApiRunner", *sys.argv[1:]])
    with beam.Pipeline(options=options) as pipeline:
        _ = (
            pipeline
            | beam.Create([beam.Row(text=text) for text in TEXTS])
            | NearDuplicates("text", min_count=10, action="drop")
            | WriteResults()
        )
