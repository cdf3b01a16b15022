"""Log evidences for any likelihood: the grid of `tests.oracles.scales`, and importance sampling within its cells.

Given the scales, the prior is Gaussian. In every cell the modes of the intercept, the slopes and log sigma or log h
are climbed to from several starts, and the proposal is a mixture of Student-t distributions about them.
"""

import numpy as np
from scipy.special import gammaln, logsumexp, softmax

from tests.oracles.glm import CONTINUOUS, default_intercept, family_of, log_size
from tests.oracles.priors import log_noise, log_normal
from tests.oracles.scales import Answer, scale_grid

_PROPOSAL_DF = 4
_UNSHRUNK = 15.0  # A log scale far above any slope.
# Wider copies of each proposal, and their shares, for skewed modes and the shoulders between modes.
_WIDTHS, _WIDTH_SHARES = np.array([1.0, 2.5, 8.0]), np.array([0.7, 0.22, 0.08])
_BATCH, _FEWEST_BATCHES, _MOST_BATCHES = 10_000, 6, 400


def sampled_log_evidence(
    X, y, likelihood, prior="horseshoe", *, df=5.0, scale=1.0, tau=None, sd=None, target_se=0.005, seed=0, fineness=1.0
):
    """The Answer for one or two columns, or a few more under ridge and normal priors.

    Its error is that of the sampling. The grid's, which `fineness` shows, is far smaller.
    """
    rng, posterior = np.random.default_rng(seed), _Posterior(X, y, likelihood, df, prior != "normal")
    p, starts = X.shape[1], posterior.starts(rng)
    if prior == "normal":
        log_scales, log_mass = np.full((1, p), np.log(sd)), np.zeros(1)
    else:
        u, log_mass = scale_grid(X, 10 * max(len(y), posterior.largest_signal(starts)), prior, scale, tau, fineness)
        log_scales = u[np.indices(log_mass.shape).reshape(log_mass.ndim, -1).T] * np.ones(p)
        log_mass = log_mass.ravel()
    climbs = [posterior.climb(np.tile(start, (len(log_mass), 1)), log_scales) for start in starts]
    centres, heights = (np.stack(part, axis=1) for part in zip(*climbs, strict=True))
    roots = np.stack([posterior.root(theta, log_scales) for theta, _ in climbs], axis=1)

    # Laplace's approximation only shares out the draws, and is flattened in case it is poor.
    laplace = heights + _log_volume(roots)
    by_cell = logsumexp(laplace, axis=1) + log_mass
    cell_shares = 0.7 * softmax(by_cell) + 0.3 * softmax(by_cell / 2)
    mode_shares = 0.8 * softmax(laplace, axis=1) + 0.2 * softmax(laplace / 4, axis=1) + 1e-300

    # A row can be a wall on one side of a mode and say nothing of its width on the other: one of great leverage, or
    # every row of a separated response. So some draws ignore those rows.
    best = centres[np.arange(len(centres)), laplace.argmax(axis=1)]
    walls = [np.abs(X).max(axis=1).argmax(), *([slice(None)] if likelihood in ("logistic", "probit") else [])]
    for rows in walls:
        centres = np.concatenate([centres, best[:, None]], axis=1)
        roots = np.concatenate([roots, posterior.root(best, log_scales, without=rows)[:, None]], axis=1)
        mode_shares = np.column_stack([0.85 * mode_shares, np.full(len(best), 0.15)])
    spreads, log_volumes, d = np.linalg.inv(roots), _log_volume(roots), centres.shape[2]

    def batch():
        cell = rng.choice(len(log_mass), _BATCH, p=cell_shares)
        mode = (rng.random((_BATCH, 1)) > mode_shares[cell, :-1].cumsum(axis=1)).sum(axis=1)
        radius = rng.choice(_WIDTHS, _BATCH, p=_WIDTH_SHARES) / np.sqrt(
            rng.chisquare(_PROPOSAL_DF, _BATCH) / _PROPOSAL_DF
        )
        steps = np.einsum("bij,bj->bi", spreads[cell, mode], rng.standard_normal((_BATCH, d)))
        theta = centres[cell, mode] + radius[:, None] * steps
        squares = (np.einsum("bmij,bmj->bmi", roots[cell], theta[:, None] - centres[cell]) ** 2).sum(axis=2)
        log_proposal = logsumexp(_log_student(squares, d) - log_volumes[cell] + np.log(mode_shares[cell]), axis=1)
        return posterior.log_joint(theta, log_scales[cell]) + log_mass[cell] - np.log(cell_shares[cell]) - log_proposal

    def estimate(batches):
        log_weights = np.concatenate([batch() for _ in range(batches)])
        weights = np.exp(log_weights - log_weights.max())
        se = weights.std() / weights.mean() / np.sqrt(weights.size)
        return Answer(float(log_weights.max() + np.log(weights.mean())), float(se))

    # A pilot sets the length, since stopping at a small error would favour runs that lack the rare large weights.
    wanted = _FEWEST_BATCHES * (estimate(_FEWEST_BATCHES).se / target_se) ** 2
    return estimate(int(np.clip(np.ceil(wanted), _FEWEST_BATCHES, _MOST_BATCHES)))


