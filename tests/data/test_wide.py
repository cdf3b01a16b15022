"""Tables of many columns are coded in blocks, which must give what one column at a time gives."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest

from chibhs.data import terms
from chibhs.data.build import build_designs
from chibhs.data.nesting import fit_any_term
from chibhs.errors import DataError


def genotypes(rows, columns):
    rng = np.random.default_rng(1)
    cells = rng.integers(0, 3, (rows, columns)).astype(float)
    cells[:, 3], cells[:, 5], cells[2, 7], cells[:, 8] = 1, cells[:, 4], np.nan, np.nan
    cells[:, 9:12] = rng.normal(size=(rows, 3)) * [1e-150, 1, 1e150] + [0, 1e9, 0]
    frame = pd.DataFrame(cells).add_prefix("rs").assign(y=rng.normal(size=rows))
    frame.insert(20, "site", rng.choice(["a", "b", "c"], rows))
    return frame


@pytest.mark.parametrize("method", ["length", "sd", "center", "none", "contrasts", "differences"])
@pytest.mark.parametrize("rows", [9, 1500])
def test_blocks_give_every_digit_of_single_columns(method, rows):
    """A checkpoint's key is a hash of the matrix, so even its last digits must stay."""
    (design,) = build_designs(["y ~ ."], genotypes(rows, 60))
    uncoded = [terms.Uncoded(t.parts, [design.inputs[part] for part in t.parts], 0, method) for t in design.terms]
    for each, (term, columns) in zip(uncoded, terms.fit_terms(uncoded), strict=True):
        alone, own = fit_any_term(*each)
        assert columns.tobytes() == own.tobytes()
        for name, value in vars(alone).items():
            found = getattr(term, name)
            np.testing.assert_equal(*((vars(found), vars(value)) if name == "centre" else (found, value)))


def test_a_wide_table_keeps_its_notes_and_is_not_coded_column_by_column():
    frame = genotypes(40, 3000).assign(clinic=np.arange(40) % 4, g=1 + np.arange(40) % 3)
    with mock.patch.object(terms, "fit_any_term", wraps=fit_any_term) as singly:
        (design,) = build_designs(["y ~ ."], frame)
    assert singly.call_count == 1
    assert (design.n, design.p) == (39, 3002)
    notes = " ".join(design.notes)
    for expected in ("no values: 'rs8'", "in 'rs7' (1)", "rows used: 'rs3'", "'clinic', 'g' hold a few"):
        assert expected in notes


@pytest.mark.parametrize(("scale", "complaint"), [(1.7e308, "too large"), (1e-320, "too small"), (np.inf, "infinite")])
def test_the_column_at_fault_in_a_block_is_named(scale, complaint):
    frame = genotypes(30, 40).assign(rs30=np.linspace(0.5, 1, 30) * scale)
    with pytest.raises(DataError, match=f"'rs30' (is|are) {complaint}"):
        build_designs(["y ~ ."], frame)
