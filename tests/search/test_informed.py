"""The chains that score every term at once, against enumeration and quadrature, which share none of their moves."""

import numpy as np
import pytest
from scipy import integrate, stats

import chibhs
from chibhs.selection.search.chain import choice, neighbours
from chibhs.selection.search.informed import chains, columns, shrinkage_chains
from chibhs.selection.search.informed.scale_grid import ScaleGrid
from tests.genotypes import study, with_twins
from tests.oracles.paired import paired_design, paired_search
from tests.routes import estimators_used
from tests.support import model_of, simulate

DATA, TERMS = with_twins(), "x0 + x1 + x2 + x3 + x4"
SETTINGS = {"seed": 1, "jobs": 1, "top": 1, "target_inclusion_se": 0.02}


@pytest.fixture
def informed(monkeypatch):
    """Even a few terms take the informed chains, which pass nothing on. Fewer chains keep the tests quick."""
    monkeypatch.setattr(choice, "FEWEST_INFORMED", 1)
    monkeypatch.setattr(choice, "search_seconds", lambda *arguments: 1e9)
    monkeypatch.setattr(chains, "chain_count", lambda terms: 32)
    monkeypatch.setattr(chains.InformedChains, "least_work", 0.0)
    return monkeypatch


def with_a_shortlist(monkeypatch):
    for name, value in {"_LEAST_SHORTLIST": 3, "_SHORTLIST_A_SLOT": 0, "_LEAST_SAVING": 1}.items():
        monkeypatch.setattr(chains, name, value)
    monkeypatch.setattr(columns, "_FEW_COLUMNS", 0)
    monkeypatch.setattr(columns, "_STORED_VALUES", 24)


def both(formula, data=DATA, **options):
    found = [chibhs.search(formula, data, strategy=way, **SETTINGS | options) for way in ("enumeration", "chain")]
    assert all(each.reliable for each in found), found[1].warnings
    return found


def largest_z(exact, chain):
    pairs = [("probability", "se"), ("matched_log_bayes_factor", "matched_log_bayes_factor_se")]
    one, two = exact.terms, chain.terms
    return max(((one[key] - two[key]).abs() / (np.hypot(one[se], two[se]) + 1e-9)).max() for key, se in pairs)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options", "is_short"),
    [
        (f"y ~ {TERMS} + copy + total", {"prior": "g"}, True),
        (f"y ~ {TERMS} + f + copy", {"prior": "hyper_g", "always": "f", "weights": "w", "max_terms": 4}, False),
        (f"y ~ {TERMS} + copy", {"always": "x4", "weights": "w"}, True),
        (f"y ~ {TERMS}", {"prior": "ridge", "max_terms": 3}, False),
        (f"y ~ {TERMS}", {"prior": "regularized_horseshoe(slab_scale=0.2)", "model_prior": "bernoulli(0.2)"}, False),
        (f"binary ~ {TERMS}", {"likelihood": "logistic"}, True),
        ("count ~ x0 + x1 + x2", {"likelihood": "poisson", "prior": "lasso", "offset": "o"}, False),
    ],
    ids=str,
)
def test_they_agree_with_enumeration(formula, options, is_short, informed):
    if is_short:
        with_a_shortlist(informed)
    exact, chain = both(formula, **options)
    assert largest_z(exact, chain) < 4
    best, found = (each.to_frame().iloc[0] for each in (exact, chain))
    expected = best["probability"] * np.exp(found["log_evidence"] - best["log_evidence"])
    expected *= found["prior_probability"] / best["prior_probability"]
    assert abs(found["probability"] - expected) < 4 * np.hypot(found["probability_se"], best["probability_se"])


@pytest.mark.slow
@pytest.mark.parametrize(("prior", "terms"), [("g", 200), ("horseshoe", 16)])
def test_they_agree_with_quadrature_among_near_twins(prior, terms):
    X, y = paired_design(terms + 100, terms, 0, correlation=0.999, signals=3)
    with estimators_used() as routes:
        found = chibhs.search(X, y, prior=prior, strategy="chain", **SETTINGS)
    best = found.to_frame().iloc[0]
    inclusion, probability = paired_search(X, y, prior, found.inclusion.index.isin(best["formula"].split()))
    assert found.reliable
    assert {"GChains", "ShrinkageChains"} & set(routes)
    assert ((found.inclusion - inclusion).abs() < 4.5 * found.inclusion_se + 2e-5).all()
    assert abs(best["probability"] - probability) < 4 * best["probability_se"]


@pytest.mark.slow
def test_a_wrong_move_would_be_seen(informed):
    right = shrinkage_chains._ScaleSlots._weigh

    def biased(self, *arguments):
        log_weights, pair_weights = right(self, *arguments)
        log_weights[:, :-1] += 0.7
        return log_weights, pair_weights

    informed.setattr(shrinkage_chains._ScaleSlots, "_weigh", biased)
    assert largest_z(*both(f"y ~ {TERMS}", prior="ridge")) > 4