def _log_volume(roots):
    return -np.log(np.diagonal(roots, axis1=-2, axis2=-1)).sum(axis=-1)


def _log_student(squares, d):
    """The density of the mixture over `_WIDTHS`, at these squared distances in d dimensions."""
    power = (_PROPOSAL_DF + d) / 2
    constant = gammaln(power) - gammaln(_PROPOSAL_DF / 2) - d / 2 * np.log(_PROPOSAL_DF * np.pi)
    kernels = (1 + squares[..., None] / (_PROPOSAL_DF * _WIDTHS**2)) ** -power
    return constant + np.log(kernels @ (_WIDTH_SHARES / _WIDTHS**d) + 1e-300)


class _Posterior:
    """A row of theta is the intercept, the slopes, and log sigma or log h if the likelihood has one."""

    def __init__(self, X, y, likelihood, df, scaled):
        n = len(y)
        self.y, self.likelihood, self.design = np.asarray(y, float), likelihood, np.column_stack([np.ones(n), X])
        self.family = family_of(likelihood, self.y, np.ones(n), np.ones(n), df)
        self.continuous, self.intercept = likelihood in CONTINUOUS, default_intercept(likelihood)
        self.has_other, self.scaled = self.continuous or likelihood == "negbin", scaled and self.continuous
        self.k = self.design.shape[1]
        self.products = (self.design[:, :, None] * self.design[:, None, :]).reshape(n, -1)

    def split(self, theta, log_scales):
        """The coefficients, the other parameter, and the slopes' prior variances."""
        other = np.clip(theta[:, -1], -60, 60) if self.has_other else np.zeros(len(theta))
        return theta[:, : self.k], other, np.exp(2 * (log_scales + self.scaled * other[:, None]))

    def log_joint(self, theta, log_scales):
        coefficients, other, variances = self.split(theta, log_scales)
        value = self.family.log_kernel(coefficients @ self.design.T, other)
        value += self.family.log_constant(other) + log_normal(coefficients[:, 1:], 0, variances).sum(axis=1)
        if self.continuous:
            return value + log_noise(other, "jeffreys")
        value += log_normal(coefficients[:, 0], 0, self.intercept[1] ** 2)
        return value + log_size(theta[:, -1]) if self.has_other else value

    def starts(self, rng):
        """No slopes; and where there may be several modes, the best distinct fits from random subsets of rows."""
        null = np.zeros(self.k + self.has_other)
        if not self.has_other:
            return [null]
        if self.continuous:
            null[0], null[-1] = np.median(self.y), np.log(np.std(self.y))
        response = self.y if self.continuous else np.log(self.y + 0.5)
        subsets = [rng.choice(len(self.y), self.k + 1, replace=False) for _ in range(100)]
        fits = np.array([np.linalg.lstsq(self.design[rows], response[rows])[0] for rows in [slice(None), *subsets]])
        spread = np.median(np.abs(response - fits @ self.design.T), axis=1)
        theta = np.column_stack([fits, np.log(spread) if self.continuous else np.zeros(len(fits))])
        unshrunk = np.full((len(theta), self.k - 1), _UNSHRUNK)
        centres, heights = self.climb(theta, unshrunk)
        roots, kept = self.root(centres, unshrunk), []
        for i in np.argsort(-heights):
            if all(np.linalg.norm(roots[j] @ (centres[i] - centres[j])) > 2 for j in kept):
                kept.append(i)
        return [null, *centres[kept[: 4 if self.likelihood == "student_t" else 1]]]

    def largest_signal(self, starts):
        """The greatest length of X beta over sigma among the unshrunk fits. An outlier can make it huge."""
        theta = self.climb(np.array(starts), np.full((len(starts), self.k - 1), _UNSHRUNK))[0]
        lengths = np.linalg.norm(theta[:, 1 : self.k] @ self.design[:, 1:].T, axis=1)
        return (lengths * np.exp(-theta[:, -1]) if self.continuous else lengths).max()

    def climb(self, theta, log_scales):
        """The mode that each row of theta leads to, and its log density."""
        theta, heights, active = theta.copy(), self.log_joint(theta, log_scales), np.arange(len(theta))
        for _ in range(100):
            before = heights[active]
            for direction in (self._coefficient_step, self._other_step)[: 1 + self.has_other]:
                rows, step = active, direction(theta[active], log_scales[active])
                for _ in range(12):
                    tried = self.log_joint(theta[rows] + step, log_scales[rows])
                    better = tried >= heights[rows] - 1e-6
                    theta[rows[better]] += step[better]
                    heights[rows[better]] = tried[better]
                    rows, step = rows[~better], step[~better] / 3
                    if not rows.size:
                        break
            active = active[heights[active] - before > 2e-3]
            if not active.size:
                break
        return theta, heights

    def root(self, theta, log_scales, without=None):
        """R, where R'R is about the curvature at theta, or what it would be `without` some rows of the data."""
        coefficients, other, variances = self.split(theta, log_scales)
        information = self.family.derivatives(coefficients @ self.design.T, other)[2]
        if without is not None:
            information[:, without] = 0
        curvature = np.zeros((len(theta), theta.shape[1], theta.shape[1]))
        curvature[:, : self.k, : self.k] = self._curvature(information, variances)
        if self.has_other:
            curvature[:, -1, -1] = self._other_derivatives(theta, log_scales)[1]
        return np.linalg.cholesky(curvature).mT

    def _precisions(self, variances):
        return np.column_stack(
            [np.full(len(variances), 0 if self.continuous else self.intercept[1] ** -2), 1 / variances]
        )

    def _curvature(self, weights, variances):
        matrix = (weights @ self.products).reshape(-1, self.k, self.k)
        # A hair more on the diagonal keeps it positive definite; it shapes only the steps and the proposal.
        return matrix * (1 + 1e-14 * np.eye(self.k)) + (self._precisions(variances)[:, None] + 1e-30) * np.eye(self.k)

    def _coefficient_step(self, theta, log_scales):
        coefficients, other, variances = self.split(theta, log_scales)
        score, weights, _ = self.family.derivatives(coefficients @ self.design.T, other)
        gradient = score @ self.design - self._precisions(variances) * coefficients
        step = np.zeros_like(theta)
        step[:, : self.k] = np.linalg.solve(self._curvature(weights, variances), gradient[..., None])[..., 0]
        return step

    def _other_derivatives(self, theta, log_scales):
        shift = 0.05 * np.eye(theta.shape[1])[-1]
        low, middle, high = (self.log_joint(theta + side * shift, log_scales) for side in (-1, 0, 1))
        return (high - low) / 0.1, np.maximum((2 * middle - low - high) / 0.05**2, 0.2)

    def _other_step(self, theta, log_scales):
        slope, curvature = self._other_derivatives(theta, log_scales)
        return np.outer(np.clip(slope / curvature, -1, 1), np.eye(theta.shape[1])[-1])
