"""The check of each kind of response passes its true model, and names the change that cures a wrong one."""

import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from scipy.special import expit

import chibhs
from chibhs.data.design import Bounds
from chibhs.model.likelihoods.base import Likelihood
from chibhs.model.likelihoods.gamma import Gamma
from chibhs.reporting.page import render_report
from chibhs.reporting.remedies import remedy
from chibhs.sampling.posterior.check import TAIL, Statistic
from chibhs.sampling.posterior.checking.censoring import censored_alike
from chibhs.sampling.posterior.checking.curves import survival_curves
from chibhs.sampling.posterior.checking.quantiles import Moments
from tests.reports.misfits import CASES, LABELS, TRUE, WRONG, data_of, fit_of, is_advised
from tests.reports.records import PROVENANCE
from tests.reports.views import page, printed

pytestmark = pytest.mark.filterwarnings("ignore::chibhs.UnreliableWarning")
QUICK = {"prior": "normal(sd=3)", "standardize": "sd", "draws": 500, "seed": 1}
# The most that the statistics' tails add up to.
FALSE_ALARMS = 13 * TAIL
fitted = cache(fit_of)


def axes(post):
    return post.plot_predictive_check(Figure().add_subplot())


def advice(formula, data, **options):
    return chibhs.fit(formula, data, **QUICK | options).to_dict()["predictive_advice"]


@pytest.mark.slow
def test_true_models_are_seldom_flagged():
    flagged = [(name, seed) for name in TRUE for seed in (1, 2) if fitted(name, "", seed)._record.check.misfits]
    assert len(flagged) <= stats.binom.isf(0.01, 2 * len(TRUE), FALSE_ALARMS), flagged
    assert len(dict(flagged)) == len(flagged)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "model"), WRONG)
def test_a_wrong_model_usually_gets_the_right_advice(name, model):
    def is_right(seed):
        return is_advised(fitted(name, model, seed), name, model)

    first, second = is_right(1), is_right(2)
    assert (first and second) or (first != second and is_right(3))


@pytest.mark.parametrize(
    ("name", "model", "caption"),
    [
        ("extra zeros", "poisson", "hanging rootogram"),
        ("polarised ratings", "ordinal", "Each category's share"),
        ("weibull, right", "lognormal", "Kaplan and Meier"),
        ("lognormal", "gamma", "quantile residuals"),
        ("amounts", "hurdle(gamma)", "of the positive responses"),
        ("many effects", "y ~ 1", "in units of standard error"),
    ],
)
def test_the_advice_outlasts_saving_and_is_in_print_and_on_the_page(name, model, caption, tmp_path):
    post = fitted(name, model, 1)
    loaded = chibhs.load(post.save(tmp_path / "fit.json"))
    assert loaded._record.check == post._record.check
    assert is_advised(loaded, name, model)
    said = json.loads((tmp_path / "fit.json").read_text("utf-8"))["predictive_advice"]
    assert said in printed(loaded._record)
    assert said in page(loaded._record)
    assert caption in page(loaded._record)


def test_a_model_that_fits_gets_no_advice():
    post = fitted("dispersed counts", "", 1)
    assert post.to_dict()["predictive_advice"] is None
    assert post._record.check.cures == ()


def test_a_likelihood_that_declares_no_tails_is_still_checked(monkeypatch):
    exact = fitted("gamma, weights", "", 1).predictive_check()
    monkeypatch.setattr(Gamma, "log_tail", Likelihood.log_tail)
    assert fit_of("lognormal", "gamma").predictive_check().misfit["skewness"]
    # Under the true model, the ranks give each statistic to within a standard deviation of its replicates.
    gaps = fit_of("gamma, weights").predictive_check().observed - exact.observed
    assert (gaps.abs() < (exact.upper - exact.lower) / 4).all()


