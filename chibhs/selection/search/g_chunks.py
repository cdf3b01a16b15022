"""R^2 of every allowed subset, in chunks of bounded memory."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from chibhs.arrays import Bools, Floats, Ints
from chibhs.sampling.algebra.least_squares import LeastSquares
from chibhs.selection.search.space import Space

_MOST_BITS = 15
_CHUNK_VALUES = 4_000_000
# Doubling visits the models that are not allowed too, but is about this many times as fast as listing.
_DOUBLING_GAIN = 30


class Chunk(NamedTuple):
    """Each model holds the terms of `base`, and those of `varying` that its row of `bits` marks."""

    base: Bools
    varying: Ints
    bits: Floats
    sizes: Ints
    ranks: Ints
    log_prior: Floats
    unexplained: Floats

    def models(self, rows: Ints) -> Bools:
        models = np.tile(self.base, (len(rows), 1))
        models[:, self.varying] = self.bits[rows] > 0
        return models


def can_double(space: Space, squares: LeastSquares) -> bool:
    return 2.0 ** len(space.free) <= _DOUBLING_GAIN * space.count and squares.is_well_conditioned


def chunks(space: Space, squares: LeastSquares, widths: Ints) -> Iterator[Chunk]:
    if can_double(space, squares):
        yield from _Doubling(space, squares, widths)
        return
    nothing, terms = np.zeros(len(widths), dtype=bool), np.arange(len(widths))
    for models in space.listing():
        sizes, unexplained = models.sum(axis=1), squares.unexplained(np.repeat(models, widths, axis=1))
        log_prior = space.log_prior_by_size[sizes]
        yield Chunk(nothing, terms, models.astype(float), sizes, models @ widths, log_prior, unexplained)


def _eliminate(stack: Floats, columns: int) -> Floats:
    """The Schur complements of the first columns, in a stack of cross products whose last axis is the model."""
    for _ in range(columns):
        stack = stack[1:, 1:] - stack[1:, :1] * (stack[:1, 1:] / stack[0, 0])
    return stack


class _Doubling:
    """Each term doubles a stack of Schur complements: one half leaves it out, and the other takes it in.

    The widest terms are decided one model at a time, and the narrowest all at once, to give one chunk.
    """

    def __init__(self, space: Space, squares: LeastSquares, widths: Ints) -> None:
        self.space, self.widths = space, widths
        free = space.free[np.argsort(-widths[space.free], kind="stable")]
        count = min(len(free), _MOST_BITS)
        while count and 2**count * widths[free[-count]] ** 2 > _CHUNK_VALUES:
            count -= 1
        self.outer, self.inner = np.split(free, [len(free) - count])
        self.marks = (np.arange(2**count)[:, None] >> np.arange(count)) % 2 == 1
        self.bits = self.marks.astype(float)
        self.sizes, self.ranks = self.marks.sum(axis=1), self.marks @ widths[self.inner]

        columns = np.split(np.arange(squares.p), np.cumsum(widths)[:-1])
        order = [columns[term] for term in (*np.flatnonzero(space.forced), *free)]
        root = squares.root[:, np.concatenate([*order, [squares.p]])]
        self.start = _eliminate((root.T @ root)[..., None], int(widths[space.forced].sum()))

    def __iter__(self) -> Iterator[Chunk]:
        return self._descend(self.start, self.space.forced, 0)

    def _descend(self, stack: Floats, base: Bools, depth: int) -> Iterator[Chunk]:
        if depth == len(self.outer):
            yield self._chunk(stack, base)
            return
        term = self.outer[depth]
        width = self.widths[term]
        yield from self._descend(stack[width:, width:], base, depth + 1)
        if base.sum() < self.space.most:
            yield from self._descend(_eliminate(stack, width), base | (np.arange(len(base)) == term), depth + 1)

    def _chunk(self, stack: Floats, base: Bools) -> Chunk:
        for width in self.widths[self.inner]:
            stack = np.concatenate([stack[width:, width:], _eliminate(stack, width)], axis=-1)
        sizes = self.sizes + base.sum()
        log_prior = self.space.log_prior_by_size[sizes]
        held = list(base)
        for term, marks in zip(self.inner, self.marks.T, strict=True):
            held[term] = marks
        for term, needed in np.argwhere(self.space.needs):
            log_prior[held[term] & ~held[needed]] = -np.inf
        return Chunk(base, self.inner, self.bits, sizes, self.ranks + base @ self.widths, log_prior, stack[0, 0])
