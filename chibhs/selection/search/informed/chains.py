"""What the informed chains share: their start, their warm-up, and the shortlist that makes a wide sweep cheap.

Among thousands of terms nearly all the doubt is about a few dozen. So warm-up picks a shortlist, and a sweep has two
parts: one pass through the slots in which the other terms can come and go, and many in which only the shortlist can.
Each part is a Gibbs sampler for the terms that are open in it, so the choice of shortlist changes no probability.
"""

from abc import abstractmethod
from typing import ClassVar

import numpy as np

from chibhs.arrays import Bools, Floats, Ints
from chibhs.model.model import Model
from chibhs.model.parameters import State
from chibhs.sampling.warm_up import Proceed
from chibhs.selection.search.chain.sampler import Sampler
from chibhs.selection.search.informed.columns import Columns
from chibhs.selection.search.informed.pairs import hidden_pair
from chibhs.selection.search.informed.slots import Layout, lay_out
from chibhs.selection.search.space import Space

# A shortlist has at least this many terms. Below that a pass costs little more than its calls of NumPy.
_LEAST_SHORTLIST = 48
# It has this many for each term of a typical model, which leaves room for the neighbours that could replace it.
_SHORTLIST_A_SLOT = 8
# It is used if there are this many times as many terms.
_LEAST_SAVING = 4
# A term is listed for its own probability, plus this times a likely term's times their correlation to the fourth. So
# one that is correlated 0.5 with a sure term counts as much as one with a probability of 0.001.
_CREDIT_FOR_LIKENESS = 0.02
# Passes of the shortlist for each pass of all the terms. The most of them cost about as much as that one pass does.
_SHORT_PASSES = (4, 12)
# This share of the shortlist is open in the pass of all the terms too, so that any two terms can be swapped.
_SHARE_ALSO_OPEN = 0.15
# The mean number of empty slots is this, or else this share of a typical model's, which lets the size move as fast.
_LEAST_EMPTY_RATE, _EMPTY_SHARE = 2.0, 0.3
# The largest model that a chain starts in. The first pass takes time as the cube of this.
_LARGEST_START = 40
# Warm-up has this many stages, and learns after each.
_STAGES = 6
# The stage after which the chains are near enough to the posterior to show what they have left unexplained.
_PAIR_STAGE = 2


