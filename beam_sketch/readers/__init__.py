"""Readers that turn paths, frames and rows into Arrow batches.

`_data.open_input` is the way in. The public names are in `beam_sketch.io`.
"""
