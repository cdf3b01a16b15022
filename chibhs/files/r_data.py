"""R's .rds and .RData files. rdata parses them into plain values, and nothing in them is evaluated."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from rdata.parser import DEFAULT_ALTREP_MAP, CharFlags, RObject, RObjectType, parse_data

from chibhs.errors import DataError
from chibhs.files.declared import Stored, as_times, latin1_note
from chibhs.files.numbers import with_gaps
from chibhs.files.options import ReadOptions, check_cells, only_sheet, quoted, refusing_damage
from chibhs.files.zones import utc_note

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
# The slots of lubridate's periods, with the lengths that its as.numeric() gives them.
_PERIOD_SECONDS = {"minute": 60, "hour": 3600, "day": 86_400, "month": 2_629_800, "year": 31_557_600}
# R's flag for an S4 object, whose numbers may mean nothing without its slots; and the classes whose numbers do.
_S4, _PLAIN_S4 = 16, {"Duration", "Interval"}
_VECTORS = (RObjectType.LGL, RObjectType.INT, RObjectType.REAL, RObjectType.STR)
_MARKED_ENCODINGS = {CharFlags.UTF8.value: "utf-8", CharFlags.LATIN1.value: "latin-1"}
_ENCODING_FLAGS = sum(_MARKED_ENCODINGS)
_SAVE_ALONE = "In R, save the table by itself, with saveRDS(as.data.frame(x), 'table.rds')."


def read_r_data(data: bytes, options: ReadOptions, notes: list[str]) -> list[Stored]:
    """The columns of the file's data frame or matrix, or of the one that `sheet` names."""
    with refusing_damage("R file"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="rdata")
        try:
            parsed = parse_data(data, altrep_constructor_dict=_constructors())
        except (NotImplementedError, KeyError, RecursionError, ValueError) as error:
            if isinstance(error, ValueError) and "RObjectType" not in str(error):
                raise
            raise DataError(f"The R file holds an object that cannot be read. {_SAVE_ALONE}") from None
        reader = _RObjects(options.encoding or parsed.extra.encoding)
        top = parsed.object
        objects = reader.pairs(top) if top.info.type == RObjectType.LIST else {"": top}
        tables = reader.tables(objects)
        if not tables:
            raise DataError(f"The R file holds no data frame. {_SAVE_ALONE}")
        title = only_sheet(list(tables), options.sheet, "tables")
        if len(objects) > 1 and options.sheet is None:
            notes.append(f"Read the table {quoted(title)}, of the {len(objects):,} objects in the R file.")
        columns = reader.columns(tables[title])
        if len({len(column.values) for column in columns}) > 1:
            raise ValueError("its columns differ in length")
        check_cells(len(columns[0].values) if columns else 0, len(columns))
        if reader.fell_back:
            notes.append(latin1_note("R"))
        return columns


def _constructors() -> dict[bytes, Any]:
    """R saves 1:n as its ends, which must fit the limits before they are spelt out; and as.character(x) as x."""
    total = 0

    def sequence(name: bytes) -> Any:
        def construct(state: RObject) -> Any:
            nonlocal total
            length, start, step = state.value.tolist()
            check_cells(total := total + int(length), 1)
            state.value = np.array([1, 1, 1])  # only to get the type from rdata, whose own expansion fails on n:1
            values = start + step * np.arange(int(length))
            return DEFAULT_ALTREP_MAP[name](state)[0], values.astype(np.int32) if b"int" in name else values

        return construct

    def deferred(state: RObject) -> Any:
        source, penalty = state.value[0], int(np.ravel(state.value[1].value)[0])
        numbers = _numbers(source).astype(np.float64)
        source.value = np.zeros(len(numbers))  # only to get the cells from rdata, whose spellings are not R's
        info, cells = DEFAULT_ALTREP_MAP[b"deferred_string"](state)
        for cell, number in zip(cells, numbers.tolist(), strict=True):
            cell.value = _as_character(number, np.inf if source.info.type == RObjectType.INT else penalty)
        return info, cells

    sequences = {name: sequence(name) for name in (b"compact_intseq", b"compact_realseq")}
    return {
        **DEFAULT_ALTREP_MAP,
        **sequences,
        b"deferred_string": deferred,
        b"wrap_list": DEFAULT_ALTREP_MAP[b"wrap_real"],
    }


