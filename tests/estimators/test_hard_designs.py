"""The first design of each kind that studies/hard_designs.py draws, with the default call."""

import pytest

import chibhs
from tests.oracles.hard import design, designs
from tests.support import assert_within_error


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "index"), designs(indices=[0]))
def test_a_mode_that_is_easy_to_miss_is_given_its_mass(kind, index):
    case = design(kind, index)
    found = chibhs.evidence(case.formula, case.data, seed=index, progress=False, **case.options)
    assert_within_error(found, *case.answer())
