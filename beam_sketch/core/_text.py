"""Text going to and from users: values in a form that is safe to show, and lists of names."""

import base64
import datetime as dt
import json
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

# Control characters, those that reorder the text around them, and lone surrogates.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
# One name of a list: either in double quotes and with a comma inside, or else up to the next comma.
_LISTED_NAME = re.compile(r'(?:^|,)(?:\s*"(?P<quoted>[^"]*,[^"]*)"\s*(?=,|$)|(?P<bare>[^,]*))')


def as_text(value: Any) -> str:
    """Return any value as text: times in ISO 8601, bytes in Base64, and None as nothing."""
    if isinstance(value, dt.date | dt.time):
        return value.isoformat()
    if isinstance(value, bytes):
        return base64.b64encode(value).decode()
    if isinstance(value, bool | list | tuple | dict):
        return to_json(value)
    return "" if value is None else str(value)


def to_json(value: Any) -> str:
    """Return any value as valid JSON, in which characters that are unsafe to show are escaped."""
    try:
        text = json.dumps(value, default=as_text, ensure_ascii=False, allow_nan=False)
    except ValueError:  # It holds NaN or infinity.
        text = json.dumps(_replace_nonfinite(value), default=as_text, ensure_ascii=False)
    return _UNSAFE.sub(lambda match: f"\\u{ord(match[0]):04x}", text)


def _replace_nonfinite(value: Any) -> Any:
    """Replace the numbers that JSON lacks, at any depth: NaN by None, and infinity by text."""
    if isinstance(value, dict):
        return {name: _replace_nonfinite(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return [_replace_nonfinite(part) for part in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else json.dumps(value)
    return value


def escape_unprintable(text: str) -> str:
    """Escape the characters that could move a terminal's cursor or break its line."""
    return _UNSAFE.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def fold_name(name: str) -> str:
    """Return a name without case or padding, which is how names of columns are compared."""
    return name.strip().casefold()


def split_names(text: str) -> list[str]:
    """Split a list of names at its commas. A name that holds a comma can be put in double quotes.

    >>> split_names('city, "Revenue, USD"')
    ['city', 'Revenue, USD']
    """
    # With a space in front, even an empty first name is a match that consumes something.
    matches = _LISTED_NAME.finditer(f" {text}")
    return [(match["quoted"] or match["bare"]).strip() for match in matches]


def rejoin_names(pieces: Sequence[str], columns: Iterable[str]) -> list[str]:
    """Undo `split_names` where it cut up the name of a column that holds commas.

    Neighbouring pieces become one column if they spell its name, unless each is a column itself.

    >>> rejoin_names(["city", "Revenue", "USD"], ["city", "Revenue, USD"])
    ['city', 'Revenue, USD']
    """
    column_by_pieces = {tuple(map(fold_name, column.split(","))): column for column in columns}
    max_length = max(map(len, column_by_pieces), default=1)
    folded = tuple(map(fold_name, pieces))
    names = []
    start = 0
    while start < len(pieces):
        for length in range(max_length, 1, -1):
            neighbours = folded[start : start + length]
            are_all_columns = all((piece,) in column_by_pieces for piece in neighbours)
            if neighbours in column_by_pieces and not are_all_columns:
                names.append(column_by_pieces[neighbours])
                start += len(neighbours)
                break
        else:
            names.append(pieces[start])
            start += 1
    return names
