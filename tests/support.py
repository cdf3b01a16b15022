import numpy as np
import pandas as pd
from scipy import stats

from chibhs.data.build import build_designs
from chibhs.model.build import build_model


def simulate(n, slopes, kind="continuous", seed=0, correlation=0.5):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, len(slopes))) * np.sqrt(1 - correlation)
    X += rng.normal(size=(n, 1)) * np.sqrt(correlation)
    eta = X @ np.array(slopes, dtype=float)
    if kind == "binary":
        y = (rng.logistic(size=n) < eta).astype(int)
    else:
        y = rng.poisson(np.exp(eta + 0.5)) if kind == "count" else eta + rng.normal(size=n)
    return pd.DataFrame(X, columns=[f"x{j}" for j in range(len(slopes))]).assign(y=y)


def model_of(formula, data, prior="horseshoe", likelihood="gaussian", *, check=True, **options):
    priors = {name: options.pop(name, None) for name in ("intercept", "noise", "groups", "term_priors", "correlation")}
    return build_model(build_designs([formula], data, **options)[0], prior, likelihood, check=check, **priors)


def wishart_correlations(rng, widths, eta, count):
    """Draws of R by its definition, and of the free numbers that stand for it."""
    size, owners = sum(widths), np.repeat(np.arange(len(widths)), widths)
    wishart = stats.wishart.rvs(2 * eta + size - 1, np.eye(size), count, rng).reshape(count, size, size)
    is_within = owners[:, None] == owners
    scaling = np.linalg.inv(np.linalg.cholesky(wishart * is_within))
    root = np.linalg.cholesky(matrices := scaling @ wishart @ scaling.mT)
    entries = np.linalg.solve(root * is_within, root) * (is_free := owners[:, None] > owners)
    z = np.arcsinh(entries / np.sqrt(1 + entries**2 @ np.tri(size, k=-1)))
    return matrices, z[:, is_free] * np.sqrt(max(eta / 2, 1))


def assert_within_error(found, expected, expected_se=0.0):
    """Four standard errors, plus the accuracy of the quadrature oracles."""
    assert found.reliable, found.warnings
    assert abs(found.log_evidence - expected) <= 4 * np.hypot(found.se, expected_se) + 1e-3
