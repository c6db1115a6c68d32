"""A profile of all the columns of a table."""

from typing import TYPE_CHECKING

from beam_sketch.core._exports import export_lazily

if TYPE_CHECKING:
    from beam_sketch.sketches.profile._table import COLUMNS as COLUMNS
    from beam_sketch.sketches.profile._table import TableProfile as TableProfile
    from beam_sketch.sketches.profile._table import build_profile as build_profile
    from beam_sketch.sketches.profile._table import flag_compacted_groups as flag_compacted_groups
    from beam_sketch.sketches.profile._table import flag_numeric_rows as flag_numeric_rows
    from beam_sketch.sketches.profile._table import get_exact_row_limit as get_exact_row_limit
    from beam_sketch.sketches.profile._table import (
        list_profiles_per_group as list_profiles_per_group,
    )
else:
    __all__, __getattr__, __dir__ = export_lazily(__name__)
