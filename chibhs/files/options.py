"""What the caller says about a file, and the limits on its size."""

import re
import shlex
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from chibhs.errors import ChibhsError, DataError, LimitError, nearest_hint

MAX_BYTES = 2 * 2**30
MAX_CELLS = 200_000_000
LONG_ROWS = 2000  # from here on, the short cuts for long columns repay their set-up
GLANCED_CELLS = 200  # nearly always enough to show a column's decimal mark, and quick to scan
KEPT_UNMEASURED = 2**28  # longer contents are measured before they are kept, so that a refusal takes little memory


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
    na: tuple[str, ...] = ()
    names: tuple[str, ...] = ()


def option(name: str, value: str | int) -> str:
    """An option in both spellings, for a message that serves Python and the command line."""
    word = " --" if value == "--" else str(value)  # a bare -- ends the flags, and spaces around a value are dropped
    shown = word if word.isalnum() else shlex.quote(word) if "'" in word else f"'{word}'"
    joint = "=" if re.match(r"-(?!\d*$)", word) else " "  # or it would pass for a flag
    return f"{name}={value!r} (--{name.replace('_', '-')}{joint}{shown})"


def names_advice(width: int) -> str:
    """How to read a file of so many columns that has no header."""
    names = ["a", "b", "c"][:width] + ["..."] * (width > 3)
    return f"name its {width:,} columns with names={names} (--names {','.join(names)})".replace("'...'", "...")


def check_names(names: Sequence[str], width: int) -> None:
    if len(names) != width:
        raise DataError(f"names has {len(names):,} names, but the file has {width:,} columns. Give one for each.")


def find_sheet(titles: Sequence[str], wanted: str | int) -> str:
    """The title that `sheet` means, among a workbook's sheets, an archive's files or R's data frames."""
    if isinstance(wanted, str) and wanted in titles:
        return wanted
    if str(wanted).isdecimal() and 1 <= int(wanted) <= len(titles):
        return titles[int(wanted) - 1]
    if re.fullmatch(r"-?\d+", str(wanted)):
        raise DataError(f"There is no sheet {wanted}. The sheets, numbered from 1, are {quoted_list(titles)}.")
    hint = nearest_hint(str(wanted), titles)
    sheet_list = f" The sheets are {quoted_list(titles)}." if hint.startswith("Did") else ""
    raise DataError(f"There is no sheet {wanted!r}. {hint}{sheet_list}")


def only_sheet(titles: Sequence[str], wanted: str | int | None, what: str) -> str:
    """The same, where nothing but the caller can choose among several."""
    if wanted is None and len(titles) > 1:
        raise DataError(
            f"The file holds {len(titles):,} {what}: {quoted_list(titles)}. "
            f"Choose one, as in {option('sheet', titles[0])}."
        )
    return titles[0] if wanted is None else find_sheet(titles, wanted)


@contextmanager
def refusing_damage(what: str) -> Iterator[None]:
    """A library reports a damaged file by almost any exception, and one written in Rust by a panic."""
    try:
        yield
    except (ChibhsError, MemoryError, ImportError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise DataError(f"The {what} is damaged or cut short ({cause}). Copy or save it again.") from error


def quoted_list(texts: Sequence[str]) -> str:
    return ", ".join(map(quoted, texts[:12])) + (", ..." if len(texts) > 12 else "")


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
