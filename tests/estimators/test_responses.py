"""Skewed, censored, ordinal and zero-heavy responses, and what they meet, against answers that use no chain."""

from functools import cache

import numpy as np
import pytest

import chibhs
from tests.oracles.hard_responses import KNOWN_ERRORS, Features, design, named, ordinary
from tests.support import assert_within_error

pytestmark = pytest.mark.slow

METHODS, ROWS = ["chib", "bridge"], 48
CROSSINGS = [
    Features("gaussian", "jzs", second="sigma", condition="order"),
    Features("gaussian", "ridge", groups="intercepts", censoring="left"),
    Features("student_t", "lasso", censoring="interval", by_row="weights"),
    Features("laplace", "normal", censoring="right"),
    Features("lognormal", "horseshoe", own_prior="flat", by_row="offset"),
    Features("lognormal", "horseshoe+", other_priors="cauchy", censoring="interval"),
    Features("weibull", "horseshoe", censoring="right", second="sigma"),
    Features("loglogistic", "lasso", censoring="left", condition="contradicted"),
    Features("gamma", "horseshoe", groups="intercepts", by_row="weights"),
    Features("beta", "horseshoe+", by_row="offset", condition="agrees"),
    Features("ordinal(link=logit)", "horseshoe", groups="intercepts"),
    Features("ordinal(link=probit)", "jzs", by_row="offset", condition="agrees"),
    Features("zero_inflated(poisson)", "horseshoe", second="zeros"),
    Features("zero_inflated(negbin)", "ridge", by_row="offset"),
    Features("hurdle(poisson)", "normal", groups="intercepts"),
    Features("hurdle(negbin)", "lasso", other_priors="normal", second="zeros"),
    Features("hurdle(lognormal)", "horseshoe", second="both"),
    Features("hurdle(gamma)", "ridge", own_prior="cauchy"),
    Features(KNOWN_ERRORS, "horseshoe", other_priors="cauchy", groups="rows", condition="agrees"),
]


@cache
def solved(draw, *arguments):
    case = draw(*arguments)
    answer = case.answer()
    assert answer.trusted
    return case, answer


def assert_evidence(case, answer, method, seed=1):
    found = chibhs.evidence(case.formula, case.data, method=method, seed=seed, **case.options)
    assert_within_error(found, answer.log_evidence, answer.se)


def assert_coefficients(case, answer):
    found = chibhs.fit(case.formula, case.data, seed=1, **case.options)
    assert found.reliable, found.warnings
    for term, row in found.summary().loc[[term for term in case.terms if term != "f"]].iterrows():
        known = answer.coefficients[term]
        assert abs(row["mean"] - known.mean) < 4 * np.hypot(known.se, known.sd / np.sqrt(row["ess"]))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("features", CROSSINGS, ids=named)
def test_each_method_is_right_and_knows_it(features, method):
    assert_evidence(*solved(ordinary, features, ROWS), method)


@pytest.mark.parametrize("features", [each for each in CROSSINGS if each.second != "none"], ids=named)
def test_a_fit_with_a_second_formula_has_the_right_slopes(features):
    assert_coefficients(*solved(ordinary, features, ROWS))


@pytest.mark.parametrize("kind", ["heavy_censoring", "rare_categories", "weibull_outliers", "uneven_studies"])
def test_the_first_design_of_a_hard_kind(kind):
    assert_evidence(*solved(design, kind, 0), "auto")


@pytest.mark.parametrize("method", METHODS)
def test_inflation_and_overdispersion_are_both_counted(method):
    assert_evidence(*solved(design, "zeros_or_spread", 0), method)


def test_inflation_is_found_across_a_deep_valley():
    """Chains settle in overdispersion, which has a twelfth of the mass and a slope of the other sign."""
    case, answer = solved(design, "zeros_or_spread_apart", 3)
    assert_evidence(case, answer, "auto")
    assert_coefficients(case, answer)


@pytest.mark.parametrize("seed", range(8))
def test_a_common_mean_is_tried_at_each_level_of_unequal_variance(seed):
    """One mode is 8 nats below the other, and the seed decides in which the chains settle."""
    assert_evidence(*solved(design, "one_mean_for_all", 6), "auto", seed)
