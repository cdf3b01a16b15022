"""Separators, encodings and what stands around the table."""

import pandas as pd
import pytest

from tests.files.support import CLEAN, TEXT, assert_same, notes, read, refused

HEADER, *ROWS = TEXT.splitlines(keepends=True)
BODY = "".join(ROWS)

SAME_AS_CLEAN = {
    "semicolons and decimal commas": CLEAN.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": CLEAN.to_csv(index=False, decimal=","),
    "tabs": TEXT.replace(",", "\t"),
    "pipes": TEXT.replace(",", "|"),
    "spaces": CLEAN.to_csv(index=False, sep=" "),
    "spaces and decimal commas": CLEAN.to_csv(index=False, sep=" ", decimal=","),
    "aligned": CLEAN.to_csv(index=False, sep="@", quoting=2).replace("@", "  \t ").replace("\n", " \n  "),
    "numpy header": "# " + CLEAN.to_csv(index=False, sep=" "),
    "padded": TEXT.replace(",", " , ").replace("\n", "\xa0\n"),
    "padded quotes": CLEAN.to_csv(index=False, quoting=1).replace(",", " , "),
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "doubled cr": TEXT.replace("\n", "\r\r\n"),
    "no last line end": TEXT.strip(),
    "ctrl-z": TEXT + "\x1a",
    "empty rows": "\n" + HEADER + "\n" + ROWS[0] + ",,\n  \n" + "".join(ROWS[1:]) + ",,\n\n",
    "trailing columns": TEXT.replace("\n", ",,\n"),
    "trailing separator on rows": HEADER + BODY.replace("\n", ",\n"),
    "trailing separator on header": HEADER.replace("\n", ",\n") + BODY,
    "leading column": "".join("," + line for line in [HEADER, *ROWS]),
    "sep line": "sep=;\n" + TEXT.replace(",", ";"),
    "decomposed accents": TEXT.replace("ü", "u\u0308"),
    "markdown table": "".join(f"| {line.strip().replace(',', ' | ')} |\n" for line in [HEADER, "---,---,---", *ROWS]),
}
SKIPPED_WITH_A_NOTE = {
    "title": "Trial results\n" + TEXT,
    "padded title": "Trial results,,\n,,\n" + TEXT,
    "title with commas": "Results, by site, spring\n\n" + TEXT,
    "long title": "Results, by site, arm, sex, and year\n" + TEXT,
    "title above semicolons": "Results, 2024\n" + TEXT.replace(",", ";"),
    "title above spaces": "Results of the trial in the spring\n" + CLEAN.to_csv(index=False, sep=" "),
    "metadata": "Exported,2024-01-01,\nRows,4,\n" + TEXT,
    "comments": "# made by a script\n# a, b, c\n" + TEXT,
    "many comments": "# a remark\n" * 60 + TEXT,
    "group names": "person,person,place\n" + TEXT,
    "units": HEADER + "years,EUR,\n" + BODY,
    "footnote": TEXT + "\nSource: a survey, spring\n",
    "padded footnote": TEXT + "Figures are provisional,,\n",
    "total": TEXT + "203,1263480,Total\n",
    "code fence": "```csv\n" + TEXT + "```\n",
}


@pytest.mark.parametrize("name", SAME_AS_CLEAN)
def test_reads_as_the_clean_file(name):
    assert_same(read(SAME_AS_CLEAN[name]))


@pytest.mark.parametrize("name", SKIPPED_WITH_A_NOTE)
def test_what_is_not_data_is_skipped_with_a_note(name):
    frame = read(SKIPPED_WITH_A_NOTE[name])
    assert_same(frame)
    assert notes(frame)


def test_a_clean_file_has_no_notes():
    assert read(TEXT).attrs["notes"] == []


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(encoding):
    frame = read(TEXT.encode(encoding))
    assert_same(frame)
    assert ("Windows-1252" in notes(frame)) == (encoding == "cp1252")


def test_one_legacy_byte_in_utf8():
    assert_same(read(TEXT.encode().replace("ü".encode(), b"\xfc", 1)))


def test_other_code_pages_are_noted_and_can_be_given():
    text = "город,цена\nМосква,1\nНовосибирск,2\nЕкатеринбург,3\n"  # noqa: RUF001
    assert "not UTF-8" in notes(read(text.encode("cp1251")))
    assert_same(read(text.encode("koi8-r"), encoding="koi8-r"), read(text))
    with refused("not valid utf-8: line 2"):
        read(TEXT.encode("cp1252"), encoding="utf-8")


