"""Excel workbooks (.xlsx)."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from typing import Any

import openpyxl

from chibhs.errors import ChibhsError, DataError, nearest_hint
from chibhs.files.cells import is_number
from chibhs.files.header import HEAD_ROWS, is_blank
from chibhs.files.layout import lay_out
from chibhs.files.options import ReadOptions, check_bytes, quoted
from chibhs.files.raw_table import RawTable, Record

_UNCALCULATED = re.compile(rb"</f>(?:<v ?/>|<v></v>)?</c>")
_THREE_DECIMALS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")


def read_workbook(data: bytes, options: ReadOptions, notes: list[str]) -> RawTable:
    """The table of one sheet, from the values that the spreadsheet last calculated."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
            uncalculated = _inspect_archive(data)
            with closing(_open(data, values=True)) as book:
                sheet = _choose_sheet(book, options.sheet, notes)
                rows = _with_formulas(data, sheet, notes) if uncalculated else _values(sheet)
                return lay_out(_records(rows, options.decimal or "."), options, notes, None)
    except (ChibhsError, MemoryError):
        raise
    except Exception as error:  # a damaged archive surfaces as almost any exception
        raise DataError(f"The workbook is damaged or cut short ({error}). Save it again.") from error


def _inspect_archive(data: bytes) -> bool:
    """Refuse other archives and oversized ones. True if a formula may have no stored value."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = archive.namelist()
        if "xl/workbook.xml" not in names:
            if "content.xml" in names or "xl/workbook.bin" in names:
                raise DataError("The file is an .ods or .xlsb workbook. Save it as .xlsx or CSV.")
            raise DataError("The file is a zip archive, not a workbook. Unpack it, and name the file inside.")
        # zipfile yields no more than a member's stated size.
        check_bytes(sum(member.file_size for member in archive.infolist()))
        sheets = (name for name in names if name.startswith("xl/worksheets/"))
        return any(_UNCALCULATED.search(archive.read(name)) for name in sheets)


def _open(data: bytes, values: bool) -> Any:
    return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values, keep_links=False)


def _values(sheet: Any) -> Iterator[tuple[object, ...]]:
    sheet.reset_dimensions()  # some writers state too small a range, which would cut the table
    yield from sheet.iter_rows(values_only=True)


def _with_formulas(data: bytes, sheet: Any, notes: list[str]) -> Iterator[tuple[object, ...]]:
    """Rows in which a formula that was never calculated is its own text, not an empty cell."""
    sheet.reset_dimensions()
    noted = False
    with closing(_open(data, values=False)) as book:
        for cells, formulas in zip(sheet.iter_rows(), _values(book[sheet.title]), strict=True):
            row = []
            for cell, formula in zip(cells, formulas, strict=True):
                lacks_value = cell.value is None and formula is not None and cell.data_type == "n"
                if lacks_value and not noted:
                    noted = True
                    notes.append(
                        f"Formulas such as the one in cell {cell.coordinate} have no stored value, and were "
                        "read as text. Open and save the workbook in a spreadsheet to calculate them."
                    )
                row.append(getattr(formula, "text", formula) if lacks_value else cell.value)
            yield tuple(row)


def _choose_sheet(book: Any, wanted: str | int | None, notes: list[str]) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    titles = list(sheets)
    listed = ", ".join(map(quoted, titles[:12]))
    if wanted is None:
        visible = [sheet for sheet in sheets.values() if sheet.sheet_state == "visible"] or book.worksheets
        chosen = visible[0] if len(visible) == 1 else max(visible, key=_likeness_to_table)
    elif isinstance(wanted, str) and wanted in sheets:
        return sheets[wanted]
    elif str(wanted).isdecimal() and 1 <= int(wanted) <= len(titles):
        chosen = sheets[titles[int(wanted) - 1]]
    elif re.fullmatch(r"-?\d+", str(wanted)):
        raise DataError(f"There is no sheet {wanted}. The sheets, numbered from 1, are {listed}.")
    else:
        hint = nearest_hint(str(wanted), titles)
        sheet_list = f" The sheets are {listed}." if hint.startswith("Did") else ""
        raise DataError(f"There is no sheet {wanted!r}. {hint}{sheet_list}")
    if len(titles) > 1:
        notes.append(f"Read sheet {quoted(chosen.title)}, of {listed}. Choose another with sheet (--sheet).")
    return chosen


def _likeness_to_table(sheet: Any) -> tuple[bool, bool, bool]:
    """Larger for a sheet of data than for a cover sheet, and for that than for an empty one."""
    rows = [[value for value in row if value is not None] for row in islice(_values(sheet), HEAD_ROWS)]
    wide = [row for row in rows if len(row) > 1]
    numeric = sum(any(is_number(str(value)) for value in row) for row in wide)
    return numeric > 1 and 2 * numeric >= len(wide), len(wide) > 1, any(rows)


def _records(rows: Iterator[tuple[object, ...]], decimal: str) -> Iterator[Record]:
    for number, row in enumerate(rows, 1):
        fields = [_as_text(value, decimal) for value in row]
        while fields and not fields[-1]:
            fields.pop()
        if not is_blank(fields):
            yield number, fields


def _as_text(value: object, decimal: str) -> str:
    """A stored value, spelt so that it reads back exactly and in only one way."""
    if value is None:
        return ""
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        return (text + "0" if _THREE_DECIMALS.fullmatch(text) else text).replace(".", decimal)
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return str(value)
