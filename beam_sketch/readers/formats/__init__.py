"""A reader for each file format. `_detecting.py` tells a file's format and picks its reader."""
