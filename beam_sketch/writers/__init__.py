"""Results as text, files that appear whole, and files of sketches, which are also read here."""
