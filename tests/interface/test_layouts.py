"""Repeated measures in columns (`within`), and pairs in rows (`pair`), against the same data reshaped by pandas."""

import json
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import chibhs
from chibhs.cli import main
from tests.data.tables import design

RUN = {"seed": 1, "jobs": 1}
CELLS = ["a1b1", "a1b2", "a2b1", "a2b2"]
A_BY_B = {"a": ["a1", "a2"], "b": ["b1", "b2"]}
_rng = np.random.default_rng(5)
WIDE = pd.DataFrame(3 * _rng.normal(size=(12, 1)) + _rng.normal(size=(12, 4)) + [0, 0.4, 2, 2.2], columns=CELLS)
WIDE = WIDE.assign(id=[f"s{k}" for k in range(12)], arm=list("xz") * 6, n=[1, 2, 1] * 4)
PAIRS = WIDE.rename(columns={"a1b1": "early", "a2b1": "late"}).melt(["id", "arm"], ["early", "late"], "time", "y")


def in_long_form(wide, cells):
    long = wide.assign(row=np.arange(len(wide))).melt(["row", "arm", "n"], cells, "time")
    return long.assign(a=long.time.str[:2], b=long.time.str[2:])


def assert_same_effects(found, expected):
    assert list(found.terms.index) == list(expected.terms.index)
    factors, errors = "matched_log_bayes_factor", "matched_log_bayes_factor_se"
    allowed = 4 * np.hypot(found.terms[errors], expected.terms[errors]) + 1e-6
    assert ((found.terms[factors] - expected.terms[factors]).abs() < allowed).all()


@pytest.mark.slow
def test_one_within_factor_is_crossed_with_the_terms():
    found = chibhs.anova("cbind(a2b1, a1b1, a1b2) ~ arm", WIDE, within="time", **RUN)
    assert_same_effects(found, chibhs.anova("value ~ arm * time + (1 | row)", in_long_form(WIDE, CELLS[:3]), **RUN))
    assert len(found.notes) == 1


@pytest.mark.slow
def test_the_last_factor_changes_fastest_and_all_but_the_highest_have_slopes(tmp_path):
    found = chibhs.anova(f"cbind({', '.join(CELLS)}) ~ 1", WIDE, within=A_BY_B, **RUN)
    assert_same_effects(found, chibhs.anova("value ~ a * b + (a + b || row)", in_long_form(WIDE, CELLS), **RUN))
    assert eval(found.command, {"chibhs": chibhs, "data": WIDE}).terms.equals(found.terms)
    loaded = chibhs.load(found.save(tmp_path / "anova.json"))
    means = loaded.predict({"a": ["a1", "a2"], "b": ["b1", "b1"], "row": [1, 1]})["mean"]
    assert means[1] > means[0] + 1


@pytest.mark.slow
def test_within_with_a_subset_frequencies_weights_and_a_missing_cell():
    wide = WIDE.assign(a1b2=WIDE.a1b2.where(WIDE.id != "s4"))
    options = {"subset": "id != 's0'", "frequencies": "n", "weights": wide.n.to_numpy() + 0.5}
    found = chibhs.anova("cbind(a1b1, a1b2) ~ . - id - a2b1 - a2b2", wide, within="time", **options, **RUN)
    long = in_long_form(wide.loc[wide.index.repeat(wide.n)][1:], CELLS[:2])
    assert_same_effects(found, chibhs.anova("value ~ arm * time + (1 | row)", long, weights="n + 0.5", **RUN))
    assert (found._provenance.rows_given, found._provenance.rows_dropped) == (12, (5,))


@pytest.mark.slow
def test_the_formula_may_have_calculations_groups_and_the_within_factor():
    wide = WIDE.assign(value=np.arange(12.0) ** 2, row=list("pqr") * 4)
    formula = "cbind(abs(a1b1), abs(a2b2)) ~ value + `the time` + (1 | row) + offset(n)"
    found = chibhs.anova(formula, wide, within="the time", target_se=0.3, **RUN)
    assert found.notes[0].endswith("value_ ~ (value + `the time`) * `the time` + (1 | row_) + (1 | row) + offset(n)")


