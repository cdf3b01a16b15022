"""Starting states that lie far apart, and the choice of moves for the coefficients."""

import numpy as np

from chibhs.arrays import Floats
from chibhs.sampling import approximation
from chibhs.sampling.algebra.gaussian import condition
from chibhs.sampling.algebra.quadratic import Quadratic
from chibhs.sampling.moves import scales
from chibhs.sampling.moves.dispersion import log_posterior_of_log_size
from chibhs.sampling.problem import Problem, State
from chibhs.sampling.tuning import Tuning

# By how much an augmented chain may be slowed before Metropolis moves join it, and before they replace it.
_SLOW, _HOPELESS = 5.0, 40.0
_NEWTON_STEPS = 40


def start(rng: np.random.Generator, problem: Problem, chains: int, extra_moves: bool = True) -> tuple[State, Tuning]:
    tuning = Tuning(problem, extra_moves)
    if problem.model.noise is not None:
        return _start_continuous(rng, problem, chains), tuning
    state, quadratic, eta = _start_discrete(rng, problem, chains)
    slowdown = _augmentation_slowdown(problem, state, quadratic, eta)
    tuning.augments = slowdown < (_HOPELESS if extra_moves else np.inf)
    if not tuning.augments or (extra_moves and slowdown > _SLOW):
        tuning.stand_in = quadratic
    return state, tuning


def _spread_scales(rng: np.random.Generator, problem: Problem, quadratic: Quadratic, dispersion: Floats) -> State:
    """From every coefficient shrunk away to none shrunk; when p > n, from sparse fits to interpolation."""
    chains = len(dispersion)
    state = State(
        np.zeros((chains, problem.p + 1)), np.ones(chains), np.ones((chains, len(problem.widths))), dispersion
    )
    prior = problem.shrinkage
    if prior is None:
        return state
    information = problem.sum_by_term((quadratic.columns.matrix[:, :-1] ** 2).sum(axis=0)[None]) / problem.widths
    levels = rng.permutation(np.linspace(0, 1, chains)) if chains > 1 else np.array([0.5])
    sparse, dense = np.log(0.3 / problem.p), np.log(30 * min(1, problem.n / problem.p))
    term_variance = np.exp(sparse + levels * (dense - sparse))[:, None] / np.maximum(information, 1e-300)
    typical = np.exp(np.log(term_variance).mean(axis=1))
    if prior.tau is not None:
        global_variance = np.full(chains, prior.tau**2)
    else:
        # A prior scale far below the data's can make a second mode, so some chains begin there.
        global_variance = np.where(levels < 0.15, np.minimum(typical, prior.scale**2), typical)
    state = state._replace(global_variance=global_variance)
    if problem.local_prior is not None and problem.local_prior.cauchy_tailed:
        lifted = np.where(levels[:, None] < 0.15, 1.0, term_variance / global_variance[:, None])
        state = state._replace(local_variance=np.maximum(lifted, 1.0))
    return state


def _start_continuous(rng: np.random.Generator, problem: Problem, chains: int) -> State:
    quadratic = problem.unweighted_squares
    variance = problem.response_variance or 1.0
    state = _spread_scales(rng, problem, quadratic, variance * np.exp(rng.uniform(-2, 0.5, chains)))
    conditional = condition(quadratic, problem.precision(state))
    return state._replace(coefficients=conditional.draw(rng, np.sqrt(state.dispersion), np.zeros(0)))


def _start_discrete(rng: np.random.Generator, problem: Problem, chains: int) -> tuple[State, Quadratic, Floats]:
    """Damped Newton steps towards the chains' mean eta, with the scales sampled on the way."""
    eta, size = problem.likelihood.initial_eta(problem.observed), problem.likelihood.fixed_dispersion or 1.0
    quadratic = approximation.expand_at(problem, eta, size)
    state = _spread_scales(rng, problem, quadratic, np.full(chains, size))
    for iteration in range(_NEWTON_STEPS):
        conditional = condition(quadratic, problem.precision(state))
        mean, drawn = (conditional.draw(source, np.ones(chains), np.zeros(0)) for source in (None, rng))
        state = scales.update_local(rng, problem, state._replace(coefficients=drawn))
        if problem.has_global:
            state = scales.update_global(rng, problem, state)
        centre = mean.mean(axis=0, keepdims=True)
        change = problem.eta(centre)[0] - eta
        eta = eta + np.clip(change, -2, 1)
        if problem.has_dispersion and iteration % 3 == 1:
            size = _best_size(problem, state.select(slice(1))._replace(coefficients=centre), size)
            state = state._replace(dispersion=np.full(chains, size))
        quadratic = approximation.expand_at(problem, eta, size)
        if iteration >= (7 if problem.has_dispersion else 3) and np.mean(change**2) < 0.01:
            break
    return state, quadratic, eta


def _best_size(problem: Problem, state: State, guess: float) -> float:
    for spacing in (2.0, 0.4):
        sizes = guess * np.exp(spacing * np.arange(-3, 4))
        guess = float(sizes[log_posterior_of_log_size(problem, state._replace(dispersion=sizes)).argmax()])
    return guess


def _augmentation_slowdown(problem: Problem, state: State, quadratic: Quadratic, eta: Floats) -> float:
    """The largest ratio of a coefficient's variance to its variance given the latent variables."""
    weights = problem.likelihood.latent_information(problem.observed, eta[None], state.dispersion[:1, None])
    if np.isinf(weights).any():
        return np.inf
    precision = np.median(problem.precision(state), axis=0, keepdims=True)
    given_latents = Quadratic(problem.columns, np.ones((1, problem.n)), weights)
    marginal, conditional = (condition(form, precision).variances() for form in (quadratic, given_latents))
    return float((marginal / conditional).max())
