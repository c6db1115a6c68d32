# Written by `make signatures` from the declarations in questions/. Do not edit.
from collections.abc import Mapping, Sequence
from typing import Any, TypedDict, Unpack

from pyflink.table import Table

from beam_sketch.core._keys import Key
from beam_sketch.core._sketch import Sketch
from beam_sketch.core._times import Length
from beam_sketch.plan._question import ColumnName, Label, NameLists, Names, Path, Settings, Size
from beam_sketch.questions._funnel import Steps
from beam_sketch.questions._independence import IndependenceMethod, Measures
from beam_sketch.questions._near_duplicates import Action
from beam_sketch.questions._patterns import PatternMethod
from beam_sketch.questions._sample import SampleMethod
from beam_sketch.questions._subcubes import SubcubeMethod
from beam_sketch.questions.shared._contrast import ContrastMethod
from beam_sketch.sketches._foreign import ItemType
from beam_sketch.sketches.frequent import Direction
from beam_sketch.sketches.fuzzy import FuzzyItems, Metric
from beam_sketch.sketches.independence import Estimator
from beam_sketch.sketches.ordered import Counting, EventMap, Thresholds
from beam_sketch.sketches.subcubes import Ranking

__all__ = [
    "deltoids",
    "explain",
    "features",
    "funnel",
    "fuzzy",
    "independence",
    "near_duplicates",
    "patterns",
    "pmi",
    "profile",
    "sample",
    "spikes",
    "subcubes",
    "summarize",
    "top",
]

class _Shared(TypedDict, total=False):
    by: Names | None
    time: Names | None
    window: Length | None
    every: Length | None
    timezone: str | None
    time_format: str | None
    fanout: int
    sketches: bool
    save: Path | None
    error_handling: Mapping[str, str] | None
    allowed_lateness: Length | None
    early_every: Length | None
    panes: bool
    year: str | int | None
    shards: int | None
    window_time: bool

def deltoids(
    table: Table,
    field: Names,
    *,
    stream: ColumnName | None = None,
    first: Label | None = None,
    within: Names | None = None,
    k: int = 20,
    method: ContrastMethod = "recount",
    budget: int = 262144,
    rounds: int = 4,
    shard_rows: int = 500000,
    seed: int = 0,
    **options: Unpack[_Shared],
) -> Any:
    """The items whose share differs most between two streams."""

def explain(
    table: Table,
    *,
    label: ColumnName,
    fields: Names | None = None,
    text: ColumnName | None = None,
    positive: Label | None = None,
    above: float | None = None,
    top_share: float | None = None,
    bins: int | None = None,
    within: Names | None = None,
    k: int = 20,
    method: ContrastMethod = "recount",
    joint: bool = False,
    budget: int = 262144,
    rounds: int = 4,
    shard_rows: int = 500000,
    seed: int = 0,
    **options: Unpack[_Shared],
) -> Any:
    """The values or words that mark some rows out from the others."""

def features(
    table: Table,
    field: ColumnName,
    letters: Names | Sequence[Key],
    *,
    order: int = 2,
    weight: ColumnName | None = None,
    within: Names | None = None,
    sequence: ColumnName | None = None,
    event_map: EventMap | None = None,
    log: bool = False,
    slice_rows: int = 1000000,
    seed: int = 0,
    **options: Unpack[_Shared],
) -> Any:
    """The order of events as features for a classifier."""

def funnel(
    table: Table,
    field: ColumnName,
    steps: Steps,
    *,
    within: Names,
    span: Length | None = None,
    sequence: ColumnName | None = None,
    slice_rows: int = 1000000,
    seed: int = 0,
    **options: Unpack[_Shared],
) -> Any:
    """How many cases reach each of some steps, in order."""

def fuzzy(
    table: Table,
    field: Names,
    *,
    similarity: float | None = None,
    radius: float | None = None,
    metric: Metric | None = None,
    mask: bool = False,
    k: int | None = None,
    threshold: float | None = None,
    weight: ColumnName | None = None,
    capacity: int | None = None,
    exact: bool = False,
    seed: int = 0,
    **options: Unpack[_Shared],
) -> Any:
    """The largest clusters of nearly equal texts or vectors."""

