"""A name in another letter case means the only column or term that matches it, with a note."""

import numpy as np
import pytest

import chibhs
from tests.data.tables import design, table

LOWER = table().rename(columns={"x": "dose", "f": "arm"}).assign(**{"the weight": np.linspace(1, 2, 24)})
UPPER = LOWER.rename(columns=str.upper)
RUN = {"seed": 1, "jobs": 1}


def is_noted(result, typed, actual):
    return sum(note.startswith(f"{typed!r} is taken to mean {actual!r}") for note in result.notes) == 1


def test_a_formula_and_its_options():
    options = {"offset": "z / 2", "weights": "the weight", "subset": "dose > 1.2", "frequencies": "1 + (z > 0)"}
    found, expected = (design("y ~ log(dose) + arm + (1 | g)", data, **options) for data in (UPPER, LOWER))
    for name in ("matrix", "offset", "weights", "rows"):
        assert np.array_equal(getattr(found, name), getattr(expected, name))
    assert all(is_noted(found, name, name.upper()) for name in LOWER)


def test_terms_in_options():
    options = {"always": "arm", "term_priors": {"dose": "cauchy(scale=1)"}, "prior": "jzs", **RUN}
    found, expected = (chibhs.search("Y ~ .", data.iloc[:, :4], **options) for data in (UPPER, LOWER))
    assert found.terms.forced["ARM"]
    assert found.to_frame().log_evidence[0] == pytest.approx(expected.to_frame().log_evidence[0], abs=0.05)
    assert is_noted(found, "arm", "ARM")
    assert is_noted(found, "dose", "DOSE")


def test_a_condition():
    found, expected = (design("y ~ . where dose > 0 and arm[a] < arm[c]", data) for data in (UPPER, LOWER))
    assert np.array_equal(found.inequalities, expected.inequalities)
    assert is_noted(found, "arm[c]", "ARM[c]")


def test_the_presets():
    assert is_noted(chibhs.ttest("y ~ g", UPPER, alternative="less", **RUN), "g", "G")
    found = chibhs.anova("cbind(y, z) ~ g", UPPER, within="time", **RUN)
    assert is_noted(found, "z", "Z")
    assert is_noted(found, "g", "G")


def test_a_saved_result(tmp_path):
    fitted = chibhs.fit("y ~ log(dose) + arm + offset(z)", LOWER, prior="g", **RUN)
    loaded = chibhs.load(fitted.save(tmp_path / "fit.json"))
    assert loaded.predict(UPPER).equals(loaded.predict(LOWER))


def test_an_exact_name_or_a_word_of_the_language_comes_first():
    data = LOWER.assign(Dose=LOWER.z, PI=LOWER.z, t=LOWER.z, Sigma=LOWER.z**2)
    found = design("y ~ I(dose * pi) + I((z > 0) == T)", data, standardize="none")
    assert found.matrix == pytest.approx(np.column_stack([data.dose * np.pi, data.z > 0]))
    assert found.notes == ()
    assert design("y ~ dose + Sigma where dose > sigma", data).condition.on_sigma == [-1]


def test_two_matches_are_refused():
    data = LOWER.assign(Dose=LOWER.z)
    with pytest.raises(chibhs.DataError, match="no column 'DOSE'"):
        design("y ~ DOSE", data)
    with pytest.raises(chibhs.ModelError, match="not a coefficient"):
        design("y ~ dose + Dose where DOSE > 0", data)
    for formula, own in [("y ~ dose + Dose", {"DOSE": "flat"}), ("y ~ dose", {"dose": "flat", "DOSE": "normal(sd=1)"})]:
        with pytest.raises(chibhs.ModelError, match="not a term"):
            chibhs.evidence(formula, data, term_priors=own)
