"""Correlated effects and the regularised horseshoe, in every call and in all that a result can do."""

import copy
import json
import shlex
from itertools import product

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy import stats

import chibhs
from chibhs.codec import decode_array, encode
from chibhs.reporting.saved import checksum
from tests.reports.views import page_rows, words

RUN = {"seed": 1, "jobs": 1}
ROUGH = RUN | {"target_se": 0.2}
SLAB = "regularized_horseshoe(slab_scale=1)"
# As a page or a label of a figure would misread them.
LEVELS = ["<b>[a], b | c</b>", "b]$x^$", "c"]


def simulate():
    """Sixteen subjects, whose slopes of x rise with their intercepts, and so does their level in the first of f."""
    rng = np.random.default_rng(2)
    frame = pd.DataFrame(product(range(16), LEVELS, range(2)), columns=["g", "f", "again"])
    x, z, own = rng.uniform(0, 4, len(frame)), rng.normal(size=len(frame)), rng.normal(size=(16, 2))[frame["g"]]
    y = 0.8 * x + own[:, 0] + (0.7 * own[:, 0] + 0.2 * own[:, 1]) * (x - 2) + rng.normal(0, 0.5, len(frame))
    by_level = own[:, 0] * (1 + frame["f"].map(dict(zip(LEVELS, (0.8, 0, -0.8), strict=True))))
    return frame.assign(g="s" + frame["g"].astype(str), x=x, z=z, y=y, v=by_level + rng.normal(0, 0.5, len(frame)))


DATA = simulate()
NEW = pd.DataFrame({"x": [0.0, 2.0, 4.0, 4.0], "z": 0.0, "g": ["new", "new", "new", "s3"]})
MODEL, INDEPENDENT = "y ~ x + (1 + x | g)", "y ~ x + (1 + x || g)"


@pytest.fixture(scope="module")
def post():
    return chibhs.fit(MODEL, DATA, prior=SLAB, correlation=chibhs.LKJ(eta=1), **RUN)


@pytest.fixture(scope="module")
def by_level():
    return chibhs.fit("v ~ f + (f | g)", DATA, prior="jzs", **RUN)


@pytest.fixture(scope="module")
def table():
    return chibhs.compare([MODEL, INDEPENDENT], DATA, prior=SLAB, **ROUGH)


def assert_interval_of_mixture(predicted, centres, variances, level):
    """Each bound is a quantile of one value for each draw, so the mixture's mass below it has a binomial error."""
    tail = (1 - level) / 2
    se = np.sqrt(tail * (1 - tail) / len(centres))
    for bound, expected in zip(predicted, (tail, 1 - tail), strict=True):
        assert stats.norm.cdf(bound, centres, np.sqrt(variances)).mean() == pytest.approx(expected, abs=4 * se)


@pytest.mark.slow
def test_a_fit_has_the_correlation_and_the_slab(post):
    summary = post.summary()
    assert post.reliable
    assert summary.loc["cor[1, x | g]", "lower"] > 0.3
    assert summary.loc["slab", "mean"] == pytest.approx(post.draws["slab"].mean())
    assert post.draws["cor"].shape == (4000, 1)
    narrow = post.summary(0.5).loc["cor[1, x | g]", ["lower", "upper"]]
    assert list(narrow) == pytest.approx(np.quantile(post.draws["cor"], [0.25, 0.75]))
    printed = post.to_dict()
    assert (printed["correlation"], printed["prior"]) == ("lkj(eta=1)", SLAB)
    assert {"cor[1, x | g]", "slab"} <= printed["parameters"].keys()
    assert "correlation lkj(eta=1)" in " ".join(repr(post).split())


@pytest.mark.slow
def test_a_new_level_has_the_spread_of_its_covariance(post):
    draws, found = post.draws, post.predict(NEW, 0.8)
    (first, second), r = draws["group_sd"].T, draws["cor"][:, 0]
    for row, x in enumerate(NEW["x"][:3]):
        centres, gap = draws["intercept"] + draws["beta"][:, 0] * x, x - DATA["x"].mean()
        variances = first**2 + 2 * r * first * second * gap + (second * gap) ** 2
        assert_interval_of_mixture(found.loc[row, ["lower", "upper"]], centres, variances, 0.8)
        predictive = found.loc[row, ["predictive_lower", "predictive_upper"]]
        assert_interval_of_mixture(predictive, centres, variances + draws["sigma"] ** 2, 0.8)
    # Independent effects would give the two ends of x the same spread.
    widths = found["upper"] - found["lower"]
    assert widths[2] > 2 * widths[0]


