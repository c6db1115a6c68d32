"""Small synopses whose answers are exact."""

from typing import TYPE_CHECKING

from beam_sketch.core._exports import export_lazily

if TYPE_CHECKING:
    from beam_sketch.sketches.exact._latest import LastItems as LastItems
    from beam_sketch.sketches.exact._latest import LatestValues as LatestValues
    from beam_sketch.sketches.exact._latest import latest_of as latest_of
    from beam_sketch.sketches.exact._many_groups import GroupSums as GroupSums
    from beam_sketch.sketches.exact._many_groups import last_of_each as last_of_each
    from beam_sketch.sketches.exact._many_groups import last_rows_of_each as last_rows_of_each
    from beam_sketch.sketches.exact._many_groups import latest_of_each as latest_of_each
    from beam_sketch.sketches.exact._many_groups import latest_rows_of_each as latest_rows_of_each
    from beam_sketch.sketches.exact._many_groups import missing_of_each as missing_of_each
    from beam_sketch.sketches.exact._many_groups import statistics_of_each as statistics_of_each
    from beam_sketch.sketches.exact._missing_ids import MissingIds as MissingIds
    from beam_sketch.sketches.exact._statistics import Statistics as Statistics
else:
    __all__, __getattr__, __dir__ = export_lazily(__name__)
