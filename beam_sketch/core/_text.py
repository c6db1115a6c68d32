"""Any value as text that is safe to show.

Lists of names that are written with commas, although a name may hold one.
"""

import base64
import datetime as dt
import json
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

# Control characters, and those that reorder the text around them.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def to_json(value: Any) -> str:
    try:
        text = json.dumps(value, default=as_text, ensure_ascii=False, allow_nan=False)
    except ValueError:
        text = json.dumps(_finite(value), default=as_text, ensure_ascii=False)
    return _UNSAFE.sub(lambda match: f"\\u{ord(match[0]):04x}", text)


def escape_unprintable(text: str) -> str:
    """Text that cannot move a terminal's cursor or break its line."""
    return _UNSAFE.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def as_text(value: Any) -> str:
    if isinstance(value, dt.date | dt.time):
        return value.isoformat()
    if isinstance(value, bytes):
        return base64.b64encode(value).decode()
    if isinstance(value, bool | list | tuple | dict):
        return to_json(value)
    return "" if value is None else str(value)


def _finite(value: Any) -> Any:
    """JSON has no NaN, which becomes null, and no infinity, which becomes text."""
    if isinstance(value, dict):
        return {name: _finite(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(part) for part in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else json.dumps(value)
    return value


def split_names(text: str) -> list[str]:
    """A name that holds a comma can be put in double quotes.

    >>> split_names('city, "Revenue, USD"')
    ['city', 'Revenue, USD']
    """
    found = re.finditer(r'(?:^|,)(?:\s*"([^"]*,[^"]*)"\s*(?=,|$)|([^,]*))', f" {text}")
    return [(name[1] or name[2]).strip() for name in found]


def rejoin_names(pieces: Sequence[str], columns: Iterable[str]) -> list[str]:
    """Neighbours that are not all columns, but together spell one, become that column.

    >>> rejoin_names(["city", "Revenue", "USD"], ["city", "Revenue, USD"])
    ['city', 'Revenue, USD']
    """
    known = {tuple(_folded(name.split(","))): name for name in columns}
    longest, folded, names, at = max(map(len, known), default=1), _folded(pieces), [], 0
    while at < len(pieces):
        runs = (tuple(folded[at : at + length]) for length in range(longest, 1, -1))
        run = next((r for r in runs if r in known and any((p,) not in known for p in r)), None)
        names.append(pieces[at] if run is None else known[run])
        at += 1 if run is None else len(run)
    return names


def _folded(names: Iterable[str]) -> list[str]:
    return [name.strip().casefold() for name in names]
