"""The general chains of a search, which run the ordinary sweep with further moves for the terms' indicators.

Their stationary law is the joint posterior of the subset and its parameters. So they also give draws that are averaged
over the subsets, in the columns of the full model, where an absent term's slopes are 0.
"""

import numpy as np

from chibhs.arrays import Bools, Floats
from chibhs.model.model import Model
from chibhs.model.parameters import State
from chibhs.sampling.environment import random_stream
from chibhs.sampling.modes.notes import describe_modes
from chibhs.sampling.moves.base import CollapsedMove
from chibhs.sampling.posterior.draws import Draws
from chibhs.sampling.sweep import Sweep, Tuning
from chibhs.sampling.warm_up import Proceed, require_noise_left, warm_up
from chibhs.selection.search.chain.jumps import Leap, Resize, Swap
from chibhs.selection.search.chain.problem import SearchProblem
from chibhs.selection.search.chain.sampler import Sampler
from chibhs.selection.search.chain.scan import Reading, Scan
from chibhs.selection.search.family import Sample, chain_by_chain, draws_to_keep
from chibhs.selection.search.g_enumeration import draw_over_sample
from chibhs.selection.search.space import Space
from chibhs.variates.systematic import systematic_sample

# Sweeps of warm-up. A search also drops the first sixth of its run, so these need not reach convergence.
_WARM_UP = 30
# A scan holds a square matrix of its columns for each chain, so more columns than this are split between scans.
_COLUMNS_IN_A_SCAN = 128
# Under a Gaussian approximation a scan is accepted or refused whole, so it is kept short.
_COLUMNS_IN_A_PROPOSAL = 12
# Each swap moves one pair of terms, so a sweep has one more for every so many free terms.
_TERMS_A_SWAP = 40
# Each also costs a factorisation, so their number is capped.
_MOST_SWAPS = 3
# Where the number of terms mixes slowly, a sweep has one more `Resize` for every so many free terms.
_TERMS_A_RESIZE = 5
# Their number is capped for the same reason.
_MOST_RESIZES = 12


def chain_count(model: Model) -> int:
    """Return the number of chains, which is smaller for a costlier model.

    Many chains hide the cost of calling NumPy for each term, but each must be warmed up, and must fit in memory.
    """
    design = model.design
    work = design.p**2 + (0 if model.is_default_gaussian else 30 * design.n) + 10 * design.effect_count
    return 128 if work < 500 else 64 if work < 5_000 else 32 if work < 50_000 else 16


def far_apart(rng: np.random.Generator, problem: SearchProblem, count: int) -> Bools:
    """Return dispersed subsets for chains to begin in, as (count, terms).

    Their terms are random, and their sizes run from the smallest model to one with at most about n / 2 columns.
    """
    space, widths = problem.space, problem.widths
    largest = min(space.most, int(np.searchsorted(np.cumsum(np.sort(widths)[::-1]), problem.n / 2)))
    return np.array([space.grown(rng.random(len(widths)), size) for size in np.linspace(0, largest, count).astype(int)])


class IndicatorMoves:
    """Builds the list of the indicators' moves for a sweep.

    A scan `is_exact` if it uses the likelihood's own conditional, and not a Gaussian approximation. Only then does it
    write its conditional probabilities to `reading`.
    """

    def __init__(self, problem: SearchProblem) -> None:
        self._problem, self.reading, free = problem, Reading(), len(problem.space.free)
        swaps = min(1 + free // _TERMS_A_SWAP, _MOST_SWAPS)
        self._jumps: list[CollapsedMove] = [Swap(problem)] * swaps if free > 1 else []
        if free and problem.r_squared_form is None:
            # Where tau can make up for it, the number of terms is the slowest thing in the chain.
            is_slow = problem.has_global and problem.space.model_prior.rate_shapes is not None
            self._jumps += [Resize(problem)] * (min(1 + free // _TERMS_A_RESIZE, _MOST_RESIZES) if is_slow else 1)

    def __call__(self, tuning: Tuning, is_exact: bool) -> list[CollapsedMove]:
        problem, free = self._problem, self._problem.space.free
        count = -(-int(problem.widths[free].sum()) // (_COLUMNS_IN_A_SCAN if is_exact else _COLUMNS_IN_A_PROPOSAL))
        groups = np.array_split(free, min(count, len(free))) if count else []
        moves = [*(Scan(problem, terms, self.reading if is_exact else None) for terms in groups), *self._jumps]
        if (shortlist := tuning.shortlist) is not None and (shortlist.is_needed or not shortlist.frozen):
            moves += [Leap(shortlist)] * shortlist.size
        return moves


class Chains(Sampler):
    """Warmed-up chains, one from each row of `included`.

    Exact scans give the readings as conditional probabilities. Scans under an approximation give none, so the
    indicators themselves are counted.
    """

    sweeps_a_batch, least_work = 8, 2.0

    def __init__(
        self,
        rng: np.random.Generator,
        problem: SearchProblem,
        included: Bools,
        proceed: Proceed,
        sweeps: int = _WARM_UP,
    ) -> None:
        self.rng, self.problem, moves = rng, problem, IndicatorMoves(problem)
        self.state, tuning = warm_up(rng, problem, Tuning(problem, True, moves), included, sweeps, proceed)
        self.sweep, self._reading = Sweep(problem, tuning), moves.reading
        self.model, self.space, self.tilt, self.seconds = problem.model, problem.space, problem.tilt, 0.0

    def __call__(self) -> Floats:
        self._reading.start(self.state.included)
        self.state = self.sweep(self.rng, self.state).state
        self.seconds = self.sweep.seconds(self.state)
        if self.sweep.metropolis is None:
            return self._reading.values
        included = self.state.included
        counted: Floats = np.concatenate([included[None], self.problem.space.matched_weights(included)])
        return counted if self.sweep.exact is None else (counted + self._reading.values) / 2

    @property
    def watched(self) -> list[tuple[str, Floats]]:
        parameters = self.problem.watched
        titles = (each.title for each in parameters for _ in range(each.size))
        return list(zip(titles, parameters.free(self.state).T, strict=True))

    def kept(self) -> State | None:
        require_noise_left(self.problem, self.state)
        return self.state if self.problem.r_squared_form is None else None

    def draws(self, states: list[State], sample: Sample) -> tuple[Draws, Floats | None]:
        if self.problem.r_squared_form is None:
            return self.pooled(states), None
        return draw_over_sample(self.rng, self.model, sample)

    def pooled(self, states: list[State]) -> Draws:
        by_chain = chain_by_chain(states)
        notes = describe_modes(self.problem, self.sweep.tuning.survey, by_chain)
        return Draws.of(self.problem, self.count, by_chain, notes)


def draw_from_subsets(model: Model, space: Space, subsets: Bools, probabilities: Floats, seed: int) -> Draws:
    """Draw coefficients averaged over the enumerated `subsets`, which is (models, terms).

    The chains begin in subsets that are sampled by their posterior `probabilities`, so one sampler serves them all.
    """
    rng = random_stream(seed, model.identity, "search")
    starts = subsets[systematic_sample(rng, probabilities, chain_count(model))]
    chains, states = Chains(rng, SearchProblem(model, space), starts, lambda seconds: True), []
    for _ in range(draws_to_keep(model) // chains.count):
        chains()
        chains()
        states.append(chains.state)
    return chains.pooled(states)
