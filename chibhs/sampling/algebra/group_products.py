"""The cross products of a regression with group effects, in a form whose size is linear in the rows.

The effects of the largest grouping factor make a block-diagonal part of Z'WZ, with one small block for each level.
The *rest* are the other factors' effects, followed by the dense columns [X y].
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, Self

import numpy as np

from chibhs.arrays import Floats, Ints
from chibhs.data.design import Design, GroupTerm, correlated
from chibhs.model.levels import effects_matrix, largest_grouping, level_matrix, sparse
from chibhs.sampling.algebra.quadratic import Quadratic
from chibhs.sampling.cost import elimination_seconds, is_worth_filling

# Merging costs one SVD for each pattern, which a handful of levels would not repay.
_FEWEST_ALIKE = 8
# Nor is a pattern merged if its SVD would noticeably delay the start of a run.
_MOST_MERGING_FLOPS = 1e9
# Blocks and singular values that differ by a few hundred rounding errors are equal. More would change the model.
_ROUNDING = 1e-13
# The most entries of a `SchurMap`. Making it takes about 50 bytes for each.
_MOST_MAPPED = 10_000_000


@dataclass(frozen=True, eq=False)
class SchurMap:
    """What is left of the rest's cross products R once the levels are eliminated, as a linear map.

    With C_la for the row of `cross` that is column a of level l, and A_l for that level's block of the precision,

        R - sum_l sum_ab (A_l^-1)_ab C_la' C_lb

    is linear in the entries of each pattern's A^-1. Its sparse `matrix` is made once, and an elimination then needs one
    product with a vector in place of a product of sparse matrices. That gives the lower triangle of the `others` square
    of the smaller factors' effects, followed by the whole rows of the dense columns.
    """

    matrix: Any
    others: int
    size: int

    @classmethod
    def of(cls, cross: Any, patterns: Ints, rest: Floats, others: int) -> Self | None:
        """Return None if it would be too large. `cross` is sparse, and `rest` is (rest, rest)."""
        size, width, count = len(rest), cross.shape[0] // len(patterns), int(patterns.max()) + 1
        pairs = np.bincount(patterns, np.diff(cross.indptr[::width]).astype(float) ** 2)
        if np.minimum(pairs, (width * size) ** 2).sum() + count * size > _MOST_MAPPED:
            return None
        rows, columns = np.nonzero(rest)
        entries = [(rows, columns, np.full(len(rows), count * width**2), rest[rows, columns])]
        for first, second in product(range(width), repeat=2):
            # With each pattern's columns set apart, one product gives the sum over the levels of every pattern.
            own = cross[second::width].tocoo()
            apart = sparse().csr_array(
                (own.data, (own.row, patterns[own.row] * size + own.col)), (len(patterns), count * size)
            )
            sums = (cross[first::width].T.tocsr() @ apart).tocoo()
            owners, columns = np.divmod(sums.col, size)
            entries.append((sums.row, columns, (owners * width + first) * width + second, -sums.data))
        rows, columns, weights, values = map(np.concatenate, zip(*entries, strict=True))
        cells = np.where(rows < others, rows * others, others**2 + (rows - others) * size) + columns
        kept, shape = (columns <= rows) | (rows >= others), (others**2 + (size - others) * size, count * width**2 + 1)
        return cls(sparse().csc_array((values[kept], (cells[kept], weights[kept])), shape), others, size)

    def left(self, inverse: Floats) -> tuple[Floats, Floats]:
        """Return that square and those rows for each chain, from the `inverse` Cholesky factors of the patterns' A."""
        chains, end = len(inverse), self.others**2
        cells = (self.matrix @ np.column_stack([(inverse.mT @ inverse).reshape(chains, -1), np.ones(chains)]).T).T
        return cells[:, :end].reshape(chains, self.others, self.others), cells[:, end:].reshape(chains, -1, self.size)


