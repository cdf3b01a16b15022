"""Date columns: one meaning for every spelling."""

import re
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from chibhs.files.cells import ABSENT, is_missing
from chibhs.files.notes import screen_only
from chibhs.files.options import option, quoted
from chibhs.files.raw_table import RawColumn
from chibhs.files.zones import ZONE, seconds_east, utc_note

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:length]: str(number) for number, name in enumerate(_MONTH_NAMES.split(), 1) for length in (3, 4, 9)}
_YEAR = r"(?P<c>\d{4}|\d\d)"
_TIME = (
    r"(?:(?:T|,? +)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r"\s?(?P<half>[AP]M)? ?(?P<zone>" + ZONE + r")?(?: \([a-z ]+\))?)?"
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
_LIKE_A_DATE = re.compile(
    r"(?<!\d)(?:[12]\d{3}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2[12]\d{3})(?!\d)|:\d\d .*[12]\d{3}"
)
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
            raise self.column.error(
                self._rows([_is_month_first(date) for date in self.written]),
                "has the month first, but the column puts the day first in some dates. "
                "Write them all as year-month-day.",
            )
        proven = shown or elsewhere
        order = given or (min(proven) if len(proven) == 1 else None)
        unclear = [date is not None and _is_ambiguous(date) for date in self.written]
        if order is None and any(unclear):
            raise self.column.error(
                self._rows(unclear),
                "is ambiguous: the day or the month may come first. "
                f"Give {option('date_order', 'dmy')} or {option('date_order', 'mdy')}.",
            )
        moments = [date and _moment(date, order or "dmy") for date in self.written]
        invalid = [bool(date) and not moment for date, moment in zip(self.written, moments, strict=True)]
        if any(invalid):
            reading = f" in the order {order!r}" if order else ""
            rows = self._rows(invalid)
            raise self.column.error(rows, f"is not a real date{reading}. {self.column.remedies(rows)}")
        short = [date is not None and max(map(len, date.parts)) < 4 for date in self.written]
        if any(short):
            cited = self.column.mention(self._rows(short))
            notes.append(f"Two-digit years, as in {cited}, were put between 1969 and 2068.")
        shifts = np.array(self._seconds_east(moments, notes), "timedelta64[s]")
        dates: NDArray[np.datetime64] = (np.array(moments, "datetime64[us]") - shifts)[self.codes]
        return dates

    def _rows(self, marked: list[bool]) -> NDArray[np.bool_]:
        return np.array(marked)[self.codes]

    def _seconds_east(self, moments: list[datetime | None], notes: list[str]) -> list[int]:
        """How far each time is ahead of UTC."""
        zones = [date.time[-1] if date else None for date in self.written]
        named = set(filter(None, zones))
        if not named:
            return [0] * len(zones)
        local = [date is not None and date.time[-1] is None for date in self.written]
        if any(local):
            raise self.column.error(
                self._rows(list(map(bool, zones))),
                f"has a time zone, but {self.column.cite(self._rows(local))} has none. Give all of them one, or none.",
            )
        shifts = [seconds_east(zone, at, named) if zone and at else 0 for zone, at in zip(zones, moments, strict=True)]
        name = quoted(self.column.name)
        if None not in shifts:
            notes.append(utc_note(self.column.name))
        elif len(named) == 1:
            notes.append(f"The times in column {name} are all in the zone {min(named)}, and were left in it.")
        else:
            raise self.column.error(
                self._rows([shift is None for shift in shifts]),
                "names a time zone that is unknown or has several meanings. Write it as an offset, such as +05:30.",
            )
        return [shift or 0 for shift in shifts]


def find_dates(column: RawColumn, order: str | None) -> Dates | NDArray[np.datetime64] | None:
    """The column's dates, finished if they are plain ISO 8601; None if it is not a column of dates."""
    spellings, codes = column.distinct
    if not any(_split(cell, order) for cell in spellings[:_GLANCED_SPELLINGS]):
        return None
    absent = column.has(ABSENT)
    is_gap = np.zeros(len(spellings), bool)
    is_gap[codes[absent]] = True
    try:
        moments = pa.array(spellings, mask=is_gap).cast(pa.timestamp("us"))
        return np.array(moments.to_numpy(zero_copy_only=False).take(codes))
    except pa.ArrowInvalid:
        pass
    written = [_split(cell, order) for cell in spellings]
    stray = (np.array([date is None for date in written]) & ~is_gap)[codes]
    if 2 * stray.sum() >= (~absent).sum():
        return None
    if stray.any():
        raise column.error(stray, f"is not a date, though the column holds dates. {column.remedies(stray)}")
    return Dates(column, written, codes)


def look_like_dates(labels: list[str]) -> bool:
    """Whether the first labels all hold a date, in a spelling that is read or not."""
    glanced = [label for label in labels[:_GLANCED_SPELLINGS] if not is_missing(label)]
    return len(glanced) > 2 and all(_split(label, None) or _LIKE_A_DATE.search(label) for label in glanced)


def note_unread_dates(name: str, labels: list[str], notes: list[str]) -> None:
    if look_like_dates(labels):
        cell = screen_only(quoted(max(labels[:2], key=len)), "a cell")
        notes.append(
            f"Column {quoted(name)} was read as labels, though {cell} looks like a date. "
            "To read dates, write them as 2024-01-31 14:30."
        )


def note_serial_dates(name: str, numbers: NDArray[Any], notes: list[str]) -> None:
    """A spreadsheet's day counts look like any numbers, but the column's name may give them away."""
    if _DATE_NAME.search(name):
        present = numbers[~np.isnan(numbers)]
        if len(present) and 10_000 < present.min() <= present.max() < 60_000:
            notes.append(
                f"Column {quoted(name)} was read as numbers, but may be a spreadsheet's day counts. "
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
    hours, minutes, seconds, half, _ = date.time
    hour, second = int(hours or 0), float((seconds or "0").replace(",", "."))
    if second >= 61 or (half and hour > 12):
        return None
    if half:
        hour = hour % 12 + 12 * (half.upper() == "PM")
    try:
        start = datetime(year, int(parts["m"]), int(parts["d"]), hour, int(minutes or 0))
        return start + timedelta(seconds=second)
    except (ValueError, OverflowError):
        return None
