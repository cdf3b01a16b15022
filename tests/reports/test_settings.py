"""A setting is shown only as far as it applies."""

import pytest

import chibhs
from tests.reports.views import page, printed

FORMULA = "y ~ bmi + s5"


@pytest.mark.slow
@pytest.mark.parametrize("call", [chibhs.evidence, chibhs.compare, chibhs.search, chibhs.fit])
def test_standardize_is_not_shown_under_jzs(call):
    data = chibhs.example("diabetes")
    usual, asked = (call(FORMULA, data, prior="jzs(fixed=1)", standardize=name, seed=1) for name in ("length", "sd"))
    for result in (usual, asked):
        assert "standardize" not in printed(result._record)
        assert "Standardisation" not in page(result._record)
    assert not usual.notes
    assert asked.notes == ["standardize='sd' has no effect under jzs, which codes its own columns."]


@pytest.mark.parametrize(("priors", "text"), [(["ridge"], "sd"), (["jzs", "ridge"], "sd (not under jzs)")])
def test_it_is_shown_for_the_other_priors(priors, text):
    table = chibhs.compare(FORMULA, chibhs.example("diabetes"), priors=priors, standardize="sd", seed=1)
    assert f"standardize {text}." in printed(table._record)
    assert f"Standardisation {text} " in page(table._record)
