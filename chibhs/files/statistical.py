"""The files of Stata, SPSS and SAS, by way of pyreadstat."""

import codecs
import io
import re
import struct
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyreadstat
from numpy.typing import NDArray

from chibhs.errors import DataError
from chibhs.files import options as limits
from chibhs.files.declared import Stored, as_times, latin1_note
from chibhs.files.integrity import check_whole
from chibhs.files.options import check_bytes, check_cells, option, quoted, refusing_damage

_READERS: dict[str, tuple[str, Callable[..., Any]]] = {
    "dta": ("Stata", pyreadstat.read_dta),
    "sav": ("SPSS", partial(pyreadstat.read_sav, user_missing=True)),
    "por": ("SPSS", lambda file, encoding, **keywords: pyreadstat.read_por(file, **keywords)),
    "sas7bdat": ("SAS", pyreadstat.read_sas7bdat),
    "xpt": ("SAS", pyreadstat.read_xport),
}
_SECOND, _DAY = 1e6, 86_400e6
# For each program: display formats, the microseconds in their unit, and the date that they count from, if any.
_CLOCKS: dict[str, list[tuple[str, float, str | None]]] = {
    "Stata": [(r"%-?t[cC].*", 1e3, "1960-01-01"), (r"%-?t?d.*", _DAY, "1960-01-01")],
    "SPSS": [
        (r"(?:[AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR)[\d.]*", _SECOND, "1582-10-14"),
        (r"[DM]?TIME[\d.]*", _SECOND, None),
    ],
    "SAS": [
        (r"(?:DATETIME|DATEAMPM|MDYAMPM|NLDATM\w*|DTDATE|(?:[EB]|IS)8601D[TNZX])[\d.]*", _SECOND, "1960-01-01"),
        (r"(?:TIME|TIMEAMPM|TOD|HHMM|MMSS|(?:[EB]|IS)8601TM)[\d.]*", _SECOND, None),
        (
            r"(?:DATE|(?:DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQ)[BCDNPS]?|MONYY|YYMON|JULIAN|(?:WEEK|WORD)DAT[EX]|NLDATE\w*"
            r"|(?:[EB]|IS)8601DA)[\d.]*",
            _DAY,
            "1960-01-01",
        ),
    ],
}
_STATA_PERIODS = {"w": 52, "m": 12, "q": 4, "h": 2, "y": 1}  # in a year
_STATA_UNICODE = re.compile(rb"<stata_dta><header><release>1(?!17)")


def read_statistical(kind: str, data: bytes, path: Path | None, encoding: str | None, notes: list[str]) -> list[Stored]:
    """The columns, with their value labels and declared missing values. `path` is where SAS's catalogue may lie."""
    program, reader = _READERS[kind]
    with refusing_damage(f"{program} file"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "column .* is duplicated")
        check_whole(kind, data)
        frame, about = _decoded(partial(_load, reader, data), data, encoding, program, notes)
        formats = {name: str(display or "") for name, display in about.original_variable_types.items()}
        labels = about.variable_value_labels
        if program == "SAS" and path is not None:
            labels = _catalogue_labels(path, formats, notes)
        return [
            _stored(name, series, program, formats[name], labels.get(name, {}), about) for name, series in frame.items()
        ]


def _decoded(load: Callable[[str | None], Any], data: bytes, given: str | None, program: str, notes: list[str]) -> Any:
    """In the encoding that is given or else declared; failing that, in the one that any bytes are valid in."""
    if given is not None and _STATA_UNICODE.match(data):
        attempts = [None, given]
    else:
        attempts = [None, "latin-1"] if given is None else [given]
    for encoding in attempts:
        try:
            loaded = load(encoding and codecs.lookup(encoding).name.replace("euc_", "euc-").replace("8859", "-8859"))
        except (UnicodeError, pyreadstat.ReadstatError) as error:
            if not isinstance(error, UnicodeError) and not re.search("encoding|character set", str(error)):
                raise
            continue
        if encoding != given and encoding is not None:
            notes.append(latin1_note(program))
        return loaded
    raise DataError(
        f"The {program} file's text is not {attempts[-1]}. Give its encoding, as in {option('encoding', 'cp1252')}."
    )


