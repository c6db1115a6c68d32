"""Writing results as text, and files of sketches, so that a file appears whole or not at all."""
