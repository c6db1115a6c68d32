"""The order in which files are read, and whether it can be trusted as the order of events.

Files are read in *natural order*: numbers in their names compare as numbers, and the copies of a
rotated log (app.log.2, app.log.1, app.log) go from the oldest to the live one. A question about
the order of events that has no time column relies on that order, so it first asks for a *doubt*:
a phrase for an error message that says why the order may be wrong. None means that there is none.
"""

import itertools
import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

_COMPRESSION_SUFFIX = re.compile(r"(?i)\.(?:gz|gzip|zst|zstd|bz2|xz|zip)$")
# logrotate counts backwards in time, and never with a leading zero.
_NUMBERED_COPY = re.compile(r"(?P<log>.+)\.(?P<number>0|[1-9]\d{0,2})")
_LOG_NAME = re.compile(
    r"(?i)(?:[._-](?:log|out|err)|(?:^|[/\\])(?:syslog|messages|maillog|secure))$"
)
_DATE_STAMP = re.compile(r"[-._](?:19|20)\d\d-?\d\d-?\d\d(?:[-_T]?\d+)*")
# Dates such as 2024-03-17, and then such as 17-03-2024 or 03-2024.
_YEAR_FIRST = re.compile(r"(?<!\d)(?<!\d[-._])(?:19|20)\d\d([-._/]?)\d\d\1\d\d")
_YEAR_LAST = re.compile(r"(?<!\d)(?<!\d[-._])(?:(\d\d?)[-._])?(\d\d?)[-._]((?:19|20)\d\d)(?!\d)")
_MONTHS = "january february march april may june july august september october november december"
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"
# The index of each month in the year and of each day in the week, by full and by short name.
_CALENDAR_INDEX = {
    name: index
    for words in (_MONTHS, _WEEKDAYS)
    for index, word in enumerate(words.split())
    for name in (word, word[:3])
}
_CALENDAR_WORD = re.compile(rf"(?i)(?<![a-z])(?:{'|'.join(_CALENDAR_INDEX)})(?![a-z])")

# The kinds of file that one log may have, from the oldest.
_NUMBERED, _DATED, _LIVE = range(3)


class _Rotation(NamedTuple):
    """Where a file stands among the copies of a rotated log."""

    log: str  # The name of the live log, or the file's own name if it is no copy.
    # Sorts the copies of one log from the oldest to the live one. It is the kind of file, and then
    # a numbered copy's number, negated, or the pieces of a dated copy's name.
    age_key: list[str | int]


def sort_naturally(names: Collection[str]) -> list[str]:
    """Sort part-2 before part-10, and the copies of a rotated log from the oldest."""
    rotations = _find_rotations(names)

    def build_key(name: str) -> tuple[list[str | int], list[str | int], str]:
        return _split_at_numbers(rotations[name].log), rotations[name].age_key, name

    return sorted(names, key=build_key)


def find_doubt_in_listed(names: Sequence[str]) -> str | None:
    """Say why the naturally sorted files of a folder or glob may be out of order, if they may."""
    rotations = _find_rotations(names)
    for earlier, later in itertools.pairwise(names):
        first = rotations[earlier].log
        second = rotations[later].log
        if first != second and not _are_in_sequence(first, second):
            return f"their names do not tell whether {earlier} comes before {later}"
    return _find_doubt_in_dates(names)


def find_doubt_in_named(names: Sequence[str]) -> str | None:
    """Say why files that were named one by one may be in a shell's order, and not the user's.

    That is so where the names of a *series*, which differ only in their numbers or dates, are in
    alphabetical order, and those numbers or dates say otherwise.
    """
    rotations = _find_rotations(names)
    series_by_shape = defaultdict(list)
    for name in names:
        shape = re.sub(r"\d+", "0", _CALENDAR_WORD.sub("0", rotations[name].log))
        series_by_shape[shape].append(name)
    for series in filter(_is_alphabetical, series_by_shape.values()):
        if doubt := _find_doubt_in_dates(series):
            return doubt
        # Natural order knows no months or weekdays, so it cannot judge such names.
        if _CALENDAR_WORD.search(os.path.basename(series[0])):
            continue
        for name, expected in zip(series, sort_naturally(series), strict=True):
            if name != expected:
                return f"{name} comes before {expected} only as a shell sorts names"
    if not _is_alphabetical(names):
        return None
    # Names may also differ further on, as do those of the parts in the folders day=9 and day=10.
    for earlier, later in itertools.pairwise(names):
        first, second = _find_first_difference(rotations[earlier].log, rotations[later].log)
        if first.isdecimal() and second.isdecimal() and int(first) > int(second):
            return f"{earlier} comes before {later} only as a shell sorts names"
    return None


