"""Numbers, labels and dates."""

import numpy as np
import pandas as pd
import pytest

from tests.files.support import assert_same, column, notes, read, refused


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,234.5", "12", "1,234", "-1,234,567"], [1234.5, 12, 1234, -1234567]),
        (["1.234,5", "12", "1.001", "0,125"], [1234.5, 12, 1001, 0.125]),
        (["1 234,5", "1\xa0000", "2\u202f000,25"], [1234.5, 1000, 2000.25]),
        (["1'234.5", "12,34,567.5"], [1234.5, 1234567.5]),
        (["+1.5", "\u22122", "1E3", ".5", "5.", "-Inf"], [1.5, -2, 1000, 0.5, 5, -np.inf]),
        (["(1.5)", "2-", "3", "\uff14"], [-1.5, -2, 3, 4]),
        (["$1,200.50", "-$3", "($4)"], [1200.5, -3, -4]),
        (["12%", "7.5 %", "0"], [12, 7.5, 0]),
        (["1.234", "2.500"], [1.234, 2.5]),
        (["1,234", "980"], [1234, 980]),
        (["9007199254740993", "1"], [2**53 + 1, 1]),
        (["0.1000000000000000055511151231257827", "2.2250738585072011e-308"], [0.1, 2.2250738585072011e-308]),
    ],
)
def test_spellings_of_numbers(cells, expected):
    assert column(cells)["x"].tolist() == expected


@pytest.mark.parametrize("mark", ["NA", "N/A", "NaN", ".", "#N/A", "", " ", "null", "None"])
def test_missing_numbers(mark):
    frame = column(["1", mark, "3"])
    np.testing.assert_array_equal(frame["x"], [1, np.nan, 3])
    assert bool(notes(frame)) == (mark in ("null", "None"))


@pytest.mark.parametrize("sep", [";", "\t"])
@pytest.mark.parametrize(("cell", "as_point", "as_comma"), [("1,250", 1250, 1.25), ("1.250", 1.25, 1250)])
def test_an_ambiguous_mark_needs_evidence_or_the_option(sep, cell, as_point, as_comma):
    text = f"x{sep}y\n{cell}{sep}1\n980{sep}2\n"
    with refused(f"'{cell}' on line 2.*ambiguous.*--decimal"):
        read(text)
    assert read(text, decimal=".")["x"][0] == read(f"{text}5{sep}0.5\n")["x"][0] == as_point
    assert read(text, decimal=",")["x"][0] == read(f"{text}5{sep}0,5\n")["x"][0] == as_comma


def test_conflicting_marks_and_units_are_refused():
    with refused(r"'2,5' on line 3.*'1\.5' on line 2"):
        column(["1.5", "2,5"])
    with refused(r"'1\.5' on line 2.*decimal=','"):
        column(["1.5", "2.5"], decimal=",")
    with refused(r"'5%' on line 2.*'0\.07' on line 3"):
        column(["5%", "0.07"])


@pytest.mark.parametrize("word", ["oops", "?", "-", "#DIV/0!", "<0.5", "12 kg", "1.2.3", "0x1F", "1_000"])
@pytest.mark.parametrize("numbers", [np.arange(300) / 8, np.arange(300), np.arange(300) % 2])
def test_one_stray_word_is_refused(word, numbers):
    cells = [*map(str, numbers[:250]), word, *map(str, numbers[250:])]
    with refused("on line 252 .* of column 'x' is not a number") as caught:
        column(cells)
    assert repr(word) in str(caught.value)


def test_a_repeated_word_does_not_make_many_numbers_a_factor():
    with refused("'low' on line 42"):
        column([*map(str, range(40)), *["low"] * 60])
    with refused("'unknown' on line 12"):
        column(["0", "1"] * 5 + ["unknown"] * 4)


@pytest.mark.parametrize(
    "cells",
    [
        ["<1l", "1-1.5l", "1.5-2l", ">2l"],
        ["<25", "25-29", "30-35", ">35"],
        ["F0", "F1", "1-2-3", "10.11.12"],
        ["0", "1", "2", "0", "1", "2", "3+"],
        ["1", "2", "control"] * 3,
        ["A", "B", "C", "1"],
        ["(1)", "(2)"],
        ["Inf", "Sup"],
        ["T", "F"],
        ["May", "June", "2024-01"],
        ["AA", "Aa", "aa", "AA"],
        ["AB", "Ab", "aB", "ab"],
        ["ABC", "AbC", "abc"],
        ["AaBb", "aabb", "AABB"],
        ["mg", "Mg", "mM", "mm"],
        ["A", "a", "B", "b"],
        [prefix + str(i) for i in range(15) for prefix in ("id", "ID")],
    ],
)
def test_labels_stay_text(cells):
    assert column(cells)["x"].tolist() == cells


