"""The check must flag a wrong model for the right reason, and leave a true one alone."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from scipy.special import expit

import chibhs
from chibhs.sampling.posterior import check
from tests.reports.views import page, page_rows, printed

pytestmark = pytest.mark.filterwarnings("ignore::chibhs.UnreliableWarning")
N = 600
QUICK = {"prior": "normal(sd=3)", "standardize": "sd", "draws": 500, "seed": 1}


def simulated(make, seed=1, n=N):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    return pd.DataFrame({"x": x, "y": make(rng, x), "m": 12, "w": np.exp(-x)})


def overdispersed(rng, x):
    return rng.poisson(np.exp(1 + 0.5 * x) * rng.gamma(1.5, 1 / 1.5, len(x)))


def fan(rng, x):
    return x + np.exp(x / 2) * rng.normal(size=len(x))


def heavy(rng, x):
    return x + rng.standard_t(3, len(x))


def fitted(make, likelihood, **options):
    return chibhs.fit("y ~ x", simulated(make), likelihood=likelihood, **QUICK, **options)


@pytest.mark.parametrize(
    ("make", "likelihood", "options", "statistic", "words"),
    [
        (overdispersed, "poisson", {}, "dispersion", "Try the negbin likelihood"),
        (lambda r, x: r.poisson(np.exp(2 + x / 5)) * (r.random(N) > 0.2), "negbin", {}, "share of zeros", "more zeros"),
        (heavy, "gaussian", {}, "kurtosis", "heavier tails"),
        (lambda r, x: x + r.exponential(size=N), "laplace", {}, "skewness", "skewed to the right"),
        (fan, "gaussian", {}, "spread trend", "grows with the mean"),
        (lambda r, x: x + x**2 / 3 + r.normal(size=N), "gaussian", {}, "curvature", "curves upwards"),
        (lambda r, x: r.binomial(1, expit(x + x**2 - 1)), "logistic", {}, "calibration error", "further from"),
        (lambda r, x: r.binomial(12, expit(x + r.normal(size=N))), "probit", {"trials": "m"}, "dispersion", "group"),
    ],
)
def test_a_wrong_model_is_flagged(make, likelihood, options, statistic, words):
    post = fitted(make, likelihood, **options)
    row = post.predictive_check().loc[statistic]
    assert row.misfit
    assert row.observed > row.upper
    assert words in printed(post._record)


@pytest.mark.parametrize(
    ("make", "likelihood", "options"),
    [
        (overdispersed, "negbin", {}),
        (lambda r, x: r.poisson(np.exp(1 + x) * np.exp(-x)), "poisson", {"offset": "log(w)"}),
        (heavy, "student_t(df=3)", {}),
        (fan, "gaussian", {"weights": "w"}),
        (lambda r, x: r.binomial(1, expit(x)), "logistic", {}),
        (lambda r, x: r.binomial(12, stats.norm.cdf(x / 2)), "probit", {"trials": "m"}),
    ],
)
def test_the_true_model_passes(make, likelihood, options):
    post = fitted(make, likelihood, **options)
    assert len(post.predictive_check()) >= 2
    assert not post.predictive_check().misfit.any()
    assert "finds no misfit" in printed(post._record)


@pytest.mark.slow
def test_true_models_are_seldom_flagged():
    runs, rate = 100, 4 * 2 * check.TAIL
    frames = (simulated(lambda r, x: x + r.normal(size=len(x)), seed, 50) for seed in range(runs))
    found = [chibhs.fit("y ~ x", frame, prior="g", draws=500, seed=1).predictive_check() for frame in frames]
    assert sum(each.misfit.any() for each in found) <= runs * rate + 3 * np.sqrt(runs * rate * (1 - rate))
    # The skewness of residuals hardly depends on the parameters, so its p-value is uniform.
    assert stats.kstest([each.p_value["skewness"] for each in found], "uniform").pvalue > 0.001


def test_many_small_groups_are_not_taken_for_a_misfit():
    rng, g = np.random.default_rng(1), np.repeat(np.arange(150), 4)
    frame = {"g": g, "y": rng.binomial(1, expit(1.5 * rng.normal(size=150)[g]))}
    post = chibhs.fit("y ~ (1 | g)", frame, likelihood="logistic", draws=500, seed=1)
    assert not post.predictive_check().misfit.any()


def test_rows_sorted_by_their_response_are_not_taken_for_a_misfit():
    frame = {"arm": ["a"] * 130 + ["b"] * 170, "y": [0] * 90 + [1] * 40 + [0] * 50 + [1] * 120}
    post = chibhs.fit("y ~ arm", frame, likelihood="logistic", **QUICK)
    assert [each.observed for each in post._record.check.bins] == pytest.approx([40 / 130, 120 / 170])
    assert not post.predictive_check().misfit.any()


def test_the_numbers_are_those_of_the_data_and_of_the_poisson_law():
    frame = simulated(overdispersed)
    post = chibhs.fit("y ~ 1", frame, likelihood="poisson", **QUICK)
    table, bins, mean = post.predictive_check(), post._record.check.bins, frame.y.mean()
    assert list(table.index) == ["dispersion", "share of zeros"]
    assert table.observed.tolist() == pytest.approx([frame.y.var(ddof=0) / mean, (frame.y == 0).mean()], rel=0.01)
    for each in bins[:8]:
        assert each.observed == pytest.approx((frame.y == each.place).mean())
        assert each.lower < stats.poisson.pmf(each.place, mean) < each.upper
    assert sum(each.observed for each in bins) == pytest.approx(1)


def test_it_outlasts_saving_and_is_on_the_page(tmp_path):
    post = fitted(overdispersed, "poisson")
    loaded = chibhs.load(post.save(tmp_path / "fit.json"))
    assert loaded.predictive_check().equals(post.predictive_check())
    *_, inside, outside = loaded.plot_predictive_check(Figure().add_subplot()).lines
    assert 0 in outside.get_xdata()
    assert len(inside.get_xdata()) + len(outside.get_xdata()) == len(post._record.check.bins)
    assert "more dispersion" in page(loaded._record)
    assert page_rows(loaded._record, "against their replicates")[1][0] == "dispersion misfit"


def test_a_large_table_is_sampled_and_the_page_says_so(monkeypatch):
    monkeypatch.setattr(check, "MOST_ROWS", 200)
    post = fitted(overdispersed, "poisson")
    assert post.predictive_check().misfit["dispersion"]
    assert "200 of the 600 rows" in page(post._record)


@pytest.mark.parametrize(
    ("y", "options"),
    [
        ([0, 0, 0, 0], {"likelihood": "negbin"}),
        ([1, 1, 1, 1], {"likelihood": "logistic"}),
        ([0, 0, 0, 0], {"likelihood": "logistic", "trials": [0, 0, 0, 2]}),
        ([0, 3, 10**9, 7], {"likelihood": "negbin"}),
        ([1e100, -2e100, 3e100, 0], {}),
        ([1.0, 2.5, 2.0, 9.0], {"likelihood": "student_t(df=0.05)", "noise": "inverse_gamma(shape=2, scale=2)"}),
    ],
)
def test_extreme_data_give_a_check_that_can_be_saved_and_drawn(y, options, tmp_path):
    post = chibhs.fit("y ~ x", {"y": y, "x": [0, 1, 3, 2]}, draws=100, seed=1, **options)
    assert chibhs.load(post.save(tmp_path / "fit.json")).plot_predictive_check(Figure().add_subplot()).lines


def test_a_fit_of_the_first_format_says_why_it_has_none():
    old = chibhs.load(Path(__file__).parents[1] / "fixtures" / "saved" / "fit-1.json")
    for method in (old.predictive_check, old.plot_predictive_check):
        with pytest.raises(chibhs.ModelError, match=r"version 1.*Run it again"):
            method()


def beside_others(make, n=300, others=3):
    """The fault lies along x, and a strong second predictor hides it from the fitted mean."""
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(rng.normal(size=(n, others)), columns=[f"z{j}" for j in range(others)])
    frame["x"], frame["f"] = rng.uniform(-2, 2, n), rng.choice(list("abcde"), n)
    return frame.assign(y=make(rng, frame))


def loud_middle(rng, d):
    return 9 * d.z0 + (1 + 4 * (d.x.abs() < 1)) * rng.normal(size=len(d))


def loud_level(rng, d):
    return 9 * d.z0 + (1 + 3 * (d.f == "c")) * rng.normal(size=len(d))


def wave(rng, d):
    return 9 * d.z0 + np.sin(3 * d.x) + rng.normal(size=len(d))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "x", "likelihood", "feature", "term"),
    [
        (loud_middle, "x", "gaussian", "spread", "x"),
        (loud_middle, "ns(x, 6)", "gaussian", "spread", "ns(x, 6)"),
        (loud_level, "x", "student_t(df=4)", "spread", "f"),
        (wave, "x", "gaussian", "pattern", "x"),
        (lambda r, d: wave(r, d) + 2 * np.sin(6 * d.x), "ns(x, 4)", "gaussian", "pattern", "ns(x, 4)"),
        (lambda r, d: r.poisson(np.exp(1 + d.z0 / 2 + np.sin(3 * d.x) / 2)), "x", "poisson", "pattern", "x"),
        (lambda r, d: r.binomial(1, expit(d.z0 + 2.5 * np.sin(3 * d.x))), "x", "logistic", "pattern", "x"),
    ],
)
def test_a_fault_along_one_term_is_found_and_the_term_is_named(make, x, likelihood, feature, term, tmp_path):
    post = chibhs.fit(f"y ~ z0 + z1 + {x} + z2 + f", beside_others(make), likelihood=likelihood, draws=500, seed=1)
    loaded = chibhs.load(post.save(tmp_path / "fit.json"))
    row = loaded.predictive_check().loc[f"{feature} along a term"]
    assert (row.misfit, row.term) == (True, term)
    assert f"along {term}" in printed(loaded._record)
    assert loaded.to_dict()["predictive_check"][f"{feature} along a term"]["term"] == term


@pytest.mark.slow
@pytest.mark.parametrize("terms", [2, 40])
def test_more_terms_bring_no_more_false_alarms(terms):
    """Each term has about the chance `rate` of so small a p-value, so 40 tests of their own would give many."""
    runs, rate, alarms = 40, 0.05, 0
    for seed in range(runs):
        rng = np.random.default_rng(seed)
        columns = rng.normal(size=(400, terms))
        found = chibhs.fit(columns, columns[:, 0] + rng.normal(size=400), prior="g", draws=500, seed=1)
        alarms += (found.predictive_check().dropna().p_value < rate).sum()
    assert alarms <= stats.binom.isf(0.001, 2 * runs, rate)


def test_a_slope_that_the_prior_shrinks_is_not_taken_for_a_curve():
    post = chibhs.fit("y ~ x", simulated(lambda r, x: x + r.normal(size=N)), **QUICK | {"prior": "normal(sd=0.03)"})
    assert post.summary()["mean"]["x"] < 0.5
    assert not post.predictive_check().misfit["pattern along a term"]