def independence(
    table: Table,
    fields: Names,
    *,
    measure: Measures | None = None,
    bins: int | None = None,
    complete_rows: bool = False,
    count_missing: bool = False,
    method: IndependenceMethod = "two-pass",
    confidence: float = 0.95,
    sample_size: int = 20000,
    width: int = 128,
    depth: int = 5,
    cells: int | None = None,
    estimator: Estimator | None = None,
    buckets: int | None = None,
    projections: int | None = None,
    seed: int = 0,
    **options: Unpack[_Shared],
) -> Any:
    """How strongly the columns depend on each other, pair by pair."""

def near_duplicates(
    table: Table,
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
) -> Any:
    """The input rows, with those in a large cluster of near-duplicates flagged or dropped."""

def patterns(
    table: Table,
    field: Names,
    *,
    order: int = 2,
    k: int | None = None,
    threshold: Thresholds | None = None,
    weight: ColumnName | None = None,
    signed: bool = False,
    within: Names | None = None,
    sequence: ColumnName | None = None,
    count: Counting = "occurrences",
    adjacent: bool = False,
    event_map: EventMap = "subsequence",
    method: PatternMethod = "two-pass",
    letters: int | None = None,
    spans: int | None = None,
    buckets: int | None = None,
    hashes: int | None = None,
    epsilon: float | None = None,
    delta: float | None = None,
    norms: bool = False,
    slice_rows: int = 1000000,
    seed: int = 0,
    **options: Unpack[_Shared],
) -> Any:
    """How often events follow one another, gaps allowed."""

def pmi(
    table: Table,
    field: Names,
    *,
    k: int = 20,
    span: int = 1,
    min_count: int = 5,
    negatives: int = 5,
    budget: int = 1048576,
    rounds: int = 2,
    shard_rows: int = 500000,
    seed: int = 0,
    **options: Unpack[_Shared],
) -> Any:
    """The pairs of words that occur together most above chance."""

def profile(
    table: Table,
    fields: Names | None = None,
    *,
    capacity: int = 4096,
    seed: int = 0,
    **options: Unpack[_Shared],
) -> Any:
    """Counts, distinct values and statistics of every column."""

def sample(
    table: Table,
    k: int = 10,
    *,
    weight: ColumnName | None = None,
    fields: Names | None = None,
    replace: bool = False,
    method: SampleMethod | None = None,
    seed: int = 0,
    **options: Unpack[_Shared],
) -> Any:
    """Some whole rows, chosen at random, uniformly or by weight."""

def spikes(
    table: Table,
    field: Names,
    *,
    k: int = 10,
    direction: Direction = "both",
    weight: ColumnName | None = None,
    capacity: int | None = None,
    seed: int = 0,
    **options: Unpack[_Shared],
) -> Any:
    """The values whose counts changed most since the window before."""

def subcubes(
    table: Table,
    fields: Names | None = None,
    *,
    subcube: NameLists | None = None,
    gamma: float = 0.01,
    count_missing: bool = False,
    class_field: ColumnName | None = None,
    method: SubcubeMethod = "two-pass",
    exact: bool | None = None,
    threshold: float | None = None,
    search: int | None = None,
    rank: Ranking | None = None,
    k: int | None = None,
    memory: Size | None = None,
    sample_size: int | None = None,
    max_classes: int = 256,
    seed: int = 0,
    **options: Unpack[_Shared],
) -> Any:
    """The most common combinations of values in several columns."""

def summarize(
    table: Table,
    sketch: str | Sketch,
    field: Names,
    *,
    parameters: Settings | None = None,
    weight: ColumnName | None = None,
    query: Settings | None = None,
    sequence: ColumnName | None = None,
    seed: int | None = None,
    to_datasketches: bool = False,
    from_datasketches: bool = False,
    item_type: ItemType | None = None,
    **options: Unpack[_Shared],
) -> Any:
    """Any general-purpose sketch of a column, such as its distinct count or its quantiles."""

def top(
    table: Table,
    field: Names,
    *,
    k: int | None = None,
    threshold: float | None = None,
    weight: ColumnName | None = None,
    capacity: int | None = None,
    exact: bool = False,
    sample_rate: float | None = None,
    presampled: bool = False,
    deletions: bool = False,
    seed: int = 0,
    distinct: Names | None = None,
    **options: Unpack[_Shared],
) -> Any:
    """The most frequent values of a column."""
