"""The columns of several files, and the guesses they share, from a look at some of them."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import pyarrow as pa

from beam_sketch.core._errors import InputError, ParameterError
from beam_sketch.core._source import POSITION, find_column, has_column
from beam_sketch.readers._input import Split
from beam_sketch.readers._options import ReadOptions
from beam_sketch.readers._paths import InputFile, is_local, partition_of
from beam_sketch.readers.formats._detecting import Opened, open_file
from beam_sketch.readers.formats._text_reader import TextReader

# So many files, and the last, are always opened before a job starts; workers check the rest.
CHECKED_EARLY = 16
# So many more, evenly spread, are opened to look for columns.
SEARCHED_FILES = 128
SEARCHED_COLUMNAR_FILES = 2048
SEARCH_BYTES = 256 << 20

_NOT_ALL_SEARCHED = (
    " (not all the input was searched: for a column that only later rows have, name it in "
    "optional_columns, or --optional-columns)"
)

Ranked = tuple[int, InputFile]


class Seen(NamedTuple):
    rank: int
    file: InputFile
    opened: Opened


class Union(NamedTuple):
    seen: list[Seen]  # The first one carries what all files share.
    expected: tuple[str, ...]  # What a header is known by.
    schema: pa.Schema
    complete: bool  # Whether the search for columns went through all the input.
    unseen: tuple[str, ...]  # The optional columns that none of these files has.


def folded(name: str) -> str:
    return name.strip().casefold()


def union_of(
    files: Sequence[Ranked],
    columns: Sequence[str] | None,
    options: ReadOptions,
    skipped: Sequence[Ranked] = (),
) -> Union | None:
    """None if all are empty. The `skipped` files are opened only for a column that others lack."""
    keys = {key: None for _, file in (*files, *skipped) for key in partition_of(file.name)}
    expected = tuple(name for name in columns or () if folded(name) not in map(folded, keys))
    rest, spare = iter(files), iter(skipped)
    first = next(_opened(itertools.chain(rest, spare), options, expected, None), None)
    if first is None:
        return None
    if columns is None:
        expected = tuple(first.opened.reader.schema.names)

    def opened(some: Iterable[Ranked]) -> Iterator[Seen]:
        return _opened(some, options, expected, first.opened)

    early, later = list(itertools.islice(rest, CHECKED_EARLY - 1)), list(rest)
    cheap = first.opened.parser is None and is_local(first.file.path)
    most = SEARCHED_COLUMNAR_FILES if cheap else SEARCHED_FILES
    seen = [first, *opened(early + later[-1:])]
    if columns is None:
        seen += opened(_spread(later[:-1], most))
    else:
        further = opened(_spread(later[:-1], most) + _spread(list(spare), most))
        absent = _absent(expected, seen)
        while absent and (found := next(further, None)):
            seen.append(found)
            absent = _absent(absent, [found])
    seen[1:] = sorted(seen[1:], key=lambda found: found.rank)
    complete = _search(seen, None if columns is None else expected) and len(later) <= most + 1
    seen[0] = _sharing(seen, options, expected)
    parser = seen[0].opened.parser
    if columns is None and parser:
        parser.check_all_known(first.file.name)
    optional = [name for name in expected if has_column(name, options.optional_columns)]
    unseen = tuple(_absent(optional, seen))
    if parser:
        parser.offer(unseen)
    return Union(seen, expected, _schema(seen, keys, columns, unseen, complete), complete, unseen)


def _opened(
    files: Iterable[Ranked], options: ReadOptions, expected: Sequence[str], first: Opened | None
) -> Iterator[Seen]:
    for rank, file in files:
        if opened := open_file(file, rank, options, expected, first):
            yield Seen(rank, file, opened)


def _spread(files: list[Ranked], most: int) -> list[Ranked]:
    return files[:: max(-(-len(files) // most), 1)]


def _absent(names: Sequence[str], seen: Sequence[Seen]) -> list[str]:
    """Those that no file has."""
    absent = list(names)
    for found in seen:
        known = set(map(folded, found.opened.reader.schema.names))
        absent = [name for name in absent if folded(name) not in known]
    return absent


def _search(seen: Sequence[Seen], wanted: Sequence[str] | None) -> bool:
    """Read on in files whose later rows may bring columns. Say whether all were read through."""
    left = SEARCH_BYTES
    absent = None if wanted is None else _absent(wanted, seen)
    for found in seen:
        reader = found.opened.reader
        if absent == [] or not (isinstance(reader, TextReader) and reader.parser.may_grow):
            continue
        for raw in reader.text.raw_blocks(Split(), len):
            reader.parser.learn_from(reader.text.decoded(raw), absent)
            absent, left = absent and _absent(absent, [found]), left - len(raw.data)
            if absent == [] or left < 0:
                return False
    return True


def _sharing(seen: Sequence[Seen], options: ReadOptions, expected: Sequence[str]) -> Seen:
    """The first file, with what the others showed. Each later file is opened in its light."""
    first = seen[0]
    habits = frozenset().union(*(found.opened.habits for found in seen))
    if habits != first.opened.habits:
        opened = first.opened._replace(habits=habits)
        if opened.takes_habits:
            opened = open_file(first.file, first.rank, options, expected, opened) or opened
        first = first._replace(opened=opened._replace(habits=habits))
    for found in seen[1:]:
        if first.opened.parser and found.opened.parser:
            first.opened.parser.inherit(found.opened.parser)
    return first


def _schema(
    seen: Sequence[Seen],
    keys: Iterable[str],
    columns: Sequence[str] | None,
    unseen: Sequence[str],
    complete: bool,
) -> pa.Schema:
    fields = {field.name: field for field in seen[0].opened.reader.schema}
    spelt = {folded(name): name for name in fields}
    others = (field for found in seen[1:] for field in found.opened.reader.schema)
    folders = (pa.field(key, pa.string()) for key in keys)
    for field in itertools.chain(others, folders, (pa.field(name, pa.null()) for name in unseen)):
        name = spelt.setdefault(folded(field.name), field.name)
        if name not in fields or fields[name].type == pa.null():
            fields[name] = field.with_name(name)
    fields.pop(POSITION, None)
    if columns is None:
        return pa.schema(fields.values())
    try:
        return pa.schema(fields[name] for name in matched(columns, list(fields)))
    except ParameterError as error:
        others_too = " and the other files" if len(seen) > 1 else ""
        hint = "" if complete else _NOT_ALL_SEARCHED
        raise ParameterError(f"{seen[0].file.name}{others_too}: {error}{hint}") from None


def matched(columns: Sequence[str], names: Sequence[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(find_column(name, names) for name in columns))


def check_related(file: InputFile, opened: Opened, first: Opened, first_name: str) -> None:
    """Refuse a file that shares no column with the first: it is no part of the same table."""
    own, usual = opened.own_names, first.own_names
    if "jsonl" == opened.input_format == first.input_format:
        return
    if set(map(folded, own)).isdisjoint(map(folded, usual)):
        raise InputError(
            f"{file.name} has none of the columns of {first_name}: it has {_some(own)}, "
            f"not {_some(usual)}; name only the files of one table, as with a glob"
        )


def _some(names: Sequence[str]) -> str:
    return ", ".join(repr(name[:40]) for name in names[:3]) + (", ..." if len(names) > 3 else "")
