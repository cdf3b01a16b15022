"""The evidence of a model with many rows: that of its Gaussian surrogate, times the mean exponential of the remainder.

The ladder or the bridge runs on the surrogate, at a cost that does not depend on the rows. Only the remainder reads
them, once for each draw, and its measured variance sets the number of those draws.
"""

import math
from dataclasses import replace
from typing import ClassVar

import numpy as np

from chibhs.arrays import Floats
from chibhs.estimators.base import Attempt, Cost, Estimator, setting_up_seconds
from chibhs.estimators.options import RunOptions
from chibhs.estimators.refine import ChainEstimator
from chibhs.estimators.result import Estimate, Ordinate
from chibhs.estimators.runs import MarkovRun
from chibhs.model.model import Model
from chibhs.numerics.budget import SECONDS_A_NOMINAL, Budget
from chibhs.numerics.diagnostics import unseen_variance
from chibhs.numerics.importance import ImportanceSampler, Integral
from chibhs.sampling.cost import likelihood_seconds
from chibhs.sampling.many_rows.surrogate import Surrogate, has_many_rows, surrogate_of

# Every estimate has this many draws of the remainder, which give its sd to about an eighth.
_FEWEST_DRAWS = 32
# Those are enough for weights with less variance than this, over their mean's square.
_SLIGHT_VARIANCE = 0.005
# Other weights are skewed, and a few of them that look precise are also low. So they get this many draws,
_DRAWS_FOR_A_TAIL = 256
# and this many more for each unit of that variance.
_DRAWS_A_VARIANCE = 1500
# With fewer effective draws than this share of all, the surrogate is too far from the posterior to be trusted.
_LEAST_SHARE = 0.4
# The remainder's share of the target error. The surrogate's run is cheap, but so are the draws that meet this.
_REMAINDER_SHARE = 0.6
# The sweeps between two draws of a chain. They cost little beside a pass, and leave the draws nearly independent.
_THINNING = 3
# For planning: the passes over the rows that Newton's method and the remainder usually take.
_USUAL_PASSES = 100


class ManyRows(Estimator):
    """Runs the estimator `inner` on the surrogate. It leaves the model to the next if the remainder is not small."""

    inner: ClassVar[type[Estimator]]

    @classmethod
    def around(cls, inner: type[Estimator]) -> "type[ManyRows]":
        return type(cls.__name__, (cls,), {"inner": inner})

    @classmethod
    def applies(cls, model: Model, options: RunOptions) -> bool:
        return has_many_rows(model) and cls.inner.applies(model, options)

    @classmethod
    def cost(cls, model: Model, options: RunOptions, columns: int) -> Cost:
        passes = _USUAL_PASSES * (1 + model.likelihood_parameters.size / 2) * likelihood_seconds(model)
        least = setting_up_seconds(model.design.n, columns) + passes
        calls = ChainEstimator.calls_seconds(model, columns) / (10 if options.rough else 1)
        return Cost(least, least + SECONDS_A_NOMINAL * calls)

    @classmethod
    def run(cls, attempt: Attempt) -> Estimate | None:
        rng, options, budget = attempt.stream("remainder"), attempt.options, attempt.budget
        if (surrogate := surrogate_of(rng, attempt.model, budget)) is None:
            return None
        inner = attempt.standing_in(surrogate.problem)
        remainder = _Remainder(rng, surrogate, inner.pilot, budget).integrate(_REMAINDER_SHARE * options.target_se)
        if remainder.doubt:
            return None
        left = max(options.target_se**2 - remainder.se**2, (1 - _REMAINDER_SHARE**2) * options.target_se**2)
        inner.options = replace(options, target_se=math.sqrt(left))
        if (found := cls.inner.run(inner)) is None:
            return None
        found = _corrected(found, surrogate, remainder)
        if found.se > options.target_se and not found.warnings:
            return replace(found, warnings=(budget.shortfall(found.se, options.target_se),))
        return found


def _corrected(found: Estimate, surrogate: Surrogate, remainder: Integral) -> Estimate:
    """Add the surrogate's constant to the likelihood's term of Chib's identity, and the remainder as a first rung."""
    assert remainder.diagnostics is not None
    draws, overlap, ordinates = remainder.diagnostics.draws, remainder.diagnostics.overlap, list(found.ordinates)
    if ordinates:
        ordinates[0] = replace(ordinates[0], log_density=ordinates[0].log_density + surrogate.log_constant)
        rung = Ordinate("posterior", "remainder", -remainder.log_value, remainder.se, draws, overlap)
        ordinates.insert([each.part for each in ordinates].index("posterior"), rung)
    value = found.log_evidence + surrogate.log_constant + remainder.log_value
    return replace(found, log_evidence=value, se=math.hypot(found.se, remainder.se), ordinates=tuple(ordinates))


class _Remainder(ImportanceSampler):
    """The remainders of draws from the surrogate's chains, which run on from the `pilot`, as (draws, chains)."""

    def __init__(self, rng: np.random.Generator, surrogate: Surrogate, pilot: MarkovRun, budget: Budget) -> None:
        super().__init__(surrogate.likelihood.seconds, budget)
        self._rng, self._surrogate, self._run = rng, surrogate, MarkovRun(rng, pilot.sweep, pilot.state)
        self.log_weights = np.zeros((0, pilot.chains))
        self._draw(_FEWEST_DRAWS)

    def _draw(self, count: float) -> None:
        rounds = [self.log_weights]
        for _ in range(math.ceil(count / self._run.chains)):
            self._run.advance(_THINNING, self.budget)
            points, rest = self._surrogate.completed(self._rng, self._run.state)
            rounds.append((self._surrogate.likelihood(points) + rest)[None])
            if self.budget.spend(len(points) * self.seconds) >= 1 and count > _FEWEST_DRAWS:
                break
        self.log_weights = np.vstack(rounds)

    def grow(self, factor: float) -> bool:
        if self.budget.is_used_up:
            return False
        self._draw((factor - 1) * self.log_weights.size)
        return True

    def draws_for(self, variance: float) -> float:
        return 0.0 if variance < _SLIGHT_VARIANCE else _DRAWS_FOR_A_TAIL + _DRAWS_A_VARIANCE * variance

    def standard_error(self, deviations: Floats) -> float:
        """Take the larger of the errors from single draws and from whole chains, which allows for their memory."""
        by_chain = deviations.mean(axis=0).var(ddof=1) / deviations.shape[1]
        return float(np.sqrt(max(deviations.var(ddof=1) / deviations.size, by_chain) + unseen_variance(deviations)))

    @property
    def least_support(self) -> float:
        return _LEAST_SHARE * self.log_weights.size
