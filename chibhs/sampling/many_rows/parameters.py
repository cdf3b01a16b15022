"""A proposal q(u | x) for the free values of the likelihood's parameters, from the expansion at the mode."""

import numpy as np

from chibhs.arrays import Floats
from chibhs.numerics.budget import Budget
from chibhs.sampling.many_rows.likelihood import LogLikelihood, Taylor
from chibhs.variates.tabulated import TabulatedDensities

# A probe lies this many sds out, beyond which a normal law has only 0.02% of its mass.
PROBE_SDS = 3.5
# An axis is taken to be normal if its log density is this near a parabola at both probes.
_NEARLY_NORMAL = 0.5
# The knots of the other axes, in sds. A parameter that the data push to its bound has a long tail to one side.
_KNOTS = np.linspace(-8.0, 8.0, 33)


class ParameterLaw:
    """u = m(x) + L e, where m is linear and the entries of e are independent.

    Each entry is standard normal, unless the likelihood's own profile along its axis is not, as for the size of counts
    that are really Poisson. That entry then follows a table of the profile.
    """

    def __init__(self, likelihood: LogLikelihood, taylor: Taylor, budget: Budget) -> None:
        size = likelihood.linear_size
        covariance = np.linalg.inv(taylor.curvature[size:, size:])
        self._lower, self._following = np.linalg.cholesky(covariance), covariance @ taylor.curvature[size:, :size]
        self._origin, self._centre = taylor.point[:size], taylor.point[size:] + covariance @ taylor.gradient[size:]

        def profiles(axes: Floats, sds: Floats) -> Floats:
            free = (self._centre + axes[:, None] * sds[:, None]).reshape(len(axes) * len(sds), len(self._centre))
            budget.spend(len(free) * likelihood.seconds)
            points = np.hstack([np.tile(self._origin, (len(free), 1)), free])
            return (likelihood(points) - taylor(points)).reshape(len(axes), len(sds)) - sds**2 / 2

        errors = profiles(self._lower.T, np.array([-PROBE_SDS, PROBE_SDS])) + PROBE_SDS**2 / 2
        self._tabulated = np.flatnonzero(~(np.abs(errors) < _NEARLY_NORMAL).all(axis=1))
        if count := len(self._tabulated):
            logs = profiles(self._lower.T[self._tabulated], _KNOTS)
            self._tables = TabulatedDensities(np.tile(_KNOTS, (count, 1)), logs[None])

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
