"""What `fit`, `predict` and `search` report for designs, against the oracle's weighted points."""

from itertools import compress, product

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logsumexp, softmax

import chibhs
from tests.designs.study import STUDY, cases, oracle

pytestmark = pytest.mark.slow

DRAWS, LEVEL = 8000, 0.8
SITES = ("10", "2", "7")
INTERCEPTS = {f"1 | site[{site}]": f"(1 | site)[{site}]" for site in SITES}


def fit(formula, **options):
    post = chibhs.fit(formula, STUDY, draws=DRAWS, seed=1, jobs=1, **options)
    assert post.reliable, post.warnings
    return post


def assert_same_law(row, expected, values):
    """By the chance below each end of the interval, since a scale may have no moments."""
    for end, chance in (("lower", (1 - LEVEL) / 2), ("upper", (1 + LEVEL) / 2)):
        found, se = expected.mean(1.0 * (values < row[end]))
        assert abs(found - chance) < 4 * np.hypot(se, np.sqrt(chance * (1 - chance) / row["ess"])), (row.name, end)


def assert_same_mean(row, expected, values):
    mean, se = expected.mean(values)
    assert abs(row["mean"] - mean) < 4 * np.hypot(se, row["sd"] / np.sqrt(row["ess"])), row.name


@cases(
    ("y ~ x + arm + (1 | site) + (1 | rater)", {"weights": "w"}),
    ("y ~ x + arm + (1 | site)", {"prior": "jzs", "intercept": "cauchy(scale=1)"}),
    ("y ~ x + age + arm + (1 | site)", {"prior": "hyper_g_n", "term_priors": {"age": "flat"}}),
    ("y ~ x + arm + (1 | site) where x < 0", {"prior": "ridge", "region": [({"x": 1}, -np.inf, 0)]}),
    ("wins ~ x + arm + (1 | site)", {"likelihood": "logistic", "trials": "trials"}),
    ("visits ~ x + arm + (1 | site)", {"likelihood": "poisson", "offset": "exposure", "prior": "jzs"}),
)
def test_the_coefficients_group_sds_and_effects(formula, options):
    expected = oracle(formula, **options)
    post = fit(formula, **{name: value for name, value in options.items() if name != "region"})
    summary, effects = post.summary(LEVEL), post.group_effects(LEVEL)
    for name in ("Intercept", "x", "arm[a]", "arm[b]"):
        assert_same_law(summary.loc[name], expected, expected.values(name.lower()))
    sigma = expected.scales("sigma") if "sigma" in summary.index else 1.0
    assert_same_law(summary.loc["sd(1 | site)"], expected, sigma * expected.scales("(1 | site)"))
    for name, own in INTERCEPTS.items():
        assert_same_mean(effects.loc[name], expected, expected.values(own))


@pytest.mark.parametrize("standardize", ["length", "center", "none"])
def test_random_slopes_are_in_the_datas_units(standardize):
    expected = oracle("y ~ x + (1 | site) + (0 + x | site)", standardize=standardize)
    post = fit("y ~ x + (x || site)", standardize=standardize)
    sd = expected.scales("(0 + x | site)") * expected.scales("sigma")
    unit = STUDY["x"].std() if standardize == "length" else 1.0
    assert_same_law(post.summary(LEVEL).loc["sd(x | site)"], expected, sd / unit)
    for site in SITES:
        row = post.group_effects(LEVEL).loc[f"x | site[{site}]"]
        assert_same_law(row, expected, expected.values(f"(0 + x | site)[{site}]"))


def assert_chances(post, expected, row, prefix, cdf):
    """`cdf` gives, at each of the oracle's points, the chance of lying below a value."""
    draws = post.summary()["ess"].min()
    for end, chance in (("lower", (1 - LEVEL) / 2), ("upper", (1 + LEVEL) / 2)):
        found, se = expected.mean(cdf(row[prefix + end]))
        assert abs(found - chance) < 4 * np.hypot(se, np.sqrt(chance * (1 - chance) / draws)), (row.name, prefix + end)


def test_gaussian_predictions_for_known_and_new_levels():
    expected = oracle("y ~ x + (1 | site) + (0 + x | site) + (1 | rater)", weights="w")
    post = fit("y ~ x + (x || site) + (1 | rater)", weights="w")
    new = pd.DataFrame({"site": [2, 99, 7, 99], "rater": ["Bo", "Bo", "new", "new"], "x": [9.0, -4, 2, 9]})
    new["w"] = [1.0, 30, 10, 3]
    sigma, centre, unit = expected.scales("sigma"), STUDY["x"].mean(), STUDY["x"].std()
    for given, (_, row) in zip(new.itertuples(), post.predict(new, LEVEL, seed=1).iterrows(), strict=True):
        mean, variance = expected.values("intercept") + given.x * expected.values("x"), 1e-20
        parts = [("(1 | site)", given.site, 1.0, 1.0), ("(1 | rater)", given.rater, 1.0, 1.0)]
        for term, level, value, scale in [*parts, ("(0 + x | site)", given.site, given.x - centre, unit)]:
            if level in (99, "new"):
                variance += (expected.scales(term) * sigma * value / scale) ** 2
            else:
                mean = mean + value * expected.values(f"{term}[{level}]")
        noise = sigma**2 * STUDY["w"].mean() / given.w
        assert_chances(post, expected, row, "", stats.norm(mean, np.sqrt(variance)).cdf)
        assert_chances(post, expected, row, "predictive_", stats.norm(mean, np.sqrt(variance + noise)).cdf)