@pytest.mark.parametrize(
    ("formula", "within", "message"),
    [
        ("cbind(a1b1, a1b2, a2b1) ~ 1", A_BY_B, "2 of 'a' by 2 of 'b' make 4 cells, but cbind.. has 3"),
        ("cbind(a1b1, a2b1, a1b2, a2b2) ~ 1", A_BY_B, r"'a2b1' stands in .* write cbind\(a1b1, a1b2, a2b1, a2b2\)"),
        ("cbind(a1b1, a1b2) ~ 1", {"b": ["b1", "b1"]}, "different levels of 'b'"),
        ("cbind(a1b1, a1b2) ~ 1", ["a", "b"], "levels of 'a'"),
        ("cbind(a1b1, a1b2) ~ 1", {}, "names no factor"),
        ("cbind(a1b1, a1b2) ~ 1", 3, "must be a factor's name"),
        ("cbind(a1b1, a1b1) ~ 1", "time", "a column of its own"),
        ("cbind(a1b1, arm) ~ 1", "time", "'arm' must be numbers"),
        ("cbind(a1b1, 1 / (n - 2)) ~ 1", "time", "infinite in row 2,"),
        ("cbind(a1b1, a1b2) ~ a1b1", "time", "also on the right-hand side"),
        ("cbind(a1b1, a1b2) ~ arm", "arm", "both a column and a factor"),
        ("cbind(a1b1, a1b2) ~ (1 | id)", "time", "already a subject"),
        ("cbind(a1b1, a1b2) ~ row", "time", "can only be a grouping factor"),
        ("cbind(a1b1, a1b2) ~ 0", "time", "has an intercept"),
        ("a1b1 ~ arm", "time", "two or more columns"),
        ("cbind(a1b1, a1b2) ~ arm", None, "with within='time'"),
        ("cbind(a1b1, a1b2, a2b1) ~ arm", None, "with within='time'"),
    ],
)
def test_a_bad_within_is_refused(formula, within, message):
    with pytest.raises(chibhs.ChibhsError, match=message):
        chibhs.anova(formula, WIDE, within=within)


@pytest.mark.parametrize("response", ["cbind(a1b1, a1b2)", "cbind(a1b1, a1b2, a2b1)", "a1b1 + a1b2"])
def test_other_calls_point_to_within(response):
    with pytest.raises(chibhs.ChibhsError, match="anova with within='time'"):
        chibhs.evidence(f"{response} ~ arm", WIDE)


@pytest.mark.parametrize("options", [{}, {"mu": 1.5, "alternative": "greater"}])
def test_pair_tests_the_later_level_less_the_earlier(options):
    found = chibhs.ttest("y ~ time", PAIRS.sample(frac=1, random_state=1), pair="id", **options, **RUN)
    expected = chibhs.ttest("I(a2b1 - a1b1) ~ 1", WIDE, **options, **RUN)
    assert found.bf10.log == pytest.approx(
        expected.bf10.log, abs=4 * np.hypot(found.bf10.log_se, expected.bf10.log_se) + 1e-6
    )
    assert found.to_dict()["t"] == pytest.approx(stats.ttest_rel(WIDE.a2b1 - options.get("mu", 0), WIDE.a1b1).statistic)


def test_incomplete_pairs_are_counted(tmp_path):
    data = PAIRS.assign(y=PAIRS.y.where(PAIRS.index != 14), id=PAIRS.id.where(PAIRS.index != 4)).drop(index=23)
    found = chibhs.ttest("y ~ time", data, pair="id", subset="id != 's0' | is.na(id)", **RUN)
    assert found.to_dict()["t"] == pytest.approx(
        stats.ttest_rel(*WIDE.drop([0, 2, 4, 11])[["a2b1", "a1b1"]].T.values)[0]
    )
    assert "8 pairs, each y[late] - y[early]. Left out 3 incomplete pairs. Left out 1 row where" in " ".join(
        found.notes
    )
    assert chibhs.load(found.save(tmp_path / "test.json"))._provenance.rows_dropped == (5, 15)


def test_long_ids_and_coded_times_pair_up():
    data = PAIRS.assign(id=90071992547409930 + np.tile(np.arange(12), 2), time=np.repeat([2, 10], 12))
    found = chibhs.ttest("y ~ .", data[["y", "time"]], pair=data.id, **RUN)
    assert found.to_dict()["t"] == pytest.approx(stats.ttest_rel(WIDE.a2b1, WIDE.a1b1).statistic)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (
            "y ~ time",
            {"pair": "arm", "subset": "id != 's0'"},
            r"'z' twice in the cell time\[early\]: in row 2 and row 4",
        ),
        ("y ~ time", {"pair": "id", "frequencies": 2}, "in row 1, whose frequency is over 1"),
        ("y ~ time", {"pair": np.arange(24)}, "Too few pairs: 0 of the 24"),
        ("y ~ time", {"pair": "time"}, "must name the column of the subjects"),
        ("y ~ time", {"pair": "idd"}, "Did you mean 'id'"),
        ("y ~ 1", {"pair": "id"}, "factor that tells them apart"),
        ("y ~ time + (1 | id)", {}, "as pair"),
    ],
)
def test_a_bad_pair_is_refused(formula, options, message):
    with pytest.raises(chibhs.DataError, match=message):
        chibhs.ttest(formula, PAIRS, **options)


