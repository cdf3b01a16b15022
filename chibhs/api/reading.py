"""The public call that reads a file."""

from collections.abc import Iterable

import pandas as pd

from chibhs.api.keywords import with_declared_options
from chibhs.api.options import DateOrder, DecimalMark, checked_options
from chibhs.data.examples import example
from chibhs.files.options import ReadOptions
from chibhs.files.reader import read_file
from chibhs.files.source import Source


@with_declared_options
def read_table(
    source: Source,
    *,
    sep: str | None = None,
    decimal: DecimalMark | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    date_order: DateOrder | None = None,
    header_line: int | None = None,
    text_columns: str | Iterable[str] | None = None,
    na: str | float | Iterable[str | float] | None = None,
    names: str | Iterable[str] | None = None,
) -> pd.DataFrame:
    """Read delimited text, a spreadsheet, Parquet, or a file of Stata, SPSS, SAS or R, plain or compressed.

    The contents decide the format, and each option overrides a guess. A damaged file raises DataError, and one past
    the limits of size LimitError. A column that is ambiguous, or has a stray word among its numbers, is left as
    written, and raises DataError only in a model that uses it.

    Args:
        source: a local path, an open file, "-" for standard input, or "example:NAME".

    Returns:
        A DataFrame. Whatever was skipped, merged or guessed is listed in its `attrs["notes"]`.
    """
    if isinstance(source, str) and source.startswith("example:"):
        frame = example(source.removeprefix("example:"))
        frame.attrs.setdefault("notes", [])
        return frame
    options = checked_options("read_table", locals())
    return read_file(source, ReadOptions(**{name: value for name, value in options.items() if value is not None}))
