"""A proposal for the local scales given tau.

Each g_j = tau lambda_j has its prior times a site: the posterior mean of its likelihood given the other
scales, on a grid in log g_j. The mean is over draws with a similar tau, and a similar scale of its parent.
"""

import numpy as np

from chibhs.arrays import Floats, Ints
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
    def __init__(self, problem: Problem, quadratic: Quadratic, draws: State) -> None:
        assert problem.local_prior is not None
        log_tau = 0.5 * np.log(draws.global_variance)
        log_scales = log_tau[:, None] + 0.5 * np.log(draws.local_variance)
        kernel = self._make_bins(log_tau, problem.has_global)
        found = cavities(problem, quadratic, draws)
        terms = len(problem.widths)

        self._units = 0.5 * np.log(problem.sum_by_term(found.precision).mean(axis=0) / problem.widths)
        shrinkage = 1 / (1 + np.exp(2 * (log_scales + self._units)))
        large = np.maximum(np.quantile(log_scales, 0.8, axis=0), -self._units)
        support = found.log_likelihood(problem.widths, slice(0, terms), large[:, None])[..., 0]
        self._parents, self._depths = choose_parents(shrinkage, support, log_tau)
        self._classes = len(_CLASS_CUTS) + 1 if self._depths.any() else 1
        membership = self._parent_classes(log_scales, np.arange(terms)).T[:, None] == np.arange(self._classes)[:, None]

        low, high = log_scales.min(axis=0), log_scales.max(axis=0)
        grid = np.linspace(low - 0.05 * (high - low) - 0.1, high + 0.1 * (high - low) + 0.1, _KNOTS, axis=1)
        log_prior = problem.local_prior.log_density(grid - self._centres[:, None, None])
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

    def _parent_classes(self, log_scales: Floats, terms: Ints) -> Ints:
        parents = self._parents[terms]
        classes: Ints = np.searchsorted(_CLASS_CUTS, log_scales[:, parents] + self._units[parents]) * (parents != terms)
        return classes

    def draw(self, rng: np.random.Generator, log_tau: Floats) -> Floats:
        """log lambda. The tables are for the centre of each bin of tau, and lambda keeps its law within one."""
        bins = self._bins(log_tau)[:, None]
        log_scales = np.zeros((len(log_tau), len(self._parents)))
        for depth in range(self._depths.max() + 1):
            terms = np.flatnonzero(self._depths == depth)
            variants = bins * self._classes + self._parent_classes(log_scales, terms)
            log_scales[:, terms] = self._tables.draw(rng, variants, terms)
        return log_scales - self._centres[bins]

    def log_density(self, log_tau: Floats, log_lambda: Floats) -> Floats:
        bins = self._bins(log_tau)[:, None]
        log_scales = log_lambda + self._centres[bins]
        variants = bins * self._classes + self._parent_classes(log_scales, np.arange(len(self._parents)))
        total: Floats = self._tables.log_density(variants, log_scales).sum(axis=1)
        return total
