from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import betaln, comb

import chibhs
from chibhs.selection.search.options import SearchOptions
from chibhs.selection.search.space import Space
from tests.support import model_of, simulate

DATA = simulate(60, np.zeros(25))
TERMS = model_of("y ~ (x0 + x1 + x2)**3 + x3 + x4 + x3:x4 + x0:x5", DATA, check=False).design.terms


def space_of(formula, **options):
    return Space(model_of(formula, DATA, check=False).design.terms, SearchOptions(**options))


@given(
    st.sets(st.sampled_from(range(len(TERMS))), min_size=1),
    st.sampled_from(["uniform", "bernoulli(0.2)", "beta_binomial(2, 0.5)"]),
    st.booleans(),
    st.integers(0, 11),
    st.data(),
)
def test_the_prior_matches_brute_force_and_sums_to_one(chosen, prior, heredity, spare, data):
    terms = [TERMS[index] for index in sorted(chosen)]
    always = data.draw(st.lists(st.sampled_from(terms), max_size=1))
    forced = np.array([any(t is a or (heredity and t.variables < a.variables) for a in always) for t in terms])
    space = Space(terms, SearchOptions([t.name for t in always], int(forced.sum()) + spare, heredity, prior))

    models = np.array(list(product([False, True], repeat=len(terms))))
    held, free = models[:, ~forced].sum(axis=1), (~forced).sum()
    allowed = models[:, forced].all(axis=1) & (held <= spare)
    for (i, large), (j, small) in product(enumerate(terms), repeat=2):
        allowed &= ~(models[:, i] & ~models[:, j] & (heredity and small.variables < large.variables))
    odds = {"uniform": 1.0, "bernoulli": 0.25**held, "beta_binomial": np.exp(betaln(2 + held, 0.5 + free - held))}
    weights = allowed * odds[prior.partition("(")[0]]
    weights = weights / weights.sum()

    np.testing.assert_allclose(np.exp(space.log_prior(models)), weights, atol=1e-12)
    np.testing.assert_allclose(space.prior_inclusion, weights @ models, atol=1e-12)
    np.testing.assert_allclose(space.size_prior, np.bincount(models.sum(axis=1), weights)[: space.most + 1], atol=1e-12)
    assert space.count == allowed.sum()
    assert sorted(np.vstack(list(space.listing())).tolist()) == models[allowed].tolist()
    grown = space.grown(np.random.default_rng(spare).random(len(terms)), data.draw(st.integers(0, 12)))
    assert np.isfinite(space.log_prior(grown[None])).all()


def test_a_forced_term_leaves_the_others_their_prior():
    found = chibhs.search("y ~ x0 + x1 + x2 + x3 + x4 + x5", DATA, prior="g", always="x2", model_prior="bernoulli(0.2)")
    assert found.terms["prior_probability"].tolist() == pytest.approx([0.2, 0.2, 1, 0.2, 0.2, 0.2])
    assert found.inclusion["x2"] == 1


def test_a_wide_space_is_counted_in_logs():
    terms = model_of("y ~ . + x0:x1", simulate(8, np.zeros(1200)), check=False).design.terms
    space = Space(terms, SearchOptions(model_prior="bernoulli(0.2)"))
    assert (space.count, space.log_count) == (np.inf, pytest.approx(np.log(5) + 1198 * np.log(2)))
    # The subsets of x0, x1 and x0:x1 have the weights 1, 1/4 twice, 1/16 and 1/64.
    np.testing.assert_allclose(space.prior_inclusion[[0, 2, -1]], [21 / 101, 0.2, 1 / 101])
    assert "needs" not in vars(space)


def test_all_pairs_of_many_variables_are_counted():
    space = space_of("y ~ (.)**2", model_prior="uniform")
    assert space.count == pytest.approx(sum(comb(25, k) * 2.0 ** comb(k, 2) for k in range(26)), rel=1e-9)


@pytest.mark.slow
def test_interactions_too_tangled_to_count_are_refused():
    with pytest.raises(chibhs.LimitError, match="those of low order"):
        space_of("y ~ (x0 + x1 + x2 + x3 + x4 + x5 + x6)**3")


def test_an_interaction_is_found_in_either_order_and_brings_its_main_effects():
    space = space_of("y ~ x0 * x1 + x2", always=["x1 : x0"])
    assert space.forced.sum() == 3
    assert "'x0', 'x1'" in space.notes[0]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x0 + x1", {"always": "x11"}, "Did you mean 'x1'"),
        ("y ~ x0 * x1", {"always": "x0:x1", "max_terms": 2}, "3 terms are in every model"),
        ("y ~ x0", {"model_prior": "bernoulli(1)"}, "between 0 and 1"),
        ("y ~ x0", {"method": "exact"}, "no exact evidence"),
        ("y ~ .", {"strategy": "enumeration"}, "strategy='chain'"),
        ("y ~ bs(x0, df=4) + x1 + I(2 * x1)", {"prior": "g", "strategy": "chain"}, "linearly dependent"),
        ("y ~ x0 + copy", {}, "infinite"),
        ("y ~ 1", {}, "no terms"),
    ],
)
def test_bad_searches_are_refused(formula, options, message):
    with pytest.raises(chibhs.ChibhsError, match=message):
        chibhs.search(formula, DATA.assign(copy=DATA["y"]) if "copy" in formula else DATA, **options)
