"""The one decimal mark of a file, and the columns that do not fit it."""

from dataclasses import dataclass

import numpy as np

from chibhs.files.cells import BY_COMMAS, BY_POINTS, COMMA, INTEGER, MAYBE_COMMA, MAYBE_POINT, POINT
from chibhs.files.options import option
from chibhs.files.raw_table import RawColumn

_PROOF = {".": POINT | BY_COMMAS, ",": COMMA | BY_POINTS}
_OTHER = {".": ",", ",": "."}
_UNCLEAR = MAYBE_POINT | MAYBE_COMMA


@dataclass(frozen=True)
class FileMark:
    """The mark; a column that shows it, unless it was given; and whether it is too doubtful to settle 1.234."""

    mark: str
    shown_by: RawColumn | None = None
    doubtful: bool = False

    @classmethod
    def of(cls, columns: list[RawColumn], given: str | None, notes: list[str]) -> "FileMark":
        if given is not None or not columns:
            return cls(given or ".")
        sep = columns[0].table.sep
        points, commas = ([column for column in columns if column.holds & _PROOF[mark]] for mark in ".,")
        if points and commas:  # a workbook's own numbers are spelt with points
            is_comma = sep is not None and len(commas) + (sep == ";") > len(points)
            return cls(",", commas[0], doubtful=True) if is_comma else cls(".", points[0], doubtful=True)
        maybe_point, maybe_comma = _first_of(columns, MAYBE_POINT), _first_of(columns, MAYBE_COMMA)
        if points or commas:
            mark, grouped = (".", maybe_comma) if points else (",", maybe_point)
            if grouped:
                notes.append(f"The decimal mark is {mark!r}, so the mark in {grouped} groups thousands.")
            return cls(mark)
        points_may_group = any(map(_points_group_thousands, columns))
        if sep != "," and (maybe_comma or (maybe_point and (sep == ";" or points_may_group))):
            return cls(".", doubtful=True)
        if maybe_comma:
            notes.append(f"The comma in {maybe_comma} was taken to group thousands; see --decimal.")
        elif points_may_group or (maybe_point and sep not in (",", None)):
            notes.append(f"The point in {maybe_point} was taken as the decimal mark; see --decimal.")
        return cls(".")

    def check(self, column: RawColumn) -> str:
        """The mark, if this column can be read with it."""
        proof, other = _PROOF[self.mark], _OTHER[self.mark]
        if column.holds & _PROOF[other]:
            if self.shown_by is None:
                complaint = f"is not a number with decimal={self.mark!r}. Correct it, or the option."
            else:
                rival = column if column.holds & proof else self.shown_by
                remedy = "Use one throughout" if rival is column else f"Give {option('decimal', other)} if it is right"
                complaint = (
                    f"has another decimal mark than {rival.cite(rival.has(proof))}, so the file mixes decimal marks. "
                    f"{remedy}. To read the column as labels, give {option('text_columns', column.name)}."
                )
            raise column.error(column.has(_PROOF[other]), complaint)
        if self.doubtful and column.holds & _UNCLEAR and not column.holds & proof:
            raise column.error(
                column.has(_UNCLEAR),
                "is ambiguous: its mark may start the decimals or group thousands. "
                f"Give {option('decimal', '.')} or {option('decimal', ',')}.",
            )
        return self.mark


def _first_of(columns: list[RawColumn], kind: int) -> str:
    """The first such cell in a column that does not itself prove the cell's mark to be the decimal one."""
    proof = POINT if kind == MAYBE_POINT else COMMA
    unproven = (column for column in columns if column.holds & kind and not column.holds & proof)
    return next((column.mention(column.has(kind)) for column in unproven), "")


def _points_group_thousands(column: RawColumn) -> bool:
    """980 beside 12.500: fixed decimals would give 980.000, and trimmed ones 12.5."""
    if not (column.holds & INTEGER and column.holds & MAYBE_POINT):
        return False
    whole, marked = np.abs(column.values[column.has(INTEGER)]), column.values[column.has(MAYBE_POINT)]
    ends_in_zero = (np.rint(marked * 1000) % 10 == 0).any()
    return bool(0 < whole.max() < 1000 and (ends_in_zero or whole.min() > np.abs(marked).max()))