@pytest.mark.slow
def test_a_fitted_level_has_its_own_effects(post):
    means, effects = post.summary()["mean"], post.group_effects()["mean"]
    overall = means["Intercept"] + 4 * means["x"]
    own = overall + effects["1 | g[s3]"] + (4 - DATA["x"].mean()) * effects["x | g[s3]"]
    assert post.predict(NEW)["mean"][3] == pytest.approx(own)
    assert list(post.predict(NEW, intervals=False)["mean"][2:]) == pytest.approx([overall, own])
    assert post.predict(NEW[["x"]], population=True)["mean"][3] == pytest.approx(overall)


@pytest.mark.slow
def test_a_factor_has_a_correlation_for_each_level_that_it_names(by_level):
    """A level's effect has 2/3 of the term's variance, and the last one's is minus the sum of the others."""
    draws, found = by_level.draws, by_level.predict({"f": LEVELS, "g": ["new"] * 3}, 0.8)
    assert [name for name in by_level.summary().index if name.startswith("cor")] == [
        f"cor[1, f[{level}] | g]" for level in LEVELS[:2]
    ]
    first, second = (draws["group_sd"] * [1, np.sqrt(2 / 3)]).T
    for row, weights in enumerate([(1, 0), (0, 1), (-1, -1)]):
        variances = first**2 + 2 * (draws["cor"] @ weights) * first * second + second**2
        centres = draws["intercept"] + draws["beta"] @ weights
        assert_interval_of_mixture(found.loc[row, ["lower", "upper"]], centres, variances, 0.8)


@pytest.mark.slow
def test_the_names_of_levels_stay_text(by_level, tmp_path):
    loaded = chibhs.load(by_level.save(tmp_path / "fit.json"))
    assert_frame_equal(loaded.summary(0.5), by_level.summary(0.5))
    names = [f"cor[1, f[{level}] | g]" for level in LEVELS[:2]]
    markup = loaded.report(tmp_path / "fit.html").read_text("utf-8")
    assert "<b>[a]" not in markup
    assert all(name in words(markup) for name in names)
    assert "<b>" not in loaded.to_markdown().replace("\\<", "")
    assert "$x^$" not in loaded.to_latex()
    assert set(names) <= set(pd.read_csv(loaded.save(tmp_path / "fit.csv"))["name"])
    for level in LEVELS[:2]:
        loaded.plot_group_effects(term=f"f[{level}] | g").figure.canvas.draw()
    plt.close("all")


@pytest.mark.slow
def test_the_page_has_the_correlations_among_the_groups(post):
    assert [row[0] for row in page_rows(post._record, "The correlations of the effects")[1:]] == ["cor[1, x | g]"]
    assert [row[0] for row in page_rows(post._record, "The other parameters")[1:]] == ["sigma", "tau", "slab"]


@pytest.mark.slow
def test_arviz_labels_the_correlations(post, by_level):
    pytest.importorskip("arviz")
    posterior = post.to_arviz().posterior
    np.testing.assert_array_equal(posterior["cor"].sel(cor_entry="1, x | g").values.ravel(), post.draws["cor"][:, 0])
    np.testing.assert_array_equal(posterior["slab"].values.ravel(), post.draws["slab"])
    labels = by_level.to_arviz(log_likelihood=False).posterior["cor_entry"].values
    assert list(labels) == [f"1, f[{level}] | g" for level in LEVELS[:2]]


