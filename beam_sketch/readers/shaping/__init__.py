"""Rows as a question is to see them: lists unnested, columns derived, and some rows left out."""
