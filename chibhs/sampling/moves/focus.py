"""Switch a few terms on or off, one at a time, with every coefficient integrated out.

Where tau is tiny, as among thousands of terms, a Gibbs chain can run for thousands of sweeps before the scale of
even a strong signal wanders high enough to be noticed. Here a scale leaps there in one step, or trades places with
a rival's. The steps come in a random order, which makes the whole move reversible.
"""

from collections.abc import Callable

import numpy as np

from chibhs.arrays import Floats
from chibhs.sampling.algebra.gaussian import CholeskyConditional
from chibhs.sampling.algebra.terms import spread_to_columns, sum_by_term
from chibhs.sampling.moves.base import accept
from chibhs.sampling.moves.shortlist import Picks
from chibhs.sampling.problem import Problem, State
from chibhs.variates.split_logistic import SplitLogistic

# The law of log(prior sd / standard error) that is proposed for a term that is switched on.
_SWITCHED_ON = SplitLogistic(median=1.3, left_scale=0.5, right_scale=0.7)


def focus(
    rng: np.random.Generator,
    problem: Problem,
    picks: Picks,
    rows: Floats,
    state: State,
    log_fit: Callable[[Floats], Floats],
) -> State:
    """The state with new scales. Its coefficients are left stale: they must be drawn next.

    `rows` is the isolated regression in the picked columns, and `log_fit` the part of its log likelihood that
    depends on the least sum of squares.
    """
    widths, global_variance = problem.widths[picks.terms], state.global_variance[:, None]
    gram = rows @ rows.mT

    def log_likelihood(local_variance: Floats) -> Floats:
        slopes = spread_to_columns(1 / (global_variance * local_variance), widths)
        law = CholeskyConditional.of_rows(rows, gram.copy(), slopes)
        value: Floats = 0.5 * np.log(slopes).sum(axis=1) - law.half_log_determinant + log_fit(law.squares)
        return value

    information = sum_by_term(np.vecdot(rows, rows)[:, :-1], widths) / widths
    proposal = OnOrOff(problem, 0.5 * np.log(information * global_variance))
    variance, fresh = state.local_variance[:, picks.terms], proposal.draw(rng)
    current = log_likelihood(variance)
    for step in rng.permutation(len(widths) + len(picks.rivals)):
        moved, log_correction = variance.copy(), np.zeros_like(current)
        if step < len(widths):
            moved[:, step] = fresh[:, step]
            before, after = proposal.log_ratio_to_prior(np.array([variance[:, step], fresh[:, step]]), step)
            log_correction = before - after
        else:
            pair = picks.rivals[step - len(widths)]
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

    def __init__(self, problem: Problem, log_units: Floats) -> None:
        assert problem.local_prior is not None
        self._prior, self._log_units = problem.local_prior, log_units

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
