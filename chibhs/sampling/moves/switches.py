"""Switch a few terms on or off, one at a time, with every coefficient integrated out.

Where tau is tiny, as among thousands of terms, a Gibbs chain can run for thousands of sweeps before the scale of even a
strong signal wanders high enough to be noticed. Here a local scale is proposed at that size in one step, or is
exchanged with that of a rival, which is a strongly correlated term. The steps come in a random order, which makes the
whole move reversible.

Warm-up learns whether the move is needed, and which terms are likely to hold a signal. After that the choice of terms
depends on no chain's state, so the acceptance ratios need no correction for it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from chibhs.arrays import Floats, Ints, sum_by_term
from chibhs.model.parameters import State
from chibhs.model.priors.base import LocalScale
from chibhs.numerics.budget import CALL_SECONDS
from chibhs.sampling.algebra.gaussian import CholeskyConditional
from chibhs.sampling.algebra.isolation import isolate
from chibhs.sampling.approximation import row_information
from chibhs.sampling.cost import rescaling_seconds
from chibhs.sampling.moves.base import CollapsedMove, Step, accept
from chibhs.sampling.problem import Problem
from chibhs.variates.split_logistic import SplitLogistic

# Gibbs steps switch a term on about once in (standard error / tau) sweeps, which is too seldom below this ratio.
_SMALLEST_EASY_TAU = 0.02
# The chains differ in tau, so the move is used once this share of them are below that ratio.
_LEAST_STUCK_SHARE = 0.25
# A sweep tries one term in this many, so that each gets its turn about as often in a larger model.
_TERMS_A_PICK = 100
# The picks share one factorisation of all the other terms, which fewer would make little use of.
_FEWEST_PICKS = 4
# Each pick costs a factorisation in all the picked columns.
_MOST_PICKS = 16
# A term with more columns is never picked, since it would enlarge every one of those factorisations.
_WIDEST_TERM = 16
# Two columns can stand in for each other if they share about half of their variance or more.
_LEAST_RIVAL_CORRELATION = 0.7
# This replaces the 1 in a rival's weight 1 / (1 - r^2), which then stays finite for an exact copy.
_RIVAL_CEILING = 1.001
# The median of a chi-squared variable with one degree of freedom.
_MEDIAN_SQUARED_NORMAL = 0.455

# The law of log(prior sd / standard error) that is proposed for a term that is switched on.
_SWITCHED_ON = SplitLogistic(median=1.3, left_scale=0.5, right_scale=0.7)


class Picks(NamedTuple):
    """The `terms` that one move visits, in order, and their `columns`.

    `rivals` is (pairs, 2), and each row holds the positions in `terms` of two that are strongly correlated.
    """

    terms: Ints
    columns: Ints
    rivals: Ints


class Shortlist:
    """Chooses the terms for a `Switch` among those that share tau, whose local scales have the prior `law`.

    Each term has a weight, which is a rough probability that it holds a signal. Warm-up calls `review` and `learn`, and
    then sets `frozen`.
    """

    def __init__(self, problem: Problem, law: LocalScale) -> None:
        self.problem, self.law, self.is_needed, self.frozen = problem, law, False, False
        self.size = int(np.clip(len(problem.widths) // _TERMS_A_PICK, _FEWEST_PICKS, _MOST_PICKS))
        self._weights, self._updates = np.ones(len(problem.widths)), 0
        self._ends = np.cumsum(problem.widths)
        matrix = problem.model.design.matrix
        self._squared_lengths = np.einsum("ij,ij->j", matrix, matrix)
        self._typical_squared_length, self._row_information = np.median(self._squared_lengths), 1.0

    @property
    def information(self) -> Floats:
        """This is roughly the information on each term's slopes over sigma, as (terms,), as of the last review."""
        lengths: Floats = self.problem.terms.by_term(self._squared_lengths[None])[0] / self.problem.widths
        return self._row_information * lengths

    def review(self, state: State) -> None:
        """Decide whether tau is so small, beside a typical slope's standard error, that the move is needed."""
        self._row_information = max(float(row_information(self.problem, state).mean()), 1e-100)
        information = self._row_information * self._typical_squared_length
        self.is_needed = bool(
            np.mean(state.global_variance * information < _SMALLEST_EASY_TAU**2) >= _LEAST_STUCK_SHARE
        )

    def learn(self, mean: Floats, precision: Floats) -> None:
        """Update each term's weight, a running mean over chains and sweeps, from the z-scores of its columns.

        The rough log odds of a signal are sum (z^2 - 1) / 2 - log(terms). `mean` is the conditional mean of the slopes
        over sigma, and `precision` their prior precision. Both are (chains, columns).
        """
        # Were its own scale 0, a null column's score would be normal, with its information for a variance.
        # That falls as the other terms take up the data, by a factor that the many null columns reveal.
        squared_score = (mean * precision) ** 2
        factor = np.median(squared_score / self._squared_lengths, axis=1, keepdims=True) / _MEDIAN_SQUARED_NORMAL
        information = np.maximum(factor, 1e-100) * self._squared_lengths
        squared_z = (mean * (precision + information)) ** 2 / information
        log_odds = self.problem.terms.by_term(squared_z - 1) / 2 - np.log(len(self._weights))
        self._updates += 1
        self._weights += (expit(log_odds).mean(axis=0) - self._weights) / self._updates

    def pick(self, rng: np.random.Generator) -> Picks:
        """Sample terms in proportion to their weights, without replacement, and a rival for each that has one."""
        widths = self.problem.widths
        eligible = np.flatnonzero((widths <= _WIDEST_TERM) & self.problem.terms.shares_global)
        chosen = eligible[np.argsort(rng.standard_exponential(len(eligible)) / self._weights[eligible])[: self.size]]
        correlations = self._correlations(chosen, eligible) * (chosen[:, None] != eligible)
        contested, rivals = np.nonzero(correlations > _LEAST_RIVAL_CORRELATION)
        # The chance of being a term's rival is in proportion to 1 / (1 - r^2), up to a limit.
        rarity = _RIVAL_CEILING - correlations[contested, rivals] ** 2
        order = np.argsort(rng.standard_exponential(len(rivals)) * rarity)
        firsts = order[np.unique(contested[order], return_index=True)[1]]
        pairs = np.column_stack([chosen[contested[firsts]], eligible[rivals[firsts]]])
        terms = np.union1d(chosen, pairs)
        is_picked = np.zeros(len(widths), dtype=bool)
        is_picked[terms] = True
        return Picks(terms, np.flatnonzero(np.repeat(is_picked, widths)), np.searchsorted(terms, pairs))

    def _correlations(self, terms: Ints, others: Ints) -> Floats:
        """Return the absolute correlations between the terms' last columns, as (terms, others)."""
        matrix, lengths = self.problem.model.design.matrix, np.sqrt(self._squared_lengths)
        rows, columns = self._ends[terms] - 1, self._ends[others] - 1
        sizes: Floats = np.abs(matrix[:, rows].T @ matrix)[:, columns] / (lengths[rows, None] * lengths[columns])
        return sizes


