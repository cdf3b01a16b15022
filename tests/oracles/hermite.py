"""A logistic or Poisson model with a random intercept, and perhaps one horseshoe slope, with nothing random.

Each level's effect is integrated by Gauss-Hermite quadrature about its mode, and the rest on an even grid.
"""

import numpy as np
from scipy.special import expit, gammaln, log_expit, logsumexp

from tests.oracles.priors import log_half_cauchy, log_normal, log_slopes

_NODES, _NEWTON_STEPS, _INTERCEPT_SD = 12, 12, 10.0


def _rows(likelihood, y, trials, eta):
    """Each row's log mass, its derivative, and minus its second."""
    if likelihood == "poisson":
        mean = np.exp(np.minimum(eta, 200))
        return y * eta - mean - gammaln(y + 1), y - mean, mean
    p, ways = expit(eta), gammaln(trials + 1) - gammaln(y + 1) - gammaln(trials - y + 1)
    return ways + y * eta + trials * log_expit(-eta), y - trials * p, trials * p * (1 - p)


def _level(likelihood, y, trials, rest, alpha, s):
    """The log likelihood of one level, whose own intercept is N(alpha, s^2). `rest` is (slopes, rows)."""
    mode = np.zeros(np.broadcast_shapes(alpha.shape, s.shape, (len(rest),)))
    for _ in range(_NEWTON_STEPS):
        _, score, information = (part.sum(axis=-1) for part in _rows(likelihood, y, trials, mode[..., None] + rest))
        precision = information + s**-2
        mode += ((score - (mode - alpha) / s**2) / precision).clip(-2, 2)
    terms = []
    for node, weight in zip(*np.polynomial.hermite_e.hermegauss(_NODES), strict=True):
        own = mode + node / np.sqrt(precision)
        log_fit = _rows(likelihood, y, trials, own[..., None] + rest)[0].sum(axis=-1)
        terms.append(log_fit + log_normal(own, alpha, s**2) + node**2 / 2 + np.log(weight))
    return logsumexp(terms, axis=0) - np.log(precision) / 2


def log_evidence(likelihood, y, levels, trials, x=None):
    """Under the default priors, with `x` standardised already."""
    t, log_s = np.arange(-3.6, 3.7, 0.2), np.arange(-8, 4.1, 0.5)
    alpha, s = 0.3 + 0.4 * np.sinh(t)[:, None, None], np.exp(log_s)[:, None]
    total = log_normal(alpha, 0, _INTERCEPT_SD**2) + np.log(0.08 * np.cosh(t))[:, None, None]
    total = total + (log_half_cauchy(log_s) + np.log(0.5))[:, None]
    rest = np.zeros((1, len(y)))
    if x is not None:
        # The horseshoe has a pole at 0, so the grid is even in the log of the slope.
        sizes = np.exp(np.arange(-10, 3.5, 0.3))
        slopes = np.append(-sizes, sizes)[:, None]
        rest = slopes * x
        total = total + log_slopes(slopes, [1], "horseshoe", 1.0, None) + np.log(0.3 * np.abs(slopes[:, 0]))
    for own in np.unique(levels)[:, None] == levels:
        total = total + _level(likelihood, y[own], trials[own], rest[:, own], alpha, s)
    return logsumexp(total)
