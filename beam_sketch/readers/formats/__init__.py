"""A reader for each format, and how a file's format is told."""
