"""The most frequent keys, and the largest changes among them."""

from typing import TYPE_CHECKING

from beam_sketch.core._exports import export_lazily

if TYPE_CHECKING:
    from beam_sketch.sketches.frequent._changes import Changes as Changes
    from beam_sketch.sketches.frequent._changes import Direction as Direction
    from beam_sketch.sketches.frequent._changes import GroupedChanges as GroupedChanges
    from beam_sketch.sketches.frequent._frequent_items import FrequentItems as FrequentItems
    from beam_sketch.sketches.frequent._frequent_items import get_kept_hashes as get_kept_hashes
    from beam_sketch.sketches.frequent._frequent_items import replace_counts as replace_counts
    from beam_sketch.sketches.frequent._frequent_items import shrink_counters as shrink_counters
    from beam_sketch.sketches.frequent._grouped_items import GroupedItems as GroupedItems
    from beam_sketch.sketches.frequent._grouped_items import (
        list_top_per_group as list_top_per_group,
    )
    from beam_sketch.sketches.frequent._grouped_items import (
        serialize_items_per_group as serialize_items_per_group,
    )
else:
    __all__, __getattr__, __dir__ = export_lazily(__name__)
