"""The one reader of tables."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from chibhs.data.files.decoding import to_utf8
from chibhs.data.files.options import SEPARATOR_NAMES, ReadOptions
from chibhs.data.files.source import Source, detect_format, load, unpack
from chibhs.errors import DataError, nearest_hint

_MAX_NOTES = 30


def read_table(
    source: Source,
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    date_order: str | None = None,
    header_line: int | None = None,
    text_columns: str | Iterable[str] | None = None,
) -> pd.DataFrame:
    """Read delimited text, .xlsx, Parquet or Stata, plain or gzipped. The contents decide the format.

    Whatever was skipped, merged or guessed is listed in `frame.attrs["notes"]`. An ambiguous or
    damaged file raises DataError, and one past the limits of size LimitError.

    Args:
        source: a local path, an open file, "-" for standard input, or "example:NAME".
        sep: the separator: one character, "tab", or "space" for runs of spaces.
        decimal: the decimal mark, "." or ",".
        encoding: the text encoding, such as "cp1252".
        sheet: a workbook's sheet, by name or by number from 1.
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/2024.
        header_line: the line or row, from 1, that holds the column names.
        text_columns: columns to keep as text, as they are written.
    """
    if isinstance(source, str) and source.startswith("example:"):
        from chibhs.data.examples import example

        frame = example(source.removeprefix("example:"))
        frame.attrs.setdefault("notes", [])
        return frame
    as_text = (text_columns,) if isinstance(text_columns, str) else tuple(text_columns or ())
    sep = None if sep is None else SEPARATOR_NAMES.get(sep, sep)
    options = ReadOptions(sep, decimal, encoding, sheet, date_order, header_line, as_text)
    notes: list[str] = []
    columns = _read_columns(source, options, notes)
    for name in as_text:
        if name not in columns:
            raise DataError(f"text_columns names {name!r}, which is no column. {nearest_hint(name, columns)}")
    if len(notes) > _MAX_NOTES:
        notes[_MAX_NOTES:] = [f"{len(notes) - _MAX_NOTES:,} more notes on this file are not shown."]
    frame = pd.DataFrame(columns)
    frame.attrs["notes"] = notes
    return frame


def _read_columns(source: Source, options: ReadOptions, notes: list[str]) -> dict[str, Any]:
    # Imported here so that a program which reads no file, or no workbook, does not pay for them.
    from chibhs.data.files.columns import type_columns

    data, is_text = load(source)
    data = unpack(data)
    kind = detect_format(data)
    if options.sheet is not None and kind != "workbook":
        raise DataError(f"sheet is {options.sheet!r}, but the file is not a workbook. Leave the option out.")
    if kind == "parquet" or kind == "stata":
        from chibhs.data.files.typed import read_parquet, read_stata

        return (read_parquet if kind == "parquet" else read_stata)(data, options, notes)
    if kind == "workbook":
        from chibhs.data.files.workbook import read_workbook

        grid = read_workbook(data, options, notes)
    else:
        from chibhs.data.files.delimited import read_delimited

        grid = read_delimited(to_utf8(data, None if is_text else options.encoding, notes), options, notes)
    del data
    return type_columns(grid, options, notes)
