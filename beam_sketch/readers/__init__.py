"""From paths, frames and rows to Arrow batches. The public names are in `beam_sketch.io`."""
