"""Small synopses whose answers are exact."""

from typing import TYPE_CHECKING

from beam_sketch.core._exports import export_lazily

if TYPE_CHECKING:
    from beam_sketch.sketches.exact._latest import LastItems as LastItems
    from beam_sketch.sketches.exact._latest import LatestValues as LatestValues
    from beam_sketch.sketches.exact._latest import build_latest_sketch as build_latest_sketch
    from beam_sketch.sketches.exact._latest import (
        find_last_rows_per_group as find_last_rows_per_group,
    )
    from beam_sketch.sketches.exact._latest import (
        find_latest_rows_per_group as find_latest_rows_per_group,
    )
    from beam_sketch.sketches.exact._latest import (
        list_last_statistics_per_group as list_last_statistics_per_group,
    )
    from beam_sketch.sketches.exact._latest import (
        list_latest_values_per_group as list_latest_values_per_group,
    )
    from beam_sketch.sketches.exact._missing_ids import MissingIds as MissingIds
    from beam_sketch.sketches.exact._missing_ids import (
        list_missing_ids_per_group as list_missing_ids_per_group,
    )
    from beam_sketch.sketches.exact._statistics import GroupedSums as GroupedSums
    from beam_sketch.sketches.exact._statistics import Statistics as Statistics
    from beam_sketch.sketches.exact._statistics import (
        list_statistics_per_group as list_statistics_per_group,
    )
else:
    __all__, __getattr__, __dir__ = export_lazily(__name__)
