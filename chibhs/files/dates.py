"""Date columns: one meaning for every spelling."""

import re
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from chibhs.errors import DataError
from chibhs.files.cells import ABSENT, is_missing
from chibhs.files.options import option, quoted
from chibhs.files.raw_table import RawColumn

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:length]: str(number) for number, name in enumerate(_MONTH_NAMES.split(), 1) for length in (3, 4, 9)}
_YEAR = r"(?P<c>\d{4}|\d\d)"
_TIME = (
    r"(?:(?:T|,? +)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r"\s?(?P<half>[AP]M)? ?(?P<zone>Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?)?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
# The order of the parts a, b and c; None where the spelling does not tell.
_SPELLINGS = [
    (order, re.compile(pattern + _TIME, re.IGNORECASE))
    for order, pattern in [
        ("ymd", r"(?P<a>[12]\d{3})(?P<mark>[-/.])(?P<b>\d\d?|[a-z]{3})(?P=mark)(?P<c>\d\d?)"),
        ("dotted", r"(?P<a>\d\d?)\. ?(?P<b>\d\d?)\. ?(?P<c>[12]\d{3})"),
        (None, r"(?P<a>\d\d?)(?P<mark>[-/])(?P<b>\d\d?)(?P=mark)(?P<c>[12]\d{3})"),
        (None, r"(?P<a>\d\d?)/(?P<b>\d\d?)/(?P<c>\d\d)"),
        ("dmy", rf"{_WEEKDAY}(?P<a>\d\d?)(?:st|nd|rd|th|\.)?[- /]?(?P<b>[a-z]{{3,9}})[.,]?[- /]?{_YEAR}"),
        ("mdy", rf"{_WEEKDAY}(?P<a>[a-z]{{3,9}})\.?[- ](?P<b>\d\d?)(?:st|nd|rd|th)?,?[- ]{_YEAR}"),
        ("coded", r"(?P<a>\d\d)(?P<mark>[-.])(?P<b>\d\d)(?P=mark)(?P<c>\d\d)"),
    ]
]
_DATE_NAME = re.compile(r"(?i)(?<![a-z])(?:date|datum|fecha|dob)(?![a-z])")
_GLANCED_SPELLINGS = 8
_CENTURY_PIVOT = 69  # as POSIX has it


class _Written(NamedTuple):
    order: str | None
    parts: tuple[str, str, str]
    time: tuple[str | None, ...]


@dataclass(frozen=True)
class Dates:
    """A column of dates whose day and month may not be told apart yet."""

    column: RawColumn
    written: list[_Written | None]
    codes: NDArray[np.intp]

    def orders_shown(self) -> set[str]:
        """The orders that dates such as 31/01/2024 prove."""
        open_dates = [date.parts for date in self.written if date and date.order in (None, "dotted")]
        day_first = any(int(a) > 12 >= int(b) for a, b, _ in open_dates)
        month_first = any(int(b) > 12 >= int(a) for a, b, _ in open_dates)
        return {order for order, shown in [("dmy", day_first), ("mdy", month_first)] if shown}

    def resolve(self, given: str | None, elsewhere: set[str], notes: list[str]) -> NDArray[np.datetime64]:
        """The dates, in the order that is given, or else that this column or the rest of the file proves."""
        shown = self.orders_shown()
        if given is None and len(shown) == 2:
            raise DataError(
                f"Column {quoted(self.column.name)} puts the day first in some dates and the month first in "
                f"others, as in {self._cite([_is_month_first(date) for date in self.written])}. "
                "Write them all as year-month-day."
            )
        proven = shown or elsewhere
        order = given or (min(proven) if len(proven) == 1 else None)
        unclear = [date is not None and _is_ambiguous(date) for date in self.written]
        if order is None and any(unclear):
            raise DataError(
                f"The date {self._cite(unclear)} is ambiguous: the day or the month may come first. "
                f"Give {option('date_order', 'dmy')} or {option('date_order', 'mdy')}."
            )
        moments = [date and _moment(date, order or "dmy") for date in self.written]
        invalid = [bool(date) and not moment for date, moment in zip(self.written, moments, strict=True)]
        if any(invalid):
            reading = f" in the order {order!r}" if order else ""
            raise DataError(f"{self._cite(invalid)} is not a real date{reading}. Correct it.")
        self._check_years_and_zones(notes)
        return np.array(moments, "datetime64[us]")[self.codes]

    def _cite(self, marked: list[bool]) -> str:
        return self.column.cite(np.array(marked)[self.codes])

    def _check_years_and_zones(self, notes: list[str]) -> None:
        short = [date is not None and max(map(len, date.parts)) < 4 for date in self.written]
        if any(short):
            notes.append(f"Two-digit years, as in {self._cite(short)}, were put between 1969 and 2068.")
        zoned = [date is not None and date.time[-1] is not None for date in self.written]
        if any(zoned):
            local = [date is not None and date.time[-1] is None for date in self.written]
            if any(local):
                raise DataError(
                    f"{self._cite(zoned)} has a time zone, but {self._cite(local)} has none. "
                    "Give all of them one, or none."
                )
            notes.append(f"The times in column {quoted(self.column.name)} were converted to UTC.")


def find_dates(column: RawColumn, order: str | None) -> Dates | NDArray[np.datetime64] | None:
    """The column's dates, finished if they are plain ISO 8601; None if it is not a column of dates."""
    spellings, codes = column.distinct
    if not any(_split(cell, order) for cell in spellings[:_GLANCED_SPELLINGS]):
        return None
    absent = column.has(ABSENT)
    try:
        present = pc.if_else(absent, pa.scalar(None, pa.large_string()), column.cells)
        return np.array(present.cast(pa.timestamp("us")).to_numpy(zero_copy_only=False))
    except pa.ArrowInvalid:
        pass
    written = [_split(cell, order) for cell in spellings]
    stray = np.array([not (date or is_missing(cell)) for date, cell in zip(written, spellings, strict=True)])
    if 2 * stray[codes].sum() >= (~absent).sum():
        return None
    if stray.any():
        raise DataError(
            f"{column.cite(stray[codes])} is not a date, though the column holds dates. Correct it, or leave "
            f"the cell empty. To read the column as labels, give {option('text_columns', column.name)}."
        )
    return Dates(column, written, codes)


def note_serial_dates(column: RawColumn, numbers: NDArray[Any], notes: list[str]) -> None:
    """A spreadsheet's day counts look like any numbers, but the column's name may give them away."""
    if _DATE_NAME.search(column.name):
        present = numbers[~column.has(ABSENT)]
        if len(present) and 10_000 < present.min() <= present.max() < 60_000:
            notes.append(
                f"Column {quoted(column.name)} was read as numbers, but may be a spreadsheet's day counts. "
                "To read dates, format the cells as dates before saving."
            )


def _split(cell: str, given: str | None) -> _Written | None:
    if len(cell) < 6:
        return None
    for order, pattern in _SPELLINGS:
        if match := pattern.fullmatch(cell):
            # 10.11.12 and 10-11-12 are as likely to be codes, unless the caller speaks of dates.
            if order == "coded" and given is None:
                return None
            a, b, c = (_MONTHS.get(part.lower(), part) for part in match.group("a", "b", "c"))
            if (a + b).isdigit():
                time = match.group("hour", "minute", "second", "half", "zone")
                return _Written(None if order == "coded" else order, (a, b, c), time)
    return None


def _is_month_first(date: _Written | None) -> bool:
    return date is not None and date.order in (None, "dotted") and int(date.parts[1]) > 12


def _is_ambiguous(date: _Written) -> bool:
    first, second = int(date.parts[0]), int(date.parts[1])
    return date.order is None and first != second and max(first, second) <= 12


def _moment(date: _Written, fallback: str) -> datetime | None:
    order = fallback if date.order is None or date.order == "dotted" else date.order
    parts = dict(zip(order, date.parts, strict=True))
    year = int(parts["y"])
    if len(parts["y"]) <= 2:
        year += 1900 if year >= _CENTURY_PIVOT else 2000
    hours, minutes, seconds, half, zone = date.time
    hour, second = int(hours or 0), float((seconds or "0").replace(",", "."))
    if second >= 61 or (half and hour > 12):
        return None
    if half:
        hour = hour % 12 + 12 * (half.upper() == "PM")
    if zone and zone[0] in "+-":
        digits = zone[1:].replace(":", "")
        second -= int(zone[0] + "60") * (60 * int(digits[:2]) + int(digits[2:] or 0))
    try:
        start = datetime(year, int(parts["m"]), int(parts["d"]), hour, int(minutes or 0))
        return start + timedelta(seconds=second)
    except (ValueError, OverflowError):
        return None
