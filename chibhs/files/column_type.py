"""Whether a column of text holds numbers or labels. The columns of files and of DataFrames are all judged here."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

# "digits" are a few whole numbers that may be the codes of groups. "stray words" is refused where numbers are wanted.
ColumnType: TypeAlias = Literal["numbers", "digits", "labels", "labels with numbers", "stray words"]

# What marks a missing number, in lower case. Files also have the marks of the programs that write them.
USUAL_MISSING = frozenset({"na", "n/a", "nan", ".", "#n/a"})
MISSING_MARKS = USUAL_MISSING | {"<na>", "null", "none"}
MISSING_IN_FILES = MISSING_MARKS | {"+nan", "-nan", "#na", "n.a.", "nat", "\\n"}

# From here on, a float stands for more than one whole number: in double precision, and in single.
EXACT_INTEGERS, _EXACT_IN_SINGLE = 2**53, 2**24

# More distinct values than this are measurements or identifiers, and fewer may be the levels of a factor.
_FEW_LEVELS = 10
_OPEN_CLASS = re.compile(r"[<>≤≥]=? ?\d+|\d+ ?(?:\+|or (?:more|less|fewer))|\d+ ?- ?\d+")
NO_VALUE = re.compile(r"(?i)\W+|#.*|unknown|unk|missing|n\.?d\.?|not .*|no data|refused|error|pending|tbd")


@dataclass(frozen=True)
class Tally:
    """How many of a column's cells are numbers and how many words. Missing cells are neither."""

    numbers: int
    distinct_numbers: int
    all_whole: bool
    words: int
    distinct_words: Sequence[str]

    @property
    def numbers_are_measured(self) -> bool:
        """They are too many, or recur too seldom, to be codes."""
        return self.distinct_numbers > min(_FEW_LEVELS, self.numbers / 2)

    @property
    def words_fill_gaps(self) -> bool:
        """A few words, however often they recur, among many different numbers."""
        return self.distinct_numbers > _FEW_LEVELS and len(self.distinct_words) <= 3

    @property
    def words_mean_no_value(self) -> bool:
        return all(map(NO_VALUE.fullmatch, self.distinct_words))

    @property
    def words_are_levels(self) -> bool:
        """Whole numbers beside real labels, as in 0, 1, 2, 3+; or identifiers, of which some are numbers."""
        if not self.all_whole or self.words_mean_no_value:
            return False
        common = self.words > 1 and 10 * self.words >= self.numbers
        if common and len(self.distinct_words) > _FEW_LEVELS:
            return True
        recur = common and self.words >= 2 * len(self.distinct_words)
        return not self.numbers_are_measured and (recur or all(map(_OPEN_CLASS.fullmatch, self.distinct_words)))


def rounded_note(name: str, floats: NDArray[Any], *, is_single: bool) -> str:
    """What to tell a model that takes these floats as labels, if they are too large to have kept identifiers apart."""
    if not (np.abs(floats) >= (_EXACT_IN_SINGLE if is_single else EXACT_INTEGERS)).any():
        return ""
    return (
        f"Column {name!r} is stored as floating-point numbers, which keep about {7 if is_single else 16} digits, so "
        "longer labels may have merged. Store it as text, or read its file as text."
    )


def column_type(tally: Tally, *, in_file: bool) -> ColumnType:
    """The type of a column that has at least one number.

    Every cell of a file is text, so only the words' spellings can show them to be labels. A DataFrame's maker chose
    to hold the column as text, so its codes stay labels unless the words are rare.
    """
    if not tally.words:
        return "numbers" if in_file or tally.numbers_are_measured or not tally.all_whole else "digits"
    mostly_numbers = tally.numbers > tally.words
    if in_file:
        half_decimals = tally.numbers == tally.words and not tally.all_whole
        suspect = mostly_numbers or half_decimals or tally.words_mean_no_value or tally.words_fill_gaps
        stray = suspect and not tally.words_are_levels
    else:
        rare_words = tally.words <= max(1, 0.05 * tally.numbers)
        suspect = stray = (mostly_numbers and (tally.numbers_are_measured or rare_words)) or tally.words_fill_gaps
    if stray:
        return "stray words"
    return "labels with numbers" if suspect or tally.distinct_numbers > _FEW_LEVELS else "labels"
