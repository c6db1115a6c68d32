# Written by `make signatures` from the declarations in questions/. Do not edit.
from collections.abc import Mapping, Sequence
from typing import TypedDict, Unpack

from beam_sketch.core._keys import Key
from beam_sketch.core._sketch import Sketch
from beam_sketch.core._times import Length
from beam_sketch.functions._result import Result
from beam_sketch.plan._question import ColumnName, Label, NameLists, Names, Path, Settings, Size
from beam_sketch.questions._funnel import Steps
from beam_sketch.questions._independence import IndependenceMethod, Measures
from beam_sketch.questions._near_duplicates import Action
from beam_sketch.questions._patterns import PatternMethod
from beam_sketch.questions._sample import SampleMethod
from beam_sketch.questions._subcubes import SubcubeMethod
from beam_sketch.questions.shared._contrast import ContrastMethod
from beam_sketch.readers._data import Data
from beam_sketch.readers._options import DecimalMark, InputFormat
from beam_sketch.readers.shaping._shaping import Conditions, Derived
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

class _Reading(TypedDict, total=False):
    columns: Sequence[str] | None
    input_format: InputFormat | None
    missing: Sequence[str]
    encoding: str | None
    delimiter: str | None
    quote: str | None
    escape: str | None
    trim: bool | None
    header: bool | None
    skip_rows: int | None
    column_names: Sequence[str] | None
    decimal: DecimalMark | None
    optional_columns: Sequence[str] | None
    keep_totals: bool
    where: Conditions
    derive: Derived
    unnest: str | Sequence[str]

class _Shared(_Reading, total=False):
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

def deltoids(
    data: Data,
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
) -> Result:
    """The items whose share differs most between two streams."""

def explain(
    data: Data,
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
) -> Result:
    """The values or words that mark some rows out from the others."""

def features(
    data: Data,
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
) -> Result:
    """The order of events as features for a classifier."""

def funnel(
    data: Data,
    field: ColumnName,
    steps: Steps,
    *,
    within: Names,
    span: Length | None = None,
    sequence: ColumnName | None = None,
    slice_rows: int = 1000000,
    seed: int = 0,
    **options: Unpack[_Shared],
) -> Result:
    """How many cases reach each of some steps, in order."""

def fuzzy(
    data: Data,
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
) -> Result:
    """The largest clusters of nearly equal texts or vectors."""

def independence(
    data: Data,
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
) -> Result:
    """How strongly the columns depend on each other, pair by pair."""

def near_duplicates(
    data: Data,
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
    **options: Unpack[_Reading],
) -> Result:
    """The input rows, with those in a large cluster of near-duplicates flagged or dropped."""

def patterns(
    data: Data,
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
) -> Result:
    """How often events follow one another, gaps allowed."""

def pmi(
    data: Data,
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
) -> Result:
    """The pairs of words that occur together most above chance."""

def profile(
    data: Data,
    fields: Names | None = None,
    *,
    capacity: int = 4096,
    seed: int = 0,
    **options: Unpack[_Shared],
) -> Result:
    """Counts, distinct values and statistics of every column."""

def sample(
    data: Data,
    k: int = 10,
    *,
    weight: ColumnName | None = None,
    fields: Names | None = None,
    replace: bool = False,
    method: SampleMethod | None = None,
    seed: int = 0,
    **options: Unpack[_Shared],
) -> Result:
    """Some whole rows, chosen at random, uniformly or by weight."""

def spikes(
    data: Data,
    field: Names,
    *,
    k: int = 10,
    direction: Direction = "both",
    weight: ColumnName | None = None,
    capacity: int | None = None,
    seed: int = 0,
    **options: Unpack[_Shared],
) -> Result:
    """The values whose counts changed most since the window before."""

def subcubes(
    data: Data,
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
) -> Result:
    """The most common combinations of values in several columns."""

def summarize(
    data: Data,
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
) -> Result:
    """Any general-purpose sketch of a column, such as its distinct count or its quantiles."""

def top(
    data: Data,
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
) -> Result:
    """The most frequent values of a column."""
