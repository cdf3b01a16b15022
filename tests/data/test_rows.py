"""`subset` and `frequencies` give the result of the rows that they stand for, under the user's row numbers."""

import io

import numpy as np
import pandas as pd
import pytest

import chibhs
from chibhs.data.dataset import Dataset
from tests.data.tables import design, table

DATA = table(24).assign(trial=np.arange(1, 25), correct=np.resize([1, 1, 0], 24), count=np.resize([2, 0, 1, 3], 24))
DATA.index = DATA.index[::-1] + 100
GAPS = pd.DataFrame({"y": np.arange(9.0), "a": np.repeat([1, 0, np.nan], 3), "b": np.resize([1, 0, np.nan], 9)})
RUN = {"seed": 1, "jobs": 1}
CALLS = {
    "evidence": ("y ~ x + f + (1 | g)", {}),
    "compare": (["y ~ x", "y ~ ns(x, 2) + f"], {"prior": "g"}),
    "search": ("y ~ x + z + f", {"prior": "g"}),
    "fit": ("y ~ scale(x)", {"prior": "g", "weights": "x", "offset": "z"}),
    "sensitivity": ("y ~ x", {"prior": "g", "multipliers": [0.5, 2]}),
    "ttest": ("y ~ g", {"mu": 0.3}),
    "anova": ("y ~ g + x", {}),
}


def kept(subset, data=DATA):
    return design("y ~ 1", data, subset=subset).rows.tolist()


def from_text(text):
    return chibhs.read_table(io.BytesIO(text.encode()))


@pytest.mark.parametrize("call", CALLS)
def test_every_call_gives_the_result_of_the_rows_themselves(call):
    (formula, options), run = CALLS[call], getattr(chibhs, call)
    chosen = DATA[(DATA.correct == 1) & (DATA.trial > 3)]
    found = run(formula, DATA, subset="correct == 1 & trial > 3", frequencies="count", **options, **RUN)
    expected = run(formula, chosen.loc[chosen.index.repeat(chosen["count"])], **options, **RUN)
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame())
    assert "The subset 'correct == 1 & trial > 3' keeps 14 of 24 rows." in found.notes
    assert f"By the frequencies 'count', 14 rows stand for {chosen['count'].sum()}." in found.notes
    assert eval(found.command, {"chibhs": chibhs, "data": DATA}).to_frame().equals(found.to_frame())


def test_arrays_have_a_value_for_each_of_the_users_rows():
    mask, counts, weights = (DATA.trial > 3).to_numpy(), DATA["count"].to_numpy(), DATA.x.to_numpy()
    options = {"subset": mask, "frequencies": counts, "weights": weights}
    found = chibhs.evidence(DATA[["x", "z"]], DATA.y, prior="g", **options)
    rows = DATA.iloc[np.repeat(np.arange(24), counts * mask)]
    assert found.log_evidence == pytest.approx(chibhs.evidence("y ~ x + z", rows, prior="g", weights="x").log_evidence)
    assert "subset=subset, frequencies=frequencies" in found.command
    with pytest.raises(chibhs.DataError, match="same index in different orders"):
        design("y ~ x", DATA, subset=(DATA.trial > 3).sort_index())


@pytest.mark.parametrize(
    ("subset", "in_pandas"),
    [
        ("correct == 1 & trial > 10 | f == 'b'", "(correct == 1 and trial > 10) or f == 'b'"),
        ("correct == 1 & (trial > 10 | f == 'b')", "correct == 1 and (trial > 10 or f == 'b')"),
        ("!trial > 10 & correct", "trial <= 10 and correct == 1"),
        ("(x + 1) * 2 > (6) and not (f %in% c('a'))", "x > 2 and f != 'a'"),
        ("trial %in% 3:9 & trial %% 2 == 1", "trial in [3, 5, 7, 9]"),
        ("abs(z) < sd(z) & TRUE", "abs(z) < z.std()"),
        ("trial != '3' & (correct > 0) == T", "trial != 3 and correct == 1"),
        ("trial %in% c('3', '4')", "trial in [3, 4]"),
    ],
)
def test_a_subset_is_read_as_in_r(subset, in_pandas):
    assert kept(subset) == DATA.reset_index().query(in_pandas).index.tolist()


