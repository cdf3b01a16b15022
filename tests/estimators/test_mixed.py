"""Correlated effects, smooths and the regularised horseshoe, against answers that use no chain."""

from functools import cache

import pytest

import chibhs
from tests.oracles.hard_mixed import SLAB, Features, design, named, ordinary
from tests.support import assert_within_error

METHODS, ROWS = ["chib", "bridge"], 48
CROSSINGS = [
    Features("gaussian", "horseshoe", "line", by_row="weights"),
    Features("lognormal", "jzs", "factor", "1"),
    Features("logistic", "normal", "line"),
    Features("gaussian", "horseshoe", smooth="k=6", condition="agrees"),
    Features("poisson", "lasso", smooth="k=6"),
    Features("weibull", SLAB, censoring="right"),
]
HARD = [
    ("tight_correlation", 0),
    ("vanishing_scales", 2),
    ("extreme_eta", 0),
    ("wiggle_or_noise", 0),
    ("slab_conflict", 0),
    ("slab_separation", 0),
    ("slab_units", 0),
]


@cache
def solved(draw, *arguments):
    case = draw(*arguments)
    answer = case.answer()
    assert answer.trusted
    return case, answer


def assert_evidence(case, answer, method):
    found = chibhs.evidence(case.formula, case.data, method=method, seed=1, **case.options)
    assert_within_error(found, answer.log_evidence, answer.se)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("features", CROSSINGS, ids=named)
def test_each_method_is_right_and_knows_it(features, method):
    assert_evidence(*solved(ordinary, features, ROWS), method)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("kind", "index"), HARD)
def test_each_method_is_right_on_a_hard_design(kind, index, method):
    assert_evidence(*solved(design, kind, index), method)
