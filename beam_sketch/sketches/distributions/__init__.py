"""Quantiles, histograms and wavelets of numbers."""
