"""The short cuts for long files give what the careful path gives: the same table and notes, or the same refusal."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from chibhs.errors import DataError
from chibhs.files import layout, options, scanning
from chibhs.files.regular import split_regular
from tests.files.support import assert_same, table_of

USUAL = {
    "whole": st.integers(-(10**19), 10**19).map(str) | st.integers(0, 9).map(str),
    "real": st.floats(allow_nan=False, allow_infinity=False).map(repr),
    "rounded": st.integers(-(10**5), 10**5).map(lambda thousandths: f"{thousandths / 1000:.3f}"),
    "comma": st.integers(-(10**5), 10**5).map(lambda hundredths: f'"{hundredths / 100}"'.replace(".", ",")),
    "label": st.sampled_from(["low", "Low", "São Paulo", '"a, b"', '"say ""hi"""', "TRUE", "Total"]),
    "date": st.dates().map(str),
}
# Cells as they stand between the separators.
ODD = [
    *["", " ", "NA", '"NA"', "nan", "null", ".", "#N/A", "?", "-99", "inf", "-Infinity", "nan(1)", "1e999", "0x1F"],
    *["+1", "+-1", "-", "1e", "1e5", "1.", ".5", "-0", "007", "1.234", '"1,234"', '"1,234.5"', "1 000", "1_0", "1d3"],
    *["5%", "\u22122", " 1.5 ", "\xa01", "1\t", "\ufeff1", '""', '" 1"', ' "a"', '"a"b', '5" x', '"', '"two\nlines"'],
]
ODD_LINES = ["", " ", "{sep}{sep}", "Source: a survey", "# remark{sep}{sep}", "Note: x{sep}{sep}", "```{sep}{sep}"]


@st.composite
def files(draw):
    sep, rows = draw(st.sampled_from(",;\t|")), draw(st.integers(2, 9))
    kinds = draw(st.lists(st.sampled_from(list(USUAL)), min_size=1, max_size=4))
    table = [[draw(USUAL[kind]) for kind in kinds] for _ in range(rows)]
    for cell in draw(st.lists(st.sampled_from(ODD), max_size=3)):
        table[draw(st.integers(0, rows - 1))][draw(st.integers(0, len(kinds) - 1))] = cell
    quote = draw(st.sampled_from(["", '"']))
    lines = [sep.join(f"{quote}x{j}{quote}" for j in range(len(kinds))), *map(sep.join, table)]
    if draw(st.integers(0, 3)) == 3:
        lines.insert(draw(st.integers(0, len(lines))), draw(st.sampled_from(ODD_LINES)).format(sep=sep))
    end = draw(st.sampled_from(["\n", "\r\n", "\r"]))
    return end.join(lines) + end * draw(st.integers(0, 2))


def outcome(text, given_options, long_rows):
    # With so short a glance, odd cells also turn up after it.
    with mock.patch.multiple(options, LONG_ROWS=long_rows, GLANCED_CELLS=2):
        try:
            return table_of(text, **given_options)
        except DataError as error:
            return str(error)


def assert_paths_agree(text, given_options):
    fast, careful = outcome(text, given_options, 0), outcome(text, given_options, 10**9)
    if isinstance(careful, str) or isinstance(fast, str):
        assert str(fast) == str(careful)
    else:
        assert_same(fast, careful)
        assert fast.attrs == careful.attrs


@pytest.mark.slow
@settings(max_examples=250)
@given(files(), st.sampled_from([{}, {}, {"na": ["?", -99]}, {"decimal": ","}, {"text_columns": "x0"}]))
def test_both_paths_give_the_same_table(text, given_options):
    assert_paths_agree(text, given_options)


@pytest.mark.parametrize("usual", ["7", "0.5", '"0,5"'])
def test_each_odd_cell_below_plain_numbers(usual):
    for cell in ODD:
        assert_paths_agree("g,x\n" + f"a,{usual}\n" * 3 + f"b,{cell}\n", {})


@pytest.mark.parametrize("keywords", [{}, {"sep": ";", "decimal": ","}, {"quoting": 2, "lineterminator": "\r\n"}])
def test_a_clean_file_takes_the_fast_path(keywords):
    rng = np.random.default_rng(1)
    n = 40_000  # more than one of Arrow's blocks
    expected = pd.DataFrame(
        {
            "x": np.where(rng.random(n) < 0.1, np.nan, rng.normal(size=n)),
            "count": rng.poisson(4, n),
            "city": rng.choice(["Zürich", "New York"], n),
            "day": (np.datetime64("2020-01-01") + rng.integers(1500, size=n)).astype("datetime64[us]"),
        }
    )
    with (
        mock.patch.object(layout, "gather", side_effect=AssertionError("split by the careful path")),
        mock.patch.object(scanning, "_by_spelling", wraps=scanning._by_spelling) as by_spelling,
    ):
        frame = table_of("A title\n" + expected.to_csv(index=False, **keywords))
    assert_same(frame, expected)
    assert [call.args[0] for call in by_spelling.call_args_list] == ["city", "day"]
    frame.loc[0, "x"] = 1.0  # Arrow's own memory cannot be written to


def test_a_wide_file_comes_in_one_chunk_a_column_and_is_scanned_in_blocks():
    rng = np.random.default_rng(1)
    expected = pd.DataFrame(rng.integers(0, 3, (1100, 600))).add_prefix("rs")
    expected["rs7"] = expected["rs7"].where(expected.index != 5)
    expected["rs599"] = rng.normal(size=1100)
    text = expected.to_csv(index=False)
    assert len(text) > 2**20  # Arrow's default block
    assert {cells.num_chunks for cells in split_regular(text.encode(), 2, 600, ",")} == {1}
    assert_same(table_of(text), expected)
