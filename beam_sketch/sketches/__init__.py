"""The sketches, a package for each family. Users import them from `beam_sketch`.

Other layers use only what a family's `__init__` lists.
"""