@pytest.mark.parametrize(
    "text",
    [
        '"","x","g"\n"1",1.5,"a"\n"2",2.5,"b"\n',
        '"x" "g"\n"1" 1.5 "a"\n"2" 2.5 "b"\n',
        '"x","g"\n"1",1.5,"a"\n"2",2.5,"b"\n',
        "x\tg\nMazda RX4\t1.5\ta\nFiat 128\t2.5\tb\n",
        '"";"x";"g"\n"1";1,5;"a"\n"1.1";2,5;"b"\n',
    ],
)
def test_row_names_from_r(text):
    frame = read(text)
    assert list(frame) == ["Unnamed: 0", "x", "g"]
    assert frame["x"].tolist() == [1.5, 2.5]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x\n1,5\n2,25\n", {"x": [1.5, 2.25]}),
        ("body weight\n1.5\n2\n", {"body weight": [1.5, 2.0]}),
        ("a b c\n1  3\n4 5 6\n", {"a": [1, 4], "b": [None, 5.0], "c": [3, 6]}),
        ("a,b\n1,x;y\n2,z;w\n", {"a": [1, 2], "b": ["x;y", "z;w"]}),
        ("w, kg;h, cm\n1,5;2,5\n3,5;4,5\n", {"w, kg": [1.5, 3.5], "h, cm": [2.5, 4.5]}),
        ("id,first name\nA,Ann 3\nB,Bob 4\n", {"id": ["A", "B"], "first name": ["Ann 3", "Bob 4"]}),
        ('a,b\n1,"two\nlines, ""here"""\n2,5" x\n', {"a": [1, 2], "b": ['two\nlines, "here"', '5" x']}),
        ('"a" "b"\n1 "say \\"hi\\" now"\n2 "x"\n', {"a": [1, 2], "b": ['say "hi" now', "x"]}),
        ('a,b\n"C:\\","x"\n"D:\\e","y"\n', {"a": ["C:\\", "D:\\e"], "b": ["x", "y"]}),
        ("Output\nland,1990,1991\nA,1,2\nB,3,4\n", {"land": ["A", "B"], "1990": [1, 3], "1991": [2, 4]}),
        ("From:,lab\nRows:,2\n\nx,y\n1,2\n3,4\n", {"x": [1, 3], "y": [2, 4]}),
        ("g,y\na,1\nb,2\nAll,7\n", {"g": ["a", "b", "All"], "y": [1, 2, 7]}),
        ("g,y\na,1\nb,2\nc,\n", {"g": ["a", "b", "c"], "y": [1, 2, None]}),
        ('g "w, kg" h\na 1,5 c\nb 2,5 d\n', {"g": ["a", "b"], "w, kg": [1.5, 2.5], "h": ["c", "d"]}),
        ("Results\nx g\n1 a\n2 b\n3 c;d\n4 c;d\n", {"x": [1, 2, 3, 4], "g": ["a", "b", "c;d", "c;d"]}),
        ("Results\n\ng,h\na b,c\nd e,f\n", {"g": ["a b", "d e"], "h": ["c", "f"]}),
        ("'x'\t'y'\n1\t2\n", {"x": [1], "y": [2]}),
        (",Unnamed: 0,y\n0,0,5\n", {"Unnamed: 0.1": [0], "Unnamed: 0": [0], "y": [5]}),
        ("Results\nx,y\n1,2\n3,4\n\nProvisional\n", {"x": [1, 3], "y": [2, 4]}),
        ('name\n"Ray, Bob"\n"Lee, Ann"\n', {"name": ["Ray, Bob", "Lee, Ann"]}),
        ("w, kg;g;h\n2,5;a;b\n3,5;c;d\n", {"w, kg": [2.5, 3.5], "g": ["a", "c"], "h": ["b", "d"]}),
        ("id,picks\n1,2;3\n2,4;5\n", {"id": [1, 2], "picks": ["2;3", "4;5"]}),
        ("x,y\n1,2\n", {"x": [1], "y": [2]}),
    ],
)
def test_files_that_invite_a_misreading(text, expected):
    assert_same(read(text), pd.DataFrame(expected))


