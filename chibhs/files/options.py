"""What the caller says about a file, and the limits on its size."""

from dataclasses import dataclass

from chibhs.errors import LimitError

MAX_BYTES = 2 * 2**30
MAX_CELLS = 200_000_000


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
