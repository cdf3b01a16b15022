"""The modes of a density of a few log scales, by Newton's method on finite differences.

Each step is C^-1 g for the gradient g, where C is minus the Hessian with its eigenvalues made positive, so that the
step leads uphill even where the log density is not concave.
"""

from collections import deque
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from chibhs.arrays import Floats
from chibhs.errors import NumericalError

# From points of (count, dimensions) to their log densities, of (count,).
LogDensity = Callable[[Floats], Floats]

# The step of the finite differences: short beside the sd of a log scale, and long beside the density's rounding error.
_DIFFERENCE = 0.02
# A floor on the curvature, so that a level direction has a finite step and an sd of at most about 2.6.
_LEAST_CURVATURE = 0.15
# The most that Newton's step may change a log scale, since the quadratic holds only nearby.
_LONGEST_STEP = 3.0
# The multiples of Newton's step that are tried, all in one call. The long one speeds the way along a level stretch.
_STEP_LENGTHS = np.array([3.0, 1.0, 0.4, 0.1, 0.01])
# A cap on the work, for an ascent that creeps along a ridge.
_MOST_STEPS = 60
# An ascent ends at a gain of less than this, in nats. The mode only centres an integration, so it need not be exact.
_SMALL_GAIN = 0.02
# The cross derivatives cost d (d - 1) / 2 values in d dimensions, so from this many an ascent begins without them.
_MANY_DIMENSIONS = 4
# It takes them up once a step gains less than this, or has to be cut below this share, as on a slanting ridge.
_SLOW_GAIN, _SHORT_STEP = 0.3, 0.4
# A mode whose mass is this far below the largest holds about 2e-9 of the integral, and is dropped.
_NEGLIGIBLE_NATS = 20.0
# Two terms that do the same work have a saddle between their modes, and a symmetric start leads to it. It shows as a
# curvature below this, which leaves a margin for the error of the differences.
_SADDLE_CURVATURE = -0.01
# The ascent then starts again this far to either side, so as to find both modes.
_SADDLE_STEP = 1.5
# Each saddle adds two starts, so their number is capped.
_MOST_SADDLES = 8
# Two ascents have found the same mode if, at these shares of the line between their ends,
_BETWEEN = np.array([0.2, 0.4, 0.6, 0.8])[:, None]
# the log density is nowhere this far below the lower end.
_DIP = 0.3


class Mode(NamedTuple):
    """A `point` and its log density, the `height`, with the normal approximation there.

    `lower` is the Cholesky factor of that normal's covariance. At a saddle, `uphill` is the unit direction in which the
    density curves upwards most.
    """

    point: Floats
    height: float
    lower: Floats
    uphill: Floats | None = None

    @property
    def log_mass(self) -> float:
        """Laplace's approximation to the log of the mode's mass, less a constant that all modes share."""
        return self.height + float(np.log(self.lower.diagonal()).sum())

    def distance(self, point: Floats) -> float:
        """Return the Mahalanobis distance of a point from the mode."""
        return float(np.linalg.norm(np.linalg.solve(self.lower, point - self.point)))


def find_modes(log_density: LogDensity, starts: Iterable[Floats], known: Iterable[Mode] = ()) -> list[Mode]:
    """Climb from each start, and return the distinct modes that are not negligible, the largest mass first.

    The modes already `known` are among them, and an ascent that nears one is stopped.
    """
    found, waiting, saddles = list(known), deque(starts), 0
    while waiting:
        mode = _climb(log_density, waiting.popleft(), found)
        if mode is None:
            continue
        if mode.uphill is not None and saddles < _MOST_SADDLES:
            waiting.extendleft(mode.point + side * mode.uphill for side in (-_SADDLE_STEP, _SADDLE_STEP))
            saddles += 1
            continue
        joined = [other for other in found if _are_joined(log_density, mode, other)]
        found = [other for other in found if not any(other is each for each in joined)]
        found.append(max([mode, *joined], key=lambda each: each.height))
    if not found:
        raise NumericalError("The density of the scales is not finite. Check the data and priors for extreme values.")
    found.sort(key=lambda each: -each.log_mass)
    return [mode for mode in found if mode.log_mass > found[0].log_mass - _NEGLIGIBLE_NATS]


def ridge_at(log_density: LogDensity, point: Floats, spacing: Floats | float = _DIFFERENCE) -> Mode:
    """Return the normal approximation at a point of a ridge, as if that point were a mode."""
    height = float(log_density(point[None])[0])
    return _Curvature.of(derivatives(log_density, point, height, True, spacing)[1]).mode(point, height)


