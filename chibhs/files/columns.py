"""From a table of text to typed columns."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chibhs.files import numbers
from chibhs.files.cells import BLANK, FINITE, MAYBE_COMMA, MAYBE_POINT, POINT, WORD, scan
from chibhs.files.dates import Dates, find_dates, note_serial_dates
from chibhs.files.labels import as_written, to_labels
from chibhs.files.options import ReadOptions, quoted
from chibhs.files.raw_table import ROW_NAMES, RawColumn, RawTable, column_names

_SUMMARY = re.compile(r"(?i)(?:grand |column )?(?:totals?|totaal|totale|sum|summe|gesamt|mean|average|all):?")


def type_columns(table: RawTable, options: ReadOptions, notes: list[str]) -> dict[str, NDArray[Any]]:
    """Each column as numbers, dates, booleans or labels."""
    kinds, values = scan(table.cells)
    kinds, values = kinds.reshape(-1, len(table.names)), values.reshape(-1, len(table.names))
    if table.unit != "data row" and _ends_in_summary(table, kinds, values, notes):
        kinds, values = kinds[:-1], values[:-1]
    columns = _columns(table, kinds, values, notes)
    typed: dict[str, NDArray[Any]] = {}
    numeric: list[RawColumn] = []
    dated: list[Dates] = []
    for column in columns:
        if column.name in options.text_columns or _holds_row_labels(column):
            typed[column.name] = as_written(column)
            continue
        if column.holds & WORD:
            column = numbers.undress(column, notes)
        if not column.holds & WORD:
            numeric.append(column)
        elif isinstance(dates := find_dates(column, options.date_order), Dates):
            dated.append(dates)
        elif dates is not None:
            typed[column.name] = dates
        else:
            if column.holds & FINITE:
                numbers.check_stray_words(column, notes)
            typed[column.name] = to_labels(column, notes)
    mark = numbers.decimal_mark(numeric, options.decimal, notes)
    typed.update((column.name, numbers.to_numbers(column, mark, notes)) for column in numeric)
    for column in numeric:
        note_serial_dates(column, typed[column.name], notes)
    orders = {order for dates in dated for order in dates.orders_shown()}
    typed.update((dates.column.name, dates.resolve(options.date_order, orders, notes)) for dates in dated)
    return {column.name: typed[column.name] for column in columns}


def _holds_row_labels(column: RawColumn) -> bool:
    """R names a repeated row 1.1, even in a file with decimal commas."""
    not_numbers = WORD | POINT if column.table.sep == ";" else WORD
    return column.name == ROW_NAMES and bool(column.holds & not_numbers)


def _columns(
    table: RawTable, kinds: NDArray[np.uint16], values: NDArray[np.float64], notes: list[str]
) -> list[RawColumn]:
    holds = np.bitwise_or.reduce(kinds, axis=0).tolist()
    kept = [place for place, name in enumerate(table.names) if name or holds[place] != BLANK]
    names = column_names([table.names[place] for place in kept])
    columns = [
        RawColumn(name, table, place, kinds[:, place], values[:, place], holds[place])
        for name, place in zip(names, kept, strict=True)
    ]
    for column in columns[1:]:
        if not table.names[column.index]:
            notes.append(f"A column with no name was kept: it has {column.cite(~column.has(BLANK))}.")
    return columns


def _ends_in_summary(table: RawTable, kinds: NDArray[np.uint16], values: NDArray[np.float64], notes: list[str]) -> bool:
    """Whether the last row is labelled as a total or mean, and is one."""
    width = len(table.names)
    worded = np.flatnonzero(kinds[-1] == WORD)
    if len(kinds) < 3 or not len(worded):
        return False
    label = table.cells[len(table.cells) - width + int(worded[0])].as_py()
    if not _SUMMARY.fullmatch(label):
        return False
    where = f"{table.unit} {table.lines[-1]}, labelled {quoted(label)}"
    stated = np.flatnonzero(np.isfinite(values[-1]))
    agrees = np.zeros(len(stated), bool)
    for grouped in (MAYBE_COMMA, MAYBE_POINT):  # the decimal mark is not settled yet
        read = np.where(kinds[:, stated] == grouped, 1000.0, 1.0) * values[:, stated]
        finite = np.isfinite(read[:-1])
        total = read[:-1].sum(axis=0, where=finite)
        mean = total / np.maximum(finite.sum(axis=0), 1)
        agrees |= np.isclose(read[-1], mean if label.lower().startswith(("mean", "av")) else total, rtol=5e-3)
    if 2 * agrees.sum() >= len(stated) > 0:
        notes.append(f"Left out {where}, which sums up the rows above it.")
        return True
    if table.cells[int(worded[0]) :: width].to_pylist().count(label) == 1:
        notes.append(f"Kept {where}, as data: its numbers do not sum up the rows above. Remove it if it is not.")
    return False
