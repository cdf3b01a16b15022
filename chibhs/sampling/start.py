"""Starting states for the chains, far apart or at a candidate mode.

Unless the likelihood is a scale mixture of normals, a start needs a first fit. That fit also shows how well data
augmentation would mix, so these functions set the `Tuning`'s choice of update for the coefficients.
"""

import numpy as np

from chibhs.arrays import Bools, Floats
from chibhs.model.parameters import NO_PINS, State
from chibhs.sampling.algebra.gaussian import condition
from chibhs.sampling.algebra.quadratic import Quadratic
from chibhs.sampling.approximation import expand_once, next_eta, step_in_parameters, step_in_x
from chibhs.sampling.modes.survey import Candidate
from chibhs.sampling.moves.scales import ScaleUpdate
from chibhs.sampling.problem import Problem
from chibhs.sampling.sweep import Tuning
from chibhs.sampling.ties import Approximation

# Where data augmentation slows a chain by more than this factor, the Metropolis update runs beside it.
_SLOW = 5.0
# From this factor on, the latent variables do not repay their cost, and the Metropolis update runs alone.
_HOPELESS = 40.0
# The first fit is shrunk, so the data may be separable even if it misclassifies this many outcomes for each column.
_MISPLACED_A_COLUMN = 3
# The first Newton steps only undo the start, so a small change in them does not show convergence.
_FEWEST_STEPS = 3
# A fit that takes more steps is left for the chains to finish.
_NEWTON_STEPS = 40
# A start is near enough once a step's mean square in eta / sigma, and in the parameters, is below this.
_SETTLED = 0.01
# The parameters follow a random draw of x and never quite settle, so their squared step is divided by this.
_PARAMETER_TOLERANCE = 10
# A step may lower eta by more than it raises it, since under a log link the curvature grows exponentially.
_LONGEST_STEP = (-2.0, 1.0)
# The range of log(sigma^2 / the response's variance) at the start. It lies mostly below 0, as a fit's does.
_LOG_NOISE_RANGE = (-2, 0.5)
# The group scales start over at least this range, from effects well below the noise to effects above it.
_BLOCK_SCALE_RANGE = (0.2, 2.0)
# In the sparsest start, the terms' prior variances over their sampling variances sum to about this, so all are shrunk.
_SPARSEST = 0.3
# In the densest each ratio is this, so that none is shrunk. It is scaled by n / p where that is below 1.
_DENSEST = 30
# A prior scale far below the data's can make a second mode, so about this share of the chains begin there.
_SHARE_AT_PRIOR = 0.15
# A search starts at a candidate mode with about as many terms as have slopes of this many standard errors.
_CLEAR_SIGNAL = 2


def start_apart(rng: np.random.Generator, problem: Problem, tuning: Tuning, included: Bools) -> State:
    """Start one chain for each row of `included`, which is (chains, terms).

    The scales are overdispersed, as Gelman and Rubin's (1992) diagnostic needs, and x is drawn given them.
    """
    state = problem.blank_state(len(included)).replace(included=included)
    if problem.r_squared_form is not None:
        return state
    if problem.blocks:
        state = _spread_block_scales(rng, problem, state)
    if problem.has_sigma:
        state = state.replace(noise_variance=np.full(state.chains, problem.response_variance or 1.0))
    if not problem.likelihood.is_scale_mixture:
        return _start_by_newton(rng, problem, tuning, state)
    if problem.has_sigma:
        state = state.replace(
            noise_variance=state.noise_variance * np.exp(rng.uniform(*_LOG_NOISE_RANGE, state.chains))
        )
    state = _spread_scales(rng, problem, problem.unweighted_squares, state)
    return _with_coefficients(rng, problem, problem.unweighted_squares, state)


def start_at(rng: np.random.Generator, problem: Problem, tuning: Tuning, candidate: Candidate, chains: int) -> State:
    """Start this many `chains` at the scales of a `candidate` mode, each with its own draw of x."""
    state, scales, eta = candidate
    quadratic = expand_once(problem, eta[None], state)
    strengths = scales * np.sqrt(_information(problem, quadratic))
    state = state.replace(included=problem.allowed_subset(strengths, int(np.sum(strengths > _CLEAR_SIGNAL)))[None])
    if not problem.likelihood.is_scale_mixture:
        _choose_update(problem, tuning, state, quadratic, eta)
    return _with_coefficients(rng, problem, quadratic, state.repeated(chains))


def _with_coefficients(rng: np.random.Generator, problem: Problem, quadratic: Quadratic, state: State) -> State:
    conditional = problem.condition(quadratic, state)
    return state.with_linear(conditional.draw(rng, state.noise_sd, np.zeros(0)))


def _spread_block_scales(rng: np.random.Generator, problem: Problem, state: State) -> State:
    """Draw the scales of the group terms and the intercept log-uniformly.

    The range reaches down to the prior's own scale where that is small, and for the intercept up to the response's
    mean.
    """
    low = np.minimum([block.scale.law.typical for block in problem.blocks if block.scale], _BLOCK_SCALE_RANGE[0])
    high = np.full(len(low), _BLOCK_SCALE_RANGE[1])
    if problem.intercept.scale and problem.has_sigma and problem.response_variance:
        high[-1] += np.abs(np.mean(problem.residuals)) / np.sqrt(problem.response_variance)
    return problem.block_scales.at(state, rng.uniform(np.log(low), np.log(high), (state.chains, len(low))))


