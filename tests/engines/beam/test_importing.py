"""Importing our transforms changes none of Beam's settings."""

import subprocess
import sys

import pytest

IMPORTING = """
import re, apache_beam as beam
from apache_beam.runners.portability.fn_api_runner import worker_handlers

def settings():
    coders = beam.coders.registry._coders.items()
    # Our own classes, and the one that Beam makes for the schema of our error rows.
    ours = re.compile("beam_sketch|BeamSchema_")
    others = {kind: coder for kind, coder in coders if not ours.search(str(kind))}
    return others, worker_handlers.DATA_BUFFER_TIME_LIMIT_MS

before = settings()
from beam_sketch.io import *
from beam_sketch.transforms import *
assert settings() == before, (settings(), before)
"""


@pytest.mark.slow
def test_importing_changes_nothing_for_other_pipelines():
    subprocess.run([sys.executable, "-c", IMPORTING], check=True)
