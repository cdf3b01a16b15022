"""Starting states, far apart or at a candidate mode, and the choice of update for the coefficients."""

import numpy as np

from chibhs.arrays import Bools, Floats
from chibhs.sampling.algebra.gaussian import condition
from chibhs.sampling.algebra.quadratic import Quadratic
from chibhs.sampling.approximation import expand_at
from chibhs.sampling.modes.survey import Candidate
from chibhs.sampling.moves.scales import ScaleUpdate
from chibhs.sampling.problem import Pins, Problem, State
from chibhs.sampling.tuning import Tuning

# By how much an augmented chain may be slowed before Metropolis moves join it, and before they replace it.
_SLOW, _HOPELESS = 5.0, 40.0
_MISPLACED_A_COLUMN = 3
_NEWTON_STEPS = 40


def start_apart(rng: np.random.Generator, problem: Problem, tuning: Tuning, included: Bools) -> State:
    """One chain for each row of `included`."""
    state = problem.blank_state(len(included))._replace(included=included)
    if problem.r_squared_form is not None:
        return state
    if problem.groups:
        state = _spread_group_scales(rng, problem, state)
    if problem.model.noise is None:
        return _start_discrete(rng, problem, tuning, state)
    variance = (problem.response_variance or 1.0) * np.exp(rng.uniform(-2, 0.5, state.chains))
    state = _spread_scales(rng, problem, problem.unweighted_squares, state._replace(dispersion=variance))
    return _with_coefficients(rng, problem, problem.unweighted_squares, state)


def start_at(rng: np.random.Generator, problem: Problem, tuning: Tuning, candidate: Candidate, chains: int) -> State:
    state, scales, eta = candidate
    quadratic = problem.unweighted_squares if problem.is_gaussian else expand_at(problem, eta, state.dispersion[0])
    strengths = scales * np.sqrt(_information(problem, quadratic))
    state = state._replace(included=problem.allowed_subset(strengths, int(np.sum(strengths > 2)))[None])
    if problem.model.noise is None:
        _choose_update(problem, tuning, state, quadratic, eta)
    return _with_coefficients(rng, problem, quadratic, state.select(np.zeros(chains, dtype=np.intp)))


def _with_coefficients(rng: np.random.Generator, problem: Problem, quadratic: Quadratic, state: State) -> State:
    conditional = problem.condition(quadratic, problem.precision(state), state)
    return state.with_linear(conditional.draw(rng, np.sqrt(problem.noise_variance(state)), np.zeros(0)))


def _spread_group_scales(rng: np.random.Generator, problem: Problem, state: State) -> State:
    """From the prior's own scale, where that is small, to effects that are larger than the noise."""
    low = np.minimum(problem.groups.typical, 0.2)
    high = np.full(len(low), 2.0)
    if problem.groups.has_intercept and problem.model.noise is not None and problem.response_variance:
        high[-1] += np.abs(np.mean(problem.observed.y - problem.eta_at_origin)) / np.sqrt(problem.response_variance)
    return state._replace(group_variance=np.exp(2 * rng.uniform(np.log(low), np.log(high), (state.chains, len(low)))))


def _information(problem: Problem, quadratic: Quadratic) -> Floats:
    """On each term's slopes, were the others known."""
    by_term = problem.sum_by_term((quadratic.columns.matrix[:, :-1] ** 2).sum(axis=0)[None])[0]
    information: Floats = np.maximum(by_term / problem.widths, 1e-300)
    return information


