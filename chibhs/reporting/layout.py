"""A result as lines and tables of plain text, before it is written for a terminal, a notebook or a paper."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

UNRELIABLE = "unreliable"
SEE_ALL = "to_frame(), --json and --out give them all."

Item = TypeVar("Item")


@dataclass(frozen=True)
class Grid:
    """Columns of `words` are set left and may wrap. The others hold numbers."""

    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    words: Sequence[str]
    title: str = ""


# A string is a paragraph.
Layout = Sequence[str | Grid]


@dataclass(frozen=True)
class Room:
    """The rows that a table may take, and the characters that a line may. None sets no limit."""

    rows: int | None = None
    width: int | None = None


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def remarks(notes: Sequence[str], warnings: Sequence[str]) -> list[str]:
    return [*(f"Note: {note}" for note in notes), *(f"Warning: {warning}" for warning in warnings)]


def strongest(items: Sequence[Item], strengths: Sequence[float], room: Room) -> list[Item]:
    """As many items as there is room for, in their own order."""
    ranked = sorted(range(len(items)), key=lambda index: -strengths[index])
    return [items[index] for index in sorted(ranked[: room.rows])]
