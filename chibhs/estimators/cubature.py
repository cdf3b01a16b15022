"""The integral of a smooth density of a few log scales, with no chain.

In one or two dimensions it is the trapezoid rule. In more it is importance sampling at randomly shifted lattice
points, from a product of the density's own profiles through each mode.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from chibhs.arrays import Floats
from chibhs.estimators import ratio
from chibhs.estimators.ascent import Summit, summit_at, summits
from chibhs.estimators.budget import Budget
from chibhs.estimators.result import Diagnostics
from chibhs.quadrature import log_sum_exp
from chibhs.sampling.cost import CALL_SECONDS
from chibhs.sampling.proposal.tabulated import TabulatedDensities

MOST_DIMENSIONS = 32
# Beyond this, a scale's square and its products leave the range of floating point.
_FURTHEST_LOG_SCALE = 160.0
_CALL_VALUES, _CALL_WORK = 8192, 0.05
# A point lies _STRETCH sinh(t) standard deviations from its mode, for evenly spaced t.
_STRETCH, _REACH, _NEGLIGIBLE_NATS = 1.5, 40.0, 25.0
# The trapezoid rule's error is about the square of its difference from the rule with twice the step.
_COARSEST_STEP, _HALVINGS, _AGREEMENT = 0.5, 4, 2e-4
_KNOTS, _WIDEST_T = 21, 5.0
# Each profile is mixed with its own square root, this many nats down, so that its tails are the heavier.
_DEFENCE_NATS, _OPEN_END_NATS = 3.5, 10.0
_TEMPERATURE, _WIDE_SCALE, _CHEAP_SECONDS = 2.5, 1.3, 2e-4
_SHIFTS, _FEWEST_POINTS, _MOST_FREE_POINTS, _BITS = 32, 8, 256, 30
# A funnel's weights are skewed, and too few of them understate their error.
_FREE_WORK, _FREE_FUNNEL_WORK = 0.01, 0.04
# Any odd multiplier is unbiased. This one does as well as Sobol's points, which take a second to import.
_KOROBOV = 17797
_MOST_PARTS = 12
_LEAST_SHARE, _HEAVIEST_TAIL, _LONG_TAIL, _MARGIN = 0.35, 0.7, 0.5, 0.9
_POOR_COVER = "The points cover the scales' law poorly, so the estimate may be much further out than its error says."


class Integrand(ABC):
    """A log density of `dimensions` log scales, which may also be a mean over `uniforms` further numbers in (0, 1).

    `seconds` is the nominal cost of one value. It `has_funnel` if the prior ties some scales to another.
    """

    has_funnel = False

    def __init__(self, dimensions: int, uniforms: int, seconds: float, budget: Budget) -> None:
        self.dimensions, self.uniforms, self.seconds, self.budget = dimensions, uniforms, seconds, budget
        self.batch_size = int(np.clip(_CALL_WORK / seconds, 1, _CALL_VALUES))

    @abstractmethod
    def _log_density(self, points: Floats, uniforms: Floats) -> Floats: ...

    def ridges(self, modes: list[Summit]) -> list[Floats]:
        """Points on ridges that are known to bend away from the modes."""
        return []

    def __call__(self, points: Floats, uniforms: Floats | None = None) -> Floats:
        """Without `uniforms`, at their middle."""
        uniforms = np.full((len(points), self.uniforms), 0.5) if uniforms is None else uniforms
        values = np.full(len(points), -np.inf)
        within = np.flatnonzero((np.abs(points) < _FURTHEST_LOG_SCALE).all(axis=1))
        size = self.batch_size
        for some in (within[start : start + size] for start in range(0, len(within), size)):
            values[some] = self._log_density(points[some], uniforms[some])
            self.budget.spend(CALL_SECONDS + len(some) * self.seconds)
        return values


class Integral(NamedTuple):
    """An integral by quadrature has no error and no `diagnostics`. `doubt` is a reason not to believe the error."""

    log_value: float
    se: float = 0.0
    diagnostics: Diagnostics | None = None
    doubt: str = ""


def trapezoid(integrand: Integrand, summit: Summit) -> Integral | None:
    """With the step halved until it has converged; or None if it does not."""
    widest = np.arcsinh(_REACH / (_STRETCH * np.minimum(summit.lower.diagonal(), 1.0)))
    high, step, total = np.ceil(widest / _COARSEST_STEP) * _COARSEST_STEP, _COARSEST_STEP, -np.inf
    low = -high
    for halvings in range(_HALVINGS + 1):
        axes = [np.arange(round(a / step), round(b / step) + 1) for a, b in zip(low, high, strict=True)]
        nodes = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
        t = step * (nodes[(nodes % 2).any(axis=1)] if halvings else nodes)
        values = integrand(summit.point + _STRETCH * np.sinh(t) @ summit.lower.T) + np.log(np.cosh(t)).sum(axis=1)
        before, total = (
            total,
            float(np.logaddexp(total - len(axes) * np.log(2), log_sum_exp(values) + np.log(step) * len(axes))),
        )
        if not halvings:
            matters = t[values > values.max() - _NEGLIGIBLE_NATS]
            if (np.abs(matters) >= high).any():
                return None
            low, high = matters.min(axis=0) - step, matters.max(axis=0) + step
        elif abs(total - before) < _AGREEMENT:
            return Integral(total + float(np.log(_STRETCH * summit.lower.diagonal()).sum()))
        if integrand.budget.is_used_up:
            break
        step /= 2
    return None


class _Profiles:
    """A product of one-dimensional laws, along the axes that make the density's curvature at a mode spherical."""

    def __init__(self, summit: Summit, t: Floats, log_values: Floats, is_open_ended: bool = False) -> None:
        self._summit, self._t, self._log_values, self.is_open_ended = summit, t, log_values, is_open_ended
        self._tables = TabulatedDensities(t, (log_values + np.log(np.cosh(t)))[None])

    @classmethod
    def through(cls, integrand: Integrand, summit: Summit) -> "_Profiles":
        count = integrand.dimensions
        widest = np.arcsinh(_REACH / (_STRETCH * np.minimum(summit.lower.diagonal(), 1.5)))
        t = np.linspace(-1, 1, _KNOTS) * np.minimum(widest, _WIDEST_T)[:, None]
        points = summit.point + (_STRETCH * np.sinh(t))[..., None] * summit.lower.T[:, None]
        profiles = integrand(points.reshape(-1, count)).reshape(t.shape) - summit.height
        is_open_ended = bool((profiles + np.log(np.cosh(t)))[:, [0, -1]].max() > -_OPEN_END_NATS)
        return cls(summit, t, np.logaddexp(profiles, profiles / 2 - _DEFENCE_NATS), is_open_ended)

    def widened(self) -> "_Profiles":
        """For the mass that is reached only when several scales leave the mode together."""
        student = -2 * np.log1p((_STRETCH * np.sinh(self._t) / _WIDE_SCALE) ** 2 / 3)
        return _Profiles(self._summit, self._t, np.maximum(self._log_values / _TEMPERATURE, student))

    def points(self, probabilities: Floats) -> Floats:
        points: Floats = (
            self._summit.point + _STRETCH * np.sinh(self._tables.quantiles(probabilities)) @ self._summit.lower.T
        )
        return points

    def log_density(self, points: Floats) -> Floats:
        lower = self._summit.lower
        t = np.arcsinh(np.linalg.solve(lower, (points - self._summit.point).T).T / _STRETCH)
        each = self._tables.log_density(np.zeros((1, 1), dtype=np.intp), t) - np.log(_STRETCH * np.cosh(t))
        total: Floats = each.sum(axis=1) - np.log(lower.diagonal()).sum()
        return total


