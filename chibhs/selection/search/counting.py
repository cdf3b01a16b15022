"""How many subsets of each size respect heredity, and how many of those hold each term."""

import numpy as np
from scipy.linalg import toeplitz
from scipy.sparse.csgraph import connected_components
from scipy.special import comb

from chibhs.arrays import Bools, Floats
from chibhs.errors import LimitError

# The count can take exponential time, so it is refused after this many distinct cases, which take seconds.
_MOST_CASES = 3_000
# Each case keeps a table of about its terms squared, so this bounds the memory at about 800 MB.
_MOST_VALUES = 100_000_000


def count_subsets(needs: Bools) -> Floats:
    """Count the subsets that respect heredity, as (terms + 1, terms + 1).

    Column k is for subsets of k terms. Row t counts those that hold term t, and the last row all of them. `needs` is
    (terms, terms), and `needs[t, s]` says that t may be held only with s. It must be transitive.
    """
    return _Counter()(needs)


class _Counter:
    """A recursion that splits the terms into unrelated groups, or else decides the most needed one both ways.

    The interactions of a formula are regular, so the same few cases recur and are remembered.
    """

    def __init__(self) -> None:
        self._known: dict[tuple[int, bytes], Floats] = {}
        self._values = 0

    def __call__(self, needs: Bools) -> Floats:
        if not needs.any():
            return _unrelated(len(needs))
        key = (len(needs), np.packbits(needs).tobytes())
        if key not in self._known:
            self._values += needs.size
            if len(self._known) > _MOST_CASES or self._values > _MOST_VALUES:
                raise LimitError(
                    "These interactions overlap in too many ways to count the models that respect heredity, "
                    "which the model prior needs. Keep only those of low order, as in (a + b + c + d + e + f)^2."
                )
            groups, group_of = connected_components(needs, directed=False)
            # Terms that stand alone are counted together.
            group_of[~(needs.any(axis=0) | needs.any(axis=1))] = -1
            self._known[key] = self._split(needs, group_of) if groups > 1 else self._branch(needs)
        return self._known[key]

    def _split(self, needs: Bools, group_of: np.ndarray) -> Floats:
        """Unrelated groups are chosen independently, so their counts by size convolve."""
        counts, order = _unrelated(0), np.argsort(group_of, kind="stable")
        for group in np.unique(group_of):
            members = group_of == group
            more = self(needs[members][:, members])
            counts = np.vstack([_convolve(counts[:-1], more[-1]), _convolve(more, counts[-1])])
        ordered: Floats = counts[np.append(np.argsort(order), -1)]
        return ordered

    def _branch(self, needs: Bools) -> Floats:
        """Add the subsets that hold the most needed term to those that lack it, and so lack all that need it."""
        term, size = int(needs.sum(axis=0).argmax()), len(needs)
        others = np.arange(size) != term
        survivors = others & ~needs[:, term]
        counts = np.zeros((size + 1, size + 1))
        counts[np.append(others, True), 1:] = self(needs[others][:, others])
        counts[term] = counts[-1]
        counts[np.append(survivors, True), : survivors.sum() + 1] += self(needs[survivors][:, survivors])
        return counts


def _unrelated(terms: int) -> Floats:
    """With no heredity, C(terms, k) subsets have k terms, and a share k / terms of them hold any one."""
    sizes = np.arange(terms + 1)
    counts = np.tile(comb(terms, sizes), (terms + 1, 1)).astype(np.float64)
    counts[:-1] *= sizes / max(terms, 1)
    return counts


def _convolve(rows: Floats, kernel: Floats) -> Floats:
    padding = np.zeros(rows.shape[1] - 1)
    product: Floats = rows @ toeplitz(np.append(kernel[0], padding), np.append(kernel, padding))
    return product
