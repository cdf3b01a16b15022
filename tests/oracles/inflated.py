"""The zero-inflated negative binomial with one slope, on a plain grid over SciPy's mass function."""

import numpy as np
from scipy import stats
from scipy.special import expit, logsumexp


def inflated_grid(x, y, sd, fineness=1.0):
    """The log evidence, and the posterior mass at each log h. The slope on x as given is N(0, sd^2)."""
    steps = np.array([0.12, 0.1, 0.4, 0.25]) / fineness
    limits = [(-6, 6), (-4, 4), (-5, 19), (-12, 5)]
    intercepts, slopes, log_sizes, log_odds = (np.arange(*ends, step) for ends, step in zip(limits, steps, strict=True))
    (x, y), repeats = np.unique([x, y], axis=1, return_counts=True)
    means, pi, is_zero = np.exp(intercepts[:, None, None] + slopes[:, None] * x), expit(log_odds), y == 0
    log_prior = stats.norm.logpdf(intercepts, 0, 10)[:, None] + stats.norm.logpdf(slopes, 0, sd)
    by_size = []
    for size in np.exp(log_sizes):
        rows = stats.nbinom.logpmf(y, size, size / (size + means))
        zeros = np.log(pi[:, None] + (1 - pi[:, None]) * np.exp(rows[:, :, None, is_zero])) @ repeats[is_zero]
        joint = (log_prior + rows[..., ~is_zero] @ repeats[~is_zero])[..., None] + zeros
        joint += repeats[~is_zero].sum() * np.log1p(-pi) + np.log(pi * (1 - pi))
        by_size.append(logsumexp(joint) + stats.expon.logpdf(size**-0.5) + np.log(size**-0.5 / 2))
    total = logsumexp(by_size)
    return total + np.log(steps).sum(), np.exp(by_size - total)
