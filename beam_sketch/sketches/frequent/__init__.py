"""The most frequent keys, and the largest changes among them."""

from typing import TYPE_CHECKING

from beam_sketch.core._exports import export_lazily

if TYPE_CHECKING:
    from beam_sketch.sketches.frequent._changes import Changes as Changes
    from beam_sketch.sketches.frequent._changes import Direction as Direction
    from beam_sketch.sketches.frequent._changes import GroupedChanges as GroupedChanges
    from beam_sketch.sketches.frequent._frequent_items import FrequentItems as FrequentItems
    from beam_sketch.sketches.frequent._frequent_items import kept_hashes as kept_hashes
    from beam_sketch.sketches.frequent._frequent_items import shrink_counters as shrink_counters
    from beam_sketch.sketches.frequent._frequent_items import with_exact_counts as with_exact_counts
    from beam_sketch.sketches.frequent._grouped_items import GroupedItems as GroupedItems
    from beam_sketch.sketches.frequent._grouped_items import tops_of_each as tops_of_each
    from beam_sketch.sketches.frequent._grouped_items import written_of_each as written_of_each
else:
    __all__, __getattr__, __dir__ = export_lazily(__name__)
