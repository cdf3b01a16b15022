"""Number columns: stray words, signs and symbols, and the codes of missing values."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc
from numpy.typing import NDArray

from chibhs.files import cells
from chibhs.files.cells import FINITE, INTEGER, MAYBE_COMMA, MAYBE_POINT, WORD
from chibhs.files.column_type import EXACT_INTEGERS, USUAL_MISSING, Tally, column_type
from chibhs.files.notes import screen_only
from chibhs.files.options import option, quoted
from chibhs.files.raw_table import RawColumn

_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)} | {0x2013: ord("-")}
_SYMBOL = re.compile("\\s*([$€£¥₹%])\\s*")
_NEGATIVE = re.compile(r"\((.+)\)|(.+)-")
_NOT_DIGIT = re.compile(r"\D")


def undress(column: RawColumn, notes: list[str]) -> RawColumn:
    """The column as numbers if its words are all numbers in disguise: $5, 5%, (5), 5- or full-width."""
    is_word = column.has(WORD)
    if not is_dressed_number(column.first(is_word)):
        return column
    spellings, codes = column.distinct
    bare, symbols = zip(*map(_undressed, spellings), strict=True)
    kinds, values = cells.scan(cells.to_strings(list(bare)))
    kinds, values = kinds[codes], values[codes]
    holds = int(np.bitwise_or.reduce(kinds))
    symbol = np.array(symbols)[codes]
    has_symbol = symbol != ""
    if not has_symbol.any() and not column.holds & FINITE and not holds & FINITE & ~INTEGER:
        return column  # (1), (2) and (3) are labels
    if has_symbol.any() and not holds & WORD:
        other = (symbol != symbol[has_symbol][0]) & ((kinds & FINITE) != 0) & (values != 0)
        if other.any():
            raise column.error(
                has_symbol, f"has another unit than {column.cite(other)}. Write every number in the same unit."
            )
    read = is_word & ((kinds & FINITE) != 0)
    if holds & WORD and read.sum() <= ((kinds & WORD) != 0).sum():
        return column
    number = screen_only(f" ({bare[codes[read.argmax()]]})")
    notes.append(f"Cells such as {column.mention(read)} were read as numbers{number}.")
    return replace(column, known_kinds=kinds, values=values, holds=holds)


def is_dressed_number(cell: str) -> bool:
    """Whether a cell is a number under any mark, sign or symbol."""
    return cells.is_number(_undressed(cell)[0])


def _undressed(cell: str) -> tuple[str, str]:
    cell = cell.translate(_FULL_WIDTH)
    symbol = _SYMBOL.search(cell)
    if symbol and not (cell[: symbol.start()].strip("(+-") and cell[symbol.end() :].strip(")-")):
        cell = _SYMBOL.sub("", cell, count=1)
    if negative := _NEGATIVE.fullmatch(cell):
        cell = "-" + (negative[1] or negative[2])
    return cell, symbol[1] if symbol else ""


def check_stray_words(column: RawColumn, notes: list[str]) -> None:
    """Refuse numbers with words among them, unless the column is plainly labels, such as 0, 1, 2, 3+."""
    is_word, is_number = column.has(WORD), column.has(FINITE)
    spellings, codes = column.distinct
    words = int(is_word.sum())
    tally = Tally(
        numbers=int(is_number.sum()),
        distinct_numbers=len(np.unique(codes[is_number])),
        all_whole=not column.holds & FINITE & ~INTEGER,
        words=words,
        distinct_words=[spellings[code] for code in np.unique(codes[is_word])],
    )
    found = column_type(tally, in_file=True)
    if found == "labels with numbers":
        notes.append(f"A column with numbers was read as text, because of {column.mention(is_word)}.")
    if found != "stray words":
        return
    others = f" (nor are {words - 1} more cells)" if words > 1 else ""
    header = " If the names are on a later line, give --header-line." if is_word[:3].any() else ""
    raise column.error(
        is_word,
        f"is not a number{others}, though the column holds numbers. {column.remedies(is_word)}{header}",
    )


def to_numbers(column: RawColumn, mark: str, notes: list[str]) -> Any:
    """int64 if every cell is written as a whole number, else float64. Long ones keep their digits beside a gap too."""
    values = column.values
    grouped = MAYBE_COMMA if mark == "." else MAYBE_POINT
    if column.holds & grouped:
        values = np.where(column.has(grouped), np.rint(values * 1000), values)
    if column.holds & cells.MISSING:
        _note_unusual_missing(column, notes)
    if not (np.abs(values) >= EXACT_INTEGERS).any():
        return values if column.holds & ~(cells.WHOLE | grouped) else values.astype(np.int64)
    # A program that takes identifiers for measurements writes 7 as 7.0.
    written = [cell.removesuffix(f"{mark}0") for cell in column.cells.to_pylist()]
    kinds = cells.scan(cells.to_strings(written))[0]
    if (kinds & ~np.uint16(cells.WHOLE | grouped | cells.ABSENT)).any() or np.isinf(values).any():
        return values
    return integers([_integer(cell, value) for cell, value in zip(written, values.tolist(), strict=True)])


def _integer(cell: str, value: float) -> int | None:
    if abs(value) >= EXACT_INTEGERS:
        return int(_NOT_DIGIT.sub("", cell).lstrip("0")) * (1 if value > 0 else -1)
    return None if np.isnan(value) else int(value)


def _text_size(column: RawColumn) -> int:
    """The bytes of all its cells, or -1 if it holds each spelling only once."""
    return -1 if hasattr(column.cells, "dictionary") else sum(map(len, cells.bytes_of(column.cells)))


def _shortest_spelling(whole: NDArray[np.int64]) -> int:
    """How many characters the numbers take in all, with no padding, grouping or plus sign."""
    sizes = np.abs(whole)
    further_digits = (np.count_nonzero(sizes >= 10**power) for power in range(1, len(str(sizes.max()))))
    return int(len(whole) + np.count_nonzero(whole < 0) + sum(further_digits))


def integers(whole: list[int | None]) -> Any:
    """Whole numbers, with None for a gap, in the plainest type that keeps all their digits."""
    present = [number for number in whole if number is not None]
    has_gaps, largest = len(present) < len(whole), max(map(abs, present), default=0)
    if has_gaps and largest < EXACT_INTEGERS:
        return np.array(whole, np.float64)
    if largest > np.iinfo(np.int64).max:
        return np.array([np.nan if number is None else number for number in whole], object)
    filled = np.array([number or 0 for number in whole], np.int64)
    return pd.arrays.IntegerArray(filled, np.array([number is None for number in whole])) if has_gaps else filled


def merged_note(column: RawColumn, values: Any) -> str:
    """What to tell a model that takes these numbers as labels, if one number has several spellings, as 1.1 and 1.10."""
    if values.dtype == np.int64 and _text_size(column) == _shortest_spelling(values):
        return ""  # which spares most columns of codes the search below
    present = np.asarray(pd.notna(values))
    ordered = np.sort(np.asarray(values[present]))
    distinct = 1 + np.count_nonzero(ordered[1:] != ordered[:-1])
    if distinct >= len(ordered):
        return ""
    if len(pc.unique(column.cells if present.all() else column.cells.filter(present))) == distinct:
        return ""
    spellings = pd.Series(column.distinct[1])
    first = spellings.groupby(pd.factorize(values)[0]).transform("first")
    other = present & (spellings != first).to_numpy()
    pair = column.distinct[0][first.iloc[int(other.argmax())]], column.first(other)
    examples = screen_only(f", such as {' and '.join(map(quoted, pair))},")
    return (
        f"Column {quoted(column.name)} was read as numbers, so different spellings of one number{examples} "
        f"merged into one level. If they are different labels, give {option('text_columns', column.name)}."
    )


def missing_numbers(na: tuple[str, ...]) -> NDArray[np.float64]:
    """The numbers that `na` spells, so that -99 also marks -99.0. It takes 1,000 as text only."""
    kinds, values = cells.scan(cells.to_strings(list(na)))
    return np.asarray(values[(kinds & (cells.NUMBER ^ MAYBE_COMMA)) != 0])


def without(values: Any, marks: NDArray[np.float64]) -> Any:
    """The numbers, with a gap for those that mark a missing one."""
    if len(marks) and values.dtype.kind != "f":
        is_mark = pd.Series(values, dtype=values.dtype).astype(np.float64).isin(marks).to_numpy()
        return with_gaps(values, is_mark | pd.isna(values)) if is_mark.any() else values
    if len(marks) and (is_mark := np.isin(values, marks.astype(values.dtype) if values.dtype == "f4" else marks)).any():
        return np.where(is_mark, np.nan, values)
    return values


def with_gaps(whole: Any, absent: NDArray[np.bool_]) -> Any:
    """Integers, of which those that are `absent` are missing."""
    present = np.asarray(whole[~absent])
    if (np.abs(present.astype(np.float64)) >= EXACT_INTEGERS).any():
        return integers([None if gap else number for number, gap in zip(whole.tolist(), absent, strict=True)])
    values = np.full(len(absent), np.nan)
    values[~absent] = present
    return values


def _note_unusual_missing(column: RawColumn, notes: list[str]) -> None:
    marks = list(filter(None, column.cells.filter(np.isnan(column.values)).unique().to_pylist()))
    if column.holds & cells.NUMBER:
        marks = [mark for mark in marks if mark.lower() not in USUAL_MISSING]
    if marks:
        notes.append(f"In column {quoted(column.name)}, {' and '.join(map(repr, marks))} was read as missing.")
