"""The ladder's densities against dense normal laws, and each of its rungs against quadrature."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import chibhs
from chibhs.estimators import rungs
from chibhs.estimators.base import Attempt
from chibhs.estimators.blurring import Blurring, PinnedRegression
from chibhs.estimators.ladder import Ladder
from chibhs.estimators.options import RunOptions
from chibhs.sampling.problem import Problem
from tests.oracles.glm import glm_log_evidence
from tests.oracles.hard import unit
from tests.oracles.paired import paired_design, paired_log_evidence
from tests.support import assert_within_error, model_of, simulate

INTERCEPT_SD = 2.0


def by_ladder(model, target_se, **limits):
    return Ladder(Attempt(model, RunOptions(1, target_se=target_se), None), rungs.Divergences(**limits)).finish()


@given(st.integers(0, 10**6), st.integers(3, 9), st.integers(1, 6))
def test_every_level_is_the_joint_density_of_the_response_and_its_copies(seed, n, p):
    rng, data = np.random.default_rng(seed), simulate(n, np.ones(p), seed=seed)
    priors = {"intercept": f"normal(sd={INTERCEPT_SD})", "noise": "inverse_gamma(2, 1)"}
    problem = Problem(model_of("y ~ .", data, standardize="none", **priors))
    variance, scales, copies = rng.lognormal(), rng.lognormal(size=p), rng.normal(size=p)
    state = problem.blank_state(1).replace(local_variance=scales[None], noise_variance=np.array([variance]))
    blurring = Blurring(
        rng, PinnedRegression(problem, problem.unweighted_squares, -n / 2 * np.log(2 * np.pi * variance)), state
    )

    X, y = problem.model.design.matrix, problem.observed.y
    of_copies = variance * np.diag(scales + 1 / blurring.precisions)
    of_response = variance * (np.eye(n) + X * scales @ X.T) + INTERCEPT_SD**2
    joint = np.block([[of_response, X @ of_copies], [of_copies @ X.T, of_copies]])
    for count in range(p + 1):
        level = blurring.level(copies, count)
        expected = stats.multivariate_normal.logpdf([*y, *copies[:count]], cov=joint[: n + count, : n + count])
        assert level.log_marginal(state, level.condition(state))[0] == pytest.approx(expected, rel=1e-7)
    prior = stats.multivariate_normal.logpdf(copies, cov=of_copies)
    assert blurring.log_likelihood(copies) + prior == pytest.approx(expected, rel=1e-7)


@given(st.sampled_from(range(2, 40, 2)), st.sampled_from([0, 0.8]))
def test_a_design_whose_eigenvalues_are_nearly_all_equal(p, correlation):
    columns, y = paired_design(100, p, 1, correlation)
    problem = Problem(model_of("y ~ .", pd.DataFrame(columns).add_prefix("x").assign(y=y)))
    free = PinnedRegression(problem, problem.unweighted_squares, 0.0)
    precisions = Blurring(np.random.default_rng(p), free, problem.blank_state(1)).precisions
    assert precisions == pytest.approx(1 + correlation, rel=0.05)


@pytest.mark.parametrize("slight", [np.inf, 0.0], ids=["with the copies", "in a run of its own"])
def test_the_ordinate_of_sigma_is_its_posterior_density(slight):
    data, tau = simulate(20, [1.0]), np.geomspace(1e-4, 1e5, 4000)
    found = by_ladder(model_of("y ~ .", data, "ridge"), 0.01, slight=slight)
    rows = pd.DataFrame(found.ordinates).set_index(["part", "block"])
    anchor = np.exp(-rows.log_density["prior", "sigma^2"])

    x, y = unit(data[["x0"]].to_numpy())[:, 0], data["y"].to_numpy() - data["y"].mean()
    squares = y @ y - (x @ y) ** 2 * tau**2 / (1 + tau**2)
    weights = tau / (1 + tau**2) ** 1.5 * squares ** (-19 / 2)
    expected = np.average(stats.invgamma.pdf(anchor, 19 / 2, scale=squares / 2), weights=weights)
    assert abs(rows.log_density["posterior", "sigma^2"] - np.log(expected)) < 4 * rows.se["posterior", "sigma^2"]
    assert_within_error(found, chibhs.evidence("y ~ .", data, prior="ridge", method="exact").log_evidence)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "p", "correlation", "size"), [(60, 12, 0.8, 5), (10, 12, 1, 4)])
def test_the_copies_in_several_blocks(n, p, correlation, size):
    columns, y = paired_design(n, p, 1, correlation)
    found = chibhs.evidence(columns, y, block_size=size, target_se=0.1, seed=1)
    assert (found.ordinates.part == "posterior").sum() == 2 + -(-p // size)
    assert_within_error(found, paired_log_evidence(columns, y))


def test_poor_overlap_splits_the_rung():
    columns, y = paired_design(40, 8, 1, 0.95)
    model = model_of("y ~ .", pd.DataFrame(columns).add_prefix("x").assign(y=y))
    found = by_ladder(model, 0.15, most_for_one_rung=0.0, of_each_rung=0.2)
    assert sum(ordinate.part == "posterior" for ordinate in found.ordinates) > 3
    assert_within_error(found, paired_log_evidence(columns, y))


@pytest.mark.slow
@pytest.mark.parametrize(("likelihood", "kind"), [("logistic", "binary"), ("negbin", "count"), ("laplace", "real")])
def test_a_rung_for_the_remainder_alone(likelihood, kind):
    data = simulate(25, [0.8], kind)
    found = by_ladder(model_of("y ~ .", data, likelihood=likelihood), 0.05, small=-1.0)
    assert "remainder" in [ordinate.block for ordinate in found.ordinates]
    assert_within_error(found, glm_log_evidence(unit(data[["x0"]].to_numpy()), data["y"], likelihood))
