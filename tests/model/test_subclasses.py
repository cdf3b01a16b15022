"""A subclass of a built-in option has its parent's spelling, by which closed forms and saved files would know it."""

import numpy as np
import pytest

import chibhs
from chibhs.model import catalogue
from chibhs.model.spelling import parse
from chibhs.selection.search.options import MODEL_PRIORS

DATA = {"x": np.arange(12.0), "y": [0, 1, 0, 0, 1, 0, 1, 1, 0, 1, 1, 1], "g": list("abc") * 4}
FORMULA = "y ~ x + (1 | g)"
CALLS = [chibhs.evidence, chibhs.compare, chibhs.search, chibhs.fit, chibhs.sensitivity]


def own(parent, *arguments):
    return type("Own", (parent,), {})(*arguments)


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    "options",
    [
        {"likelihood": own(chibhs.Probit)},
        {"likelihood": own(chibhs.Gaussian)},
        {"prior": own(chibhs.Horseshoe)},
        {"intercept": own(chibhs.Flat)},
        {"noise": own(chibhs.Jeffreys)},
        {"groups": own(chibhs.HalfCauchy, 1)},
        {"term_priors": {"x": own(chibhs.Cauchy, 1)}},
    ],
    ids=str,
)
def test_every_call_refuses_one_in_every_role(call, options):
    with pytest.raises(chibhs.ModelError, match="Own, a subclass of"):
        call(FORMULA, DATA, **options)


@pytest.mark.parametrize(
    ("call", "options", "parent"),
    [
        (chibhs.compare, {"likelihoods": [chibhs.Probit(), own(chibhs.Probit)]}, "Probit"),
        (chibhs.search, {"priors": ["hyper_g_n", own(chibhs.HyperGN)]}, "HyperGN"),
        (chibhs.search, {"model_prior": own(MODEL_PRIORS[0])}, MODEL_PRIORS[0].__name__),
        (chibhs.anova, {"prior": own(chibhs.JZS)}, "JZS"),
    ],
)
def test_it_is_refused_beside_its_parent_and_in_the_presets(call, options, parent):
    with pytest.raises(chibhs.ModelError, match=f"a subclass of {parent},"):
        call("y ~ x", DATA, **options)


def test_a_built_in_prior_that_derives_from_another_is_itself():
    assert parse(given := chibhs.HyperGN(), catalogue.PRIORS, "prior") is given
