"""A mixture proposal for the scales of all the terms, whose marginal density is known for any subset of them.

Within each component k the local scales are independent given tau, so leaving a term out drops one factor:

    q(tau, lambda of the subset) = sum_k a_k q_k(tau) prod_(j in the subset) q_kj(lambda_j | tau).

A subset may have a mode at scales that no component reaches, and its weights would look healthy without it. So such
modes are sought directly, and each gets a component of its own.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from chibhs.arrays import Bools, Floats
from chibhs.model.parameters import State, pool
from chibhs.sampling.algebra.quadratic import Quadratic
from chibhs.sampling.modes.signals import select_signals
from chibhs.sampling.modes.survey import survey_modes
from chibhs.sampling.problem import Problem
from chibhs.sampling.proposal.local_scales import LocalProposal
from chibhs.sampling.proposal.scales import ParameterProposal
from chibhs.sampling.ties import fit_to_draws
from chibhs.selection.search.family import distinct_models, indices

# A light-tailed prior can underflow, and a term that is left out must still count as 0 times its log.
_LEAST_LOG_DENSITY = -1e300
# A grid with more cells than this for each model wastes its work, and the models are then listed in one column.
_MOST_CELLS_A_MODEL = 4

# The search for modes needs only to know where the draws already are, so it takes this few.
_SURVEYED_DRAWS = 32
# A signal that needs a scale this many times the usual one is beyond the reach of the ordinary components.
_FAR = 10.0
# The cross products of a direction that is shorter than this have too few digits left.
_SHORTEST_DIRECTION = 1e-5
# With more such signals than this their combinations may be modes too, so the subsets are estimated alone.
_MOST_SIGNALS = 3
# A mode's scales are known only roughly, so the draws for its component share a shift with this sd in their logs.
_LOG_SPREAD = 0.5
# Each term's log scale also gets a shift of its own, with this sd.
_OWN_LOG_SPREAD = 0.3


class MixturePart:
    """One component of the proposal, fitted to `draws`, which may come from different subsets."""

    def __init__(self, problem: Problem, quadratic: Quadratic, draws: State) -> None:
        self._problem = problem
        self._global = ParameterProposal(problem.shared_scales, draws)
        self._local = LocalProposal(problem, quadratic, draws, with_parents=False) if problem.terms.local else None

    def draw(self, rng: np.random.Generator, count: int) -> State:
        state = self._global.draw(rng, self._problem.blank_state(count))
        if self._local is not None:
            proposed = state.included & self._problem.terms.local.exist
            state = state.replace(local_variance=self._local.draw(rng, state, proposed))
        return state

    def log_densities(self, scales: State) -> Floats:
        """Return the log density of each log lambda_j given tau, and then of the shared scales: (terms + 1, draws)."""
        densities = np.zeros((len(self._problem.widths) + 1, scales.chains))
        if self._local is not None:
            densities[:-1] = (self._local.log_densities(scales) * self._problem.terms.local.exist).T
        densities[-1] = self._global.log_density(scales)
        return densities


class Grid:
    """Some models laid out in a table, in which each is the union of a row's terms and a column's.

    A component's density for a model is then a row's factor times a column's, so the sum over the components is a
    matrix product. `cells` gives each model's place in the flattened table.
    """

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
    """`count` draws from a mixture, in a random order, and the ratio of any subset's prior to that mixture.

    `parts` pairs each component with its share, and the shares need not sum to 1.
    """

    def __init__(
        self, rng: np.random.Generator, problem: Problem, parts: Sequence[tuple[MixturePart, float]], count: int
    ) -> None:
        shares = np.array([share for _, share in parts]) / sum(share for _, share in parts)
        drawn = [part.draw(rng, size) for (part, _), size in zip(parts, rng.multinomial(count, shares), strict=True)]
        self.state = pool(drawn).select(rng.permutation(count))

        log_prior = np.zeros((len(problem.widths) + 1, count))
        log_prior[:-1] = problem.terms.local.log_density(0.5 * np.log(self.state.local_variance)).T
        log_prior[-1] = problem.shared_scales.log_prior(problem.shared_scales.free(self.state))
        densities = np.array([part.log_densities(self.state) for part, _ in parts])
        densities[:, -1] += np.log(shares)[:, None]
        # With each factor over its largest in any part, the parts can be summed outside the logs.
        largest = densities.max(axis=0)
        self._log_ratios, self._log_parts = np.maximum(log_prior, _LEAST_LOG_DENSITY) - largest, densities - largest

    def for_every(self, grid: Grid, draws: slice) -> Floats:
        """Return log(prior / proposal) as (models, draws). The intercept alone has no scales, and a ratio of 1."""
        parts = self._log_parts[..., draws]
        rows, columns = np.exp(grid.rows @ parts), np.exp(grid.columns @ parts)
        totals = (rows.T @ columns.transpose(2, 0, 1)).reshape(parts.shape[2], -1)
        ratios: Floats = grid.factors @ self._log_ratios[:, draws] - np.log(totals[:, grid.cells]).T
        ratios[grid.is_empty] = 0.0
        return ratios

    def for_each(self, models: Bools) -> Floats:
        """Return the same ratio as (draws,), where row i of `models` goes with draw i."""
        factors = _with_tau(models).T
        total = np.exp((factors * self._log_parts).sum(axis=1)).sum(axis=0)
        return np.where(models.any(axis=1), (factors * self._log_ratios).sum(axis=0) - np.log(total), 0.0)


def _with_tau(models: Bools) -> Floats:
    return np.column_stack([models, np.ones(len(models))])


class FarModes(NamedTuple):
    """Modes whose scales are far from the usual ones.

    Each entry of `needs` is one mode, as (terms,): the scale that a term has in it, or 0 for one that stays as it is.
    `are_simple` says that these are all the modes, and that their scales alone determine them.
    """

    needs: list[Floats]
    are_simple: bool


def far_modes(rng: np.random.Generator, problem: Problem, terms: Bools, draws: State) -> FarModes:
    """Seek the modes that the subsets of `terms` may have, far from the `draws` of some of those subsets."""
    if not terms.any():
        return FarModes([], True)
    own = Problem(problem.model.subset(indices(terms)))
    coefficients = (draws.coefficients + problem.origin)[:, np.append(np.repeat(terms, problem.widths), True)]
    included, local = np.ones((draws.chains, len(own.widths)), dtype=bool), draws.local_variance[:, terms]
    state = draws.replace(coefficients=coefficients - own.origin, included=included, local_variance=local)
    state = state.select(rng.permutation(state.chains)[:_SURVEYED_DRAWS])
    survey, found = survey_modes(rng, own, state), list[Floats]()
    # The survey drops a signal that is negligible among all these terms. Among fewer, tau rises at less cost.
    quadratic = own.dense_form(fit_to_draws(own, state).quadratic, state)
    usual = np.sqrt(np.median(own.terms.global_factor(state), axis=0))
    lengths = np.maximum(np.linalg.norm(quadratic.centred[0], axis=0), 1e-100)
    signals = (
        select_signals(own, quadratic, lengths).signals if own.has_global or own.terms.local.cauchy_tailed.any() else []
    )
    for signal in signals:
        sizes = np.zeros((1, own.p))
        sizes[0, signal.columns] = signal.slopes
        if ((scales := np.sqrt(own.terms.by_term(sizes**2)[0] / own.widths)) > _FAR * usual).any():
            found.append(scales)
    are_simple = len(found) <= _MOST_SIGNALS and all(signal.length > _SHORTEST_DIRECTION for signal in signals)
    found += [candidate.scales for candidate in survey.candidates]
    needs = np.zeros((len(found), len(terms)))
    needs[:, terms] = np.reshape(found, (len(found), int(terms.sum())))
    return FarModes(list(needs), are_simple and survey.loose is None)


def draws_at(rng: np.random.Generator, problem: Problem, needs: Floats, draws: State) -> State:
    """Move `draws` to about the scales that a mode `needs`. Under the horseshoes tau may rise any part of the way."""
    count, is_needed, leaps = draws.chains, needs > 0, problem.terms.local.cauchy_tailed
    log_tau, shift = 0.5 * np.log(draws.global_variance), _LOG_SPREAD * rng.standard_normal(count)
    state = draws.replace(included=draws.included | is_needed)
    if problem.has_global and (shared := needs[is_needed & problem.terms.shares_global]).size:
        way = rng.random(count) if problem.model.prior.has_cauchy_local_scale else 1.0
        log_tau = log_tau + way * (0.5 * np.log(np.mean(shared**2)) - log_tau) + shift
        state = state.replace(global_variance=np.exp(2 * log_tau))
    scales = needs * np.exp(shift[:, None] + _OWN_LOG_SPREAD * rng.standard_normal((count, len(needs))))
    local_variance = np.where(is_needed & leaps, scales**2 / problem.terms.global_factor(state), draws.local_variance)
    return state.replace(local_variance=local_variance)