@pytest.mark.slow
def test_one_bar_and_two_are_rows_of_one_table(table, tmp_path):
    models = table.to_dict()["models"]
    assert [(each["formula"], each["correlation"]) for each in models] == [(MODEL, "lkj"), (INDEPENDENT, None)]
    assert table.bayes_factor(0, 1).log > 2
    alone = chibhs.evidence(MODEL, DATA, prior=chibhs.RegularizedHorseshoe(slab_scale=1), seed=2, target_se=0.2)
    assert alone.log_evidence == pytest.approx(models[0]["log_evidence"], abs=4 * np.hypot(alone.se, models[0]["se"]))
    text = words(table.report(tmp_path / "table.html").read_text("utf-8"))
    assert f"The data favour “{MODEL}” over “{INDEPENDENT}”" in text
    assert "lkj" in text


@pytest.mark.slow
@pytest.mark.parametrize("name", ["post", "table"])
def test_a_loaded_result_is_the_same_and_predicts_alike(name, request, tmp_path):
    result = request.getfixturevalue(name)
    loaded = chibhs.load(result.save(tmp_path / "result.json"))
    assert (repr(loaded), loaded.to_dict()) == (repr(result), result.to_dict())
    assert_frame_equal(loaded.predict(NEW), result.predict(NEW), rtol=1e-9)
    np.testing.assert_equal(dict(getattr(loaded, "draws", {})), dict(getattr(result, "draws", {})))


@pytest.fixture(scope="module")
def content(post, tmp_path_factory):
    return json.loads(post.save(tmp_path_factory.mktemp("mixed") / "fit.json").read_text())


def with_first(matrix):
    return lambda stored: [np.concatenate([[matrix], stored[1:]])]


@pytest.mark.slow
@pytest.mark.parametrize(
    "damage",
    [
        lambda stored: [],
        lambda stored: [stored, stored],
        lambda stored: [stored[1:]],
        lambda stored: [stored[:, 0]],
        with_first([[1, 1.2], [1.2, 1]]),
        with_first([[1, 0.5], [-0.5, 1]]),
        with_first([[1.5, 0], [0, 1]]),
        with_first([[1, np.nan], [np.nan, 1]]),
    ],
    ids=["absent", "twice", "short", "flat", "indefinite", "asymmetric", "diagonal", "nan"],
)
def test_damaged_correlations_are_refused_even_with_a_new_checksum(content, damage, tmp_path):
    edited = copy.deepcopy(content)
    (predictor,) = edited["saved"]["mixture"]["predictors"]
    predictor["correlations"] = encode(damage(decode_array(predictor["correlations"][0], "the correlations")))
    (path := tmp_path / "edited.json").write_text(json.dumps(edited | {"sha256": checksum(edited["saved"])}))
    with pytest.raises(chibhs.DataError, match=r"damaged.*correlation"):
        chibhs.load(path)


@pytest.mark.slow
def test_a_chain_and_an_enumeration_agree_and_predict(tmp_path):
    options = {"prior": SLAB, "target_inclusion_se": 0.03, **ROUGH}
    first, second = (
        chibhs.search("y ~ x + z + (x | g)", DATA, strategy=each, **options) for each in ("enumeration", "chain")
    )
    allowed = 4 * np.hypot(first.inclusion_se, second.inclusion_se)
    assert ((first.inclusion - second.inclusion).abs() <= allowed).all()
    for found in (first, second):
        assert all(formula.endswith("(1 + x | g)") for formula in (*found.to_frame()["formula"], found.median_model))
        predicted = chibhs.load(found.save(tmp_path / "search.json")).predict(NEW)
        assert_frame_equal(predicted, found.predict(NEW), rtol=1e-9)
        widths = predicted["upper"] - predicted["lower"]
        assert widths[2] > 2 * widths[0]


@pytest.mark.slow
def test_anova_keeps_the_bracket_in_every_model():
    found = chibhs.anova(MODEL, DATA, correlation="lkj(eta=3)", **ROUGH)
    models = {(each["formula"], each["correlation"]) for each in found.to_dict()["models"]}
    assert models == {(MODEL, "lkj(eta=3)"), ("y ~ 1 + (1 + x | g)", "lkj(eta=3)")}
    assert not [note for note in found.notes if "no random slope" in note]
    assert eval(found.command, {"chibhs": chibhs, "data": DATA}).terms.equals(found.terms)


