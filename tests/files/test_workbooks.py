"""Spreadsheets."""

import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.styles import Font

from chibhs.errors import LimitError
from chibhs.files import options
from tests.files.support import CLEAN, assert_same, notes, read, refused, saved
from tests.files.writers import ods, ods_cell, rows_of, xls, zipped

ROWS = rows_of(CLEAN)


def workbook(change=lambda sheet: None, **sheets):
    """`change` is done to the last sheet."""
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    change(sheet)
    return saved(book.save)


def merged(rows, *ranges):
    return workbook(lambda sheet: [sheet.merge_cells(cells) for cells in ranges], Data=rows)


def test_sheets_by_name_and_number():
    cover = [["Read me"], ["Author", "a lab"], ["Version", 2]]
    contents = workbook(Cover=cover, Empty=[], Data=ROWS, Other=[["z"], [1]])
    frame = read(contents)
    assert_same(frame)
    assert "Read sheet 'Data'" in notes(frame)
    for sheet in ("Other", 4, "4"):
        assert list(read(contents, sheet=sheet)) == ["z"]
    with refused("Did you mean 'Data'"):
        read(contents, sheet="dta")
    with refused("numbered from 1"):
        read(contents, sheet=0)


def test_a_table_in_the_middle_of_a_sheet():
    rows = [
        ["Trial results"],
        [],
        *([None, None, *row] for row in ROWS),
        [],
        [None, None, "Source: a survey"],
    ]
    assert_same(read(workbook(Data=rows)))


def test_numbers_stored_as_text_do_not_change_real_ones():
    contents = workbook(Data=[["x", "y"], [1.234, "1,5"], [2.125, "2,5"]])
    with refused("mixes decimal marks"):
        read(contents)
    assert_same(read(contents, decimal=","), pd.DataFrame({"x": [1.234, 2.125], "y": [1.5, 2.5]}))


def test_a_formula_without_a_value_is_not_an_empty_cell():
    frame = read(workbook(Data=[["g", "y"], ["=1+1", 1], ["b", 2]]))
    assert frame["g"].tolist() == ["=1+1", "b"]
    assert "cell A2" in notes(frame)
    with refused("'=A2' on row 4"):
        read(workbook(Data=[["y"], [1], [2], ["=A2"]]))


def test_an_error_is_not_an_empty_cell():
    rows = [["y", "x"], [1, 1.5], [2, "#NULL!"], [3, 2.5], [4, 3.5]]
    error = '<table:table-cell office:value-type="string" office:string-value="" calcext:value-type="error">'
    in_ods = [*rows[:2], [2, f"{error}<text:p>#NULL!</text:p></table:table-cell>"], *rows[3:]]
    for contents in (workbook(Data=rows), ods(in_ods)):
        with refused("'#NULL!' on row 3.*--na '#NULL!'"):
            read(contents)
        np.testing.assert_array_equal(read(contents, na="#NULL!")["x"], [1.5, np.nan, 2.5, 3.5])
    assert "cells with errors" in notes(read(xls(rows, errors=[(2, 1)])))
    assert notes(read(xls(ROWS))) == ""


def test_a_merged_value_fills_its_range():
    rows = [["group", "y"], ["a", 1], [None, 2], [None, 3], ["b", 4], [None, 5], [None, 6]]
    spanning = [
        [ods_cell(g, f'table:number-rows-spanned="{3 if g == "a" else 2}"') if g else g, y] for g, y in rows[1:]
    ]
    expected = pd.DataFrame({"group": ["a", "a", "a", "b", "b", np.nan], "y": range(1, 7)})
    for contents in (merged(rows, "A2:A4", "A5:A6"), xls(rows, [(1, 3, 0, 0), (4, 5, 0, 0)]), ods(rows[:1] + spanning)):
        frame = read(contents)
        assert_same(frame, expected)
        assert "merged range" in notes(frame)


def test_merged_titles_and_headings_are_not_spread():
    rows = [
        ["Results"],
        ["id", "sex", "score"],
        [None, None, "pre", "post"],
        [1, "f", 3],
        [2, "m", 4, 5],
        [],
        ["By a lab"],
    ]
    frame = read(merged(rows, "A1:D1", "A2:A3", "B2:B3", "C2:D2", "C4:D4", "A7:D7"))
    assert_same(frame, pd.DataFrame({"id": [1, 2], "sex": ["f", "m"], "pre": [3, 4], "post": [3, 5]}))
    assert_same(read(merged([ROWS[0], [], *ROWS[1:]], "A1:A2", "B1:B2", "C1:C2")))


def test_formatting_far_from_the_table_is_ignored():
    def format_the_corners(sheet):
        sheet["XFD1"].font = sheet["XFD1048576"].font = Font(bold=True)

    assert_same(read(workbook(format_the_corners, Data=ROWS)))


def test_a_value_far_from_the_table_is_refused_before_it_fills_the_memory():
    contents = workbook(lambda sheet: sheet.cell(1_048_576, 16_384, 1), Data=ROWS, Other=ROWS)
    assert_same(read(contents))
    with pytest.raises(LimitError, match=r"'Other'.*reach row 1,048,576 and column 16,384"):
        read(contents, sheet="Other")
    with pytest.raises(LimitError, match="limit is 200,000,000"):
        read(ods([["y"], [ods_cell(1, 'table:number-columns-repeated="900000000"')]]))


def test_a_text_that_is_stored_once_counts_wherever_it_is_used(monkeypatch):
    with zipfile.ZipFile(io.BytesIO(workbook(Data=[["y"], *[[0]] * 50]))) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    parts["xl/sharedStrings.xml"] = f"<sst><si><t>{'long ' * 2000}</t></si></sst>"
    parts["xl/worksheets/sheet1.xml"] = parts["xl/worksheets/sheet1.xml"].replace(b't="n"', b't="s"')
    monkeypatch.setattr(options, "MAX_BYTES", 100_000)
    for contents in (zipped(parts), ods([["y"], [ods_cell("long " * 2000, 'table:number-columns-repeated="50"')]])):
        with pytest.raises(LimitError, match="limit is 100,000"):
            read(contents)


def test_a_remark_beside_a_late_row_stops_no_model():
    frame = read(workbook(lambda sheet: sheet.cell(250, 3, "check"), Data=[["y", "x"], *[[1, 2]] * 300]))
    assert frame.count().to_dict() == {"y": 300, "x": 300, "Unnamed: 2": 1}


def test_names_for_a_sheet_with_no_header():
    assert_same(read(workbook(Data=[[None, *row] for row in ROWS[1:]]), names=list(CLEAN)))
