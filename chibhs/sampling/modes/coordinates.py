"""The parameters theta as one unconstrained vector, in which its modes are sought and its density is integrated."""

import numpy as np

from chibhs.arrays import Floats, Ints
from chibhs.model.parameters import Parameters, State
from chibhs.sampling.problem import Problem


class Coordinates:
    """The map between states and points, which are vectors of `size` real numbers.

    A point has log(tau lambda_j) for each of the `terms`, the log of each block's scale, log tau, and then the free
    values of the `rest` of the parameters, which are some of the likelihood's and then the problem's shapes.
    A block is a group term, or an intercept whose prior has a scale.

    The data bear on the product tau lambda_j, and on neither factor alone. The first `parts` coordinates are thus the
    log prior sds, over sigma, of the parts of the model: its terms and its blocks.
    """

    def __init__(self, problem: Problem, terms: Ints, of_likelihood: Parameters) -> None:
        self.problem, self.terms, rest = problem, terms, Parameters([*of_likelihood, *problem.shapes])
        self.parameters = Parameters([*problem.block_scales, *problem.tau, *rest])
        self.parts, self.size = len(terms) + len(problem.blocks), len(terms) + self.parameters.size
        self.of_rest = slice(self.size - rest.size, None)

    def of(self, state: State) -> Floats:
        """Return each chain's point, as (chains, size)."""
        variances = self.problem.terms.variances(state)[:, self.terms]
        return np.hstack([0.5 * np.log(variances), self.parameters.free(state)])

    def state(self, points: Floats) -> State:
        """Return the states at these `points`, with x = 0. A term that has no local scale ignores its coordinate."""
        terms, count = self.problem.terms, len(self.terms)
        state = self.parameters.at(self.problem.blank_state(len(points)), points[:, count:])
        factor = np.where(terms.shares_global[self.terms], state.global_variance[:, None], 1.0)
        local = np.ones(state.included.shape)
        local[:, self.terms] = np.where(terms.local.exist[self.terms], np.exp(2 * points[:, :count]) / factor, 1.0)
        return state.replace(local_variance=local)
