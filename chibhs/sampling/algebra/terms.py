"""Between arrays with an entry a column and arrays with an entry a term, along axis 1."""

import numpy as np

from chibhs.arrays import Floats, Ints


def sum_by_term(by_column: Floats, widths: Ints) -> Floats:
    if by_column.shape[1] == len(widths):
        return by_column
    return np.add.reduceat(by_column, np.cumsum(widths) - widths, axis=1)


def spread_to_columns(by_term: Floats, widths: Ints) -> Floats:
    return by_term if widths.sum() == len(widths) else np.repeat(by_term, widths, axis=1)