@pytest.mark.parametrize("prior", ["horseshoe", "horseshoe+", "lasso"])
@pytest.mark.parametrize("tau", [0.003, 0.08, 3.0])
def test_the_grid_gives_a_terms_bayes_factor(prior, tau):
    declared = model_of("y ~ x0", DATA, f"{prior}(tau={tau})").prior
    variances, small, large = (each[0] for each in ScaleGrid(declared, 1.0, 1.0).at(np.log([tau]), None))
    weights = large + np.pad(small, (0, len(large) - len(small)))
    for z in (0.0, 2.0, 4.0):

        def integrand(u, z=z):
            return np.exp(declared.log_density(np.array(u))) * stats.norm.pdf(z, 0, np.hypot(1, tau * np.exp(u)))

        expected = integrate.quad(integrand, -30, 30, points=[0, -np.log(tau)], limit=200)[0]
        assert weights @ stats.norm.pdf(z, 0, np.sqrt(1 + variances)) == pytest.approx(expected, rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("prior", "slope", "fewest"), [("horseshoe", 0.8, 2), ("ridge", 0.3, 2), ("ridge", 2.0, 0)])
def test_the_neighbours_of_a_large_model_have_their_own_evidences(prior, slope, fewest, informed):
    """Terms that never leave their slots must be estimated alone, or be right."""
    found, of = [], neighbours.Neighbours.of
    informed.setattr(neighbours, "FEWEST_TERMS", 1)
    informed.setattr(neighbours.Neighbours, "of", lambda *arguments: found.append(of(*arguments)) or found[0])
    X, y = paired_design(60, 6, 0, correlation=0.5, signals=np.array([8, 8, 8, 4, 2]) * slope)
    chibhs.search(X, y, prior=prior, strategy="chain", target_se=0.2, **SETTINGS)
    centre, terms, log_odds, se, _ = found[0]
    assert len(terms) >= fewest
    for term, value, error in zip(terms, log_odds, se, strict=True):
        one, two = (paired_search(X, y, prior, model)[1] for model in (centre ^ (np.arange(6) == term), centre))
        assert abs(value - np.log(one / two)) < 4 * error + 2e-3


@pytest.mark.slow
def test_two_terms_that_matter_only_together_are_found_among_many():
    data = simulate(150, np.zeros(300), correlation=0.0)
    data["x7"], data["y"] = data["x200"] + 0.02 * data["x7"], data["y"] + data["x7"]
    found = chibhs.search("y ~ .", data, prior="g", max_terms=8, **SETTINGS)
    assert found.reliable
    assert found.median_model == "y ~ x7 + x200"


@pytest.mark.slow
@pytest.mark.parametrize(("prior", "rows"), [("lasso(tau=0.2)", 400), ("ridge(tau=0.5)", 3000)])
def test_a_slope_that_the_grid_cannot_resolve_goes_to_the_general_chains_or_is_marked(prior, rows, informed):
    data = simulate(rows, [6.0, 0.0, 0.0])
    assert largest_z(*both("y ~ .", data, prior=prior)) < 4
    informed.setattr(choice, "MOST_IN_A_SQUARE", 1)
    found = chibhs.search("y ~ .", data, prior=prior, strategy="chain", **SETTINGS)
    assert not found.reliable
    assert "not integrated accurately" in found.warnings[0]


@pytest.mark.slow
def test_a_wide_search_finds_its_signals_and_is_saved_whole(tmp_path):
    data, causes = study(1, 200, 1600, 2, explained=0.7)
    found = chibhs.search("y ~ .", data, prior="g", **SETTINGS | {"top": 3})
    assert found.reliable
    assert "at most 99 terms" in found.notes[0]
    sets = found.credible_sets()["terms"]
    assert len(sets)
    assert all(causes & set(terms) for terms in sets)
    best = found.to_frame().iloc[0]
    assert best["log_evidence"] == pytest.approx(chibhs.evidence(best["formula"], data, prior="g").log_evidence)
    loaded = chibhs.load(found.save(tmp_path / "wide.json"))
    assert loaded._record == found._record
    slopes = found.coefficients["mean"]
    expected = slopes.iloc[0] + data.drop(columns="y").head() @ slopes.iloc[1:]
    np.testing.assert_allclose(loaded.predict(data.head())["mean"], expected, atol=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": "g", "strategy": "enumeration"}, "An enumeration takes at most 1,000 terms"),
        ({"likelihood": "student_t"}, "With the likelihood student_t.* at most 1,000 terms"),
        ({"prior": "normal(sd=1)"}, "With the prior normal"),
    ],
)
def test_what_needs_a_square_table_is_refused_past_a_thousand_terms(options, message):
    X = np.random.default_rng(0).normal(size=(12, 1001))
    with pytest.raises(chibhs.LimitError, match=message):
        chibhs.search(X, X[:, 0] ** 2, **options)


def test_too_many_terms_are_refused_before_any_design_is_built(monkeypatch):
    monkeypatch.setattr("chibhs.selection.search.space.MOST_TERMS", 3)
    monkeypatch.setattr("chibhs.selection.search.run.run_search", None)
    with pytest.raises(chibhs.LimitError, match="at most 3 terms, and this one has 5"):
        chibhs.search(f"y ~ {TERMS}", DATA)
