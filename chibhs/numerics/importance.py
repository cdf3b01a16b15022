"""Estimates of normalising constants from importance weights, with their errors and the checks on them.

If w = p / q for two densities that lack their constants, the mean of w under q is the ratio of those constants.
`one_sided` and `two_sided` estimate that ratio between a lower run, which samples q, and an upper one, which samples p.
`WeightSums` does so for many subsets that share their draws, `ImportanceSampler` adds draws until an estimate is
precise enough, and `lower_bound` holds however poor q is.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from chibhs.arrays import Bools, Floats, Ints, softplus
from chibhs.errors import NumericalError
from chibhs.numerics.budget import Budget
from chibhs.numerics.diagnostics import NO_TAIL, pareto_k
from chibhs.numerics.quadrature import log_sum_exp
from chibhs.variates.systematic import systematic_sample

# Terms have no tail to speak of unless the largest exceeds their mean by this share of it.
_LEAST_TAIL = 0.75
# Past this Pareto shape a mean of weights converges too slowly to be believed (Vehtari and others, 2024).
_HEAVIEST_TAIL = 0.7
# The shape of a short tail says little, so it counts only once the largest weight, over their mean, is this many times
# the root of their number.
_LONG_TAIL = 0.5
# Draws for a tail grow by a factor in this range, so that it takes few rounds, and a first variance does not decide it.
_GROWTH = (1.3, 12.0)
# Weights with a larger variance than this, over their mean's square, get no such draws, since they will be given up.
_HOPELESS_VARIANCE = 3.0
# Work is planned for this share of the target error, so that one round usually reaches it.
MARGIN = 0.9
# A lower bound is above log Z with a chance of at most exp(-14), which is under one in a million.
_BOUND_NATS = 14.0
# With this many batches, that safety lowers the bound by under one nat.
BOUND_BATCHES = 16
# A cap on Newton's steps for the bridge's equation.
_MOST_BRIDGE_STEPS = 200
# They end at a change in the log ratio that is far below its Monte Carlo error.
_BRIDGE_TOLERANCE = 1e-4
# The equation's slope nears 0 where the runs hardly overlap, and this floor keeps a step from leaping.
_LEAST_BRIDGE_SLOPE = 0.7
_POOR_COVER = "The points cover the scales' law poorly, so the estimate may be much further out than its error says."

# The batches behind each error of `WeightSums`, which is then itself good to about 9%.
BATCHES = 64
# A mean weight is believed if it rests on this many effective draws,
_LEAST_ESS = 50.0
# and no one draw has more than this share of it. A few large weights would make its error unreliable too.
_LARGEST_SHARE = 0.08


class Ratio(NamedTuple):
    """An estimate of the log ratio of two runs' normalising constants.

    Attributes:
        lower, upper: a term for each draw of each run. To first order the error of `log_value` is the mean of `lower`
            plus the mean of `upper`. A one-sided estimate has no `upper`.
        overlap: 1 if the two runs have the same law, and 0 if they never meet.
        support: the effective sample size, (sum w)^2 / sum w^2, on the side where it is smaller.
    """

    log_value: float
    lower: Floats
    upper: Floats | None
    overlap: float
    support: float

    @property
    def pareto_k(self) -> float:
        """The Pareto shape of the heavier of the tails of the terms that the two runs average.

        Terms that are all near their mean have no tail, whatever the shape of their tiny differences.
        """
        sides = [self.lower] if self.upper is None else [self.lower, -self.upper]
        return max(pareto_k(terms) if terms.max() > _LEAST_TAIL else NO_TAIL for terms in sides)


def _normalise(log_terms: Floats) -> tuple[float, Floats]:
    """The log of the terms' mean, and the terms over their mean."""
    top = log_terms.max()
    if not np.isfinite(top):
        raise NumericalError("The weights of a run are not finite. Check the data and priors for extreme values.")
    terms = np.exp(log_terms - top)
    mean = terms.mean()
    return float(top + np.log(mean)), terms / mean


def _support(relative: Floats) -> float:
    return float(relative.size / np.mean(relative**2))


