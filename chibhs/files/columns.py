"""From a table of text to typed columns."""

import re
from dataclasses import replace

import numpy as np

from chibhs.files import numbers
from chibhs.files.cells import BLANK, FINITE, MAYBE_COMMA, MAYBE_POINT, POINT, WORD, is_missing
from chibhs.files.dates import Dates, find_dates, note_serial_dates, note_unread_dates
from chibhs.files.decimal_mark import FileMark
from chibhs.files.findings import Finding, ReadColumn
from chibhs.files.labels import as_written, to_labels
from chibhs.files.notes import screen_only
from chibhs.files.options import ReadOptions, names_advice, quoted
from chibhs.files.raw_table import ROW_NAMES, RawColumn, RawTable, column_names
from chibhs.files.scanning import scan_table

_SUMMARY = re.compile(r"(?i)(?:grand |column )?(?:totals?|totaal|totale|sum|summe|gesamt|mean|average|all):?")


def type_columns(table: RawTable, options: ReadOptions, notes: list[str]) -> list[ReadColumn]:
    """Each column as numbers, dates, booleans or labels. One that is none of these stays as written, with its fault."""
    columns = scan_table(table, options.na)
    if _ends_in_summary(columns, notes):
        shorter = replace(table, columns=[cells[:-1] for cells in table.columns], lines=table.lines[:-1])
        columns = scan_table(shorter, options.na)
    pairs = _named(columns)
    if not options.names and options.header_line is None:
        _note_recurring_names([column for column, _ in pairs], notes)

    # A decimal mark and an order of dates are settled by all the columns together.
    numeric: list[tuple[RawColumn, ReadColumn]] = []
    dated: list[tuple[Dates, ReadColumn]] = []
    for column, read in pairs:
        read.finding.is_text = column.name in options.text_columns
        if read.finding.is_text or _holds_row_labels(column):
            continue
        with read.finding.catching():
            if column.holds & WORD:
                column = numbers.undress(column, read.finding.notes)
            if not column.holds & WORD:
                numeric.append((column, read))
            elif isinstance(dates := find_dates(column, options.date_order), Dates):
                dated.append((dates, read))
            else:
                read.values = _labels(column, read.finding) if dates is None else dates
    mark = FileMark.of([column for column, _ in numeric], options.decimal, notes)
    marks = numbers.missing_numbers(options.na)
    for column, read in numeric:
        with read.finding.catching():
            read.values = numbers.without(numbers.to_numbers(column, mark.check(column), read.finding.notes), marks)
            read.finding.merged = numbers.merged_note(column, read.values)
            if read.values.dtype in (np.int64, np.float64):
                note_serial_dates(column.name, read.values, read.finding.notes)
    orders = {order for dates, _ in dated for order in dates.orders_shown()}
    for dates, read in dated:
        with read.finding.catching():
            read.values = dates.resolve(options.date_order, orders, read.finding.notes)
    for column, read in pairs:
        if read.values is None:
            read.values = as_written(column)
    return [read for _, read in pairs]


def _labels(column: RawColumn, finding: Finding) -> object:
    if column.holds & FINITE:
        numbers.check_stray_words(column, finding.notes)
        finding.is_text = True
    note_unread_dates(column.name, column.distinct[0], finding.notes)
    return to_labels(column, finding.notes)


def _holds_row_labels(column: RawColumn) -> bool:
    """R names a repeated row 1.1, even in a file with decimal commas."""
    not_numbers = WORD | POINT if column.table.sep == ";" else WORD
    return column.name == ROW_NAMES and bool(column.holds & not_numbers)


def _named(columns: list[RawColumn]) -> list[tuple[RawColumn, ReadColumn]]:
    """The columns that have a name or a value, each beside its result, which is yet to be filled."""
    kept = [column for column in columns if column.name or column.holds != BLANK]
    pairs: list[tuple[RawColumn, ReadColumn]] = []
    for name, written in zip(column_names([column.name for column in kept]), kept, strict=True):
        column, finding = written if name == written.name else replace(written, name=name), Finding()
        if pairs and not written.name:
            finding.notes.append(f"A column with no name was kept: it has {column.mention(~column.has(BLANK))}.")
        pairs.append((column, ReadColumn(name, None, finding)))
    return pairs


def _note_recurring_names(columns: list[RawColumn], notes: list[str]) -> None:
    """Where no column holds numbers, only this can show that the first row is data."""
    if any(column.holds & FINITE and not column.holds & WORD and not is_missing(column.name) for column in columns):
        return
    if recurring := [column.name for column in columns if column.holds & WORD and column.name in column.distinct[0]]:
        name = screen_only(quoted(recurring[0]), "one of them")
        notes.append(
            f"The first row was taken as the column names, but {name} recurs in its column. "
            f"If that row is data, {names_advice(len(columns))}."
        )


def _ends_in_summary(columns: list[RawColumn], notes: list[str]) -> bool:
    """Whether the last row is labelled as a total or mean, and is one."""
    table = columns[0].table
    worded = next((column for column in columns if column.holds & WORD and column.kinds[-1] == WORD), None)
    if len(table.lines) < 3 or worded is None:
        return False
    label = worded.cells[-1].as_py()
    if not _SUMMARY.fullmatch(label):
        return False
    where = f"{table.unit} {table.lines[-1]}, labelled {quoted(label)}"
    agrees = [_sums_up(column, label) for column in columns if np.isfinite(column.values[-1])]
    if 2 * sum(agrees) >= len(agrees) > 0:
        notes.append(f"Left out {where}, which sums up the rows above it.")
        return True
    if worded.cells.to_pylist().count(label) == 1:
        notes.append(f"Kept {where}, as data: its numbers do not sum up the rows above. Remove it if it is not.")
    return False


def _sums_up(column: RawColumn, label: str) -> bool:
    for grouped in (MAYBE_COMMA, MAYBE_POINT):  # the decimal mark is not settled yet
        read = np.where(column.kinds == grouped, 1000.0, 1.0) * column.values
        above = read[:-1][np.isfinite(read[:-1])]
        divisor = max(len(above), 1) if label.lower().startswith(("mean", "av")) else 1
        if np.isclose(read[-1], above.sum() / divisor, rtol=5e-3):
            return True
    return False
