"""The t-test against BayesFactor's numbers and against SciPy's noncentral t, and all that it shows and refuses."""

import json
import math
import shlex

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import chibhs
from chibhs.selection.designed.effect_size import EffectLikelihood

PRE = np.array([12.1, 9.8, 11.4, 13.0, 10.2, 12.7, 9.1, 11.9, 10.8, 12.3, 11.1])
POST = np.array([13.4, 9.5, 12.9, 13.6, 11.8, 12.4, 10.7, 13.5, 10.6, 14.0, 11.6])
PAIRS = pd.DataFrame({"pre": PRE, "post": POST})
ARMS = pd.DataFrame({"y": [*POST, *PRE[:7]], "arm": ["new"] * 11 + ["control"] * 7})
# The log Bayes factors that ttestBF of BayesFactor gives. It states relative errors of up to 5e-5.
KNOWN = [
    ("pre ~ 1", {"mu": 10.5}, 0.4462676),
    ("pre ~ 1", {"mu": 12, "scale": 1, "alternative": "less"}, 0.5293084),
    ("I(post - pre) ~ 1", {}, 2.2109532),
    ("I(post - pre) ~ 1", {"alternative": "greater"}, 2.8986775),
    ("I(post - pre) ~ 1", {"alternative": "less"}, -2.3157453),
    ("I(post - pre) ~ 1", {"mu": 0.5, "scale": 0.3}, -0.0590138),
    ("y ~ arm", {}, -0.2314162),
    ("y ~ arm", {"scale": 2**0.5, "alternative": "greater"}, 0.0070778),
    ("y ~ arm", {"alternative": "less"}, -1.5342728),
    # BayesFactor has no mu for two samples, so there 1 was added to the new arm.
    ("y ~ arm", {"mu": -1}, 1.4419139),
]


def ttest(formula, data=None, **options):
    if data is None:
        data = ARMS if formula.startswith("y ") else PAIRS
    return chibhs.ttest(formula, data, seed=1, jobs=1, **options)


def squeezed(text):
    return " ".join(text.split())


@pytest.fixture(scope="module")
def paired():
    return ttest("I(post - pre) ~ 1")


@pytest.mark.parametrize(("formula", "options", "known"), KNOWN)
def test_it_gives_the_numbers_of_bayesfactor(formula, options, known):
    found = ttest(formula, **options)
    assert abs(found.bf10.log - known) < 1e-4 + 4 * found.bf10.log_se
    assert found.bf01.log == -found.bf10.log
    evidences = found.to_frame().set_index("position")["log_evidence"]
    assert evidences[1] - evidences[0] == found.bf10.log
    assert found.by_scale.set_index("scale")["log_bayes_factor"][options.get("scale", 2**-0.5)] == pytest.approx(
        known, abs=2e-4
    )


def test_the_curve_is_the_test_at_other_scales():
    found = ttest("y ~ arm", alternative="greater")
    for scale, value in found.by_scale.to_numpy()[[0, -1]]:
        assert ttest("y ~ arm", alternative="greater", scale=scale).bf10.log == pytest.approx(value, abs=2e-4)


@pytest.mark.parametrize(("alternative", "low", "high"), [("two-sided", -5, 5), ("greater", 0, 5), ("less", -5, 0)])
def test_the_effect_size_against_the_noncentral_t(alternative, low, high):
    found, classical = ttest("y ~ arm", alternative=alternative), stats.ttest_ind(POST, PRE[:7])
    assert (found.to_dict()["t"], found.to_dict()["df"]) == (pytest.approx(classical.statistic), classical.df)
    effects = np.linspace(low, high, 4001)
    likelihood = stats.nct.pdf(classical.statistic, classical.df, effects * math.sqrt(11 * 7 / 18))
    weights = likelihood * stats.cauchy.pdf(effects, scale=2**-0.5)
    mass = integrate.cumulative_trapezoid(weights, effects, initial=0)
    assert list(found.effect_size) == pytest.approx(np.interp([0.5, 0.025, 0.975], mass / mass[-1], effects), abs=2e-4)
    drawn = found._record.ttest.densities
    expected = np.interp([point.effect_size for point in drawn], effects, weights / mass[-1])
    assert [point.posterior for point in drawn] == pytest.approx(expected, abs=1e-3)
    (null,) = (point for point in drawn if point.effect_size == 0)
    assert math.log(null.prior / null.posterior) == pytest.approx(found.bf10.log, abs=2e-4)


@pytest.mark.parametrize(("t", "n"), [(0.0, 2), (1e6, 2), (-40.0, 5), (1e8, 30), (2.0, 10**6), (300.0, 10**6)])
def test_extreme_samples_against_the_integral_over_g(t, n):
    log_g, freedom = np.linspace(-12, 90, 20001), n - 1
    inflation = 1 + n * np.exp(log_g)
    logs = stats.invgamma.logpdf(np.exp(log_g), 0.5, scale=0.5) + log_g - np.log(inflation) / 2
    logs += n / 2 * (np.log1p(t**2 / freedom) - np.log1p(t**2 / freedom / inflation))
    known = logs.max() + math.log(integrate.trapezoid(np.exp(logs - logs.max()), log_g))
    sides = {}
    for alternative in ("two-sided", "greater", "less"):
        points = EffectLikelihood(t, freedom, n, 1.0, alternative).by_scale()
        (sides[alternative],) = (point.log_bayes_factor for point in points if point.scale == 1)
    assert sides["two-sided"] == pytest.approx(known, abs=1e-3)
    assert np.logaddexp(sides["greater"], sides["less"]) - math.log(2) == pytest.approx(known, abs=1e-3)


