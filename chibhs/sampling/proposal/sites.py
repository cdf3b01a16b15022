"""A proposal for the local scales given tau.

Each g_j = tau lambda_j has its prior times a site: the posterior mean of its likelihood given the other
scales, on a grid in log g_j. The mean is over draws with a similar tau, and a similar scale of its parent.
"""

import numpy as np

from chibhs.arrays import Bools, Floats, Ints
from chibhs.quadrature import log_sum_exp
from chibhs.sampling.algebra.quadratic import Quadratic
from chibhs.sampling.problem import Problem, State
from chibhs.sampling.proposal.cavities import cavities
from chibhs.sampling.proposal.forest import choose_parents
from chibhs.sampling.proposal.tabulated import TabulatedDensities

_KNOTS = 32
_CHUNK_VALUES = 250_000
# A parent's classes, cut in log(g sqrt(P)): from shrunk away to left alone.
_CLASS_CUTS = np.array([-1.2, -0.4, 0.3, 1.0])
# The share of a class's site that is the site over all classes, so that a rare class is not fitted to noise.
_POOLED_SHARE = 0.004


class LocalProposal:
    def __init__(self, problem: Problem, quadratic: Quadratic, draws: State, with_parents: bool = True) -> None:
        self._shares_global, log_tau = problem.shares_global, 0.5 * np.log(draws.global_variance)
        log_scales = 0.5 * np.log(problem.global_factor(draws) * draws.local_variance)
        kernel = self._make_bins(log_tau, problem.has_global)
        found = cavities(problem, quadratic, draws)
        terms = len(problem.widths)

        self._units = 0.5 * np.log(problem.sum_by_term(found.precision).mean(axis=0) / problem.widths)
        shrinkage = 1 / (1 + draws.included * np.exp(2 * (log_scales + self._units)))
        large = np.maximum(np.quantile(log_scales, 0.8, axis=0), -self._units)
        support = found.log_likelihood(problem.widths, slice(0, terms), large[:, None])[..., 0]
        self._parents, self._depths = np.arange(terms), np.zeros(terms, dtype=np.intp)
        if with_parents:
            self._parents, self._depths = choose_parents(shrinkage, support, log_tau)
        self._classes = len(_CLASS_CUTS) + 1 if self._depths.any() else 1
        classes = self._parent_classes(log_scales, draws.included, np.arange(terms))
        membership = classes.T[:, None] == np.arange(self._classes)[:, None]

        low, high = log_scales.min(axis=0), log_scales.max(axis=0)
        grid = np.linspace(low - 0.05 * (high - low) - 0.1, high + 0.1 * (high - low) + 0.1, _KNOTS, axis=1)
        log_prior = problem.local.log_density(grid.T - self._centres[:, None, None] * problem.shares_global).mT
        tables = np.empty((len(self._centres), self._classes, terms, _KNOTS))
        step = max(1, _CHUNK_VALUES // (len(log_tau) * _KNOTS))
        for chunk in (slice(start, start + step) for start in range(0, terms, step)):
            ratio = found.log_likelihood(problem.widths, chunk, grid[chunk])
            ratio -= log_sum_exp(ratio + log_prior[self._bins(log_tau), chunk])[..., None]
            ratio = np.exp(ratio - ratio.max(axis=(0, 2), keepdims=True)).transpose(1, 0, 2)
            weights = (membership[chunk] + _POOLED_SHARE)[:, :, None] * kernel
            sites = (weights @ ratio[:, None]).transpose(2, 1, 0, 3)
            tables[:, :, chunk] = np.log(sites + 1e-300) + log_prior[:, None, chunk]
        self._tables = TabulatedDensities(grid, tables.reshape(-1, terms, _KNOTS))

    def _make_bins(self, log_tau: Floats, varies: bool) -> Floats:
        """Set the values of log tau that have a table, and give the weight of each draw in each."""
        low, high = np.quantile(log_tau, [0.005, 0.995])
        count = int(np.clip(4 * (high - low), 8, 24)) if varies and high > low else 1
        self._centres = np.linspace(low, high, count)
        self._edges = (self._centres[1:] + self._centres[:-1]) / 2
        distance = np.abs(log_tau - self._centres[:, None])
        bandwidth = np.maximum(np.quantile(distance, 0.15, axis=1, keepdims=True), min(log_tau.std(), 0.3) + 1e-9)
        kernel: Floats = np.exp(-0.5 * (distance / bandwidth) ** 2)
        return kernel

    def _bins(self, log_tau: Floats) -> Ints:
        return np.searchsorted(self._edges, log_tau)

    def _parent_classes(self, log_scales: Floats, included: Bools, terms: Ints) -> Ints:
        parents = self._parents[terms]
        classes = np.searchsorted(_CLASS_CUTS, log_scales[:, parents] + self._units[parents])
        return np.where(included[:, parents] & (parents != terms), classes, 0)

    def _locate(self, state: State) -> tuple[Ints, Floats]:
        """Each chain's bin of tau, and what turns log lambda into the variable of that bin's tables.

        The tables are for the centre of each bin, and lambda keeps its law within one.
        """
        bins = self._bins(0.5 * np.log(state.global_variance))[:, None]
        return bins, self._centres[bins] * self._shares_global

    def draw(self, rng: np.random.Generator, state: State, proposed: Bools) -> Floats:
        """lambda^2: new where `proposed`, and elsewhere as in `state`."""
        bins, shift = self._locate(state)
        log_scales = 0.5 * np.log(state.local_variance) + shift
        for depth in range(self._depths.max() + 1):
            terms = np.flatnonzero(self._depths == depth)
            variants = bins * self._classes + self._parent_classes(log_scales, state.included, terms)
            drawn = self._tables.draw(rng, variants, terms)
            log_scales[:, terms] = np.where(proposed[:, terms], drawn, log_scales[:, terms])
        return np.where(proposed, np.exp(2 * (log_scales - shift)), state.local_variance)

    def log_densities(self, state: State) -> Floats:
        """Of each log lambda, given tau and its parent."""
        bins, shift = self._locate(state)
        log_scales = 0.5 * np.log(state.local_variance) + shift
        classes = self._parent_classes(log_scales, state.included, np.arange(len(self._parents)))
        return self._tables.log_density(bins * self._classes + classes, log_scales)
