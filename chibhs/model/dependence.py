"""A g-prior applies to the span of its columns, so it needs their rank, and which of them are dependent."""

from contextlib import suppress
from typing import NamedTuple, Self

import numpy as np

from chibhs.arrays import Bools, Floats, blocks_of, centred, upper_factor
from chibhs.data.design import Design

# A unit column that lies closer than this to the span of the others depends on them.
# The square of that distance would be lost to rounding in the cross products.
DEPENDENCE_TOLERANCE = 1e-8
# A share of a unit vector that is more than rounding leaves.
_INVOLVED = 1e-6
# Centring makes a few copies of what it is given, so a large design is taken in blocks of this many numbers.
_BLOCK_VALUES = 2**19
# With twice as many columns as rows, the smallest singular value is far from 0 unless the columns are much alike.
_COLUMNS_A_ROW = 2
# An eigenvalue of UU' above this is not rounding error, and is far above the square of any tolerance for a rank.
_LEAST_EIGENVALUE = 1e-6
# So many columns of a wide matrix are projected by one product, which is far quicker than one for each.
_PROJECTED_TOGETHER = 64


def unit_columns(design: Design) -> tuple[Floats, Floats]:
    """Return the centred and weighted columns at unit length, and the lengths they had. A constant column stays 0."""
    unit, lengths = np.empty(design.matrix.shape, order="F"), np.empty(design.p)
    for block in blocks_of(design.p, design.n, _BLOCK_VALUES):
        unit[:, block], lengths[block] = _unit_part(design, block)
    return unit, lengths


def _unit_part(design: Design, columns: slice) -> tuple[Floats, Floats]:
    return _at_unit_length(design.weighted(centred(design.matrix[:, columns], design.weights)))


def surely_fits_anything(design: Design) -> bool:
    """Say whether there are n columns or more, whose rank once centred is plainly n - 1. False leaves that open.

    With U the unit columns and w the unit vector that centring removes, it is so if UU' + ww' less a margin times I
    has a Cholesky factor. More columns only raise the eigenvalues, so a sample of them usually proves it in O(n^3).
    """
    n, p = design.n, design.p
    if p < n:
        return False
    removed, stride = design.weighted(np.ones(n)), max(1, p // (_COLUMNS_A_ROW * n))
    products = np.outer(removed, removed / (removed @ removed)) - _LEAST_EIGENVALUE * np.eye(n)
    for start in range(stride):
        unit = _unit_part(design, slice(start, None, stride))[0]
        products += unit @ unit.T
        with suppress(np.linalg.LinAlgError):
            np.linalg.cholesky(products)
            return True
    return False


def _at_unit_length(columns: Floats) -> tuple[Floats, Floats]:
    lengths = np.maximum(np.linalg.norm(columns, axis=0), np.finfo(float).tiny)
    return columns / lengths, lengths


def spanning(unit: Floats) -> Bools:
    """Mark the columns that those before them do not determine, in unit columns of shape (..., rows, columns)."""
    root = upper_factor(unit)
    rows, count = root.shape[-2:]
    kept = np.ones((*root.shape[:-2], count), dtype=bool)
    if rows == count and (np.abs(np.diagonal(root, axis1=-2, axis2=-1)) >= DEPENDENCE_TOLERANCE).all():
        return kept
    if root.ndim == 2 and count > max(rows, _PROJECTED_TOGETHER):
        return _spanning_by_blocks(root)
    # Past a dependent column the factor's pivots are no longer distances from the span, so project afresh.
    rest = root.copy()
    for j in range(count):
        length = np.linalg.norm(rest[..., j], axis=-1)
        kept[..., j] = length >= DEPENDENCE_TOLERANCE
        if kept[..., j].any():
            direction = rest[..., j] / np.where(kept[..., j], length, np.inf)[..., None]
            rest[..., j:] -= direction[..., None] * (direction[..., None, :] @ rest[..., j:])
    return kept


def _spanning_by_blocks(unit: Floats) -> Bools:
    """Block Gram-Schmidt, with each projection done twice to keep the basis orthogonal."""
    kept, basis = np.zeros(unit.shape[1], dtype=bool), unit[:, :0]
    for block in blocks_of(len(kept), 1, _PROJECTED_TOGETHER):
        rest = unit[:, block] - basis @ (basis.T @ unit[:, block])
        if (np.linalg.norm(rest, axis=0) >= DEPENDENCE_TOLERANCE).any():
            kept[block] = spanning(rest)
            new = np.linalg.qr(rest[:, kept[block]])[0]
            basis = np.hstack([basis, np.linalg.qr(new - basis @ (basis.T @ new))[0]])
    return kept


class Dependence(NamedTuple):
    """A linear dependence among a design's columns. `terms` take part in it, and `last` is one that could go.

    `span` is (rank, columns), with orthonormal rows: the combinations of the unit columns' coefficients that the data
    identify. `lengths` are those of the columns before they were scaled.
    """

    terms: list[str]
    last: str
    span: Floats
    lengths: Floats

    @classmethod
    def of(cls, design: Design, few_rows: Floats | None = None) -> Self | None:
        """Find the dependence, or return None if the columns have full rank.

        `few_rows`, if given, have the cross products of the centred columns, and save a pass over the data.
        """
        unit, lengths = unit_columns(design) if few_rows is None else _at_unit_length(few_rows)
        kept = spanning(root := upper_factor(unit))
        if kept.all():
            return None
        span = np.linalg.svd(root, full_matrices=False)[2][: kept.sum()]
        involved = ~kept | (1 - np.sum(span**2, axis=0) > _INVOLVED**2)
        names = np.repeat([term.name for term in design.terms], design.widths)
        return cls(list(dict.fromkeys(names[involved].tolist())), str(names[~kept][0]), span, lengths)

    @property
    def rank(self) -> int:
        return len(self.span)

    def identifies(self, contrasts: Floats) -> bool:
        """Say whether every row of `contrasts`, which is (count, columns), is an estimable function of the slopes."""
        rows = contrasts / self.lengths
        beside = rows - rows @ self.span.T @ self.span
        return bool((np.linalg.norm(beside, axis=1) <= _INVOLVED * np.linalg.norm(rows, axis=1)).all())
