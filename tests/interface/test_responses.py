"""Each further response in every call, and the identities that tie it to other models."""

import json

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from scipy import stats
from scipy.special import expit, gammaln

import chibhs
from tests.files.support import read, written
from tests.files.test_declared import SAMPLES
from tests.files.writers import WRITERS, spss
from tests.support import assert_within_error

LEVELS = ["never", "seldom", "often", "always"]
ROUGH = {"seed": 1, "target_se": 0.2, "jobs": 1}


def simulated(n=90):
    rng = np.random.default_rng(5)
    x, z, codes = rng.normal(size=n), rng.normal(size=n), np.arange(n) % 6
    eta = 0.8 * x + rng.normal(0, 0.4, 6)[codes]
    amount, is_kept = np.exp(eta + rng.normal(0, 0.5, n)), rng.random(n) > expit(z - 1)
    rating = np.digitize(eta + rng.logistic(size=n), [-1, 0, 1.5])
    return pd.DataFrame(
        {
            "x": x,
            "z": z,
            "g": np.array(list("abcdef"))[codes],
            "amount": amount,
            "time": np.minimum(amount, 2),
            "event": amount < 2,
            "spent": amount * is_kept,
            "count": rng.poisson(3 * amount) * is_kept,
            "share": rng.beta(9 * expit(eta), 9 * expit(-eta)),
            "rating": pd.Categorical.from_codes(rating, LEVELS, ordered=True),
            "se": (se := rng.uniform(0.2, 1, n)),
            "effect": eta + rng.normal(0, se),
        }
    )


DATA = simulated()
CASES = {
    "gamma": ("amount", "", {"likelihood": "gamma"}, ["sigma"]),
    "censored": ("Surv(time, event)", "; sigma ~ z", {"likelihood": "weibull"}, ["sigma", "sigma_slopes[z]"]),
    "beta": ("share", "", {"likelihood": "beta"}, ["precision"]),
    "ordinal": ("rating", "", {"likelihood": "ordinal"}, ["cutpoints[never|seldom]", "cutpoints[often|always]"]),
    "inflated": ("count", "; zeros ~ z", {"likelihood": "zero_inflated(negbin)"}, ["size", "zeros", "zeros_slopes[z]"]),
    "hurdle": ("spent", "; zeros ~ z", {"likelihood": "hurdle(lognormal)"}, ["sigma", "zeros", "zeros_slopes[z]"]),
    "known errors": ("effect", "", {"standard_errors": "se"}, []),
}


@pytest.fixture(params=CASES)
def case(request):
    response, second, options, parameters = CASES[request.param]
    return lambda terms: f"{response} ~ {terms}{second}", options, parameters


def assert_it_is_kept_and_shown(result, folder):
    loaded = chibhs.load(result.save(folder / "saved.json"))
    assert repr(loaded) == repr(result)
    assert json.dumps(loaded.to_dict(), allow_nan=False) == json.dumps(result.to_dict())
    assert "<svg" in loaded.report(folder / "page.html").read_text("utf-8")
    return loaded


@pytest.mark.slow
def test_a_fit_predicts_and_is_saved_reported_and_exported(case, tmp_path):
    formula, options, parameters = case
    post = chibhs.fit(formula("x + (1 | g)"), DATA, seed=1, **options)
    summary, rows = post.summary(), DATA[["x", "z", "g", "se"]].head(4).assign(g=["a", "b", "new", "a"])
    assert post.reliable
    assert abs(summary.at["x", "mean"] - 0.8) < 4 * summary.at["x", "sd"]
    assert set(parameters) <= set(summary.index) == set(post.summary(0.5).index)
    assert ("Intercept" in summary.index) == ("Intercept" in repr(post)) == (options.get("likelihood") != "ordinal")
    loaded = assert_it_is_kept_and_shown(post, tmp_path)
    pd.testing.assert_frame_equal(loaded.predict(rows), post.predict(rows))
    exported = post.to_arviz()
    assert np.isfinite(exported["log_likelihood"]["y"].values).all()
    assert {name.partition("[")[0] for name in parameters} <= set(exported["posterior"].data_vars)


@pytest.mark.slow
def test_a_search_agrees_with_the_table_of_its_subsets(case, tmp_path):
    formula, options, _ = case
    found = chibhs.search(
        formula("x + z"), DATA, model_prior="uniform", seed=1, jobs=1, target_inclusion_se=0.01, **options
    )
    table = chibhs.compare([formula(terms) for terms in ("x + z", "z", "x", "1")], DATA, seed=2, jobs=1, **options)
    models = table.to_frame().set_index("position")
    error = np.hypot(found.inclusion_se["z"], models.at[0, "probability_se"])
    assert abs(found.inclusion["z"] - models.loc[[0, 1], "probability"].sum()) < 4 * error + 1e-3
    assert np.isfinite(assert_it_is_kept_and_shown(found, tmp_path).predict(DATA.head(3)).to_numpy()).all()
    assert np.isfinite(assert_it_is_kept_and_shown(table, tmp_path).predict(DATA.head(3)).to_numpy()).all()


@pytest.mark.slow
def test_the_two_signs_of_a_slope_average_to_the_whole(case):
    formula, options, _ = case
    formulas = [formula("x + z") + condition for condition in ("", " where z > 0", " where z < 0")]
    whole, above, below = (chibhs.evidence(each, DATA, seed=1, verify=True, **options) for each in formulas)
    halves = np.logaddexp(above.log_evidence, below.log_evidence) - np.log(2)
    assert_within_error(whole, halves, max(above.se, below.se))


