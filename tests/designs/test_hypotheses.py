"""`FORMULA where CONDITION`, against the oracle's own ratio of posterior to prior probability."""

import numpy as np
import pytest

import chibhs
from chibhs.estimators.region_prior import log_prior_probability
from chibhs.sampling.problem import Problem
from chibhs.sampling.sweep import Sweep, Tuning
from tests.designs.study import STUDY, cases, check, oracle
from tests.support import model_of, simulate

pytestmark = pytest.mark.slow

INF = np.inf
NOISE = "inverse_gamma(shape=2, scale=6)"
NORMAL_AGE = {"age": "normal(sd=0.2)"}
POSITIVE, NEGATIVE = [({"x": 1}, 0, INF)], [({"x": 1}, -INF, 0)]
ORDER = "arm[b] < arm[a] < arm[c]"
ORDERED = [({"arm[a]": 1, "arm[b]": -1}, 0, INF), ({"arm[c]": 1, "arm[a]": -1}, 0, INF)]
SMALL = [({"x": 1}, (0, -0.1), (0, 0.1))]
STRONG = STUDY.assign(
    y=STUDY["y"] + 0.95 * STUDY["x"],
    z=STUDY["y"] + 4.5 * (STUDY["arm"] == "b") - 4.5 * (STUDY["arm"] == "c"),
)


@cases(
    ("y ~ x + age where x < 0", {"region": NEGATIVE}),
    ("y ~ x + age where x > 5 * age", {"prior": "hyper_g", "region": [({"x": 1, "age": -5}, 0, INF)]}),
    ("y ~ x + age where x > 0 and age < 0", {"prior": "jzs", "region": [*POSITIVE, ({"age": 1}, -INF, 0)]}),
    (f"y ~ arm where {ORDER}", {"prior": "lasso", "region": ORDERED}),
    (f"y ~ arm + (1 | site) where {ORDER}", {"prior": "jzs", "weights": "w", "region": ORDERED}),
    ("y ~ x + arm where arm[c] < 0", {"term_priors": {"x": "flat"}, "region": [({"arm[c]": 1}, -INF, 0)]}),
    ("y ~ x where -0.1 * sigma < x < 0.1 * sigma", {"term_priors": {"x": "cauchy(scale=0.3)"}, "region": SMALL}),
    ("y ~ x + (1 | site) where -0.1 * sigma < x < 0.1 * sigma", {"region": SMALL}),
    ("y ~ x where x > 0.2 * sigma", {"prior": "g", "region": [({"x": 1}, (0, 0.2), INF)]}),
    ("y ~ x + age where x > 0.6 * sigma", {"prior": "ridge", "region": [({"x": 1}, (0, 0.6), INF)]}),
    (
        "y ~ x + age where x > 0 and age > 0.1",
        {"term_priors": NORMAL_AGE, "region": [*POSITIVE, ({"age": 1}, 0.1, INF)]},
    ),
    ("y ~ x + age where x > age", {"term_priors": NORMAL_AGE, "region": [({"x": 1, "age": -1}, 0, INF)]}),
    ("y ~ x where x > 0.5", {"prior": "normal(mean=2, sd=6)", "region": [({"x": 1}, 0.5, INF)]}),
    ("y ~ x where 0.1 < x < 0.4", {"prior": "ridge", "noise": NOISE, "region": [({"x": 1}, 0.1, 0.4)]}),
    (
        "y ~ x + sex where sex[m] - sex[f] > 1",
        {"term_priors": {"sex": "normal(mean=0.5, sd=1)"}, "region": [({"sex[m]": 1, "sex[f]": -1}, 1, INF)]},
    ),
    ("y ~ 1 where Intercept > sigma", {"intercept": "cauchy(scale=0.7)", "region": [({"intercept": 1}, (0, 1), INF)]}),
    (
        "y ~ x where intercept < 4",
        {"intercept": "normal(mean=3, sd=2)", "prior": "normal(sd=8)", "region": [({"intercept": 1}, -INF, 4)]},
    ),
)
def test_the_gaussian_likelihood(formula, options):
    check(formula, **options)


