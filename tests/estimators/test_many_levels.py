"""Hundreds of levels under a likelihood that is only approximated, where each level is integrated out."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logsumexp

import chibhs
from chibhs.numerics.budget import Budget
from chibhs.sampling.moves.levels import Candidates
from chibhs.sampling.problem import Problem
from chibhs.sampling.proposal import mixture
from chibhs.selection.search.options import SearchOptions
from chibhs.selection.search.shared.many_rows import shared_sampler
from chibhs.selection.search.space import Space
from tests.oracles.hard_mixed import Features, ordinary
from tests.routes import estimators_used
from tests.support import assert_within_error, model_of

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
def test_the_bridge_with_a_rule_for_each_level(likelihood, monkeypatch):
    made, right = [], mixture.LevelProposal
    monkeypatch.setattr(mixture, "LevelProposal", lambda *arguments: made.append(arguments) or right(*arguments))
    data = simulated(likelihood)
    found = chibhs.evidence("y ~ (1 | g)", data, likelihood=likelihood, method="bridge", seed=1)
    assert made
    assert_within_error(found, on_a_grid(data, likelihood)[0])


@pytest.mark.parametrize("likelihood", ["poisson", "logistic"])
def test_the_default_needs_no_long_chain(likelihood):
    data = simulated(likelihood)
    with estimators_used() as used:
        found = chibhs.evidence("y ~ (1 | g)", data, likelihood=likelihood, seed=1)
    assert used == ["ManyLevels"]
    assert_within_error(found, on_a_grid(data, likelihood)[0])


@pytest.mark.parametrize("nodes", [3, 7])
def test_a_rule_of_any_size_has_no_bias(nodes):
    """Large effects on single counts are far from normal, so three nodes have an error, but one that averages out."""
    rng, data = np.random.default_rng(2), pd.DataFrame({"g": [0, 1, 2], "y": [0, 1, 6]})
    problem = Problem(model_of("y ~ (1 | g)", data, likelihood="poisson"))
    state = problem.group_scales.at(problem.blank_state(20_000), np.full((20_000, 1), np.log(3.0)))
    quadratic = problem.fixed_quadratic(np.array([-2.0, 0.0, 1.7]), np.array([0.15, 0.9, 5.5]))
    law = problem.condition(quadratic, state)
    precisions = quadratic.weights[0] + 1 / 9
    means = quadratic.weights[0] * quadratic.response[0] / precisions
    state = state.replace(effects=means + rng.standard_normal((20_000, 3)) / np.sqrt(precisions))
    weights = np.exp(Candidates.on_a_rule(problem, law, state, nodes).remainders)

    u = np.linspace(-30, 10, 8001)[:, None]
    squares = quadratic.weights[0] * (quadratic.response[0] - u) ** 2
    logs = stats.poisson.logpmf(data.y, np.exp(u)) + squares / 2 + stats.norm.logpdf(u, means, precisions**-0.5)
    assert (np.abs(weights.mean(axis=0) - 0.005 * np.exp(logs).sum(axis=0)) < 4 * stats.sem(weights)).all()


@pytest.mark.parametrize("likelihood", ["negbin", "ordinal(link=logit)", "gaussian"])
def test_the_subsets_of_a_search_with_group_terms_share_their_draws(likelihood):
    case, rng = ordinary(Features(likelihood, "horseshoe", "intercepts"), 96), np.random.default_rng(0)
    case = replace(
        case, terms=("x0", "z"), data=case.data.assign(z=rng.standard_normal(96)), options={"likelihood": likelihood}
    )
    model = model_of(case.formula, case.data, likelihood=likelihood)
    subsets = np.array([[True, True], [True, False], [False, True]])
    sampler = shared_sampler(rng, model, Space(model.design.terms, SearchOptions(), []), subsets)
    sampler.adapt(Budget(), lambda done: None)
    sampler.extend(np.arange(3), 1024, Budget(), lambda done: None)
    assert sampler.sums.is_trusted.all()
    for absent, value, deviations in zip(
        [(), "z", ["x0"]], sampler.sums.log_means, sampler.sums.deviations, strict=True
    ):
        answer = case.without(*absent).answer()
        assert abs(value - answer.log_evidence) < 4 * np.hypot(np.linalg.norm(deviations), answer.se)


def test_a_poisson_fit_mixes_over_the_levels():
    data = simulated("poisson")
    post = chibhs.fit("y ~ (1 | g)", data, likelihood="poisson", seed=1)
    sd = post.summary().loc["sd(1 | g)"]
    assert post.reliable
    assert abs(sd["mean"] - on_a_grid(data, "poisson")[1]) < 4 * sd["sd"] / np.sqrt(sd["ess"])