@pytest.mark.parametrize(
    "labels",
    [
        [0, 1],
        [False, True],
        ["1", "2"],
        ["<b>x</b>", "=1+1"],
        ["$a$", "b ] > `c` and d"],
        pd.Categorical(["a", "z"], ["a", "m", "z"]),
    ],
    ids=str,
)
def test_the_later_level_less_the_earlier_however_they_are_written(labels):
    arms = pd.DataFrame({"y": ARMS["y"], "the arm": pd.Series(labels).take([1] * 11 + [0] * 7).reset_index(drop=True)})
    found = ttest("y ~ `the arm`", arms, scale=2**0.5, alternative="greater")
    assert found.bf10.log == pytest.approx(0.0070778, abs=1e-4)
    assert [(each["name"], each["n"]) for each in found.to_dict()["samples"]] == [
        (str(labels[0]), 7),
        (str(labels[1]), 11),
    ]


def test_rows_with_a_missing_cell_are_dropped_from_both_models_and_from_mu():
    gaps = pd.concat([pd.DataFrame({"y": [99.0, np.nan], "arm": [None, "new"]}), ARMS])
    found = ttest("y ~ arm", gaps, mu=-1)
    assert found.bf10.log == pytest.approx(1.4419139, abs=1e-4)
    assert any("Dropped 2 of 20 rows" in note for note in found.notes)


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("y ~ arm", {"arm": list("abc") * 6}, "'arm' has 3: 'a', 'b', 'c'. Use anova"),
        ("y ~ arm", {"arm": range(18)}, r"18 different numbers.*I\(y - arm\) ~ 1.*independent"),
        ("y ~ arm", {"arm": "a"}, "'arm' has only one value"),
        ("y ~ arm", {"y": [1.0] * 11 + [2.0] * 7}, "'y' is constant within each group of 'arm'"),
        ("y ~ 1", {"y": 0.0}, "'y' is constant"),
        ("I(z - y) ~ 1", {"z": ARMS["y"] + 0.1}, "is constant"),
        ("y ~ arm", {"y": [1.0, *[None] * 16, 2.0]}, "Each group has one value"),
        ("arm ~ y", {}, "needs a response of numbers"),
        ("y ~ arm + z", {"z": range(18)}, "one predictor at most.*'arm', 'z'"),
        ("y ~ arm + (1 | z)", {"z": [1, 2, 3] * 6}, r"no group terms.*as pair"),
        ("y ~ arm where arm[new] > 0", {}, "no condition.*alternative"),
        ("y ~ 0", {}, "its own null"),
        ("y ~ 1 + offset(2)", {}, "its own null"),
        (["y ~ 1", "y ~ arm"], {}, "one formula"),
    ],
)
def test_what_is_no_t_test_is_refused(formula, change, message):
    with pytest.raises(chibhs.DataError, match=message):
        ttest(formula, ARMS.assign(**change))


def test_it_says_the_bayes_factor_plainly(paired):
    assert isinstance(paired, chibhs.Comparison)
    for text in (repr(paired), paired.to_markdown(), paired.to_latex(), paired._repr_html_()):
        assert "The Bayes factor for the alternative over the null is 9.12 (log 2.2110)" in squeezed(text)
        assert "The data favour the alternative" in squeezed(text)
    text = squeezed(repr(ttest("y ~ arm", alternative="less")))
    assert "is 0.216 (log -1.5343). The data favour the null, by a factor of 4.64." in text
    assert "the mean of y for 'new', less that for 'control', is 0. Alternative: it is less than 0." in text


def test_it_comes_back_whole_with_its_page(paired, tmp_path):
    loaded = chibhs.load(paired.save(tmp_path / "test.json"))
    assert (type(loaded), loaded._record, loaded.bf10) == (chibhs.TTest, paired._record, paired.bf10)
    page = loaded.report(tmp_path / "loaded.html").read_text("utf-8")
    assert page == paired.report(tmp_path / "live.html").read_text("utf-8")
    assert 'aria-label="Prior and posterior"' in page
    assert 'aria-label="Bayes factor by scale"' in page


@pytest.mark.parametrize("change", [{"by_scale": []}, {"densities": []}, {"samples": []}, {"alternative": "up"}])
def test_a_damaged_file_is_refused(paired, change, tmp_path):
    content = json.loads((path := paired.save(tmp_path / "test.json")).read_text())
    content["saved"]["record"]["ttest"].update(change)
    path.write_text(json.dumps(content))
    with pytest.raises(chibhs.DataError, match=r"damaged.*t-test"):
        chibhs.load(path)


def test_the_recorded_call_and_command_give_it_again(run):
    found = chibhs.ttest("y ~ arm", ARMS, mu=-1, alternative="greater", method="qmc", jobs=1)
    assert eval(found.command, {"chibhs": chibhs, "data": ARMS})._record == found._record
    ARMS.to_csv("arms.csv", index=False)
    first = run("ttest", "arms.csv", "y ~ arm", "--mu", "-1", "--method", "qmc", "--json", "--out", "t.json").json()
    assert abs(first["log_bf10"] - 1.4419139) < 1e-4 + 4 * first["log_bf10_se"]
    assert run(*shlex.split(chibhs.load("t.json").command)[1:]).json() == first
