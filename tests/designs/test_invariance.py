"""What the evidence of a design must not depend on."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import chibhs
from tests.designs.study import STUDY
from tests.support import assert_within_error

MODELS = {
    "jzs": ("y ~ arm * sex + x + (arm || site) + (1 | rater)", {"prior": "jzs", "weights": "w"}),
    "nested": ("y ~ arm + age + (1 | site/ward)", {"prior": "g", "term_priors": {"arm": "flat"}, "weights": "w"}),
    "ordered": ("y ~ arm + (1 | rater) where arm[{b}] < arm[{a}] < arm[{c}]", {"prior": "jzs", "weights": "w"}),
    "logistic": ("won ~ arm + (1 | site)", {"likelihood": "logistic", "term_priors": {"arm": "cauchy(scale=1)"}}),
}
LABELS = st.permutations(["10", "9", "Low", "high", "a b", "é", "x.1"])


def evidence(model, data, arms="abc"):
    formula, options = MODELS[model]
    formula = formula.format(**dict(zip("abc", arms, strict=True)))
    return chibhs.evidence(formula, data, target_se=0.03, seed=1, jobs=1, **options)


@cache
def reference(model):
    found = evidence(model, STUDY)
    return found.log_evidence, found.se


def renamed(column, labels):
    return column.map(dict(zip(sorted(column.unique()), labels, strict=False)))


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
@settings(max_examples=4)
@given(LABELS, LABELS, st.permutations(range(len(STUDY))), st.floats(-25, 25), st.booleans())
def test_level_names_row_order_and_the_units_of_weights(model, arms, labels, order, log_unit, is_declared):
    groups = {name: renamed(STUDY[name], labels) for name in ("site", "ward", "rater", "sex")}
    if is_declared:
        groups = {name: pd.Categorical(values, categories=labels) for name, values in groups.items()}
    data = STUDY.assign(arm=renamed(STUDY["arm"], arms), w=STUDY["w"] * np.exp(log_unit), **groups).iloc[order]
    assert_within_error(evidence(model, data, arms[:3]), *reference(model))


@settings(max_examples=5)
@given(st.floats(-200, 200))
def test_equal_weights_are_no_weights(log_unit):
    plain, weighted = (
        chibhs.evidence("y ~ x + arm", STUDY, prior="hyper_g_n", weights=weights)
        for weights in (None, np.full(len(STUDY), np.exp(log_unit)))
    )
    assert weighted.log_evidence == pytest.approx(plain.log_evidence, abs=1e-9)


@settings(max_examples=4)
@given(st.sampled_from([1e-7, -2.0, 1e6]), st.sampled_from([1e-6, 1e5]), st.sampled_from([0.0, 1e7]))
def test_the_units_and_origins_of_numbers(x_unit, y_unit, origin):
    data = STUDY.assign(x=(STUDY["x"] + origin) * x_unit, y=(STUDY["y"] + origin) * y_unit)
    expected, se = reference("jzs")
    assert_within_error(evidence("jzs", data), expected - (len(STUDY) - 1) * np.log(y_unit), se)
