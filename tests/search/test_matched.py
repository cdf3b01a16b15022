"""The matched Bayes factor against its definition, summed pair by pair over evidences from the oracles."""

from itertools import combinations

import numpy as np
import pytest
from scipy.special import betaln, logsumexp

import chibhs
from chibhs.selection.running import tasks
from tests.oracles import gaussian as oracle
from tests.oracles.glm import glm_log_evidence
from tests.selection.support import limit_chunks
from tests.support import simulate

pytestmark = pytest.mark.slow

DATA = simulate(40, [0.9, 0.0, 0.4, 0.0])
MAIN = ("x0", "x1", "x2", "x3")
CROSSED = (*MAIN, "x0:x1", "x0:x2", "x1:x2", "x0:x1:x2")
MODEL_PRIORS = {
    "uniform": lambda k, free: 0.0,
    "bernoulli(0.2)": lambda k, free: k * np.log(0.25),
    "beta_binomial": lambda k, free: betaln(1 + k, 1 + free - k),
    "beta_binomial(2, 0.5)": lambda k, free: betaln(2 + k, 0.5 + free - k),
}


def columns_of(model, data):
    centred = data - data.mean()
    columns = np.array([centred[term.split(":")].prod(axis=1) for term in sorted(model)]).reshape(-1, len(data)).T
    columns = columns - columns.mean(axis=0)
    return columns / np.linalg.norm(columns, axis=0)


def log_evidence(model, data, prior):
    X, y = columns_of(model, data), data["y"].to_numpy()
    if prior in ("logistic", "poisson"):
        return glm_log_evidence(X, y, prior)
    if not model:
        return oracle.intercept_only_log_evidence(y)
    if prior in ("g", "hyper_g"):
        return {"g": oracle.g_log_evidence, "hyper_g": oracle.hyper_g_log_evidence}[prior](X, y)
    return oracle.gaussian_log_evidence(X, y, prior)


def by_definition(terms, data, priors, model_prior="beta_binomial", always=(), max_terms=99, heredity=True):
    def is_allowed(model):
        parts = [(set(a.split(":")), set(b.split(":"))) for a in model for b in set(terms) - model]
        is_whole = not (heredity and any(absent < held for held, absent in parts))
        return is_whole and set(always) <= model and len(model) <= max_terms

    subsets = [frozenset(chosen) for size in range(len(terms) + 1) for chosen in combinations(terms, size)]
    weight = MODEL_PRIORS[model_prior]
    log_prior = {m: weight(len(m) - len(always), len(terms) - len(always)) for m in subsets if is_allowed(m)}
    evidences = {m: logsumexp([log_evidence(m, data, prior) for prior in priors]) for m in log_prior}
    factors = {}
    for term in terms:
        pairs = [(m | {term}, m) for m in log_prior if term not in m and m | {term} in log_prior]
        sums = [[np.logaddexp(*map(log_prior.get, pair)) + evidences[m] for m in pair] for pair in pairs]
        factors[term] = -np.diff(logsumexp(sums, axis=0))[0] if pairs else np.nan
    return np.array(list(factors.values()))


def searched(terms, data, **options):
    found = chibhs.search(f"y ~ {' + '.join(terms)}", data, **{"seed": 1, "jobs": 1, "top": 1} | options)
    items = {item.term: item for item in found._record.inclusion}
    pairs = [(items[term].matched_log_bayes_factor, items[term].matched_log_bayes_factor_se) for term in terms]
    return np.array(pairs, dtype=float).T


def assert_agrees(found, expected, largest_se=0.25):
    factors, se = found
    np.testing.assert_array_equal(np.isnan(factors), np.isnan(expected))
    assert not (np.abs(factors - expected) > 4 * se + 1e-3).any(), (found, expected)
    assert se.max() < largest_se


@pytest.fixture(params=["one chunk", "many chunks", "listing"])
def path(request, monkeypatch):
    most_bits = 15 if request.param == "one chunk" else 3
    limit_chunks(monkeypatch, most_bits=most_bits, doubling_gain=0 if request.param == "listing" else 1000)


SPACES = [
    (MAIN, {}),
    (MAIN, {"model_prior": "uniform", "max_terms": 2}),
    (CROSSED, {}),
    (CROSSED, {"model_prior": "beta_binomial(2, 0.5)", "always": ["x1"], "max_terms": 5}),
    (CROSSED[:6], {"model_prior": "bernoulli(0.2)", "heredity": False, "always": ["x3"]}),
]