def test_text_columns_are_kept_as_written():
    cells = ["007", "1.50", "oops", "OOPS"]
    assert column(cells, text_columns=["x"])["x"].tolist() == cells


def test_na_and_none_are_labels_in_a_text_column():
    frame = column(["EU", "NA", "None", "", "#N/A"])
    assert frame["x"].tolist()[:3] == ["EU", "NA", "None"]
    assert frame["x"].isna().tolist() == [False, False, False, True, True]
    assert "'NA' and 'None' was kept" in notes(frame)


def test_the_bare_na_of_r_is_missing():
    frame = read('"y","g"\n1,"a"\n2,NA\n3,"b"\n')
    assert frame["g"].isna().tolist() == [False, True, False]
    assert "'NA' was read as missing" in notes(frame)
    assert read('"y","g"\n1,"a"\n2,"NA"\n')["g"].tolist() == ["a", "NA"]


def test_spellings_of_a_label_are_one_level():
    frame = column(["yes", "Yes", "YES ", "No"])
    assert frame["x"].tolist() == ["Yes", "Yes", "Yes", "No"]
    assert "'yes', 'Yes', 'YES' as 'Yes'" in notes(frame)
    others = column(["low", "low", "low.", "\uff4c\uff4f\uff57", "A", "A."])
    assert others["x"].tolist() == ["low"] * 4 + ["A", "A."]


@pytest.mark.parametrize(
    "cells",
    [
        ["No", "no", "NO"],
        ["F", "f", "F"],
        ["McDonald", "mcdonald", "McDonald"],
        ["Group A", "group  a"],
        ["A B", "A  B"],
    ],
)
def test_what_is_plainly_one_word_is_merged(cells):
    assert set(column(cells)["x"]) == {cells[0]}


def test_codes_that_are_kept_apart_are_noted():
    assert "differ only in case: 'AB', 'ab'" in notes(column(["AB", "ab", "AB"]))


def bare(cells, **options):
    return read("i,x\n" + "".join(f"{i},{cell}\n" for i, cell in enumerate(cells)), **options)


@pytest.mark.parametrize(
    "others", [["m", "f"], ["M", "F"], ["YES", "NO"], ["AA", "AG", "GG"], ["A", "B", "AB", "O"], ["LOW", "HIGH"]]
)
def test_a_bare_na_among_labels_is_missing(others):
    frame = bare([*others, "NA"])
    assert frame["x"].isna().tolist() == [False] * len(others) + [True]
    assert "--text-columns x" in notes(frame)
    assert bare([*others, "NA"], text_columns="x")["x"].tolist() == [*others, "NA"]


@pytest.mark.parametrize("others", [["EU", "AS"], ["ZA", "NO", "DE"], ["EMEA", "APAC"], ["EU", "AS", "Other"]])
def test_a_bare_na_beside_codes_like_it_is_a_label(others):
    frame = bare([*others, "NA"])
    assert frame["x"].tolist() == [*others, "NA"]
    assert "--na NA" in notes(frame)
    assert bare([*others, "NA"], na="NA")["x"].isna().sum() == 1


def test_r_tells_namibia_from_a_missing_country():
    frame = read('"y","g"\n1,"NA"\n2,NA\nNA,"x,NA,y"\n')
    assert_same(frame, pd.DataFrame({"y": [1, 2, np.nan], "g": ["NA", np.nan, "x,NA,y"]}))
    as_readr_writes_it = 'y,NA\n1,"NA"\n2,NA\n3,ZA\n'
    assert read(as_readr_writes_it)["NA"].isna().tolist() == [False, True, False]
    assert read(as_readr_writes_it, text_columns="NA")["NA"].tolist() == ["NA", "NA", "ZA"]


@pytest.mark.parametrize(
    ("cells", "na", "expected"),
    [
        (["1", "..", "3"], "..", [1, np.nan, 3]),
        (["1", "?", "-99"], ["-99", "?"], [1, np.nan, np.nan]),
        (["1.5", "-99.0", "-99.00", "99"], -99, [1.5, np.nan, np.nan, 99]),
        (["1,5", "-9,90"], "-9,9", [1.5, np.nan]),
        (["1", "1,000", "NA"], "1,000", [1, np.nan, np.nan]),
        (["1", "2"], -99, [1, 2]),
        (["a", "-99", "b"], -99, ["a", np.nan, "b"]),
        (["TRUE", "?"], "?", [True, np.nan]),
        (["2024-01-31", "0000-00-00"], "0000-00-00", np.array(["2024-01-31", "NaT"], "datetime64[us]")),
    ],
)
def test_the_na_option(cells, na, expected):
    assert_same(column(cells, na=na)[["x"]], pd.DataFrame({"x": expected}))