def test_a_logistic_prediction_for_a_new_level_averages_over_its_effect():
    options = {"likelihood": "logistic", "trials": "trials"}
    expected, post = oracle("wins ~ x + (1 | site)", **options), fit("wins ~ x + (1 | site)", **options)
    row = post.predict(pd.DataFrame({"site": [99], "x": [8.0], "trials": [1]}), LEVEL, seed=1).iloc[0]
    eta, sd = expected.values("intercept") + 8 * expected.values("x"), expected.scales("(1 | site)")
    assert_chances(post, expected, row, "", lambda end: stats.norm.cdf(stats.logistic.ppf(end), eta, sd))
    chances = expit(eta[:, None] + sd[:, None] * stats.norm.ppf((np.arange(200) + 0.5) / 200))
    mean, se = expected.mean(chances.mean(axis=1))
    variance = expected.mean((chances**2).mean(axis=1))[0] - mean**2
    assert abs(row["mean"] - mean) < 4 * np.hypot(se, np.sqrt(variance / post.summary()["ess"].min()))


@cases(
    ("y ~ x + age + arm + (1 | site)", {}),
    ("y ~ x + sex + arm + (1 | site) + (1 | rater)", {"prior": "jzs", "weights": "w"}),
    ("y ~ x + age + sex + (1 | site)", {"prior": "hyper_g", "term_priors": {"age": "flat", "sex": "cauchy(scale=1)"}}),
    ("won ~ x + sex + (1 | site)", {"likelihood": "logistic"}),
    ("visits ~ x + (1 | site)", {"likelihood": "poisson", "prior": "jzs"}),
)
def test_a_search_against_every_subset_in_turn(formula, options):
    assert_right_search(formula, options, ("enumeration", "chain"))


@cases(
    ("y ~ x + age + (1 | site) + (0 + x | site)", {"prior": "zellner_siow"}),
    ("y ~ x + age + sex", {"prior": "jzs", "intercept": "cauchy(scale=1)"}),
)
def test_a_search_in_which_each_subset_has_a_prior_of_its_own(formula, options):
    assert_right_search(formula, options, ("auto",))


def assert_right_search(formula, options, strategies):
    response, written = formula.split(" ~ ")
    written = written.replace("0 + ", "0+").split(" + ")
    flat = [term for term, prior in options.get("term_priors", {}).items() if prior == "flat"]
    kept = [term.replace("0+", "0 + ") for term in written if "|" in term or term in flat]
    terms = [term for term in written if "|" not in term and term not in flat]
    subsets = np.array(list(product([False, True], repeat=len(terms))))
    formulas = [f"{response} ~ {' + '.join(['1', *compress(terms, subset), *kept])}" for subset in subsets]
    each = [oracle(own, points=256, **options) for own in formulas]
    logs, errors = np.array([[own.log_evidence, own.se] for own in each]).T
    shares = softmax(logs)
    inclusion = shares @ subsets
    inclusion_se = np.linalg.norm((shares * errors)[:, None] * (subsets - inclusion), axis=0)

    for strategy in strategies:
        settings = {"model_prior": "uniform", "target_inclusion_se": 0.01, "top": 2, "seed": 1, "jobs": 1}
        found = chibhs.search(formula, STUDY, strategy=strategy, always=flat, **settings, **options)
        assert found.reliable, found.warnings
        table, best = found.terms.loc[terms], found.to_frame().iloc[0]
        assert (np.abs(table["probability"] - inclusion) < 4 * np.hypot(table["se"], inclusion_se)).all(), strategy
        factors = [logsumexp(logs[has]) - logsumexp(logs[~has]) for has in subsets.T]
        limits = 4 * np.hypot(table["matched_log_bayes_factor_se"], errors.max())
        assert (np.abs(table["matched_log_bayes_factor"] - factors) < limits).all(), strategy
        named = best["formula"].split(" ~ ")[1].split(" + ")
        index = (subsets == np.isin(terms, named)).all(axis=1).argmax()
        assert ("|" in best["formula"]) == ("|" in formula)
        assert abs(best["log_evidence"] - logs[index]) < 4 * np.hypot(best["se"], errors[index]), strategy
