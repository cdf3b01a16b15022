"""Each mistake in stating a design gets a message that names its cause, and a remedy that works."""

import numpy as np
import pytest

import chibhs
from tests.designs.study import STUDY
from tests.support import model_of

DATA = STUDY.assign(id=np.arange(len(STUDY)), one="k")
FLAT_AGE = {"term_priors": {"age": "flat"}}
CALLS = [chibhs.evidence, chibhs.fit, chibhs.compare, chibhs.search, chibhs.sensitivity, chibhs.anova]


@pytest.mark.parametrize("term", ["(1 | one)", "(x || one)", "(1 | one/site)"])
def test_a_grouping_factor_with_one_level(term):
    with pytest.raises(chibhs.DataError, match=r"'one' has the one level 'k'.*Leave out its group terms"):
        chibhs.evidence(f"y ~ {term}", DATA)


def test_a_grouping_factor_that_missing_cells_leave_with_one_level():
    with pytest.raises(chibhs.DataError, match="'site' has the one level '2' in the rows used"):
        chibhs.evidence("y ~ x + (1 | site)", DATA.assign(x=DATA["x"].where(DATA["site"] == 2)))


def test_one_row_a_level_gets_a_note_only_where_there_is_noise():
    (note,) = chibhs.evidence("y ~ (1 | id)", DATA, seed=1).notes
    assert "'id' has only one row, so the data cannot tell the scale of its effects from the noise" in note
    assert not model_of("visits ~ (1 | id)", DATA, likelihood="poisson").notes
    assert not model_of("y ~ (1 | site)", DATA).notes


@pytest.mark.parametrize("is_column", [True, False])
@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (0.0, "is 0 in row 3.*must be positive"),
        (-1.0, "is -1 in row 3.*must be positive"),
        (np.nan, "missing in row 3"),
        (np.inf, "infinite in row 3"),
    ],
)
def test_a_weight_that_is_no_precision(value, cause, is_column):
    weights = np.where(DATA["id"] == 2, value, 1.0)
    with pytest.raises(chibhs.DataError, match=cause):
        chibhs.evidence("y ~ x", DATA.assign(w=weights), weights="w" if is_column else weights)


@pytest.mark.parametrize("likelihood", ["logistic", "probit", "poisson", "negbin"])
def test_weights_with_a_discrete_likelihood(likelihood):
    with pytest.raises(chibhs.ModelError, match=f"the {likelihood} likelihood cannot take them.*trials.*offset"):
        chibhs.evidence("won ~ x", DATA, likelihood=likelihood, weights="w")


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    ("name", "hint"),
    [("agee", "Did you mean 'age'"), ("(1 | site)", "option groups"), ("Intercept", "option intercept")],
)
def test_a_prior_for_a_term_that_no_model_has(call, name, hint):
    with pytest.raises(chibhs.ModelError, match=f"not a term of any model.*{hint}"):
        call("y ~ age + arm + (1 | site)", DATA, term_priors={name: "flat"})


@pytest.mark.parametrize("call", [chibhs.compare, chibhs.sensitivity])
def test_flat_terms_that_differ_between_models(call):
    with pytest.raises(chibhs.ModelError, match=r"only some have the term 'age'.*Put it in every model"):
        call(["y ~ x", "y ~ x + age"], DATA, **FLAT_AGE)


def test_a_search_keeps_a_flat_term_and_says_so():
    found = chibhs.search("y ~ x + age", DATA, prior="g", seed=1, **FLAT_AGE)
    assert found.terms["forced"].to_dict() == {"x": False, "age": True}
    assert any("'age' is in every model" in note for note in found.notes)


def test_no_intercept_against_a_flat_one():
    with pytest.raises(chibhs.ModelError, match="Give the intercept a proper prior"):
        chibhs.compare(["y ~ 0", "y ~ 1"], DATA)


@pytest.mark.parametrize(
    ("condition", "options", "cause"),
    [
        ("", {}, "no condition after 'where'"),
        ("x > 0 and x < 0", {}, "No coefficients satisfy"),
        ("arm[a] > 0 and arm[b] > 0 and arm[c] > 0", {}, "No coefficients satisfy"),
        ("2 * sigma < x < sigma", {}, "No coefficients satisfy"),
        ("1 > 0", {}, "restricts no coefficient"),
        ("sigma > 1", {}, "only coefficients can be restricted"),
        ("x = 0", {}, "An equality has no prior probability"),
        ("x > 1", {}, "no defined prior probability.*jeffreys"),
        ("x > sigma", {"prior": "normal(sd=1)"}, "no defined prior probability.*jeffreys"),
        ("x > age", {"term_priors": {"age": "normal(mean=1, sd=1)"}}, "no defined prior probability.*jeffreys"),
        ("x > age > 0", {"term_priors": {"age": "normal(sd=1)"}}, "no defined prior probability.*jeffreys"),
        ("age > 0", FLAT_AGE, "'age', whose prior is flat"),
        ("intercept > 0", {}, "the intercept, whose prior is flat"),
        ("x > sigma", {"likelihood": "logistic"}, "sigma, which the logistic likelihood lacks"),
        ("agee > 0", {}, "'agee', which is not a coefficient. Did you mean 'age'"),
        ("arm[d] > 0", {}, r"'arm\[d\]', which is not a coefficient"),
        ("exit() > 0", {}, "'exit', which is not a coefficient"),
        ("x * age > 0", {}, "not linear"),
        ("x > 0 or age > 0", {}, "only be joined by 'and'"),
        ("x >", {}, "ends too soon"),
    ],
)
def test_an_empty_undefined_or_misspelt_condition(condition, options, cause):
    with pytest.raises(chibhs.ModelError, match=cause):
        chibhs.evidence(f"won ~ x + age + arm where {condition}", DATA, **options)
