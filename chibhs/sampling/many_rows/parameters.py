"""A proposal q(u | x) for the free values of the likelihood's parameters, from the expansion at the mode."""

import math

import numpy as np

from chibhs.arrays import Floats
from chibhs.numerics.budget import Budget
from chibhs.sampling.many_rows.likelihood import LogLikelihood, Taylor
from chibhs.variates.tabulated import TabulatedDensities

# A probe lies this many sds out, beyond which a normal law has only 0.02% of its mass.
PROBE_SDS = 3.5
# An axis is taken to be normal if its log density is this near a parabola at both probes.
_NEARLY_NORMAL = 0.5
# The other axes have knots this many sds apart, which are added to each side this many at a time,
_SPACING, _KNOTS_AT_A_TIME = 0.5, 16
# until the profile has fallen by this many nats. A parameter that the data push to its bound has a very long tail,
_DEPTH = 10.0
# but one that needs more knots than this on a side is hardly limited by the data at all.
_MOST_KNOTS = 160
# Two axes are tried together at the points where each has fallen by this much, to each side.
_FALL_AT_A_CORNER = 2.5
# They are taken to be independent if the log density at no such corner is this far from the sum of their falls.
_NEARLY_INDEPENDENT = 1.0


class ParameterLaw:
    """u = m(x) + L e, where m is linear and the entries of e are independent.

    Each entry is standard normal, unless the likelihood's own profile along its axis is not, as for the size of counts
    that are really Poisson. That entry then follows a table of the profile. The law `is_sound` if each table reaches
    the end of its tails, and its entry is nearly independent of the others. Weights would seldom show either fault.
    """

    def __init__(self, likelihood: LogLikelihood, taylor: Taylor, budget: Budget) -> None:
        size = likelihood.linear_size
        covariance = np.linalg.inv(taylor.curvature[size:, size:])
        self._lower, self._following = np.linalg.cholesky(covariance), covariance @ taylor.curvature[size:, :size]
        self._origin, self._centre = taylor.point[:size], taylor.point[size:] + covariance @ taylor.gradient[size:]
        self._likelihood, self._taylor, self._budget = likelihood, taylor, budget
        axes, probes = np.eye(len(self._centre)), np.array([-PROBE_SDS, PROBE_SDS])
        errors = self._log_density(axes[:, None] * probes[:, None]) + PROBE_SDS**2 / 2
        self._tabulated, self.is_sound = np.flatnonzero(~(np.abs(errors) < _NEARLY_NORMAL).all(axis=1)), True
        if len(self._tabulated):
            knots, logs = self._profiles(axes[self._tabulated])
            self.is_sound = bool((logs[:, [0, -1]] < -_DEPTH).all()) and self._are_independent(knots, logs)
            self._tables = TabulatedDensities(np.tile(knots, (len(logs), 1)), logs[None])

    def _log_density(self, noise: Floats) -> Floats:
        """Return the true log density of e, less that of its normal law at 0. The entries lie along the last axis."""
        count = math.prod(noise.shape[:-1])
        free = self._centre + noise.reshape(count, len(self._centre)) @ self._lower.T
        self._budget.spend(count * self._likelihood.seconds)
        points = np.hstack([np.tile(self._origin, (count, 1)), free])
        remainders = (self._likelihood(points) - self._taylor(points)).reshape(noise.shape[:-1])
        logs: Floats = remainders - (noise**2).sum(axis=-1) / 2
        return logs

    def _profiles(self, axes: Floats) -> tuple[Floats, Floats]:
        """Return the knots, and the log density at them along each of these axes."""
        sides = []
        for sign in (-1, 1):
            logs = np.zeros((len(axes), 0))
            while logs.shape[1] < _MOST_KNOTS and not (logs.size and (logs[:, -1] < -_DEPTH).all()):
                further = sign * _SPACING * (logs.shape[1] + 1 + np.arange(_KNOTS_AT_A_TIME))
                logs = np.hstack([logs, self._log_density(axes[:, None] * further[:, None])])
            sides.append(logs)
        below, above = sides
        knots: Floats = _SPACING * np.arange(-below.shape[1], above.shape[1] + 1.0)
        return knots, np.hstack([below[:, ::-1], self._log_density(0 * axes)[:, None], above])

    def _are_independent(self, knots: Floats, logs: Floats) -> bool:
        """Extra zeros and overdispersion can stand in for each other, for example, and their posterior is then bent."""
        axes = np.eye(len(self._centre))
        if len(axes) == 1:
            return True
        ends = np.tile(np.sqrt(2 * _FALL_AT_A_CORNER) * np.array([-1.0, 1.0]), (len(axes), 1))
        for place, own in zip(self._tabulated, logs, strict=True):
            ends[place] = knots[own >= own.max() - _FALL_AT_A_CORNER][[0, -1]]
        points = axes[:, None] * ends[..., None]
        falls = self._log_density(points)
        for place in self._tabulated:
            others = np.delete(np.arange(len(axes)), place)
            together = self._log_density(points[place, :, None, None] + points[others])
            if not (np.abs(together - falls[place, :, None, None] - falls[others]) < _NEARLY_INDEPENDENT).all():
                return False
        return True

    def draw(self, rng: np.random.Generator, linear: Floats) -> tuple[Floats, Floats]:
        """Return a draw of u for each row of `linear`, and its log density."""
        noise = rng.standard_normal((len(linear), len(self._centre)))
        densities = -(noise**2 + np.log(2 * np.pi)) / 2
        if len(places := self._tabulated):
            first = np.zeros((len(linear), 1), dtype=np.intp)
            noise[:, places] = self._tables.draw(rng, first, np.arange(len(places)))
            densities[:, places] = self._tables.log_density(first, noise[:, places])
        free = self._centre - (linear - self._origin) @ self._following.T + noise @ self._lower.T
        return free, densities.sum(axis=1) - np.log(self._lower.diagonal()).sum()
