"""The data beside their replicates, which is all that a check of any kind of response reads."""

from typing import NamedTuple

import numpy as np

from chibhs.arrays import Floats, Ints
from chibhs.data.design import Bounds
from chibhs.model.likelihoods.base import Likelihood, Observed
from chibhs.model.parameters import Values
from chibhs.sampling.posterior.checking.along import Shapes, shapes_of_terms
from chibhs.sampling.posterior.draws import Draws


class Simulated(NamedTuple):
    """The data and their replicates, with the fit that each draw gives.

    Attributes:
        data: the response in the rows that are checked.
        responses: (2, draws, rows). The data, repeated for each draw, and then the replicates, which are not censored.
        eta: (draws, rows). The linear predictor.
        values: the likelihood's parameters, in the form that its methods take.
        of_spread, of_mean: the shapes in which to look along each term for a change of spread, and for one of mean.
    """

    likelihood: Likelihood
    data: Observed
    responses: Floats
    eta: Floats
    values: Values
    of_spread: list[Shapes]
    of_mean: list[Shapes]
    rng: np.random.Generator

    @classmethod
    def of(cls, rng: np.random.Generator, draws: Draws, chosen: Ints, rows: Ints) -> "Simulated":
        """Make one replicate of these `rows` from each of the `chosen` draws."""
        model, whole = draws.model, draws.model.observed
        bounds = whole.bounds and Bounds(whole.bounds.lower[rows], whole.bounds.upper[rows])
        data = Observed(whole.y[rows], whole.trials[rows], bounds)
        eta, values = draws.linear_predictor(chosen, rows), model.for_rows(draws.of_likelihood(chosen), rows)
        replicates = model.likelihood.draw(rng, eta, values, data.trials)
        responses = np.stack([np.broadcast_to(data.y, eta.shape), replicates])
        return cls(model.likelihood, data, responses, eta, values, *shapes_of_terms(rng, model.design, rows), rng)

    def mean(self) -> Floats:
        return self.likelihood.mean(self.eta, self.values, self.data.trials)
