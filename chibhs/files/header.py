"""Which of a file's first rows holds the column names."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

from chibhs.files.cells import PADDING, is_missing, is_number
from chibhs.files.raw_table import Record

HEAD_ROWS = 200  # titles and comments may fill the first half of these
_JUDGED_ROWS = 20
_JUDGED_COLUMNS = 60
_UNIT = re.compile(
    r"(?i)\(.*\)|\[.*\]|:?-+:?|%|[$€£]|°[CF]?|\S{1,6}/\S{1,6}|[kcdmnuµμ]?(?:g|m|l|s|mol|pa|w|j|v|hz)[23²³]?"
    r"|(?:year|yr|month|week|day|hour|hr|min|sec|unit|point|count|lb)s?|h|mmhg|bpm|ppm|kcal|usd|eur|gbp"
)
_QUALTRICS_FIELDS = frozenset({"startdate", "enddate", "recordeddate", "responseid", "ipaddress"})


@dataclass(frozen=True)
class Head:
    """The first non-empty rows, and what the last of them show of the table's body."""

    rows: list[Record]
    width: int  # the usual number of fields
    used: list[int]
    numeric: list[int]
    number_share: float

    @classmethod
    def of(cls, records: list[Record]) -> "Head":
        rows = [(line, fields) for line, fields in records if not is_blank(fields)]
        plain = [row for row in rows if not row[1][0].startswith("#")]
        judged = plain if len(plain) > 2 else rows
        tail = [fields for _, fields in judged[len(judged) // 2 :][-_JUDGED_ROWS:]]
        counts = Counter(map(len, tail))
        width = max(counts, key=lambda count: (counts[count] * min(count, 3), count), default=0)
        body = [_judged(fields) for fields in tail if len(fields) == width]
        used, numeric, numbers, filled = [], [], 0, 0
        for place, column in enumerate(zip(*body, strict=True)):
            present = [is_number(cell) for cell in column if not is_missing(cell)]
            numbers, filled = numbers + sum(present), filled + len(present)
            if any(column):
                used.append(place)
            if 2 * sum(present) >= len(present) > 0:
                numeric.append(place)
        return cls(rows, width, used, numeric, numbers / max(filled, 1))

    def find_header(self, line: int | None = None) -> int | None:
        """The header's index in `rows`: the first row, unless a later one is plainly the better header."""
        if line is not None:
            return next((index for index, row in enumerate(self.rows) if row[0] == line), None)
        if not self.rows:
            return None
        best, fullest = 0, self._fill(self.rows[0][1])
        for index in range(1, min(len(self.rows) - 1, HEAD_ROWS // 2)):
            fields = self.rows[index][1]
            fill = self._fill(fields)
            if self._displaces(index, best, fill, fullest):
                best = index
            elif fill == len(self.used) > 2 and self.is_data(fields):
                break
            fullest = max(fullest, fill)
        return best

    def _displaces(self, index: int, best: int, fill: int, fullest: int) -> bool:
        line, fields = self.rows[index]
        above = self.rows[best][1]
        follows_gap = line > self.rows[index - 1][0] + 1 and self.rows[index + 1][0] == line + 1
        if fill < fullest or len(fields) > self.width + 1:
            return False
        if self._is_wordy(fields):
            if fill > fullest:
                return True
            first = above[0].strip(PADDING)
            if follows_gap and (first.endswith(":") or not self._is_wordy(above)):
                return True
            if any(self.is_data(between) for _, between in self.rows[best + 1 : index]):
                return False
            misfit = len(above) != len(fields) or _repeats(above) or first.startswith(("#", "```"))
            return follows_gap or misfit
        under_row_names = index == best + 1 and len(above) == len(fields) - 1 and self.is_data(fields)
        return fill >= 2 * fullest and fill > 1 and not under_row_names

    def _fill(self, fields: list[str]) -> int:
        cells = _judged(fields)
        filled = sum(bool(cells[place]) for place in self.used if place < len(cells))
        # Row names have no name of their own.
        first = self.used[0] if self.used else 0
        unnamed_first = first < len(cells) and not cells[first] and filled == len(self.used) - 1
        return filled + unnamed_first

    def _over_numbers(self, fields: list[str]) -> list[str]:
        cells = _judged(fields)
        return [cells[place] for place in self.numeric if place < len(cells) and cells[place]]

    def _is_wordy(self, fields: list[str]) -> bool:
        cells = self._over_numbers(fields)
        return not all(map(is_missing, cells)) and not any(map(is_number, _judged(fields)))

    def is_data(self, fields: list[str]) -> bool:
        """Whether the row has numbers, and no words, over the number columns."""
        cells = [cell for cell in self._over_numbers(fields) if not is_missing(cell)]
        return bool(cells) and all(map(is_number, cells))

    def is_like_a_row(self, fields: list[str]) -> bool:
        """Whether the fields look like data in part: numbers among them, or digits in every one."""
        cells = [cell for cell in _judged(fields) if cell]
        digits = all(re.search(r"(?<!\w)\d", cell) for cell in cells)
        return not self.is_data(fields) and (digits or any(map(is_number, cells)))

    def can_name_columns(self, fields: list[str]) -> bool:
        """False for a row of data. Numbers can be names if they run like years or wavelengths."""
        if not self.is_data(fields):
            return True
        cells = [cell for cell in _judged(fields) if cell]
        numbers = [float(cell) for cell in cells if re.fullmatch(r"[0-9]+(\.[0-9]+)?", cell)]
        if len(numbers) == len(cells):
            return len(cells) > 2 and numbers == list(range(len(cells)))
        steps = [after - before for before, after in pairwise(numbers)]
        ordered = bool(steps) and (min(steps) > 0 or max(steps) < 0)
        years = all(number.is_integer() and 1800 <= number <= 2200 for number in numbers)
        return ordered and (years or len(numbers) >= 8)

    def is_names(self, fields: list[str]) -> bool:
        """Whether the row has a word over every number column, which no row of data has."""
        cells = self._over_numbers(fields)
        return self._is_wordy(fields) and all(cell[0].isalpha() and not is_missing(cell) for cell in cells)

    def is_units(self, fields: list[str]) -> bool:
        """Whether the row under the header gives units, or is a rule drawn with dashes."""
        cells = [cell for cell in _judged(fields) if cell]
        units = sum(bool(_UNIT.fullmatch(cell)) and not is_missing(cell) for cell in cells)
        if not self._is_wordy(fields):
            return False
        # A lone word may as well be a stray one, and dashes beside a label a row of missing values.
        share = 1 if "-" in cells else 0.5
        return units >= share * len(cells) and (units > 1 or cells[0][0] in "([")


def describes_questions(fields: list[str], header: list[str]) -> bool:
    """Whether a row is one that Qualtrics puts below the header: the questions' wording, or their import codes."""
    cells = _judged(fields)
    if any(cells) and all(cell.startswith('{"ImportId":') for cell in cells if cell):
        return True
    names = [name.lower() for name in _judged(header)]
    spaced = (cell.lower().replace(" ", "") if " " in cell else "" for cell in cells)
    return any(name == cell and name in _QUALTRICS_FIELDS for name, cell in zip(names, spaced, strict=False))


def is_blank(fields: list[str]) -> bool:
    """Whether a row holds nothing but spaces."""
    return not "".join(fields).strip(PADDING)


def _judged(fields: list[str]) -> list[str]:
    return [field.strip(PADDING) for field in fields[:_JUDGED_COLUMNS]]


def _repeats(fields: list[str]) -> bool:
    names = [cell for cell in _judged(fields) if cell]
    return len(set(names)) < len(names)
