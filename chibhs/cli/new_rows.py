"""The file of rows to predict: as a model needs it, and as it is written."""

import io
import os
from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

import chibhs
from chibhs.data.dataset import Dataset
from chibhs.errors import DataError
from chibhs.files.cells import is_number
from chibhs.files.source import Source, load
from chibhs.sampling.posterior.prediction import COLUMNS


class _Numeral:
    """A number that CSV gets with its own digits. As text it would be quoted, and its sign taken for a formula."""

    def __init__(self, cell: str) -> None:
        self._cell = cell

    def __str__(self) -> str:
        return self._cell

    def __float__(self) -> float:
        raise TypeError("Only the csv module may take this for a number.")


def read_new_rows(
    source: str, options: dict[str, Any], labels: Sequence[str], keep: Sequence[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The table, in which the columns that were fitted as `labels` are not numbers; and the columns to `keep`."""
    again = _reopener(source)
    data = chibhs.read_table(again(), **options)
    table = Dataset(data)
    kept = list(dict.fromkeys(_kept_column(name, table) for name in keep))
    data.attrs["notes"] += table.case_notes
    found = filter(None, map(table.find, labels))
    numeric = [name for name in dict.fromkeys(found) if table[name].kind == "number"]
    if not (kept or numeric):
        return data, data[[]]
    options = {**options, "text_columns": [*kept, *numeric]}
    written = chibhs.read_table(again(), **options)
    for name in numeric:
        data[name] = written[name].where(data[name].notna())
    return data, written[kept].map(lambda cell: _Numeral(cell) if isinstance(cell, str) and is_number(cell) else cell)


def _reopener(source: str) -> Callable[[], Source]:
    """A pipe can be read only once."""
    if source.startswith("example:") or (source != "-" and os.path.isfile(os.path.expanduser(source))):
        return lambda: source
    contents, is_text = load(source)
    return lambda: io.StringIO(contents.decode()) if is_text else io.BytesIO(contents)


def _kept_column(typed: str, table: Dataset) -> str:
    if (name := table.find(typed)) is None:
        raise DataError(f"There is no column {typed!r} to keep. {table.hint(typed)}")
    if name in COLUMNS or name.startswith(("probability[", "survival[")):
        raise DataError(f"Cannot keep the column {name!r}, since a column of the predictions has that name.")
    return name
