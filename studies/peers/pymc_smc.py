"""Times PyMC's sequential Monte Carlo on the horseshoe. It is called, and answers, as peers.R does."""

import sys
import time
from pathlib import Path

try:
    import numpy as np
    import pymc as pm
except ImportError:
    sys.exit(3)

# SMC starts from the prior, which must be proper. These uniform priors stand for the flat ones.
LOG_VARIANCE_RANGE, INTERCEPT_RANGE_IN_SD = 8.0, 2.0


def log_evidence(X: np.ndarray, y: np.ndarray, seed: int) -> float:
    top, reach = np.log(y.var()) + 1, INTERCEPT_RANGE_IN_SD * y.std()
    with pm.Model():
        alpha = pm.Uniform("alpha", y.mean() - reach / 2, y.mean() + reach / 2)
        sigma = pm.math.exp(pm.Uniform("log_variance", top - LOG_VARIANCE_RANGE, top) / 2)
        scales = pm.HalfCauchy("tau", 1) * pm.HalfCauchy("lambda", 1, shape=X.shape[1])
        pm.Normal("y", alpha + pm.math.dot(X, pm.Normal("z", shape=X.shape[1]) * scales) * sigma, sigma, observed=y)
        found = pm.sample_smc(
            2000, chains=1, cores=1, random_seed=seed, progressbar=False, compute_convergence_checks=False
        )
    stages = np.hstack(list(found.sample_stats["log_marginal_likelihood"].values.ravel())).astype(float)
    return float(stages[np.isfinite(stages)][-1] + np.log(LOG_VARIANCE_RANGE * reach))


if __name__ == "__main__":
    print("VERSION PyMC", pm.__version__)
    for file, seeds in zip(map(Path, sys.argv[3:]), sys.argv[2].split(","), strict=True):
        table = np.loadtxt(file, delimiter=",", skiprows=1)
        for seed in range(1, int(seeds) + 1):
            start = time.perf_counter()
            value = log_evidence(table[:, :-1], table[:, -1], seed)
            print("RESULT", file.name, value, time.perf_counter() - start)
