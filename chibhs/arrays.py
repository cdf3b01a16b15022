"""Names for the array types used throughout, and a few operations that every layer needs."""

from collections.abc import Iterable
from typing import TypeAlias, cast

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.intp]
Bools: TypeAlias = NDArray[np.bool_]

# A few arrays of this many numbers stay in a core's cache, and a pass over one takes far longer than a call of NumPy.
CACHED_VALUES = 2**15


def blocks_of(count: int, values_each: int, most_values: int = CACHED_VALUES) -> list[slice]:
    """Slices that cover `count` rows or columns, with at most `most_values` numbers in each if one fits in that."""
    step = max(1, most_values // max(values_each, 1))
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def centred(values: Floats, weights: Floats | None = None) -> Floats:
    """Each column less its mean: twice, since once leaves the rounding error of a large mean."""
    once = values - mean_of(values, weights)
    return once - mean_of(once, weights)


def mean_of(values: Floats, weights: Floats | None) -> Floats:
    """Of each column."""
    mean: Floats = values.mean(axis=0) if weights is None else weights @ values / weights.sum()
    return mean


def kronecker(matrices: Iterable[Floats]) -> Floats:
    product = np.ones((1, 1))
    for matrix in matrices:
        product = cast(Floats, np.kron(product, matrix))
    return product


def upper_factor(matrices: Floats) -> Floats:
    """R of the QR decomposition: a triangular matrix with the same cross products."""
    return cast(Floats, np.linalg.qr(matrices, mode="r"))


def softplus(value: Floats) -> Floats:
    """log(1 + exp(value)), faster than `numpy.logaddexp`."""
    result: Floats = np.maximum(value, 0) + np.log1p(np.exp(-np.abs(value)))
    return result


def sum_by_term(by_column: Floats, widths: Ints) -> Floats:
    """From an entry for each column to one for each term of these `widths`, along axis 1."""
    if by_column.shape[1] == len(widths):
        return by_column
    return np.add.reduceat(by_column, np.cumsum(widths) - widths, axis=1)
