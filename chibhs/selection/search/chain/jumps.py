"""Metropolis-Hastings proposals for the changes that a scan of one indicator at a time would make slowly.

Each is judged with the coefficients integrated out, and returns the proposed step and its log acceptance ratio.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_expit

from chibhs.arrays import Bools, Floats
from chibhs.model.dependence import unit_columns
from chibhs.model.parameters import State
from chibhs.numerics.budget import CALL_SECONDS
from chibhs.sampling.moves.base import CollapsedMove, Step
from chibhs.sampling.moves.switches import OnOrOff, Shortlist
from chibhs.selection.search.chain.problem import SearchProblem

# The sd of the random step in log tau is log-uniform over this range, so that it needs no tuning.
_LOG_STEPS = (np.log(0.02), np.log(0.5))
# tau follows a power of 1 / q in this range: 1 keeps the horseshoe's tails, and 1/2 the total variance.
_COMPENSATIONS = (0.5, 1.2)
# The sd of the random walk in the log odds of q. It can be long, since the indicators move along with q.
_RATE_STEP = 1.4
# A swap picks its partner by this power of their squared correlation, which favours near copies.
_LIKENESS_POWER = 3
# This is added to every term's weight for being swapped out, so that one with no near copy is sometimes tried.
_LEAST_NEED = 0.02


def _pick(rng: np.random.Generator, weights: Floats) -> np.ndarray:
    """Draw one column for each row, with probabilities in proportion to that row's `weights`."""
    cumulative = np.cumsum(weights, axis=1)
    chosen: np.ndarray = (cumulative > rng.random((len(weights), 1)) * cumulative[:, -1:]).argmax(axis=1)
    return chosen


class Swap(CollapsedMove):
    """Exchanges an included term, and its local scale, with a correlated term that could replace it.

    A scan would have to pass through a model with both or with neither. The first term is drawn from those included
    with the weights `need`, and the second from the first's row of `partners`.
    """

    def __init__(self, problem: SearchProblem) -> None:
        self.problem, self.free = problem, problem.space.free
        unit = unit_columns(problem.model.design)[0]
        shared = problem.terms.by_term(problem.terms.by_term((unit.T @ unit) ** 2).T)
        likeness = (shared / np.maximum.outer(problem.widths, problem.widths))[self.free][:, self.free]
        weights = (likeness**_LIKENESS_POWER + 1e-9) * ~np.eye(len(self.free), dtype=bool)
        self.partners = weights / weights.sum(axis=1, keepdims=True)
        # Terms with a near copy are the ones that need this move.
        self.need = weights.max(axis=1) + _LEAST_NEED

    def __call__(self, rng: np.random.Generator, step: Step) -> tuple[Step, Floats]:
        problem, state = self.problem, step.state
        first = _pick(rng, state.included[:, self.free] * self.need)
        second = _pick(rng, self.partners[first])
        one, two = ((np.arange(state.chains), self.free[place]) for place in (first, second))
        terms, local = state.included.copy(), state.local_variance.copy()
        terms[one], terms[two] = terms[two], terms[one]
        # Local scales are exchanged only if they have the same prior, which then cancels from the ratio.
        alike = problem.terms.shares_global[one[1]] & problem.terms.shares_global[two[1]]
        local[one], local[two] = np.where(alike, [local[two], local[one]], [local[one], local[two]])

        # The pair is reached from whichever of its terms are included.
        forth, back = self.need[first] * self.partners[first, second], self.need[second] * self.partners[second, first]
        before, after = (np.maximum(each[:, self.free] @ self.need, 1e-9) for each in (state.included, terms))
        log_ratio = np.where(state.included[two], 0.0, np.log(back / after * before / forth))
        log_ratio += problem.log_prior_of_subset(terms) - problem.log_prior_of_subset(state.included)
        moved = state.replace(included=terms, local_variance=local)
        return step.propose(moved, np.where(state.included[one], log_ratio, -np.inf))

    def seconds(self, state: State) -> float:
        return 2 * CALL_SECONDS + self.problem.factor_seconds(state)


@dataclass(frozen=True)
class Leap(CollapsedMove):
    """Redraws an included term's local scale, either from its prior or at a size that lets the data move the term.

    Under a tiny tau a term can be in the model and still do nothing, and Gibbs steps seldom change that.
    """

    shortlist: Shortlist

    def __call__(self, rng: np.random.Generator, step: Step) -> tuple[Step, Floats | None]:
        shortlist, state = self.shortlist, step.state
        if not shortlist.is_needed:
            return step, None
        eligible = state.included & shortlist.problem.terms.shares_global
        place = (np.arange(state.chains), _pick(rng, eligible.astype(float)))
        log_units = 0.5 * np.log(shortlist.information[place[1]] * state.global_variance)
        proposal, local = OnOrOff(shortlist.law, log_units[:, None]), state.local_variance.copy()
        local[place] = proposal.draw(rng)[:, 0]
        before, after = proposal.log_ratio_to_prior(np.array([state.local_variance[place], local[place]]), 0)
        return step.propose(state.replace(local_variance=local), np.where(eligible[place], before - after, -np.inf))

    def seconds(self, state: State) -> float:
        return self.shortlist.is_needed * (2 * CALL_SECONDS + self.shortlist.problem.factor_seconds(state))


