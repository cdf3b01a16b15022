"""Proposals for the moves that one indicator at a time would make slowly.

Each gives a new point, and the log of every factor of its Metropolis ratio except the evidences.
"""

import numpy as np
from scipy.special import log_expit

from chibhs.arrays import Bools, Floats
from chibhs.model.dependence import unit_columns
from chibhs.sampling.moves.focus import OnOrOff
from chibhs.selection.search.chain.target import Point, Setting, Target
from chibhs.selection.search.model_priors import BetaBinomial

_LOG_STEPS = (np.log(0.1), np.log(2.5))
# tau follows a power of 1 / q in this range: 1 keeps the horseshoe's tails, and 1/2 the total variance.
_COMPENSATIONS = (0.5, 1.2)
_RATE_STEP = 1.4


def _steps(rng: np.random.Generator, chains: int) -> Floats:
    return np.exp(rng.uniform(*_LOG_STEPS, chains)) * rng.standard_normal(chains)


def _pick(rng: np.random.Generator, weights: Floats) -> np.ndarray:
    cumulative = np.cumsum(weights, axis=1)
    chosen: np.ndarray = (cumulative > rng.random((len(weights), 1)) * cumulative[:, -1:]).argmax(axis=1)
    return chosen


class Swap:
    """A held term hands its place and its local scale to a correlated one, which could stand in for it."""

    def __init__(self, setting: Setting) -> None:
        problem, self.free = setting.problem, setting.space.free
        unit = unit_columns(problem.model.design)[0]
        shared = problem.sum_by_term(problem.sum_by_term((unit.T @ unit) ** 2).T)
        likeness = (shared / np.maximum.outer(problem.widths, problem.widths))[self.free][:, self.free]
        weights = (likeness**3 + 1e-9) * ~np.eye(len(self.free), dtype=bool)
        self.partners = weights / weights.sum(axis=1, keepdims=True)
        # Terms with a near copy are the ones that need this move.
        self.need = weights.max(axis=1) + 0.02

    def __call__(self, rng: np.random.Generator, target: Target, point: Point) -> tuple[Point, Floats]:
        chains, held = np.arange(len(point.terms)), point.terms[:, self.free]
        first = _pick(rng, held * self.need)
        second = _pick(rng, self.partners[first])
        one, two = (chains, self.free[first]), (chains, self.free[second])
        terms, local = point.terms.copy(), point.state.local_variance.copy()
        terms[one], terms[two], local[one], local[two] = terms[two], terms[one], local[two], local[one]

        # The pair is reached from whichever of its terms are held.
        forth, back = (
            self.need[first] * self.partners[first, second],
            self.need[second] * self.partners[second, first],
        )
        before, after = (np.maximum(each[:, self.free] @ self.need, 1e-9) for each in (point.terms, terms))
        log_ratio = np.where(point.terms[two], 0.0, np.log(back / after * before / forth))
        log_ratio += target.log_model_prior(terms) - target.log_model_prior(point.terms)
        return _possible(Point(terms, point.state._replace(local_variance=local)), point, log_ratio, point.terms[one])


def step_global(rng: np.random.Generator, target: Target, point: Point) -> tuple[Point, Floats]:
    """A step in log tau."""
    state, prior = point.state, target.setting.problem.log_prior_of_log_tau
    variance = state.global_variance * np.exp(2 * _steps(rng, len(point.terms)))
    moved = Point(point.terms, state._replace(global_variance=variance))
    return moved, prior(variance) - prior(state.global_variance)


class Leap:
    """A held term's local scale leaps between its prior and a size at which the data can move the term.

    Under a tiny tau a term can be held and still do nothing, and Gibbs steps seldom change that.
    """

    def __init__(self, information: Floats) -> None:
        self.information = information

    def __call__(self, rng: np.random.Generator, target: Target, point: Point) -> tuple[Point, Floats]:
        terms, state = point
        chosen = _pick(rng, terms.astype(float))
        log_units = 0.5 * np.log(self.information[chosen] * state.global_variance)
        proposal, place = OnOrOff(target.setting.problem, log_units[:, None]), (np.arange(len(terms)), chosen)
        local = state.local_variance.copy()
        local[place] = proposal.draw(rng)[:, 0]
        before, after = proposal.log_ratio_to_prior(np.array([state.local_variance[place], local[place]]), 0)
        return _possible(Point(terms, state._replace(local_variance=local)), point, before - after, terms[place])


