"""The options of the readers, and their validation."""

import codecs
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, get_args

from beam_sketch.core._errors import ParameterError, unknown_name_error

TABLE_FORMATS = ("csv", "tsv")
InputFormat: TypeAlias = Literal[
    "csv", "tsv", "jsonl", "parquet", "arrow", "lines", "words", "sequences", "libsvm", "access-log"
]
FORMATS: tuple[str, ...] = get_args(InputFormat)
DecimalMark: TypeAlias = Literal[".", ","]
Paths: TypeAlias = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

# The names that a user may write in place of a character.
_CHARACTER_NAMES = {
    "tab": "\t",
    "\\t": "\t",
    "space": " ",
    "comma": ",",
    "semicolon": ";",
    "none": "",
}
_TABLE_OPTIONS = ("quote", "escape", "trim", "header", "column_names")


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """Validated options for reading files. None always means: detect it from the file.

    `build_read_options` describes each of them.
    """

    input_format: str | None = None
    missing: tuple[str, ...] = ()
    encoding: str | None = None
    delimiter: str | None = None
    quote: str | None = None  # Empty where quotes are ordinary characters.
    escape: str | None = None  # Empty where a quote is escaped only by doubling it.
    trim: bool | None = None
    header: bool | None = None
    skip_rows: int | None = None
    column_names: tuple[str, ...] | None = None
    decimal: str | None = None
    optional_columns: tuple[str, ...] = ()
    keep_totals: bool | None = None  # True or None, so that it is None where it was not asked for.

    def check_applies(self, input_format: str, file: str) -> None:
        """Refuse an option that this format would ignore."""
        ignored = [] if input_format in TABLE_FORMATS else list(_TABLE_OPTIONS)
        if input_format not in (*TABLE_FORMATS, "sequences"):
            ignored.append("delimiter")
        if input_format in ("parquet", "arrow"):
            ignored += ["encoding", "skip_rows"]
        for name in ignored:
            if getattr(self, name) is not None:
                raise ParameterError(f"{name} does not apply to {file}, read as {input_format}")

    @property
    def describes_table(self) -> bool:
        """Whether some option is set that suggests a file of delimited cells."""
        return any(getattr(self, name) is not None for name in (*_TABLE_OPTIONS, "delimiter"))


def build_read_options(
    *,
    input_format: InputFormat | None = None,
    missing: Sequence[str] = (),
    encoding: str | None = None,
    delimiter: str | None = None,
    quote: str | None = None,
    escape: str | None = None,
    trim: bool | None = None,
    header: bool | None = None,
    skip_rows: int | None = None,
    column_names: Sequence[str] | None = None,
    decimal: DecimalMark | None = None,
    optional_columns: Sequence[str] | None = None,
    keep_totals: bool = False,
) -> ReadOptions:
    """Validate and normalize options that come from Python, YAML or the command line.

    Args:
      input_format: csv, tsv, jsonl, parquet, arrow, lines, words, sequences, libsvm or access-log.
      missing: Spellings of a missing value, besides the empty cell.
      encoding: The text encoding, such as cp1252.
      delimiter: The character between the cells of a table or the items of a sequence.
      quote: The character around cells, or `none`.
      escape: The character before a quote inside a quoted cell, or `none`.
      trim: Whether to drop the spaces around unquoted cells.
      header: Whether the first row of a table names its columns.
      skip_rows: How many lines to pass over at the top of each file.
      column_names: Names for the columns of a table, in place of any header.
      decimal: The decimal mark of numbers that are written as text: `.` or `,`.
      optional_columns: Columns that some files may lack. Their rows are then missing that value.
      keep_totals: Read a table's row of totals as data, where otherwise it is left out.
    """
    if input_format not in (None, *FORMATS):
        raise unknown_name_error("input_format", str(input_format), FORMATS)
    if decimal not in (None, ".", ","):
        raise ParameterError(f"decimal must be '.' or ',', not {decimal!r}")
    for name, value in (("header", header), ("trim", trim), ("keep_totals", keep_totals)):
        if not isinstance(value, bool | None):
            raise ParameterError(f"{name} must be true or false, not {value!r}")
    if skip_rows is not None and (type(skip_rows) is not int or skip_rows < 0):
        raise ParameterError(f"skip_rows must be a whole number from 0, not {skip_rows!r}")
    delimiter = _parse_character("delimiter", delimiter)
    quote = _parse_character("quote", quote)
    escape = _parse_character("escape", escape)
    if delimiter == "":
        raise ParameterError("delimiter cannot be empty; to read whole lines use the format lines")
    if escape == (quote or '"'):
        escape = ""  # A doubled quote is always understood.
    if delimiter and delimiter in (quote, escape):
        raise ParameterError("delimiter must differ from quote and escape")
    names = to_name_list("column_names", column_names)
    if names and len(set(names)) < len(names):
        raise ParameterError(f"column_names repeats a name: {', '.join(names)}")
    return ReadOptions(
        input_format=input_format,
        missing=_parse_missing(missing),
        encoding=_find_codec(encoding),
        delimiter=delimiter,
        quote=quote,
        escape=escape,
        trim=trim,
        header=header,
        skip_rows=skip_rows,
        column_names=names or None,
        decimal=decimal,
        optional_columns=to_name_list("optional_columns", optional_columns) or (),
        keep_totals=keep_totals or None,
    )


def to_path_list(path: Any) -> tuple[str, ...]:
    """Convert one path, or a list of them, to a tuple of strings."""
    paths = path if isinstance(path, list | tuple) else [path]
    texts = [os.fspath(item) if isinstance(item, os.PathLike) else item for item in paths]
    return to_name_list("path", texts) or ()


def to_name_list(option: str, names: Any) -> tuple[str, ...] | None:
    """Convert an option that is one string, or a list of them, to a tuple. None stays None."""
    if names is None:
        return None
    if isinstance(names, str):
        return (names,)
    if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
        raise ParameterError(f"{option} must be a list of strings, not {names!r}")
    return tuple(names)


def _parse_missing(missing: Any) -> tuple[str, ...]:
    """Convert the option `missing` to texts. YAML gives an unquoted -999 as a number."""
    markers = [missing] if type(missing) is int else missing
    if isinstance(markers, list | tuple):
        markers = [str(marker) if type(marker) is int else marker for marker in markers]
    return to_name_list("missing", markers) or ()


def _parse_character(option: str, value: Any) -> str | None:
    """Return the character that an option gives or names. The name `none` gives ""."""
    if value is None:
        return None
    if isinstance(value, str):
        character = _CHARACTER_NAMES.get(value.lower(), value)
        if len(character) <= 1 and character.isascii() and character not in ("\n", "\r", "\0"):
            return character
    raise ParameterError(
        f"{option} must be one ASCII character, or tab, space or none, not {value!r}"
    )


def _find_codec(encoding: Any) -> str | None:
    """Return Python's own name for a text encoding, or None for None.

    utf-8-sig gives utf-8, as the reader removes byte-order marks by itself.
    """
    if encoding is None:
        return None
    try:
        "\n".encode(str(encoding))  # Also refuses codecs that are not for text, such as hex.
        return codecs.lookup(str(encoding)).name.removesuffix("-sig")
    except (LookupError, ValueError):
        raise ParameterError(
            f"no encoding {encoding!r}; try utf-8, utf-16, cp1252 or another of Python's codecs"
        ) from None
