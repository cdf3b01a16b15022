"""Spreadsheets (.xlsx, .xls and .ods), by way of calamine."""

import datetime
import io
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from python_calamine import CalamineSheet, CalamineWorkbook, PasswordError, SheetTypeEnum, SheetVisibleEnum

from chibhs.errors import DataError, LimitError
from chibhs.files.cells import is_number, to_strings
from chibhs.files.header import HEAD_ROWS, is_blank
from chibhs.files.layout import lay_out
from chibhs.files.options import ReadOptions, check_cells, find_sheet, quoted, quoted_list, refusing_damage
from chibhs.files.raw_table import RawTable, Record, column_names
from chibhs.files.sheet_xml import SheetFacts, Span, inspect_xml

_THREE_DECIMALS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")
# The records of an .xls file for a cell that holds an error: as a value, or as a formula's result.
_XLS_ERROR = re.compile(rb"(?s)\x05\x02\x08\0.{7}\x01|\x06\0.\0.{6}\x02\0[\0\x07\x0f\x17\x1d\x24\x2a]\0{3}\xff\xff")
_HAS_PASSWORD = "The workbook has a password. Save it without one."


def read_workbook(kind: str, data: bytes, options: ReadOptions, notes: list[str]) -> RawTable:
    """The table of one sheet, from the values that the spreadsheet last calculated."""
    if kind == "xls" and "EncryptedPackage".encode("utf-16-le") in data:
        raise DataError(_HAS_PASSWORD)
    with refusing_damage("workbook"):
        data, facts = (data, {}) if kind == "xls" else inspect_xml(kind, data)
        try:
            book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        except PasswordError:
            raise DataError(_HAS_PASSWORD) from None
        reads_merged = kind != "ods"  # Calamine refuses to for an .ods file, whose ranges are among the facts.
        sheet = _choose_sheet(book, facts, options.sheet, notes, reads_merged=reads_merged)
        check_cells(sheet.height - 1, sheet.width)
        known = facts.get(sheet.name, SheetFacts())
        rows: list[list[Any]] = sheet.to_python()
        top, left = sheet.start or (0, 0)
        _fill_merged(rows, top, left, sheet.merged_cell_ranges if reads_merged else known.merged, notes)
    if kind == "xls" and _XLS_ERROR.search(data):
        notes.append("The workbook has cells with errors, such as #DIV/0!. In an .xls file they are read as missing.")
    if known.uncalculated:
        notes.append(
            f"Formulas such as the one in cell {known.uncalculated} have no stored value, and were "
            "read as text. Open and save the workbook in a spreadsheet to calculate them."
        )
    width = sheet.width
    while width and is_blank([str(row[width - 1]) for row in rows]):
        width -= 1
    decimal = options.decimal or "."
    records = _records(list(rows) if options.text_columns else rows, top, left, decimal)
    table = lay_out(records, options, notes, None, left + width).table(records, notes)
    columns = list(table.columns)
    for place, name in enumerate(column_names(table.names)):
        if name in options.text_columns and place >= left:
            stored = (rows[line - 1 - top][place - left] for line in table.lines)
            columns[place] = to_strings([_as_text(value, decimal, is_label=True) for value in stored])
    return replace(table, columns=columns)


def _choose_sheet(
    book: CalamineWorkbook,
    facts: dict[str, SheetFacts],
    wanted: str | int | None,
    notes: list[str],
    *,
    reads_merged: bool,
) -> CalamineSheet:
    def load(title: str) -> CalamineSheet:
        facts.get(title, SheetFacts()).check_size(title)
        return book.get_sheet_by_name(title, load_merged_cells=reads_merged)

    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    titles = [sheet.name for sheet in sheets]
    if wanted is not None:
        chosen = load(find_sheet(titles, wanted))
    else:
        best: tuple[tuple[bool, ...], CalamineSheet] | None = None
        for title in [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible] or titles:
            try:
                sheet = load(title)
            except LimitError as error:
                if len(titles) == 1:
                    raise
                raise LimitError(f"{error} Or choose one of {quoted_list(titles)} with sheet (--sheet).") from None
            likeness = _likeness_to_table(sheet)
            if best is None or likeness > best[0]:
                best = likeness, sheet
            if all(best[0]):
                break
        if best is None:
            raise DataError("The workbook has no sheet of cells.")
        chosen = best[1]
    if len(titles) > 1 and wanted not in titles:
        notes.append(
            f"Read sheet {quoted(chosen.name)}, of {quoted_list(titles)}. Choose another with sheet (--sheet)."
        )
    return chosen


def _likeness_to_table(sheet: CalamineSheet) -> tuple[bool, bool, bool]:
    """Larger for a sheet of data than for a cover sheet, and for that than for an empty one."""
    rows = [[value for value in row if value != ""] for row in sheet.to_python(nrows=HEAD_ROWS)]
    wide = [row for row in rows if len(row) > 1]
    numeric = sum(any(is_number(str(value)) for value in row) for row in wide)
    return numeric > 1 and 2 * numeric >= len(wide), len(wide) > 1, any(rows)


def _fill_merged(rows: list[list[Any]], top: int, left: int, merged: list[Span], notes: list[str]) -> None:
    """Give a merged range's value to its other cells. Empty rows stay so, and a title or heading is not spread."""
    used = [any(value != "" for value in row) for row in rows] if merged else []
    filled = []
    for (first_row, first_column), (last_row, last_column) in sorted(merged):
        start, stop = first_column - left, last_column - left + 1
        if not (0 <= first_row - top < len(rows) and 0 <= start < len(rows[0])):
            continue
        value = rows[first_row - top][start]
        for place in range(first_row - top, min(last_row - top + 1, len(rows))):
            row = rows[place]
            is_data = stop > start + 1 and any(isinstance(cell, int | float) for cell in row[:start] + row[stop:])
            for column in range(start, min(stop if is_data else start + 1, len(row))):
                if used[place] and row[column] == "" != value:
                    row[column] = value
                    filled.append(first_row + 1)
    if filled:
        notes.append(f"The value of a merged range was given to each of its cells, as from row {filled[0]}.")


def _records(rows: list[list[Any]], top: int, left: int, decimal: str) -> Iterator[Record]:
    rows.reverse()
    for number in range(top + 1, top + 1 + len(rows)):
        fields = [""] * left + [_as_text(value, decimal) for value in rows.pop()]
        while fields and not fields[-1]:
            fields.pop()
        if not is_blank(fields):
            yield number, fields


def _as_text(value: object, decimal: str, *, is_label: bool = False) -> str:
    """A stored value, spelt so that it reads back exactly and in only one way. A label is never read back."""
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        return (text + "0" if _THREE_DECIMALS.fullmatch(text) and not is_label else text).replace(".", decimal)
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return str(value)