def one_sided(log_weights: Floats) -> Ratio:
    """Estimate the ratio by the mean weight in the lower run, as in Chib (1995). The array may have any shape."""
    log_mean, relative = _normalise(log_weights)
    return Ratio(log_mean, relative - 1, None, float(np.mean(2 * relative / (relative + 1))), _support(relative))


def two_sided(lower: Floats, upper: Floats, size_ratio: float) -> Ratio:
    """Estimate the ratio by Meng and Wong's (1996) optimal bridge, from the log weights in both runs.

    `size_ratio` is the upper run's effective size over the lower's. With f = expit(log w - log r + log size_ratio), the
    estimate r solves

        mean(f in the lower run) = size_ratio * mean(1 - f in the upper run).
    """
    tilt = np.log(size_ratio)
    # A bound in sigma can give most of the lower run's draws a weight of 0, and some of the upper's an infinite one.
    log_value = (
        float(np.median(np.where(np.isneginf(lower), upper.min(), lower)) + np.median(upper[upper < np.inf])) / 2
    )
    for _ in range(_MOST_BRIDGE_STEPS):
        log_below, below = _normalise(-softplus(log_value - tilt - lower))
        log_above, above = _normalise(-softplus(upper - log_value + tilt))
        slope = 2 - np.exp(log_below) * np.mean(below**2) - np.exp(log_above) * np.mean(above**2)
        change = (log_below - log_above - tilt) / max(slope, _LEAST_BRIDGE_SLOPE)
        log_value += float(change)
        if abs(change) < _BRIDGE_TOLERANCE:
            break
    overlap = np.mean(2 * np.exp(-softplus(log_value - lower)))
    return Ratio(log_value, below - 1, 1 - above, min(float(overlap), 1.0), min(_support(below), _support(above)))


class WeightSums:
    """Running sums of the importance weights of many subsets, from which their evidences and errors are read.

    Draw i goes to batch i modulo `BATCHES`, whichever subsets it serves. So the batches are independent, and within one
    the subsets have the correlation that their draws give them. To avoid overflow, each subset's weights are kept over
    its largest.
    """

    def __init__(self, subsets: int) -> None:
        # One array, so that Ctrl-C cannot leave a subset half updated.
        self._table = np.zeros((subsets, 3 + BATCHES))
        self.counts, self._peaks, self._squares = self._table[:, :3].T
        self._sums = self._table[:, 3:]
        self._peaks[:] = -np.finfo(float).max

    def add(self, rows: Ints, log_weights: Floats) -> None:
        """Add `log_weights` of (rows, draws) to the subsets `rows`.

        The draws must be a multiple of `BATCHES`. One NaN spoils its subset.
        """
        peaks = np.maximum(self._peaks[rows], log_weights.max(axis=1))
        earlier, weights = np.exp(self._peaks[rows] - peaks), np.exp(log_weights - peaks[:, None])
        squares = earlier**2 * self._squares[rows] + np.vecdot(weights, weights)
        sums = earlier[:, None] * self._sums[rows] + weights.reshape(len(rows), -1, BATCHES).sum(axis=1)
        self._table[rows] = np.column_stack([self.counts[rows] + weights.shape[1], peaks, squares, sums])

    @property
    def _totals(self) -> Floats:
        totals = self._sums.sum(axis=1)
        return np.where(totals > 0, totals, np.nan)

    @property
    def log_means(self) -> Floats:
        """Each subset's log mean weight, which is -inf if it has had no draws or has been spoilt."""
        means = self._peaks + np.log(self._totals / np.maximum(self.counts, 1))
        return np.where(np.isfinite(means), means, -np.inf)

    @property
    def deviations(self) -> Floats:
        """The batches' deviations, as (subsets, batches). Two rows' product is the covariance of their log means."""
        excess = self._sums / self._totals[:, None] - 1 / BATCHES
        deviations: Floats = np.where(np.isnan(excess), 0.0, excess) * np.sqrt(BATCHES / (BATCHES - 1))
        return deviations

    @property
    def is_trusted(self) -> Bools:
        """Whether each subset's mean rests on enough draws for its error to be believed."""
        totals = self._totals
        is_trusted: Bools = (totals**2 >= _LEAST_ESS * self._squares) & (totals * _LARGEST_SHARE >= 1)
        return is_trusted


