"""What the caller says about a file, and the limits on its size."""

import codecs
from dataclasses import dataclass

from chibhs.errors import DataError, LimitError

MAX_BYTES = 2 * 2**30
MAX_CELLS = 200_000_000

SEPARATOR_NAMES = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " ", "\\s+": " "}


@dataclass(frozen=True)
class ReadOptions:
    """The keywords of `read_table`; None leaves a choice to the reader."""

    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    date_order: str | None = None
    header_line: int | None = None
    text_columns: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.sep is not None and (len(self.sep) != 1 or self.sep in '"\r\n'):
            raise DataError(f"sep must be one character, 'tab' or 'space', not {self.sep!r}.")
        if self.decimal not in (None, ".", ","):
            raise DataError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if self.date_order not in (None, "dmy", "mdy", "ymd"):
            raise DataError(f"date_order must be 'dmy', 'mdy' or 'ymd', not {self.date_order!r}.")
        if self.header_line is not None and (not isinstance(self.header_line, int) or self.header_line < 1):
            raise DataError(f"header_line must be a line number, from 1, not {self.header_line!r}.")
        if self.encoding is not None:
            try:
                "".encode(codecs.lookup(self.encoding).name)
            except (LookupError, ValueError):
                raise DataError(
                    f"Unknown encoding {self.encoding!r}. Common ones are 'utf-8', 'utf-16' and 'cp1252'."
                ) from None


def option(name: str, value: str | int) -> str:
    """An option in both spellings, for a message that serves Python and the command line."""
    shown = value if str(value).isalnum() else repr(value)
    return f"{name}={value!r} (--{name.replace('_', '-')} {shown})"


def quoted(text: str) -> str:
    """Text from a file, short enough for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def check_bytes(size: int) -> None:
    """Refuse contents past MAX_BYTES."""
    if size > MAX_BYTES:
        raise LimitError(
            f"The file holds at least {size:,} bytes once unpacked; the limit is {MAX_BYTES:,}. "
            "Save only the rows and columns that you need."
        )


def check_cells(rows: int, columns: int) -> None:
    """Refuse a table past MAX_CELLS."""
    if rows * columns > MAX_CELLS:
        raise LimitError(
            f"The table has {rows:,} rows of {columns:,} columns; the limit is {MAX_CELLS:,} cells. "
            "Save only the rows and columns that you need."
        )
