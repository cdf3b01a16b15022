"""Group terms with the same levels. Any one of them can do all the work, so the posterior has a mode for each."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import gammaln, logsumexp

import chibhs
from tests.support import assert_within_error

pytestmark = pytest.mark.slow

LEVELS, ROWS, STEP = 12, 6, 0.2


def simulated():
    rng = np.random.default_rng(0)
    level = np.repeat(np.arange(LEVELS), ROWS)
    return pd.DataFrame(
        {"y": rng.normal(0, 30, LEVELS)[level] + rng.normal(size=len(level))} | dict.fromkeys("ghk", level)
    )


def on_a_grid(data, terms, scale):
    """The likelihood of a balanced one-way layout is closed, and depends on the sum of the terms' variances."""
    y, n = data.y.to_numpy().reshape(LEVELS, ROWS), len(data)
    between, within = ROWS * LEVELS * y.mean(axis=1).var(), n * y.var(axis=1).mean()
    log_s = np.meshgrid(*[np.arange(np.log(scale) - 10, 9, STEP)] * terms, sparse=True)
    inflation = 1 + ROWS * sum(np.exp(2 * each) for each in log_s)
    joint = -(LEVELS - 1) / 2 * np.log(inflation) - (n - 1) / 2 * np.log(np.pi * (within + between / inflation))
    joint = joint + sum(stats.halfcauchy.logpdf(np.exp(each), scale=scale) + each for each in log_s)
    return logsumexp(joint) + terms * np.log(STEP) + gammaln((n - 1) / 2) - np.log(n) / 2


@pytest.mark.parametrize("method", ["auto", "chib", "bridge"])
@pytest.mark.parametrize(("groups", "scale"), [("gh", 0.001), ("gh", 1.0), ("ghk", 1.0)])
def test_every_mode_counts(groups, scale, method):
    data, formula = simulated(), "y ~ " + " + ".join(f"(1 | {group})" for group in groups)
    found = chibhs.evidence(formula, data, groups=f"half_cauchy(scale={scale})", method=method, seed=1)
    assert_within_error(found, on_a_grid(data, len(groups), scale))


def test_a_small_mode_beyond_a_valley():
    """A narrow prior holds both scales near 0, and either of two nested factors can escape it alone."""
    rng, level = np.random.default_rng(3), np.repeat(np.arange(LEVELS), ROWS)
    data = pd.DataFrame({"y": rng.normal(0, 0.6, LEVELS)[level] + rng.normal(size=len(level)), "g": level})
    y, n, log_s = data.y.to_numpy().reshape(-1, 2, ROWS), len(data), np.arange(-18, 5, 0.05)
    fine = 1 + ROWS * np.exp(2 * log_s)[:, None]
    coarse = fine + 2 * ROWS * np.exp(2 * log_s)
    squares = y.var(axis=2).mean() + y.mean(axis=2).var(axis=1).mean() / fine + y.mean(axis=(1, 2)).var() / coarse
    prior = stats.halfcauchy.logpdf(np.exp(log_s), scale=0.001) + log_s
    joint = prior[:, None] + prior - (n - 1) / 2 * np.log(np.pi * n * squares)
    joint -= len(y) / 2 * np.log(fine) + (len(y) - 1) / 2 * np.log(coarse)
    known = logsumexp(joint) + 2 * np.log(0.05) + gammaln((n - 1) / 2) - np.log(n) / 2
    for seed in range(10):
        found = chibhs.evidence(
            "y ~ (1 | g) + (1 | h)", data.assign(h=level // 2), groups="half_cauchy(scale=0.001)", seed=seed
        )
        assert_within_error(found, known)