class Resize(CollapsedMove):
    """Moves the prior inclusion rate q and tau together, so that many weak terms come or go at once.

    Few terms under a large tau explain the data much as many do under a small one. The model prior has q integrated
    out, so the move first draws q from its beta conditional, and then proposes a new q and tau.

    Given q and tau, the terms' states (absent, or included with the scale tau lambda) are independent a priori. Each is
    carried from its old prior p to its new one p' by a maximal coupling: it stays with the probability min(1, p' / p),
    and is otherwise drawn from the excess of p' over p. So those priors cancel from the acceptance ratio, and most
    large scales stay as they are.
    """

    def __init__(self, problem: SearchProblem) -> None:
        self.problem, self.space, self.law = problem, problem.space, problem.model.prior.local_scale
        self.is_leaf = ~self.space.forced & ~self.space.needs.any(axis=0)
        # The coupling draws replacements under the model's own prior, so a term with another keeps its state.
        self.is_own = ~np.isin(np.arange(len(problem.widths)), problem.model.shared_terms)

    def _rates(self, rng: np.random.Generator, terms: Bools) -> tuple[Floats, Floats, Floats]:
        """Return a draw of logit q given the indicators, a proposal for it, and the log ratio of their priors."""
        prior, chains = self.space.model_prior, len(terms)
        if prior.rate_shapes is None:
            log_odds = np.full(chains, prior.log_odds(1)[0])
            return log_odds, log_odds, np.zeros(chains)
        (a, b), held = prior.rate_shapes, terms[:, self.space.free].sum(axis=1)
        shapes = np.array([a + held, b + len(self.space.free) - held])
        # The logs of gamma draws, which would underflow if drawn directly at a small shape.
        logs = np.log(rng.standard_gamma(shapes + 1)) - rng.standard_exponential(shapes.shape) / shapes
        old = logs[0] - logs[1]
        new = old + _RATE_STEP * rng.standard_normal(chains)
        return old, new, a * (log_expit(new) - log_expit(old)) + b * (log_expit(-new) - log_expit(-old))

    def __call__(self, rng: np.random.Generator, step: Step) -> tuple[Step, Floats]:
        problem, law, state, terms = self.problem, self.law, step.state, step.state.included
        chains, count = terms.shape
        old, new, log_ratio = self._rates(rng, terms)
        rate_in, rate_out = (log_expit(side * new)[:, None] - log_expit(side * old)[:, None] for side in (1, -1))
        shift = np.zeros((chains, 1))
        if (tau := problem.terms.scale) is not None:
            noise = np.exp(rng.uniform(*_LOG_STEPS, (chains, 1))) * rng.standard_normal((chains, 1))
            shift = noise - rng.uniform(*_COMPENSATIONS, (chains, 1)) * rate_in
            variance = state.global_variance * np.exp(2 * shift[:, 0])
            log_ratio += np.subtract(*tau.law.log_density(0.5 * np.log([variance, state.global_variance])))
            state = state.replace(global_variance=variance)

        def scale_ratio(local_variance: Floats) -> Floats:
            """Return the log of the new prior over the old at one tau lambda, given lambda^2 under the new tau."""
            if law is None:
                return np.zeros(local_variance.shape)
            log_scale = 0.5 * np.log(local_variance)
            return law.log_density(log_scale) - law.log_density(log_scale + shift)

        follows = terms & ~self.is_own & (law is not None)
        local = np.where(follows, state.local_variance * np.exp(-2 * shift), state.local_variance)
        ratios = np.where(terms, scale_ratio(local) * follows + rate_in * ~self.space.forced, rate_out)
        coupled = self.is_leaf & ~self.is_own & self.space.available(terms)
        log_ratio += np.where(coupled, 0.0, ratios).sum(axis=1)
        replaced = coupled & (-rng.standard_exponential(terms.shape) > ratios)

        # The replacements come from a pool of bounded size. It runs out as often in either direction.
        shape = (chains, 2 * count + 8)
        pool_held = rng.logistic(size=shape) < new[:, None]
        pool_local = np.ones(shape) if law is None else law.draw(rng, shape)
        usable = rng.standard_exponential(shape) < np.where(pool_held, scale_ratio(pool_local) + rate_in, rate_out)
        places = np.argsort(~usable, axis=1, kind="stable")
        places = np.take_along_axis(places, np.cumsum(replaced, axis=1) - 1, axis=1)
        moved = np.where(replaced, np.take_along_axis(pool_held, places, axis=1), terms)
        local = np.where(replaced, np.take_along_axis(pool_local, places, axis=1), local)

        log_ratio += (moved * 1.0 - terms) @ problem.tilt
        possible = (replaced.sum(axis=1) <= usable.sum(axis=1)) & (moved.sum(axis=1) <= self.space.most)
        return step.propose(state.replace(included=moved, local_variance=local), np.where(possible, log_ratio, -np.inf))

    def seconds(self, state: State) -> float:
        return 2 * CALL_SECONDS + self.problem.factor_seconds(state)
