"""Sketches that are linear in the counts, and so allow deletions and subtraction."""

from typing import TYPE_CHECKING

from beam_sketch.core._exports import export_lazily

if TYPE_CHECKING:
    from beam_sketch.sketches.linear._count_min import CountMin as CountMin
    from beam_sketch.sketches.linear._linear_sketch import (
        flag_inexact_groups as flag_inexact_groups,
    )
    from beam_sketch.sketches.linear._net_frequent_items import NetFrequentItems as NetFrequentItems
    from beam_sketch.sketches.linear._net_frequent_items import (
        list_net_top_per_group as list_net_top_per_group,
    )
    from beam_sketch.sketches.linear._projection import RandomProjection as RandomProjection
    from beam_sketch.sketches.linear._projection import (
        list_vectors_per_group as list_vectors_per_group,
    )
    from beam_sketch.sketches.linear._signed import AMS as AMS
    from beam_sketch.sketches.linear._signed import CountSketch as CountSketch
else:
    __all__, __getattr__, __dir__ = export_lazily(__name__)
