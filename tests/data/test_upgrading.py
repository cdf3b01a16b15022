"""The upgrade notes' ways back to an old reading. The log evidences are those that the first release gave."""

import numpy as np
import pandas as pd
import pytest

import chibhs
from tests.data.tables import table
from tests.files.support import read, saved
from tests.files.writers import WRITERS

DATA = table(40).round(3)
CODED = DATA.assign(k=np.resize([1, 2, 5, 7], 40), j=np.resize([1, 2, 3], 40))


def log_evidence(formula, data):
    return chibhs.evidence(formula, data, prior="ridge").log_evidence


def through(kind, frame, **options):
    return read(WRITERS[kind](frame), **options)


@pytest.mark.parametrize(
    ("formula", "respelt", "old"),
    [
        ("y ~ f/x", "y ~ f + f:x", -56.294787),
        ("y ~ f/g", "y ~ f + f:g", -55.865587),
        ("y ~ x %in% f", "y ~ f:x", -56.080455),
        ("y ~ log(x, z + 9)", "y ~ log(x)", -55.855009),
    ],
)
def test_an_old_formula(formula, respelt, old):
    assert log_evidence(respelt, DATA) == pytest.approx(old, abs=1e-6)
    assert log_evidence(formula, DATA) != pytest.approx(old, abs=1e-3)


@pytest.mark.parametrize(
    ("cells", "old"), [(["Yes", "no"], "no"), (pd.Categorical(["case", "control"], ["control", "case"]), "control")]
)
def test_an_old_success(cells, old):
    data, options = pd.DataFrame({"y": cells}), {"likelihood": "logistic", "seed": 1}
    assert f"'{old}' the failure" in chibhs.evidence("y ~ 1", data, **options).notes[0]
    assert f"'{old}' is the success" in chibhs.evidence("y ~ 1", data, success=old, **options).notes[0]


def test_a_bare_na_as_a_level():
    data = DATA.replace("c", "NA")
    assert log_evidence("y ~ f", through("csv", data, text_columns="f")) == pytest.approx(-55.994631, abs=1e-6)
    assert through("csv", data).f.isna().sum() == 13


def test_old_readings_of_declared_types(tmp_path):
    partly = read(saved(CODED.to_stata, write_index=False, value_labels={"k": {1: "never", 7: "always"}}))
    labels = {"k": {1: "a", 2: "b", 5: "c", 7: "d"}, "j": {1: "a", 2: "a", 3: "c"}}
    CODED.to_stata(path := tmp_path / "shared.dta", write_index=False, value_labels=labels)
    categories = through("parquet", CODED.astype({"k": "category"}))
    cased = through("csv", DATA.replace({"a": "AB", "b": "Ab"}))
    for formula, data, old in [
        ("y ~ C(k)", partly, -56.098181),
        ("y ~ k + j", pd.read_stata(path, convert_categoricals=False), -55.896088),
        ("y ~ I(k)", through("parquet", CODED.astype({"k": str})), -55.728243),
        ("y ~ k", categories.assign(k=categories["k"].astype(float)), -55.728243),
        ("y ~ . - row", through("parquet", DATA.rename_axis("row")), -56.353573),
        ("y ~ f", cased.assign(f=cased["f"].str.lower()), -55.849894),
    ]:
        assert log_evidence(formula, data) == pytest.approx(old, abs=1e-6), formula
