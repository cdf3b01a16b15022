"""The integral over g that gives the Bayes factor under a mixture of g-priors (Liang and others, 2008).

Against the intercept alone, a model whose columns have rank k has

    BF(g) = (1 + g)^((n - 1 - k) / 2) (1 + g (1 - R^2))^(-(n - 1) / 2),    BF = integral of BF(g) p(g) dg.

`LogGPosterior` integrates that, or draws g, for many models at once. `BayesFactorTable` interpolates the integral, for
searches of millions of subsets. Throughout, `unexplained` is 1 - R^2, and it and `rank` have an entry for each model.
"""

from collections.abc import Callable

import numpy as np

from chibhs.arrays import Bools, Floats, Ints
from chibhs.errors import NumericalError
from chibhs.numerics.quadrature import NEGLIGIBLE_NATS, log_integral

# log g is sought within this of 0, where g and its products stay in the range of floating point.
_WIDEST_LOG_G = 300.0
# Bisections of that range for the mode, which place it to within 0.001.
_MODE_BISECTIONS = 20
# Bisections for each end of the mass. An end errs outwards, so it can be rougher.
_END_BISECTIONS = 12
# The range then fits each peak closely, so the first rule of the quadrature needs few nodes.
_FIRST_NODES = 17
# About one proposal in 30 or more is accepted, so chance alone all but never reaches this.
_MOST_REJECTION_ROUNDS = 1000

# The table covers ranks up to this, to bound its memory. Models beyond it are integrated directly.
_LARGEST_RANK = 200
# Likewise it covers log(1 + n R^2 / (1 - R^2)) up to this, which only a nearly exact fit exceeds.
_LARGEST_SIGNAL = 30.0
# The four neighbouring nodes that a cubic passes through.
_STENCIL = np.arange(4)
# Models are interpolated this many at a time, to keep the temporary arrays small.
_CHUNK = 2**15


def given_log_g(log_g: Floats, unexplained: Floats, rank: Ints, n: int) -> Floats:
    """Return log BF(g), in a form that keeps its digits as R^2 nears 0 or 1."""
    g = np.exp(log_g)
    factor: Floats = -0.5 * np.log1p(g) * rank - (n - 1) / 2 * np.log((1 + g * unexplained) / (1 + g))
    return factor


def _bisect(holds: Callable[[Floats], Bools], inside: Floats, outside: Floats, steps: int) -> Floats:
    """Return a point just past where `holds` stops being true, on the way from `inside` to `outside`."""
    for _ in range(steps):
        middle = (inside + outside) / 2
        within = holds(middle)
        inside, outside = np.where(within, middle, inside), np.where(within, outside, middle)
    return outside


class LogGPosterior:
    """The posterior of log g in each of many models, given the density `log_prior` of log g.

    It has one mode, so bisection finds that mode and then the range that holds the mass.
    """

    def __init__(self, log_prior: Callable[[Floats], Floats], unexplained: Floats, rank: Ints, n: int) -> None:
        self._log_prior, self._unexplained, self._rank, self._n = log_prior, unexplained, rank, n
        edge = np.full(len(rank), _WIDEST_LOG_G)
        mode = _bisect(
            lambda at: self._log_density(at + 1e-3) > self._log_density(at - 1e-3), -edge, edge, _MODE_BISECTIONS
        )
        self._peak = self._log_density(mode)
        self._lower, self._upper = (
            _bisect(lambda at: self._log_density(at) > self._peak - NEGLIGIBLE_NATS, mode, side, _END_BISECTIONS)
            for side in (-edge, edge)
        )

    def _log_density(self, log_g: Floats, which: Ints | slice = slice(None)) -> Floats:
        fit = given_log_g(log_g, self._unexplained[which], self._rank[which], self._n)
        return fit + self._log_prior(log_g)

    def log_total(self) -> Floats:
        """Return each model's log Bayes factor, which is the log of this posterior's normalising constant."""
        return log_integral(
            lambda log_g, which: self._log_density(log_g.T, which).T, self._lower, self._upper, _FIRST_NODES
        )

    def draw(self, rng: np.random.Generator) -> Floats:
        """Draw one log g for each model, by rejection from a uniform law on its range."""
        drawn, which = np.empty(len(self._peak)), np.arange(len(self._peak))
        for _ in range(_MOST_REJECTION_ROUNDS):
            drawn[which] = rng.uniform(self._lower[which], self._upper[which])
            shortfall = self._peak[which] - self._log_density(drawn[which], which)
            which = which[~(rng.standard_exponential(len(which)) > shortfall)]
            if not len(which):
                return drawn
        raise NumericalError("The posterior of g left the range of floating point.")


def _nodes_per_unit(rank: Ints) -> Floats:
    """Return how closely the nodes lie. The Bayes factor bends where n R^2 passes the rank, more so as that grows."""
    nodes: Floats = 20 * np.sqrt(rank + 4.0)
    return nodes


class BayesFactorTable:
    """The log Bayes factor by cubic interpolation for each rank, to within 1e-6 of the function `exact`.

    The nodes are evenly spaced in log(1 + n R^2 / (1 - R^2)), and are computed when first needed. They hold the log
    Bayes factor less its leading part, -(n - 1 - rank) / 2 log(1 - R^2).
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
        """Evaluate Newton's form of the cubic through the four nodes from `first`, at `place` steps beyond it."""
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
