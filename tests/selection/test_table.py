import math

import numpy as np
import pytest

from chibhs.errors import ModelError
from chibhs.estimators.result import Estimate
from chibhs.results.ranking import bayes_factor
from chibhs.results.records import ModelSummary
from chibhs.selection.running.runner import UNFINISHED, Outcome
from chibhs.selection.table import build_table


def table_of(*results, priors=None):
    outcomes = [r if isinstance(r, Outcome) else Outcome(Estimate(*r[:2], "chib", *r[2:])) for r in results]
    summaries = [
        ModelSummary(f"y ~ x{i}", "lasso", "gaussian", "flat", None, "length", None, None, (), 9, 1)
        for i in range(len(results))
    ]
    return build_table(summaries, outcomes, priors, seed=1)


def column(table, name):
    return [getattr(row, name) for row in table.rows]


def test_two_models_by_hand():
    table = table_of((-5000 - math.log(3), 0.03), (-5000, 0.04))
    assert column(table, "position") == [1, 0]
    assert column(table, "log_bayes_factor") == pytest.approx([0, -math.log(3)])
    assert column(table, "log_bayes_factor_se") == pytest.approx([0, 0.05])
    assert column(table, "probability") == pytest.approx([0.75, 0.25])
    assert column(table, "probability_se") == pytest.approx([0.75 * 0.25 * 0.05] * 2)
    factor = bayes_factor(table, 0, 1)
    assert (float(factor), factor.se) == pytest.approx((3, 0.05))
    assert table.reliable
    assert table.warnings == ()


def test_errors_of_probabilities_match_simulation_with_a_model_listed_twice():
    values, errors, listed = np.array([0, -0.3, -1.0]), np.array([0.02, 0.05, 0.03]), [0, 1, 1, 2]
    priors, count = np.array([0.1, 0.2, 0.3, 0.4]), 40_000
    table = table_of(*zip(values[listed], errors[listed], strict=True), priors=priors)
    weights = priors * np.exp(np.random.default_rng(1).normal(values, errors, (count, 3)))[:, listed]
    spread = (weights / weights.sum(axis=1, keepdims=True)).std(axis=0)
    expected = spread[column(table, "position")]
    assert column(table, "probability_se") == pytest.approx(expected, rel=4 / math.sqrt(2 * count))


def test_a_probability_near_one_keeps_its_error():
    table = table_of((0, 0.03), (-50, 0.04))
    assert column(table, "probability_se") == pytest.approx([0.05 * math.exp(-50)] * 2, rel=1e-9, abs=0)


def test_a_model_listed_twice_has_no_error_against_itself():
    table = table_of((-3, 0.1), (-3, 0.1))
    assert column(table, "log_bayes_factor_se") == column(table, "probability_se") == [0, 0]
    assert column(table, "tied") == [False, True]


def test_ties_are_within_two_errors_or_rounding():
    assert column(table_of((0, 0.03), (-0.09, 0.04), (-0.11, 0.04)), "tied") == [False, True, False]
    assert column(table_of((-900, 0), (-900 - 1e-12, 0), (-900.001, 0)), "tied") == [False, True, False]


def test_the_best_model_is_the_most_probable_and_bayes_factors_ignore_the_prior():
    table = table_of((0, 0.01), (-1, 0.01), (5, 0.01), priors=[0.1, 0.9, 0])
    assert column(table, "position") == [1, 0, 2]
    assert column(table, "log_bayes_factor") == pytest.approx([0, 1, 6])
    assert column(table, "probability") == pytest.approx(np.array([0.9, 0.1 * math.e, 0]) / (0.9 + 0.1 * math.e))
    assert not any(column(table, "tied"))


def test_an_unreliable_row_flags_the_table_and_its_bayes_factors():
    table = table_of((0, 0.1), (-1, 0.1), (-90, 0.1, False, ("The chains disagree.",)))
    assert not table.reliable
    assert "y ~ x2: The chains disagree." in table.warnings
    assert bayes_factor(table, 0, 1).reliable
    assert not bayes_factor(table, 0, 2).reliable


def test_failed_and_unfinished_rows_come_last_and_are_left_out():
    table = table_of(Outcome(None, "Out of range."), UNFINISHED, (0, 0.1), (0, 0.2))
    assert column(table, "probability") == [0.5, 0.5, None, None]
    assert table.warnings == (
        "1 of the 4 models had not finished at Ctrl-C, and the probabilities leave it out.",
        "1 of the 4 models failed, and the probabilities leave it out.",
        "y ~ x0: Out of range.",
    )
    with pytest.raises(ModelError, match="Out of range"):
        bayes_factor(table, 0, 2)


def test_survivors_with_no_prior_probability_give_no_nan():
    table = table_of(Outcome(None, "Failed."), (0, 0.1), priors=[1, 0])
    assert column(table, "probability") == [0, None]
    assert not table.reliable


def test_a_thousand_warnings_are_summarised():
    table = table_of(*[(-i, 0.1, False, ("Poor overlap.",)) for i in range(1000)])
    assert len(table.warnings) == 7
    assert "995 more" in table.warnings[-1]


def test_a_huge_bayes_factor_does_not_overflow():
    table = table_of((0, 0), (-1000, 0))
    assert (float(bayes_factor(table, 0, -1)), float(bayes_factor(table, 1, 0))) == (math.inf, 0)


@pytest.mark.parametrize("index", [2, -3, 0.0, "0", True])
def test_a_bad_row_is_refused(index):
    with pytest.raises(ModelError, match="no row"):
        bayes_factor(table_of((0, 0), (-1, 0)), 0, index)


def test_rows_hold_plain_python_values_whatever_the_estimates_hold():
    results = [(np.float64(value), np.float64(0.1), np.True_) for value in (0, -0.1, -5)]
    table = table_of(*results, priors=np.full(3, 1 / 3))
    figures = ("prior_probability", "log_bayes_factor", "log_bayes_factor_se", "probability", "probability_se")
    assert {type(value) for name in figures for value in column(table, name)} == {float}
    assert {type(value) for value in (*column(table, "tied"), table.reliable, table.interrupted)} == {bool}
    assert {type(value) for value in (*column(table, "position"), table.seed)} == {int}