def test_a_gain_is_that_of_the_maximised_likelihoods():
    y = data_of("lognormal").y
    post = chibhs.fit("y ~ 1", {"y": y}, likelihood="gamma", **QUICK)
    heights = [law.logpdf(y, *law.fit(y, floc=0)).sum() for law in (stats.lognorm, stats.gamma)]
    (gain,) = (cure.gain for cure in post._record.check.cures if cure.spelling == "lognormal")
    assert gain == pytest.approx(heights[0] - heights[1], abs=0.01)


def test_an_unequal_spread_is_charged_for_its_parameter():
    frame = data_of("unequal spread")
    (cure,) = chibhs.fit("y ~ g", frame, **QUICK)._record.check.cures
    residuals = frame.y - frame.groupby("g").y.transform("mean")
    apart = (residuals**2).groupby(frame.g).transform("mean")
    gain = np.log((residuals**2).mean() / apart).sum() / 2 - np.log(len(frame)) / 2
    assert (cure.parameter, cure.spelling, cure.gain) == ("sigma", "g", pytest.approx(gain, abs=0.01))


def test_the_advice_does_not_depend_on_the_units():
    frame = data_of("lognormal")
    usual, scaled = (chibhs.fit("y ~ x", frame.assign(y=unit * frame.y), prior="g", seed=1) for unit in (1, 1e-9))
    first, second = usual._record.check.cures[0], scaled._record.check.cures[0]
    assert (first.spelling, first.gain) == (second.spelling, pytest.approx(second.gain, abs=0.05))


def test_a_rival_that_would_change_the_meaning_of_an_offset_is_not_named():
    frame = data_of("lognormal")
    assert "log" in advice("y ~ x", frame)
    assert "student_t" in advice("y ~ x + offset(w)", frame)


def test_a_spread_that_rises_and_falls_gets_a_curve_in_the_second_formula():
    frame = data_of("lognormal")
    frame["y"] = np.random.default_rng(1).normal(size=len(frame)) * np.where(frame.x.abs() < 0.5, 4, 1)
    assert advice("y ~ x", frame).startswith("Try the second formula '; sigma ~ ns(x, 4)'")
    assert advice("y ~ x; sigma ~ g", frame).startswith("Try ns(x, 4) in the formula for sigma")


def test_a_missing_curve_is_not_blamed_on_the_likelihood():
    frame = data_of("lognormal")
    frame["y"] = 5 + frame.x + frame.x**2 + np.random.default_rng(1).normal(size=len(frame))
    assert advice("y ~ x", frame).startswith("Try a curve")


def test_zeros_and_ones_name_the_logistic_likelihood():
    frame = data_of("lognormal")
    frame["y"] = np.random.default_rng(1).binomial(1, expit(frame.x - 1))
    assert advice("y ~ x", frame).startswith("Try the logistic likelihood. It is for another kind of response")


def test_polarised_ratings_are_not_blamed_on_the_link():
    assert advice("y ~ x + g", data_of("polarised ratings"), likelihood="ordinal(link=probit)").startswith("No one")


def test_heterogeneity_is_cochrans_statistic():
    frame = data_of("many effects")
    mean = np.average(frame.y, weights=frame.se**-2)
    cochran = (((frame.y - mean) / frame.se) ** 2).sum()
    # A draw's distance from the weighted mean adds a chi-square of one degree of freedom.
    expected = (cochran + stats.chi2.median(1)) / len(frame)
    observed = fitted("many effects", "y ~ 1", 1).predictive_check().observed["heterogeneity"]
    assert observed == pytest.approx(expected, abs=0.02)
    assert "not standard deviations" in advice("y ~ 1", frame.assign(se=20 * frame.se), standard_errors="se")


def test_a_fit_saved_with_no_refits_gets_advice_from_its_statistics():
    old = chibhs.load(Path(__file__).parents[1] / "fixtures" / "saved" / "fit-4.json")._record

    def said(name, p_value):
        check = replace(old.check, kind="count", statistics=(Statistic(name, 1, 0, 2, p_value),))
        return remedy(replace(old, check=check, model=replace(old.model, likelihood="poisson")))

    assert said("dispersion", 0) == "Try the negbin likelihood."
    assert said("share of zeros", 0) == "Try the zero_inflated(poisson) likelihood."
    assert said("share of zeros", 1) == "Try the hurdle(poisson) likelihood."