def _information(problem: Problem, quadratic: Quadratic) -> Floats:
    """Return the information on each term's slopes over sigma, were the others known, as (terms,)."""
    by_term = problem.terms.by_term((quadratic.columns.matrix[:, :-1] ** 2).sum(axis=0)[None])[0]
    information: Floats = np.maximum(by_term / problem.widths, 1e-300)
    return information


def _spread_scales(rng: np.random.Generator, problem: Problem, quadratic: Quadratic, state: State) -> State:
    """Spread tau and the local scales over the chains, from every slope shrunk away to none shrunk.

    With more columns than rows, that is from sparse fits to interpolation.
    """
    if not problem.p:
        return state
    positions = rng.permutation(np.linspace(0, 1, state.chains)) if state.chains > 1 else np.array([0.5])
    sparse, dense = np.log(_SPARSEST / problem.p), np.log(_DENSEST * min(1, problem.n / problem.p))
    term_variance = np.exp(sparse + positions * (dense - sparse))[:, None] / _information(problem, quadratic)
    if problem.has_global:
        typical = np.exp(np.log(term_variance[:, problem.terms.shares_global]).mean(axis=1))
        state = state.replace(
            global_variance=np.where(positions < _SHARE_AT_PRIOR, np.minimum(typical, problem.terms.tau**2), typical)
        )
    is_lifted = (positions[:, None] >= _SHARE_AT_PRIOR) & problem.terms.local.cauchy_tailed
    lifted = np.maximum(term_variance / problem.terms.global_factor(state), 1.0)
    return state.replace(local_variance=np.where(is_lifted, lifted, 1.0))


def _start_by_newton(rng: np.random.Generator, problem: Problem, tuning: Tuning, state: State) -> State:
    """Take Newton steps in the linear predictor eta and the likelihood's parameters, sampling the scales on the way.

    All the chains share one expansion of the likelihood, about their mean eta.
    """
    eta, own, update_scales = problem.response[None], problem.likelihood_parameters, ScaleUpdate(problem, NO_PINS)
    state = _spread_scales(rng, problem, quadratic := expand_once(problem, eta, state), state)
    for iteration in range(_NEWTON_STEPS):
        at_modes, law = step_in_x(problem, quadratic, state)
        state = update_scales(rng, state.with_linear(law.draw(rng, state.noise_sd, np.zeros(0))))
        centre = state.select(slice(1)).with_linear(at_modes.linear.mean(axis=0, keepdims=True))
        change = np.mean((problem.eta(centre.linear) - eta) ** 2) / centre.noise_variance[0]
        eta = next_eta(problem, eta, centre, _LONGEST_STEP)
        if own and iteration:
            # The first chain's own x is in keeping with its scales, which sigma's conditional reads.
            found = own.free(step_in_parameters(problem, own, state.select(slice(1)) if problem.has_sigma else centre))
            change += np.sum((found - own.free(centre)) ** 2) / _PARAMETER_TOLERANCE
            state = own.at(state, found.repeat(state.chains, axis=0))
        quadratic = expand_once(problem, eta, state)
        if iteration >= _FEWEST_STEPS and change < _SETTLED:
            break
    _choose_update(problem, tuning, state, quadratic, eta[0])
    return state


def _choose_update(problem: Problem, tuning: Tuning, state: State, quadratic: Quadratic, eta: Floats) -> None:
    """Set whether x is drawn given latent variables, proposed from the approximation `quadratic`, or both."""
    tuning.may_separate |= _may_separate(problem, eta)
    slowdown = _augmentation_slowdown(problem, state, quadratic, eta)
    tuning.augments = slowdown < (_HOPELESS if tuning.extra_moves else np.inf)
    if not tuning.augments or (tuning.extra_moves and slowdown > _SLOW):
        tuning.approximation = Approximation(quadratic)


def _may_separate(problem: Problem, eta: Floats) -> bool:
    """Say whether some threshold on this fit's `eta` has nearly every success above it and every failure below."""
    if problem.likelihood.link_sd is None or not problem.p:
        return False
    order, observed = np.argsort(eta), problem.observed
    successes, failures = observed.y[order], (observed.trials - observed.y)[order]
    misplaced = np.cumsum(successes) + failures.sum() - np.cumsum(failures)
    return bool(misplaced[:-1].min() <= _MISPLACED_A_COLUMN * problem.p)


def _augmentation_slowdown(problem: Problem, state: State, quadratic: Quadratic, eta: Floats) -> float:
    """Return the largest ratio of a coefficient's variance to its variance given the latent variables.

    That is 1 / (1 - the fraction of missing information), and so about the number of sweeps that data augmentation
    needs to cross the posterior (Liu, Wong and Kong, 1994). It is infinite if the likelihood has no augmentation.
    """
    weights = problem.likelihood.mean_weights(*problem.at_rows(eta[None], state.select(slice(1))))
    if np.isinf(weights).any():
        return np.inf
    precision = np.median(problem.precision(state), axis=0, keepdims=True)
    forms = (quadratic, problem.quadratic(np.ones((1, problem.n)), weights))
    marginal, conditional = (condition(problem.dense_form(form, state), precision).variances() for form in forms)
    return float((marginal / conditional).max())
