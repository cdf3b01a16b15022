"""Successes and failures, and the options that give a value for each row."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import chibhs
from chibhs.cli import main
from chibhs.data.new_rows import new_rows
from chibhs.errors import DataError, ModelError
from chibhs.model.build import build_model
from tests.data.tables import design, table, term_names

DATA = table()
IS_FIRST = np.arange(24) % 3 == 0
COUNTS = pd.DataFrame({"dose": [1.5, 2, 3, 4.5], "dead": [1, 4, 6, 9], "alive": [9, 7, 3, 0]})


def binary(first, second, categories=None):
    cells = pd.Series([first if each else second for each in IS_FIRST])
    return DATA.assign(y=cells if categories is None else pd.Categorical(cells, categories))


def logistic(data, formula="y ~ x", **options):
    return build_model(design(formula, data, **options), likelihood="logistic")


@pytest.mark.parametrize(
    ("data", "success"),
    [
        (binary("Yes", "no"), None),
        (binary("yes", "No"), None),
        (binary("case", "control", ["control", "case"]), None),
        (binary("case", "control", ["control", "case", "unused"]), None),
        (binary(1, 2, [2, 1]), None),
        (binary("case", "control"), "case"),
        (binary("case", "control"), "Case"),
        (binary("case", "control", ["case", "control"]), "case"),
        (binary(2, 1), 2),
        (binary(0, 1), "0"),
        (binary(False, True), False),
    ],
)
def test_the_success_is_given_or_declared_or_last_in_the_alphabet(data, success):
    model = logistic(data, success=success)
    assert_array_equal(model.observed.y, IS_FIRST)
    assert model.notes == (f"In 'y', '{data.y[0]}' is the success and '{data.y[1]}' the failure.",)


def test_calculated_labels_declare_no_order():
    assert_array_equal(logistic(binary(1, 0), "ifelse(y, 'Yes', 'no') ~ x").observed.y, IS_FIRST)


def test_a_response_of_one_label_needs_to_be_told_which_it_is():
    with pytest.raises(DataError, match="option success"):
        logistic(binary("no", "no"))
    assert logistic(binary("no", "no"), success="no").observed.y.all()
    assert not logistic(binary("no", "no", ["no", "yes"])).observed.y.any()
    assert not logistic(binary(0, 0), success=1).observed.y.any()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (binary("a", "b"), {"success": "c"}, "does not hold. Choose from 'a', 'b'"),
        (binary("a", "b"), {"success": ["a"]}, "must be one label"),
        (binary(2, 1), {}, "name one with success=2"),
        (DATA, {"success": 1}, "two values, but 'y' has 24"),
        (DATA.assign(y=DATA.f), {"success": "a"}, r"write I\(y == 'c'\)"),
        (binary(1, 0), {"success": 1, "trials": 5}, "no trials"),
        (binary(True, False), {"success": True, "likelihood": "gaussian"}, "Leave it out"),
    ],
)
def test_a_success_that_cannot_apply_is_refused(data, options, message):
    with pytest.raises((DataError, ModelError), match=message):
        chibhs.evidence("y ~ x", data, **{"likelihood": "logistic"} | options)


def test_the_command_takes_the_success(tmp_path, capsys):
    binary("case", "control").to_csv(path := tmp_path / "study.csv", index=False)
    main(["evidence", str(path), "y ~ 1", "--likelihood", "logistic", "--success", "case", "--json"])
    assert "'case' is the success" in json.loads(capsys.readouterr().out)["notes"][0]


@pytest.mark.parametrize("response", ["cbind(dead, alive)", "cbind(dead, dead + alive - dead)"])
def test_cbind_gives_successes_and_failures(response):
    model = logistic(COUNTS, f"{response} ~ .")
    assert (model.observed.y.tolist(), model.observed.trials.tolist()) == ([1, 4, 6, 9], [10, 11, 9, 9])
    assert model.design.subset([0]).formula == f"{response} ~ dose"
    assert new_rows(model.design, COUNTS).trials.tolist() == [10, 11, 9, 9]
    assert new_rows(model.design, COUNTS[["dose"]]).trials is None


def test_cbind_beside_the_option_trials_and_missing_cells():
    assert design("cbind(dead, alive) ~ dose", COUNTS, trials="alive + dead").trials_name == "dead + alive"
    assert design("cbind(dead, alive) ~ dose", COUNTS.assign(alive=[9, None, 3, 0])).n == 3
    assert term_names("cbind(dead, n - dead) ~ n", COUNTS.assign(n=[10, 11, 9, 9])) == ["n"]
    with pytest.raises(DataError, match="Leave out the option trials"):
        design("cbind(dead, alive) ~ dose", COUNTS, trials=20)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("dead + alive ~ dose", r"write cbind\(dead, alive\)"),
        ("cbind(dead) ~ dose", "two counts"),
        ("cbind(dead, alive, dose) ~ 1", "two counts"),
        ("cbind(dead, alive) + dose ~ 1", "two counts"),
        ("cbind(dead, alive) ~ alive", "also on the right"),
        ("dead ~ cbind(dose, alive)", "whole response"),
        ("cbind(dead, alive) ~ dose", "Use the likelihood 'logistic'"),
    ],
)
def test_other_ways_to_write_two_counts_are_refused(formula, message):
    with pytest.raises((DataError, ModelError), match=message):
        chibhs.evidence(formula, COUNTS)


@pytest.mark.parametrize("role", ["offset", "trials", "weights"])
def test_a_series_in_another_order_is_refused(role):
    backwards = DATA.x[::-1]
    for arguments in (("y ~ z", DATA), (DATA[["z"]], DATA.y.to_numpy()), (DATA[["z"]].to_numpy(), DATA.y)):
        with pytest.raises(DataError, match=f"and {role} have the same index in different orders"):
            chibhs.evidence(*arguments, **{role: backwards})
    aligned = getattr(design("y ~ z", DATA, **{role: backwards.loc[DATA.index]}), role)
    assert_allclose(aligned / aligned.mean(), DATA.x / DATA.x.mean())


def test_a_predictions_offset_replaces_the_option_and_adds_to_the_formulas():
    built, new = design("y ~ f + offset(z)", DATA, offset="x"), DATA.drop(columns="x").assign(w=np.arange(24.0))
    for given in ("w", "2 * w / 2", new.w, np.arange(24)):
        assert_allclose(new_rows(built, new, offset=given).offset, new.z + new.w)
    assert_allclose(new_rows(built, new, offset=1, trials="w").trials, new.w)
    for options, message in [
        ({"offset": new.w[::-1]}, "different orders"),
        ({"offset": "ww"}, "Did you mean 'w'"),
        ({"offset": "f"}, "must be numbers"),
        ({"offset": new.w.where(new.w != 2)}, "missing in row 3"),
    ]:
        with pytest.raises(DataError, match=message):
            new_rows(built, new, **options)
