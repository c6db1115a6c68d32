"""The sketches, a package for each family. Users import them from `beam_sketch`.

Other layers use only what a family's `__init__` lists.
"""

from beam_sketch.core._sketch import set_pickle_loader
from beam_sketch.sketches._catalog import from_bytes

set_pickle_loader(from_bytes)
