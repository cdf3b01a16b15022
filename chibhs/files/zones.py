"""Time zones, as offsets and by name."""

import re
from datetime import datetime
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from chibhs.files.options import quoted

_OFFSET = r"(?:UTC|GMT)?([+-])(\d\d?)(?::?(\d\d))?"
ZONE = rf"Z|{_OFFSET}|UTC|GMT|(?-i:[A-Z]{{3,5}}|[A-Z][a-z]+(?:/[A-Z][\w-]+)+)"

_BY_HOURS = {
    -10: "HST",
    -9: "AKST",
    -8: "PST AKDT",
    -7: "MST PDT",
    -6: "MDT",
    -5: "EST CDT",
    -4: "EDT",
    -3: "ADT BRT",
    0: "Z UTC GMT WET",
    1: "CET MEZ WEST BST WAT",
    2: "CEST MESZ EET SAST CAT",
    3: "EEST MSK EAT",
    8: "SGT HKT AWST",
    9: "JST KST",
    9.5: "ACST",
    10: "AEST",
    10.5: "ACDT",
    11: "AEDT",
    12: "NZST",
    13: "NZDT",
}
_HOURS = {name: hours for hours, names in _BY_HOURS.items() for name in names.split()}
# CST is also China's and AST Arabia's, so each is known only beside its summer time.
_SUMMER_OF = {"CST": "CDT", "AST": "ADT"}


def seconds_east(zone: str, moment: datetime, beside: set[str]) -> int | None:
    """How far a zone is ahead of UTC, if that is known. `beside` holds all the zones of the column."""
    name = zone.upper()
    if offset := re.fullmatch(_OFFSET, name):
        return int(offset[1] + "60") * (60 * int(offset[2]) + int(offset[3] or 0))
    if name in _HOURS:
        return round(3600 * _HOURS[name])
    if _SUMMER_OF.get(name) in beside:
        return round(3600 * (_HOURS[_SUMMER_OF[name]] - 1))
    try:
        shift = ZoneInfo(zone).utcoffset(moment) if "/" in zone else None
    except (ZoneInfoNotFoundError, ValueError, OSError):
        return None
    return None if shift is None else round(shift.total_seconds())


def utc_note(column: str) -> str:
    return f"The times in column {quoted(column)} were converted to UTC."
