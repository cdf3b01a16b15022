"""A balanced experiment of subjects by items by 2 x 2, whose `jzs` Bayes factor is within reach at any size.

The covariance of y has the strata of the classical ANOVA as its eigenspaces, so no matrix is needed. The g's are
integrated by importance sampling.
"""

import numpy as np
from scipy import optimize, stats

from tests.oracles.scales import Answer

_MEAN, _CONTRAST = np.ones(2), np.array([-1, 1]) / np.sqrt(2)
_EFFECTS = {"1": (_MEAN, _MEAN), "a": (_CONTRAST, _MEAN), "b": (_MEAN, _CONTRAST), "a:b": (_CONTRAST, _CONTRAST)}


def crossed_log_bayes_factor(y, varying, seed=0):
    """The Answer for `y ~ a * b` against `y ~ 1`, where the effects in `varying` differ by subject and by item.

    The axes of y are subject, item, a and b.
    """
    y = y - y.mean()
    subjects, items = y.shape[:2]
    strata, prior_scales = [], []
    for effect, codes in _EFFECTS.items():
        code = np.outer(*codes)
        cells = (y * code).sum(axis=(2, 3)) / np.linalg.norm(code)
        # For each g: its stratum's sum of squares and dimension, and what a unit of g adds to the eigenvalue there.
        parts = [(cells.size * cells.mean() ** 2, effect != "1", cells.size, 0.5)]
        if effect in varying:
            parts.append((cells.size * cells.mean(axis=1).var(), subjects - 1, items, 1.0))
            parts.append((cells.size * cells.mean(axis=0).var(), items - 1, subjects, 1.0))
        squares, dimensions, replicates, scales = np.array(parts).T
        own = len(prior_scales) + np.arange(len(parts))
        strata.append((own, squares / (y**2).sum(), dimensions, replicates * (code**2).sum()))
        prior_scales.extend(scales)  # The mean's g acts on no dimension, and integrates to one.

    def log_joint(log_g):
        value = (stats.invgamma.logpdf(np.exp(log_g), 0.5, scale=np.square(prior_scales) / 2) + log_g).sum(axis=-1)
        unexplained = 1.0
        for own, shares, dimensions, gains in strata:
            added = np.exp(log_g[..., own]) * gains
            added[..., 0] = added.sum(axis=-1)  # The means of a group's effects fall in the fixed effect's stratum.
            value = value - np.log1p(added) @ dimensions / 2
            unexplained = unexplained - (added / (1 + added)) @ shares
        return value - (y.size - 1) / 2 * np.log(unexplained)

    rng = np.random.default_rng(seed)
    centre = optimize.minimize(lambda log_g: -log_joint(log_g), np.full(len(prior_scales), -2.0), method="Powell").x
    shape = np.eye(len(centre)) / 2
    for draws in (20_000, 20_000, 20_000, 100_000):  # All but the last round only fit the proposal.
        proposal = stats.multivariate_t(centre, shape, df=5, seed=rng)
        points = proposal.rvs(draws)
        log_weights = log_joint(points) - proposal.logpdf(points)
        weights = np.exp(log_weights - log_weights.max())
        centre, shape = np.average(points, axis=0, weights=weights), np.cov(points.T, aweights=weights)
    return Answer(log_weights.max() + np.log(weights.mean()), weights.std() / weights.mean() / np.sqrt(draws))
