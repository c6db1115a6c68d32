"""A profile of all the columns of a table."""

from typing import TYPE_CHECKING

from beam_sketch.core._exports import export_lazily

if TYPE_CHECKING:
    from beam_sketch.sketches.profile._many_groups import are_compacted as are_compacted
    from beam_sketch.sketches.profile._many_groups import most_rows as most_rows
    from beam_sketch.sketches.profile._many_groups import numeric_rows as numeric_rows
    from beam_sketch.sketches.profile._many_groups import profiles_of_each as profiles_of_each
    from beam_sketch.sketches.profile._table import COLUMNS as COLUMNS
    from beam_sketch.sketches.profile._table import TableProfile as TableProfile
    from beam_sketch.sketches.profile._table import profile_of as profile_of
else:
    __all__, __getattr__, __dir__ = export_lazily(__name__)
