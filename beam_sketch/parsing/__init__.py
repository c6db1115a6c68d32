"""Parsers that turn text, as people and spreadsheets write it, into numbers, times and keys."""
