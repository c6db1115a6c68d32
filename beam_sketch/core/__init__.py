"""Internals shared by every layer: keys, weights, the sketch protocol, the stored format."""
