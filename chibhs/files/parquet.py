"""Parquet files."""

import json
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from chibhs.files.declared import Stored
from chibhs.files.numbers import integers, with_gaps
from chibhs.files.options import check_bytes, check_cells, quoted, refusing_damage
from chibhs.files.zones import utc_note

_MEASURED_ROWS = 1024


def read_parquet(data: bytes, notes: list[str]) -> list[Stored]:
    """The columns of a Parquet file. A named index is a column; an unnamed one is dropped."""
    with refusing_damage("Parquet file"):
        table, schema = _load(data)
        saved = schema.pandas_metadata or {}
        described = {entry.get("field_name"): entry for entry in saved.get("columns", [])}
        columns = [
            _stored(field, column, described.get(field.name, {}))
            for field, column in zip(schema, table.columns, strict=True)
            if not field.name.startswith("__index_level_") and not _is_tensor(field)
        ]
        notes += [
            f"Column {quoted(field.name)} was left out, since each of its cells is a tensor."
            for field in filter(_is_tensor, schema)
        ]
        # pandas saves an evenly spaced index as its start and step alone.
        for index in saved.get("index_columns", []):
            is_named = isinstance(index, dict) and index.get("name") not in (None, *schema.names)
            if is_named and len(steps := range(index["start"], index["stop"], index["step"])) == table.num_rows:
                columns.append(Stored(str(index["name"]), np.array(steps, np.int64)))
        return columns


def _load(data: bytes) -> tuple[Any, Any]:
    """The table, with its text as dictionaries where that can be; and the types that were saved."""
    file = pq.ParquetFile(pa.BufferReader(data))
    metadata, schema = file.metadata, file.schema_arrow
    check_cells(metadata.num_rows, metadata.num_columns)
    groups = [metadata.row_group(group) for group in range(metadata.num_row_groups)]
    check_bytes(sum(group.total_byte_size for group in groups))
    # As dictionaries, repeated text can be measured before it is spelt out. What cannot be one is measured as it comes.
    texts = [place for place in range(metadata.num_columns) if "BYTE_ARRAY" in file.schema.column(place).physical_type]
    deltas = {place for group in groups for place in texts if "DELTA" in " ".join(group.column(place).encodings)}
    paths = [file.schema.column(place).path for place in texts if place not in deltas]
    flat = {field.name for field in schema if not _is_nested(field.type)}
    file = pq.ParquetFile(
        pa.BufferReader(data),
        metadata=metadata,
        read_dictionary=[path for path in paths if path in flat],
        coerce_int96_timestamp_unit="us",  # nanoseconds end in the year 2262
    )
    if metadata.num_rows and (deltas or any(_is_nested(field.type) for field in schema)):
        batches = file.iter_batches(_MEASURED_ROWS, use_threads=False)
    else:
        batches = file.read(use_threads=False).to_batches()
    kept, size = [], 0
    for batch in batches:
        check_bytes(size := size + sum(map(_spelt_out_size, batch.columns)))
        kept.append(batch)
    return pa.Table.from_batches(kept, kept[0].schema if kept else schema), schema


def _spelt_out_size(chunk: Any) -> int:
    if pa.types.is_dictionary(chunk.type):
        return int(pc.sum(pc.binary_length(chunk.dictionary).take(chunk.indices)).as_py() or 0)
    return int(chunk.nbytes)


def _is_nested(kind: Any) -> bool:
    return bool(pa.types.is_nested(getattr(kind, "storage_type", kind)))


def _extension(field: Any) -> tuple[str, bytes]:
    """The name and settings of a type that is built on Arrow's own, whether or not its library has been imported."""
    if isinstance(field.type, pa.BaseExtensionType):
        return field.type.extension_name, getattr(field.type, "__arrow_ext_serialize__", bytes)()
    described = field.metadata or {}
    return described.get(b"ARROW:extension:name", b"").decode(), described.get(b"ARROW:extension:metadata", b"")


def _is_tensor(field: Any) -> bool:
    return _extension(field)[0].endswith(("_tensor", "_tensor_v2"))


def _stored(field: Any, column: Any, described: dict[str, Any]) -> Stored:
    name, (extension, settings) = field.name, _extension(field)
    if isinstance(column.type, pa.BaseExtensionType):
        column = pa.chunked_array([chunk.storage for chunk in column.chunks], column.type.storage_type)
    if extension == "pandas.period":
        counts = column.fill_null(np.iinfo(np.int64).min).to_numpy()  # which is how pandas holds NaT
        periods = pd.PeriodIndex.from_ordinals(counts, freq=json.loads(settings)["freq"])
        return Stored(name, periods.to_timestamp().to_numpy("datetime64[us]"))
    if extension == "arrow.uuid":
        return Stored(name, np.array([cell and str(UUID(bytes=cell)) for cell in column.to_pylist()], object))
    if extension == "arrow.bool8":
        column = column.cast(pa.bool_())
    kind = column.type
    if pa.types.is_nested(kind):
        return _unusable(name, column, "lists or records")
    is_factor = described["pandas_type"] == "categorical" if described else pa.types.is_dictionary(field.type)
    if pa.types.is_decimal(kind) and not kind.scale and not is_factor:  # as databases export long identifiers
        whole = integers([cell if cell is None else int(cell) for cell in column.to_pylist()])
        return Stored(name, whole, is_whole=True)
    if pa.types.is_integer(kind) and column.null_count and not is_factor:
        return Stored(name, with_gaps(column.fill_null(0).to_numpy(), column.is_null().to_numpy()), is_whole=True)
    if not is_factor and (pa.types.is_floating(kind) or pa.types.is_integer(kind)):  # pandas is slow on wide files
        return Stored(name, column.to_numpy())
    if pa.types.is_dictionary(kind) and not pa.types.is_string(kind.value_type):
        try:
            column = column.cast(pa.dictionary(pa.int32(), pa.large_string(), kind.ordered))
        except pa.ArrowInvalid:
            return _unusable(name, column, "bytes, not text")
    note = utc_note(name) if getattr(kind, "tz", None) else ""
    if pa.types.is_decimal(kind):  # through text, which rounds correctly
        column = column.cast(pa.string()).cast(pa.float64())
    elif pa.types.is_null(kind):
        column = column.cast(pa.float64())
    elif pa.types.is_date(kind) or pa.types.is_timestamp(kind):
        column = column.cast(pa.timestamp("us"), safe=False)
    series = column.to_pandas()
    if is_factor:  # Parquet keeps the order of text levels only, so others are sorted
        ordered = (described.get("metadata") or {}).get("ordered", getattr(field.type, "ordered", False))
        levels = series
        if pa.types.is_integer(kind) and column.null_count:
            levels = pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
        return Stored(name, pd.Categorical(levels, ordered=bool(ordered)), note=note)
    return Stored(name, series.to_numpy(), note=note)


def _unusable(name: str, column: Any, what: str) -> Stored:
    cells = np.array([cell if cell is None else str(cell) for cell in column.to_pylist()], object)
    return Stored(name, cells, fault=f"holds {what}. Leave it out of the formula.")
