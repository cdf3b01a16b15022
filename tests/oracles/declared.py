"""Evidences under the declarations of `tests.extensions` and the manual, by importance sampling of every unknown.

The proposal is a Student-t distribution that is refitted to its own weighted draws. Only those from the last one count.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, stats
from scipy.special import expit, logsumexp, softmax

TRIALS = 12
_ROUNDS, _DRAWS, _FINAL_DRAWS = 8, 10_000, 100_000


class Answer(NamedTuple):
    log_evidence: float
    se: float
    means: dict


def _log_half_cauchy(log_scale):
    return np.log(2 / np.pi) - np.logaddexp(log_scale, -log_scale)


def _log_joint(take, X, y, likelihood, prior, codes, weights, has_intercept, above):
    """`take(k)` gives the next k unknowns. The intercept is N(0, 10^2), and sigma^2 ~ IG(3, 2) if there is one."""
    normal, means, p = stats.norm.logpdf, {}, X.shape[1]
    intercept = take(has_intercept)
    total, sigma = normal(intercept, 0, 10).sum(axis=1, keepdims=True), 1.0
    if likelihood in ("two_piece", "gaussian"):
        means["sigma"] = sigma = np.exp(take(1))
        total += stats.invgamma.logpdf(sigma**2, 3, scale=2) + np.log(2 * sigma**2)
    slopes = take(p)
    if prior == "normal(sd=1)":
        total += normal(slopes).sum(axis=1, keepdims=True)
    else:
        # The data fix the slopes, so here they stay as they are, and tau's tail is the proposal's to cover.
        log_tau, log_local = take(1), take(p * (prior == "log_normal"))
        sd = sigma * np.exp(log_tau + (log_local if prior == "log_normal" else 0))
        total += _log_half_cauchy(log_tau) + normal(log_local).sum(axis=1, keepdims=True)
        total += normal(slopes, 0, sd).sum(axis=1, keepdims=True)
    eta = intercept.sum(axis=1, keepdims=True) + slopes @ X.T
    if codes is not None:
        log_scale, effects = take(1), take(codes.max() + 1)
        total += stats.invgamma.logpdf(np.exp(2 * log_scale), 3, scale=2) + np.log(2) + 2 * log_scale
        total += normal(effects, 0, sigma * np.exp(log_scale)).sum(axis=1, keepdims=True)
        eta = eta + effects[:, codes]
    if likelihood == "zero_heavy":
        means["zero_share"] = share = expit(take(1))
        total += stats.beta.logpdf(share, 2, 2) + np.log(share * (1 - share))
        rows = np.log(share * (y == 0) + (1 - share) * stats.poisson.pmf(y, np.exp(eta)))
    elif likelihood == "beta_binomial":
        means["phi"] = phi = np.exp(take(1))
        total += stats.expon.logpdf(phi, scale=10) + np.log(phi)
        rows = stats.betabinom.logpmf(y, TRIALS, phi * expit(eta), phi * expit(-eta))
    elif likelihood == "two_piece":
        total += normal(logs := take(2), 0, 0.5).sum(axis=1, keepdims=True)
        means["stretch[1]"], means["stretch[2]"] = np.hsplit(np.exp(logs), 2)
        below, over = (sigma * means[f"stretch[{side}]"] / np.sqrt(weights) for side in (1, 2))
        sd = np.where(y < eta, below, over)
        rows = normal(y, eta, sd) + np.log(2 * sd / (below + over))
    else:
        rows = normal(y, eta, sigma / np.sqrt(weights))
    total += rows.sum(axis=1, keepdims=True)
    if above:
        total += np.where(slopes[:, :1] > 0, np.log(2), -np.inf)
    return np.nan_to_num(total[:, 0], nan=-np.inf, neginf=-np.inf), means


def declared_answer(X, y, likelihood, prior, *, codes=None, weights=1.0, has_intercept=True, above=False):
    """With `above`, the first slope is confined to positive values."""
    rng, used = np.random.default_rng(0), [0]

    def log_joint(points, above=above):
        def take(count):
            used[0] += count
            return points[:, used[0] - count : used[0]]

        used[0] = 0
        with np.errstate(all="ignore"):
            return _log_joint(take, X, y, likelihood, prior, codes, weights, has_intercept, above)

    log_joint(np.full((1, 99), 0.1))
    centre = optimize.minimize(lambda u: -log_joint(u[None], False)[0][0] + u @ u / 8, np.full(used[0], 0.1)).x
    shape = 0.2 * np.eye(len(centre))
    for count in [_DRAWS] * _ROUNDS + [_FINAL_DRAWS]:
        proposal = stats.multivariate_t(centre, shape, df=5)
        points = proposal.rvs(count, random_state=rng)
        logs, values = log_joint(points)
        logs -= proposal.logpdf(points)
        capped = softmax(np.minimum(logs, np.sort(logs)[-100]))
        centre, shape = capped @ points, np.cov(points.T, aweights=capped)
    shares = softmax(logs)
    means = {name: float(shares @ np.nan_to_num(each[:, 0], posinf=0)) for name, each in values.items()}
    return Answer(float(logsumexp(logs) - np.log(count)), float(stats.sem(shares) * count), means)
