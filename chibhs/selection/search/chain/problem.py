"""The posterior of a search: that of the full model, with a prior on which of its terms are included."""

import numpy as np

from chibhs.arrays import Bools, Floats
from chibhs.model.model import Model
from chibhs.sampling.algebra.quadratic import Quadratic
from chibhs.sampling.cost import CALL_SECONDS, factor_seconds
from chibhs.sampling.problem import Problem, State
from chibhs.selection.search.chain.active import Active
from chibhs.selection.search.space import Space


class SearchProblem(Problem):
    """Slopes are measured from 0, which is where an absent one lies, and have the mean `prior_mean`."""

    has_indicators = True

    def __init__(self, model: Model, space: Space) -> None:
        super().__init__(model)
        self.space = space
        # Extra log odds of including each term. Only the runs that weigh one model or one term have any.
        self.tilt = np.zeros(len(self.widths))

    def _set_origin(self, origin: Floats) -> None:
        self.prior_mean = np.append(origin[:-1], 0.0)
        super()._set_origin(origin - self.prior_mean)

    def held(self, state: State) -> Bools:
        return np.column_stack([np.repeat(state.included, self.widths, axis=1), np.ones(state.chains, dtype=bool)])

    def from_prior_mean(self, state: State) -> Floats:
        distances: Floats = state.coefficients - self.prior_mean * self.held(state)
        return distances

    def _condition_coefficients(self, quadratic: Quadratic, precision: Floats, state: State) -> Active:
        return Active(quadratic, self.held(state), precision, self.prior_mean)

    def largest_width(self, state: State) -> int:
        """Of any chain's bordered factor."""
        return int((state.included @ self.widths).max()) + 2

    def factor_seconds(self, state: State) -> float:
        held = self.largest_width(state)
        return CALL_SECONDS + state.chains * (factor_seconds(held, held) + 5e-9 * held**2 + self._group_seconds)

    def allowed_subset(self, scores: Floats, size: int) -> Bools:
        return self.space.grown(scores, size)

    def log_prior_of_subset(self, included: Bools) -> Floats:
        total: Floats = self.space.log_prior(included) + included @ self.tilt
        return total