def _lattice(dimensions: int, start: int, stop: int) -> Floats:
    """Points of a Korobov lattice sequence. Each power of two of them is a lattice, so a run can be doubled."""
    places = np.arange(start, stop)[:, None] >> np.arange(_BITS) & 1
    reversed_bits = places @ (1 << np.arange(_BITS)[::-1])
    generator = np.array([pow(_KOROBOV, power, 2**_BITS) for power in range(dimensions)])
    points: Floats = reversed_bits[:, None] * generator % 2**_BITS / 2**_BITS
    return points


class LatticeSampler:
    """Importance sampling at independent shifts of one lattice. Each mode or ridge has as many points."""

    def __init__(self, rng: np.random.Generator, integrand: Integrand, modes: list[Summit]) -> None:
        self._rng, self._integrand, self._modes = rng, integrand, modes
        ridges = [summit_at(integrand, point) for point in integrand.ridges(modes)]
        self._parts = [_Profiles.through(integrand, summit) for summit in (*modes, *ridges)]
        if modes and (integrand.has_funnel or integrand.seconds < _CHEAP_SECONDS):
            self._parts.append(self._parts[0].widened())
        self._begin()

    def _begin(self) -> None:
        integrand = self._integrand
        self._shifts = self._rng.random((_SHIFTS, 1, integrand.dimensions + integrand.uniforms))
        # Precision that costs next to nothing is taken, whatever the target.
        work = _FREE_FUNNEL_WORK if integrand.has_funnel else _FREE_WORK
        free = np.clip(work / (_SHIFTS * integrand.seconds), _FEWEST_POINTS, _MOST_FREE_POINTS)
        self._size = 2 ** int(np.log2(free))
        self.points, self.log_weights = self._weighed(0, self._size)

    def _weighed(self, start: int, stop: int) -> tuple[Floats, Floats]:
        """Points and their log weights, with a row for each shift."""
        integrand, parts, count = self._integrand, self._parts, self._integrand.dimensions
        cube = (_lattice(self._shifts.shape[2], start, stop) + self._shifts) % 1
        cube = np.maximum(cube.reshape(-1, cube.shape[2]), np.finfo(float).eps)
        points, log_weights = [], []
        for own in [part.points(cube[:, :count]) for part in parts] or [cube[:, :0]]:
            densities = np.array([part.log_density(own) for part in parts] or [np.zeros(len(own))])
            weights = integrand(own, cube[:, count:]) - log_sum_exp(densities, 0) + np.log(len(densities))
            points.append(own.reshape(_SHIFTS, stop - start, count))
            log_weights.append(weights.reshape(_SHIFTS, -1))
        return np.hstack(points), np.hstack(log_weights)

    def double(self) -> None:
        points, log_weights = self._weighed(self._size, 2 * self._size)
        self.points, self.log_weights = np.hstack([self.points, points]), np.hstack([self.log_weights, log_weights])
        self._size *= 2

    def integral(self) -> Integral:
        """Where the points cover the law poorly, a part is added at the heaviest of them, and all are drawn afresh."""
        while (found := self._present_integral()).doubt and 0 < len(self._parts) < _MOST_PARTS:
            if self._integrand.budget.is_used_up or any(part.is_open_ended for part in self._parts):
                break
            heaviest = self.points.reshape(self.log_weights.size, -1)[self.log_weights.argmax()]
            new = [m for m in summits(self._integrand, [heaviest], self._modes) if not any(m is k for k in self._modes)]
            self._modes = [*self._modes, *new]
            self._parts += [
                _Profiles.through(self._integrand, part) for part in new or [summit_at(self._integrand, heaviest)]
            ]
            self._begin()
        return found

    def _present_integral(self) -> Integral:
        """The error is that between the shifts."""
        link, count = ratio.one_sided(self.log_weights), self.log_weights.size
        se, tail = float(link.lower.mean(axis=1).std(ddof=1) / np.sqrt(_SHIFTS)), link.pareto_k
        # The shape of a tail that is still short says little.
        is_heavy = tail > _HEAVIEST_TAIL and link.lower.max() > _LONG_TAIL * np.sqrt(count)
        is_thin = link.support * max(len(self._parts), 1) < _LEAST_SHARE * count
        doubt = _POOR_COVER if is_heavy or is_thin or any(part.is_open_ended for part in self._parts) else ""
        return Integral(link.log_value, se, Diagnostics(count, 1.0, link.support, link.overlap, tail), doubt)

    def integrate(self, target_se: float) -> Integral:
        found, budget = self.integral(), self._integrand.budget
        while found.se > _MARGIN * target_se and not found.doubt:
            if (work := self.log_weights.size * self._integrand.seconds) > budget.remaining:
                break
            budget.expect(work * max((found.se / target_se) ** 2 - 1, 1))
            self.double()
            found = self.integral()
        return found