def test_the_rootogram_hangs_the_data_from_the_expected_counts():
    y = data_of("extra zeros").y
    ax = axes(chibhs.fit("y ~ 1", {"y": y}, likelihood="poisson", **QUICK))
    for count, bar in enumerate(ax.containers[0][:5]):
        assert bar.get_y() ** 2 == pytest.approx(len(y) * stats.poisson.pmf(count, y.mean()), rel=0.05)
        assert bar.get_height() ** 2 == pytest.approx((y == count).sum())
    assert f"Zeros are {(y == 0).mean():.1%} of the data" in ax.get_title("left")


def test_zero_has_a_bin_of_its_own_among_large_counts():
    y = 9 * data_of("both").y
    zero, *others = chibhs.fit("y ~ 1", {"y": y}, likelihood="negbin", **QUICK)._record.check.bins
    assert (zero.label, zero.observed) == ("0", pytest.approx((y == 0).mean()))
    for each in others[:-1]:
        assert each.observed == pytest.approx(y.between(*map(int, each.label.split("\N{EN DASH}"))).mean())


def test_ratings_keep_their_labels_as_text():
    post, frame = fitted("polarised ratings", "ordinal", 1), data_of("polarised ratings")
    shares = {each.label: each.observed for each in post._record.check.bins if not each.part}
    assert shares == pytest.approx(frame.y.value_counts(normalize=True).to_dict())
    ticks = axes(post).get_xticklabels()
    assert [tick.get_text() for tick in ticks] == LABELS
    assert not any(tick.get_parse_math() for tick in ticks)
    assert "<b>often" not in render_report(post._record, PROVENANCE, None)
    low, _, high = (each.observed for each in post._record.check.bins if each.part and each.label == "always")
    assert low < shares["always"] < high


def curve(bounds):
    bins = survival_curves(bounds, Bounds(*(np.tile(end, (2, 1)) for end in bounds)), is_positive=False)
    return np.array([(each.place, each.observed) for each in bins]).T


def test_the_curves_are_kaplan_and_meiers_on_either_side():
    frame = data_of("weibull, right").round()
    law = stats.ecdf(stats.CensoredData.right_censored(frame.y, ~frame.seen)).sf
    lower, upper = frame.y.to_numpy(), np.where(frame.seen, frame.y, np.inf)
    places, above = curve(Bounds(lower, upper))
    assert above == pytest.approx(law.evaluate(places))
    places, above = curve(Bounds(-upper, -lower))
    assert above == pytest.approx(1 - law.evaluate(-places - 1e-6))


def test_turnbulls_curve_for_one_visit_is_the_isotonic_regression():
    from scipy.optimize import isotonic_regression

    rng = np.random.default_rng(1)
    visits = rng.integers(1, 13, 300).astype(float)
    is_later = rng.exponential(6, 300) > visits
    places, above = curve(Bounds(np.where(is_later, visits, -np.inf), np.where(is_later, np.inf, visits)))
    later = pd.Series(is_later).groupby(visits).agg(["mean", "size"])
    expected = isotonic_regression(later["mean"], weights=later["size"], increasing=False).x
    assert above[np.isin(places, later.index)] == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("name", ["weibull, right", "lognormal, intervals", "weibull, seen once", "tobit"])
