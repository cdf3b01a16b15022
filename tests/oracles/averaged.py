"""The Gaussian evidence under the horseshoe, as the mean of its closed form over independent draws of the scales."""

import numpy as np

from tests.oracles.gaussian import conjugate_log_evidence
from tests.oracles.scales import Answer

_BATCH = 10_000


def averaged_log_evidence(X, y, *, batches, spread=1.0, seed=0):
    """The Answer for a flat intercept and Jeffreys noise, with up to a dozen columns.

    The lambdas come from their prior. tau is drawn `spread` times as wide as its own, and reweighted.
    """
    rng, (n, p) = np.random.default_rng(seed), X.shape
    bordered = np.column_stack([X - X.mean(axis=0), y - np.mean(y)])
    gram, slopes, log_weights = bordered.T @ bordered, np.arange(p), []
    for _ in range(batches):
        tau = spread * np.abs(rng.standard_cauchy(_BATCH))
        log_ratio = np.log((spread + tau**2 / spread) / (1 + tau**2))
        scales = tau[:, None] * np.abs(rng.standard_cauchy((_BATCH, p)))
        matrix = np.tile(gram, (_BATCH, 1, 1))
        matrix[:, slopes, slopes] += scales**-2
        # The last pivot is the root of the sum of squares, and the others give the determinant.
        pivots = np.diagonal(np.linalg.cholesky(matrix), axis1=1, axis2=2)
        log_fit = conjugate_log_evidence(n, pivots[:, -1] ** 2, "jeffreys")
        log_weights.append(log_ratio + log_fit - np.log(scales * pivots[:, :-1]).sum(axis=1))
    peak = np.max(log_weights)
    weights = np.exp(np.ravel(log_weights) - peak)
    return Answer(float(peak + np.log(weights.mean())), float(weights.std() / weights.mean() / np.sqrt(weights.size)))
