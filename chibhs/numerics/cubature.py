"""The integral of a smooth density of a few log scales, with no chain.

In one or two dimensions it is the trapezoid rule. In more, or with several modes, it is importance sampling at the
points of a randomly shifted lattice (Cranley and Patterson, 1976). The proposal is a mixture, with a part for each mode
that is the product of the density's own profiles through it.

Both work in coordinates t, with point = mode + L (c sinh t), where L L' is the covariance at the mode and c a constant.
Even steps in t are short near the mode, and still reach far into the exponential tails that log scales have.
"""

from abc import ABC, abstractmethod

import numpy as np

from chibhs.arrays import Floats, Ints
from chibhs.numerics.ascent import Mode, find_modes, ridge_at
from chibhs.numerics.budget import CALL_SECONDS, Budget
from chibhs.numerics.importance import MARGIN, ImportanceSampler, Integral
from chibhs.numerics.quadrature import log_sum_exp, trapezoid
from chibhs.variates.tabulated import TabulatedDensities

# The most scales that are integrated in this way. A product of profiles fits ever worse as they grow in number.
MOST_DIMENSIONS = 32
# Beyond this, a scale's square and its products leave the range of floating point.
_FURTHEST_LOG_SCALE = 160.0
# The most points in one call of the density, to bound the memory.
_CALL_VALUES = 8192
# The most nominal seconds in one call, so that the budget and the progress are kept up to date.
_CALL_WORK = 0.05
# The constant c. Even steps in t are nearly even in the point within about this many sds of the mode.
_STRETCH = 1.5
# The range is about this many units of a log scale to either side, over which an exponential tail vanishes.
_REACH = 40.0
# The trapezoid rule's first step in t. At the mode it is under one sd, so the rule cannot step over the peak.
_COARSEST_STEP = 0.5
# Each halving doubles the points in each dimension, so after this many the lattice takes over.
_HALVINGS = 4
# The trapezoid rule's error is about the square of its difference from the rule with twice the step.
_AGREEMENT = 2e-4
# The values of the density in one profile. Their number is odd, so that one is at the mode.
_KNOTS = 21
# A profile spans at most this much t to either side, which is about 110 sds, so that its knots stay close.
_WIDEST_T = 5.0
# Each profile is mixed with its own square root, this many nats down, so that its tails are the heavier.
_DEFENCE_NATS = 3.5
# A profile that has not fallen this far at an end may have mass beyond it, and the estimate is then doubted.
_OPEN_END_NATS = 10.0
# The wide part of the proposal has the first mode's log profiles divided by this,
_TEMPERATURE = 2.5
# but is nowhere below a Student-t density with 3 degrees of freedom and this scale, in sds.
_WIDE_SCALE = 1.3
# That part takes as many points as a mode, so it is added only for a funnel, or if a value costs less than this.
_CHEAP_SECONDS = 2e-4
# The independent shifts of the lattice. The standard error comes from their spread, and is itself good to about 13%.
_SHIFTS = 32
# The limits on the first number of points for each shift, which is a power of two.
_FEWEST_POINTS, _MOST_FREE_POINTS = 8, 256
# The lattice sequence has 2^_BITS points, so that the product of two of its integers fits in 64 bits.
_BITS = 30
# Precision that costs no more nominal seconds than this is taken, whatever the target.
_FREE_WORK = 0.01
# A funnel's weights are skewed, and too few of them understate their error.
_FREE_FUNNEL_WORK = 0.04
# Any odd multiplier is unbiased. This one does as well as Sobol's points, which take a second to import.
_KOROBOV = 17797
# Every point is weighed under every part of the proposal, so the parts that are added to mend it are capped.
_MOST_PARTS = 12
# About the number of values that the trapezoid rule needs, by its number of dimensions.
_GRID_POINTS = (1, 60, 2000)
# An estimate is believed only if its effective draws are at least this share of the points of one part.
_LEAST_SHARE = 0.35


