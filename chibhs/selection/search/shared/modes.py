"""The modes that shared draws would miss. A subset's weights look healthy without them, so they are sought."""

from typing import NamedTuple

import numpy as np

from chibhs.arrays import Bools, Floats
from chibhs.sampling.algebra.quadratic import Quadratic
from chibhs.sampling.approximation import fit_to_draws
from chibhs.sampling.modes.signals import select_signals
from chibhs.sampling.modes.survey import survey_modes
from chibhs.sampling.problem import Problem, State
from chibhs.selection.search.family import indices

_SURVEYED_DRAWS = 32
# A signal is far off if it needs a scale this many times the usual one.
_FAR = 10.0
# The cross products of a direction that is shorter than this have too few digits left.
_SHORTEST_DIRECTION = 1e-5
_MOST_SIGNALS = 3
_LOG_SPREAD, _OWN_LOG_SPREAD = 0.5, 0.3


class FarModes(NamedTuple):
    """Each row of `needs` is a mode: the scale that each term has in it, or 0 for one that stays as it is.

    With `are_simple` those rows are all the modes, and the scales say all that there is to say of them.
    """

    needs: list[Floats]
    are_simple: bool


def likelihood_near(problem: Problem, draws: State) -> Quadratic:
    return problem.unweighted_squares if problem.is_gaussian else fit_to_draws(problem, draws)


def far_modes(rng: np.random.Generator, problem: Problem, terms: Bools, draws: State) -> FarModes:
    """Of the subsets of `terms`, as seen from `draws` of some of them."""
    if not terms.any():
        return FarModes([], True)
    own = Problem(problem.model.subset(indices(terms)))
    coefficients = (draws.coefficients + problem.origin)[:, np.append(np.repeat(terms, problem.widths), True)]
    state = own.blank_state(draws.chains)._replace(
        coefficients=coefficients - own.origin,
        global_variance=draws.global_variance,
        local_variance=draws.local_variance[:, terms],
        dispersion=draws.dispersion,
    )
    state = state.select(rng.permutation(state.chains)[:_SURVEYED_DRAWS])
    survey, found = survey_modes(rng, own, state), list[Floats]()
    # The survey drops a signal that is negligible among all these terms. Among fewer, tau rises at less cost.
    quadratic, usual = likelihood_near(own, state), np.sqrt(np.median(own.global_factor(state), axis=0))
    lengths = np.maximum(np.linalg.norm(quadratic.centred[0], axis=0), 1e-100)
    signals = select_signals(own, quadratic, lengths).signals if own.has_global or own.local.cauchy_tailed.any() else []
    for signal in signals:
        sizes = np.zeros((1, own.p))
        sizes[0, signal.columns] = signal.slopes
        if ((scales := np.sqrt(own.sum_by_term(sizes**2)[0] / own.widths)) > _FAR * usual).any():
            found.append(scales)
    are_simple = len(found) <= _MOST_SIGNALS and all(signal.length > _SHORTEST_DIRECTION for signal in signals)
    found += [candidate.scales for candidate in survey.candidates]
    needs = np.zeros((len(found), len(terms)))
    needs[:, terms] = np.reshape(found, (len(found), int(terms.sum())))
    return FarModes(list(needs), are_simple and survey.loose is None)


def draws_at(rng: np.random.Generator, problem: Problem, needs: Floats, draws: State) -> State:
    """`draws`, moved to about the scales of a mode. Under the horseshoes tau may rise any part of the way."""
    count, is_needed, leaps = draws.chains, needs > 0, problem.local.cauchy_tailed
    log_tau, shift = 0.5 * np.log(draws.global_variance), _LOG_SPREAD * rng.standard_normal(count)
    state = draws._replace(included=draws.included | is_needed)
    if problem.has_global and (shared := needs[is_needed & problem.shares_global]).size:
        way = rng.random(count) if problem.model.prior.has_cauchy_local_scale else 1.0
        log_tau = log_tau + way * (0.5 * np.log(np.mean(shared**2)) - log_tau) + shift
        state = state._replace(global_variance=np.exp(2 * log_tau))
    scales = needs * np.exp(shift[:, None] + _OWN_LOG_SPREAD * rng.standard_normal((count, len(needs))))
    local_variance = np.where(is_needed & leaps, scales**2 / problem.global_factor(state), draws.local_variance)
    return state._replace(local_variance=local_variance)
