"""What reading found out about each column, and how that travels in a DataFrame's `attrs` to the model that uses it.

The attrs hold plain values only, since pandas copies them and writes them to Parquet as JSON.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from chibhs.errors import DataError
from chibhs.files.notes import Note, as_note

MAX_NOTES = 30
_MORE_NOTES = "more notes on this file are not shown."


class ColumnError(DataError):
    """One column cannot be read, because of `cell`. That stops only the models that use the column."""

    def __init__(self, message: str, cell: str) -> None:
        super().__init__(message)
        self.cell = cell


@dataclass
class Finding:
    """The notes on one column; why it was left as written, if so; and whether words among its numbers are labels.

    `merged` is a note for the models that take its numbers as labels, where those may once have been more.
    `coded_labels` are the labels of a file's numeric codes, in the order of the codes.
    """

    notes: list[str] = field(default_factory=list)
    fault: str = ""
    cell: str = ""
    is_text: bool = False
    merged: str = ""
    coded_labels: list[str] = field(default_factory=list)

    @contextmanager
    def catching(self) -> Iterator[None]:
        """Record a ColumnError in place of raising it."""
        try:
            yield
        except ColumnError as error:
            self.notes, self.fault, self.cell = [], str(error), error.cell

    def shows_in(self, labels: Iterable[str]) -> bool:
        """Whether some label is still written as the faulty cell was, whatever its digits."""
        form = re.compile(re.sub(r"\d+", r"\\d+", re.escape(self.cell)))
        return any(map(form.fullmatch, labels))

    def reworded(self, reword: Callable[[str], str]) -> "Finding":
        if not (self.notes or self.merged):
            return self
        return replace(self, notes=list(map(reword, self.notes)), merged=reword(self.merged))

    def all_notes(self) -> list[str]:
        return [f"A column was left as written, and no model can use it so. {self.fault}"] if self.fault else self.notes


@dataclass
class ReadColumn:
    """A column as a reader gives it."""

    name: str
    values: Any
    finding: Finding = field(default_factory=Finding)


def to_frame(columns: Sequence[ReadColumn], notes: list[str], guessed_encoding: str | None) -> pd.DataFrame:
    """The table. `notes` are those on the file as a whole."""
    frame = pd.DataFrame({place: column.values for place, column in enumerate(columns)})
    frame.columns = pd.Index([column.name for column in columns])
    without_cells: dict[str, str] = {}

    def in_full(marked: str) -> str:
        if (note := as_note(marked)) != note.on_screen:
            without_cells[note.on_screen] = str(note)
        return note.on_screen

    findings = [(column.name, column.finding.reworded(in_full)) for column in columns]
    notes = [*map(in_full, notes), *(note for _, finding in findings for note in finding.all_notes())]
    if len(notes) > MAX_NOTES:
        notes[MAX_NOTES:] = [f"{len(notes) - MAX_NOTES:,} {_MORE_NOTES}"]
    frame.attrs["notes"] = notes
    entries = {name: {key: value for key, value in vars(finding).items() if value} for name, finding in findings}
    if entries := {name: entry for name, entry in entries.items() if entry}:
        frame.attrs["findings"] = entries
    if without_cells:
        frame.attrs["notes_without_cells"] = without_cells
    if guessed_encoding:
        frame.attrs["guessed_encoding"] = guessed_encoding
    return frame


def from_attrs(attrs: Mapping[Any, Any]) -> tuple[list[str], dict[str, Finding]]:
    """The notes on the table as a whole, and the finding on each column that has one."""
    without_cells = attrs.get("notes_without_cells", {})

    def to_share(note: str) -> str:
        return Note.of(without_cells[note], note) if note in without_cells else note

    try:
        findings = {name: Finding(**entry) for name, entry in attrs.get("findings", {}).items()}
    except (AttributeError, TypeError):  # the user's own attribute of that name
        findings = {}
    owned = {note for finding in findings.values() for note in finding.all_notes()}
    notes = [str(note) for note in attrs.get("notes", ())]
    notes = [note for note in notes if note not in owned and not (findings and note.endswith(_MORE_NOTES))]
    return list(map(to_share, notes)), {name: finding.reworded(to_share) for name, finding in findings.items()}
