"""The words that go together in some log lines."""

import sys

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

from beam_sketch.io import WriteResults
from beam_sketch.transforms import PointwiseMutualInformation

EVENTS = ["timed out", "is ready", "is busy", "disk full", "is idle"]
TEXTS = [f"node {number % 7} {EVENTS[number % 5]}" for number in range(1000)]

if __name__ == "__main__":
    # Beam options on the command line, such as another --runner, win.
    options = PipelineOptions(["--runner=FnApiRunner", *sys.argv[1:]])
    with beam.Pipeline(options=options) as pipeline:
        _ = (
            pipeline
            | beam.Create([beam.Row(text=text) for text in TEXTS])
            | PointwiseMutualInformation("text", k=3)
            | WriteResults()
        )
