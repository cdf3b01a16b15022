"""Which group terms a formula correlates, and how they are spelt again."""

import numpy as np
import pytest

from chibhs.data.design import brackets
from chibhs.errors import DataError, LimitError
from tests.data.tables import design, table

DATA = table(96).assign(id=np.repeat(list("pqrs"), 24), room=np.resize(np.repeat([1, 2], 12), 96))


def sets(right):
    """The names of the terms, in the sets that are correlated."""
    groups = design(f"y ~ {right}", DATA).groups
    return sorted(sorted(groups[place].name for place in places) for places in brackets(groups))


@pytest.mark.parametrize(
    ("right", "expected"),
    [
        ("(x | id)", [["1 | id", "x | id"]]),
        ("(x || id)", [["1 | id"], ["x | id"]]),
        ("(1 | id) + (x | id)", [["1 | id", "x | id"]]),
        ("(x | id) + (1 | id)", [["1 | id", "x | id"]]),
        ("(x || id) + (x | id)", [["1 | id", "x | id"]]),
        ("(x | id) + (z + x | id)", [["1 | id", "x | id", "z | id"]]),
        ("(x | id) + (0 + z | id)", [["1 | id", "x | id"], ["z | id"]]),
        ("(1 | id) + (0 + x + z | id)", [["1 | id"], ["x | id", "z | id"]]),
        ("(x | id) + (x | room)", [["1 | id", "x | id"], ["1 | room", "x | room"]]),
        ("(x | id/room)", [["1 | id", "x | id"], ["1 | id:room", "x | id:room"]]),
        ("(0 + f | id)", [["1 | id", "f | id"]]),
        ("(0 + f || id)", [["1 | id"], ["f | id"]]),
        ("(1 | id) + (0 + f | id)", [["1 | id"], ["f | id"]]),
    ],
)
def test_one_bar_correlates_its_terms_and_a_subset_keeps_that(right, expected):
    assert sets(right) == expected
    assert sets(design(f"y ~ x + {right}", DATA).subset([]).formula.removeprefix("y ~ ")) == expected


def test_the_columns_are_those_of_independent_effects():
    one, two = (design(f"y ~ (x * f {bar} id)", DATA).groups for bar in ("|", "||"))
    assert all(np.array_equal(a.columns, b.columns) for a, b in zip(one, two, strict=True))


def test_a_bracket_has_at_most_twenty_columns():
    assert sum(len(term.basis) for term in design("y ~ (ns(x, 19) | id)", DATA).groups) == 20
    with pytest.raises(LimitError, match=r"21 correlated effects .* the limit is 20\. Write \|\|"):
        design("y ~ (ns(x, 20) | id)", DATA)
    assert design("y ~ (ns(x, 20) || id)", DATA).groups


@pytest.mark.parametrize(
    ("typed", "advice"),
    [
        ("(x | g) + (z | g)", "(x + z | g)"),
        ("(x + z | g) + (0 + x + f | g)", "'x' is in two brackets"),
        ("(1 | gr(id))", "(1 | id)"),
        ("(1 | gr(id, by=g))", "(1 | id)"),
        ("(1 | mm(id, room))", "(1 | id)"),
        ("(x |p| id)", "(x | id)"),
        ("(1 + x | 2 | id)", "(1 + x | id)"),
    ],
)
def test_a_refusal_says_what_to_write(typed, advice):
    with pytest.raises(DataError) as refusal:
        design(f"y ~ {typed}", DATA)
    assert advice in str(refusal.value)