class Integrand(ABC):
    """A log density of `dimensions` log scales, which may also be a mean over `uniforms` further numbers in (0, 1).

    `seconds` is the nominal cost of one value, which is charged to the `budget`. It `has_funnel` if the prior ties some
    scales to another, as it ties each tau lambda_j to tau.
    """

    has_funnel = False

    def __init__(self, dimensions: int, uniforms: int, seconds: float, budget: Budget) -> None:
        self.dimensions, self.uniforms, self.seconds, self.budget = dimensions, uniforms, seconds, budget
        self.batch_size = int(np.clip(_CALL_WORK / seconds, 1, _CALL_VALUES))

    @abstractmethod
    def _log_density(self, points: Floats, uniforms: Floats) -> Floats:
        """Return (count,) values, for `points` of (count, dimensions) and `uniforms` of (count, uniforms)."""

    def ridges(self, modes: list[Mode]) -> list[Floats]:
        """Return points on any ridges that are known to bend away from the modes. Each gets a part of the proposal."""
        return []

    def __call__(self, points: Floats, uniforms: Floats | None = None) -> Floats:
        """Return the log density at each point, or -inf out of range. The `uniforms` are all 1/2 by default."""
        uniforms = np.full((len(points), self.uniforms), 0.5) if uniforms is None else uniforms
        values = np.full(len(points), -np.inf)
        within = np.flatnonzero((np.abs(points) < _FURTHEST_LOG_SCALE).all(axis=1))
        size = self.batch_size
        for some in (within[start : start + size] for start in range(0, len(within), size)):
            values[some] = self._log_density(points[some], uniforms[some])
            self.budget.spend(CALL_SECONDS + len(some) * self.seconds)
        return values


def quadrature(integrand: Integrand, mode: Mode) -> Integral | None:
    """Integrate about one mode by the trapezoid rule in t. Return None if the rule does not converge."""

    def log_integrand(t: Floats, _: Ints) -> Floats:
        if integrand.budget.is_used_up:
            return np.full(t.shape[:2], -np.inf)
        logs: Floats = integrand(mode.point + _STRETCH * np.sinh(t[0]) @ mode.lower.T) + np.log(np.cosh(t)).sum(axis=2)
        return logs

    steps = np.ceil(np.arcsinh(_REACH / (_STRETCH * np.minimum(mode.lower.diagonal(), 1.0))) / _COARSEST_STEP)
    reach, intervals = _COARSEST_STEP * steps[None], 2 * steps.astype(np.intp)
    total = trapezoid(log_integrand, -reach, reach, intervals, _AGREEMENT, _HALVINGS, is_resolved=True).item()
    return None if np.isnan(total) else Integral(total + float(np.log(_STRETCH * mode.lower.diagonal()).sum()))


class _Profiles:
    """A product of one-dimensional laws, along the axes that make the density's curvature at a mode spherical.

    `t` and `log_values` are (dimensions, knots): the knots along each axis, and the log density there up to a constant.
    """

    def __init__(self, mode: Mode, t: Floats, log_values: Floats, is_open_ended: bool = False) -> None:
        self._mode, self._t, self._log_values, self.is_open_ended = mode, t, log_values, is_open_ended
        self._tables = TabulatedDensities(t, (log_values + np.log(np.cosh(t)))[None])

    @classmethod
    def through(cls, integrand: Integrand, mode: Mode) -> "_Profiles":
        """Tabulate the integrand along each axis through the mode."""
        count = integrand.dimensions
        widest = np.arcsinh(_REACH / (_STRETCH * np.minimum(mode.lower.diagonal(), 1.5)))
        t = np.linspace(-1, 1, _KNOTS) * np.minimum(widest, _WIDEST_T)[:, None]
        points = mode.point + (_STRETCH * np.sinh(t))[..., None] * mode.lower.T[:, None]
        profiles = integrand(points.reshape(-1, count)).reshape(t.shape) - mode.height
        is_open_ended = bool((profiles + np.log(np.cosh(t)))[:, [0, -1]].max() > -_OPEN_END_NATS)
        return cls(mode, t, np.logaddexp(profiles, profiles / 2 - _DEFENCE_NATS), is_open_ended)

    def widened(self) -> "_Profiles":
        """Return a wider law, for the mass that is reached only when several scales leave the mode together."""
        student = -2 * np.log1p((_STRETCH * np.sinh(self._t) / _WIDE_SCALE) ** 2 / 3)
        return _Profiles(self._mode, self._t, np.maximum(self._log_values / _TEMPERATURE, student))

    def points(self, probabilities: Floats) -> Floats:
        """Map points of the unit cube, as (count, dimensions), to this law by its quantile functions."""
        points: Floats = (
            self._mode.point + _STRETCH * np.sinh(self._tables.quantiles(probabilities)) @ self._mode.lower.T
        )
        return points

    def log_density(self, points: Floats) -> Floats:
        lower = self._mode.lower
        t = np.arcsinh(np.linalg.solve(lower, (points - self._mode.point).T).T / _STRETCH)
        each = self._tables.log_density(np.zeros((1, 1), dtype=np.intp), t) - np.log(_STRETCH * np.cosh(t))
        total: Floats = each.sum(axis=1) - np.log(lower.diagonal()).sum()
        return total


