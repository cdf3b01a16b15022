"""The prior probability of a hypothesis's region, by which its evidence is divided."""

import math

import numpy as np

from chibhs.arrays import Floats
from chibhs.errors import LimitError
from chibhs.estimators.ascent import summits
from chibhs.estimators.budget import Budget
from chibhs.estimators.collapsed import integrate
from chibhs.estimators.cubature import MOST_DIMENSIONS, Integral, Integrand
from chibhs.sampling.algebra.restricted import Contrasts
from chibhs.sampling.problem import Problem

_SECONDS = 2e-6


def log_prior_probability(rng: np.random.Generator, problem: Problem, target_se: float) -> Integral:
    assert problem.region is not None
    bounds = problem.region.bounds
    if len(bounds) == 1 and not bounds[0, :2].any():
        # Every prior is symmetric about its mean.
        return Integral(-np.log(2))
    prior = _Prior(problem)
    if prior.is_order:
        return Integral(-math.lgamma(len(bounds) + 2))
    # A region far from the prior's bulk is reached by large scales, and a narrow one by small scales.
    starts = [prior.typical + shift for shift in (0.0, 5.0, -5.0)]
    return integrate(rng, prior, summits(prior, starts) if prior.dimensions else [], target_se, np.inf)


class _Prior(Integrand):
    """Of the logs of the scales that the region's probability depends on, times that probability."""

    def __init__(self, problem: Problem) -> None:
        region, noise = problem.region, problem.model.noise
        assert region is not None
        self._problem, self._region, self._columns = problem, region, np.abs(region.contrasts).sum(axis=0) > 0
        involved = problem.sum_by_term(self._columns[None, :-1] * 1.0)[0] > 0
        self._has_intercept = problem.groups.has_intercept and bool(self._columns[-1])
        # Bounds through the prior's mean make a cone, whose probability is the same at any scale that all share.
        is_alike = involved.sum() == 1 or (
            involved.any()
            and not (involved & ~problem.shares_global).any()
            and not (involved & problem.local.exist).any()
        )
        self._is_scale_free = bool(is_alike and not self._columns[-1] and not region.bounds[:, :2].any())
        involved &= not self._is_scale_free
        self._terms = np.flatnonzero(involved & problem.local.exist)
        self._local = problem.local.of(self._terms)
        self._has_global = problem.has_global and bool((involved & problem.shares_global).any())
        self.has_funnel = self._has_global
        # Under an improper prior the region has been checked not to depend on sigma.
        self._noise = noise if noise is not None and noise.proper and not self._is_scale_free else None
        typical = [*self._local.typical, *problem.groups.typical[-1:][: self._has_intercept]]
        if self._has_global and problem.global_scale is not None:
            typical.append(problem.global_scale.scale)
        if self._noise is not None:
            typical.append(self._noise.typical_sd)
        if len(typical) > MOST_DIMENSIONS:
            raise LimitError(
                f"The condition involves {len(typical)} of the prior's scales, and the limit is {MOST_DIMENSIONS}. "
                "Name fewer terms. The intercept involves every term whose columns were centred."
            )
        self.typical = np.log(typical)
        super().__init__(len(typical), len(region.contrasts) - 1, _SECONDS * len(region.contrasts), Budget())

    @property
    def is_order(self) -> bool:
        """Whether the region is one order of k exchangeable values, which has the probability 1 / k!.

        Their successive differences have the correlation -1/2 with their neighbours, and 0 with the others.
        """
        region = self._region
        if not self._is_scale_free or len(region.bounds) != len(region.contrasts):
            return False
        rows = region.bounds[:, 2:] @ region.contrasts
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        neighbours = np.eye(len(rows), k=1) + np.eye(len(rows), k=-1)
        return bool(np.allclose(rows @ rows.T, np.eye(len(rows)) - neighbours / 2, atol=1e-9))

    def _log_density(self, points: Floats, uniforms: Floats) -> Floats:
        problem, state, count = self._problem, self._problem.blank_state(len(points)), len(self._terms)
        state.local_variance[:, self._terms] = np.exp(2 * points[:, :count])
        total, others = self._local.log_density(points[:, :count]).sum(axis=1), iter(points[:, count:].T)
        if self._has_intercept:
            state.group_variance[:, -1] = np.exp(2 * next(others))
            total += problem.log_prior_of_log_group_scales(state)[:, -1]
        if self._has_global:
            state.global_variance[:] = np.exp(2 * next(others))
            total += problem.log_prior_of_log_tau(state.global_variance)
        if self._noise is not None:
            state.dispersion[:] = np.exp(2 * (log_sd := next(others)))
            total += self._noise.log_density_of_log_sd(log_sd)
        directions = self._region.contrasts[:, self._columns] / np.sqrt(
            problem.precision(state)[:, None, self._columns]
        )
        contrasts = Contrasts(self._region, np.zeros(directions.shape[:2]), directions)
        density: Floats = total + contrasts.log_probability(uniforms, np.sqrt(problem.noise_variance(state)))
        return density
