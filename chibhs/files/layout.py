"""From rows of fields to a table: titles, the header, units, empty rows and footnotes."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, dropwhile, islice

from chibhs.errors import DataError
from chibhs.files.cells import PADDING, is_missing, is_number
from chibhs.files.header import HEAD_ROWS, Head, describes_questions, is_blank
from chibhs.files.notes import screen_only
from chibhs.files.options import ReadOptions, check_names, names_advice, option, quoted
from chibhs.files.raw_table import RawTable, Record, gather

_MAX_FOOTNOTES = 20


@dataclass(frozen=True)
class Layout:
    """Where a table starts: its names, and the first rows of its body."""

    head: Head
    names: list[str]
    header_line: int | None
    below: list[Record]
    sep: str | None  # None for a sheet

    @property
    def unit(self) -> str:
        return _unit(self.sep)

    def may_be_remark(self, fields: list[str]) -> bool:
        """Whether a last row might be taken for a footnote."""
        return _is_remark(fields, self.head.used[0] if self.head.used else 0, self.head, set_apart=False)

    def table(self, rest: Iterator[Record], notes: list[str]) -> RawTable:
        """The table, given the rows that follow the head."""
        rows = _without_footnotes(chain(self.below, rest), self.head, self.unit, notes)
        columns, lines = gather(_fitted(rows, self.names, self.header_line, self.sep), len(self.names))
        if not len(lines):
            raise DataError(f"The file has a header ({_show(self.names)}) but no data rows.")
        return RawTable(self.names, columns, lines, self.unit, self.sep)


def take_head(records: Iterator[Record], options: ReadOptions) -> tuple[Head, list[int]]:
    """Consume the first rows, from the header's line on if that is given. Also gives the lines of Qualtrics' own."""
    start = options.header_line or 0
    wanted = (record for record in records if record[0] >= start and not is_blank(record[1]))
    rows, fields = [], 0
    for record in islice(wanted, HEAD_ROWS):
        rows.append(record)
        fields += len(record[1])
        if fields > 200_000 and len(rows) >= 12:
            break
    extra = max(
        (index for index in range(1, min(3, len(rows))) if describes_questions(rows[index][1], rows[0][1])), default=0
    )
    return Head.of(rows[:1] + rows[1 + extra :]), [line for line, _ in rows[1 : 1 + extra]]


def lay_out(
    records: Iterator[Record], options: ReadOptions, notes: list[str], sep: str | None, width: int = 0
) -> Layout:
    """Consume the first rows, and find the table among them. A sheet has no `sep`, but a `width`."""
    unit = _unit(sep)
    head, described = take_head(records, options)
    if described:
        notes.append(
            f"Skipped {' and '.join(f'{unit} {line}' for line in described)}, "
            "where Qualtrics describes the questions: no respondent is there."
        )
    if sep is None:  # a sheet's rows have no length of their own
        head = Head.of([(line, fields + [""] * (width - len(fields))) for line, fields in head.rows])
    if options.names and options.header_line is None and head.rows:
        return _under_given_names(head, options, notes, sep)
    index = 0 if described else _header_index(head, options, unit, notes)
    line, header = head.rows[index]
    below = head.rows[index + 1 :]
    if len(below) > 1 and head.is_units(below[0][1]):
        notes.append(f"Skipped {unit} {below[0][0]}, which gives units, not data{_mention(below[0][1])}.")
        below = below[1:]
    if sep is not None and _lacks_row_name_field(header, below, head.width):
        notes.append("The header is one field short, so the first column was taken as row names.")
        header = ["", *header]
    if sep == " " and header[0] == "#" and len(header) == head.width + 1:  # as numpy.savetxt writes it
        header = header[1:]
    names = _placed(options.names, [header, *(fields for _, fields in below)]) if options.names else header
    return Layout(head, [name.strip(PADDING) for name in names], line, below, sep)


def _unit(sep: str | None) -> str:
    return "row" if sep is None else "line"


def _under_given_names(head: Head, options: ReadOptions, notes: list[str], sep: str | None) -> Layout:
    """Every row is data, but for comments and titles, and a row that can only be the file's own names."""

    def is_title(fields: list[str]) -> bool:
        if any(field.strip(PADDING) in options.na for field in fields):
            return False
        is_alone = len(fields) == 1 < head.width and not is_number(fields[0].strip(PADDING))
        return is_alone or fields[0].startswith("# ") or head.is_names(fields)

    below = list(dropwhile(lambda record: is_title(record[1]), head.rows)) or head.rows
    if len(below) < len(head.rows):
        notes.append(f"The data start on {_unit(sep)} {below[0][0]}; {_skipped_above(head)}.")
    names = _placed(options.names, [fields for _, fields in below if len(fields) == head.width] or [below[0][1]])
    return Layout(head, names, None, below, sep)


def _placed(names: tuple[str, ...], rows: list[list[str]]) -> list[str]:
    """The given names over the columns of these rows. Empty columns at the sides need none."""
    width = len(rows[0])
    filled = [
        place for place in range(width) if not is_blank([cell for row in rows for cell in row[place : place + 1]])
    ]
    if len(names) == width or not filled:
        check_names(names, width)
        return list(names)
    check_names(names, filled[-1] + 1 - filled[0])
    return [""] * filled[0] + list(names) + [""] * (width - filled[-1] - 1)


def _show(fields: list[str]) -> str:
    return quoted(", ".join(filter(None, (field.strip(PADDING) for field in fields[:30]))))


def _mention(fields: list[str]) -> str:
    return screen_only(f": {_show(fields)}")


def _skipped_above(head: Head) -> str:
    return "skipped what stands above" + screen_only(f", starting with {_show(head.rows[0][1])}")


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
            f"Either {names_advice(len(header))}, or, if these are the names, give {option('header_line', line)}."
        )
    if options.header_line is None and head.is_data(header):
        notes.append(f"The numbers on {unit} {line} were taken as column names{_mention(header)}.")
    if index:
        notes.append(f"The column names are on {unit} {line}; {_skipped_above(head)}.")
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
        notes.append(f"Skipped the remarks below the table, from {unit} {held[0][0]}{_mention(held[0][1])}.")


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


def _fitted(records: Iterable[Record], header: list[str], header_line: int | None, sep: str | None) -> Iterator[Record]:
    """Rows as long as the header. Only empty fields at the end are ever added or taken away."""
    width = len(header)
    named = max((place + 1 for place, name in enumerate(header) if name), default=0)
    for record in records:
        line, fields = record
        if len(fields) == width:
            yield record
        elif sep is None or (len(fields) >= named and is_blank(fields[width:])):
            yield line, fields[:width] + [""] * (width - len(fields))
        else:
            remedy = "Write NA for a missing value" if len(fields) < width else f"Quote values that hold {sep!r}"
            source = f"the header on line {header_line}" if header_line else "names"
            raise DataError(
                f"Line {line} has {len(fields)} {'fields' if len(fields) > 1 else 'field'}, but {source} "
                f"has {width}: {quoted(sep.join(fields))}. {remedy}; or give the right "
                "separator (--sep) or header (--header-line)."
            )