def _lattice(dimensions: int, start: int, stop: int) -> Floats:
    """Return points `start` to `stop` of a Korobov lattice sequence, as (points, dimensions).

    Point i is the fractional part of phi(i) (1, a, a^2, ...), where phi reverses the bits of i about the binary point.
    The first 2^m points are a lattice for every m, so a run can be doubled (Hickernell and others, 2000).
    """
    places = np.arange(start, stop)[:, None] >> np.arange(_BITS) & 1
    reversed_bits = places @ (1 << np.arange(_BITS)[::-1])
    generator = np.array([pow(_KOROBOV, power, 2**_BITS) for power in range(dimensions)])
    points: Floats = reversed_bits[:, None] * generator % 2**_BITS / 2**_BITS
    return points


class LatticeSampler(ImportanceSampler):
    """Importance sampling at independent shifts of one lattice.

    The proposal q is an equal mixture of parts, one for each mode or ridge. Each part takes the same points of the unit
    cube, and every point is weighted by p / q under the whole mixture.
    """

    def __init__(self, rng: np.random.Generator, integrand: Integrand, modes: list[Mode]) -> None:
        super().__init__(integrand.seconds, integrand.budget)
        self._rng, self._integrand, self._modes = rng, integrand, modes
        ridges = [ridge_at(integrand, point) for point in integrand.ridges(modes)]
        self._parts = [_Profiles.through(integrand, mode) for mode in (*modes, *ridges)]
        if modes and (integrand.has_funnel or integrand.seconds < _CHEAP_SECONDS):
            self._parts.append(self._parts[0].widened())
        self._begin()

    def _begin(self) -> None:
        """Draw new shifts and weigh a first lattice, in place of any earlier points."""
        integrand = self._integrand
        self._shifts = self._rng.random((_SHIFTS, 1, integrand.dimensions + integrand.uniforms))
        work = _FREE_FUNNEL_WORK if integrand.has_funnel else _FREE_WORK
        free = np.clip(work / (_SHIFTS * integrand.seconds), _FEWEST_POINTS, _MOST_FREE_POINTS)
        self._size = 2 ** int(np.log2(free))
        self.points, self.log_weights = self._weighed(0, self._size)

    def _weighed(self, start: int, stop: int) -> tuple[Floats, Floats]:
        """Return these lattice points under every part, and their log weights, with a row for each shift."""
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

    def grow(self, factor: float = 2.0) -> bool:
        """Double the points if the budget allows it, whatever the `factor`, since only that keeps a lattice."""
        if self.log_weights.size * self.seconds > self.budget.remaining:
            return False
        points, log_weights = self._weighed(self._size, 2 * self._size)
        self.points, self.log_weights = np.hstack([self.points, points]), np.hstack([self.log_weights, log_weights])
        self._size *= 2
        return True

    def standard_error(self, deviations: Floats) -> float:
        """Take the error from the means of the shifts, since only they are independent."""
        return float(deviations.mean(axis=1).std(ddof=1) / np.sqrt(_SHIFTS))

    @property
    def least_support(self) -> float:
        if any(part.is_open_ended for part in self._parts):
            return np.inf
        return _LEAST_SHARE * self.log_weights.size / max(len(self._parts), 1)

    def integral(self) -> Integral:
        """Estimate the integral. While it is in doubt, add a part at the heaviest point, and draw all afresh."""
        while (found := super().integral()).doubt and 0 < len(self._parts) < _MOST_PARTS:
            if self.budget.is_used_up or any(part.is_open_ended for part in self._parts):
                break
            heaviest = self.points.reshape(self.log_weights.size, -1)[self.log_weights.argmax()]
            new = [
                m for m in find_modes(self._integrand, [heaviest], self._modes) if not any(m is k for k in self._modes)
            ]
            self._modes = [*self._modes, *new]
            self._parts += [
                _Profiles.through(self._integrand, part) for part in new or [ridge_at(self._integrand, heaviest)]
            ]
            self._begin()
        return found


def integrate(
    rng: np.random.Generator, integrand: Integrand, found: list[Mode], target_se: float, most_grid_work: float
) -> Integral:
    """Return the log integral, given the modes that were `found`.

    It is by quadrature if there is one mode in at most two dimensions, and that takes no more than `most_grid_work`
    nominal seconds. Otherwise it is by a lattice, which grows until the error is within `target_se`.
    """
    count = integrand.dimensions
    if not integrand.uniforms and not count:
        return Integral(float(integrand(np.zeros((1, 0)))[0]))
    if not integrand.uniforms and count < len(_GRID_POINTS) and len(found) == 1:
        is_affordable = _GRID_POINTS[count] * integrand.seconds <= most_grid_work
        if is_affordable and (exact := quadrature(integrand, found[0])) is not None:
            return exact
    return LatticeSampler(rng, integrand, found).integrate(MARGIN * target_se)
