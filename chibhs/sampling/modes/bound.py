"""Lower bounds on the log evidence that rest on no chain."""

import numpy as np

from chibhs.arrays import Floats
from chibhs.quadrature import log_sum_exp
from chibhs.sampling.modes.climb import Climber, Fits
from chibhs.sampling.modes.survey import Survey, survey_modes
from chibhs.sampling.problem import Problem
from chibhs.sampling.start import start_apart
from chibhs.sampling.tuning import Tuning
from chibhs.variates.split_logistic import SplitLogistic

_BATCHES, _DRAWS_A_BATCH = 16, 4
# A bound is above the log evidence with a chance of at most exp(-14), which is under one in a million.
_SURPRISE = 14.0
# The scale of the logistic law of a log scale about its mode: where the data say nothing, and for one sure parameter.
_WIDEST, _FOR_ONE_PARAMETER = 0.7, 0.5
# A survey asks where some chains are, though only to say which of its modes they lack.
_UNRUN_CHAINS = 4


def lower_bound(log_weights: Floats) -> float:
    """From independent importance weights, however poor their proposal.

    The product of K batches' mean weights has the mean Z^K. By Markov's inequality the mean of their logs is therefore
    above log Z + d with a chance of at most exp(-K d).
    """
    batches = log_weights[: len(log_weights) // _BATCHES * _BATCHES].reshape(_BATCHES, -1)
    if not np.isfinite(batches.max(axis=1)).all():
        return -np.inf
    return float(log_sum_exp(batches).mean() - np.log(batches.shape[1]) - _SURPRISE / _BATCHES)


def bound_from(rng: np.random.Generator, survey: Survey) -> float:
    """From its highest mode. There is none where the climb left the terms' own scales alone."""
    if survey.climber is None or survey.modes is None or not survey.climber.moves_terms:
        return -np.inf
    return _bound_near(rng, survey.climber, survey.modes.select(slice(1)))


def surveyed_bound(rng: np.random.Generator, problem: Problem) -> float:
    """For an estimate that ran no chains, and so has had no survey."""
    starts = start_apart(rng, problem, Tuning(problem), problem.blank_state(_UNRUN_CHAINS).included)
    return bound_from(rng, survey_modes(rng, problem, starts))


def _bound_near(rng: np.random.Generator, climber: Climber, mode: Fits) -> float:
    """From draws of the log scales about one `mode`, and of the coefficients from its Gaussian approximation."""
    problem, count = climber.problem, _BATCHES * _DRAWS_A_BATCH
    terms = len(problem.widths)
    varies = np.array([*problem.local.exist, *[True] * len(problem.groups), problem.has_global, problem.has_dispersion])
    freedom = mode.freedom[0, :-1]
    of_tau = problem.shares_global.sum() if problem.local else freedom[:terms] @ problem.shares_global
    of_dispersion = problem.n - freedom.sum() if problem.model.noise is not None else np.sqrt(problem.n)
    widths = _FOR_ONE_PARAMETER / np.sqrt(np.maximum([*freedom, of_tau, of_dispersion], 1e-9))
    widths, standard = np.minimum(widths, _WIDEST)[varies], SplitLogistic(0.0, 1.0, 1.0)
    noise, logs = standard.draw(rng, (count, len(widths))), np.tile(climber.log_scales(mode.state), (count, 1))
    logs[:, varies] += widths * noise
    # The prior's density is that of the log of the dispersion, which is twice its entry here.
    log_weights = np.log(widths).sum() + np.log(2) * problem.has_dispersion - standard.log_density(noise).sum(axis=1)
    quadratic = climber.likelihood_near(mode.state)
    for start in range(0, count, climber.batch_size):
        state = climber.at_log_scales(logs[some := slice(start, start + climber.batch_size)])
        law = problem.condition(quadratic, problem.precision(state), state)
        if problem.has_remainder:
            state = state.with_linear(law.draw(rng, np.sqrt(problem.noise_variance(state)), np.zeros(0)))
        log_weights[some] += climber.log_density(state, quadratic, law)
    return lower_bound(log_weights)
