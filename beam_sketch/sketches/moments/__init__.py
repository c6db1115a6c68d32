"""Distinct counts, frequency moments and entropy."""
