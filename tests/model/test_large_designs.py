"""The short cuts for wide and tall designs prove what the whole calculation would find, or else leave it to that."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pandas as pd
import pytest

from chibhs.data.build import build_designs, design_from_arrays
from chibhs.errors import ModelError
from chibhs.model import separation
from chibhs.model.build import build_model
from chibhs.model.dependence import Dependence, spanning, surely_fits_anything, unit_columns


def wide(seed=1):
    rng = np.random.default_rng(seed)
    return rng.integers(0, 3, (30, 400)).astype(float), rng.normal(size=30)


def test_the_rank_of_a_wide_design_is_proved_only_where_it_is_full():
    X, y = wide()
    design = design_from_arrays(X, y)
    assert surely_fits_anything(design)
    assert surely_fits_anything(replace(design, weights=np.linspace(0.1, 1.9, 30)))
    X[1] = X[0]
    assert not surely_fits_anything(design_from_arrays(X, y))
    X[1, 201] += 1  # One column, which the first sample lacks, now tells the two rows apart.
    assert surely_fits_anything(design_from_arrays(X, y))


def test_a_wide_design_is_never_decomposed_whole():
    X, y = wide()
    with mock.patch.object(Dependence, "of", side_effect=AssertionError):
        assert not build_model(design_from_arrays(X, y), "g", check=False).notes
        with pytest.raises(ModelError, match="this model has 400, which fit any response"):
            build_model(design_from_arrays(X, y), "g")
    with mock.patch.object(np.linalg, "lstsq", wraps=np.linalg.lstsq) as fits:
        build_model(design_from_arrays(X, y))
    assert max(call.args[0].shape[1] for call in fits.call_args_list) < 30


def test_exact_fits_are_still_found_among_many_columns():
    X, y = wide()
    with pytest.raises(ModelError, match="fitted exactly by x18,"):
        build_model(design_from_arrays(X, 2 * X[:, 17] + 1))
    X[1], y[1] = X[0], y[0]
    with pytest.raises(ModelError, match="fitted exactly"):
        build_model(design_from_arrays(X, y), "ridge")


def test_spanning_by_blocks_marks_the_same_columns():
    X, y = wide()
    X[:, 10:300] = X[:, :10] @ np.random.default_rng(2).normal(size=(10, 290))
    X[:, 130], X[1] = y, X[0]
    unit = unit_columns(design_from_arrays(X, y))[0]
    assert spanning(unit).sum() == 28
    np.testing.assert_array_equal(spanning(unit), spanning(unit[None])[0])


@pytest.fixture(scope="module")
def tall():
    rng = np.random.default_rng(3)
    x = rng.normal(size=6000)
    return pd.DataFrame({"x": x, "y": 1 * (x + rng.logistic(size=6000) > 0), "rare": 1 * (np.arange(6000) < 2)})


def flat(formula, frame):
    (design,) = build_designs([formula], frame)
    return build_model(design, "ridge", "logistic", "flat", term_priors={term.name: "flat" for term in design.terms})


def test_overlap_is_settled_on_a_few_rows(tall):
    with mock.patch.object(separation, "_separates", wraps=separation._separates) as programmes:
        flat("y ~ x", tall)
    assert [len(call.args[0]) for call in programmes.call_args_list] == [250]


def test_a_few_rows_decide_separation_either_way(tall):
    """A sample lacks those rows, and so must not be taken as the answer."""
    with pytest.raises(ModelError, match="on one side of"):
        flat("y ~ x + rare", tall.assign(y=tall.y | tall.rare))
    flat("y ~ x", tall.assign(y=1 * (tall.x > 0) ^ tall.rare))
