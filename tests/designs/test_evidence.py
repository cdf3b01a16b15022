"""Group terms, jzs, priors of a term's own and weights: every method against an oracle that has no chain."""

import numpy as np
import pandas as pd
import pytest

from tests.designs.study import STUDY, cases, check
from tests.oracles import hermite

pytestmark = pytest.mark.slow

PROPER = {"intercept": "normal(mean=3, sd=2)", "noise": "inverse_gamma(shape=2, scale=6)"}
INVERSE_GAMMA = "inverse_gamma(shape=2, scale=0.7)"
SLOPES = {"spelt_out": "y ~ x + (1 | site) + (0 + x | site)"}
RESPONSES = [
    ("y", {"likelihood": "student_t(df=4)"}),
    ("y", {"likelihood": "laplace"}),
    ("won", {"likelihood": "logistic"}),
    ("wins", {"likelihood": "probit", "trials": "trials"}),
    ("visits", {"likelihood": "poisson", "offset": "exposure"}),
    ("visits", {"likelihood": "negbin"}),
]
WIDE = pd.concat(
    [
        STUDY.tail(9).reset_index(drop=True),
        pd.DataFrame(np.random.default_rng(1).normal(size=(9, 10))).add_prefix("v"),
    ],
    axis=1,
)
MANY = " + ".join(f"v{j}" for j in range(10))


@cases(
    ("y ~ (1 | site)", {}),
    ("y ~ x + (1 | site/ward)", {"prior": "ridge", "spelt_out": "y ~ x + (1 | site) + (1 | site:ward)"}),
    ("y ~ arm + (1 | site) + (1 | rater)", {"groups": INVERSE_GAMMA, "offset": "exposure"}),
    ("y ~ x + (x || site)", {"prior": "lasso", "standardize": "sd", **SLOPES}),
    ("y ~ x + (x || site)", {"prior": "ridge(tau=0.3)", "standardize": "center", **SLOPES}),
    ("y ~ x + (x || site)", {"prior": "ridge", "standardize": "none", **SLOPES, **PROPER}),
    (
        "y ~ (0 + arm | site) + (1 | rater)",
        {
            "groups": "half_cauchy(scale=0.3)",
            "noise": "half_cauchy(scale=2)",
            "spelt_out": "y ~ (1 | site) + (0 + arm | site) + (1 | rater)",
        },
    ),
    ("y ~ age + (0 + age | site)", {}),
    ("y ~ x + (0 + x | site)", {"prior": "jzs", "standardize": "none"}),
    ("y ~ x + arm + (1 | site)", {"prior": "horseshoe+"}),
    ("y ~ x + age + (1 | site)", {"prior": "normal(mean=2, sd=4)"}),
    ("y ~ x + arm + (1 | site)", {"prior": "g"}),
    ("y ~ x + age + (1 | site) + (1 | rater)", {"prior": "hyper_g(a=4)"}),
    ("y ~ x + (0 + sex | site)", {"prior": "zellner_siow", "spelt_out": "y ~ x + (1 | site) + (0 + sex | site)"}),
)
def test_group_terms(formula, options):
    check(formula, **options)


@cases(
    *((f"{response} ~ x + (1 | site)", options) for response, options in RESPONSES),
    ("wins ~ (0 + x | site) + (1 | rater)", {"likelihood": "logistic", "trials": "trials", "groups": INVERSE_GAMMA}),
)
def test_group_terms_with_each_likelihood(formula, options):
    check(formula, **options)


@cases(
    ("y ~ arm + sex + arm:sex", {}),
    ("y ~ arm + x + age + arm:x", {"prior": "jzs(fixed=0.8, continuous=0.6)", "standardize": "none"}),
    ("y ~ sex + x + (1 | site) + (0 + sex | site)", {"prior": "jzs(random=0.5)"}),
    ("y ~ arm + (1 | site)", {"groups": "half_cauchy(scale=0.5)"}),
    ("y ~ arm + x", PROPER | {"intercept": "normal(mean=3, sd=0.5)"}),
    ("y ~ sex + x", {"likelihood": "student_t"}),
    ("won ~ arm + x + (1 | site)", {"likelihood": "logistic"}),
    ("visits ~ arm + x + age", {"likelihood": "poisson", "intercept": "normal(sd=0.3)"}),
)
def test_jzs(formula, options):
    check(formula, **{"prior": "jzs"} | options)