class InformedChains(Sampler):
    """Chains whose terms move by `Slots`. A state marks the terms that are `included`, and those `held` in slots.

    A subclass sets `columns`, which has one for each term, and then calls `_warm_up`.
    """

    # The arrays of a state that have a column for each term.
    by_term: ClassVar[tuple[str, ...]] = ("included", "held")
    # The sweeps in a stage of warm-up. It has one more where there is no shortlist, and so a sweep is one pass.
    sweeps_a_stage: ClassVar[int]
    least_work = 0.3
    columns: Columns

    def __init__(self, rng: np.random.Generator, model: Model, space: Space) -> None:
        self.rng, self.model, self.space, self.tilt = rng, model, space, np.zeros(len(space.forced))
        self.seconds, self.sweeps_a_batch = 0.0, 8
        self._shortlist: Bools | None = None
        self._empty_rate, self._short_passes, self._typical_slots = _LEAST_EMPTY_RATE, _SHORT_PASSES[0], 0.0
        self._visited: list[Bools] = []
        self._slot_chances = np.zeros(len(space.forced))

    @abstractmethod
    def _start(self, held: Bools) -> State:
        """Return a state in which each chain has these terms, as (chains, terms)."""

    @abstractmethod
    def _response(self) -> Floats:
        """Return the response that the columns explain, in units in which its noise has about one size in all rows."""

    @abstractmethod
    def _pass(self, state: State, terms: Ints, columns: Columns, is_open: Bools) -> tuple[State, Floats, Floats]:
        """Refill the slots of a state that has only these `terms` and their `columns`.

        Return the new state, the pass's part in the readings, and each term's chance of a slot, as (chains, terms).
        """

    def _refresh(self) -> Floats | None:
        """Move whatever is not in a slot, and return any part that this has in the readings."""
        return None

    def _learn(self, stage: int) -> None:
        """Adapt to the chains after this stage of warm-up."""

    @property
    def visited(self) -> list[Bools]:
        return self._visited

    def __call__(self) -> Floats:
        self.seconds, every = 0.0, np.arange(len(self.tilt))
        rest, is_open = self._refresh(), np.ones(len(every), dtype=bool)
        if self._shortlist is not None:
            is_open = np.tile(is_open, (self.count, 1))
            is_open[:, self._shortlist] = self.rng.random((self.count, self._shortlist.sum())) < _SHARE_ALSO_OPEN
        self.state, reading, chances = self._pass(self.state, every, self.columns, is_open)
        self._visited, self._slot_chances = [self.state.included], chances.mean(axis=0)
        if self._shortlist is not None:
            reading[..., self._shortlist], self._slot_chances[self._shortlist] = self._pass_shortlist(self._shortlist)
        self.seconds += self.columns.take_seconds()
        if rest is not None:
            reading += rest
        return reading

    def _pass_shortlist(self, shortlist: Bools) -> tuple[Floats, Floats]:
        """Make the passes of the `shortlist`, and return its terms' mean readings and chances."""
        whole = self.state
        terms = np.flatnonzero(shortlist | whole["held"].any(axis=0))
        columns, is_open = self.columns.subset(terms), shortlist[terms]
        state = whole.replace(**{name: whole[name][:, terms] for name in self.by_term})
        readings, chances = np.zeros((3, self.count, len(terms))), np.zeros(len(terms))

        def widened(name: str) -> np.ndarray:
            values = whole[name].copy()
            values[:, terms] = state[name]
            return values

        self._visited = []
        for _ in range(self._short_passes):
            state, reading, found = self._pass(state, terms, columns, is_open)
            readings += reading
            chances += found.mean(axis=0)
            self._visited.append(widened("included"))
        self.state = state.replace(**{name: widened(name) for name in self.by_term})
        self.seconds += columns.take_seconds()
        return readings[..., is_open] / self._short_passes, chances[is_open] / self._short_passes

    def _layouts(self, held: Bools, is_open: Bools) -> list[Layout]:
        layouts = lay_out(self.rng, held, is_open, self._empty_rate)
        self.seconds += sum(layout.seconds(held.shape[1]) for layout in layouts)
        return layouts

    def _slot_odds(self, log_odds: Floats, is_open: Bools) -> Floats:
        """Return the `log_odds` of `Slots`, from the terms' own."""
        odds = np.full((self.count, is_open.shape[-1] + 1), np.log(self._empty_rate))
        odds[:, :-1] = np.where(is_open, log_odds, -np.inf)
        return odds

    def _warm_up(self, proceed: Proceed) -> None:
        """Start the chains far apart, and run them while the shortlist and the rate of empty slots adapt.

        Half of them are then given any pair of terms that matter only together, which no step of one slot would find.
        If it stays with them and never comes to the others, the chains disagree, and the search says so.
        """
        space, count = self.space, chain_count(len(self.tilt))
        chances = self.columns.with_each(self._response()[None])[0] ** 2
        chances /= max(chances.sum(), np.finfo(float).tiny)
        self._choose_shortlist(chances)
        pool = np.ones(len(chances)) if self._shortlist is None else self._shortlist + 0.0
        sizes = space.forced.sum() + np.linspace(0, min(_LARGEST_START, self.model.design.n // 2), count).astype(int)
        self.state = self._start(np.array([space.grown(pool + self.rng.random(len(pool)), size) for size in sizes]))
        if self._shortlist is not None:
            self._refresh()
            self._pass_shortlist(self._shortlist)
        for stage in range(_STAGES):
            for _ in range(self.sweeps_a_stage + (self._shortlist is None)):
                self()
                chances = (chances + self._slot_chances) / 2
                if not proceed(self.seconds):
                    break
            self._learn(stage)
            self._typical_slots = float(self.state["held"].sum(axis=1).mean())
            self._empty_rate = max(_LEAST_EMPTY_RATE, _EMPTY_SHARE * self._typical_slots)
            if stage == _PAIR_STAGE:
                self._offer_a_pair(chances)
            self._choose_shortlist(chances)
        if self._shortlist is not None:
            self._short_passes = int(np.clip(len(chances) // self._shortlist.sum(), *_SHORT_PASSES))

    def _offer_a_pair(self, chances: Floats) -> None:
        held = self.state["held"]
        best = held[np.argmax(held @ (chances - 0.5))] | self.space.forced
        if pair := hidden_pair(self.columns, self._response(), best, self.model.design.n):
            wider = self.space.with_needs(best | np.isin(np.arange(len(best)), pair))
            if wider.sum() <= self.space.most:
                chances[list(pair)] = 1.0
                self.state = self._start(np.tile(wider, (self.count, 1))).where(
                    np.arange(self.count) % 2 == 0, self.state
                )

    def _choose_shortlist(self, chances: Floats) -> None:
        """List the terms with the best `chances` of a slot, and those that are like them, if that would save work."""
        size, terms = max(_LEAST_SHORTLIST, int(_SHORTLIST_A_SLOT * self._typical_slots)), len(chances)
        self._shortlist = None
        if terms >= _LEAST_SAVING * size and not self.space.has_heredity:
            likely = np.argsort(-chances, kind="stable")[: size // 4]
            squares = np.maximum(self.columns.squared_lengths, np.finfo(float).tiny ** 0.5)
            likeness = (self.columns.rows(likely) ** 2 / (squares[likely, None] * squares)) ** 2
            scores = chances + _CREDIT_FOR_LIKENESS * chances[likely] @ likeness[:, :-1]
            self._shortlist = np.isin(np.arange(terms), np.argsort(-scores, kind="stable")[:size])
        self.sweeps_a_batch = 8 if self._shortlist is None else 2


def chain_count(terms: int) -> int:
    """Return enough chains to hide the cost of calling NumPy, but few where their readings would fill the memory."""
    return 128 if terms <= 128 else 64 if terms <= 2000 else 32 if terms <= 5000 else 16
