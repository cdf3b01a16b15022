"""Notes that quote the user's cells. Results are shared, so only the screen may show what a cell holds."""

import re
from collections.abc import Iterable
from typing import Self

# Quoted text has its control characters spelt out, so no cell can pass for one of these marks.
_MARKED = re.compile("\x02([^\x1f]*)\x1f([^\x03]*)\x03")


class Note(str):
    """As text it quotes no cell, so whatever writes, joins or reformats it is safe. `on_screen` has the cells."""

    on_screen: str

    @classmethod
    def of(cls, shared: str, on_screen: str) -> Self:
        note = cls(shared)
        note.on_screen = on_screen
        return note


def screen_only(text: str, otherwise: str = "") -> str:
    """A part of a note that quotes cells, and what stands for it in files. The whole must pass through `as_note`."""
    return f"\x02{text}\x1f{otherwise}\x03"


def as_note(marked: str) -> Note:
    return Note.of(_MARKED.sub(r"\2", marked), _MARKED.sub(r"\1", marked))


def on_screen(note: str) -> str:
    return note.on_screen if isinstance(note, Note) else note


def joined(notes: Iterable[str]) -> Note:
    parts = list(notes)
    return Note.of(" ".join(parts), " ".join(map(on_screen, parts)))