def _spread_scales(rng: np.random.Generator, problem: Problem, quadratic: Quadratic, state: State) -> State:
    """From every coefficient shrunk away to none shrunk; when p > n, from sparse fits to interpolation."""
    if not problem.p:
        return state
    levels = rng.permutation(np.linspace(0, 1, state.chains)) if state.chains > 1 else np.array([0.5])
    sparse, dense = np.log(0.3 / problem.p), np.log(30 * min(1, problem.n / problem.p))
    term_variance = np.exp(sparse + levels * (dense - sparse))[:, None] / _information(problem, quadratic)
    if (tau := problem.global_scale) is not None:
        typical = np.exp(np.log(term_variance[:, problem.shares_global]).mean(axis=1))
        # A prior scale far below the data's can make a second mode, so some chains begin there.
        variance = np.where(levels < 0.15, np.minimum(typical, tau.scale**2), typical)
        state = state._replace(global_variance=variance if tau.fixed is None else np.full(state.chains, tau.fixed**2))
    is_lifted = (levels[:, None] >= 0.15) & problem.local.cauchy_tailed
    lifted = np.maximum(term_variance / problem.global_factor(state), 1.0)
    return state._replace(local_variance=np.where(is_lifted, lifted, 1.0))


def _start_discrete(rng: np.random.Generator, problem: Problem, tuning: Tuning, state: State) -> State:
    """Damped Newton steps towards the chains' mean eta, with the scales sampled on the way."""
    eta, size = problem.likelihood.initial_eta(problem.observed), problem.likelihood.fixed_dispersion or 1.0
    quadratic, update_scales = expand_at(problem, eta, size), ScaleUpdate(problem, Pins())
    state = _spread_scales(rng, problem, quadratic, state._replace(dispersion=np.full(state.chains, size)))
    for iteration in range(_NEWTON_STEPS):
        conditional = problem.condition(quadratic, problem.precision(state), state)
        mean, drawn = conditional.centre(ones := np.ones(state.chains)), conditional.draw(rng, ones, np.zeros(0))
        state = update_scales(rng, state.with_linear(drawn))
        centre = mean.mean(axis=0, keepdims=True)
        change = problem.eta(centre)[0] - eta
        eta = eta + np.clip(change, -2, 1)
        if problem.has_dispersion and iteration % 3 == 1:
            size = _best_size(problem, state.select(slice(1)).with_linear(centre), size)
            state = state._replace(dispersion=np.full(state.chains, size))
        quadratic = expand_at(problem, eta, size)
        if iteration >= (7 if problem.has_dispersion else 3) and np.mean(change**2) < 0.01:
            break
    _choose_update(problem, tuning, state, quadratic, eta)
    return state


def _best_size(problem: Problem, state: State, guess: float) -> float:
    for spacing in (2.0, 0.4):
        sizes = guess * np.exp(spacing * np.arange(-3, 4))
        guess = float(sizes[problem.log_posterior_of_log_dispersion(state._replace(dispersion=sizes)).argmax()])
    return guess


def _choose_update(problem: Problem, tuning: Tuning, state: State, quadratic: Quadratic, eta: Floats) -> None:
    tuning.may_separate |= _may_separate(problem, eta)
    slowdown = _augmentation_slowdown(problem, state, quadratic, eta)
    tuning.augments = slowdown < (_HOPELESS if tuning.extra_moves else np.inf)
    if not tuning.augments or (tuning.extra_moves and slowdown > _SLOW):
        tuning.approximation = quadratic


def _may_separate(problem: Problem, eta: Floats) -> bool:
    """Whether this fit already ranks nearly every success above every failure."""
    if problem.likelihood.kind != "binomial" or not problem.p:
        return False
    order, observed = np.argsort(eta), problem.observed
    successes, failures = observed.y[order], (observed.trials - observed.y)[order]
    misplaced = np.cumsum(successes) + failures.sum() - np.cumsum(failures)
    return bool(misplaced[:-1].min() <= _MISPLACED_A_COLUMN * problem.p)


def _augmentation_slowdown(problem: Problem, state: State, quadratic: Quadratic, eta: Floats) -> float:
    """The largest ratio of a coefficient's variance to its variance given the latent variables."""
    weights = problem.likelihood.latent_information(problem.observed, eta[None], state.dispersion[:1, None])
    if np.isinf(weights).any():
        return np.inf
    precision = np.median(problem.precision(state), axis=0, keepdims=True)
    forms = (quadratic, problem.quadratic(np.ones((1, problem.n)), weights))
    marginal, conditional = (condition(problem.dense_form(form, state), precision).variances() for form in forms)
    return float((marginal / conditional).max())