@cases(
    ("y ~ x + arm", {"prior": "hyper_g_n"}),
    ("y ~ x + (1 | site)", {"prior": "hyper_g_n(a=4)"}),
)
def test_hyper_g_n(formula, options):
    check(formula, **options)


@cases(
    ("y ~ x + age + arm", {"term_priors": {"age": "flat", "arm": "flat"}}),
    ("y ~ x + sex", {"term_priors": {"sex": "normal(mean=1.5, sd=0.5)"}, "noise": "half_cauchy(scale=2)"}),
    ("y ~ x + arm", {"term_priors": {"arm": "cauchy(scale=0.4)", "x": "cauchy(scale=0.1)"}, **PROPER}),
    ("y ~ age + arm", {"term_priors": {"age": "flat", "arm": "normal(sd=1)"}, **PROPER}),
    ("y ~ x + age + sex", {"prior": "hyper_g", "term_priors": {"age": "flat"}}),
    ("y ~ x + age + arm", {"prior": "g(g=10)", "term_priors": {"age": "flat", "arm": "cauchy(scale=1)"}}),
    ("y ~ x + sex", {"prior": "zellner_siow", "term_priors": {"sex": "normal(mean=-1, sd=1)"}}),
    ("y ~ x + age + arm + (1 | site)", {"prior": "jzs", "term_priors": {"age": "flat"}}),
    ("y ~ x + age", {"likelihood": "laplace", "term_priors": {"age": "flat"}}),
    ("won ~ x + sex", {"likelihood": "probit", "term_priors": {"x": "flat", "sex": "cauchy(scale=1)"}}),
    (
        f"y ~ age + sex + {MANY}",
        {"prior": "ridge", "term_priors": {"age": "flat", "sex": "cauchy(scale=1)"}, "data": WIDE},
    ),
    (f"y ~ x + {MANY}", {"prior": "ridge", "term_priors": {"x": "normal(mean=0.3, sd=0.2)"}, "data": WIDE, **PROPER}),
    (f"y ~ {MANY} + (1 | rater)", {"prior": "ridge", "weights": "w", "data": WIDE}),
)
def test_priors_of_a_terms_own(formula, options):
    check(formula, **options)


@cases(
    ("y ~ 1", {}),
    ("y ~ x + (1 | site)", {"noise": "half_cauchy(scale=2)"}),
    ("y ~ arm", {"prior": "jzs", "likelihood": "student_t"}),
    ("won ~ x", {"likelihood": "logistic"}),
)
def test_the_cauchy_intercept(formula, options):
    check(formula, intercept="cauchy(scale=0.7)", **options)


@cases(
    ("y ~ 0", {"weights": "w"}),
    ("y ~ 0", {"noise": "half_cauchy(scale=2)", "offset": "x"}),
    *((f"{response} ~ 0", options) for response, options in RESPONSES),
)
def test_no_intercept(formula, options):
    check(formula, **options)


@cases(
    ("y ~ 1", {}),
    ("y ~ x + arm", PROPER),
    ("y ~ x", {"likelihood": "student_t", "prior": "lasso"}),
    ("y ~ x + (1 | site)", {"likelihood": "laplace", "prior": "ridge"}),
    ("y ~ x + arm", {"prior": "hyper_g"}),
    ("y ~ x + age", {"prior": "g", "term_priors": {"age": "flat"}}),
    ("y ~ x + age + arm", {"prior": "jzs"}),
    ("y ~ x + (1 | site) + (1 | rater)", {"prior": "zellner_siow"}),
)
def test_weights(formula, options):
    check(formula, weights="w", **options)


@cases(
    ("wins ~ (1 | rater)", {"likelihood": "logistic", "trials": "trials"}),
    ("visits ~ (1 | site)", {"likelihood": "poisson"}),
    ("wins ~ x + (1 | rater)", {"likelihood": "logistic", "trials": "trials"}),
)
def test_a_random_intercept_by_gauss_hermite_too(formula, options):
    response, *_, grouping = formula.rstrip(")").split()
    y, levels, trials, x = (STUDY[name].to_numpy() for name in (response, grouping, "trials", "x"))
    unit = (x - x.mean()) / np.linalg.norm(x - x.mean()) if " x " in formula else None
    expected, sampled = hermite.log_evidence(options["likelihood"], y, levels, trials, unit), check(formula, **options)
    assert abs(sampled.log_evidence - expected) < 4 * sampled.se + 2e-3
