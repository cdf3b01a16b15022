"""Group terms whose grouping factor has no intercept mean what they do in lme4."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import chibhs
from tests.data.tables import design, table

# Written by the release that centred every slope and gave a factor its contrasts alone.
OLD = Path(__file__).parents[1] / "fixtures" / "centred_slopes"
OLD_FORMULAS = ["y ~ x + (0 + x | id)", "y ~ x + (0 + f | id)"]
DATA = table(48).round(3).assign(id=np.repeat(list("pqrs"), 12), on=lambda data: data.z > 0)


def columns_of(formula, **options):
    return {term.name: term.columns for term in design(formula, DATA, **options).groups}


@pytest.mark.parametrize(("standardize", "unit"), [("length", DATA.x.std()), ("center", 1), ("none", 1)])
def test_a_number_is_centred_only_beside_its_own_groupings_intercept(standardize, unit):
    alone = columns_of("y ~ (0 + x | id) + (1 | g) + (1 | id:g)", standardize=standardize)["x | id"]
    beside = columns_of("y ~ (0 + x | id) + (1 | C(id))", standardize=standardize)["x | id"]
    assert alone[:, 0] == pytest.approx(DATA.x / unit)
    assert beside[:, 0] == pytest.approx((DATA.x - DATA.x.mean() * (standardize != "none")) / unit)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("(0 + f || id)", "(f || id)"),
        ("(f - 1 | id)", "(f || id)"),
        ("(0 + on | id)", "(on || id)"),
        ("(0 + x | id) + (0 + f | id)", "(x + f || id)"),
        ("(0 + f:g | id)", "(f * g || id)"),
        ("(0 + f:x | id)", "(0 + x + f:x || id)"),
        ("(0 + f | id/g)", "(f || id/g)"),
    ],
)
def test_a_factor_brings_in_the_terms_that_lack_it(written, meant):
    found, expected = columns_of(f"y ~ {written}"), columns_of(f"y ~ {meant}")
    assert found.keys() == expected.keys()
    assert all(np.array_equal(found[name], expected[name]) for name in found)


def test_the_span_is_that_of_a_slope_for_each_level():
    found = np.hstack(list(columns_of("y ~ (0 + f:x | id)").values()))
    in_lme4 = pd.get_dummies(DATA.f).to_numpy() * DATA[["x"]].to_numpy()
    assert np.linalg.matrix_rank(found) == np.linalg.matrix_rank(np.hstack([found, in_lme4])) == 3


def test_the_terms_that_are_brought_in_join_the_bracket_with_no_note():
    for written, meant in [("(0 + f | id)", "(1 + f | id)"), ("(0 + f:x | id)", "(0 + x + f:x | id)")]:
        built = design(f"y ~ {written}", DATA)
        assert (built.subset([]).formula, built.notes) == (f"y ~ 1 + {meant}", ())


def test_lines_from_one_origin_are_fitted_and_predicted():
    slopes = {"p": 1.0, "q": 4.0, "r": -2.0, "s": 7.0}
    data = DATA.assign(y=10 + DATA.id.map(slopes) * DATA.x + 0.1 * DATA.y)
    found = chibhs.fit("y ~ x + (0 + x | id)", data, seed=1, jobs=1)
    assert found.summary().loc["sigma", "upper"] < 0.2
    at_zero = found.predict({"x": [0.0] * 4, "id": list(slopes)})
    assert np.ptp(at_zero["mean"]) < 1e-9
    assert at_zero["lower"][0] < 10 < at_zero["upper"][0]


@pytest.mark.parametrize(
    ("right", "options", "is_noted"),
    [
        ("(x || id)", {}, True),
        ("(x || id)", {"prior": "jzs", "standardize": "none"}, True),
        ("(x || id)", {"standardize": "none"}, False),
        ("(0 + x | id)", {}, False),
        ("(z || id)", {}, False),
    ],
)
def test_a_centred_slope_whose_mean_is_far_from_zero_has_a_note(right, options, is_noted):
    notes = chibhs.evidence(f"y ~ {right}", DATA, seed=1, target_se=0.5, jobs=1, **options).notes
    assert any("In lme4 they are independent where" in note for note in notes) == is_noted


def test_a_result_of_the_old_coding_predicts_as_it_was_fitted():
    then = pd.DataFrame(json.loads((OLD / "predictions.json").read_text()))
    now = chibhs.load(OLD / "fit.json").predict(DATA.iloc[::6].reset_index(drop=True))
    assert now["mean"].to_numpy() == pytest.approx(then["mean"].to_numpy())


def test_a_checkpoint_of_the_old_coding_is_not_taken_for_the_new_models(tmp_path):
    folder = shutil.copytree(OLD / "checkpoint", tmp_path / "checkpoint")
    old = [json.loads(path.read_text())["content"]["estimate"]["log_evidence"] for path in folder.glob("*.r2.json")]
    options = {"prior": "ridge(tau=1)", "seed": 1, "jobs": 1}
    resumed, fresh = (chibhs.compare(OLD_FORMULAS, DATA, checkpoint=each, **options) for each in (folder, None))
    assert list(resumed.to_frame().log_evidence) == list(fresh.to_frame().log_evidence)
    assert len(old) == 2
    assert np.abs(np.subtract.outer(old, fresh.to_frame().log_evidence.to_numpy())).min() > 0.01
