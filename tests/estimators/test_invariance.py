"""What the evidence must not depend on."""

from functools import cache
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import chibhs
from chibhs.estimators.blurring import ScaleGrid
from tests.support import assert_within_error, simulate

DATA = simulate(40, [0.8, 0.0]).assign(f=list("abcb") * 10)
TERMS = ["x0", "x1", "f", "x0:x1", "x1:f"]
FORMULA = f"y ~ {' + '.join(TERMS)}"
few = settings(max_examples=6)


@cache
def reference():
    found = chibhs.evidence(FORMULA, DATA, method="bridge", target_se=0.01, seed=1)
    return found.log_evidence, found.se


@pytest.mark.slow
@few
@given(st.lists(st.floats(-0.8, 0.8), min_size=5, max_size=5), st.integers(1, 8))
def test_the_anchor_and_the_block_size(shifts, block_size):
    matching = ScaleGrid.matching_energies
    with patch.object(ScaleGrid, "matching_energies", lambda grid: matching(grid) * np.exp(2 * np.array(shifts))):
        found = chibhs.evidence(FORMULA, DATA, block_size=block_size, target_se=0.1, seed=1)
    assert_within_error(found, *reference())


@few
@given(st.permutations(TERMS), st.permutations(["high", "Low", "7"]))
def test_the_order_of_terms_and_the_names_of_levels(terms, names):
    data = DATA.assign(f=DATA["f"].map(dict(zip("abc", names, strict=True))))
    assert_within_error(chibhs.evidence(f"y ~ {' + '.join(terms)}", data, target_se=0.1, seed=1), *reference())


@few
@given(st.sampled_from([1e-8, -3.0, 1e6]), st.sampled_from([1e-6, 100.0]), st.booleans())
def test_units_and_origins(x_unit, y_unit, far):
    data = DATA.assign(x0=DATA["x0"] * x_unit, x1=DATA["x1"] + 1e8 * far, y=(DATA["y"] + 1e8 * far) * y_unit)
    # The density of y changes by its Jacobian, less one power for the flat intercept, in every model alike.
    expected, se = reference()
    assert_within_error(chibhs.evidence(FORMULA, data, target_se=0.1, seed=1), expected - 39 * np.log(y_unit), se)
