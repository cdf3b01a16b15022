"""The maximum of a likelihood of many rows, by Newton's method from the modes of a sample of them.

The survey of modes would read the rows hundreds of times, so it is given the sample. Each mode that it finds there is
then climbed on all the rows, which takes a few steps.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from chibhs.arrays import Floats
from chibhs.errors import NumericalError
from chibhs.model.parameters import pool
from chibhs.numerics.budget import Budget
from chibhs.sampling.many_rows.likelihood import LogLikelihood, Taylor
from chibhs.sampling.modes.climb import NEGLIGIBLE_NATS, ModeFinder
from chibhs.sampling.modes.corners import first_corners, starts_at
from chibhs.sampling.problem import Problem

# The sample has this many rows, and this many more for each coefficient and effect, so that its modes are well defined.
_SAMPLED_ROWS, _SAMPLED_ROWS_A_COLUMN = 800, 20
# With more modes than this in the sample, climbing them all would cost more than it could save.
_MOST_STARTS = 6
# A rival mode needs about half of a direction's rows. One is suspected at this share, beyond those ignored everywhere.
_RIVAL_SHARE = 0.25
# From a sample's mode a few steps are enough. An ascent that needs more is following separated rows to infinity.
_MOST_STEPS = 20
# A step is halved at most this often in search of a gain.
_MOST_HALVINGS = 12
# An ascent ends when Newton's step is this short, in squared standard errors. The expansion keeps the slope that is
# left, so the point need not be exact.
_SETTLED = 0.1
# An ascent that is heading for a point this near a known maximum, in the same units, has found that one again.
_SAME = 4.0
# The longest step in a free value of the likelihood's parameters, since the curvature holds only nearby.
_LONGEST_STEP = 1.5
# A curvature below this share of its own coordinate's is lost in the error of the finite differences.
_LEAST_CURVATURE = 1e-6


class Maximum(NamedTuple):
    """The `taylor` expansion at the highest point of the log likelihood less point' diag(`penalty`) point / 2.

    The penalty is a weak prior on the group effects, without which they could not be told from the intercept.
    """

    taylor: Taylor
    penalty: Floats

    @property
    def height(self) -> float:
        return self.taylor.value - float(self.penalty @ self.taylor.point**2) / 2

    @property
    def curvature(self) -> Floats:
        return self.taylor.curvature + np.diag(self.penalty)


def find_maximum(rng: np.random.Generator, likelihood: LogLikelihood, budget: Budget) -> Maximum | None:
    """Return the maximum, or None if there is none, or if another is nearly as high."""
    sample = likelihood.sampled(rng, _SAMPLED_ROWS + _SAMPLED_ROWS_A_COLUMN * likelihood.linear_size)
    finder = ModeFinder(problem := Problem(sample.model))
    starts = pool([starts_at(finder, corners) for corners in first_corners(rng, finder)])
    # A mode that is low in the sample may be the highest in the table, so all are kept.
    modes = finder.modes(starts, np.ones(starts.chains, dtype=np.intp)).fits.state
    budget.spend(finder.seconds)
    if modes.chains > _MOST_STARTS:
        return None
    free = problem.likelihood_parameters.free(modes)
    points = likelihood.points(modes.effects, problem.in_design(modes.coefficients.copy()), free)
    penalty, found = np.zeros(points.shape[1]), list[Maximum]()
    if problem.groups:
        penalty[: modes.effects.shape[1]] = 1 / np.maximum(np.mean(modes.effects[0] ** 2), modes.noise_variance[0])
    for point in points:
        if (reached := climb(likelihood, point, penalty, budget, known=found)) is None:
            return None
        if not any(reached is each for each in found):
            found.append(reached)
    best, *others = sorted(found, key=lambda each: -each.height)
    if others and others[0].height > best.height - NEGLIGIBLE_NATS:
        return None
    return None if likelihood.may_have_modes and _has_rival_rows(likelihood, best) else best


def _has_rival_rows(likelihood: LogLikelihood, maximum: Maximum) -> bool:
    """Say whether the rows that a fit ignores gather in one direction, where another fit could follow them.

    A sample has too few of a rare level's rows to show that mode. An ignored row is one whose curvature is negative.
    """
    is_ignored = likelihood.by_row(maximum.taylor.point)[2] < 0
    whole = likelihood.gram(np.ones(len(is_ignored))) + np.diag(maximum.penalty[: likelihood.linear_size] > 0)
    most = eigh(likelihood.gram(is_ignored.astype(float)), whole, eigvals_only=True).max(initial=0.0)
    return bool(1 - most < (1 - _RIVAL_SHARE) * (1 - is_ignored.mean()))


def climb(
    likelihood: LogLikelihood,
    point: Floats,
    penalty: Floats,
    budget: Budget,
    known: list[Maximum] | None = None,
    directions: Floats | None = None,
) -> Maximum | None:
    """Climb from the `point` to a maximum, which may be a `known` one. Return None if the ascent does not settle.

    It moves only within the span of the columns of `directions`, if those are given.
    """
    directions = np.eye(len(point)) if directions is None else directions
    for _ in range(_MOST_STEPS):
        try:
            here = Maximum(likelihood.taylor(point), penalty)
        except NumericalError:
            return None
        if budget.spend(likelihood.taylor_seconds) >= 1 or not np.isfinite(here.curvature).all():
            return None
        gradient = (here.taylor.gradient - penalty * point) @ directions
        own, is_concave = _uphill(gradient, directions.T @ here.curvature @ directions)
        step = directions @ own
        for other in known or ():
            if (gap := point + step - other.taylor.point) @ other.curvature @ gap < _SAME:
                return other
        if gradient @ own < _SETTLED:
            return here if is_concave else None
        step /= max(np.abs(step[likelihood.linear_size :]).max(initial=0.0) / _LONGEST_STEP, 1.0)
        for _ in range(_MOST_HALVINGS):
            budget.spend(likelihood.seconds)
            if likelihood((point + step)[None])[0] - penalty @ (point + step) ** 2 / 2 > here.height:
                break
            step /= 2
        point = point + step
    return None


def _uphill(gradient: Floats, curvature: Floats) -> tuple[Floats, bool]:
    """Return Newton's step with the curvature's eigenvalues made positive, and say whether they already were."""
    units = np.sqrt(np.abs(curvature.diagonal())).clip(1e-100)
    eigenvalues, vectors = np.linalg.eigh(curvature / units / units[:, None])
    step: Floats = vectors @ (gradient / units @ vectors / np.maximum(np.abs(eigenvalues), _LEAST_CURVATURE)) / units
    return step, bool((eigenvalues > _LEAST_CURVATURE).all())
