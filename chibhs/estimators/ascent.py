"""The modes of a density of a few log scales, by Newton's method on finite differences."""

from collections import deque
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from chibhs.arrays import Floats
from chibhs.errors import NumericalError

LogDensity = Callable[[Floats], Floats]

_DIFFERENCE, _LEAST_CURVATURE, _LONGEST_STEP = 0.02, 0.15, 3.0
_STEP_LENGTHS = np.array([3.0, 1.0, 0.4, 0.1, 0.01])
_MOST_STEPS, _SMALL_GAIN = 60, 0.02
_NEGLIGIBLE_NATS = 20.0
# Two terms that do the same work have a saddle between their modes, and a symmetric start leads to it.
_SADDLE_CURVATURE, _MOST_SADDLES, _WAY_OUT = -0.01, 8, 1.5
_BETWEEN, _DIP = np.array([0.2, 0.4, 0.6, 0.8])[:, None], 0.3


class Summit(NamedTuple):
    """`lower` is the Cholesky factor of the inverse curvature at the `point`. A saddle has a `way_up`."""

    point: Floats
    height: float
    lower: Floats
    way_up: Floats | None = None

    @property
    def log_mass(self) -> float:
        return self.height + float(np.log(self.lower.diagonal()).sum())

    def distance(self, point: Floats) -> float:
        """In standard deviations."""
        return float(np.linalg.norm(np.linalg.solve(self.lower, point - self.point)))


def summits(log_density: LogDensity, starts: Iterable[Floats], known: Iterable[Summit] = ()) -> list[Summit]:
    """The distinct modes that matter among those `known` and those above these starts, with the largest first."""
    found, waiting, saddles = list(known), deque(starts), 0
    while waiting:
        summit = _climb(log_density, waiting.popleft(), found)
        if summit is None:
            continue
        if summit.way_up is not None and saddles < _MOST_SADDLES:
            waiting.extendleft(summit.point + side * summit.way_up for side in (-_WAY_OUT, _WAY_OUT))
            saddles += 1
            continue
        joined = [other for other in found if _are_joined(log_density, summit, other)]
        found = [other for other in found if not any(other is each for each in joined)]
        found.append(max([summit, *joined], key=lambda each: each.height))
    if not found:
        raise NumericalError("The density of the scales is not finite. Check the data and priors for extreme values.")
    found.sort(key=lambda each: -each.log_mass)
    return [summit for summit in found if summit.log_mass > found[0].log_mass - _NEGLIGIBLE_NATS]


def summit_at(log_density: LogDensity, point: Floats) -> Summit:
    """A point of a ridge, described as a mode would be."""
    height = float(log_density(point[None])[0])
    return _Curvature.of(_derivatives(log_density, point, height, True)[1]).summit(point, height)


class _Curvature(NamedTuple):
    eigenvalues: Floats
    vectors: Floats

    @classmethod
    def of(cls, matrix: Floats) -> "_Curvature":
        return cls(*np.linalg.eigh(matrix))

    @property
    def covariance(self) -> Floats:
        covariance: Floats = self.vectors / np.maximum(np.abs(self.eigenvalues), _LEAST_CURVATURE) @ self.vectors.T
        return covariance

    def summit(self, point: Floats, height: float) -> Summit:
        way_up = self.vectors[:, 0] if self.eigenvalues[0] < _SADDLE_CURVATURE else None
        return Summit(point, height, np.asarray(np.linalg.cholesky(self.covariance), dtype=float), way_up)


def _are_joined(log_density: LogDensity, first: Summit, second: Summit) -> bool:
    between = log_density(first.point + _BETWEEN * (second.point - first.point))
    return bool(between.min() > min(first.height, second.height) - _DIP)


def _climb(log_density: LogDensity, point: Floats, known: list[Summit]) -> Summit | None:
    """None if the path leads to a known mode. The cross derivatives cost the most, and wait until they are needed."""
    height, is_whole = float(log_density(point[None])[0]), len(point) < 4
    if not np.isfinite(height):
        return None
    for _ in range(_MOST_STEPS):
        if any(
            summit.distance(point) < 1 + np.sqrt(len(point)) / 2 and height <= summit.height + 1 for summit in known
        ):
            return None
        gradient, matrix = _derivatives(log_density, point, height, is_whole)
        curvature = _Curvature.of(matrix)
        step = curvature.covariance @ gradient
        if is_whole and step @ gradient < 2 * _SMALL_GAIN:
            break
        step = (
            step / max(np.abs(step).max() / _LONGEST_STEP, 1.0)
            if is_whole
            else step.clip(-_LONGEST_STEP, _LONGEST_STEP)
        )
        tried = point + _STEP_LENGTHS[:, None] * step
        heights = log_density(tried)
        gain = float(heights.max()) - height
        if gain > 0:
            point, height = tried[heights.argmax()], height + gain
        if is_whole and gain < _SMALL_GAIN:
            break
        is_whole = is_whole or gain < 0.3 or _STEP_LENGTHS[heights.argmax()] < 0.4
    return curvature.summit(point, height)


def _derivatives(log_density: LogDensity, point: Floats, height: float, is_whole: bool) -> tuple[Floats, Floats]:
    """The gradient and minus the Hessian, which is diagonal unless it `is_whole`."""
    count, steps = len(point), _DIFFERENCE * np.eye(len(point))
    first, second = np.triu_indices(count if is_whole else 0, 1)
    values = log_density(point + np.vstack([steps, -steps, steps[first] + steps[second]])) - height
    if not np.isfinite(values).all():
        raise NumericalError("A scale has left the range of floating point. Give the priors less extreme scales.")
    above, below, across = np.split(values, [count, 2 * count])
    curvature = np.diag(-above - below)
    curvature[first, second] = curvature[second, first] = above[first] + above[second] - across
    return (above - below) / (2 * _DIFFERENCE), curvature / _DIFFERENCE**2