class Resize:
    """Move the inclusion rate q and tau together, so that many weak terms come or go at once.

    Few terms under a large tau explain the data much as many do under a small one. Given q and tau, the terms'
    states (absent, or held with the scale tau lambda) are independent a priori. Each is carried from its old
    prior to its new one by a maximal coupling, so the priors cancel, and most large scales stay as they are.
    """

    def __init__(self, setting: Setting) -> None:
        self.setting, self.problem, self.space = setting, setting.problem, setting.space
        self.is_leaf = ~self.space.forced & ~self.space.needs.any(axis=0)

    def _rates(self, rng: np.random.Generator, terms: Bools) -> tuple[Floats, Floats, Floats]:
        """The log odds of q given the indicators, a proposal for them, and the log ratio of their priors."""
        prior, chains = self.space.model_prior, len(terms)
        if not isinstance(prior, BetaBinomial):
            log_odds = np.full(chains, prior.log_odds(1)[0])
            return log_odds, log_odds, np.zeros(chains)
        held = terms[:, self.space.free].sum(axis=1)
        shapes = np.array([prior.a + held, prior.b + len(self.space.free) - held])
        # The logs of gamma draws, which would underflow if drawn directly at a small shape.
        logs = np.log(rng.standard_gamma(shapes + 1)) - rng.standard_exponential(shapes.shape) / shapes
        old = logs[0] - logs[1]
        new = old + _RATE_STEP * rng.standard_normal(chains)
        return (
            old,
            new,
            prior.a * (log_expit(new) - log_expit(old)) + prior.b * (log_expit(-new) - log_expit(-old)),
        )

    def __call__(self, rng: np.random.Generator, target: Target, point: Point) -> tuple[Point, Floats]:
        problem, (terms, state) = self.problem, point
        chains, count = terms.shape
        old, new, log_ratio = self._rates(rng, terms)
        rate_in, rate_out = (log_expit(side * new)[:, None] - log_expit(side * old)[:, None] for side in (1, -1))
        shift = np.zeros((chains, 1))
        if problem.has_global:
            shift = 0.2 * _steps(rng, chains)[:, None] - rng.uniform(*_COMPENSATIONS, (chains, 1)) * rate_in
            variance = state.global_variance * np.exp(2 * shift[:, 0])
            log_ratio += problem.log_prior_of_log_tau(variance) - problem.log_prior_of_log_tau(state.global_variance)
            state = state._replace(global_variance=variance)
        prior = problem.local_prior

        def scale_ratio(local_variance: Floats) -> Floats:
            """The new prior over the old at the same tau lambda, from lambda^2 under the new tau."""
            if prior is None:
                return np.zeros(local_variance.shape)
            log_scale = 0.5 * np.log(local_variance)
            return prior.log_density(log_scale) - prior.log_density(log_scale + shift)

        local = state.local_variance * (1.0 if prior is None else np.exp(-2 * shift))
        ratios = np.where(terms, scale_ratio(local) + rate_in * ~self.space.forced, rate_out)
        coupled = self.is_leaf & self.space.available(terms)
        log_ratio += np.where(coupled, 0.0, ratios).sum(axis=1)
        replaced = coupled & (-rng.standard_exponential(terms.shape) > ratios)

        # The replacements come from a pool of bounded size. It runs out as often in either direction.
        shape = (chains, 2 * count + 8)
        pool_held = rng.logistic(size=shape) < new[:, None]
        pool_local = np.ones(shape) if prior is None else prior.draw(rng, shape)
        usable = rng.standard_exponential(shape) < np.where(pool_held, scale_ratio(pool_local) + rate_in, rate_out)
        places = np.argsort(~usable, axis=1, kind="stable")
        places = np.take_along_axis(places, np.cumsum(replaced, axis=1) - 1, axis=1)
        moved = np.where(replaced, np.take_along_axis(pool_held, places, axis=1), terms)
        local = np.where(replaced, np.take_along_axis(pool_local, places, axis=1), local)

        log_ratio += (moved * 1.0 - terms) @ self.setting.tilt
        possible = (replaced.sum(axis=1) <= usable.sum(axis=1)) & (moved.sum(axis=1) <= self.space.most)
        return _possible(Point(moved, state._replace(local_variance=local)), point, log_ratio, possible)


def _possible(moved: Point, point: Point, log_ratio: Floats, possible: Bools) -> tuple[Point, Floats]:
    """A proposal that must be refused is not made, since its model may have no factorisation."""
    possible = possible & (log_ratio > -np.inf)
    return moved.where(possible, point), np.where(possible, log_ratio, -np.inf)