@dataclass(frozen=True, eq=False)
class GroupProducts:
    """The parts of [Z X y]'W[Z X y]. Their leading axis is of weightings, and is 1 if the chains share theirs.

    `blocks` is (weightings, patterns, width, width). `patterns` says which one each level has, and `counts` how many
    levels have each. `cross` is (weightings, levels * width, rest), and holds the products of the levels' columns with
    the rest: as one array, or as a sparse matrix for each weighting. `merged` can stand for `cross` in any sum of
    squares over the levels, with `merged_patterns` for `patterns`. `rest` is (weightings, rest, rest), and begins with
    the effects of the `others`, the smaller factors. A sparse `cross` that is used often also has a `schur` map.
    """

    blocks: Floats
    patterns: Ints | slice
    counts: Floats
    cross: Floats | Sequence[Any]
    merged: Floats | Sequence[Any]
    merged_patterns: Ints | slice
    rest: Floats
    others: int
    schur: SchurMap | None = None

    @property
    def seconds(self) -> float:
        """This is the nominal cost of one chain's elimination."""
        first, width = self.merged[0], self.blocks.shape[-1]
        return elimination_seconds(first.shape[0] // width, width, self.rest.shape[1], first.size)

    def with_alike_levels_merged(self) -> "GroupProducts":
        """Replace the levels that share a block, as in a balanced design, by a few combinations of them.

        If their rows of `cross` are U S V', then the nonzero rows of S V' have the same sums of squares and products.
        That would fill sparse rows, so their products are summed in a `SchurMap` instead.
        """
        if len(self.blocks) > 1:
            return self
        blocks, (levels, width, _) = self.blocks[0], self.blocks[0].shape
        keys = np.round(blocks.reshape(levels, -1) / (_ROUNDING * np.abs(blocks).max()))
        _, first, patterns, counts = np.unique(keys, return_index=True, return_inverse=True, return_counts=True, axis=0)
        patterns = patterns.ravel()
        alike = replace(self, blocks=blocks[None, first], patterns=patterns, counts=counts.astype(float))
        if not isinstance(self.cross, np.ndarray):
            schur = SchurMap.of(self.cross[0], patterns, self.rest[0], self.others)
            return replace(alike, merged_patterns=patterns, schur=schur)
        rows = self.cross[0].reshape(levels, -1)
        is_merged = (counts >= _FEWEST_ALIKE) & (
            counts * rows.shape[1] * np.minimum(counts, rows.shape[1]) < _MOST_MERGING_FLOPS
        )
        parts, owners = [rows[~is_merged[patterns]]], [patterns[~is_merged[patterns]]]
        for pattern in np.flatnonzero(is_merged):
            own = rows[patterns == pattern]
            # A column that should be 0 holds rounding error, which is measured against its largest neighbour.
            units = np.tile(np.abs(own).reshape(-1, self.rest.shape[1]).max(axis=0), width) + np.finfo(float).tiny
            _, singular, right = np.linalg.svd(own / units, full_matrices=False)
            parts.append((singular[:, None] * right * units)[singular >= _ROUNDING * singular[0]])
            owners.append(np.full(len(parts[-1]), pattern))
        merged = np.vstack(parts).reshape(1, -1, self.rest.shape[1])
        return replace(alike, merged=merged, merged_patterns=np.concatenate(owners))


class BracketColumns:
    """The q columns of some correlated terms, which are those of the group `terms` that are `chosen`.

    `places` is (levels, q), and says where each level's effects lie. `ranks` says when they are eliminated, and `terms`
    has each column's group term.
    """

    def __init__(self, whole: "GroupColumns", terms: Sequence[GroupTerm], chosen: Sequence[int]) -> None:
        grouping = terms[chosen[0]].grouping
        self.places = np.hstack([np.flatnonzero(whole.terms == index).reshape(grouping.size, -1) for index in chosen])
        self.terms, self.ranks = whole.terms[self.places[0]], np.argsort(whole.order)[self.places]
        self._columns = np.hstack([terms[index].columns for index in chosen])
        self._transposed = level_matrix(grouping, self._columns).T.tocsr()

    def grams(self, weights: Floats | None) -> Floats:
        """Return each level's Z'WZ, as (weightings, levels, q, q)."""
        each = np.ones((1, len(self._columns))) if weights is None else weights
        return np.array(
            [(self._transposed @ (w[:, None] * self._columns)).reshape(*self.places.shape, -1) for w in each]
        )

    def times(self, values: Floats) -> Floats:
        """Return each level's Z'v, as (chains, levels, q), for `values` of (chains, rows)."""
        products: Floats = (self._transposed @ values.T).T.reshape(len(values), *self.places.shape)
        return products


class GroupColumns:
    """The sparse design Z of the group effects, whose rows are weighted as the design's are.

    `matrix` is (rows, effects), and `terms` gives each effect's group term. `order` lists the effects as they are
    eliminated: the largest factor's `block_effects` level by level, and then the others. `block_terms` and `rest_terms`
    give the group term of each column of a block, and of each of those others. `in_blocks` is the largest factor's part
    of Z in that order, and `membership` sums the rows of each of its levels. A term `is_scalar` if it has one effect
    for each level, and no correlations. `brackets` has the columns of each set of correlated terms.
    """

    def __init__(self, design: Design) -> None:
        terms = [replace(term, columns=design.weighted(term.columns)) for term in design.groups]
        self.matrix, grouping = effects_matrix(terms), largest_grouping(design)
        self.terms = np.repeat(np.arange(len(terms)), [term.width for term in terms])
        self.is_scalar = np.array([term.width == term.grouping.size and not term.bracket for term in terms])
        inside = [index for index, term in enumerate(terms) if term.grouping is grouping]
        by_level = np.hstack([np.flatnonzero(self.terms == index).reshape(grouping.size, -1) for index in inside])
        others = np.flatnonzero(~np.isin(self.terms, inside))
        self.order, self.block_effects = np.append(by_level, others), by_level.size
        self.block_terms, self.rest_terms = self.terms[by_level[0]], self.terms[others]
        self._block_columns = np.hstack([terms[index].columns for index in inside])
        self.in_blocks = level_matrix(grouping, self._block_columns)
        self.membership = level_matrix(grouping, np.ones((design.n, 1))).T
        self._ordered = sparse().hstack([self.in_blocks, self.matrix[:, others]], format="csr")
        self._transposed = self._ordered.T.tocsr()
        self.brackets = [BracketColumns(self, terms, places) for places in correlated(terms)]

    @cached_property
    def squared_lengths(self) -> Floats:
        """For each group term, this is the squared length of its longest column."""
        lengths = self.matrix.power(2).sum(axis=0)
        return np.maximum.reduceat(lengths, np.flatnonzero(np.diff(self.terms, prepend=-1)))

    @cached_property
    def _pairs(self) -> tuple[Ints, Ints, Any]:
        """These are the rows and columns of the nonzero entries of Z'WZ that involve the smaller factors' effects.

        With them comes the sparse matrix that turns the rows' weights into those entries.
        """
        rows, start = self._ordered.shape[0], self.block_effects
        self._ordered.sort_indices()
        places, values = (array.reshape(rows, -1) for array in (self._ordered.indices, self._ordered.data))
        later = slice(len(self.block_terms), None)
        cells = places[:, :, None].astype(np.intp) * len(self.rest_terms) + (places[:, None, later] - start)
        distinct, inverse = np.unique(cells.ravel(), return_inverse=True)
        products = (values[:, :, None] * values[:, None, later]).ravel()
        by_row = sparse().csr_array((products, inverse, np.arange(rows + 1) * cells[0].size), (rows, len(distinct)))
        return *np.divmod(distinct, len(self.rest_terms)), by_row.T.tocsr()

    def products(self, dense: Quadratic) -> GroupProducts:
        """Form [Z X y]'W[Z X y], with the columns X, the response y and the weights W of `dense`."""
        (rows, width), count, others = self._block_columns.shape, len(dense.bordered_gram), len(self.rest_terms)
        start, size = self.block_effects, others + dense.bordered_gram.shape[1]
        weights = np.ones((rows, 1)) if dense.weights is None else dense.weights.T
        sides = np.empty((rows, count, width + size - others))
        sides[..., :width], sides[..., width:-1] = self._block_columns[:, None], dense.columns.matrix[:, None]
        sides[..., -1] = dense.response.T
        sides *= weights[..., None]
        sums = (self._transposed @ sides.reshape(rows, -1)).reshape(len(self.order), count, -1).swapaxes(0, 1)

        rest = np.zeros((count, size, size))
        rest[:, others:, others:] = dense.bordered_gram
        rest[:, :others, others:] = sums[:, start:, width:]
        rest[:, others:, :others] = sums[:, start:, width:].mT
        cross: Floats | list[Any] = np.ascontiguousarray(sums[:, :start, width:])
        if others:
            first, second, pairs = self._pairs
            values, split = np.broadcast_to((pairs @ weights).T, (count, len(first))), np.searchsorted(first, start)
            rest[:, first[split:] - start, second[split:]] = values[:, split:]
            places = (first[:split], second[:split])
            if is_worth_filling(start * others, int(split)):
                cross = np.concatenate([np.zeros((count, start, others)), cross], axis=2)
                cross[:, *places] = values[:, :split]
            else:
                csr, parts = sparse().csr_array, zip(values[:, :split], cross, strict=True)
                cross = [sparse().hstack([csr((a, places), (start, others)), csr(b)], "csr") for a, b in parts]
        blocks, each = sums[:, :start, :width].reshape(count, -1, width, width), slice(None)
        return GroupProducts(blocks, each, np.ones(start // width), cross, cross, each, rest, others)
