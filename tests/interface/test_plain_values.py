"""A result holds Python's own values, never NumPy's, so it is the same before and after it is saved."""

import dataclasses

import numpy as np
import pytest

import chibhs

pytestmark = pytest.mark.filterwarnings("ignore::chibhs.UnreliableWarning")

TWO = "y ~ bmi + s6"
ROUGH = {"target_se": 0.5}
FEW = {"draws": 80}
CHAIN = {"strategy": "chain", "target_inclusion_se": 0.1, "top": 2, **ROUGH}
CASES = [
    *(("evidence", TWO, {"method": method, **ROUGH}) for method in ("chib", "bridge", "textbook")),
    *(("evidence", TWO, {"prior": prior}) for prior in ("g", "hyper_g", "zellner_siow", "ridge", "normal(sd=500)")),
    ("evidence", "y ~ 1", {}),
    ("evidence", TWO, {"prior": "lasso", "verify": True, **ROUGH}),
    ("evidence", TWO, {"method": "chib", "max_seconds": 1e-9}),
    ("evidence", TWO, {"prior": "g", "sensitivity": True}),
    ("evidence", TWO, {"likelihood": "student_t", **ROUGH}),
    ("evidence", "y ~ start + stop", {"max_seconds": 2, **ROUGH}),
    ("evidence", "high ~ bmi", {"likelihood": "logistic", **ROUGH}),
    ("evidence", "count ~ 1", {"likelihood": "negbin", **ROUGH}),
    ("fit", TWO, FEW),
    ("fit", "y ~ 1", FEW),
    ("fit", "y ~ start + stop", FEW),
    ("fit", TWO, {"prior": "hyper_g", "sensitivity": True, **FEW}),
    ("fit", "count ~ bmi", {"likelihood": "negbin", "chains": np.int64(2), "warmup": np.int32(20), **FEW}),
    ("fit", TWO, {"sampler": np.str_("paper"), "thin": np.int8(2), "standardize": np.str_("sd"), **FEW}),
    ("compare", TWO, {"prior": "g"}),
    ("compare", [TWO, TWO, "y ~ 1"], {"priors": ["g", "lasso"], **ROUGH}),
    ("compare", [TWO, "y ~ 1"], {"prior": "g", "prior_probabilities": np.array([0, 1]), "sensitivity": True}),
    ("compare", np.array([TWO, "y ~ 1"]), {"priors": np.array(["g", "lasso"]), "method": "exact"}),
    ("search", TWO, {"priors": ["g", "hyper_g"], "always": np.array(["bmi"]), "sensitivity": True}),
    ("search", "y ~ bmi * s6", {"prior": "g", "max_terms": np.int64(2), "model_prior": "uniform"}),
    ("search", TWO, {"priors": ["ridge", "lasso"], "target_inclusion_se": 0.1, **ROUGH}),
    ("search", TWO, {"prior": "g", **CHAIN}),
    ("search", TWO, {"always": "bmi", **CHAIN}),
    ("sensitivity", [TWO, "y ~ bmi"], {"prior": "lasso", "multipliers": np.array([1, 10]), **ROUGH}),
]


def foreign_values(value, place):
    """The places in a record that hold anything but records, tuples and Python's own scalars."""
    if dataclasses.is_dataclass(value):
        parts = [(getattr(value, field.name), f"{place}.{field.name}") for field in dataclasses.fields(value)]
    elif type(value) is tuple:
        parts = [(item, f"{place}[]") for item in value]
    else:
        return set() if type(value) in (bool, int, float, str, type(None)) else {f"{place}: {type(value)}"}
    return set().union(*(foreign_values(*part) for part in parts))


def records(result):
    return (result._record, result._sensitivity, result._provenance)


def test_the_check_finds_numpys_numbers_at_any_depth():
    record = dataclasses.make_dataclass("Record", ["good", "bad"])
    assert foreign_values(record((1.0, None), (record("a", np.float64(1)),)), "r") == {f"r.bad[].bad: {np.float64}"}


@pytest.mark.slow
@pytest.mark.parametrize(("call", "formula", "options"), CASES)
def test_a_result_holds_plain_values_and_equals_its_saved_self(data, tmp_path, call, formula, options):
    data = data.head(80).assign(
        high=lambda rows: rows.y > 140,
        count=lambda rows: rows.y // 40,
        s6=lambda rows: rows.s6.mask(rows.index == 3),
        start=lambda rows: 1e4 * rows.age,
        stop=lambda rows: 1e4 * rows.age + rows.y + 5 * rows.bmi,
    )
    result = getattr(chibhs, call)(formula, data, seed=np.int64(1), jobs=1, **options)
    assert foreign_values(records(result), call) == set()
    # Unlike ==, the text tells 1 from 1.0, and finds a NaN equal to itself.
    assert repr(records(chibhs.load(result.save(tmp_path / "result.json")))) == repr(records(result))
