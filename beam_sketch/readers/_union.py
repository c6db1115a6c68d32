"""Find the columns of several files, and the guesses that they share, by opening some of them.

The input has every column that any of its files has. To open all files before a job starts would
take too long, so only a sample is opened here, and workers check the others as they read them.
A file's *rank* is its index among the files of the input.

- `expected` are the columns that the job will ask for, less the partitions. A row that names them
  all is a table's header. If the job asks for all columns, they are those of the first file.
- A *partition* is a `key=value` folder on a file's path, which gives its rows a column.
- The *skipped* files are those that the job will not read, as `where` rules out their partitions.
- The *guesses* are the format, the ways of quoting, and the columns that later lines may bring.
- A file's `detected` has its reader. Its `parser` is None for Parquet and Arrow.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import pyarrow as pa

from beam_sketch.core._errors import InputError, ParameterError
from beam_sketch.core._source import POSITION, find_column, has_column
from beam_sketch.readers._input import Split
from beam_sketch.readers._options import ReadOptions
from beam_sketch.readers._paths import InputFile, is_local, parse_partitions
from beam_sketch.readers.formats._detecting import DetectedFile, detect_file
from beam_sketch.readers.formats._text_reader import TextReader

# This many files from the start, and the last one, are always opened before a job starts.
FIRST_FILES = 16
# Up to this many more, evenly spread, are opened to look for columns.
SEARCHED_FILES = 128
SEARCHED_COLUMNAR_FILES = 2048
# This much text in all is read beyond the start of files whose later rows may bring columns.
SEARCH_BYTES = 256 << 20

_NOT_ALL_SEARCHED = (
    " (not all the input was searched: for a column that only later rows have, name it in "
    "optional_columns, or --optional-columns)"
)

RankedFile = tuple[int, InputFile]


class SampledFile(NamedTuple):
    """A file that was opened before the job started."""

    rank: int
    file: InputFile
    detected: DetectedFile


class ColumnUnion(NamedTuple):
    """What the sampled files showed about the whole input."""

    sampled: list[SampledFile]  # The first one carries the guesses that all files share.
    expected: tuple[str, ...]  # The names by which a header is recognized.
    schema: pa.Schema
    # Whether no limit cut the search for columns short. If all columns were looked for, the input
    # then has no others.
    is_complete: bool
    unseen: tuple[str, ...]  # The optional columns that none of the sampled files has.


def find_column_union(
    files: Sequence[RankedFile],
    columns: Sequence[str] | None,
    options: ReadOptions,
    skipped: Sequence[RankedFile] = (),
) -> ColumnUnion | None:
    """Look for `columns`, or for all columns if that is None. Return None if all files are empty.

    The `skipped` files are opened only to find a column that the others lack.
    """
    partition_keys = list(
        dict.fromkeys(key for _, file in (*files, *skipped) for key in parse_partitions(file.name))
    )
    folded_keys = set(map(fold_name, partition_keys))
    expected = tuple(name for name in columns or () if fold_name(name) not in folded_keys)
    # The search for the first file that is not empty consumes the start of these iterators.
    other_files = iter(files)
    other_skipped = iter(skipped)
    all_files = itertools.chain(other_files, other_skipped)
    first = next(_open_files(all_files, options, expected, first=None), None)
    if first is None:
        return None
    if columns is None:
        expected = tuple(first.detected.reader.schema.names)

    sampled, is_every_file = _sample_files(
        first,
        list(other_files),
        list(other_skipped),
        options,
        expected,
        wants_all_columns=columns is None,
    )
    is_complete = _search_later_rows(sampled, None if columns is None else expected)
    is_complete = is_complete and is_every_file
    sampled[0] = _share_guesses(sampled, options, expected)
    parser = sampled[0].detected.parser
    if columns is None and parser:
        parser.check_column_limit(first.file.name)
    optional = [name for name in expected if has_column(name, options.optional_columns)]
    unseen = tuple(_find_absent(optional, sampled))
    if parser:
        parser.add_columns(unseen)
    schema = _merge_schemas(sampled, partition_keys, unseen)
    if columns is not None:
        schema = _select_fields(schema, columns, sampled, is_complete)
    return ColumnUnion(sampled, expected, schema, is_complete, unseen)


def fold_name(name: str) -> str:
    """Return the form in which the names of columns are compared: without padding or case."""
    return name.strip().casefold()


def match_columns(columns: Sequence[str], names: Sequence[str]) -> tuple[str, ...]:
    """Return the names that these columns mean, each once, and refuse an unknown column."""
    return tuple(dict.fromkeys(find_column(name, names) for name in columns))


def check_related(
    file: InputFile, detected: DetectedFile, first: DetectedFile, first_name: str
) -> None:
    """Refuse a file that shares no column with the first: it is no part of the same table."""
    if detected.input_format == first.input_format == "jsonl":
        return  # Any line of JSON may lack any field.
    if set(map(fold_name, detected.own_names)).isdisjoint(map(fold_name, first.own_names)):
        raise InputError(
            f"{file.name} has none of the columns of {first_name}: it has "
            f"{_abbreviate_names(detected.own_names)}, not {_abbreviate_names(first.own_names)}; "
            "name only the files of one table, as with a glob"
        )


def _abbreviate_names(names: Sequence[str]) -> str:
    return ", ".join(repr(name[:40]) for name in names[:3]) + (", ..." if len(names) > 3 else "")


def _open_files(
    files: Iterable[RankedFile],
    options: ReadOptions,
    expected: Sequence[str],
    first: DetectedFile | None,
) -> Iterator[SampledFile]:
    """Open files one at a time, and yield those that are not empty."""
    for rank, file in files:
        if detected := detect_file(file, rank, options, expected, first):
            yield SampledFile(rank, file, detected)


def _sample_files(
    first: SampledFile,
    files: list[RankedFile],
    skipped: list[RankedFile],
    options: ReadOptions,
    expected: Sequence[str],
    wants_all_columns: bool,
) -> tuple[list[SampledFile], bool]:
    """Open some of the files after the first.

    Return `first` and those that were opened, and whether the files are few enough to open all.
    Where columns are named, the files in the middle are opened only until all have been found.
    """
    early = files[: FIRST_FILES - 1]  # `first` is one of the `FIRST_FILES`.
    later = files[FIRST_FILES - 1 :]
    # A local Parquet or Arrow file states its columns, with no text to sniff.
    is_cheap = first.detected.parser is None and is_local(first.file.path)
    max_files = SEARCHED_COLUMNAR_FILES if is_cheap else SEARCHED_FILES
    middle = _pick_evenly(later[:-1], max_files)
    others = list(_open_files(early + later[-1:], options, expected, first.detected))
    if wants_all_columns:
        others += _open_files(middle, options, expected, first.detected)
    elif absent := _find_absent(expected, [first, *others]):
        further = middle + _pick_evenly(skipped, max_files)
        for sample in _open_files(further, options, expected, first.detected):
            others.append(sample)
            absent = _find_absent(absent, [sample])
            if not absent:
                break
    others.sort(key=lambda sample: sample.rank)
    return [first, *others], len(later) <= max_files + 1  # The middle files, and the last one.


def _pick_evenly(files: list[RankedFile], max_files: int) -> list[RankedFile]:
    """Return at most `max_files` of the files, at equal steps from the first."""
    step = (len(files) + max_files - 1) // max_files
    return files[:: max(step, 1)]


def _find_absent(names: Sequence[str], sampled: Sequence[SampledFile]) -> list[str]:
    """Return the columns that none of these files has."""
    absent = list(names)
    for sample in sampled:
        present = set(map(fold_name, sample.detected.reader.schema.names))
        absent = [name for name in absent if fold_name(name) not in present]
    return absent


def _search_later_rows(sampled: Sequence[SampledFile], columns: Sequence[str] | None) -> bool:
    """Let the parsers read on, in formats where later rows may bring more columns.

    They look for `columns`, or for all if that is None. Return False if the search stopped midway,
    because the columns were found or `SEARCH_BYTES` were read.
    """
    bytes_left = SEARCH_BYTES
    absent = None if columns is None else _find_absent(columns, sampled)
    if absent == []:
        return True
    for sample in sampled:
        reader = sample.detected.reader
        if not (isinstance(reader, TextReader) and reader.parser.may_gain_columns):
            continue
        for raw in reader.text.read_raw_chunks(Split()):
            reader.parser.learn_columns(reader.text.decode(raw), absent)
            bytes_left -= len(raw.data)
            if absent is not None:
                absent = _find_absent(absent, [sample])
            if absent == [] or bytes_left < 0:
                return False
    return True


def _share_guesses(
    sampled: Sequence[SampledFile], options: ReadOptions, expected: Sequence[str]
) -> SampledFile:
    """Return the first file with the others' columns and habits of quoting added to its own.

    Every later file is opened with the first one at hand, so this is how all come to share them.
    """
    first = sampled[0]
    detected = first.detected
    habits = frozenset().union(*(sample.detected.quoting_habits for sample in sampled))
    if habits != detected.quoting_habits:
        detected = detected._replace(quoting_habits=habits)
        # Sniff a CSV file again, with itself as the first file, so that it gets all the habits.
        if detected.is_table:
            detected = detect_file(first.file, first.rank, options, expected, detected) or detected
        detected = detected._replace(quoting_habits=habits)
    for sample in sampled[1:]:
        if detected.parser and sample.detected.parser:
            detected.parser.inherit_columns(sample.detected.parser)
    return first._replace(detected=detected)


def _merge_schemas(
    sampled: Sequence[SampledFile], partition_keys: Iterable[str], unseen: Sequence[str]
) -> pa.Schema:
    """Return all columns, each with its first name and its first type other than null."""
    fields = {field.name: field for field in sampled[0].detected.reader.schema}
    names_by_folded = {fold_name(name): name for name in fields}
    further_fields = itertools.chain(
        (field for sample in sampled[1:] for field in sample.detected.reader.schema),
        (pa.field(key, pa.string()) for key in partition_keys),
        (pa.field(name, pa.null()) for name in unseen),
    )
    for field in further_fields:
        name = names_by_folded.setdefault(fold_name(field.name), field.name)
        if name not in fields or fields[name].type == pa.null():
            fields[name] = field.with_name(name)
    fields.pop(POSITION, None)
    return pa.schema(fields.values())


def _select_fields(
    schema: pa.Schema, columns: Sequence[str], sampled: Sequence[SampledFile], is_complete: bool
) -> pa.Schema:
    """Narrow a schema to `columns`. The error for an unknown one says where it was looked for."""
    try:
        return pa.schema(schema.field(name) for name in match_columns(columns, schema.names))
    except ParameterError as error:
        others = " and the other files" if len(sampled) > 1 else ""
        hint = "" if is_complete else _NOT_ALL_SEARCHED
        raise ParameterError(f"{sampled[0].file.name}{others}: {error}{hint}") from None