@pytest.mark.slow
def test_sensitivity_moves_the_global_scale_alone():
    study = chibhs.sensitivity(MODEL, DATA, prior=SLAB, correlation="lkj(eta=3)", multipliers=[1, 10], **ROUGH)
    models = [model for each in study.to_dict()["tables"] for model in each["models"]]
    assert [model["correlation"] for model in models] == ["lkj(eta=3)"] * 4
    assert {model["prior"] for model in models if model["terms"]} == {SLAB, SLAB.replace("(", "(scale=10, ")}


@pytest.mark.slow
def test_the_flags_and_the_recorded_command(run):
    DATA.to_csv("data.csv", index=False)
    NEW.to_csv("new.csv", index=False)
    flags = ["--prior", SLAB, "--correlation", "lkj(eta=1)", "--draws", 200, "--warmup", 20, "--seed", 1, "--json"]
    printed = run("fit", "data.csv", MODEL, *flags, "--out", "fit.json").json()
    assert (printed["prior"], printed["correlation"]) == (SLAB, "lkj(eta=1)")
    assert run("predict", "fit.json", "new.csv").out.count("\n") == len(NEW) + 1
    with pytest.warns(chibhs.UnreliableWarning):
        command = chibhs.load("fit.json").command
    assert run(*shlex.split(command)[1:]).json() == printed
    refused = run("evidence", "data.csv", MODEL, "--correlation", "lkj(eta=0)")
    assert refused.status == 2
    assert "must be positive" in refused.err


@pytest.mark.slow
def test_a_checkpoint_tells_the_bars_and_the_priors_apart(tmp_path):
    def entries(formula, **options):
        chibhs.compare(formula, DATA, checkpoint=tmp_path, **{"prior": "ridge", "target_se": 0.5} | RUN | options)
        return len(list(tmp_path.glob("*.json"))) - 1

    assert [entries(INDEPENDENT), entries(MODEL), entries(MODEL, correlation="lkj(eta=1)")] == [1, 2, 3]
    # Neither the default written out, nor a prior on correlations that the model lacks, makes another model.
    assert [entries(MODEL, correlation=chibhs.LKJ(2)), entries(INDEPENDENT, correlation="lkj(eta=1)")] == [3, 3]
    assert [entries("y ~ x", prior=SLAB), entries("y ~ x", prior="regularized_horseshoe")] == [4, 5]


CALLS = [chibhs.evidence, chibhs.compare, chibhs.search, chibhs.fit, chibhs.sensitivity, chibhs.anova]


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        (MODEL, {"correlation": "lkj(eta=0)"}, chibhs.ModelError, r"must be positive.*write \|\|"),
        (INDEPENDENT, {"correlation": "lkj(-1)"}, chibhs.ModelError, "must be positive"),
        (MODEL, {"correlation": "lkj(eta=inf)"}, chibhs.ModelError, "eta"),
        (MODEL, {"correlation": "wishart"}, chibhs.ModelError, "lkj"),
        (MODEL, {"correlation": chibhs.HalfCauchy(1)}, chibhs.ModelError, "lkj"),
        (MODEL, {"prior": "regularized_horseshoe(slab_scale=0)"}, chibhs.ModelError, "slab_scale"),
        (MODEL, {"prior": "regularized_horseshoe(slab_df=-1)"}, chibhs.ModelError, "slab_df"),
        (MODEL, {"prior": "regularised_horseshoe"}, chibhs.ModelError, "regularized_horseshoe"),
        ("y ~ f + (f | g)", {"subset": "again == 0"}, chibhs.ModelError, r"48 effects for 48 rows.*\(1 \+ f \|\| g\)"),
        ("y ~ x + (f * C(again) * x * z | g)", {}, chibhs.LimitError, r"24 correlated effects.*limit is 20"),
        ("y ~ x + (x | p | g)", {}, chibhs.DataError, r"write \(x \| g\)"),
        ("y ~ x + (x | g) + (z | g)", {}, chibhs.DataError, "two brackets"),
    ],
)
def test_bad_input_is_refused_by_its_cause(call, formula, options, error, message):
    with pytest.raises(error, match=message):
        call(formula, DATA, **options)
