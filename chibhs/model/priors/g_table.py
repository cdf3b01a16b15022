"""The Bayes factors of a mixture of g-priors for millions of subsets, by cubic interpolation for each rank."""

from collections.abc import Callable

import numpy as np

from chibhs.arrays import Floats, Ints

_LARGEST_RANK = 200
_LARGEST_SIGNAL = 30.0
_STENCIL = np.arange(4)
_CHUNK = 2**15


def _nodes_per_unit(rank: Ints) -> Floats:
    """The factor bends where n R^2 passes the rank, and does so more sharply as the rank grows."""
    nodes: Floats = 20 * np.sqrt(rank + 4.0)
    return nodes


class BayesFactorTable:
    """Within 1e-6 of `exact`. Nodes are even in log(1 + n R^2 / (1 - R^2)), and computed when first needed.

    They hold the log Bayes factor less its leading part, -(n - 1 - rank) / 2 log(1 - R^2).
    """

    def __init__(self, exact: Callable[[Floats, Ints], Floats], n: int) -> None:
        self._exact, self._n = exact, n
        self._density = _nodes_per_unit(np.arange(_LARGEST_RANK + 1))
        self._row_length = int(_LARGEST_SIGNAL * self._density[-1]) + len(_STENCIL)
        self._nodes = np.full((_LARGEST_RANK + 1) * self._row_length, np.nan)

    def __call__(self, unexplained: Floats, rank: Ints) -> Floats:
        factor = np.empty(len(rank))
        for part in (slice(start, start + _CHUNK) for start in range(0, len(rank), _CHUNK)):
            factor[part] = self._evaluate(unexplained[part], rank[part])
        return factor

    def _evaluate(self, unexplained: Floats, rank: Ints) -> Floats:
        n = self._n
        beyond = (rank > _LARGEST_RANK) | (unexplained < n / (n + np.expm1(_LARGEST_SIGNAL)))
        if not beyond.any():
            return self._interpolate(np.minimum(unexplained, 1.0), rank)
        factor = np.empty(len(rank))
        factor[beyond] = self._exact(unexplained[beyond], rank[beyond])
        factor[~beyond] = self._evaluate(unexplained[~beyond], rank[~beyond])
        return factor

    def _leading(self, unexplained: Floats, rank: Ints) -> Floats:
        part: Floats = (rank - (self._n - 1)) * 0.5 * np.log(unexplained)
        return part

    def _interpolate(self, unexplained: Floats, rank: Ints) -> Floats:
        place = np.log(1 + self._n * (1 - unexplained) / unexplained) * self._density[rank]
        first = np.maximum(place.astype(np.intp) - 1, 0)
        place -= first
        first += rank * self._row_length
        value = self._cubic(first, place)
        if (missing := np.isnan(value)).any():
            self._fill(np.unique(np.unique(first[missing])[:, None] + _STENCIL))
            value[missing] = self._cubic(first[missing], place[missing])
        return value + self._leading(unexplained, rank)

    def _cubic(self, first: Ints, place: Floats) -> Floats:
        """Newton's form through the four nodes from `first`, at `place` steps beyond it."""
        a, b, c, d = (self._nodes[shift:].take(first) for shift in _STENCIL)
        slope, middle = b - a, c - b
        bend, twist = middle - slope, d - a - 3 * middle
        value: Floats = a + place * (slope + (place - 1) * (bend / 2 + (place - 2) * twist / 6))
        return value

    def _fill(self, nodes: Ints) -> None:
        nodes = nodes[np.isnan(self._nodes[nodes])]
        rank, place = np.divmod(nodes, self._row_length)
        unexplained = self._n / (self._n + np.expm1(place / self._density[rank]))
        self._nodes[nodes] = self._exact(unexplained, rank) - self._leading(unexplained, rank)
