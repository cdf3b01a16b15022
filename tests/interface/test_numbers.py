from dataclasses import replace

import pytest

from chibhs.reporting.labels import model_labels, shortened
from chibhs.reporting.numbers import (
    bayes_factor_text,
    probability_text,
    probability_with_error,
    to_spread,
    with_error,
)
from chibhs.results.records import ModelSummary

MODEL = ModelSummary("y ~ a", "horseshoe", "logistic", "normal(sd=10)", None, "length", None, None, ("a",), 9, 1)


@pytest.mark.parametrize(
    ("value", "se", "text"),
    [
        (-2409.1234, 0.049, "-2409.12 ± 0.05"),
        (1.23456, 0.012, "1.235 ± 0.012"),
        (1.26, 0.4, "1.3 ± 0.4"),
        (-2409.4, 31.0, "-2409 ± 31"),
        (-0.001, 0.05, "0.00 ± 0.05"),
        (-2404.60604, 0.0, "-2404.6060"),
        (1.0, 1e-12, "1.000000 ± 0.000001"),
    ],
)
def test_a_value_ends_where_its_error_begins(value, se, text):
    assert with_error(value, se) == text


@pytest.mark.parametrize(
    ("log_value", "se", "text"),
    [
        (0.0, 0.0, "1"),
        (1.0, 0.0, "2.72"),
        (1.0, 0.05, "2.7"),
        (1.0, 0.5, "3"),
        (7.0, 0.05, "1,100"),
        (2.302, 0.05, "10"),
        (-4.0, 0.05, "0.018"),
        (3000.0, 0.05, "7.6e1302"),
        (-3000.0, 0.05, "1.3e-1303"),
    ],
)
def test_bayes_factors(log_value, se, text):
    assert bayes_factor_text(log_value, se) == text


def test_rounding_never_makes_a_probability_certain():
    assert probability_text(0.99999, 0.0) == ">0.999"
    assert probability_text(0.001, 0.03) == "<0.01"
    assert probability_with_error(1.0, 0.0) == ">0.999"
    assert probability_with_error(0.4567, 0.03) == "0.46 ± 0.03"


def test_coefficients_keep_their_digits_in_any_units():
    assert to_spread(1.23456, 0.1) == "1.235"
    assert to_spread(1.23456e-9, 1.1e-10) == "1.235e-09"
    assert to_spread(100_000_012.34, 5.0) == "100000012.34"


def test_labels_show_only_what_differs():
    probit = replace(MODEL, likelihood="probit", intercept="normal(sd=6.25)")
    assert model_labels([MODEL, probit]) == ["logistic", "probit"]
    assert model_labels([MODEL, replace(MODEL, formula="y ~ b", prior="lasso")]) == [
        "y ~ a, horseshoe",
        "y ~ b, lasso",
    ]
    assert model_labels([MODEL, MODEL]) == ["y ~ a (1)", "y ~ a (2)"]


def test_long_formulas_that_differ_in_the_middle_stay_distinct():
    terms = [f"x{k}" for k in range(40)]
    models = [replace(MODEL, formula="y ~ " + " + ".join(set_)) for set_ in (terms, terms[:20] + terms[21:])]
    with_term, without = model_labels(models)
    assert "x20" in with_term
    assert "x20" not in without


def test_long_formulas_lose_only_the_group_terms_that_all_share():
    groups = "(1 | patient) + (0 + stimulation | patient) + (0 + log(dose) | C(patient))"
    formulas = [f"y ~ 1 + {groups}", f"y ~ a + {groups} where a > 0", f"y ~ a + (1 | site) + {groups}"]
    models = [replace(MODEL, formula=formula) for formula in formulas]
    assert model_labels(models) == ["y ~ 1 + ...", "y ~ a + ... where a > 0", "y ~ a + (1 | site) + ..."]
    assert model_labels(models, longest=200) == formulas


def test_a_formula_is_cut_between_its_terms_and_not_within_brackets():
    formula = "y ~ a + b + (0 + first + second + third | id) + c + d + I(e + f + g) + h"
    assert shortened(formula, 54) == "y ~ a + b ... h"


def test_a_formula_that_fits_stays_whole_and_no_ellipsis_is_doubled():
    null = "pancreatitis ~ risk + age + sex + (1 | site)"
    models = [replace(MODEL, formula=each) for each in (null, f"{null} + arm where arm[indomethacin] < arm[placebo]")]
    assert model_labels(models) == [null, "pancreatitis ~ risk + age + sex ... < arm[placebo]"]
