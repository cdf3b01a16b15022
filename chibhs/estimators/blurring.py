"""Blurred copies z of the slopes, and the Gaussian models that are left as more of them are pinned.

Let Q(beta) = c - 2 h'beta + beta'G beta be the sum of squares once the intercept is integrated out, and D a diagonal
matrix such that A = D - G is positive definite. The model is unchanged by adding the variable

    D z | beta, y ~ N(h + A beta, sigma^2 A).

With A = L L', pinning the first m copies adds the first m rows of L' to the regression. Pinning them all leaves the
cross products D, so that z_j ~ N(beta_j, sigma^2 / d_j) independently, and y depends on beta through z alone.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from chibhs.arrays import Floats, upper_factor
from chibhs.sampling.algebra.gaussian import Conditional
from chibhs.sampling.algebra.groups import Reduced
from chibhs.sampling.algebra.quadratic import Quadratic
from chibhs.sampling.problem import Problem, State

_SLACK = 1.02
_ROUNDS = 12
# An anchor lies no further than this from its mean given the anchors before it.
_FURTHEST_IN_SD = 8.0


class GaussianProblem(Problem):
    """The priors of a problem, with a sum of squares for its likelihood. Its dispersion must stay pinned."""

    def __init__(self, problem: Problem, quadratic: Quadratic) -> None:
        vars(self).update(vars(problem), unweighted_squares=quadratic, is_gaussian=True)


@dataclass(frozen=True, eq=False)
class PinnedRegression:
    """The model with some copies pinned: their density times the likelihood is exp(`constant` - Q / (2 sigma^2))."""

    problem: Problem
    quadratic: Quadratic
    constant: float

    def simplified(self, at: State) -> "PinnedRegression":
        """With stand-ins for the region, and with the group effects integrated out at the scales of `at`."""
        problem, constant = self.problem.simplified(at), self.constant
        if problem is self.problem:
            return self
        if isinstance(reduced := self.problem.given_group_scales(self.quadratic, at), Reduced):
            constant -= float(reduced.elimination.half_log_determinant[0])
        return PinnedRegression(problem, self.problem.tilted_form(self.quadratic, at), constant)

    def condition(self, state: State) -> Conditional:
        return self.problem.condition(self.quadratic, self.problem.precision(state), state)

    def log_marginal(self, state: State, conditional: Conditional) -> Floats:
        """Of y and the pinned copies, given the scales and sigma."""
        problem, variance = self.problem, self.problem.noise_variance(state)
        total = problem.log_prior_determinant(problem.precision(state), state) - conditional.half_log_determinant
        total += problem.flat_columns * 0.5 * np.log(2 * np.pi * variance) - conditional.squares / (2 * variance)
        return total + self.constant


class Blurring:
    """Of the likelihood `free`, at the dispersion of the state `at`. `precisions` holds each term's d."""

    def __init__(self, rng: np.random.Generator, free: PinnedRegression, at: State) -> None:
        problem, quadratic = free.problem, free.quadratic
        self.free, self.noise_sd = free, float(np.sqrt(problem.noise_variance(at)[0]))
        intercept_precision = problem.precision(at)[0, -1]
        rows = np.column_stack([quadratic.columns.matrix, quadratic.response[0]])
        rows = np.vstack([rows, np.sqrt(intercept_precision) * np.eye(1, problem.p + 2, problem.p)])
        ones, rows = rows[:, -2], np.delete(rows, -2, axis=1)
        rows = rows - np.outer(ones, ones @ rows / (ones @ ones))
        self._columns, self._response = rows[:, :-1], rows[:, -1]
        of_prior = 2 * np.pi * self.noise_sd**2 if problem.has_flat_intercept else intercept_precision
        self._log_intercept_integral = 0.5 * np.log(of_prior / (ones @ ones))

        gram = self._columns.T @ self._columns
        self.precisions = _least_precisions(rng, problem, gram)
        self._diagonal = np.repeat(self.precisions, problem.widths)
        self._gap = np.diag(self._diagonal) - gram
        self._root = np.linalg.cholesky(self._gap).T
        self._pull = self._response @ self._columns

    def anchor(self, slopes: Floats, energies: Floats) -> Floats:
        """Copies with each term's |z|^2 / sigma^2 near its energy, and plausible together, given draws of `slopes`.

        Each takes the sign of its mean given those before it, so that they do not all err in one direction.
        """
        problem = self.free.problem
        means = (self._pull + slopes @ self._gap) / self._diagonal
        mean = means.mean(axis=0)
        spread = np.vstack([self.noise_sd * self._root / self._diagonal, (means - mean) / np.sqrt(len(means))])
        squares = mean**2 + (spread**2).sum(axis=0)
        gains = self.noise_sd**2 * energies / problem.sum_by_term(squares[None])[0]
        sizes, anchor = np.sqrt(squares * np.repeat(gains, problem.widths)), mean
        is_flat = np.repeat(problem.is_flat, problem.widths)
        for column, row in enumerate(upper_factor(spread) if problem.p else ()):
            # The copy of a flat slope says nothing of any scale.
            if is_flat[column]:
                continue
            step = (np.copysign(sizes[column], anchor[column]) - anchor[column]) / row[column]
            anchor = anchor + np.clip(step, -_FURTHEST_IN_SD, _FURTHEST_IN_SD) * row
        copies: Floats = anchor
        return copies

    def _pseudo_response(self, anchor: Floats) -> Floats:
        response: Floats = solve_triangular(self._root, self._diagonal * anchor - self._pull, trans="T")
        return response

    def level(self, anchor: Floats, count: int) -> PinnedRegression:
        """With the first `count` copies pinned."""
        free = self.free
        if not count:
            return free
        rows = np.vstack([free.quadratic.columns.matrix, np.pad(self._root[:count], [(0, 0), (0, 1)])])
        response = np.append(free.quadratic.response[0], self._pseudo_response(anchor)[:count])
        scales = self._diagonal / (np.sqrt(2 * np.pi) * self.noise_sd * self._root.diagonal())
        constant = free.constant + float(np.log(scales[:count]).sum())
        return PinnedRegression(free.problem, Quadratic.compressed(rows, response), constant)

    def log_likelihood(self, anchor: Floats) -> float:
        """Of y given all the copies and sigma."""
        residuals = np.append(
            self._response - self._columns @ anchor, self._pseudo_response(anchor) - self._root @ anchor
        )
        determinant = np.log(np.sqrt(self._diagonal) / self._root.diagonal()).sum()
        fit = -(residuals @ residuals) / (2 * self.noise_sd**2)
        return float(self.free.constant + self._log_intercept_integral + determinant + fit)


def _least_precisions(rng: np.random.Generator, problem: Problem, gram: Floats) -> Floats:
    """A d for each term, with D - G positive definite. The smaller they are, the less a copy says of its scale.

    For unit columns, the least trace of D is the largest of tr(G V V') over V with unit rows, which a power
    iteration approaches. The largest eigenvalue then makes up what it lacks.
    """
    if not problem.p:
        return np.zeros(0)
    information = np.maximum(gram.diagonal(), 1e-100)
    correlations = gram / np.sqrt(np.outer(information, information))
    vectors = rng.standard_normal((problem.p, 2 + int(np.sqrt(2 * problem.p))))
    for _ in range(_ROUNDS):
        vectors = correlations @ vectors
        lengths = np.maximum(np.linalg.norm(vectors, axis=1), 1e-100)
        vectors /= lengths[:, None]
    by_term = problem.sum_by_term((np.maximum(lengths, 1.0) * information)[None])[0] / problem.widths
    roots = np.sqrt(np.repeat(by_term, problem.widths))
    # Asked for the largest alone, LAPACK fails where many are equal.
    largest = np.linalg.eigvalsh(gram / np.outer(roots, roots))[-1]
    precisions: Floats = _SLACK * max(largest, 1e-3) * by_term
    return precisions