def _as_character(number: float, penalty: float) -> bytes | None:
    """R's spelling: 15 significant digits, with an exponent if that saves more than `penalty` characters."""
    if not np.isfinite(number):
        return None if np.isnan(number) else b"Inf" if number > 0 else b"-Inf"
    rounded = float(f"{number:.15g}") + 0.0
    scientific = np.format_float_scientific(rounded, trim="-")
    fixed = f"{number:.0f}" if abs(number) >= 1e15 else np.format_float_positional(rounded, trim="-")
    return (scientific if len(fixed) > len(scientific) + penalty else fixed).encode()


def _numbers(vector: RObject) -> NDArray[Any]:
    """With NaN for NA."""
    values = vector.value
    return np.asarray(values.astype(np.float64).filled(np.nan) if np.ma.is_masked(values) else values)


class _RObjects:
    """Reads parsed objects, whose unmarked text is in this encoding."""

    def __init__(self, encoding: str | None) -> None:
        self.encoding = encoding if encoding and not encoding.startswith("ANSI_") else "utf-8"
        self.fell_back = False

    def text(self, cell: RObject) -> str | None:
        if cell.value is None:
            return None
        marked = _MARKED_ENCODINGS.get(cell.info.gp & _ENCODING_FLAGS, self.encoding)
        for encoding in (marked, self.encoding):
            try:
                return str(cell.value.decode(encoding))
            except (UnicodeError, LookupError):
                continue
        self.fell_back = True
        return str(cell.value.decode("latin-1"))

    def texts(self, vector: RObject | None) -> list[str]:
        is_text = vector is not None and vector.info.type == RObjectType.STR
        return [self.text(cell) or "" for cell in vector.value] if vector is not None and is_text else []

    def pairs(self, node: RObject | None) -> dict[str, RObject]:
        """A list of attributes, or of a workspace's objects, by name."""
        found = {}
        while node is not None and node.info.type == RObjectType.LIST:
            if node.tag is not None:
                found[self.text((node.tag.referenced_object or node.tag).value) or ""] = node.value[0]
            node = node.value[1]
        return found

    def tables(self, objects: dict[str, RObject]) -> dict[str, RObject]:
        """The data frames, with those inside plain lists; or else the matrices."""
        frames, matrices = {}, {}
        for name, item in objects.items():
            attributes = self.pairs(item.attributes)
            classes = self.texts(attributes.get("class"))
            if item.info.type in _VECTORS and "dim" in attributes and len(attributes["dim"].value) == 2:
                matrices[name] = item
            elif item.info.type == RObjectType.VEC and "data.frame" in classes:
                frames[name] = item
            elif item.info.type == RObjectType.VEC and not classes:
                frames |= self.tables(dict(self._parts(name, item, attributes, "$")))
        return frames or matrices

    def columns(self, table: RObject) -> list[Stored]:
        """Row names that are text come first, under no name, as they do in R's CSV files."""
        attributes = self.pairs(table.attributes)
        row_names = attributes["dimnames"].value[0] if "dimnames" in attributes else attributes.get("row.names")
        labels = np.array(self.texts(row_names), object)
        is_named = len(labels) and not all(map(str.isdecimal, labels))
        return [*([Stored("", labels)] if is_named else []), *self._columns("", table)]

    def _parts(
        self, name: str, item: RObject, attributes: dict[str, RObject], joint: str
    ) -> Iterator[tuple[str, RObject]]:
        names = self.texts(attributes.get("names")) or [str(place + 1) for place in range(len(item.value))]
        for own, part in zip(names, item.value, strict=True):
            yield f"{name}{joint}{own}" if name else own, part

    def _columns(self, name: str, item: RObject) -> Iterator[Stored]:
        """One column; or several, named as R prints them, for a matrix or a data frame inside the table."""
        attributes = self.pairs(item.attributes)
        classes = self.texts(attributes.get("class"))
        if "data.frame" in classes:
            for own, part in self._parts(name, item, attributes, "."):
                yield from self._columns(own, part)
        elif item.info.type not in _VECTORS:
            rows = len(item.value[0].value if "POSIXlt" in classes else item.value)
            remedy = "In R, convert it with as.POSIXct()" if "POSIXlt" in classes else "Leave it out of the formula"
            fault = f"holds R values that are neither real numbers nor labels. {remedy}."
            yield Stored(name, np.full(rows, f"<{(classes or ['list'])[0]}>", object), fault=fault)
        elif "dim" in attributes and len(attributes["dim"].value) == 2:
            width = int(attributes["dim"].value[1])
            own_names = self.texts(attributes["dimnames"].value[1]) if "dimnames" in attributes else []
            for place, values in enumerate(self._values(item).reshape(width, -1)):
                own = own_names[place] if own_names else f"{'' if name else 'V'}{place + 1}"
                yield Stored(own if not name else name if width == 1 else f"{name}.{own}", values)
        else:
            yield self._vector(name, item, classes, attributes)

    def _values(self, vector: RObject) -> NDArray[Any]:
        if vector.info.type == RObjectType.STR:
            return np.array([self.text(cell) for cell in vector.value], object)
        if vector.info.type == RObjectType.LGL and np.ma.is_masked(vector.value):
            return np.where(vector.value.mask, np.nan, vector.value.data.astype(object))
        return _numbers(vector)

    def _vector(self, name: str, item: RObject, classes: list[str], attributes: dict[str, RObject]) -> Stored:
        values = self._values(item)
        if "factor" in classes:
            levels = self.texts(attributes["levels"])
            distinct = pd.Index(list(dict.fromkeys(levels)))
            codes = np.array([-1, *distinct.get_indexer(pd.Index(levels))])[np.nan_to_num(values).astype(np.intp)]
            return Stored(name, pd.Categorical.from_codes(codes, distinct, ordered="ordered" in classes))
        if "Date" in classes:
            return Stored(name, as_times(values, 86_400e6, "1970-01-01"))
        if "POSIXct" in classes:
            is_utc = self.texts(attributes.get("tzone"))[:1] in (["UTC"], ["GMT"])
            note = "" if is_utc else utc_note(name)
            return Stored(name, as_times(values, 1e6, "1970-01-01"), note=note)
        if "difftime" in classes:
            return Stored(name, as_times(values, 1e6 * _SECONDS[self.texts(attributes["units"])[0]], None))
        if "integer64" in classes:  # bit64 keeps them in the bits of doubles
            whole = values.view(np.int64)
            absent = whole == np.iinfo(np.int64).min
            return Stored(name, with_gaps(whole, absent) if absent.any() else whole)
        if "Period" in classes:
            with np.errstate(invalid="ignore"):  # R's NA is a signalling NaN
                seconds = values + sum(_numbers(attributes[unit]) * each for unit, each in _PERIOD_SECONDS.items())
            return Stored(name, seconds, note=f"The periods in column {quoted(name)} are counted in seconds, as in R.")
        if item.info.gp & _S4 and classes and classes[0] not in _PLAIN_S4:
            fault = f"holds R objects of the class {quoted(classes[0])}. In R, convert it to numbers or a factor."
            return Stored(name, np.full(len(values), f"<{classes[0]}>", object), fault=fault)
        # The value labels and missing values that haven brings from SPSS, Stata and SAS.
        labels: dict[Any, str] = {}
        if (codes := attributes.get("labels")) is not None and codes.info.type in _VECTORS:
            names = self.texts(self.pairs(codes.attributes).get("names"))
            labels = dict(zip(self._values(codes).tolist(), names, strict=False))
        missing = [(code, code) for code in self._values(attributes["na_values"])] if "na_values" in attributes else []
        if "na_range" in attributes:
            low, high = self._values(attributes["na_range"])
            missing.append((low, high))
        return Stored(name, values, labels, missing)
