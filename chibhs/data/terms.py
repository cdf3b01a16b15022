"""The standardised columns of a list of terms. Plain numbers, which may be many thousands, are taken in blocks."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, islice
from typing import NamedTuple

import numpy as np

from chibhs.arrays import CACHED_VALUES, Floats
from chibhs.data.design import Term, Variable
from chibhs.data.nesting import fit_any_term
from chibhs.data.standardize import fit_numbers


class Uncoded(NamedTuple):
    """A term's variables and their values. `depth` is as in `Term`, and `method` as in `fit_term`."""

    parts: Sequence[Variable]
    values: Sequence[Floats]
    depth: int
    method: str


def is_one_number(parts: Sequence[Variable]) -> bool:
    """Whether the term of these variables is a single column of numbers."""
    return len(parts) == 1 and parts[0].levels is None and parts[0].width == 1 and not parts[0].expression.smooth


def fit_terms(terms: Iterable[Uncoded]) -> Iterator[tuple[Term, Floats] | None]:
    """Yield each term with its standardised columns, or None if it is constant."""
    for (are_numbers, method), run in groupby(terms, lambda term: (is_one_number(term.parts), term.method)):
        for first in run:
            if not are_numbers:
                yield fit_any_term(*first)
                continue
            block = [first, *islice(run, CACHED_VALUES // len(first.values[0]))]  # noqa: B031
            coded = np.array([term.values[0].ravel() for term in block]).T
            yield from fit_numbers([term.parts[0] for term in block], coded, method)
