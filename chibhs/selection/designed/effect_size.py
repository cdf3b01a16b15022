"""A t-test's effect size: its posterior, and the Bayes factor under other scales of its prior.

Under the test's priors the data bear on the effect size d only through t, which is noncentral with the parameter
d sqrt(size). So one tabulated likelihood serves the posterior and every scale, with no simulation.
"""

import math

import numpy as np

from chibhs.arrays import Floats
from chibhs.quadrature import log_integral, log_sum_exp
from chibhs.results.records import DensityPoint, EffectSize, ScalePoint

_NODES, _DRAWN_POINTS = 1500, 150
_REACH_IN_SD = 12.0
# From a sixteenth of the scale given to eight times it.
_MULTIPLIERS = 2.0 ** (np.arange(-16, 13) / 4)
_SUPPORTS = {"two-sided": (-math.inf, math.inf), "greater": (0.0, math.inf), "less": (-math.inf, 0.0)}


class EffectLikelihood:
    """`size` is n for one sample, and n1 n2 / (n1 + n2) for two."""

    def __init__(self, t: float, freedom: int, size: float, scale: float, alternative: str) -> None:
        self._t, self._freedom, self._size, self._scale = t, freedom, size, scale
        self._support = _SUPPORTS[alternative]
        self._nodes = self._grid()
        steps = np.diff(self._nodes)
        self._log_masses = self._log_ratio(self._nodes) + np.log((np.append(steps, 0) + np.append(0, steps)) / 2)

    def summary(self) -> EffectSize:
        return EffectSize(*self._quantiles(0.5, 0.025, 0.975))

    def densities(self) -> tuple[DensityPoint, ...]:
        """Over the bulk of the prior, and more closely over that of the posterior."""
        low, high = self._quantiles(0.0005, 0.9995)
        pad, reach = (high - low) / 4, 2.5 * self._scale
        spans = [(low - pad, high + pad), (-reach, reach), (min(low - pad, -reach), max(high + pad, reach))]
        points = np.concatenate([[0.0], *(np.linspace(*span, _DRAWN_POINTS) for span in spans)])
        points = np.unique(points.clip(*self._support))
        prior = self._log_prior(points, self._scale)
        posterior = prior + self._log_ratio(points) - self._log_bayes_factor(self._scale)
        return tuple(DensityPoint(*row) for row in np.column_stack([points, np.exp(prior), np.exp(posterior)]).tolist())

    def by_scale(self) -> tuple[ScalePoint, ...]:
        scales = (self._scale * _MULTIPLIERS).tolist()
        return tuple(ScalePoint(scale, self._log_bayes_factor(scale)) for scale in scales)

    def _grid(self) -> Floats:
        """Close about the estimate, and geometric about 0, where a narrow or one-sided prior puts the posterior."""
        estimate = self._t / math.sqrt(self._size)
        reach = _REACH_IN_SD * math.hypot(self._size**-0.5, estimate / math.sqrt(2 * self._freedom))
        finest = min(self._scale * _MULTIPLIERS[0], self._size**-0.5 / (1 + abs(self._t))) / 100
        outward = np.geomspace(finest, abs(estimate) + reach, _NODES)
        nodes = np.concatenate([-outward, [0.0], outward, np.linspace(estimate - reach, estimate + reach, _NODES)])
        return np.unique(nodes.clip(*self._support))

    def _log_ratio(self, effects: Floats) -> Floats:
        """The log likelihood of each effect size, less that of 0."""
        shifts = np.append(effects, 0.0) * math.sqrt(self._size / (self._freedom + self._t**2))
        values = _log_moment(self._freedom, self._t * shifts) - self._freedom * shifts**2 / 2
        ratios: Floats = values[:-1] - values[-1]
        return ratios

    def _log_prior(self, effects: Floats, scale: float) -> Floats:
        share = 0.5 if 0 in self._support else 1.0
        density: Floats = -np.log(share * math.pi * scale) - np.log1p((effects / scale) ** 2)
        return density

    def _log_bayes_factor(self, scale: float) -> float:
        return float(log_sum_exp(self._log_masses + self._log_prior(self._nodes, scale)))

    def _quantiles(self, *probabilities: float) -> list[float]:
        log_masses = self._log_masses + self._log_prior(self._nodes, self._scale)
        masses = np.exp(log_masses - log_sum_exp(log_masses))
        # Each node's mass reaches halfway to the next.
        edges = np.append((self._nodes[:-1] + self._nodes[1:]) / 2, self._nodes[-1])
        return [float(value) for value in np.interp(probabilities, np.cumsum(masses), edges)]


def _log_moment(power: int, centres: Floats) -> Floats:
    """Log of the integral of x^power exp(-(x - centre)^2 / 2) over x > 0, taken in log x about its mode."""
    order = power + 1
    places = np.arcsinh(centres / (2 * math.sqrt(order)))
    # What the mode's height leaves varies slowly, so a few quadratures serve every centre.
    span = (places.min() - 0.1, places.max() + 0.1)
    rest = np.polynomial.Chebyshev.interpolate(_log_spread, 12 + int(8 * (span[1] - span[0])), span, (order,))
    moments: Floats = order * (places + math.log(order) / 2 - np.exp(-2 * places) / 2) + rest(places)
    return moments


def _log_spread(places: Floats, order: int) -> Floats:
    """Log of that integral over its height at the mode, which is sqrt(order) exp(place)."""
    mode = math.sqrt(order) * np.exp(places)
    gap, width = order / mode, 1 / np.sqrt(mode**2 + order)

    def fall(steps: Floats) -> Floats:
        moved = mode[:, None] * np.expm1(steps)
        values: Floats = order * steps - moved * (moved / 2 + gap[:, None])
        return values

    # Only where the mode is near 0 does the slow left tail, x^order, matter.
    return log_integral(fall, -10 * width - 40 * width**2, 10 * width, nodes=65)