def _load(reader: Callable[..., Any], data: bytes, encoding: str | None) -> tuple[pd.DataFrame, Any]:
    """Only as many rows at a time as are sure to fit the limits."""

    def read(**keywords: Any) -> Any:
        return reader(io.BytesIO(data), encoding=encoding, disable_datetime_conversion=True, **keywords)

    _, about = read(metadataonly=True)
    width, row_bytes = max(about.number_columns, 1), max(sum(about.variable_storage_width.values()), 1)
    check_cells(about.number_rows or 0, width)
    check_bytes((about.number_rows or 0) * row_bytes)
    longest_row = row_bytes + _longest_shared_text(data) * [*about.readstat_variable_types.values()].count("string")
    step = 1 + min(limits.MAX_CELLS // width, limits.MAX_BYTES // longest_row)
    pieces: list[pd.DataFrame] = []
    rows = size = 0
    while not pieces or (len(pieces[-1]) == step and rows != about.number_rows):
        piece, details = read(row_limit=step, row_offset=rows)
        pieces.append(piece)
        check_cells(rows := rows + len(piece), width)
        if len(piece) == step or len(pieces) > 1:
            check_bytes(size := size + sum(_size(series) for _, series in piece.items()))
    return pd.concat(pieces, ignore_index=True) if len(pieces) > 1 else pieces[0], details


def _size(series: "pd.Series[Any]") -> int:
    return int(series.str.len().sum()) if pd.api.types.infer_dtype(series) == "string" else 8 * len(series)


def _longest_shared_text(data: bytes) -> int:
    """Stata stores a long text once, however many cells hold it."""
    if not data.startswith(b"<stata_dta>") or (place := data.find(b"</data><strls>GSO")) < 0:
        return 0
    order = ">" if b"<byteorder>MSF" in data[:80] else "<"
    entry = struct.Struct(order + ("16xI" if _STATA_UNICODE.match(data) else "12xI"))
    place, longest = place + len(b"</data><strls>"), 0
    while data.startswith(b"GSO", place):
        (length,) = entry.unpack_from(data, place)
        place, longest = place + entry.size + length, max(longest, length)
    return longest


def _catalogue_labels(path: Path, formats: dict[str, str], notes: list[str]) -> dict[str, dict[Any, str]]:
    """SAS keeps value labels in a file of their own: one with the table's name, or else formats.sas7bcat."""
    beside = (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat"))
    catalogue = next((candidate for candidate in beside if candidate.is_file()), None)
    if catalogue is None:
        return {}
    try:
        check_bytes(catalogue.stat().st_size)
        sets = pyreadstat.read_sas7bcat(io.BytesIO(catalogue.read_bytes()))[1].value_labels
    except (OSError, UnicodeError, pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
        notes.append(f"The value labels in {quoted(catalogue.name)} cannot be read ({error}), so the codes were kept.")
        return {}
    by_format = {_format_name(name): labels for name, labels in sets.items()}
    named = {name: _format_name(display) for name, display in formats.items()}
    return {name: dict(by_format[display]) for name, display in named.items() if display in by_format}


def _format_name(display: str) -> str:
    return display.rstrip("0123456789.").upper()


def _stored(
    name: str, series: "pd.Series[Any]", program: str, display: str, labels: dict[Any, str], about: Any
) -> Stored:
    missing = [(span["lo"], span["hi"]) for span in about.missing_ranges.get(name, ())]
    ordered = about.variable_measure.get(name) == "ordinal"
    if about.readstat_variable_types[name] == "string":
        return Stored(name, series.to_numpy(object), labels, missing, ordered)
    values = series.to_numpy(np.float64 if series.dtype == object else None)  # whole numbers with gaps come as objects
    if about.readstat_variable_types[name] == "float":  # so that na=9.99 finds what was stored for it
        values = values.astype(np.float32)
    if (times := _times(values, program, display)) is None:
        is_lost = program == "Stata" and name in about.variable_to_label and not labels
        note = (
            f"The value labels of column {quoted(name)} are not in the file, so it holds its codes." if is_lost else ""
        )
        return Stored(name, values, labels, missing, ordered, note)
    for low, high in missing:
        times[(low <= values) & (values <= high)] = "NaT"
    return Stored(name, times)


def _times(values: NDArray[Any], program: str, display: str) -> NDArray[Any] | None:
    """The dates or durations that the numbers are, if their display format says so."""
    for pattern, unit, since in _CLOCKS[program]:
        if re.fullmatch(pattern, display if program == "Stata" else display.upper()):
            return as_times(values, unit, since)
    period = re.match(r"%-?t([wmqhy])", display) if program == "Stata" else None
    if period is None:
        return None
    known = np.abs(values) < 1e6
    years, part = np.divmod(np.where(known, values, 0).astype(np.int64), _STATA_PERIODS[period[1]])
    starts = (years + (0 if period[1] == "y" else 1960) - 1970).astype("datetime64[Y]")
    if period[1] == "w":
        moments = starts + (7 * part).astype("timedelta64[D]")
    else:
        moments = starts + (part * (12 // _STATA_PERIODS[period[1]])).astype("timedelta64[M]")
    return np.where(known, moments.astype("datetime64[us]"), np.datetime64("NaT", "us"))
