"""Formats whose columns carry their own types: Parquet and Stata."""

import io
import warnings
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from chibhs.errors import ChibhsError, DataError
from chibhs.files.cells import to_strings
from chibhs.files.columns import type_columns
from chibhs.files.labels import merge_spellings
from chibhs.files.options import ReadOptions, check_bytes, check_cells, quoted
from chibhs.files.raw_table import RawTable, column_names


def read_parquet(data: bytes, options: ReadOptions, notes: list[str]) -> dict[str, Any]:
    """The columns of a Parquet file. A named index is a column; an unnamed one is dropped."""
    try:
        table = _load_parquet(data)
        described = (table.schema.pandas_metadata or {}).get("columns", [])
    except ChibhsError:
        raise
    except (pa.ArrowException, OSError, ValueError) as error:
        raise DataError(f"The Parquet file is damaged or cut short ({error}). Save it again.") from error
    factors = {entry.get("field_name") for entry in described if entry.get("pandas_type") == "categorical"}
    kept = [place for place, name in enumerate(table.column_names) if not name.startswith("__index_level_")]
    stored = table.select(kept)
    columns = [
        _from_arrow(name, column, name in factors, notes)
        for name, column in zip(stored.column_names, stored.columns, strict=True)
    ]
    return _tidied(dict(zip(column_names(stored.column_names), columns, strict=True)), options, notes)


def _load_parquet(data: bytes) -> Any:
    import pyarrow.parquet as pq

    metadata = pq.read_metadata(pa.BufferReader(data))
    check_cells(metadata.num_rows, metadata.num_columns)
    check_bytes(sum(metadata.row_group(group).total_byte_size for group in range(metadata.num_row_groups)))
    schema = metadata.schema.to_arrow_schema()
    column_names(schema.names)
    for field in schema:
        if pa.types.is_nested(field.type):
            raise DataError(f"Column {quoted(field.name)} holds lists or records. Save the file without it.")
    # As dictionaries, repeated text can be measured before it is spelt out.
    file = pq.ParquetFile(pa.BufferReader(data), metadata=metadata, read_dictionary=schema.names)
    table = file.read(use_threads=False)
    check_bytes(sum(_spelt_out_size(chunk) for column in table.columns for chunk in column.chunks))
    return table


def _spelt_out_size(chunk: Any) -> int:
    if pa.types.is_dictionary(chunk.type):
        return int(pc.sum(pc.binary_length(chunk.dictionary).take(chunk.indices)).as_py() or 0)
    return int(chunk.nbytes)


def _from_arrow(name: str, column: Any, is_factor: bool, notes: list[str]) -> "pd.Series[Any]":
    kind = column.type
    if pa.types.is_dictionary(kind) and not (is_factor or kind.ordered):
        try:
            column = column.cast(pa.large_string())
        except pa.ArrowInvalid:
            raise DataError(f"Column {quoted(name)} holds bytes, not text. Save the file without it.") from None
    elif pa.types.is_decimal(kind):  # through text, which rounds correctly
        column = column.cast(pa.string()).cast(pa.float64())
    elif pa.types.is_null(kind):
        column = column.cast(pa.float64())
    elif pa.types.is_date(kind) or pa.types.is_timestamp(kind):
        if getattr(kind, "tz", None):
            notes.append(f"The times in column {quoted(name)} were converted to UTC.")
        column = column.cast(pa.timestamp("us"), safe=False)
    series: pd.Series[Any] = column.to_pandas()
    return series


def read_stata(data: bytes, options: ReadOptions, notes: list[str]) -> dict[str, Any]:
    """The columns of a Stata file, with value labels in place of their codes."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UnicodeWarning)
            try:
                frame = pd.read_stata(io.BytesIO(data), order_categoricals=False)
            except ValueError:
                frame = pd.read_stata(io.BytesIO(data), convert_categoricals=False)
                notes.append("Some value labels are not unique, so labelled columns hold their codes.")
    except MemoryError:
        raise
    except Exception as error:  # a damaged file surfaces as almost any exception
        raise DataError(f"The Stata file is damaged or cut short ({error}). Save it again.") from error
    if any(issubclass(warning.category, UnicodeWarning) for warning in caught):
        notes.append("Some text in the Stata file is not UTF-8, and was read as Latin-1.")
    check_cells(*frame.shape)
    columns = {}
    for name, (_, column) in zip(column_names(list(frame.columns)), frame.items(), strict=True):
        if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.categories.inferred_type != "string":
            column = column.astype(object)  # only some codes have labels, as in 99 = "refused"
        columns[name] = column
    return _tidied(columns, options, notes)


def _tidied(columns: dict[str, "pd.Series[Any]"], options: ReadOptions, notes: list[str]) -> dict[str, Any]:
    """The types that a text file would give. Text columns are read as a text file's are."""
    rows = len(next(iter(columns.values()), ()))
    if not rows:
        raise DataError("The file has no data rows.")
    tidied: dict[str, Any] = {}
    texts = {}
    for name, column in columns.items():
        kind = column.dtype.kind
        if name in options.text_columns or (kind == "O" and not isinstance(column.dtype, pd.CategoricalDtype)):
            texts[name] = column.astype(str).where(column.notna(), "").to_numpy(object)
        elif kind == "O":
            tidied[name] = _tidy_factor(name, column, notes)
        elif kind in "iu" and column.max() <= np.iinfo(np.int64).max:
            tidied[name] = column.to_numpy(np.int64)
        else:
            tidied[name] = column.to_numpy({"f": "float64", "u": "float64", "M": "datetime64[us]"}.get(kind))
    if texts:
        cells = to_strings(np.column_stack(list(texts.values())).ravel().tolist())
        table = RawTable(list(texts), cells, np.arange(1, rows + 1), "data row")
        for name, values in type_columns(table, options, notes).items():
            tidied[name] = values
            if values.dtype.kind in "if" and not np.isnan(values).all():
                notes.append(f"Column {quoted(name)} is stored as text, but holds numbers and was read as such.")
    return {name: tidied[name] for name in columns}


def _tidy_factor(name: str, column: "pd.Series[Any]", notes: list[str]) -> Any:
    """A declared factor keeps its levels in their order."""
    codes = column.cat.codes.to_numpy()
    levels = [str(level) for level in column.cat.categories]
    merged = merge_spellings(name, levels, np.bincount(codes[codes >= 0], minlength=len(levels)), notes)
    places = {label: place for place, label in enumerate(dict.fromkeys(filter(None, merged)))}
    recoded = np.array([*(places.get(label, -1) for label in merged), -1])[codes]
    return pd.Categorical.from_codes(recoded, pd.Index(list(places)), ordered=bool(column.cat.ordered))
