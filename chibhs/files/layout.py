"""From rows of fields to a table: titles, the header, units, empty rows and footnotes."""

from collections.abc import Iterable, Iterator
from itertools import chain, islice

from chibhs.errors import DataError
from chibhs.files.cells import PADDING, is_missing, is_number
from chibhs.files.header import HEAD_ROWS, Head, is_blank
from chibhs.files.options import ReadOptions, option, quoted
from chibhs.files.raw_table import RawTable, Record, gather

_MAX_FOOTNOTES = 20


def take_head(records: Iterator[Record], options: ReadOptions) -> Head:
    """Consume the first rows, from the header's line on if that is given."""
    start = options.header_line or 0
    wanted = (record for record in records if record[0] >= start and not is_blank(record[1]))
    rows, fields = [], 0
    for record in islice(wanted, HEAD_ROWS):
        rows.append(record)
        fields += len(record[1])
        if fields > 200_000 and len(rows) >= 12:
            break
    return Head.of(rows)


def lay_out(records: Iterator[Record], options: ReadOptions, notes: list[str], sep: str | None) -> RawTable:
    """The table among the rows of a text file, or of a sheet if `sep` is None."""
    unit = "row" if sep is None else "line"
    head = take_head(records, options)
    if sep is None:  # a sheet stores no trailing empty cells, so its rows have no length of their own
        longest = max((len(fields) for _, fields in head.rows), default=0)
        head = Head.of([(line, fields + [""] * (longest - len(fields))) for line, fields in head.rows])
    index = _header_index(head, options, unit, notes)
    line, header = head.rows[index]
    below = head.rows[index + 1 :]
    if len(below) > 1 and head.is_units(below[0][1]):
        notes.append(f"Skipped {unit} {below[0][0]}, which gives units, not data: {_show(below[0][1])}.")
        below = below[1:]
    if sep is not None and _lacks_row_name_field(header, below, head.width):
        notes.append("The header is one field short, so the first column was taken as row names.")
        header = ["", *header]
    if sep == " " and header[0] == "#" and len(header) == head.width + 1:  # as numpy.savetxt writes it
        header = header[1:]
    header = [name.strip(PADDING) for name in header]
    rows = _without_footnotes(chain(below, records), head, unit, notes)
    cells, lines = gather(_fitted(rows, header, line, sep), len(header))
    if not len(lines):
        raise DataError(f"The file has a header ({_show(header)}) but no data rows.")
    return RawTable(header, cells, lines, unit, sep)


def _show(fields: list[str]) -> str:
    return quoted(", ".join(filter(None, (field.strip(PADDING) for field in fields[:30]))))


def _header_index(head: Head, options: ReadOptions, unit: str, notes: list[str]) -> int:
    index = head.find_header(options.header_line)
    if index is None:
        if options.header_line:
            raise DataError(f"header_line is {options.header_line}, but there is nothing on that {unit}.")
        raise DataError("The file is empty: it has no header and no data rows.")
    line, header = head.rows[index]
    if options.header_line is None and not head.can_name_columns(header):
        raise DataError(
            f"The file has no header: {unit} {line} holds data ({_show(header)}), not column names. "
            f"Add a {unit} of names, or, if these are the names, give {option('header_line', line)}."
        )
    if options.header_line is None and head.is_data(header):
        notes.append(f"The numbers on {unit} {line} were taken as column names: {_show(header)}.")
    if index:
        notes.append(
            f"The column names are on {unit} {line}; skipped what stands above, starting with {_show(head.rows[0][1])}."
        )
    return index


def _lacks_row_name_field(header: list[str], below: list[Record], width: int) -> bool:
    """R's write.table: every row starts with a name of its own, which the header has no field for."""
    rows = [fields for _, fields in below if len(fields) == width]
    if width != len(header) + 1 or not rows or all(is_blank(fields[-1:]) for fields in rows):
        return False
    first = [fields[0].strip(PADDING) for fields in rows]
    return len(set(first)) == len(first) and all(cell.isdigit() or not is_number(cell) for cell in first)


def _without_footnotes(records: Iterable[Record], head: Head, unit: str, notes: list[str]) -> Iterator[Record]:
    """Non-empty rows, less those at the end that are one remark in the first column."""
    held: list[Record] = []
    last_line = 0
    lead, last = (head.used[0], head.used[-1]) if head.used else (0, 0)
    for record in records:
        line, fields = record
        if len(fields) == head.width and last > lead and not held and fields[last].strip(PADDING):
            last_line = line
            yield record  # the usual row, spared the checks below
            continue
        if is_blank(fields):
            continue
        set_apart = bool(held) or line > last_line + 1
        held.append(record)
        if last_line and len(held) <= _MAX_FOOTNOTES and _is_remark(fields, lead, head, set_apart):
            continue
        yield from held
        held, last_line = [], line
    if held:
        notes.append(f"Skipped the remarks below the table, from {unit} {held[0][0]}: {_show(held[0][1])}.")


def _is_remark(fields: list[str], lead: int, head: Head, set_apart: bool) -> bool:
    text = fields[min(lead, len(fields) - 1)].strip(PADDING)
    if text.startswith("```"):
        return True
    if len(head.used) < 2 or is_number(text) or is_missing(text):
        return False
    if len(fields) != head.width and (set_apart or text.startswith("#") or text.endswith(":")):
        return not any(is_number(field.strip(PADDING)) for field in fields) or text[-1] == ":" or text[0] == "#"
    is_sentence = " " in text and (lead in head.numeric or ":" in text or len(fields) < head.width)
    return is_blank(fields[lead + 1 :]) and (set_apart or is_sentence)


def _fitted(records: Iterable[Record], header: list[str], header_line: int, sep: str | None) -> Iterator[Record]:
    """Rows as long as the header. Only empty fields at the end are ever added or taken away."""
    width = len(header)
    named = max((place + 1 for place, name in enumerate(header) if name), default=0)
    for record in records:
        line, fields = record
        if len(fields) == width:
            yield record
        elif len(fields) < width and (sep is None or len(fields) >= named):
            yield line, fields + [""] * (width - len(fields))
        elif len(fields) > width and is_blank(fields[width:]):
            yield line, fields[:width]
        elif sep is None:
            raise DataError(
                f"Row {line} has {_show(fields[width:])} to the right of the table. "
                "Remove it, or give its column a name."
            )
        else:
            remedy = "Write NA for a missing value" if len(fields) < width else f"Quote values that hold {sep!r}"
            raise DataError(
                f"Line {line} has {len(fields)} {'fields' if len(fields) > 1 else 'field'}, but the header on line "
                f"{header_line} has {width}: {quoted(sep.join(fields))}. {remedy}; or give the right "
                "separator (--sep) or header (--header-line)."
            )