@dataclass(frozen=True)
class Switch(CollapsedMove):
    """Picks a few terms, integrates out all the others once, and takes Metropolis steps in the picked scales.

    It does nothing unless the `shortlist` says that the chains need it.
    """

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
            shortlist.learn(mean[:, :-1] / state.noise_sd[:, None], precision[:, :-1])
        return moved, None

    def seconds(self, state: State) -> float:
        problem, shortlist = self.shortlist.problem, self.shortlist
        if not shortlist.is_needed:
            return 0.0
        return (3 + shortlist.size) * CALL_SECONDS + 2 * state.chains * rescaling_seconds(problem.n, problem.p + 1)


def _switch(rng: np.random.Generator, step: Step, law: LocalScale, picks: Picks, rows: Floats) -> State:
    """Return the state after one step in each picked scale and one exchange for each pair of rivals, in a random order.

    `rows` is the regression that is left in the picked columns, as in `Isolated`.
    """
    state, (problem, _, log_fit) = step.state, step.target
    widths, global_variance = problem.widths[picks.terms], state.global_variance[:, None]
    gram, slab = rows @ rows.mT, problem.terms.slab_precision(state, picks.columns)

    def log_likelihood(local_variance: Floats) -> Floats:
        slopes = np.repeat(1 / (global_variance * local_variance), widths, axis=1) + slab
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
    return state.replace(local_variance=local_variance)


class OnOrOff:
    """An independent proposal for lambda^2: from its prior `law`, or with equal chance large enough to free the term.

    Adding `log_units`, which is (chains, terms), turns log lambda into log(prior sd / standard error). It must depend
    on none of these scales.
    """

    def __init__(self, law: LocalScale, log_units: Floats) -> None:
        self._prior, self._log_units = law, log_units

    def draw(self, rng: np.random.Generator) -> Floats:
        shape = self._log_units.shape
        log_scales = _SWITCHED_ON.draw(rng, self._log_units.size).reshape(shape) - self._log_units
        return np.where(rng.random(shape) < 0.5, self._prior.draw(rng, shape), np.exp(2 * log_scales))

    def log_ratio_to_prior(self, variance: Floats, place: int) -> Floats:
        """Return the log of the proposal's density over the prior's, up to a constant, for the term at `place`."""
        log_scale = 0.5 * np.log(variance)
        switched_on = _SWITCHED_ON.log_density(log_scale + self._log_units[:, place])
        ratio: Floats = np.logaddexp(0, switched_on - self._prior.log_density(log_scale))
        return ratio
