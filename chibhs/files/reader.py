"""The one reader of tables."""

from dataclasses import replace
from pathlib import Path

import pandas as pd

from chibhs.errors import DataError, nearest_hint
from chibhs.files.archives import decompress, is_zip, open_zip, unzip
from chibhs.files.decoding import encoding_advice, to_utf8
from chibhs.files.findings import ReadColumn, to_frame
from chibhs.files.options import ReadOptions
from chibhs.files.source import Format, Source, detect_format, load, path_of, zip_format

# Each format's module is imported where it is used, so that a program pays only for the libraries that it needs.


def read_file(source: Source, options: ReadOptions) -> pd.DataFrame:
    """The table in a file of any format, with what was skipped, merged or guessed in `attrs["notes"]`."""
    notes: list[str] = []
    data, is_text = load(source)
    data = decompress(data)
    if is_zip(data) and zip_format(archive := open_zip(data)) is None:
        data, sheet = unzip(archive, options.sheet, notes)
        data, options = decompress(data), replace(options, sheet=sheet)
    kind, guess = detect_format(data), None
    if options.sheet is not None and kind not in ("xlsx", "xls", "ods", "r"):
        raise DataError(f"sheet is {options.sheet!r}, but the file holds only one table. Leave the option out.")
    if kind == "text":
        data, guess = to_utf8(data, None if is_text else options.encoding, notes)
    found: list[str] = []
    columns = _read_columns(kind, data, path_of(source), options, found)
    names = [column.name for column in columns]
    meant = tuple(_column_meant(name, names, guess, notes) for name in options.text_columns)
    if meant != options.text_columns:
        found = []
        columns = _read_columns(kind, data, path_of(source), replace(options, text_columns=meant), found)
    del data
    return to_frame(columns, notes + found, guess)


def _column_meant(name: str, names: list[str], guessed_encoding: str | None, notes: list[str]) -> str:
    if name in names:
        return name
    if len(alike := [other for other in names if other.casefold() == name.casefold()]) == 1:
        notes.append(f"text_columns names {name!r}, which was taken to be the column {alike[0]!r}.")
        return alike[0]
    advice = (guessed_encoding and encoding_advice(name, names, guessed_encoding)) or nearest_hint(name, names)
    raise DataError(f"text_columns names {name!r}, which is no column. {advice}")


def _read_columns(
    kind: Format, data: bytes, path: Path | None, options: ReadOptions, notes: list[str]
) -> list[ReadColumn]:
    from chibhs.files.columns import type_columns
    from chibhs.files.declared import declared_columns

    if kind == "text":
        from chibhs.files.delimited import read_delimited

        return type_columns(read_delimited(data, options, notes), options, notes)
    if kind in ("xlsx", "xls", "ods"):
        from chibhs.files.workbook import read_workbook

        return type_columns(read_workbook(kind, data, options, notes), options, notes)
    if kind == "parquet":
        from chibhs.files.parquet import read_parquet

        return declared_columns(read_parquet(data, notes), options)
    if kind == "r":
        from chibhs.files.r_data import read_r_data

        return declared_columns(read_r_data(data, options, notes), options)
    from chibhs.files.statistical import read_statistical

    return declared_columns(read_statistical(kind, data, path, options.encoding, notes), options)
