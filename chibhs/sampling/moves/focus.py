"""Switch a few terms on or off, one at a time, with every coefficient integrated out.

Where tau is tiny, as among thousands of terms, a Gibbs chain can run for thousands of sweeps before the scale of
even a strong signal wanders high enough to be noticed. Here a scale leaps there in one step, or trades places with
a rival's. The steps come in a random order, which makes the whole move reversible.
"""

from dataclasses import dataclass

import numpy as np

from chibhs.arrays import Floats
from chibhs.model.priors.base import LocalScale
from chibhs.sampling.algebra.gaussian import CholeskyConditional
from chibhs.sampling.algebra.isolation import isolate
from chibhs.sampling.algebra.terms import spread_to_columns, sum_by_term
from chibhs.sampling.cost import CALL_SECONDS, rescaling_seconds
from chibhs.sampling.moves.base import CollapsedMove, accept
from chibhs.sampling.moves.shortlist import Picks, Shortlist
from chibhs.sampling.problem import State
from chibhs.sampling.step import Step
from chibhs.variates.split_logistic import SplitLogistic

# The law of log(prior sd / standard error) that is proposed for a term that is switched on.
_SWITCHED_ON = SplitLogistic(median=1.3, left_scale=0.5, right_scale=0.7)


@dataclass(frozen=True)
class Focus(CollapsedMove):
    """Does nothing unless the shortlist says that the chains need it."""

    shortlist: Shortlist

    def __call__(self, rng: np.random.Generator, step: Step) -> tuple[Step, None]:
        shortlist, (problem, quadratic, _) = self.shortlist, step.target
        if not shortlist.is_needed or not len((picks := shortlist.pick(rng)).terms):
            return step, None
        isolated = isolate(quadratic, step.precision, picks.columns)
        state = _switch(rng, step, shortlist.law, picks, isolated.rows)
        precision = problem.precision(state)
        moved = Step(step.target, state, isolated.rejoin(precision))
        if not shortlist.frozen:
            mean = moved.draw(None).state.coefficients
            shortlist.learn(mean[:, :-1] / np.sqrt(problem.noise_variance(state))[:, None], precision[:, :-1])
        return moved, None

    def seconds(self, state: State) -> float:
        problem, shortlist = self.shortlist.problem, self.shortlist
        if not shortlist.is_needed:
            return 0.0
        return (3 + shortlist.size) * CALL_SECONDS + 2 * state.chains * rescaling_seconds(problem.n, problem.p + 1)


def _switch(rng: np.random.Generator, step: Step, law: LocalScale, picks: Picks, rows: Floats) -> State:
    """The state with new scales. `rows` is the isolated regression in the picked columns."""
    state, (problem, _, log_fit) = step.state, step.target
    widths, global_variance = problem.widths[picks.terms], state.global_variance[:, None]
    gram = rows @ rows.mT

    def log_likelihood(local_variance: Floats) -> Floats:
        slopes = spread_to_columns(1 / (global_variance * local_variance), widths)
        found = CholeskyConditional.of_rows(rows, gram.copy(), slopes)
        value: Floats = (
            0.5 * np.log(slopes).sum(axis=1) - found.half_log_determinant + log_fit(found.squares, problem.p)
        )
        return value

    information = sum_by_term(np.vecdot(rows, rows)[:, :-1], widths) / widths
    proposal = OnOrOff(law, 0.5 * np.log(information * global_variance))
    variance, fresh = state.local_variance[:, picks.terms], proposal.draw(rng)
    current = log_likelihood(variance)
    for place in rng.permutation(len(widths) + len(picks.rivals)):
        moved, log_correction = variance.copy(), np.zeros_like(current)
        if place < len(widths):
            moved[:, place] = fresh[:, place]
            before, after = proposal.log_ratio_to_prior(np.array([variance[:, place], fresh[:, place]]), place)
            log_correction = before - after
        else:
            pair = picks.rivals[place - len(widths)]
            moved[:, pair] = variance[:, pair[::-1]]
        proposed = log_likelihood(moved)
        accepted = accept(rng, proposed - current + log_correction)
        variance, current = np.where(accepted[:, None], moved, variance), np.where(accepted, proposed, current)

    local_variance = state.local_variance.copy()
    local_variance[:, picks.terms] = variance
    return state._replace(local_variance=local_variance)


class OnOrOff:
    """Proposes each lambda^2 from its prior, or with equal chance at a size that lets the data move the term.

    `log_units` turns log lambda into log(prior sd / standard error), and depends on none of these scales.
    """

    def __init__(self, law: LocalScale, log_units: Floats) -> None:
        self._prior, self._log_units = law, log_units

    def draw(self, rng: np.random.Generator) -> Floats:
        shape = self._log_units.shape
        log_scales = _SWITCHED_ON.draw(rng, self._log_units.size).reshape(shape) - self._log_units
        return np.where(rng.random(shape) < 0.5, self._prior.draw(rng, shape), np.exp(2 * log_scales))

    def log_ratio_to_prior(self, variance: Floats, place: int) -> Floats:
        """For the term at `place`, up to a constant."""
        log_scale = 0.5 * np.log(variance)
        switched_on = _SWITCHED_ON.log_density(log_scale + self._log_units[:, place])
        ratio: Floats = np.logaddexp(0, switched_on - self._prior.log_density(log_scale))
        return ratio