@pytest.mark.parametrize(
    ("subset", "in_r"),
    [
        ("a == 1 | b == 1", [0, 1, 2, 3, 6]),
        ("!(a == 1 & b == 1)", [1, 3, 4, 5, 7]),
        ("a != 1", [3, 4, 5]),
        ("is.na(a) | !is.na(b) & a == 0", [3, 4, 6, 7, 8]),
        ("!(a %in% c(1))", [3, 4, 5, 6, 7, 8]),
    ],
)
def test_a_missing_cell_decides_nothing(subset, in_r):
    assert kept(subset, GAPS) == in_r


def test_constants_take_the_kind_of_their_column():
    data = from_text(
        "y,day,block,on\n1,2024-01-30,1,TRUE\n2,2024-01-31,2,FALSE\n4,2024-02-01,2,TRUE\n3,2024-02-02,1,TRUE"
    )
    assert kept("day >= '2024-02-01'", data) == [2, 3]
    assert kept("day %in% c('2024-01-30', '2024-02-02')", data) == [0, 3]
    assert kept("on == 'TRUE'", data) == [0, 2, 3]
    assert kept("block != 1", data.assign(block=["1", "x", "x", "1"])) == [1, 2]
    assert kept("id != 90071992547409931", data.assign(id=90071992547409930 + np.arange(4))) == [0, 2, 3]


def test_the_rows_that_are_left_out_have_no_say():
    values = [f"{x:.3f}" for x in DATA.x]
    text = "y,x\n" + "\n".join(f"{y},{x}" for y, x in zip(DATA.y, ["timeout", *values[1:]], strict=True))
    for data in (from_text(text), DATA.assign(x=["timeout", *map(float, values[1:])])):
        found = design("y ~ x", data, subset="x != 'timeout'", standardize="none")
        assert found.matrix[:, 0] == pytest.approx(DATA.x[1:], abs=1e-3)
        with pytest.raises(chibhs.DataError, match="timeout"):
            design("y ~ 1", data, subset="x > 2")
    spoilt = DATA.assign(x=np.where(DATA.f == "a", np.inf, DATA.x), count=np.where(DATA.f == "a", -1, 1))
    assert design("y ~ log(x) + f", spoilt, subset="f != 'a'", frequencies="count").p == 2
    assert design("y ~ log(x) + f", spoilt, frequencies="pmax(count, 0)").p == 2


def test_a_dot_has_the_labels_of_a_table_of_counts_and_not_the_counts():
    counts = {"y": [1.0, 2.0, 4.0], "arm": ["a", "b", "c"], "n": [2, 3, 2]}
    assert [term.name for term in design("y ~ .", counts, frequencies="n", subset=[True] * 3).terms] == ["arm"]


@pytest.mark.parametrize(
    ("formula", "cell", "options"),
    [
        ("y ~ x", np.inf, {}),
        ("y ~ log(x)", 0.0, {}),
        ("y ~ x", "oops", {}),
        ("y ~ 1", -1.0, {"weights": "x"}),
        ("y ~ 1", np.nan, {"weights": "x"}),
        ("x ~ 1", 0.5, {"likelihood": "poisson"}),
    ],
)
def test_messages_keep_the_users_row_numbers(formula, cell, options):
    data = DATA.assign(x=[*range(101, 120), cell, *range(120, 124)])
    with pytest.raises(chibhs.ChibhsError, match=r"row 20\b"):
        chibhs.evidence(formula, data, subset="trial > 10", frequencies="count", **options)


def test_the_provenance_has_only_the_rows_with_a_missing_cell(tmp_path):
    data = DATA.assign(x=DATA.x.where(~DATA.trial.isin([2, 14, 20])))
    found = chibhs.fit("y ~ x", data, prior="g", subset="trial > 10", frequencies="count", **RUN)
    loaded = chibhs.load(found.save(tmp_path / "fit.json"))
    assert (loaded._provenance.rows_given, loaded._provenance.rows_dropped) == (24, (20,))
    assert len(loaded.predict({"x": [1.0, 2.0]})) == 2


