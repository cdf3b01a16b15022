"""Labels never pass through a float, whatever file or frame they come in."""

import io
import json
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import chibhs
from chibhs.data.build import build_designs
from chibhs.data.new_rows import new_rows
from chibhs.files.notes import on_screen
from tests.files.support import refused, saved, table_of

DOTTED = ["2.1", "2.10", "2.2", "10.1"]
LONG = [str(20240131000000001 + i) for i in range(4)]
UNSIGNED, ENDLESS = ([str(start + i) for i in range(4)] for start in (2**63 + 1, 10**21 + 1))
Y = [0.3, 5.1, 9.2, 2.5, 0.1, 5.4, 8.8, 2.2, 0.6]


def cells(ids, gap):
    return [*ids, *ids, None if gap else ids[0]]


def frame_of(ids, gap=False, dtype=object):
    return pd.DataFrame({"y": Y, "id": pd.Series(cells(ids, gap), dtype=dtype)})


def design(formula, data):
    return build_designs([formula], data)[0]


def assert_apart(data, ids):
    for formula in ("y ~ (1 | id)", "y ~ . - id + (1 | id)"):
        built = design(formula, data)
        grouping = built.groups[0].grouping
        assert (grouping.levels, grouping.codes[:8].tolist()) == (ids, [0, 1, 2, 3] * 2)
        assert new_rows(built, data[3::-1]).groups[0].codes.tolist() == [3, 2, 1, 0]
        assert not [note for note in built.notes if "merged" in note]
    assert design("y ~ C(id)", data).coefficient_names == tuple(f"C(id)[{label}]" for label in ids[:3])


def parquet(values, kind):
    table = pa.table({"y": Y, "id": pa.array(values, kind)})
    return saved(lambda buffer: pq.write_table(table, buffer))


def whole(ids):
    return list(map(int, ids))


@pytest.mark.parametrize("gap", [False, True])
@pytest.mark.parametrize("ids", [LONG, UNSIGNED, ENDLESS])
@pytest.mark.parametrize("options", [{}, {"na": -99}, {"text_columns": "id"}])
def test_long_ids_in_text(ids, gap, options):
    assert_apart(table_of(frame_of(ids, gap).to_csv(index=False), **options), ids)


@pytest.mark.parametrize(("sep", "ending"), [(",", ".0"), (";", ",0")])
def test_long_ids_that_were_written_as_decimals(sep, ending):
    data = frame_of([label + ending for label in LONG], gap=True)
    assert_apart(table_of(data.to_csv(index=False, sep=sep, decimal=ending[0])), LONG)


def test_long_ids_in_a_long_file_and_beside_a_code_for_missing():
    data = table_of(pd.concat([frame_of(LONG, gap=True)] * 300).fillna("-99").to_csv(index=False), na=-99)
    assert data["id"].isna().sum() == 300
    assert_apart(data, LONG)


@pytest.mark.parametrize("gap", [False, True])
@pytest.mark.parametrize(
    ("ids", "kind", "convert"),
    [
        (LONG, pa.int64(), int),
        (UNSIGNED, pa.uint64(), int),
        (ENDLESS, pa.decimal128(30), Decimal),
        (LONG, pa.decimal128(18), Decimal),
        (LONG, pa.string(), str),
        (DOTTED, pa.string(), str),
    ],
)
@pytest.mark.parametrize("options", [{}, {"na": -99}, {"text_columns": "id"}])
def test_ids_in_parquet(ids, kind, convert, gap, options):
    assert_apart(table_of(parquet([cell and convert(cell) for cell in cells(ids, gap)], kind), **options), ids)


@pytest.mark.parametrize("gap", [False, True])
@pytest.mark.parametrize(
    ("ids", "convert", "dtype"),
    [
        (DOTTED, list, object),
        (DOTTED, list, "string"),
        (["01", "1", "002", "10"], list, object),
        (LONG, list, object),
        (LONG, whole, "Int64"),
        (LONG, whole, "int64[pyarrow]"),
        (UNSIGNED, whole, "UInt64"),
        (ENDLESS, whole, object),
    ],
)
def test_ids_in_a_frame(ids, convert, dtype, gap):
    assert_apart(frame_of(convert(ids), gap, dtype), ids)


def test_a_categorical_of_long_ids_with_a_gap_in_parquet():
    data = frame_of(whole(LONG), True, "Int64").astype({"id": "category"})
    assert_apart(table_of(saved(data.to_parquet)), LONG)


@pytest.mark.parametrize("ids", [DOTTED, LONG])
def test_text_ids_in_other_formats(ids):
    data = frame_of(ids, gap=True)
    assert_apart(table_of(saved(data.to_stata, write_index=False)), ids)
    assert_apart(table_of(saved(data.to_excel, index=False), text_columns="id"), ids)
    assert_apart(table_of(data.to_csv(index=False), text_columns="ID"), ids)


def test_a_sheets_numbers_as_text_gain_no_digit():
    sheet = saved(frame_of([1.234, 2, 3.5, 4], dtype=float).to_excel, index=False, startrow=2, startcol=1)
    assert table_of(sheet, text_columns="id")["id"][:4].tolist() == ["1.234", "2", "3.5", "4"]


@pytest.mark.parametrize("copies", [1, 300])
@pytest.mark.parametrize("ids", [DOTTED, ["07", "7", "8", "9"], ["1e3", "1000", "8", "9"]])
def test_a_note_says_that_spellings_merged_where_they_are_labels(ids, copies):
    data = table_of(pd.concat([frame_of(ids)] * copies).to_csv(index=False))
    for formula in ("y ~ (1 | id)", "y ~ C(id)"):
        (note,) = design(formula, data).notes
        assert "merged into one level" in note
        assert "--text-columns id" in note
        assert f"{ids[0]!r} and {ids[1]!r}" in on_screen(note)
    assert not [note for note in (*design("y ~ id", data).notes, *data.attrs["notes"]) if "merged" in note]


