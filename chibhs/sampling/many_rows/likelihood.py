"""The log likelihood of many rows as a function of one vector, and its second-order Taylor expansion.

A point is (v, a, u). v holds the group effects, a the coefficients of an orthogonal basis for the design's columns, and
u the free values of the likelihood's parameters, whose log prior is included. The basis keeps the digits of nearly
collinear columns, and has no direction on which the data are silent.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from chibhs.arrays import Floats, Ints, upper_factor
from chibhs.model.levels import effects_matrix, sparse
from chibhs.model.model import Model
from chibhs.model.parameters import NOISE, Values
from chibhs.numerics.ascent import derivatives
from chibhs.sampling.cost import likelihood_seconds

# Unit columns do not span a direction whose singular value is only rounding error.
_LEAST_SINGULAR_VALUE = 1e-13
# Half the width, in units of `Likelihood.width`, of the difference of scores that gives a row's curvature. It is too
# narrow to bias that of a smooth density, and wide enough for hundreds of rows to straddle the Laplace density's kink.
_SECANT = 0.02
# The step of the differences in u. Their error is then about a thousandth, and rounding adds less for a million rows.
_SPACING = 2e-3
# Rows are taken in blocks of about this many values, which stay in the cache and bound the memory.
_BLOCK_VALUES = 200_000


class Taylor(NamedTuple):
    """The `value` and `gradient` of a log density at a `point`, and its `curvature`, which is minus the Hessian."""

    point: Floats
    value: float
    gradient: Floats
    curvature: Floats

    def __call__(self, points: Floats) -> Floats:
        """Return the expansion's value at each row of `points`."""
        steps = points - self.point
        values: Floats = self.value + np.vecdot(steps, self.gradient - steps @ self.curvature / 2)
        return values


