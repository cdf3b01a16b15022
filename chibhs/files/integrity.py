"""Damage to Stata, SPSS and SAS files that ReadStat would pass over, or would crash on."""

import re
import struct

from chibhs.errors import DataError

_SPSS_HEADER_BYTES = 176


def check_whole(kind: str, data: bytes) -> None:
    """Raise ValueError, with the cause, for a damaged file."""
    if kind == "dta" and data.startswith(b"<stata_dta>") and data.rfind(b"</stata_dta>") < 0:
        raise ValueError("its end is missing")
    if kind == "sav":
        _check_spss_variables(data)
    if kind == "xpt":  # it states no number of rows, so only its records show where a table ends
        if len(data.rstrip(b"\r\n\x1a")) % 80 and len(data) % 80:
            raise ValueError("its last record is not whole")
        if (tables := len(re.findall(rb"HEADER RECORD\*{7}MEMB(?:ER|V8) ", data))) > 1:
            raise DataError(f"The SAS transport file holds {tables} tables. Export the one that you need by itself.")


def _check_spss_variables(data: bytes) -> None:
    """A text variable has a record for each 8 bytes of its width, and those after the first have the width -1."""
    order = "<" if data[64] else ">"
    place, owed = _SPSS_HEADER_BYTES, 0
    while struct.unpack_from(order + "i", data, place) == (2,):
        width, has_label, missing, name = struct.unpack_from(order + "4x3i8x8s", data, place)
        if not (width == -1 if owed else 0 <= width <= 255 and name.strip(b" \0")) or abs(missing) > 3:
            raise ValueError(f"the variable at byte {place:,} is not valid")
        owed = owed - 1 if owed else max(width - 1, 0) // 8
        place += 32
        if has_label:
            place += 4 + (struct.unpack_from(order + "I", data, place)[0] + 3) // 4 * 4
        place += 8 * abs(missing)