def test_a_checkpoint_tells_one_subset_from_another(tmp_path):
    for subset in ("trial > 4", "trial < 21"):
        stored, fresh = (chibhs.compare("y ~ x", DATA, subset=subset, checkpoint=c, **RUN) for c in (tmp_path, None))
        assert stored.to_frame().equals(fresh.to_frame())


def test_a_label_that_no_row_has_is_noted():
    assert "keeps 24 of 24 rows. No row has 'A' in 'f'." in design("y ~ 1", DATA, subset="f != 'A'").notes[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("subset", "message"),
    [
        ("trial > 99", "keeps none of the 24 rows"),
        ("g == 'uu'", "keeps none .* Did you mean 'u'"),
        ("1 > 0", "names no column"),
        (" ", "names no column"),
        ("trail > 3", "no column 'trail'. Did you mean 'trial'"),
        ("f == b", "A label needs quotes"),
        ("trial = 3", "equality with =="),
        ("correct && trial > 3", "single &"),
        ("trial > 3 &", "Cannot read"),
        ("1 < trial < 5", "cannot be chained"),
        ("trial", "'trial' is neither in row 2"),
        ("f", "true or false"),
        ("trial == 'last'", "holds numbers"),
        (True, "must be a test"),
        ([[True], [True, False]], "rows of one length"),
        ([True, False], "has 2 values"),
        ("!" * 5000 + "correct", "too many nested"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_bad_subset_is_refused(subset, message):
    with pytest.raises(chibhs.DataError, match=message):
        kept(subset)


@pytest.mark.parametrize("subset", ["x.to_csv('{path}') == 1", "np.savetxt('{path}', x)", "open('{path}', 'w')"])
def test_a_subset_runs_nothing_else(tmp_path, subset):
    with pytest.raises(chibhs.DataError, match=r"only arithmetic|no function"):
        kept(subset.format(path=(tmp_path / "made").as_posix()))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("cell", "error", "message"),
    [
        (-1, chibhs.DataError, r"negative \(-1\) in row 7"),
        (2.5, chibhs.DataError, r"fractional \(2.5\) in row 7"),
        (np.nan, chibhs.DataError, "missing in row 7"),
        (np.inf, chibhs.DataError, "infinite in row 7"),
        (1e7, chibhs.LimitError, "past the limit of 10,000,000 rows at row 7"),
        (1e308, chibhs.LimitError, "past the limit"),
    ],
)
def test_bad_frequencies_are_refused(cell, error, message):
    with pytest.raises(error, match=message):
        design("y ~ x", DATA.assign(n=[1] * 6 + [cell] * 18), subset="trial > 2", frequencies="n")


def test_frequencies_that_are_labels_or_all_zero_are_refused():
    for frequencies, message in [("f", "must be numbers"), ("0 * count", "all 0")]:
        with pytest.raises(chibhs.DataError, match=message):
            design("y ~ x", DATA, frequencies=frequencies)


def test_many_columns_are_refused_before_they_are_repeated(monkeypatch):
    wide = pd.DataFrame(np.eye(600)).add_prefix("v").assign(y=1.0)
    monkeypatch.delattr(Dataset, "read_all_numbers")
    for right in (".", " + ".join(wide.columns[:-1])):
        with pytest.raises(chibhs.LimitError, match="1,200,000 rows"):
            design(f"y ~ {right}", wide, frequencies=2000)


def test_whole_weights_name_frequencies():
    assert "as frequencies" in design("y ~ x", DATA, weights="trial").notes[0]
    assert design("y ~ z", DATA, weights="x").notes == ()
    with pytest.raises(chibhs.ModelError, match="use frequencies"):
        chibhs.evidence("correct ~ x", DATA, weights="trial", likelihood="logistic")


@pytest.mark.parametrize("condition", ["f == 'a'", "trial > 10", "x == 2", "x > 2", "g %in% c('u')"])
def test_a_condition_that_was_meant_for_rows_names_subset(condition):
    with pytest.raises(chibhs.ModelError, match="use the option subset"):
        chibhs.evidence(f"y ~ x + g where {condition}", DATA)