@dataclass(frozen=True, eq=False)
class LogLikelihood:
    """The sum over a `model`'s rows of their log likelihoods, each counted `shares` times.

    `basis` is (rank, rows), and its rows have a mean square of 1 over the whole table. `root` is (rank, p + 1), and
    turns the design's slopes and intercept into a.
    """

    model: Model
    basis: Floats
    root: Floats
    shares: Floats

    @classmethod
    def of(cls, model: Model) -> Self:
        design = model.design

        def columns(rows: slice) -> Floats:
            return np.column_stack([design.matrix[rows], np.full(len(design.offset[rows]), float(model.has_intercept))])

        blocks = _blocks(design.n, design.p + 1)
        factor = upper_factor(np.vstack([upper_factor(columns(rows)) for rows in blocks])) / np.sqrt(design.n)
        lengths = np.linalg.norm(factor, axis=0).clip(np.finfo(float).tiny)
        _, singular, right = np.linalg.svd(factor / lengths)
        singular, right = singular[kept := singular > _LEAST_SINGULAR_VALUE], right[kept] * (factor != 0).any(axis=0)
        basis = np.empty((len(singular), design.n))
        for rows in blocks:
            basis[:, rows] = right / lengths / singular[:, None] @ columns(rows).T
        return cls(model, basis, singular[:, None] * right * lengths, np.broadcast_to(1.0, design.n))

    @property
    def linear_size(self) -> int:
        """The length of (v, a)."""
        return self.model.design.effect_count + len(self.basis)

    @property
    def seconds(self) -> float:
        """The nominal cost of one value."""
        return likelihood_seconds(self.model)

    @cached_property
    def may_have_modes(self) -> bool:
        """Whether a row can be explained in two ways, as an outlier or an extra zero can."""
        likelihood = self.model.likelihood
        return bool(np.isfinite(likelihood.tail_index)) or len(likelihood.starts(self.model.observed)) > 1

    @cached_property
    def _effects(self) -> Any:
        return effects_matrix(self.model.design.groups) if self.model.design.groups else None

    def points(self, effects: Floats, coefficients: Floats, free: Floats) -> Floats:
        """Return the point of each draw. The `coefficients` are those of the design's own columns."""
        return np.hstack([effects, coefficients @ self.root.T, free])

    def values(self, points: Floats) -> Values:
        """Return the likelihood's parameters at these points."""
        return self.model.likelihood_parameters.values_at(points[:, self.linear_size :])

    def eta(self, points: Floats) -> Floats:
        """Return the linear predictor, as (points, rows)."""
        count = self.model.design.effect_count
        eta: Floats = points[:, count : self.linear_size] @ self.basis + self.model.design.offset
        return eta + (self._effects @ points[:, :count].T).T if count else eta

    def __call__(self, points: Floats) -> Floats:
        """Return the value at each row of `points`."""
        model = self.model
        total = model.likelihood_parameters.log_prior(points[:, self.linear_size :])
        for some in _blocks(len(points), 4 * model.design.n):
            total[some] += model.log_densities(self.eta(points[some]), self.values(points[some])) @ self.shares
        return total

    def width(self, point: Floats) -> Floats:
        """Return the distance in each row's eta over which its curvature changes. It broadcasts to (rows,)."""
        likelihood, values = self.model.likelihood, self.model.for_rows(self.values(point[None]))
        return likelihood.width(np.sqrt(values[NOISE]))[0] if likelihood.has_sigma else np.ones(1)

    def _scores(self, eta: Floats, point: Floats) -> Floats:
        model = self.model
        scores: Floats = model.likelihood.score(model.observed, eta, model.for_rows(self.values(point[None])))[0]
        return scores * self.shares

    def by_row(self, point: Floats) -> tuple[Floats, Floats, Floats]:
        """Return each row's eta, and the slope and curvature of its log likelihood there."""
        eta, step = self.eta(point[None]), _SECANT * self.width(point)
        curvatures = (self._scores(eta - step, point) - self._scores(eta + step, point)) / (2 * step)
        return eta[0], self._scores(eta, point), curvatures

    def taylor(self, point: Floats) -> Taylor:
        """Expand at a point. The derivatives in u are finite differences, so any likelihood has them."""
        size, (eta, scores, curvatures) = self.linear_size, self.by_row(point)
        gradient, curvature = np.empty(len(point)), np.empty((len(point), len(point)))
        gradient[:size], curvature[:size, :size] = self._sums(scores), self.gram(curvatures)
        for place, step in enumerate(_SPACING * np.eye(len(point))[size:], size):
            changes = self._scores(eta[None], point - step) - self._scores(eta[None], point + step)
            curvature[place, :size] = curvature[:size, place] = self._sums(changes) / (2 * _SPACING)

        def given_eta(free: Floats) -> Floats:
            model, parameters = self.model, self.model.likelihood_parameters
            rows = (model.log_densities(eta[None], parameters.values_at(each[None]))[0] for each in free)
            values: Floats = parameters.log_prior(free) + np.array([each @ self.shares for each in rows])
            return values

        value = float(given_eta(point[None, size:])[0])
        gradient[size:], curvature[size:, size:] = derivatives(given_eta, point[size:], value, True, _SPACING)
        return Taylor(point, value, gradient, curvature)

    @property
    def taylor_seconds(self) -> float:
        count = self.model.likelihood_parameters.size
        return self.seconds * (4 + count * (count + 7) / 2 + len(self.basis) / 8)

    def _sums(self, by_row: Floats) -> Floats:
        """Return A' times a value for each row, where A has the columns of v and a."""
        dense: Floats = self.basis @ by_row
        return dense if self._effects is None else np.append(by_row @ self._effects, dense)

    def gram(self, weights: Floats) -> Floats:
        """Return A'WA, for `weights` that may be negative."""
        count, gram = self.model.design.effect_count, np.zeros((self.linear_size, self.linear_size))
        for rows in _blocks(len(weights), len(self.basis)):
            weighted = self.basis[:, rows] * weights[rows]
            gram[count:, count:] += weighted @ self.basis[:, rows].T
            if count:
                gram[:count, count:] += self._effects[rows].T @ weighted.T
        if count:
            gram[:count, :count] = (self._effects.T @ (sparse().diags_array(weights) @ self._effects)).toarray()
            gram[count:, :count] = gram[:count, count:].T
        return gram

    def spreads(self, root: Floats, rows: Ints | slice) -> Floats:
        """Return these `rows` of A times a `root` of the covariance of (v, a). Their lengths are the sds of eta."""
        count = self.model.design.effect_count
        dense: Floats = self.basis[:, rows].T @ root[count:]
        return dense + self._effects[rows] @ root[:count] if count else dense

    def eta_sds(self, root: Floats, rows: Ints | None = None) -> Floats:
        """Return those lengths for these `rows`, or else for all."""
        sds = np.empty(len(self.shares if rows is None else rows))
        for some in _blocks(len(sds), root.shape[1]):
            spreads = self.spreads(root, some if rows is None else rows[some])
            sds[some] = np.sqrt(np.vecdot(spreads, spreads))
        return sds

    def sampled(self, rng: np.random.Generator, count: int) -> Self:
        """Return an unbiased estimate of this function from about `count` rows, by Horvitz and Thompson's (1952) rule.

        Half of them are chosen by leverage, so that a rare level or an extreme row is not missed.
        """
        leverages = np.einsum("ij,ij->j", self.basis, self.basis) / max(len(self.basis), 1)
        chances = np.minimum(count / len(leverages) * (1 + leverages) / 2, 1.0)
        rows = np.flatnonzero(rng.random(len(chances)) < chances)
        return replace(self, model=self.model.of_rows(rows), basis=self.basis[:, rows], shares=1 / chances[rows])


def _blocks(count: int, values_each: int) -> list[slice]:
    step = max(1, _BLOCK_VALUES // max(values_each, 1))
    return [slice(start, start + step) for start in range(0, count, step)]
