"""The order in which files are read, and whether it can be trusted as the order of events."""

import itertools
import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

_PACKING = re.compile(r"(?i)\.(?:gz|gzip|zst|zstd|bz2|xz|zip)$")
# logrotate counts backwards in time, and never with a leading zero.
_NUMBERED_COPY = re.compile(r"(.+)\.(0|[1-9]\d{0,2})")
_LOG = re.compile(r"(?i)(?:[._-](?:log|out|err)|(?:^|[/\\])(?:syslog|messages|maillog|secure))$")
_DATE_STAMP = re.compile(r"[-._](?:19|20)\d\d-?\d\d-?\d\d(?:[-_T]?\d+)*")
_YEAR_FIRST = re.compile(r"(?<!\d)(?<!\d[-._])(?:19|20)\d\d([-._/]?)\d\d\1\d\d")
_YEAR_LAST = re.compile(r"(?<!\d)(?<!\d[-._])(?:(\d\d?)[-._])?(\d\d?)[-._]((?:19|20)\d\d)(?!\d)")
_CALENDAR_WORDS = (
    "january february march april may june july august september october november december",
    "monday tuesday wednesday thursday friday saturday sunday",
)
_PLACE_IN_CALENDAR = {
    spelling: place
    for words in _CALENDAR_WORDS
    for place, word in enumerate(words.split())
    for spelling in (word, word[:3])
}
_CALENDAR_WORD = re.compile(rf"(?i)(?<![a-z])(?:{'|'.join(_PLACE_IN_CALENDAR)})(?![a-z])")

# A name cut at its numbers: text, a number, text, and so on.
_Pieces = list[str | int]


class _Place(NamedTuple):
    log: str  # The name of the live log that a file was rotated from, or else its own.
    age: _Pieces  # Sorts the copies of one log from the oldest to the live one.


def sort_naturally(names: Collection[str]) -> list[str]:
    """Sort part-2 before part-10, and the copies of a rotated log from the oldest."""
    places = _place_files(names)
    return sorted(names, key=lambda name: (_cut(places[name].log), places[name].age, name))


def doubt_listed_order(names: Sequence[str]) -> str | None:
    """Say why the names of a folder or glob, sorted naturally, do not tell the order of events."""
    places = _place_files(names)
    for earlier, later in itertools.pairwise(names):
        first, second = places[earlier].log, places[later].log
        if first != second and not _is_next(first, second):
            return f"their names do not tell whether {earlier} comes before {later}"
    return _doubt_dates(names)


def doubt_named_order(names: Sequence[str]) -> str | None:
    """Say why files that were named one by one may be in a shell's order, and not the user's.

    That is so where names of one series are in alphabetical order, and their numbers or dates
    say otherwise.
    """
    places, series = _place_files(names), defaultdict(list)
    for name in names:
        series[re.sub(r"\d+", "0", _CALENDAR_WORD.sub("0", places[name].log))].append(name)
    for members in filter(_is_alphabetical, series.values()):
        if doubt := _doubt_dates(members):
            return doubt
        if _CALENDAR_WORD.search(os.path.basename(members[0])):
            continue
        for name, due in zip(members, sort_naturally(members), strict=True):
            if name != due:
                return f"{name} comes before {due} only as a shell sorts names"
    # Names may also differ further on, as do those of the parts in the folders day=9 and day=10.
    for earlier, later in itertools.pairwise(names if _is_alphabetical(names) else ()):
        one, other = _first_difference(places[earlier].log, places[later].log)
        if one.isdecimal() and other.isdecimal() and int(one) > int(other):
            return f"{earlier} comes before {later} only as a shell sorts names"
    return None


def order_across_readers(readers: Iterable[Sequence[str]]) -> list[str] | None:
    """Put the files of several readers in one order, or return None if their names tell none."""
    lists = list(readers)
    names = sort_naturally({name for files in lists for name in files})
    ranks = {name: rank for rank, name in enumerate(names)}
    agree = all(list(files) == sorted(files, key=ranks.__getitem__) for files in lists)
    return names if agree and doubt_listed_order(names) is None else None


def _place_files(names: Iterable[str]) -> dict[str, _Place]:
    """Find the rotated copies of logs among these names."""
    unpacked = {name: _PACKING.sub("", name) for name in names}
    present = set(unpacked.values())
    places: dict[str, _Place] = {}
    for name, plain in unpacked.items():
        numbered, undated = _NUMBERED_COPY.fullmatch(plain), _DATE_STAMP.sub("", plain)
        if numbered and (numbered[1] in present or _LOG.search(numbered[1])):
            places[name] = _Place(numbered[1], [0, -int(numbered[2])])
        elif undated != plain and undated in present:
            places[name] = _Place(undated, [1, *_cut(plain)])
        else:
            places[name] = _Place(plain, [2])
    return places


def _cut(name: str) -> _Pieces:
    pieces = re.split("([0-9]+)", name)
    return [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)]


def _is_alphabetical(names: Sequence[str]) -> bool:
    """Tell whether a shell would sort names so. Most locales ignore case and punctuation."""
    collated = sorted(names, key=lambda name: re.sub(r"[\W_]", "", name).casefold())
    return list(names) in (sorted(names), collated)


def _first_difference(first: str, second: str) -> tuple[str, str]:
    """Return the first number, word or sign in which two names differ, or two empty strings."""
    words = (re.findall(r"[0-9]+|[^\W\d_]+|.", name) for name in (first, second))
    pairs = itertools.zip_longest(*words, fillvalue="")
    return next((pair for pair in pairs if pair[0] != pair[1]), ("", ""))


def _is_next(first: str, second: str) -> bool:
    """Tell whether two names first differ in a number, or in a counter such as xaa and xab."""
    one, other = _first_difference(first, second)
    if one.isdecimal() and other.isdecimal():
        # data.csv.1 may be a part or a rotated copy.
        copy = _NUMBERED_COPY.fullmatch(first)
        return not (copy and os.path.splitext(copy[1])[1] and second.startswith(copy[1]))
    if len(one) != len(other) or not (one.isalpha() and other.isalpha()):
        return False
    head = one.rstrip("z") or one
    successor = head[:-1] + chr(ord(head[-1]) + 1) + "a" * (len(one) - len(head))
    return len(one) == 1 or other == successor


def _doubt_dates(names: Sequence[str]) -> str | None:
    """Say where dates that end with the year, or months and days in words, go backwards."""
    for earlier, later in itertools.pairwise(names):
        readings = zip(_read_date(earlier), _read_date(later), strict=False)
        if any(first > second for first, second in readings):
            return f"the date in {earlier} may be later than that in {later}"
    return None


def _read_date(name: str) -> Sequence[tuple[int, ...]]:
    """Return each way to read a date in a name that does not start with the year."""
    if _YEAR_FIRST.search(name):
        return []
    if date := _YEAR_LAST.search(name):
        first, second, year = (int(number or 0) for number in date.groups())
        day_first = [(year, second, first)] * (second <= 12)
        month_first = [(year, first, second)] * (0 < first <= 12)
        return ((day_first + month_first) * 2)[:2]
    name = os.path.basename(name)
    if words := _CALENDAR_WORD.findall(name):
        numbers = [int(number) for number in re.findall("[0-9]+", name)]
        years, days = [n for n in numbers if n >= 1900], [n for n in numbers if n < 1900]
        return [(*years, _PLACE_IN_CALENDAR[words[-1].lower()], *days)]
    return []
