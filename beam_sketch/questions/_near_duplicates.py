"""`near_duplicates`: flagging or dropping the rows that belong to a large cluster, such as spam.

`fuzzy` finds the clusters, unless the user brings a sketch of them.

A *cluster* is the rows whose texts or vectors are similar to one centre. This is a `RowFilter`
(`plan/_question.py`), and the engines run it from these attributes:

- `known_sketch` is the user's clusters. If it is None, the question `finder` is asked for them.
- `flag_column` names the column to add. If it is None, the matching rows are dropped.
- `why_sketch_is_required` is the error where clusters cannot be found before their rows pass.
"""

from collections.abc import Callable
from os import PathLike, fspath
from typing import Any, Literal, TypeAlias, get_args

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._kernel import Array
from beam_sketch.core._parameters import check_choice, check_integer, check_share
from beam_sketch.plan._question import Names, Path, RowFilter
from beam_sketch.plan.rows._rows import Rows
from beam_sketch.questions._fuzzy import FuzzyHeavyHitters, read_points
from beam_sketch.readers._paths import find_files
from beam_sketch.sketches.fuzzy import FuzzyItems, Metric, keep_heavy_clusters
from beam_sketch.writers._sketch_file import SavedSketch, read_stored

Action: TypeAlias = Literal["flag", "drop"]


class NearDuplicates(RowFilter):
    """The input rows, with those in a large cluster of near-duplicates flagged or dropped.

    On bounded input, the clusters of each window are first found and counted exactly, as by `fuzzy`
    with `exact`. A row is then marked exactly when it is similar to the centre of a large cluster.
    All members are marked, including the first. Missing and blank values never are. Every worker
    holds the centres of the large clusters, and compares each row with them all.

    Args:
      field: A column of texts or of lists of numbers, or several columns of numbers.
      similarity: The least cosine of a row with a cluster's centre; 0.8 by default. Texts are
        compared as sets of words.
      radius: In place of similarity, for vectors: the greatest distance from the centre.
      metric: The distance that radius is in: "l2" by default, or "l1".
      mask: Count all numbers, hex ids, UUIDs and addresses as one and the same word, as suits logs.
      threshold: A cluster is large if it has at least this share of the rows, and min_count rows.
      min_count: The least number of rows in a large cluster.
      action: "flag" adds the boolean column near_duplicate; "drop" leaves the marked rows out.
      clusters: Clusters found earlier: a `FuzzyItems`, or the path of a file that holds one. Its
        lower bounds say which are large, and it brings its own similarity or radius, and mask.
        Streams, sessions and triggers require it.
      seed: Picks the hash functions.

    Example:
      >>> import beam_sketch
      >>> texts = ["Win a free phone now", "lunch?", "win a FREE phone today"]
      >>> beam_sketch.near_duplicates([{"text": text} for text in texts], "text")
      text                    near_duplicate
      ----------------------  --------------
      Win a free phone now    true
      lunch?                  false
      win a FREE phone today  true

    Command:
      beam-sketch near-duplicates rows.csv --field text
    """

    why_sketch_is_required = (
        "in a stream, or under sessions or triggers, a row may pass before its cluster is known; "
        "give clusters, saved earlier by FuzzyHeavyHitters"
    )

    def __init__(
        self,
        field: Names,
        *,
        similarity: float | None = None,
        radius: float | None = None,
        metric: Metric | None = None,
        mask: bool = False,
        threshold: float = 0.001,
        min_count: int = 2,
        action: Action = "flag",
        clusters: Path | FuzzyItems | None = None,
        seed: int = 0,
    ) -> None:
        self._threshold = check_share("threshold", threshold, allow_one=True)
        if clusters is not None and (mask or (similarity, radius, metric) != (None, None, None)):
            raise ParameterError(
                "clusters has its own similarity or radius, and mask; leave them out"
            )
        self.known_sketch = None if clusters is None else _load_clusters(clusters)
        self.finder = FuzzyHeavyHitters(
            field,
            similarity=similarity,
            radius=radius,
            metric=metric,
            mask=mask,
            threshold=self._threshold,
            exact=True,
            seed=seed,
        )
        self._min_count = check_integer("min_count", min_count)
        action = check_choice("action", action, get_args(Action))
        self.flag_column = None if action == "drop" else "near_duplicate"

    def build_matcher(self, sketch: FuzzyItems) -> Callable[[Rows], Array] | None:
        """Return a function that flags the rows of large clusters, or None if none is large."""
        # Clusters are judged by their lower bound, so no row is dropped for one that may be small.
        large_clusters = keep_heavy_clusters(sketch, self._threshold, self._min_count)
        if large_clusters is None:
            return None

        def flag_members(rows: Rows) -> Array:
            points = read_points(rows, self.finder.required_columns, large_clusters)
            # `match` gives the number of each point's cluster, or -1 if it is in none.
            return large_clusters.match(points) >= 0

        return flag_members


def _load_clusters(clusters: Any) -> FuzzyItems:
    """Return the user's sketch, or the only sketch in the files at the user's path."""
    if isinstance(clusters, str | PathLike):
        entries = [entry for file in find_files([fspath(clusters)]) for entry in read_stored(file)]
        if len(entries) != 1:
            raise ParameterError(f"{clusters} holds {len(entries)} sketches; merge them into one")
        # An entry of a file may also hold many small groups in columns.
        if not isinstance(entries[0], SavedSketch):
            raise ParameterError(f"{clusters} holds no FuzzyItems; save one with fuzzy")
        clusters = entries[0].sketch
    if not isinstance(clusters, FuzzyItems):
        raise ParameterError(f"clusters must be a FuzzyItems, not a {type(clusters).__name__}")
    return clusters
