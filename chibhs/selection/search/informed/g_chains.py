"""The informed chains under a g-prior, where a subset's evidence depends only on its R^2 and its rank.

The slopes, sigma and any g are all integrated out. A term that fills a slot lowers 1 - R^2 by score^2 / left. One that
the others already span changes neither R^2 nor the rank, so exact copies are weighed as an enumeration weighs them.
"""

from typing import Any

import numpy as np

from chibhs.arrays import Bools, Floats, Ints, centred
from chibhs.errors import NumericalError, listed
from chibhs.model.dependence import spanning, unit_columns
from chibhs.model.model import Model
from chibhs.model.parameters import NOISE, State
from chibhs.sampling.posterior.draws import Draws
from chibhs.sampling.warm_up import Proceed
from chibhs.selection.search.family import Sample
from chibhs.selection.search.g_enumeration import draw_over_sample
from chibhs.selection.search.informed.chains import InformedChains
from chibhs.selection.search.informed.columns import Columns, in_few_rows
from chibhs.selection.search.informed.slots import LEAST_LEFT, Layout, Slots, padded
from chibhs.selection.search.space import Space

# Below this, 1 - R^2 from the cross products has too few digits, so the chains stop.
_LEAST_UNEXPLAINED = 1e-9
# A candidate's 1 - R^2 is kept above its rounding error. A chain that takes such a term then meets the limit above.
_ROUNDING = 1e-13


class GChains(InformedChains):
    """The terms of every model are projected out of the others and of the response, so they may have many columns."""

    sweeps_a_stage = 1

    def __init__(self, rng: np.random.Generator, model: Model, space: Space, proceed: Proceed) -> None:
        super().__init__(rng, model, space)
        design, form = model.design, model.r_squared_form
        assert form is not None
        unit, response = unit_columns(design)[0], centred(model.linear_response - design.offset, design.weights)
        response = design.weighted(response) / np.linalg.norm(design.weighted(response))
        self.least_rank = 0
        if space.forced.any():
            always = unit[:, np.repeat(space.forced, design.widths)]
            basis = np.linalg.qr(always[:, spanning(always)])[0]
            unit = unit[:, np.cumsum(design.widths) - 1]
            unit -= basis @ (basis.T @ unit)
            self.least_rank, response = basis.shape[1], response - basis @ (basis.T @ response)
        self.columns, self._y = in_few_rows(unit, response)
        self.log_factor, self.most_unexplained = form.scorer(design.n), float(response @ response)
        self._pull = self.columns.with_each(self._y[None])[0]
        self._checked: set[bytes] = set()
        self._warm_up(proceed)

    def _start(self, held: Bools) -> State:
        arrays: dict[str, Any] = {"included": held, "held": held & ~self.space.forced, NOISE: np.ones(len(held))}
        return State(arrays)

    def _response(self) -> Floats:
        return self._y

    def _pass(self, state: State, terms: Ints, columns: Columns, is_open: Bools) -> tuple[State, Floats, Floats]:
        space, forced = self.space, self.space.forced[terms]
        before, least = state["held"].astype(bool), int(space.forced.sum())
        held, reading = np.empty(before.shape, dtype=bool), np.empty((3, *before.shape))
        log_odds, pull = self._slot_odds(self.tilt[terms], is_open & ~forced), np.append(self._pull[terms], 0.0)
        for layout in self._layouts(before, is_open):
            slots = _GSlots(self, columns, layout, pull, log_odds[layout.chains])
            slots.refill(self.rng)
            self._require_digits(slots, terms)
            held[layout.chains] = slots.held
            reading[:2, layout.chains] = slots.chances[:, :-1], slots.numerators[:, :-1]
        included, chances = held | forced, reading[0].copy()
        first, last = (space.pair_weights[1, least + each.sum(axis=1), None] for each in (before, held))
        is_paired = ~included & space.available(included) if space.has_heredity else ~included
        # The chances less the draws have the mean 0, and take most of the noise out of the count.
        reading[2] = is_paired * last + (held - chances) * first
        reading[0][:, forced] = 1.0
        return state.replace(included=included, held=held), reading, chances

    def _require_digits(self, slots: "_GSlots", terms: Ints) -> None:
        """Raise an error if a fit is nearly exact, or if a column that seems to be spanned by others is not quite."""
        is_term = slots.terms < len(terms)
        is_exact = slots.unexplained < _LEAST_UNEXPLAINED
        for chain in np.flatnonzero((is_term & ~slots.is_spanning).any(axis=1) | is_exact):
            own = np.sort(terms[slots.terms[chain, is_term[chain]]])
            if own.tobytes() in self._checked and not is_exact[chain]:
                continue
            if is_exact[chain] or spanning(self.columns.matrix[own].T).sum() != slots.is_spanning[chain].sum():
                names = listed(self.model.design.terms[term].name for term in own)
                cause = "a nearly exact fit" if is_exact[chain] else "columns that are nearly but not quite dependent"
                raise NumericalError(
                    f"The chain lost its digits to {cause}, among {names}. Leave out any copy of the response or "
                    "rounded copy of a term, or use strategy='enumeration'."
                )
            self._checked.add(own.tobytes())

    def kept(self) -> None:
        return None

    def draws(self, states: list[State], sample: Sample) -> tuple[Draws, Floats]:
        return draw_over_sample(self.rng, self.model, sample)


