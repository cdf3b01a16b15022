"""A search, from the full models to its record."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from chibhs.estimators.options import RunOptions
from chibhs.model.model import Model
from chibhs.sampling.posterior import Draws
from chibhs.selection.records import SearchRecord
from chibhs.selection.search.options import SearchOptions

if TYPE_CHECKING:
    from chibhs.selection.running.runner import Execution

__all__ = ["Found", "SearchOptions", "run_search"]


@dataclass(frozen=True, eq=False)
class Found:
    """`mixture` pairs draws with weights, and covers the whole posterior over models."""

    record: SearchRecord
    mixture: list[tuple[Draws, float]]


def run_search(
    full_models: Sequence[Model], search: SearchOptions, options: RunOptions, execution: Execution
) -> Found:
    raise NotImplementedError
