"""Saved files as questions read them: their groups, and how they are merged and asked."""
