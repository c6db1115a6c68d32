"""The sketches. Import them from `beam_sketch`."""
