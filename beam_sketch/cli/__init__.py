"""The `beam-sketch` command."""

from beam_sketch.cli._main import main

__all__ = ["main"]
