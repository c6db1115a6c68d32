"""Linear classifiers in a fixed budget: the Weight-Median sketches and their uses."""
