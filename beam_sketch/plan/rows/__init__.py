"""From batches and Python rows to validated columns, split by tile and group, on any engine."""
