"""Any table, saved in any dialect, reads back as it was."""

import csv
import gzip
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from chibhs.errors import DataError
from tests.files.support import assert_same, read

pytestmark = pytest.mark.slow

NAMES = ["y", "stack.loss", "class", "âge", "dose, mg", "body weight", "a;b", "=1+1"]
LABELS = ["low", "São Paulo", "a, b", "c;d", 'say "hi"', "<1l", "25-29", "two\nlines", "O'Neil", "x|y"]
CELLS = {
    "whole": st.integers(-(10**9), 10**9),
    "real": st.floats(allow_nan=False, allow_infinity=False),
    "rounded": st.integers(-(10**7), 10**7).map(lambda thousandths: thousandths / 1000),
    "label": st.sampled_from(LABELS),
    "truth": st.booleans(),
    "date": st.dates(pd.Timestamp("1900-01-01").date(), pd.Timestamp("2100-01-01").date()),
}


@st.composite
def tables(draw):
    rows = draw(st.integers(2, 8))
    names = draw(st.lists(st.sampled_from(NAMES), min_size=2, max_size=5, unique=True))
    table = {names[0]: draw(st.lists(CELLS["whole"], min_size=rows, max_size=rows))}
    for name in names[1:]:
        kind = draw(st.sampled_from(list(CELLS)))
        table[name] = draw(st.lists(CELLS[kind], min_size=rows, max_size=rows))
        if kind in ("real", "rounded") and draw(st.booleans()):
            table[name][draw(st.integers(0, rows - 1))] = np.nan
    return table


dialects = st.fixed_dictionaries(
    {
        "sep": st.sampled_from(",;\t |"),
        "decimal": st.sampled_from(".,"),
        "grouped": st.booleans(),
        "missing": st.sampled_from(["NA", "", "N/A", "NaN", ".", "#N/A"]),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "line_end": st.sampled_from(["\n", "\r\n", "\r"]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
        "title": st.sampled_from(["", "Results\n", "Results of the trial, by site\n\n"]),
        "gzip": st.booleans(),
    }
)


def spell(value, dialect):
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    if np.isnan(value):
        return dialect["missing"]
    text = format(value, "," if dialect["grouped"] else "")
    return text.translate(str.maketrans(".,", ",.")) if dialect["decimal"] == "," else text


def save(table, dialect):
    # A bare semicolon among names that only spaces separate reads just as well as the separator.
    assume(not ("a;b" in table and dialect["sep"] == " " and dialect["quoting"] == csv.QUOTE_MINIMAL))
    stream = io.StringIO()
    writer = csv.writer(stream, delimiter=dialect["sep"], quoting=dialect["quoting"], lineterminator="\n")
    writer.writerow(table)
    writer.writerows([spell(value, dialect) for value in row] for row in zip(*table.values(), strict=True))
    text = (dialect["title"] + stream.getvalue()).replace("\n", dialect["line_end"])
    contents = text.encode(dialect["encoding"])
    return gzip.compress(contents) if dialect["gzip"] else contents


def expected(table):
    dated = {name: np.array(cells, "datetime64[us]") for name, cells in table.items() if hasattr(cells[0], "day")}
    return pd.DataFrame(table | dated)


@settings(max_examples=120)
@given(tables(), dialects)
def test_round_trip_given_the_decimal_mark(table, dialect):
    assert_same(read(save(table, dialect), decimal=dialect["decimal"]), expected(table))


@settings(max_examples=120)
@given(tables(), dialects)
def test_with_no_option_a_file_is_right_or_its_decimal_mark_is_questioned(table, dialect):
    # In a comma-separated file, 1.234 is by rule a decimal number unless another cell says otherwise.
    assume(not (dialect["grouped"] and dialect["sep"] == dialect["decimal"] == ","))
    contents = save(table, dialect)
    try:
        frame = read(contents)
    except DataError as error:
        frame = pd.DataFrame()
        frame.attrs["notes"] = [str(error)]
    if not frame.equals(expected(table)):
        assert "--decimal" in "".join(frame.attrs["notes"])
        # Only a file that is valid under both marks has an excuse.
        assert read(contents, decimal=".").shape == read(contents, decimal=",").shape