def order_across_readers(readers: Iterable[Sequence[str]]) -> list[str] | None:
    """Put the files of several readers in one order, or return None if their names show none.

    Each reader is the names of its files, in the order in which it reads them.
    """
    file_lists = list(readers)
    names = sort_naturally({name for files in file_lists for name in files})
    ranks = {name: rank for rank, name in enumerate(names)}
    all_agree = all(list(files) == sorted(files, key=ranks.__getitem__) for files in file_lists)
    return names if all_agree and find_doubt_in_listed(names) is None else None


def _find_rotations(names: Iterable[str]) -> dict[str, _Rotation]:
    """Return for each name the log that it is a copy of, if any, and its age among the copies."""
    stems = {name: _COMPRESSION_SUFFIX.sub("", name) for name in names}
    all_stems = set(stems.values())
    rotations = {}
    for name, stem in stems.items():
        copy = _NUMBERED_COPY.fullmatch(stem)
        undated = _DATE_STAMP.sub("", stem)
        if copy and (copy["log"] in all_stems or _LOG_NAME.search(copy["log"])):
            rotations[name] = _Rotation(copy["log"], [_NUMBERED, -int(copy["number"])])
        elif undated != stem and undated in all_stems:
            rotations[name] = _Rotation(undated, [_DATED, *_split_at_numbers(stem)])
        else:
            rotations[name] = _Rotation(stem, [_LIVE])
    return rotations


def _split_at_numbers(name: str) -> list[str | int]:
    """Cut a name into text, a number, text, and so on: a10.csv gives ["a", 10, ".csv"].

    It always starts with text, if only "", so two such lists never compare text with a number.
    """
    pieces = re.split("([0-9]+)", name)
    return [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)]


def _is_alphabetical(names: Sequence[str]) -> bool:
    """Return whether a shell would sort names so. Most locales ignore case and punctuation."""
    collated = sorted(names, key=lambda name: re.sub(r"[\W_]", "", name).casefold())
    return list(names) in (sorted(names), collated)


def _find_first_difference(first: str, second: str) -> tuple[str, str]:
    """Return the first number, word or sign in which two names differ, or two empty strings."""
    tokens = (re.findall(r"[0-9]+|[^\W\d_]+|.", name) for name in (first, second))
    for first_token, second_token in itertools.zip_longest(*tokens, fillvalue=""):
        if first_token != second_token:
            return first_token, second_token
    return "", ""


def _are_in_sequence(first: str, second: str) -> bool:
    """Return whether two names first differ in a number, or in a counter such as xaa and xab."""
    earlier, later = _find_first_difference(first, second)
    if earlier.isdecimal() and later.isdecimal():
        # data.csv.1 may be a part or a rotated copy, and those count in opposite directions.
        copy = _NUMBERED_COPY.fullmatch(first)
        return not (copy and os.path.splitext(copy["log"])[1] and second.startswith(copy["log"]))
    if len(earlier) != len(later) or not (earlier.isalpha() and later.isalpha()):
        return False
    # Count up by one, with a carry: after xaz comes xba.
    head = earlier.rstrip("z") or earlier
    successor = head[:-1] + chr(ord(head[-1]) + 1) + "a" * (len(earlier) - len(head))
    # Any two single letters count as a sequence.
    return len(earlier) == 1 or later == successor


def _find_doubt_in_dates(names: Sequence[str]) -> str | None:
    """Say where dates that end with the year, or months and days in words, go backwards."""
    for earlier, later in itertools.pairwise(names):
        readings = zip(_read_dates(earlier), _read_dates(later), strict=False)
        if any(first > second for first, second in readings):
            return f"the date in {earlier} may be later than that in {later}"
    return None


def _read_dates(name: str) -> Sequence[tuple[int, ...]]:
    """Return the readings of the date in a name, as tuples that sort by time.

    A date that ends with the year has two, each (year, month, day): with the day first and with
    the month first. If only one of those is a date, it stands for both. A date in words has one:
    any years, the index of the month or weekday, and any other numbers. A date that starts with
    the year has none, since natural order already sorts it.
    """
    if _YEAR_FIRST.search(name):
        return []
    if date := _YEAR_LAST.search(name):
        # A date without a day, such as 03-2024, has 0 for `first`.
        first, second, year = (int(number or 0) for number in date.groups())
        readings = []
        if second <= 12:
            readings.append((year, second, first))
        if 0 < first <= 12:
            readings.append((year, first, second))
        return [readings[0], readings[-1]] if readings else []
    name = os.path.basename(name)
    if words := _CALENDAR_WORD.findall(name):
        numbers = [int(number) for number in re.findall("[0-9]+", name)]
        years = [number for number in numbers if number >= 1900]
        days = [number for number in numbers if number < 1900]
        return [(*years, _CALENDAR_INDEX[words[-1].lower()], *days)]
    return []
