"""How far some value of each row, such as its residual, changes along each term of a model."""

from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from chibhs.arrays import Floats, Ints
from chibhs.data.design import Design, Term

# Enough bins to show a rise and a fall, and few enough that a plain trend is not lost among them.
_FEWEST_BINS = 6
# With fewer rows, a bin's mean would follow single residuals.
_LEAST_ROWS_A_BIN = 5
# The centres need only part the rows evenly, and most of their movement is over by then.
_LLOYD_STEPS = 5
# Rows that agree to this share of a term's range are one point: a level's rows may differ by rounding.
_SAME_POINT = 1e-9
# The sums are in single precision, for speed, and a cube root magnifies their rounding.
_ROUNDING = 1e-4
# Terms share a matrix product until they have this many directions: enough for speed, with a small result.
_DIRECTIONS_A_PRODUCT = 256


class Shapes(NamedTuple):
    """The ways in which a value may change along a term: by the rows' `bins`, or within the span of `columns`.

    With both, they are the changes between bins that the columns cannot follow.
    """

    term: str
    bins: Ints | None = None
    columns: Floats | None = None

    def basis(self) -> Floats:
        """Return an orthonormal basis of these changes, as (directions, rows)."""
        if self.bins is None:
            assert self.columns is not None
            _, lengths, directions = np.linalg.svd((self.columns - self.columns.mean(axis=0)).T, full_matrices=False)
            return np.asarray(directions[lengths > _SAME_POINT * lengths[0]])
        members = self.bins == np.unique(self.bins)[:, None]
        steps: Floats = members / np.sqrt(members.sum(axis=1, keepdims=True))
        if self.columns is None:
            return steps
        followed = steps @ np.column_stack([np.ones(len(self.columns)), self.columns])
        return np.asarray(np.linalg.svd(followed)[0][:, followed.shape[1] :].T @ steps)


def columns_by_term(design: Design, rows: Ints) -> Iterator[tuple[Term, Floats]]:
    """Yield each term with its columns in these rows, and then any term that only a second formula has."""
    seen = set()
    for terms, matrix in [(design.terms, design.matrix), *((f.terms, f.matrix) for f in design.second_formulas)]:
        for term, end in zip(terms, accumulate(term.width for term in terms), strict=True):
            if term.name not in seen:
                seen.add(term.name)
                yield term, matrix[rows, end - term.width : end]


def shapes_of_terms(rng: np.random.Generator, design: Design, rows: Ints) -> tuple[list[Shapes], list[Shapes]]:
    """Return the shapes in which to look for a change in the residuals' spread, and those for their mean.

    `rows` are the indices of the rows to check. A term with few values, such as a factor, has a bin for each. A
    spline's own smooth columns show a change of spread more surely than its many small bins do. What a term could fit
    is no pattern: shrinkage leaves some of that behind.
    """
    of_spread, of_mean = [], []
    for term, columns in columns_by_term(design, rows):
        # Rows with different columns almost surely differ along a random direction.
        line = columns[:, 0] if term.width == 1 else columns @ rng.normal(size=term.width)
        places = np.rint((line - line.min()) / (_SAME_POINT * np.ptp(line) or 1.0))
        _, distinct, bins = np.unique(places, return_index=True, return_inverse=True)
        # A spline can follow about one bin for each of its columns, so it takes more to show what it misses.
        wanted = max(2, min(max(_FEWEST_BINS, 2 * term.width + 2), len(rows) // _LEAST_ROWS_A_BIN))
        is_continuous = term.has_number and len(distinct) > wanted
        if is_continuous:
            bins = _by_quantile(bins, wanted) if term.width == 1 else _by_cluster(rng, columns, distinct, wanted)
        if (count := len(np.unique(bins))) > 1:
            is_smooth = is_continuous and term.width > 1
            of_spread.append(Shapes(term.name, columns=columns) if is_smooth else Shapes(term.name, bins))
        if count > term.width + 1:
            of_mean.append(Shapes(term.name, bins, columns))
    return of_spread, of_mean


def _by_quantile(ranks: Ints, count: int) -> Ints:
    """Cut the rows into bins of about equal size. Rows of one value stay together, in the bin of the middle one."""
    sizes = np.bincount(ranks)
    bins: Ints = ((np.cumsum(sizes) - sizes / 2) * count / len(ranks)).astype(np.intp)[ranks]
    return bins


def _by_cluster(rng: np.random.Generator, columns: Floats, distinct: Ints, count: int) -> Ints:
    """Bin the rows by Lloyd's (1982) k-means.

    The rows of a spline lie on a curve, so its clusters are stretches of the predictor.
    """
    centres = columns[rng.choice(distinct, count, replace=False)]
    for _ in range(_LLOYD_STEPS):
        nearest: Ints = (np.vecdot(centres, centres) - 2 * columns @ centres.T).argmin(axis=1)
        members = nearest == np.unique(nearest)[:, None]
        centres = members @ columns / members.sum(axis=1, keepdims=True)
    return nearest


def change_along(scores: Floats, terms: Sequence[Shapes]) -> Floats:
    """Measure how far the scores change along each term, as (2, draws, terms).

    `scores` is (2, draws, rows), with the data first and the replicates second, and has mean 0 over the rows. The
    measure is the R^2 of the scores on a term's shapes, as in Breusch and Pagan's (1979) test, in standard deviations
    above that of the replicates. The cube root comes first, which makes a chi-square nearly normal (Wilson and
    Hilferty, 1931), so that terms with different numbers of shapes are on one scale.
    """
    values, done = scores.reshape(-1, scores.shape[-1]).astype(np.float32, copy=False), 0
    totals = np.vecdot(values, values)[:, None]
    # With thousands of terms this array is the largest of a fit, so it is never copied.
    change: Floats = np.empty((*scores.shape[:2], len(terms)), dtype=values.dtype)
    for bases in _batches(terms):
        products = values @ np.vstack(bases, dtype=np.float32).T
        explained = np.add.reduceat(products * products, np.cumsum([0, *map(len, bases[:-1])]), axis=1)
        roots = np.cbrt(explained / np.where(totals > 0, totals, 1.0)).reshape(*scores.shape[:2], -1)
        sd = roots[1].std(axis=0)
        change[..., done : done + len(bases)] = (roots - roots[1].mean(axis=0)) / np.where(sd > _ROUNDING, sd, np.inf)
        done += len(bases)
    return change


def _batches(terms: Sequence[Shapes]) -> Iterator[list[Floats]]:
    bases: list[Floats] = []
    for term in terms:
        if sum(map(len, bases)) >= _DIRECTIONS_A_PRODUCT:
            yield bases
            bases = []
        bases.append(term.basis())
    yield bases