def test_only_samples_that_share_their_subjects_are_told_of_pair():
    (note,) = chibhs.ttest("y ~ time", PAIRS.drop(index=3), **RUN).notes
    assert "pair='id'" in note
    assert not chibhs.ttest("y ~ time", PAIRS.assign(id=np.arange(24)), **RUN).notes


@pytest.mark.parametrize("formula", ["a1b1 ~ a2b1", "cbind(a1b1, a2b1) ~ 1"])
def test_the_remedy_for_two_independent_columns_works(formula):
    data = WIDE.assign(a2b1=WIDE.a2b1[:9])
    with pytest.raises(chibhs.DataError, match="test 'value ~ variable' on") as caught:
        chibhs.ttest(formula, data)
    assert "anova" not in str(caught.value)
    found = chibhs.ttest("value ~ variable", eval(str(caught.value).rpartition(" on ")[2][:-1]), **RUN)
    assert found.to_dict()["t"] == pytest.approx(stats.ttest_ind(WIDE.a2b1[:9], WIDE.a1b1).statistic)


@pytest.mark.slow
def test_the_flags(tmp_path, capsys):
    def printed(command, data, *arguments):
        data.to_csv(tmp_path / "data.csv", index=False)
        assert main([command, str(tmp_path / "data.csv"), *arguments, "--seed", "1", "--jobs", "1", "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    flags = ["--within", "a=a1,a2", "--within", "b=b1, b2", "--subset", "arm == 'x'", "--frequencies", "n"]
    found = printed("anova", WIDE, f"cbind({', '.join(CELLS)}) ~ 1", *flags)
    assert (found["formula"], found["models"][0]["n"]) == ("value ~ a * b + (a + b || row)", 32)
    assert printed("ttest", PAIRS, "y ~ time", "--pair", "id")["df"] == 11


@pytest.mark.parametrize(
    ("factor", "are_shared", "is_noted"), [("kind", False, True), ("kind", True, False), ("group", True, True)]
)
def test_ids_that_may_restart_in_each_group_are_noted(factor, are_shared, is_noted):
    data = pd.DataFrame(product("pq", range(15), "uvw"), columns=[factor, "subject", "time"])
    rng = np.random.default_rng(2)
    person = data.subject + (0 if are_shared else 15 * (data[factor] == "q"))
    data["y"] = 4 * rng.normal(size=30)[person] + 30 * (data.time == "v") + rng.normal(size=90)
    notes = design(f"y ~ {factor} * time + (1 | subject)", data).notes
    assert [note.endswith(f"write (1 | {factor}:subject).") for note in notes] == [True] * is_noted
    assert design(f"y ~ {factor} * time + (1 | {factor}:subject)", data).notes == ()
    assert design(f"y ~ {factor} * time + (1 | subject)", data.assign(subject=data.index // 3)).notes == ()


def test_anova_has_one_note_on_a_column_of_codes():
    data = WIDE.assign(group=[1, 2, 3] * 4)
    (note,) = chibhs.anova("a1b1 ~ group", data, **RUN).notes
    assert note.endswith("use: a1b1 ~ C(group)")
    _, note = chibhs.anova("cbind(a1b1, a1b2) ~ group", data, within="time", **RUN).notes
    assert note.endswith("write C(group).")


def test_anova_has_the_option_that_a_refusal_names():
    with pytest.raises(chibhs.ModelError, match="noise") as caught:
        chibhs.anova("y ~ time", PAIRS.assign(y=1.0))
    assert "anova has no option" not in str(caught.value)
    assert chibhs.anova("y ~ time", PAIRS.assign(y=1.0), noise="inverse_gamma(shape=2, scale=1)", **RUN).reliable


@pytest.mark.slow
def test_the_remedy_for_six_factors_is_a_formula():
    data = pd.DataFrame(product("pq", repeat=7), columns=list("abcdefr")).assign(y=np.sin(np.arange(128)))
    with pytest.raises(chibhs.LimitError, match=r"as in \(a \+ b \+ c \+ d \+ e \+ f\)\^2\.$"):
        chibhs.anova("y ~ a * b * c * d * e * f", data)
    assert len(chibhs.anova("y ~ (a + b + c + d + e + f)^2", data, target_inclusion_se=0.1, **RUN).terms) == 21
