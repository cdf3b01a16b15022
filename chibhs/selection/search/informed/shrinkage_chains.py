"""The informed chains under a shrinkage prior. Terms with large scales move by `Slots`, and the rest by `Background`.

Every term has a state in the background: absent, or included with a small scale and its slope b. A slot overrides that
state, which is then drawn from its prior, as Carlin and Chib's (1995) pseudo-priors are. A slot has a scale s of its
own, so a term that takes it has its slope integrated out in closed form. With t = score + b left, its log weight is

    t^2 / (2 (left + 1 / s^2)) - log(1 + s^2 left) / 2 - b t + b^2 left / 2,

plus the log of its prior odds of a slot against the background. The slope is then drawn, and the slopes in the other
slots move along with it by their regression on it.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from chibhs.arrays import Bools, Floats, Ints
from chibhs.errors import NumericalError
from chibhs.model.model import Model
from chibhs.model.parameters import NOISE, State
from chibhs.numerics.budget import CALL_SECONDS
from chibhs.sampling.moves.base import accept
from chibhs.sampling.posterior.draws import Draws
from chibhs.sampling.warm_up import Proceed
from chibhs.selection.search.chain.sampler import DECISIVE
from chibhs.selection.search.family import Sample, chain_by_chain
from chibhs.selection.search.informed.background import ABSENT, RATE, SLAB, TAU, Augmentation, Background, choose
from chibhs.selection.search.informed.chains import InformedChains
from chibhs.selection.search.informed.columns import Columns
from chibhs.selection.search.informed.regression import ExpandedRegression, GaussianRegression
from chibhs.selection.search.informed.scale_grid import ScaleGrid
from chibhs.selection.search.informed.slots import Layout, Slots, padded
from chibhs.selection.search.space import Space

# The scale at which a chain's first terms start, in standard errors. It lets the data move them freely.
_FIRST_SCALE = 10.0
# The stages of warm-up after which an expansion is fitted again. In the first, its remainder is ignored.
_REFITTED_STAGES = (0, 1, 3)
# Under an expansion, a term that keeps its slot gets a new slope with this chance. Each one makes a rejection likelier.
_REDRAWN_SHARE = 0.25
# If less than this share of the moves pass the remainder, the expansion is too poor for the chains to be trusted.
_LEAST_ACCEPTANCE = 0.1
# The grid is at fault if it is too coarse in more than this share of the draws.
_MOST_COARSE = 0.02
# Below this share of its first value, sigma^2 leaves the cross products too few digits.
_LEAST_NOISE = 1e-9
# Steps of the background for each pass of all the terms, where it is the cheaper. It is the slower to mix.
_BACKGROUND_STEPS = 2
# With a shortlist there is one, after this many moves that carry the faint terms along with theta. Without one, those
# were measured to gain no more than they cost.
_CARRIES = 6
# Measured: the nominal cost of carrying one term.
_SECONDS_A_CARRY = 1.5e-8
# Where most slopes are in the background, it is what limits the chains, and the shortlist gets only this many passes.
_PASSES_IF_DENSE = 2


class _Odds(NamedTuple):
    """Given theta: each term's prior chance of being included if it is in the background, and its log odds of a slot.

    Both are (chains, terms). The rest are the `Mixture`'s, as (chains, nodes).
    """

    in_background: Floats
    of_slot: Floats
    variances: Floats
    small_weights: Floats
    large_weights: Floats


class ShrinkageChains(InformedChains):
    """A state also has each term's `nodes` and `slopes`, the `term_count`, theta, and a `Regression`'s part."""

    by_term = (*InformedChains.by_term, "nodes", "slopes")
    sweeps_a_stage = 2

    def __init__(self, rng: np.random.Generator, model: Model, space: Space, proceed: Proceed) -> None:
        super().__init__(rng, model, space)
        self._regression = GaussianRegression(model) if model.likelihood.is_gaussian else ExpandedRegression(model)
        self._take_columns()
        error, variance = self.columns.squared_lengths.max() ** -0.5, model.design.matrix[:, 0].var(ddof=1)
        self._grid = ScaleGrid(model.prior, float(error), float(variance))
        self._background, self._is_capped = Background(model.prior, space, self._grid), space.most < len(space.forced)
        self._is_corrected, self._first_noise = False, float(self._regression.start(1).noise_variance[0])
        self._accepted, self._coarse = list[float](), list[float]()
        self._warm_up(proceed)
        self._regression.freeze()
        if np.count_nonzero(self.state["slopes"]) > 2 * np.count_nonzero(self.state["held"]):
            self._short_passes, self.sweeps_a_batch = _PASSES_IF_DENSE, 8
        self._accepted, self._coarse = [], []

    @property
    def reads_exactly(self) -> bool:
        return self._regression.is_exact and not self._is_capped

    def _take_columns(self) -> None:
        self.columns = self._regression.columns
        self._augmentation = Augmentation(self.columns)

    def _learn(self, stage: int) -> None:
        if not self._regression.is_exact and stage in _REFITTED_STAGES:
            self.state, self._is_corrected = self._regression.refitted(self.state), True
            self._take_columns()

    def _response(self) -> Floats:
        return self._regression.target(self._regression.start(1)).ravel()

    def _start(self, held: Bools) -> State:
        """Give the terms their ridge slopes. Under Cauchy tails q is spread over its range, with tau to match."""
        prior, space, count, error = self.model.prior, self.space, len(held), self._grid.standard_error
        sizes, terms = held.sum(axis=1), held.shape[1]
        rate = (sizes + 0.5) / (terms + 1)
        if space.model_prior.rate_shapes is None:
            rate = np.full(count, expit(space.model_prior.log_odds(1)[0]))
        elif prior.has_cauchy_local_scale and not self._is_capped:
            rate = self.rng.permutation((np.arange(count) + 0.5) / count)
        tau = _FIRST_SCALE * error * np.minimum(1, (sizes + 0.5) / (rate * terms)) * self.rng.uniform(0.1, 1, count)
        theta = State({RATE: logit(rate), TAU: self._grid.log_taus[self._grid.places(np.log(tau))]})
        theta[SLAB] = np.full(count, 0.0 if prior.slab is None else np.log(prior.slab.typical))
        mixture, state = self._background.mixture(theta), self._regression.start(count)
        variances = np.broadcast_to(mixture.variances, mixture.of_slots.shape)[:, 1:]
        node = np.abs(np.log(variances / (_FIRST_SCALE * error) ** 2)).argmin(axis=1)
        slopes, target = np.zeros(held.shape), self._regression.target(state)[0]
        for own, marks, variance in zip(slopes, held, variances[np.arange(count), node], strict=True):
            matrix = self.columns.matrix[marks]
            own[marks] = np.linalg.solve(matrix @ matrix.T + np.eye(len(matrix)) / variance, matrix @ target)
        nodes = np.where(held, node[:, None] + 1, ABSENT).astype(np.int16)
        of_terms: dict[str, Any] = {"included": held, "held": held, "nodes": nodes, "slopes": slopes}
        state = State(state | theta | of_terms, term_count=sizes)
        return self._regression.moved(state, slopes, np.arange(terms), self.columns)

    def _corrected(self, moved: State, state: State) -> State:
        """Accept or reject a move that is reversible for the `Regression`, if it leaves a model that is allowed."""
        accepted = moved["term_count"] <= self.space.most
        if self._is_corrected:
            regression = self._regression
            accepted &= accept(self.rng, regression.log_remainder(moved) - regression.log_remainder(state))
            self.seconds += 2 * self.count * regression.seconds
            self._accepted.append(float(accepted.mean()))
        return moved if accepted.all() else moved.where(accepted, state)

    def _refresh(self) -> Floats:
        tilt = np.where(self.space.forced, DECISIVE, self.tilt)
        steps = _BACKGROUND_STEPS if self._shortlist is None else 1
        reading: Floats = np.mean([self._redraw(tilt) for _ in range(steps)], axis=0)
        reading[1:, :, self.space.forced] = 0.0
        return reading

    def _carry(self, state: State, tilt: Floats) -> State:
        regression, (moved, log_ratio) = self._regression, self._background.carried(self.rng, state, tilt)
        moved = regression.moved(moved, moved["slopes"] - state["slopes"], np.arange(len(tilt)), self.columns)
        log_ratio += regression.log_likelihood(moved) - regression.log_likelihood(state)
        self.seconds += 2 * (CALL_SECONDS + self.count * regression.seconds) + _SECONDS_A_CARRY * moved.included.size
        return moved.where(accept(self.rng, log_ratio) & (moved["term_count"] <= self.space.most), state)

    def _redraw(self, tilt: Floats) -> Floats:
        """Draw each term's role, move the likelihood's parameters and then the background, and return its reading."""
        rng, regression, state = self.rng, self._regression, self.state
        can_carry = self._shortlist is not None and self._grid.faint and len(self._grid.log_taus) > 1
        for _ in range(_CARRIES if can_carry else 0):
            state = self._carry(state, tilt)
        mixture = self._background.mixture(state)
        chains, terms = np.nonzero(state["nodes"] > 0)
        nodes, small = state["nodes"][chains, terms].astype(np.intp), mixture.of_background.shape[1]
        variances, large = mixture.variances[chains % len(mixture.variances), nodes], mixture.of_slots[chains, nodes]
        total = large + mixture.of_background[chains, np.minimum(nodes, small - 1)] * (nodes < small)
        is_large, held = rng.random(len(nodes)) * total < large, np.zeros(state.included.shape, dtype=bool)
        held[chains, terms] = is_large
        state = regression.update(rng, state.replace(held=held), variances[is_large])
        if state.noise_variance.min() < _LEAST_NOISE * self._first_noise:
            raise NumericalError("The chain lost its digits to a nearly exact fit. Leave out any copy of the response.")
        z = self._augmentation.observations(rng, state["slopes"], regression.target(state) - state["fitted"])
        moved, chances, coarse, seconds = self._background(rng, state, z, self._augmentation.precision, tilt)
        moved = regression.moved(moved, moved["slopes"] - state["slopes"], np.arange(len(tilt)), self.columns)
        self.state = state = self._corrected(moved, state)
        self.seconds += seconds + 3 * self.count * regression.seconds
        self._coarse.append(coarse)
        self._odds = odds = self._prior_odds(state, tilt)
        if self._is_capped:
            chances = state.included.astype(np.float64)
        elif not regression.is_exact:
            # The data cannot tell an absent term from one at the node 0.
            unseen = expit((state[RATE] + np.log(odds.small_weights[:, 0]))[:, None] + tilt)
            chances = np.where(state["nodes"] > 0, 1.0, unseen)
        # A term in a slot counts here for as much as it would in the background, and for the rest in the passes.
        inside, others = (
            np.where(held, odds.in_background, chances),
            state["term_count"].astype(np.intp)[:, None] - state.included,
        )
        above, below = self.space.pair_weights
        return np.array([inside, inside * above[1:].take(others), (1 - chances) * ~held * below.take(others)])

    def _prior_odds(self, state: State, tilt: Floats) -> _Odds:
        mixture, (tilts, places) = self._background.mixture(state), np.unique(tilt, return_inverse=True)
        small, large = mixture.of_background, mixture.of_slots
        log_small, log_large = (np.log(each.sum(axis=1, keepdims=True)) for each in (small, large))
        log_odds = state[RATE][:, None] + tilts
        in_background, of_slot = expit(log_odds + log_small), log_large - np.logaddexp(-log_odds, log_small)
        variances = np.broadcast_to(mixture.variances, large.shape)
        return _Odds(in_background[:, places], of_slot[:, places], variances, small, large)

    def _pass(self, state: State, terms: Ints, columns: Columns, is_open: Bools) -> tuple[State, Floats, Floats]:
        rng, regression, odds, before = self.rng, self._regression, self._odds, state["held"].astype(bool)
        in_background, log_odds = odds.in_background[:, terms], self._slot_odds(odds.of_slot[:, terms], is_open)
        gradient = padded(columns.with_each(regression.target(state) - state["fitted"]))
        old_nodes, old_slopes = padded(state["nodes"]), padded(state["slopes"])
        nodes, slopes, places = old_nodes.copy(), old_slopes.copy(), np.nonzero(before)
        drawn = choose(rng, odds.small_weights[places[0]])
        nodes[places] = drawn = np.where(rng.random(len(drawn)) < in_background[places], drawn, ABSENT)
        slopes[places] = np.sqrt(odds.variances[places[0], np.maximum(drawn, 0)]) * rng.standard_normal(len(drawn))

        held, reading, sizes = (
            np.empty(before.shape, dtype=bool),
            np.zeros((3, *before.shape)),
            state["term_count"].copy(),
        )
        for layout in self._layouts(before, is_open):
            own = layout.chains
            places, is_empty = (own[:, None], layout.terms), layout.terms == len(terms)
            # An empty slot has a scale from the prior, for any term that takes it.
            in_slots = old_nodes[places]
            in_slots[is_empty] = choose(rng, odds.large_weights[own[np.nonzero(is_empty)[0]]])
            rest = _Rest(slopes[own], nodes[own] != ABSENT, sizes[own].astype(np.intp))
            precision = 1 / odds.variances[own[:, None], in_slots]
            slots = _ScaleSlots(
                self, columns, layout, precision, old_slopes[places], gradient[own], log_odds[own], rest
            )
            slots.refill(rng)
            places = (own[:, None], slots.terms)
            nodes[places], slopes[places], held[own], sizes[own] = in_slots, slots.slopes, slots.held, rest.sizes
            reading[:2, own] = slots.chances[:, :-1], slots.numerators[:, :-1]

        nodes, slopes = nodes[:, :-1], slopes[:, :-1]
        moved = state.replace(included=nodes != ABSENT, held=held, nodes=nodes, slopes=slopes, term_count=sizes)
        state = self._corrected(regression.moved(moved, slopes - state["slopes"], terms, columns), state)
        chances = reading[0].copy()
        if not regression.is_exact:
            reading[0] = state["held"]
            reading[1] = reading[0] * self.space.pair_weights[0].take(state["term_count"].astype(np.intp))[:, None]
        reading[:2] *= (1 - in_background) * ~self.space.forced[terms]
        return state, reading, chances

    @property
    def redrawn_share(self) -> float:
        return _REDRAWN_SHARE if self._is_corrected else 1.0

    @property
    def visited(self) -> list[Bools]:
        """The passes of one sweep share a background, so only the last counts as a draw."""
        return [self.state.included]

    @property
    def watched(self) -> list[tuple[str, Floats]]:
        parameters = self.model.likelihood_parameters
        own = zip((each.title for each in parameters), parameters.free(self.state).T, strict=True)
        return [*[("tau", self.state[TAU])] * (len(self._grid.log_taus) > 1), *own]

    @property
    def faults(self) -> list[str]:
        faults = []
        if np.mean(self._accepted or 1.0) < _LEAST_ACCEPTANCE:
            faults.append(
                "The likelihood is so far from a normal one in the slopes that the chains hardly moved, as happens "
                "with rare events or separation. Use regularized_horseshoe, or a smaller scale for the prior."
            )
        if np.mean(self._coarse or 0.0) > _MOST_COARSE:
            faults.append(
                "Some slope is so far out in the prior's tail that its scale was not integrated accurately. Use a "
                "prior with heavier tails, such as horseshoe."
            )
        return faults

    def kept(self) -> State:
        names = {NOISE, *self.model.likelihood_parameters.names}
        coefficients = self._regression.coefficients(self.rng, self.state)
        return State({name: self.state[name] for name in names}, coefficients=coefficients)

    def draws(self, states: list[State], sample: Sample) -> tuple[Draws, None]:
        pooled = chain_by_chain(states)
        values = {name: pooled[name] for name in self.model.likelihood_parameters.names}
        return Draws(self.model, self.count, pooled.coefficients, np.empty((pooled.chains, 0)), values), None


class _Rest(NamedTuple):
    """The background's `slopes` and which terms it `includes`, by term; and the models' `sizes`, kept up to date."""

    slopes: Floats
    includes: Bools
    sizes: Ints


class _ScaleSlots(Slots):
    """`slopes` are the slots' own."""

    def __init__(
        self,
        chains: ShrinkageChains,
        columns: Columns,
        layout: Layout,
        precision: Floats,
        slopes: Floats,
        gradient: Floats,
        log_odds: Floats,
        rest: _Rest,
    ) -> None:
        super().__init__(columns, layout, precision, slopes, gradient, log_odds)
        self.slopes, self._rest, self._space, self._redrawn_share = slopes, rest, chains.space, chains.redrawn_share
        # The empty slot changes neither the fit nor the size.
        rest.slopes[:, -1], rest.includes[:, -1] = 0.0, True

    def _vacate(self, own: slice, slot: int, terms: Ints) -> None:
        places, self._last_slopes = (self._each[own], terms), self.slopes[own, slot].copy()
        resting = self._rest.slopes[places]
        self.slopes[own] += self._sweep_out(own, slot, resting) * (resting - self._last_slopes)[:, None]
        self._rest.sizes[own] -= ~self._rest.includes[places]

    def _weigh(self, own: slice, slot: int, before: Ints) -> tuple[Floats, Floats]:
        resting, left, precision = self._rest.slopes[own], self.left[own], self.precision[own, slot, None]
        # Rounding can leave a column that the others nearly span a little less than nothing.
        pivot = np.maximum(left, 0.0) + precision
        pull = self.score[own] + resting * left
        log_weights: Floats = (pull * pull / pivot - np.log(pivot) - resting * (pull + self.score[own])) / 2
        sizes, includes = self._rest.sizes[own, None], self._rest.includes[own]
        if (is_full := sizes >= self._space.most).any():
            log_weights[is_full & ~includes] = -np.inf
        above = self._space.pair_weights[0]
        return log_weights, np.where(includes, above[sizes], above.take(sizes + 1, mode="clip"))

    def _occupy(self, rng: np.random.Generator, own: slice, slot: int, before: Ints) -> None:
        terms = self.terms[own, slot]
        places = (self._each[own], terms)
        resting, left = self._rest.slopes[places], self.left[places]
        variance = 1 / (np.maximum(left, 0.0) + self.precision[own, slot])
        mean = (self.score[places] + resting * left) * variance
        slopes = mean + np.sqrt(variance) * rng.standard_normal(len(terms))
        if self._redrawn_share < 1:
            is_kept = (terms == before) & (rng.random(len(terms)) > self._redrawn_share)
            slopes = np.where(is_kept, self._last_slopes, slopes)
        self.slopes[own] += self._sweep_in(own, slot, terms, variance, mean - resting) * (slopes - resting)[:, None]
        self.mean[own, slot], self.slopes[own, slot] = mean, slopes
        self._rest.sizes[own] += ~self._rest.includes[places]
