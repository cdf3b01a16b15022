"""What the data say of each term's scale in one draw, with every coefficient integrated out."""

from typing import NamedTuple

import numpy as np

from chibhs.arrays import Floats, Ints
from chibhs.sampling.algebra.gaussian import condition
from chibhs.sampling.algebra.quadratic import Quadratic
from chibhs.sampling.algebra.terms import sum_by_term
from chibhs.sampling.problem import Problem, State

_BATCH_VALUES, _SMALLEST_BATCH = 4_000_000, 4
# A column's cavity does not depend on its own prior, whose precision is kept within these multiples of the data's:
# the lower lets a nearly dependent column be free, and the upper leaves some digits when it is subtracted.
_WEAKEST_PRIOR, _STRONGEST_PRIOR = 1e-20, 1e5


class Cavities(NamedTuple):
    """Given the other scales, a column's likelihood for its prior variance g^2 is

        (1 + P g^2)^(-1/2) exp(E g^2 / (2 (1 + P g^2))),

    where P is `precision` and E is `pull`. Both are (draws, columns).
    """

    precision: Floats
    pull: Floats

    def log_likelihood(self, widths: Ints, terms: slice, log_scales: Floats) -> Floats:
        """(draws, terms, points) for `log_scales` of (terms, points), treating a term's columns as orthogonal."""
        start, chosen = widths[: terms.start].sum(), widths[terms]
        columns = slice(start, start + chosen.sum())
        variance = np.repeat(np.exp(2 * log_scales), chosen, axis=0)
        spread = 1 + self.precision[:, columns, None] * variance
        by_column: Floats = 0.5 * (self.pull[:, columns, None] * variance / spread - np.log(spread))
        return sum_by_term(by_column, chosen)


def cavities(problem: Problem, quadratic: Quadratic, draws: State) -> Cavities:
    alone = (quadratic.columns.matrix[:, :-1] ** 2).sum(axis=0) + 1e-100
    batch = max(_SMALLEST_BATCH, _BATCH_VALUES // quadratic.columns.matrix.size)
    found = Cavities(*np.empty((2, draws.chains, problem.p)))
    for start in range(0, draws.chains, batch):
        chains = slice(start, start + batch)
        state = draws.select(chains)
        prior = problem.precision(state)
        given = np.where(np.repeat(state.included, problem.widths, axis=1), prior[:, :-1], np.inf)
        prior[:, :-1] = np.clip(given, alone * _WEAKEST_PRIOR, alone * _STRONGEST_PRIOR)
        conditional = condition(quadratic, prior)
        variance = conditional.variances()[:, :-1]
        mean = conditional.draw(None, state.dispersion, np.zeros(0))[:, :-1]
        found.precision[chains] = np.clip(1 / variance - prior[:, :-1], alone * _WEAKEST_PRIOR, alone)
        found.pull[chains] = (mean / variance) ** 2 / problem.noise_variance(state)[:, None]
    return found