@pytest.mark.slow
def test_the_commands_take_it(case, run):
    formula, options, _ = case
    DATA.to_parquet("data.parquet")
    flags = [word for name, value in options.items() for word in (f"--{name.replace('_', '-')}", value)]
    study = run("sensitivity", "data.parquet", formula("x"), formula("1"), *flags, "--seed", 1, "--jobs", 1, "--json")
    assert study.json()["winners"][study.json()["multipliers"].index(1)] == 0
    assert run("fit", "data.parquet", formula("x"), *flags, "--seed", 1, "--out", "fit.json").status == 0
    assert len(run("predict", "fit.json", "data.parquet").out.splitlines()) == len(DATA) + 1


@pytest.mark.parametrize("response", ["{}", "Surv({}, event)"])
@pytest.mark.parametrize("likelihood", ["lognormal", "gamma", "weibull", "loglogistic"])
def test_a_bayes_factor_against_the_gaussian_has_no_units(response, likelihood):
    def log_factor(column):
        formula = f"{response.format(column)} ~ x + z"
        options = {"likelihoods": [likelihood, "gaussian"], "term_priors": {"z": "flat"}}
        models = chibhs.compare(formula, DATA, **ROUGH, **options).to_frame().set_index("position")
        return models.at[0, "log_evidence"] - models.at[1, "log_evidence"], np.linalg.norm(models["se"])

    (first, first_se), (second, second_se) = log_factor("time"), log_factor("I(time * 1000)")
    assert abs(first - second) < 4 * np.hypot(first_se, second_se) + 1e-9


@pytest.mark.parametrize("prior", ["g", "zellner_siow", "ridge"])
def test_the_lognormal_is_exactly_the_gaussian_of_the_logs(prior):
    logs = np.log(DATA["amount"])
    found = chibhs.evidence("amount ~ x", DATA, likelihood="lognormal", prior=prior)
    expected = chibhs.evidence("log(amount) ~ x", DATA, prior=prior).log_evidence - logs.sum() + logs.mean()
    assert (found.method, found.log_evidence) == ("exact", pytest.approx(expected, abs=1e-8))


@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.parametrize("method", ["auto", "chib", "bridge"])
def test_ratings_alone_are_dirichlet_multinomial(link, method):
    counts = DATA["rating"].value_counts()
    expected = gammaln(4) + gammaln(counts + 1).sum() - gammaln(len(DATA) + 4)
    assert_within_error(
        chibhs.evidence("rating ~ 1", DATA, likelihood=f"ordinal({link})", method=method, seed=1), expected
    )


@pytest.mark.parametrize("method", ["auto", "chib", "bridge"])
def test_a_fixed_effect_meta_analysis_is_one_normal_density(method):
    found = chibhs.evidence("effect ~ 1", DATA, standard_errors="se", intercept="normal(sd=2)", method=method, seed=1)
    assert_within_error(found, stats.multivariate_normal(cov=np.diag(DATA["se"] ** 2) + 4).logpdf(DATA["effect"]))


def test_predicted_categories_and_survival_are_those_of_the_draws():
    rows = pd.DataFrame({"x": [-1.0, 2.0]})
    post = chibhs.fit("rating ~ x", DATA, likelihood="ordinal", seed=1, draws=1600)
    below = expit(post.draws["cutpoints"][:, None] - (post.draws["beta"] * rows["x"].to_numpy())[..., None]).mean(
        axis=0
    )
    found = post.predict(rows)[[f"probability[{level}]" for level in LEVELS]]
    np.testing.assert_allclose(found, np.diff(below, prepend=0, append=1), atol=1e-9)

    post = chibhs.fit("Surv(time, event) ~ x", DATA, likelihood="weibull", seed=1, draws=1600)
    scales = np.exp(post.draws["intercept"][:, None] + post.draws["beta"] * rows["x"].to_numpy())
    expected = stats.weibull_min.sf(1.5, 1 / post.draws["sigma"][:, None], scale=scales).mean(axis=0)
    np.testing.assert_allclose(post.predict(rows, times=[1.5])["survival[1.5]"], expected, atol=1e-9)


@pytest.mark.parametrize("event", ["event", "I(event + 1)", "I(event * 1)", "event == TRUE"])
def test_every_coding_of_the_event_is_the_same_response(event):
    def evidence(response):
        return chibhs.evidence(f"{response} ~ 0", data, likelihood="weibull").log_evidence

    data, ends = DATA.assign(until=DATA["time"].where(DATA["event"])), "Surv(time, until, type='interval2')"
    assert evidence(f"Surv(time, {event})") == pytest.approx(evidence(ends), abs=1e-9)


CODED, LABELS = DATA[["x"]].assign(rating=DATA["rating"].cat.codes + 1.0), {"rating": dict(enumerate(LEVELS, 1))}
FILES = {
    "parquet": lambda: WRITERS["parquet"](DATA[["x", "rating"]]),
    "stata": lambda: written(pyreadstat.write_dta, CODED, variable_value_labels=LABELS),
    "spss": lambda: spss(CODED, variable_value_labels=LABELS),
}


@pytest.mark.parametrize("kind", FILES)
def test_a_file_brings_its_order(kind):
    found, expected = (
        chibhs.evidence("rating ~ x", data, likelihood="ordinal", **ROUGH) for data in (read(FILES[kind]()), DATA)
    )
    assert found.log_evidence == pytest.approx(expected.log_evidence, abs=1e-6)
    assert "'never' < 'seldom' < 'often' < 'always'" in " ".join(found.notes)


def test_an_ordered_factor_of_r_keeps_an_order_that_is_not_that_of_its_numbers():
    table = chibhs.read_table(SAMPLES / "kinds.rds")
    assert "'10' < '2'" in " ".join(chibhs.evidence("grade ~ 1", table, likelihood="ordinal").notes)