def test_numbers_with_one_spelling_each_get_no_note():
    assert design("y ~ (1 | id)", table_of(frame_of(["1.10", "1.20", "03", "4"]).to_csv(index=False))).notes == ()


def test_a_note_says_that_floats_may_have_merged_before_they_came():
    doubles = frame_of([2e16, 3e16, 4e16, 5e16], dtype=float)
    singles = frame_of([2e7, 3e7, 4e7, 5e7], dtype=np.float32)
    for data, digits in [(doubles, 16), (singles, 7), (table_of(saved(singles.to_stata, write_index=False)), 7)]:
        assert [f"about {digits} digits" in note for note in design("y ~ (1 | id)", data).notes] == [True]
        assert not [note for note in design("y ~ id", data).notes if "merged" in note]


def test_long_integers_still_serve_as_numbers():
    data = table_of(frame_of([f"{k}000000000000000000001" for k in range(1, 5)], gap=True).to_csv(index=False))
    built = build_designs(["y ~ log10(id)"], data, standardize="none")[0]
    assert np.allclose(built.matrix[:4, 0], 21 + np.log10([1, 2, 3, 4]))


@pytest.mark.parametrize(
    ("ids", "test"),
    [
        (DOTTED, "id == '2.10'"),
        (DOTTED, "!('2.10' != id)"),
        (DOTTED, "id %in% c('2.10', '3')"),
        (whole(LONG), f"id == {LONG[1]}"),
        (LONG, f"id == {LONG[1]}"),
        (whole(LONG), f"id == '{LONG[1]}'"),
        (whole(LONG), f"id %in% c({LONG[1]}, 5)"),
        (["1", "2.0", "3", "4"], "id == 2"),
    ],
)
def test_a_test_of_equality_picks_one_id(ids, test):
    data = frame_of(ids, gap=True)
    built = build_designs([f"y ~ I({test})"], data, standardize="none")[0]
    assert built.matrix[:, 0].tolist() == new_rows(built, data[:8]).matrix[:, 0].tolist() == [0, 1, 0, 0] * 2


def test_new_numbers_equal_the_text_that_spells_them():
    built = build_designs(["y ~ I(id == '2')"], frame_of(["1", "2", "3", "4"]), standardize="none")[0]
    assert new_rows(built, {"id": [2, 3]}).matrix[:, 0].tolist() == [1, 0]


def codes_of(fitted, new):
    return new_rows(design("y ~ (1 | id)", frame_of(fitted)), {"id": new}).groups[0].codes.tolist()


def test_new_rows_find_their_own_level_and_no_neighbours():
    assert codes_of(["1.1", "1.2", "1.3", "1.4"], ["1.10", "1.2"]) == [-1, 1]
    assert codes_of(whole(LONG), [int(LONG[3]) + 1, int(LONG[2])]) == [-1, 2]
    assert codes_of(whole(LONG), [LONG[1]]) == codes_of(LONG, [int(LONG[1])]) == [1]
    assert codes_of(["001", "002", "003", "004"], [2]) == codes_of(["001", "002", "003", "004"], ["2"]) == [1]
    assert codes_of([0.5, 1.5, 2.5, 3.5], ["1.50"]) == codes_of(["0.50", "1.50", "2.50", "3.50"], [1.5]) == [1]


@pytest.mark.parametrize(("fitted", "new"), [(DOTTED, [2.2, 2.1]), (LONG, [1.0, float(LONG[0])])])
def test_a_number_that_may_be_several_labels_is_refused(fitted, new):
    with refused("row 2 may stand for several labels.*--text-columns id"):
        codes_of(fitted, new)


@pytest.mark.filterwarnings("ignore::chibhs.UnreliableWarning")
@pytest.mark.parametrize("ids", [DOTTED, LONG])
def test_a_saved_fit_tells_the_ids_apart_as_it_would_words(ids, tmp_path):
    def predicted(data):
        post = chibhs.fit("y ~ (1 | id)", data, draws=40, warmup=20, seed=1)
        return chibhs.load(post.save(tmp_path / "fit.json")).predict(data[:4])

    text = frame_of(ids, gap=True).to_csv(index=False)
    found = predicted(chibhs.read_table(io.StringIO(text), text_columns="id"))
    pd.testing.assert_frame_equal(found, predicted(frame_of(list("abcd"), gap=True)))


@pytest.mark.filterwarnings("ignore::chibhs.UnreliableWarning")
def test_a_fit_that_was_saved_with_rounded_labels_predicts_as_it_did():
    folder = Path(__file__).parents[1] / "fixtures" / "rounded_labels"
    then = json.loads((folder / "predictions.json").read_text())
    assert np.allclose(chibhs.load(folder / "fit.json").predict(then["rows"])["mean"], then["mean"], rtol=1e-9)


@pytest.mark.parametrize("ids", [[*DOTTED, "3.1", "3.10"], whole([*LONG, "7", "8"])])
def test_subsets_frequencies_and_pairs_keep_ids_apart(ids):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"y": rng.normal(size=12), "id": ids * 2, "time": ["a"] * 6 + ["b"] * 6, "k": [1, 2] * 6})
    words = data.assign(id=list("abcdef") * 2)
    assert chibhs.ttest("y ~ time", data, pair="id").bf10 == pytest.approx(
        chibhs.ttest("y ~ time", words, pair="id").bf10
    )
    found = chibhs.evidence("y ~ C(id)", data, prior="g", subset=f"id != {ids[1]!r}", frequencies="k")
    assert (found.n, found.p) == (14, 4)