def test_odd_names_and_labels_stay_as_written():
    odd = ["stack.loss", "class", "âge moyen", "<b>x</b>", "=1+1", "$a_1$", "print(1)"]
    expected = pd.DataFrame(dict.fromkeys(odd, odd))
    assert_same(read(expected.to_csv(index=False)), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("\ufeff\n ,\n", "empty"),
        (HEADER, "no data rows"),
        ("a,b, a\n1,2,3\n", "named 'a': it is repeated, in columns 1 and 3"),
        (BODY, "no header: line 1"),
        ("1,2\n3,4\n", "no header"),
        (TEXT + "30,1.5\n", "Line 6 has 2 fields, but the header on line 1 has 3"),
        (TEXT + "30", "Line 6 has 1 field,"),
        (HEADER + "30,1,5,Bern\n" + BODY, "Line 2 has 4 fields"),
        ("a b c\n1 2 3\n4 5\n6 7 8\n", "Line 3 has 2 fields"),
        ("Results\ng,h\na,b\nc\nd,e\nf,g\n", "Line 4 has 1 field"),
        ("x,y\n1,2,5\n2,3,5\n", "Line 2 has one field more"),
        (HEADER + '30,1.5,"Bern\n' + BODY, "Line 2 opens a quote"),
        (HEADER + BODY + '30,1.5,"Bern', "Line 6 opens a quote"),
        (HEADER + '30,1.5,"Bern\n31,2.5,"Biel"\n', "Line 2 opens a quote"),
        (HEADER + '30,1.5,"\n31,2.5,"\n', "Line 2 opens a quote"),
        (TEXT + TEXT, "'age' on line 6"),
        ("g,y\na,oops\nb,2\nc,3\nd,4\n", "'oops' on line 2"),
        ("g,y\na,1\nb,2\n\nc,oops\nd,4\n", "'oops' on line 5"),
    ],
)
def test_refusals_name_the_cause(text, message):
    with refused(message):
        read(text)


def test_options_override_guesses():
    assert_same(read(TEXT.replace(",", ":"), sep=":"))
    assert_same(read(TEXT.replace(",", "\t"), sep="tab"))
    assert_same(read("a,b,c\n1,2,3\n" + TEXT, header_line=3))
    assert list(read("1,2\n3,4\n", header_line=1)) == ["1", "2"]


@pytest.mark.parametrize(
    "option",
    [
        {"sep": ";;"},
        {"decimal": ";"},
        {"encoding": "klingon"},
        {"encoding": "hex"},
        {"date_order": "ydm"},
        {"header_line": 0},
        {"header_line": 99},
        {"sheet": 1},
        {"text_columns": "incme"},
        {"na": [None]},
        {"na": {"age": -99}},
        {"names": ["a", "b"]},
        {"names": ["a", "b", "a"]},
        {"names": "a,,c"},
        {"names": []},
    ],
)
def test_bad_options_are_named(option):
    with refused(next(iter(option))):
        read(TEXT, **option)


QUESTIONS = 'Response ID,"Do you agree,\nor not?",Your age\n'
IMPORT_IDS = ",".join(f'"{{""ImportId"":""QID{number}""}}"' for number in range(3)) + "\n"


@pytest.mark.parametrize("extra", [QUESTIONS + IMPORT_IDS, QUESTIONS, IMPORT_IDS])
@pytest.mark.parametrize("ages", [[31, 45, 27], ["young", "old", "old"]])
@pytest.mark.parametrize("options", [{}, {"header_line": 1}])
def test_qualtrics_describes_its_questions_below_the_header(extra, ages, options):
    expected = pd.DataFrame({"ResponseId": ["R_a", "R_b", "R_c"], "Q1": ["Yes", "No", "Yes"], "Q2": ages})
    frame = read("ResponseId,Q1,Q2\n" + extra + expected.to_csv(index=False, header=False), **options)
    assert_same(frame, expected)
    assert "Qualtrics" in notes(frame)


@pytest.mark.parametrize(
    "text",
    [
        BODY,
        BODY.replace(",", "\t"),
        CLEAN.to_csv(index=False, header=False, sep=";", decimal=","),
        CLEAN.to_csv(index=False, header=False, sep=" "),
        BODY.replace("\n", ",,\n"),
        "# made by a script\nResults\n" + BODY,
        "a,b,c\n" + BODY,
    ],
)
@pytest.mark.parametrize("names", [list(CLEAN), "age, income,city"])
def test_names_for_a_file_with_no_header(text, names):
    assert_same(read(text, names=names))


def test_names_keep_a_first_row_that_is_odd_and_replace_a_header_that_is_given():
    assert read("?,a\n1,b\n2,c\n3,d\n", names="x,g", na="?").shape == (4, 2)
    assert read("0,1,2\n3,4,5\n", names="a,b,c")["a"].tolist() == [0, 3]
    assert_same(read("1,1,1\n" + BODY, names=list(CLEAN), header_line=1))
    with refused("Line 5 has 2 fields, but names has 3"):
        read(BODY + "1,2\n", names=list(CLEAN))


def test_a_first_row_that_recurs_is_noted():
    text = "p1,f,no\np2,m,yes\np3,f,no\n"
    assert "'f' recurs in its column" in notes(read(text))
    assert "--names a,b,c" in notes(read(text))
    frame = read(text, names=["id", "sex", "smoker"])
    assert (len(frame), notes(frame)) == (3, "")
    assert notes(read("y,drug\n1,drug\n2,placebo\n")) == ""
