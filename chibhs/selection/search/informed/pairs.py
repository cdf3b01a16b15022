"""The search for two terms that matter only together, as nearly equal columns do if their difference matters.

With s for the correlations of two columns with the residual and r for their own, all after the model's terms are
projected out, the pair explains this share of the residual beyond what the better of the two does alone:

    (s_i^2 + s_j^2 - 2 r s_i s_j) / (1 - r^2) - max(s_i^2, s_j^2).
"""

import numpy as np

from chibhs.arrays import Bools, Floats
from chibhs.selection.search.informed.columns import Columns
from chibhs.selection.search.informed.slots import LEAST_LEFT

# Pairs are sought within runs of this many terms, which overlap by half, so the work is linear in the terms.
_RUN = 1000
# Where there are more terms than one run holds, the runs are this long. Terms that are much alike are then neighbours.
_SHORT_RUN = 200
# Two columns can hide each other's effect only if they are at least this correlated.
_LEAST_CORRELATION = 0.7
# Among m terms the best pair's squared z-score is seldom above this times log m by chance.
_CHANCE = 4.0


def hidden_pair(columns: Columns, response: Floats, held: Bools, rows: int) -> tuple[int, int] | None:
    """Return the pair that gains most from each other beside the `held` terms, if chance can hardly explain it."""
    left, singular, _ = np.linalg.svd(columns.matrix[held].T, full_matrices=False)
    basis = left[:, singular**2 > LEAST_LEFT * columns.squared_lengths.max()]
    residual = response - basis @ (basis.T @ response)
    residual /= max(float(np.linalg.norm(residual)), np.finfo(float).tiny)
    run = _RUN if columns.count <= _RUN else _SHORT_RUN
    best, pair = _CHANCE * np.log(columns.count + 1) / (rows - basis.shape[1]), None
    for start in range(0, max(columns.count - run, 0) + run // 2, run // 2):
        part = columns.matrix[start : start + run]
        rest = part - part @ basis @ basis.T
        squares = np.vecdot(rest, rest)
        rest /= np.sqrt(np.where(squares > LEAST_LEFT * np.vecdot(part, part), squares, np.inf))[:, None]
        scores, correlations = rest @ residual, np.triu(rest @ rest.T, 1)
        first, second = np.nonzero((np.abs(correlations) > _LEAST_CORRELATION) & (1 - correlations**2 > LEAST_LEFT))
        one, two, r = scores[first], scores[second], correlations[first, second]
        gains = (one**2 + two**2 - 2 * r * one * two) / (1 - r**2) - np.maximum(one**2, two**2)
        if gains.max(initial=0.0) > best:
            best, pair = gains.max(), (start + int(first[gains.argmax()]), start + int(second[gains.argmax()]))
    return pair
