from functools import partial
from itertools import product

import numpy as np
import pytest
from scipy.special import comb, softmax

import chibhs
from chibhs.selection.running import runner, tasks
from tests.oracles import gaussian as oracle
from tests.oracles.glm import glm_log_evidence
from tests.selection.support import limit_chunks
from tests.support import simulate

DATA = simulate(30, [0.6, 0.0, 0.4, 0.0])
COLUMNS = DATA.drop(columns="y").to_numpy() - DATA.drop(columns="y").to_numpy().mean(axis=0)
COLUMNS, Y = COLUMNS / np.linalg.norm(COLUMNS, axis=0), DATA["y"].to_numpy()


def posterior(log_evidence, terms):
    """Every subset, and its log weight under the default model prior."""
    models = np.array(list(product([False, True], repeat=terms)))
    return models, np.array([log_evidence(model) for model in models]) - np.log(comb(terms, models.sum(axis=1)))


def g_evidence(model, function=oracle.g_log_evidence):
    return function(COLUMNS[:, model], Y) if model.any() else oracle.intercept_only_log_evidence(Y)


@pytest.mark.parametrize("path", ["one chunk", "many chunks", "listing"])
@pytest.mark.parametrize(
    ("prior", "function"), [("g", oracle.g_log_evidence), ("hyper_g", oracle.hyper_g_log_evidence)]
)
def test_g_priors_match_brute_force(prior, function, path, monkeypatch):
    limit_chunks(monkeypatch, most_bits=15 if path == "one chunk" else 1, doubling_gain=0 if path == "listing" else 30)
    models, log_weights = posterior(lambda model: g_evidence(model, function), 4)
    weights, found = softmax(log_weights), chibhs.search("y ~ .", DATA, prior=prior, top=5, seed=1)
    inclusion = weights @ models
    np.testing.assert_allclose(found.inclusion, inclusion, atol=1e-6)
    np.testing.assert_allclose(found.inclusion_bayes_factors, inclusion / (1 - inclusion), rtol=1e-5)
    np.testing.assert_allclose(found.size, np.bincount(models.sum(axis=1), weights), atol=1e-6)
    np.testing.assert_allclose(found.to_frame()["probability"], np.sort(weights)[::-1][:5], atol=1e-6)
    assert found.to_frame().loc[0, "log_evidence"] == pytest.approx(g_evidence(models[weights.argmax()], function))
    assert found.median_model == f"y ~ {' + '.join(DATA.columns[:4][inclusion > 0.5])}"


def test_factors_heredity_and_limits_agree_between_doubling_and_listing(monkeypatch):
    data, options = DATA.assign(f=list("abc") * 10), {"prior": "g", "always": "x3", "max_terms": 5, "seed": 1}
    limit_chunks(monkeypatch, most_bits=3)
    doubled = chibhs.search("y ~ f * x0 * x2 + x3", data, **options)
    limit_chunks(monkeypatch, doubling_gain=0)
    listed = chibhs.search("y ~ f * x0 * x2 + x3", data, **options)
    np.testing.assert_allclose(doubled.inclusion, listed.inclusion, atol=1e-9)
    for row in doubled.to_frame().head(4).itertuples():
        assert row.log_evidence == pytest.approx(chibhs.evidence(row.formula, data, prior="g").log_evidence)


def test_a_nearly_exact_fit_keeps_its_digits():
    data = DATA.assign(y=DATA["x0"] + 1e-8 * DATA["y"])
    for row in chibhs.search("y ~ .", data, prior="hyper_g", top=4).to_frame().itertuples():
        assert row.log_evidence == pytest.approx(
            chibhs.evidence(row.formula, data, prior="hyper_g").log_evidence, abs=1e-4
        )


def test_more_columns_than_rows_limit_the_terms_under_a_g_prior():
    data = simulate(10, np.append(4.0, np.zeros(14)))
    with pytest.raises(chibhs.ModelError, match="max_terms"):
        chibhs.search("y ~ .", data, prior="g", max_terms=12)
    found = chibhs.search("y ~ .", data, prior="g")
    assert len(found.size) == 5
    assert "at most 4 terms. Set max_terms" in found.notes[0]
    assert chibhs.search("y ~ .", data, prior="g", max_terms=2).inclusion.idxmax() == "x0"


def test_averaged_coefficients_and_predictions_match_the_closed_form():
    X = DATA.drop(columns="y").to_numpy()
    models, log_weights = posterior(g_evidence, 4)
    slopes = np.zeros(4)
    for model, weight in zip(models, softmax(log_weights), strict=True):
        slopes[model] += weight * 30 / 31 * np.linalg.lstsq((X - X.mean(axis=0))[:, model], Y)[0]
    found = chibhs.search("y ~ .", DATA, prior="g", seed=1)
    averaged, predicted = found.coefficients.iloc[1:], found.predict(DATA)
    assert (np.abs(averaged["mean"] - slopes) < 4 * averaged["sd"] / 64).all()
    error = (predicted["upper"] - predicted["lower"]) / 3.92 / 64
    assert (np.abs(predicted["mean"] - Y.mean() - (X - X.mean(axis=0)) @ slopes) < 4 * error).all()