@pytest.mark.parametrize(("terms", "space"), [*SPACES, (MAIN, {"max_terms": 0})], ids=str)
def test_g_enumeration_is_exact(terms, space, path):
    factors, se = searched(terms, DATA, prior="g", **space)
    np.testing.assert_allclose(factors, by_definition(terms, DATA, ["g"], **space), atol=1e-8)
    assert not se.any()


@pytest.mark.parametrize("priors", [["g"], ["g", "hyper_g"]], ids=str)
def test_factors_beyond_floating_point_keep_their_digits(priors, path):
    terms, data = (*MAIN, "x0:x1"), simulate(4000, [5.0, 0.0, 2.0, 3.0])
    expected = by_definition(terms, data, priors)
    assert (expected > 1000).sum() == 3
    np.testing.assert_allclose(searched(terms, data, priors=priors)[0], expected, atol=1e-5)


@pytest.mark.parametrize(("terms", "space"), SPACES, ids=str)
def test_the_chain_agrees_in_every_kind_of_space(terms, space):
    assert_agrees(
        searched(terms, DATA, prior="g", strategy="chain", **space), by_definition(terms, DATA, ["g"], **space)
    )


@pytest.mark.parametrize("strategy", ["enumeration", "chain"])
@pytest.mark.parametrize("priors", [["horseshoe"], ["lasso"], ["ridge", "g"]], ids=str)
def test_a_strong_term_and_a_weak_one_match_quadrature(priors, strategy):
    data = simulate(80, [1.5, 0.2])
    expected = by_definition(MAIN[:2], data, priors)
    assert expected[0] > 20
    assert_agrees(searched(MAIN[:2], data, priors=priors, strategy=strategy), expected)


@pytest.mark.parametrize("strategy", ["enumeration", "chain"])
@pytest.mark.parametrize(("likelihood", "kind"), [("logistic", "binary"), ("poisson", "count")])
def test_other_likelihoods_match_quadrature(likelihood, kind, strategy):
    data = simulate(40, [0.6], kind)
    found = searched(MAIN[:1], data, likelihood=likelihood, strategy=strategy)
    assert_agrees(found, by_definition(MAIN[:1], data, [likelihood]))


def test_the_chain_measures_a_main_effect_that_its_interaction_holds_in():
    terms, data = ("x0", "x1", "x0:x1"), simulate(2000, [3.0, 0.0])
    data["y"] += 0.3 * data["x0"] * data["x1"]
    expected = by_definition(terms, data, ["g"])
    assert expected[0] > 1000 > expected[2] > 50 > 0 > expected[1]
    assert_agrees(searched(terms, data, prior="g", strategy="chain"), expected)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_chain_is_right_or_silent_where_two_terms_together_can_replace_one(seed):
    data = simulate(300, np.zeros(4), correlation=0.0)
    data["x2"] = data["x1"] + 0.1 * data["x0"] + 0.03 * data["x2"]
    data["y"] += data["x0"]
    expected, (factors, se) = (
        by_definition(MAIN, data, ["g"]),
        searched(MAIN, data, prior="g", strategy="chain", seed=seed),
    )
    assert np.isfinite(factors[1:]).all()
    assert not (np.abs(factors - expected) > 4 * se + 1e-3).any(), (factors, se, expected)


def test_noise_gains_nothing_from_the_company_of_terms_that_matter():
    data = simulate(100, [*[0.8] * 12, 0.0], correlation=0.0)
    noise = chibhs.search("y ~ .", data, prior="g(g=20)")._record.inclusion[-1]
    assert noise.log_bayes_factor > 0 > noise.matched_log_bayes_factor
    assert noise.log_bayes_factor - noise.matched_log_bayes_factor == pytest.approx(np.log(13), abs=0.01)


def test_a_term_is_unresolved_if_one_of_its_pairs_failed(monkeypatch):
    estimate = tasks.estimate
    monkeypatch.setattr(
        tasks, "estimate", lambda model, *rest: 1 / 0 if model.design.p == 3 else estimate(model, *rest)
    )
    factors = searched(("x0", "x2", "x0:x2"), DATA, prior="ridge")[0]
    assert np.isnan(factors).tolist() == [False, False, True]


def test_an_unfinished_enumeration_gives_no_factors(monkeypatch):
    def interrupt(done):
        if 0.4 < done < 1:
            raise KeyboardInterrupt

    limit_chunks(monkeypatch, most_bits=2)
    assert np.isnan(searched(MAIN, DATA, prior="g", progress=interrupt)[0]).all()