def crest_near(log_density: LogDensity, point: Floats) -> Mode:
    """Return the normal approximation on the crest of a ridge, near `point`.

    Off the crest, a ridge that only narrows would seem to slant. It may also be far narrower than a log scale's law, so
    the differences are cut to suit it.
    """
    curvature = derivatives(log_density, point, float(log_density(point[None])[0]), False)[1].diagonal()
    spacing = _DIFFERENCE / np.sqrt(np.maximum(np.abs(curvature), 1.0))
    return _climb(log_density, point, [], spacing) or ridge_at(log_density, point, spacing)


class _Curvature(NamedTuple):
    """The eigendecomposition of minus the Hessian, with the eigenvalues in rising order."""

    eigenvalues: Floats
    vectors: Floats

    @classmethod
    def of(cls, matrix: Floats) -> "_Curvature":
        return cls(*np.linalg.eigh(matrix))

    @property
    def covariance(self) -> Floats:
        covariance: Floats = self.vectors / np.maximum(np.abs(self.eigenvalues), _LEAST_CURVATURE) @ self.vectors.T
        return covariance

    def mode(self, point: Floats, height: float) -> Mode:
        uphill = self.vectors[:, 0] if self.eigenvalues[0] < _SADDLE_CURVATURE else None
        return Mode(point, height, np.asarray(np.linalg.cholesky(self.covariance), dtype=float), uphill)


def _are_joined(log_density: LogDensity, first: Mode, second: Mode) -> bool:
    between = log_density(first.point + _BETWEEN * (second.point - first.point))
    return bool(between.min() > min(first.height, second.height) - _DIP)


def _climb(
    log_density: LogDensity, point: Floats, known: list[Mode], spacing: Floats | float = _DIFFERENCE
) -> Mode | None:
    """Climb from the `point` to a mode or a saddle. Return None if it has no density, or leads to a `known` mode."""
    height, is_full = float(log_density(point[None])[0]), len(point) < _MANY_DIMENSIONS
    if not np.isfinite(height):
        return None
    for _ in range(_MOST_STEPS):
        if any(mode.distance(point) < 1 + np.sqrt(len(point)) / 2 and height <= mode.height + 1 for mode in known):
            return None
        gradient, matrix = derivatives(log_density, point, height, is_full, spacing)
        curvature = _Curvature.of(matrix)
        step = curvature.covariance @ gradient
        if is_full and step @ gradient < 2 * _SMALL_GAIN:
            break
        step = (
            step / max(np.abs(step).max() / _LONGEST_STEP, 1.0) if is_full else step.clip(-_LONGEST_STEP, _LONGEST_STEP)
        )
        tried = point + _STEP_LENGTHS[:, None] * step
        heights = log_density(tried)
        gain = float(heights.max()) - height
        if gain > 0:
            point, height = tried[heights.argmax()], height + gain
        if is_full and gain < _SMALL_GAIN:
            break
        is_full = is_full or gain < _SLOW_GAIN or _STEP_LENGTHS[heights.argmax()] < _SHORT_STEP
    return curvature.mode(point, height)


def derivatives(
    log_density: LogDensity, point: Floats, height: float, is_full: bool, spacing: Floats | float = _DIFFERENCE
) -> tuple[Floats, Floats]:
    """Return the gradient and minus the Hessian, which is diagonal unless it `is_full`."""
    count, steps = len(point), spacing * np.eye(len(point))
    first, second = np.triu_indices(count if is_full else 0, 1)
    values = log_density(point + np.vstack([steps, -steps, steps[first] + steps[second]])) - height
    if not np.isfinite(values).all():
        raise NumericalError("A scale has left the range of floating point. Give the priors less extreme scales.")
    above, below, across = np.split(values, [count, 2 * count])
    curvature = np.diag(-above - below)
    curvature[first, second] = curvature[second, first] = above[first] + above[second] - across
    return (above - below) / (2 * spacing), curvature / np.outer(spacing, spacing)


def coordinate_step(log_density: LogDensity, points: Floats, spacing: Floats, longest: float) -> tuple[Floats, Floats]:
    """One Newton step in each coordinate in turn, for many densities at once.

    Args:
        log_density: takes (densities, dimensions), with one point for each density, and gives (densities,).
        points: where each begins.
        spacing: the width of each finite difference, in the same shape. About a standard deviation is best.
        longest: the most that a coordinate may move.

    Returns:
        The new points, and the standard deviations that the curvatures imply.
    """
    points, sd = points.copy(), np.empty(points.shape)
    for index, (unit, width) in enumerate(zip(np.eye(points.shape[1]), spacing.T, strict=True)):
        below, here, above = (log_density(points + side * width[:, None] * unit) for side in (-1, 0, 1))
        curvature = np.maximum((2 * here - below - above) / width**2, _LEAST_CURVATURE)
        points[:, index] += np.clip((above - below) / (2 * width * curvature), -longest, longest)
        sd[:, index] = curvature**-0.5
    return points, sd
