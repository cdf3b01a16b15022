"""What a search asks of its chains, whichever moves they make."""

from abc import ABC, abstractmethod

import numpy as np

from chibhs.arrays import Bools, Floats
from chibhs.model.model import Model
from chibhs.model.parameters import State
from chibhs.sampling.posterior.draws import Draws
from chibhs.selection.search.family import Sample
from chibhs.selection.search.space import Space

# A tilt this large outweighs any evidence, and so holds a term in or out.
DECISIVE = 1e9


class Sampler(ABC):
    """Warmed-up chains over the subsets of `space`. A call makes one sweep of them all, and returns its readings.

    Those are (3, chains, terms). Their means estimate each term's inclusion probability, and the numerator and the
    denominator of its matched Bayes factor, both over the evidence of the whole space.

    Attributes:
        tilt: (terms,). Extra log odds of including each term, which are changed in place. Only the runs that weigh one
            model or one term have any.
        seconds: the nominal cost of the last sweep.
        sweeps_a_batch: how many sweeps' readings are averaged before they are stored.
        least_work: the nominal seconds that the tilted runs may have, however quick the main run was.
    """

    rng: np.random.Generator
    model: Model
    space: Space
    state: State
    tilt: Floats
    seconds: float
    sweeps_a_batch: int
    least_work: float

    @property
    def count(self) -> int:
        return self.state.chains

    @abstractmethod
    def __call__(self) -> Floats: ...

    @property
    def reads_exactly(self) -> bool:
        """Whether the readings are conditional probabilities that keep their digits however rare a state is."""
        return False

    @property
    def visited(self) -> list[Bools]:
        """The subsets that the last sweep drew, each as (chains, terms)."""
        return [self.state.included]

    @property
    def watched(self) -> list[tuple[str, Floats]]:
        """The parameters whose R-hat is checked, each with its title and a value for every chain."""
        return []

    def kept(self) -> State | None:
        """Return what `draws` needs of the present state, if anything. Raise an error if the state is unsound."""
        return self.state

    @property
    def faults(self) -> list[str]:
        """Reasons to distrust the sweeps so far, which the readings themselves would not show."""
        return []

    @abstractmethod
    def draws(self, states: list[State], sample: Sample) -> tuple[Draws, Floats | None]:
        """Return draws averaged over the subsets, and their conditional means if those are known.

        `states` were `kept` after successive sweeps, and `sample` holds the subsets that were visited.
        """
