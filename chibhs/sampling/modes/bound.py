"""A lower bound on the log evidence, by importance sampling about the highest mode.

It uses no chain, so an estimate that falls below it shows that the chains have missed a mode.
"""

import numpy as np

from chibhs.numerics.importance import BOUND_BATCHES, lower_bound
from chibhs.sampling.approximation import expand_once
from chibhs.sampling.modes.climb import Fits, ModeFinder
from chibhs.sampling.modes.survey import Survey, survey_modes
from chibhs.sampling.problem import Problem
from chibhs.sampling.start import start_apart
from chibhs.sampling.sweep import Tuning
from chibhs.variates.split_logistic import SplitLogistic

# A bound that is a few nats low still shows a missed mode, so a few draws will do.
_DRAWS_A_BATCH = 4
# The scale of the logistic proposal for a log sd that is learnt from one value. It falls as the root of their number.
_FOR_ONE_PARAMETER = 0.5
# The proposal's scale where the data say nothing, so that only the prior limits the log sd.
_WIDEST = 0.7
# The search for modes takes the state of some chains, but only to say which modes they lack, so a few starts will do.
_UNRUN_CHAINS = 4


def bound_from(rng: np.random.Generator, survey: Survey) -> float:
    """Return the bound from the survey's highest mode, or -inf if the search did not move the local scales."""
    if survey.finder is None or survey.modes is None or not survey.finder.moves_terms:
        return -np.inf
    return _bound_near(rng, survey.finder, survey.modes.select(slice(1)))


def surveyed_bound(rng: np.random.Generator, problem: Problem) -> float:
    """Search for the modes and return their bound, for an estimator that ran no chains and so no search."""
    starts = start_apart(rng, problem, Tuning(problem), problem.blank_state(_UNRUN_CHAINS).included)
    return bound_from(rng, survey_modes(rng, problem, starts))


def _bound_near(rng: np.random.Generator, finder: ModeFinder, mode: Fits) -> float:
    """Return the bound from importance weights p(y, x, theta) / q(x, theta) about one `mode`.

    Under q the coordinates of theta are independent logistic variables about the mode, and x given theta has its
    Gaussian approximation. Where that is exact, x is integrated out and not drawn.
    """
    problem, count, terms = finder.problem, BOUND_BATCHES * _DRAWS_A_BATCH, finder.problem.terms
    # About how many values each coordinate is learnt from.
    freedom = mode.freedom[0, :-1]
    of_tau = terms.shares_global.sum() if terms.local else freedom[: len(problem.widths)] @ terms.shares_global
    known = [*freedom, *[of_tau] * problem.has_global, *[problem.n - freedom.sum()] * problem.has_sigma]
    known += [np.sqrt(problem.n)] * (finder.coordinates.size - len(known))
    varies = np.append(terms.local.exist, np.ones(finder.coordinates.parameters.size, dtype=bool))
    widths = np.minimum(_FOR_ONE_PARAMETER / np.sqrt(np.maximum(known, 1e-9)), _WIDEST)[varies]
    standard, points = SplitLogistic(0.0, 1.0, 1.0), finder.coordinates.of(mode.state).repeat(count, axis=0)
    points[:, varies] += widths * (noise := standard.draw(rng, (count, len(widths))))
    log_weights = np.log(widths).sum() - standard.log_density(noise).sum(axis=1)
    quadratic = expand_once(problem, None, mode.state)
    for start in range(0, count, finder.batch_size):
        state = finder.coordinates.state(points[some := slice(start, start + finder.batch_size)])
        law = problem.condition(quadratic, state)
        if problem.has_remainder:
            state = state.with_linear(law.draw(rng, state.noise_sd, np.zeros(0)))
        log_weights[some] += finder.log_density(state, quadratic, law)
    return lower_bound(log_weights)