@cases(
    ("y ~ x where -0.1 * sigma < x < 0.1 * sigma", {"likelihood": "student_t", "prior": "jzs", "region": SMALL}),
    (
        "y ~ x + age where 0.1 * sigma < x < 0.12 * sigma",
        {"likelihood": "student_t", "prior": "ridge", "region": [({"x": 1}, (0, 0.1), (0, 0.12))]},
    ),
    (f"y ~ arm where {ORDER}", {"likelihood": "laplace", "prior": "ridge", "region": ORDERED}),
    ("won ~ x + (1 | site) where x < 0", {"likelihood": "logistic", "region": NEGATIVE}),
    ("won ~ x where x > 0.1", {"likelihood": "probit", "prior": "lasso", "region": [({"x": 1}, 0.1, INF)]}),
    (f"visits ~ arm where {ORDER}", {"likelihood": "poisson", "prior": "jzs", "region": ORDERED}),
    ("visits ~ x where x < 0", {"likelihood": "negbin", "prior": "normal(sd=2)", "region": NEGATIVE}),
)
def test_other_likelihoods(formula, options):
    check(formula, **options)


@cases(
    ("y ~ x where x < 0", {"prior": "jzs", "region": NEGATIVE}),
    ("y ~ x + (1 | site) where x < 0", {"region": NEGATIVE}),
    (f"z ~ arm where {ORDER}", {"prior": "jzs", "region": ORDERED}),
    ("y ~ x where x < 0", {"likelihood": "student_t", "prior": "ridge", "region": NEGATIVE}),
)
def test_a_region_that_no_draw_would_reach(formula, options):
    restricted = check(formula, STRONG, **options)
    whole = oracle(formula, STRONG, **options | {"region": ()})
    assert restricted.log_evidence + restricted.log_prior_probability - whole.log_evidence < np.log(1e-5)


@cases(
    ("y ~ x where 0.1 * sigma < x < 0.102 * sigma", {"region": [({"x": 1}, (0, 0.1), (0, 0.102))]}),
    ("y ~ x where x > 0.6 * sigma", {"region": [({"x": 1}, (0, 0.6), INF)]}),
)
def test_sigma_mixes_where_a_bound_ties_it_to_a_slope(formula, options):
    post, expected = chibhs.fit(formula, STUDY, prior="ridge", seed=1), oracle(formula, prior="ridge", **options)
    sigma, (mean, se) = post.summary().loc["sigma"], expected.mean(expected.scales("sigma"))
    assert post.reliable, post.warnings
    assert abs(sigma["mean"] - mean) < 4 * np.hypot(se, sigma["sd"] / np.sqrt(sigma["ess"]))


def test_one_sweep_brings_the_chains_inside_the_bounds_of_a_pinned_sigma():
    problem = Problem(model_of("y ~ x + age where 0.05 * sigma < x < age < 0.07 * sigma", STUDY, "ridge"))
    outside = problem.blank_state(200).replace(noise_variance=np.full(200, 9.0))
    state = Sweep(problem, Tuning(problem), problem.likelihood_parameters.names)(
        np.random.default_rng(1), outside
    ).state
    assert problem.region.holds(state.coefficients, state.noise_sd).all()


@pytest.mark.parametrize("prior", ["horseshoe", "horseshoe+", "lasso"])
@pytest.mark.parametrize(
    ("condition", "probability"),
    [("x0 < x1 < x2 < 0", 1 / 48), ("x0 + x1 < 0 and x0 < x1", 1 / 4), ("x0 < x1 and x0 < x2 and x0 < 0", 7 / 24)],
)
def test_a_regions_prior_probability_where_the_local_scales_are_far_apart(prior, condition, probability):
    """The slopes are exchangeable and symmetric about 0, which gives the answers."""
    model = model_of(f"y ~ . where {condition}", simulate(30, [0, 0, 0]), prior, standardize="none")
    found = log_prior_probability(np.random.default_rng(1), Problem(model), 0.005)
    assert not found.doubt
    assert abs(found.log_value - np.log(probability)) < 4 * found.se
