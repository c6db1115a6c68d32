"""Sketches that are linear in the counts, and so allow deletions and subtraction."""