class _GSlots(Slots):
    """`unexplained` is each chain's 1 - R^2."""

    def __init__(self, chains: GChains, columns: Columns, layout: Layout, pull: Floats, log_odds: Floats) -> None:
        nothing = np.zeros(layout.terms.shape)
        super().__init__(columns, layout, nothing, nothing, np.broadcast_to(pull, log_odds.shape), log_odds)
        self._chains, self._space, self._least_size = chains, chains.space, int(chains.space.forced.sum())
        self._has_heredity = chains.space.has_heredity
        self.unexplained = chains.most_unexplained - np.vecdot(self.mean, pull[self.terms])

    def _vacate(self, own: slice, slot: int, terms: Ints) -> None:
        variance = self._inverse[own, slot, slot]
        self.unexplained[own] += self.mean[own, slot] ** 2 / np.where(variance > 0, variance, np.inf)
        self._sweep_out(own, slot, 0.0)
        # A term that the others spanned may now take the place of the one that has gone.
        is_spanned = (self.terms[own] < self.columns.count) & ~self.is_spanning[own]
        if is_spanned.any():
            left = np.take_along_axis(self.left[own], self.terms[own], axis=1) * is_spanned
            self._take_in(own, left.argmax(axis=1), left.max(axis=1))

    def _weigh(self, own: slice, slot: int, before: Ints) -> tuple[Floats, Floats]:
        space, left, is_new = self._space, self.left[own], self.left[own] > LEAST_LEFT
        unexplained = np.square(self.score[own])
        unexplained /= np.where(is_new, left, np.inf)
        np.maximum(self.unexplained[own, None] - unexplained, _ROUNDING, out=unexplained)
        ranks = (self._chains.least_rank + self.is_spanning[own].sum(axis=1, keepdims=True)) + is_new
        log_weights = self._chains.log_factor(unexplained.ravel(), ranks.ravel()).reshape(left.shape)
        sizes = self._least_size + (self.terms[own] < self.columns.count).sum(axis=1, keepdims=True)
        log_weights[:, :-1] += space.log_prior_by_size[sizes + 1] - space.log_prior_by_size[sizes]
        pair_weights = space.pair_weights[0].take(sizes + 1, mode="clip")
        if self._has_heredity:
            others = self.held[own] | space.forced
            log_weights[:, :-1][~space.available(others)] = -np.inf
            bound = np.flatnonzero(padded(space.required(others))[self._each[own], before])
            log_weights[bound], pair_weights[bound] = -np.inf, 0.0
            log_weights[bound, before[bound]] = 0.0
        return log_weights, pair_weights

    def _occupy(self, rng: np.random.Generator, own: slice, slot: int, before: Ints) -> None:
        self._take_in(own, slot, self.left[self._each[own], self.terms[own, slot]])

    def _take_in(self, own: slice, slots: Ints | int, left: Floats) -> None:
        each = self._each[own]
        terms, variance = self.terms[each, slots], 1 / np.where(left > LEAST_LEFT, left, np.inf)
        score = self.score[each, terms]
        self.unexplained[own] -= score**2 * variance
        self._sweep_in(own, slots, terms, variance, score * variance)