def test_replicates_are_censored_as_the_data_are(name):
    frame, rng = data_of(name), np.random.default_rng(1)
    if "end" in frame:
        data = Bounds(frame.y.fillna(-np.inf).to_numpy(), frame.end.fillna(np.inf).to_numpy())
    else:
        other = np.where(frame.seen, frame.y, -np.inf if name == "tobit" else np.inf)
        data = Bounds(np.minimum(frame.y, other).to_numpy(), np.maximum(frame.y, other).to_numpy())
    # The same rows, with responses that are made afresh and seen whole.
    logs = {"weibull": lambda size: 2 + frame.x.to_numpy() / 2 - 0.8 * rng.gumbel(size=size)}.get(
        CASES[name].likelihood, lambda size: 2 + frame.x.to_numpy() / 2 + rng.normal(size=size)
    )((50, len(frame)))
    values = 0.5 + frame.x.to_numpy() + rng.normal(size=logs.shape) if name == "tobit" else np.exp(logs)
    alike = censored_alike(rng, data, values, is_positive=name != "tobit")
    assert ((alike.lower <= values) & (values <= alike.upper)).all()
    for theirs, ours in zip((*np.isinf(data), data.is_exact), (*np.isinf(alike), alike.is_exact), strict=True):
        assert ours.mean() == pytest.approx(theirs.mean(), abs=3 * 0.5 / np.sqrt(len(frame)))


@pytest.mark.parametrize(("low", "high"), [(-6, 0.3), (1.5, 6), (-0.4, 0.9), (4, 5), (2, 2.0001)])
def test_the_moments_are_those_of_a_truncated_normal(low, high):
    first, second, third, fourth = (
        stats.norm.expect(lambda z, k=k: z**k, lb=low, ub=high, conditional=True) for k in range(1, 5)
    )
    found = Moments.between(np.full((1, 1), float(low)), np.full((1, 1), float(high)))
    expected = [first, second - 1, third - 3 * first, fourth - 6 * second + 3]
    assert [each.item() for each in found] == pytest.approx(expected, rel=1e-5)


PROPER = {"noise": "inverse_gamma(shape=2, scale=2)", "intercept": "normal(sd=5)"}


@pytest.mark.parametrize(
    ("formula", "y", "options"),
    [
        ("y ~ x", [0, 0, 0, 0, 0, 0], {"likelihood": "hurdle(negbin)"}),
        ("y ~ x", [0, 0, 0, 0, 0, 0], {"likelihood": "hurdle(gamma)", **PROPER}),
        ("y ~ x", [0, 0, 0, 0, 0, 2.5], {"likelihood": "hurdle(lognormal)", **PROPER}),
        ("y ~ x", [0, 3, 10**9, 7, 0, 0], {"likelihood": "poisson"}),
        ("y ~ x", [1e-20, 1, 1e20, 7, 2, 3], {"likelihood": "gamma"}),
        ("y ~ x", [1e-200, 0.5, 1 - 1e-15, 0.1, 0.2, 0.3], {"likelihood": "beta"}),
        ("y ~ 1", [1, 1, 2, 2, 3, 3], {"likelihood": "ordinal"}),
        ("y ~ x", [1, 1, 1, 2, 2, 2], {"likelihood": "ordinal(link=probit)"}),
        ("Surv(y, z < 0) ~ 1", [5, 5, 5, 5, 5, 5], {"likelihood": "weibull", **PROPER}),
        ("Surv(y, z < 4) ~ x", [1e-8, 1e-3, 1, 1e3, 1e8, 2], {"likelihood": "gamma"}),
        ('Surv(y, z < 4, type="left") ~ x', [0, 2, 1, 4, 3, 2], {"likelihood": "hurdle(lognormal)", **PROPER}),
        ('Surv(y, y + 1, type="interval2") ~ x', [-1e9, 2, 1, 4, 3, 2], {"likelihood": "student_t(df=1)"}),
    ],
)
def test_extreme_data_give_a_check_that_can_be_saved_and_drawn(formula, y, options, tmp_path):
    post = chibhs.fit(formula, {"y": y, "x": [0, 1, 3, 2, 5, 4], "z": range(6)}, draws=100, seed=1, **options)
    loaded = chibhs.load(post.save(tmp_path / "fit.json"))
    assert axes(loaded).lines
    assert "replicates" in page(loaded._record)
