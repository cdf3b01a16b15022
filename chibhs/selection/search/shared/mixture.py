"""A proposal for the scales of all the terms, whose density is known for any subset of them.

Within each part of the mixture the local scales are independent given tau, so leaving a term out drops one factor.
"""

from collections.abc import Sequence

import numpy as np

from chibhs.arrays import Bools, Floats
from chibhs.sampling.algebra.quadratic import Quadratic
from chibhs.sampling.problem import Problem, State, pool
from chibhs.sampling.proposal.sites import LocalProposal
from chibhs.selection.search.family import distinct_models
from chibhs.variates.split_logistic import SplitLogistic

# A light-tailed prior can underflow, and a term that is left out must still count as 0 times its log.
_LEAST_LOG_DENSITY = -1e300
_MOST_CELLS_A_MODEL = 4


class MixturePart:
    """Fitted to `draws`, each of which may be of another subset."""

    def __init__(self, problem: Problem, quadratic: Quadratic, draws: State) -> None:
        self._problem = problem
        self._global = SplitLogistic.fit(0.5 * np.log(draws.global_variance)) if problem.has_global else None
        self._local = LocalProposal(problem, quadratic, draws, with_parents=False) if problem.local else None

    def draw(self, rng: np.random.Generator, count: int) -> State:
        state = self._problem.blank_state(count)
        if self._global is not None:
            state = state._replace(global_variance=np.exp(2 * self._global.draw(rng, count)))
        if self._local is not None:
            proposed = state.included & self._problem.local.exist
            state = state._replace(local_variance=self._local.draw(rng, state, proposed))
        return state

    def log_densities(self, scales: State) -> Floats:
        """As (terms + 1, draws): of each log lambda given tau, and then of log tau."""
        densities = np.zeros((len(self._problem.widths) + 1, scales.chains))
        if self._local is not None:
            densities[:-1] = (self._local.log_densities(scales) * self._problem.local.exist).T
        if self._global is not None:
            densities[-1] = self._global.log_density(0.5 * np.log(scales.global_variance))
        return densities


class Grid:
    """Some models, each as the union of a row's terms and a column's, so that a sum over the parts is a product."""

    def __init__(self, models: Bools) -> None:
        self.factors, self.is_empty = _with_tau(models), ~models.any(axis=1)
        varying = np.flatnonzero(models.any(axis=0) & ~models.all(axis=0))
        for across in (varying[::2], varying[:0]):
            is_across = np.isin(np.arange(models.shape[1]), across)
            (rows, row_of), (columns, column_of) = (distinct_models(models & side) for side in (~is_across, is_across))
            if len(rows) * len(columns) <= _MOST_CELLS_A_MODEL * len(models):
                break
        self.rows, self.columns = _with_tau(rows), np.column_stack([columns, np.zeros(len(columns))])
        self.cells = row_of * len(columns) + column_of


class ScaleDraws:
    """Draws from the mixture of `parts`, in no order, and the ratio of any subset's prior to that mixture."""

    def __init__(
        self, rng: np.random.Generator, problem: Problem, parts: Sequence[tuple[MixturePart, float]], count: int
    ) -> None:
        shares = np.array([share for _, share in parts]) / sum(share for _, share in parts)
        drawn = [part.draw(rng, size) for (part, _), size in zip(parts, rng.multinomial(count, shares), strict=True)]
        self.state = pool(drawn).select(rng.permutation(count))

        log_prior = np.zeros((len(problem.widths) + 1, count))
        log_prior[:-1] = problem.local.log_density(0.5 * np.log(self.state.local_variance)).T
        if problem.has_global:
            log_prior[-1] = problem.log_prior_of_log_tau(self.state.global_variance)
        densities = np.array([part.log_densities(self.state) for part, _ in parts])
        densities[:, -1] += np.log(shares)[:, None]
        # With each factor over its largest in any part, the parts can be summed outside the logs.
        largest = densities.max(axis=0)
        self._log_ratios, self._log_parts = np.maximum(log_prior, _LEAST_LOG_DENSITY) - largest, densities - largest

    def for_every(self, grid: Grid, draws: slice) -> Floats:
        """The log of prior over proposal, as (models, draws). The intercept alone has no scales, and a ratio of 1."""
        parts = self._log_parts[..., draws]
        rows, columns = np.exp(grid.rows @ parts), np.exp(grid.columns @ parts)
        totals = (rows.T @ columns.transpose(2, 0, 1)).reshape(parts.shape[2], -1)
        ratios: Floats = grid.factors @ self._log_ratios[:, draws] - np.log(totals[:, grid.cells]).T
        ratios[grid.is_empty] = 0.0
        return ratios

    def for_each(self, models: Bools) -> Floats:
        """The same for one model with each draw."""
        factors = _with_tau(models).T
        total = np.exp((factors * self._log_parts).sum(axis=1)).sum(axis=0)
        return np.where(models.any(axis=1), (factors * self._log_ratios).sum(axis=0) - np.log(total), 0.0)


def _with_tau(models: Bools) -> Floats:
    return np.column_stack([models, np.ones(len(models))])
