"""Hundreds of levels under a likelihood that is only approximated, where each level needs several tries."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logsumexp

import chibhs
from chibhs.sampling.proposal import mixture
from tests.support import assert_within_error

pytestmark = pytest.mark.slow

LEVELS, ROWS = 300, 2


def simulated(likelihood):
    rng = np.random.default_rng(0)
    level = np.repeat(np.arange(LEVELS), ROWS)
    eta = rng.normal(-0.5, 1.3 if likelihood == "poisson" else 3.0, LEVELS)[level]
    return pd.DataFrame(
        {"g": level, "y": rng.poisson(np.exp(eta)) if likelihood == "poisson" else rng.binomial(1, expit(eta))}
    )


def on_a_grid(data, likelihood):
    """The log evidence and the posterior mean of s, with each level's linear predictor integrated out by itself."""
    eta, alpha, log_s = np.linspace(-45, 45, 3001), np.linspace(-3.5, 2.5, 121), np.linspace(-0.6, 2.2, 71)
    patterns, counts = np.unique(np.sort(data.y.to_numpy().reshape(LEVELS, ROWS)), axis=0, return_counts=True)
    law = stats.poisson(np.exp(eta)) if likelihood == "poisson" else stats.bernoulli(expit(eta))
    fits = law.pmf(patterns[..., None]).prod(axis=1)
    joint = np.array([np.log(stats.norm.pdf(eta, alpha[:, None], s) @ fits.T * 0.03) @ counts for s in np.exp(log_s)])
    joint += stats.norm.logpdf(alpha, 0, 10) + (stats.halfcauchy.logpdf(np.exp(log_s)) + log_s)[:, None]
    assert max(joint[[0, -1]].max(), joint[:, [0, -1]].max()) < joint.max() - 12
    return logsumexp(joint) + np.log(0.05 * 0.04), np.exp(logsumexp(joint, axis=1) - logsumexp(joint)) @ np.exp(log_s)


@pytest.mark.parametrize("likelihood", ["poisson", "logistic"])
def test_the_bridge_with_several_tries_for_each_level(likelihood, monkeypatch):
    made, right = [], mixture.LevelProposal
    monkeypatch.setattr(mixture, "LevelProposal", lambda *arguments: made.append(arguments) or right(*arguments))
    data = simulated(likelihood)
    found = chibhs.evidence("y ~ (1 | g)", data, likelihood=likelihood, method="bridge", seed=1)
    assert made
    assert_within_error(found, on_a_grid(data, likelihood)[0])


def test_a_poisson_fit_mixes_over_the_levels():
    data = simulated("poisson")
    post = chibhs.fit("y ~ (1 | g)", data, likelihood="poisson", seed=1)
    sd = post.summary().loc["sd(1 | g)"]
    assert post.reliable
    assert abs(sd["mean"] - on_a_grid(data, "poisson")[1]) < 4 * sd["sd"] / np.sqrt(sd["ess"])