def assert_agrees(found, expected):
    assert found.reliable, found.warnings
    assert found.inclusion_se.max() <= 0.005
    assert (np.abs(found.inclusion - expected) <= 4 * found.inclusion_se + 1e-4).all()


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["enumeration", "chain"])
def test_a_joint_search_matches_quadrature(strategy):
    priors = ("horseshoe", "ridge")
    parts = [posterior(lambda m, p=p: oracle.gaussian_log_evidence(COLUMNS[:, :2][:, m], Y, p), 2) for p in priors]
    weights = softmax([log_weights for _, log_weights in parts])
    found = chibhs.search("y ~ x0 + x1", DATA, priors=priors, strategy=strategy, seed=1)
    assert_agrees(found, weights.sum(axis=0) @ parts[0][0])
    assert (np.abs(found.families["probability"] - weights.sum(axis=1)) <= 4 * found.families["se"] + 1e-4).all()
    best = found.to_frame().iloc[0]
    assert abs(best["probability"] - weights.max()) <= 4 * best["probability_se"] + 1e-4


def test_a_logistic_search_matches_quadrature():
    binary = (Y > 0) * 1.0
    models, log_weights = posterior(lambda m: glm_log_evidence(COLUMNS[:, :1][:, m], binary, "logistic"), 1)
    assert_agrees(chibhs.search(COLUMNS[:, :1], binary, likelihood="logistic", seed=1), softmax(log_weights) @ models)


@pytest.fixture
def estimates(monkeypatch):
    """The model, options and result of every estimate that is made."""
    made, estimate = [], tasks.estimate

    def recording(model, options, progress):
        made.append((model.design.formula, options, estimate(model, options, progress)))
        return made[-1][2]

    monkeypatch.setattr(tasks, "estimate", recording)
    return made


def test_draws_go_to_the_models_that_matter_and_the_winner_gets_fresh_ones(estimates):
    data = simulate(60, [2.0, 0.0, 1.0])
    best = chibhs.search("y ~ .", data, top=1, jobs=1, seed=1).to_frame().iloc[0]
    assert not any(options.rough for _, options, _ in estimates)
    assert all("x0" in formula for formula, _, _ in estimates)
    own = [(options.stream, found.log_evidence) for formula, options, found in estimates if formula == best["formula"]]
    assert len(own) == len(dict(own)) >= 2
    assert own[-1] == ("winner", best["log_evidence"])


def test_a_failed_subset_is_a_marked_row(monkeypatch):
    estimate = tasks.estimate
    monkeypatch.setattr(
        tasks, "estimate", lambda model, *rest: 1 / 0 if model.design.p == 2 else estimate(model, *rest)
    )
    found = chibhs.search("y ~ x0 + x2", DATA, prior="ridge", jobs=1, seed=1)
    rows = found.to_frame()
    assert "ZeroDivisionError" in rows["warnings"].iloc[-1]
    assert rows["probability"].sum() == pytest.approx(1)
    assert "1 of all 4 subsets failed, and the probabilities leave" in found.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "fraction"),
    [
        ({"prior": "g"}, 0.4),
        ({}, 0.3),
        ({}, 0.65),
        ({"priors": ["g", "ridge", "lasso"]}, 0.4),
        ({"strategy": "chain"}, 0.3),
        ({"strategy": "chain"}, 0.75),
    ],
)
def test_ctrl_c_shows_what_is_finished(options, fraction, monkeypatch, tmp_path):
    def interrupt(done):
        if fraction < done < 1:
            raise KeyboardInterrupt

    limit_chunks(monkeypatch, most_bits=2)
    monkeypatch.setattr(runner, "Dispatch", partial(runner.Dispatch, report_seconds=0))
    found = chibhs.search("y ~ .", DATA, jobs=1, seed=1, progress=interrupt, **options)
    assert found.interrupted
    assert found.warnings
    assert found.inclusion.between(0, 1).all()
    assert repr(chibhs.load(found.save(tmp_path / "found.json"))) == repr(found)
    assert "interrupted" in found.report(tmp_path / "found.html").read_text("utf-8")


def test_a_search_resumes_from_its_checkpoint(tmp_path, estimates):
    first = chibhs.search("y ~ x0 + x1", DATA, checkpoint=tmp_path, jobs=1)
    made = len(estimates)
    second = chibhs.search("y ~ x0 + x1", DATA, checkpoint=tmp_path, jobs=1)
    assert len(estimates) == made > 0
    assert second.to_dict() == first.to_dict()