def test_booleans():
    full = column(["TRUE", "false", "True"])["x"]
    assert full.dtype == bool
    assert full.tolist() == [True, False, True]
    gappy = column(["TRUE", "NA", "FALSE"])["x"]
    assert gappy.isna().tolist() == [False, True, False]
    assert gappy.dropna().tolist() == [True, False]


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d",
        "%Y/%m/%d",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d.%m.%Y",
        "%d %b %Y",
        "%B %d, %Y",
        "%d-%b-%y",
        "%d%b%Y",
    ],
)
@pytest.mark.parametrize("clock", ["", " %H:%M:%S", " %I:%M %p"])
def test_one_meaning_for_every_spelling_of_a_date(spelling, clock):
    moments = pd.to_datetime(["2024-02-01 00:30", "1999-12-31 12:05", "2024-03-04 23:59"])
    dates = column([*moments.strftime(spelling + clock), "NA"])["x"]
    assert dates.dtype == "datetime64[us]"
    assert dates[:3].tolist() == list(moments if clock else moments.normalize())
    assert pd.isna(dates[3])


def test_ambiguous_dates_need_evidence_or_the_option():
    cells = ["01/02/2024", "03/04/2024"]
    with refused("'01/02/2024' on line 2.*ambiguous.*--date-order"):
        column(cells)
    assert column(cells, date_order="dmy")["x"][0] == pd.Timestamp("2024-02-01")
    assert column(cells, date_order="mdy")["x"][0] == pd.Timestamp("2024-01-02")
    assert column(["24/02/01"], date_order="ymd")["x"][0] == pd.Timestamp("2024-02-01")
    assert read("a,b\n01/02/2024,01/31/2024\n")["a"][0] == pd.Timestamp("2024-01-02")


def test_time_zones_become_utc():
    frame = column(["2024-01-01T12:00:00Z", "2024-01-01 17:30+05:30", "2024-01-01 08:30-0330"])
    assert set(frame["x"]) == {pd.Timestamp("2024-01-01 12:00")}
    assert "UTC" in notes(frame)


@pytest.mark.parametrize(
    "cells",
    [
        ["2024/07/01 7:00:00 AM EST", "2024/07/01 8:00:00 AM EDT"],
        ["2024/07/01 6:00:00 AM CST", "2024/07/01 7:00:00 AM CDT"],
        ["2024/07/01 2:00:00 PM GMT+2", "2024/07/01 5:30:00 PM GMT+5:30", "2024/07/01 9:00:00 AM UTC-03:00"],
        ["2024-07-01 14:00 Europe/Berlin", "2024-07-01 14:00 CEST"],
        ["Mon Jul 01 2024 08:00:00 GMT-0400 (Eastern Daylight Time)"],
    ],
)
def test_zones_by_name(cells):
    assert set(column(cells)["x"]) == {pd.Timestamp("2024-07-01 12:00")}


def test_a_zone_with_several_meanings_is_not_guessed():
    frame = column(["2024/07/01 2:00 PM IST", "2024/07/02 2:00 PM IST"])
    assert frame["x"][0] == pd.Timestamp("2024-07-01 14:00")
    assert "left in it" in notes(frame)
    with refused("IST' on line 3.*several meanings"):
        column(["2024/07/01 2:00 PM GMT", "2024/07/02 2:00 PM IST"])


def test_dates_in_an_unknown_spelling_are_noted():
    assert "looks like a date" in notes(column([f"2024/07/0{day} at noon" for day in (1, 2, 3)]))


def test_day_counts_are_noted():
    assert "day counts" in notes(read("start_date,y\n45306,1\n45325,2\n"))


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["31/01/2024", "01/31/2024"], "day first in some"),
        (["2024-01-31", "2023-02-29"], "'2023-02-29' on line 3.*not a real date"),
        (["2024-01-31", "soon", "2024-02-01"], "'soon' on line 3.*not a date"),
        (["2024-01-31 10:00Z", "2024-01-31 10:00"], "time zone"),
    ],
)
def test_bad_dates_are_refused(cells, message):
    with refused(message):
        column(cells)
