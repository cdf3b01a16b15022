"""The posterior of log g in many models at once. It has one mode, so bisection finds where its mass lies."""

from collections.abc import Callable

import numpy as np

from chibhs.arrays import Bools, Floats, Ints
from chibhs.errors import NumericalError
from chibhs.quadrature import log_sum_exp

_WIDEST_LOG_G = 300.0
_NEGLIGIBLE_NATS = 25.0
# The trapezoid rule's error is about the square of its difference from the rule with half the nodes.
_AGREEMENT = 1e-5
_MOST_REJECTION_ROUNDS = 1000


def given_log_g(log_g: Floats, unexplained: Floats, rank: Ints, n: int) -> Floats:
    """The log Bayes factor at a fixed g, in a form that keeps its digits as R^2 nears 0 or 1."""
    g = np.exp(log_g)
    factor: Floats = -0.5 * np.log1p(g) * rank - (n - 1) / 2 * np.log((1 + g * unexplained) / (1 + g))
    return factor


def _bisect(holds: Callable[[Floats], Bools], inside: Floats, outside: Floats, steps: int) -> Floats:
    """A point just past where `holds` stops being true, on the way from `inside` to `outside`."""
    for _ in range(steps):
        middle = (inside + outside) / 2
        within = holds(middle)
        inside, outside = np.where(within, middle, inside), np.where(within, outside, middle)
    return outside


class LogGPosterior:
    """One density for each entry of `unexplained` and `rank`."""

    def __init__(self, log_prior: Callable[[Floats], Floats], unexplained: Floats, rank: Ints, n: int) -> None:
        self._log_prior, self._unexplained, self._rank, self._n = log_prior, unexplained, rank, n
        edge = np.full(len(rank), _WIDEST_LOG_G)
        mode = _bisect(lambda at: self._log_density(at + 1e-3) > self._log_density(at - 1e-3), -edge, edge, 20)
        self._peak = self._log_density(mode)
        self._lower, self._upper = (
            _bisect(lambda at: self._log_density(at) > self._peak - _NEGLIGIBLE_NATS, mode, side, 12)
            for side in (-edge, edge)
        )

    def _log_density(self, log_g: Floats, which: Ints | slice = slice(None)) -> Floats:
        fit = given_log_g(log_g, self._unexplained[which], self._rank[which], self._n)
        return fit + self._log_prior(log_g)

    def _across(self, fractions: Floats, which: Ints) -> Floats:
        return self._lower[which] + (self._upper - self._lower)[which] * fractions

    def log_total(self) -> Floats:
        """The log Bayes factor, by the trapezoid rule with the step halved until it has converged."""
        which, nodes = np.arange(len(self._peak)), 16

        def log_mean_at_midpoints(fractions: Floats) -> Floats:
            values = self._log_density(self._across(fractions[:, None], which), which)
            mean: Floats = log_sum_exp(values, axis=0) - np.log(len(fractions))
            return mean

        log_mean, agreed = log_mean_at_midpoints(np.arange(nodes) / nodes), np.zeros(len(which))
        while len(which) and nodes <= 2**14:
            between = log_mean_at_midpoints((np.arange(nodes) + 0.5) / nodes)
            # Two rules can agree by chance, so the two before them must have been close as well.
            gap = np.abs(between - log_mean[which])
            settled = (gap < _AGREEMENT) & (agreed[which] > 0)
            agreed[which] = gap < 0.03
            log_mean[which] = np.logaddexp(log_mean[which], between) - np.log(2)
            which, nodes = which[~settled], 2 * nodes
        total: Floats = log_mean + np.log(self._upper - self._lower)
        return total

    def draw(self, rng: np.random.Generator) -> Floats:
        """By rejection under the peak's height, which accepts at least about one proposal in 30."""
        drawn, which = np.empty(len(self._peak)), np.arange(len(self._peak))
        for _ in range(_MOST_REJECTION_ROUNDS):
            drawn[which] = self._across(rng.random(len(which)), which)
            shortfall = self._peak[which] - self._log_density(drawn[which], which)
            which = which[~(rng.standard_exponential(len(which)) > shortfall)]
            if not len(which):
                return drawn
        raise NumericalError("The posterior of g left the range of floating point.")
