"""The one reader of tables."""

from typing import Any

import pandas as pd

from chibhs.errors import DataError, nearest_hint
from chibhs.files.decoding import to_utf8
from chibhs.files.options import ReadOptions
from chibhs.files.source import Source, detect_format, load, unpack

_MAX_NOTES = 30


def read_file(source: Source, options: ReadOptions) -> pd.DataFrame:
    """The table in a file of any format, with what was skipped, merged or guessed in `attrs["notes"]`."""
    notes: list[str] = []
    columns = _read_columns(source, options, notes)
    for name in options.text_columns:
        if name not in columns:
            raise DataError(f"text_columns names {name!r}, which is no column. {nearest_hint(name, columns)}")
    if len(notes) > _MAX_NOTES:
        notes[_MAX_NOTES:] = [f"{len(notes) - _MAX_NOTES:,} more notes on this file are not shown."]
    frame = pd.DataFrame(columns)
    frame.attrs["notes"] = notes
    return frame


def _read_columns(source: Source, options: ReadOptions, notes: list[str]) -> dict[str, Any]:
    # Imported here so that a program which reads no file, or no workbook, does not pay for them.
    from chibhs.files.columns import type_columns

    data, is_text = load(source)
    data = unpack(data)
    kind = detect_format(data)
    if options.sheet is not None and kind != "workbook":
        raise DataError(f"sheet is {options.sheet!r}, but the file is not a workbook. Leave the option out.")
    if kind == "parquet" or kind == "stata":
        from chibhs.files.typed import read_parquet, read_stata

        return (read_parquet if kind == "parquet" else read_stata)(data, options, notes)
    if kind == "workbook":
        from chibhs.files.workbook import read_workbook

        table = read_workbook(data, options, notes)
    else:
        from chibhs.files.delimited import read_delimited

        table = read_delimited(to_utf8(data, None if is_text else options.encoding, notes), options, notes)
    del data
    return type_columns(table, options, notes)
