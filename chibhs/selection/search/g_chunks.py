"""R^2 of every allowed subset, in chunks of bounded memory."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from chibhs.arrays import Bools, Floats, Ints
from chibhs.data.design import Design
from chibhs.sampling.algebra.least_squares import LeastSquares
from chibhs.selection.search.space import Space

_MOST_BITS = 15
_CHUNK_VALUES = 4_000_000
# Doubling visits the models that are not allowed too, but is about this many times as fast as listing.
_DOUBLING_GAIN = 30

# For each term, the models that hold it, those that lack it, and those among them that have a matched partner.
INSIDE, OUTSIDE, LARGER, SMALLER = range(4)


class Parts(NamedTuple):
    """Choices of some of the terms. `admits[kind, part, term]` says that a model with this part may be of that kind."""

    terms: Bools
    admits: Bools

    @classmethod
    def of(cls, space: Space, terms: Bools, is_chosen: Bools) -> "Parts":
        may_hold = terms | ~is_chosen
        is_paired = space.available(may_hold) & ~space.required(terms)
        return cls(terms, np.array([may_hold, ~terms, may_hold & is_paired, ~terms & is_paired]))


class Chunk(NamedTuple):
    """A grid of models, each the union of a row's terms and a column's. The other arrays follow it row by row.

    The models of one kind are some of the rows times some of the columns, so a sum over them is two small products.
    """

    rows: Parts
    columns: Parts
    sizes: Ints
    ranks: Ints
    log_prior: Floats
    unexplained: Floats

    def models(self, places: Ints) -> Bools:
        rows, columns = np.divmod(places, len(self.columns.terms))
        models: Bools = self.rows.terms[rows] | self.columns.terms[columns]
        return models

    def sums(self, kind: int, values: Floats) -> Floats:
        """For each term, the sum of the values of the models of this kind."""
        rows, columns = self.rows.admits[kind], self.columns.admits[kind]
        sums: Floats = np.einsum("ct,ct->t", values.reshape(len(rows), -1).T @ rows, columns)
        return sums

    def select(self, kind: int, term: int, values: Floats) -> Floats:
        rows, columns = self.rows.admits[kind, :, term], self.columns.admits[kind, :, term]
        selected: Floats = values.reshape(len(rows), -1)[rows][:, columns].ravel()
        return selected


def can_double(space: Space, squares: LeastSquares) -> bool:
    return 2.0 ** len(space.free) <= _DOUBLING_GAIN * space.count and squares.is_well_conditioned


def chunks(space: Space, squares: LeastSquares, design: Design) -> Iterator[Chunk]:
    # glibc keeps up to twice the largest block yet freed. Without this one, never touched, it may give each chunk's
    # arrays back to the system and fault them in again, which nearly doubles the time.
    np.empty(_CHUNK_VALUES // 2)
    if can_double(space, squares):
        yield from _Doubling(space, squares, design)
        return
    widths, nothing = design.widths, np.zeros(len(design.terms), dtype=bool)
    one_column = Parts.of(space, nothing[None], nothing)
    for models in space.listing():
        sizes, (unexplained, ranks) = models.sum(axis=1), squares.fits(np.repeat(models, widths, axis=1))
        log_prior = space.log_prior_by_size[sizes]
        yield Chunk(Parts.of(space, models, ~nothing), one_column, sizes, ranks, log_prior, unexplained)


def eliminate(stack: Floats, pivot: Floats) -> Floats:
    """The Schur complements of the first column, in a stack of cross products whose later axes are the model."""
    return stack[1:, 1:] - stack[1:, :1] * (stack[:1, 1:] / pivot)


def _take_in(stack: Floats, columns: int) -> Floats:
    for _ in range(columns):
        stack = eliminate(stack, stack[0, 0])
    return stack


def _all_choices(chosen: Ints, terms: int) -> Bools:
    """Every subset of the chosen terms, counted in binary with the first as the lowest bit."""
    choices = np.zeros((2 ** len(chosen), terms), dtype=bool)
    choices[:, chosen] = (np.arange(len(choices))[:, None] >> np.arange(len(chosen))) % 2
    return choices


class _Doubling:
    """Each term doubles a stack of Schur complements: one half leaves it out, and the other takes it in.

    The widest terms are decided one model at a time, and the narrowest all at once, to give one chunk.
    """

    def __init__(self, space: Space, squares: LeastSquares, design: Design) -> None:
        widths = design.widths
        self.space, self.widths = space, widths
        free = space.free[np.argsort(-widths[space.free], kind="stable")]
        count = min(len(free), _MOST_BITS)
        while count and 2**count * widths[free[-count]] ** 2 > _CHUNK_VALUES:
            count -= 1
        self.outer, self.inner = np.split(free, [len(free) - count])
        across, down = np.split(self.inner, [count // 2])
        self.rows, columns = _all_choices(down, len(widths)), _all_choices(across, len(widths))
        self.columns = Parts.of(space, columns, columns[-1])
        self.sizes = np.add.outer(self.rows.sum(axis=1), columns.sum(axis=1)).ravel()
        self.ranks = np.add.outer(self.rows @ widths, columns @ widths).ravel()

        root = squares.root[:, [*design.columns_of([*np.flatnonzero(space.forced), *free]), squares.p]]
        self.start = _take_in((root.T @ root)[..., None], int(widths[space.forced].sum()))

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
            yield from self._descend(_take_in(stack, width), base | (np.arange(len(base)) == term), depth + 1)

    def _chunk(self, stack: Floats, base: Bools) -> Chunk:
        for width in self.widths[self.inner]:
            stack = np.concatenate([stack[width:, width:], _take_in(stack, width)], axis=-1)
        sizes = self.sizes + base.sum()
        log_prior = self.space.log_prior_by_size[sizes]
        rows, columns = Parts.of(self.space, self.rows | base, ~self.columns.terms[-1]), self.columns
        if len(needs := np.argwhere(self.space.needs)):
            # Count the needs that each model breaks, by holding one term and lacking the other.
            breaks = [
                part.admits[INSIDE][:, needs[:, 0]] & part.admits[OUTSIDE][:, needs[:, 1]] for part in (rows, columns)
            ]
            log_prior[(breaks[0].astype(np.float32) @ breaks[1].T).ravel() > 0] = -np.inf
        return Chunk(rows, columns, sizes, self.ranks + base @ self.widths, log_prior, stack[0, 0])
