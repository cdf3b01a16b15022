"""A design's size, known before any of its columns is calculated, so that a job can be planned or refused."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

from chibhs.data.design import Design

_SECONDS_A_VARIABLE, _SECONDS_A_CELL = 1.5e-4, 3e-8
_MANY_COLUMNS = 100


class Outline(NamedTuple):
    """`design` has the response and the shape of the real one, but no terms, and a matrix that takes no memory.

    `seconds` is the planned work of building the real one, and `widest` names its widest term.
    """

    design: Design
    seconds: float
    terms: int
    widest: tuple[str, int]


# Sees the outlines of one call's designs, and may raise an error to refuse them.
Review: TypeAlias = Callable[[Sequence[Outline]], None]


def decomposition_seconds(rows: int, columns: int) -> float:
    """The planned work of a singular value decomposition."""
    short = min(rows, columns)
    return 5e-10 * short**2 * (max(rows, columns) + short)


def building_seconds(rows: int, widths: Sequence[int], variables: int) -> float:
    """`variables` counts each once for every term that has it."""
    bases = sum(decomposition_seconds(rows, width) for width in widths if width > 1)
    return _SECONDS_A_VARIABLE * variables + _SECONDS_A_CELL * rows * sum(widths) + bases


def size_and_remedy(design: Design, terms: int, widest: tuple[str, int]) -> tuple[str, str]:
    """In words, what makes a design large and how to make it smaller."""
    size, (name, width) = f"{design.n:,} rows and {design.p:,} columns", widest
    if width >= max(_MANY_COLUMNS, design.p / 2):
        return f"{size}, {width:,} of them for {name!r}", f"leave out {name!r} or give it fewer levels"
    if design.p >= _MANY_COLUMNS:
        return f"{size}, in {terms:,} terms", "use fewer terms or interactions"
    return size, "use fewer rows"