@dataclass(frozen=True)
class Diagnostics:
    """The worst value of each check over all the runs behind an estimate.

    `pareto_k` is the shape of the upper tail of the weights that are averaged, and None in older saved results.
    """

    draws: int
    rhat: float
    ess: float
    overlap: float
    pareto_k: float | None = None


def resample(rng: np.random.Generator, log_weights: Floats, count: int) -> Ints:
    """Draw `count` indices by weight, for fitting a proposal.

    Of N weights the largest sqrt(N) are cut to one level, so that no few of them decide the fit.
    """
    level = np.sort(log_weights)[-int(np.sqrt(len(log_weights)))]
    return systematic_sample(rng, np.exp(np.minimum(log_weights - level, 0.0)), count)


class Integral(NamedTuple):
    """The log of an integral, with its standard error. One by quadrature has no error and no `diagnostics`.

    `doubt` is a reason not to believe the error, or is empty.
    """

    log_value: float
    se: float = 0.0
    diagnostics: Diagnostics | None = None
    doubt: str = ""


class ImportanceSampler(ABC):
    """Estimates Z by the mean of w = p(theta) / q(theta) over draws from q, and says whether to believe its error.

    A subclass makes the draws, and keeps their `log_weights`. `seconds` is the nominal cost of one.
    """

    log_weights: Floats

    def __init__(self, seconds: float, budget: Budget) -> None:
        self.seconds, self.budget = seconds, budget

    @abstractmethod
    def grow(self, factor: float) -> bool:
        """Add draws, to about this many times as many; or give False if the budget allows none."""

    @abstractmethod
    def standard_error(self, deviations: Floats) -> float:
        """Return the standard error of the mean of w / Z - 1, given those values in the shape of `log_weights`."""

    @property
    @abstractmethod
    def least_support(self) -> float:
        """The fewest effective draws, (sum w)^2 / sum w^2, that show q to be close to p."""

    def draws_for(self, variance: float) -> float:
        """The fewest draws that would show the tail of weights with this variance, over their mean's square."""
        return 0.0

    def integral(self) -> Integral:
        """Estimate Z, which is in doubt if too few draws carry it, or the weights have a heavy tail.

        It is judged only once there are enough draws, since giving up at the first large weight would leave the runs
        that are too low.
        """
        while True:
            mean, count = one_sided(self.log_weights), self.log_weights.size
            factor = self.draws_for(variance := count / mean.support - 1) / count
            if not (factor > 1 and variance <= _HOPELESS_VARIANCE and self.grow(np.clip(factor, *_GROWTH))):
                break
        is_heavy = (tail := mean.pareto_k) > _HEAVIEST_TAIL and mean.lower.max() > _LONG_TAIL * np.sqrt(count)
        doubt = _POOR_COVER if is_heavy or mean.support < self.least_support else ""
        diagnostics = Diagnostics(count, 1.0, mean.support, mean.overlap, tail)
        return Integral(mean.log_value, self.standard_error(mean.lower), diagnostics, doubt)

    def integrate(self, target_se: float) -> Integral:
        """Add draws until the error is within the target, there is a doubt, or the budget is used."""
        while (found := self.integral()).se > target_se and not found.doubt:
            factor = (found.se / (MARGIN * target_se)) ** 2
            self.budget.expect(self.log_weights.size * self.seconds * (factor - 1))
            if not self.grow(factor):
                break
        return found


def lower_bound(log_weights: Floats) -> float:
    """Return a probable lower bound on log Z from independent importance weights, however poor their proposal.

    The product of K batches' mean weights has the mean Z^K. By Markov's inequality the mean of their logs is therefore
    above log Z + d with a chance of at most exp(-K d).
    """
    batches = log_weights[: len(log_weights) // BOUND_BATCHES * BOUND_BATCHES].reshape(BOUND_BATCHES, -1)
    if not np.isfinite(batches.max(axis=1)).all():
        return -np.inf
    return float(log_sum_exp(batches).mean() - np.log(batches.shape[1]) - _BOUND_NATS / BOUND_BATCHES)
