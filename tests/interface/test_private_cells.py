"""What a note quotes of the data reaches the screen, and no file, export or page."""

import io
import json
from pathlib import Path

import pandas as pd
import pytest

import chibhs


def table(cells, sep=",", name="v"):
    rows = [sep.join([str(i * i % 7), str(i), cell]) for i, cell in enumerate(cells * (12 // len(cells)))]
    return "\n".join([sep.join(["y", "x", name]), *rows, ""])


def stored_as_text(cells):
    return pd.read_csv(io.StringIO(table(cells)), dtype={"v": str}).to_parquet()


PLAIN = table(["a", "b"])
# The file, the formula's right side, and what the note quotes.
CASES = {
    "an encoding": (table(["Zoë Quimby", "b"]).encode("cp1252"), "x", "Quimby"),
    "a remark": (PLAIN + "\nAsk Quimby about row 3\n", "x", "Quimby"),
    "a title": ("Patients of Dr Quimby\n\n" + PLAIN, "x", "Quimby"),
    "units": (PLAIN.replace("\n", "\n(kg),(cm),(Quimby)\n", 1), "x", "Quimby"),
    "a column with no name": (table(["Quimby", "b"], name=""), "I(`Unnamed: 2` == 'b')", "Quimby"),
    "a currency": (table(["$7654321", "$5", "$9"]), "v", "7654321"),
    "thousands": (table(['"765,432"', "5", "9"]), "x", "765,432"),
    "words among numbers": (table(["1", "2", "3", "765432+"]), "v", "765432+"),
    "spellings": (table(["Quimby", "QUIMBY", "b"]), "v", "QUIMBY"),
    "codes": (table(["qZx", "QzX", "b"]), "I(v == 'b')", "qZx"),
    "short years": (table(["13/11/87", "14/11/89"]), "v", "13/11/87"),
    "merged numbers": (table(["7654.3", "7654.30", "2"]), "C(v)", "7654.30"),
    "declared text": (stored_as_text(["$7654321", "$5"]), "I(v == '$5')", "7654321"),
}
FILES = ["a.json", "a.csv", "a.md", "a.tex"]


@pytest.mark.parametrize("case", CASES)
def test_the_command_quotes_cells_only_on_standard_error(case, run):
    contents, terms, cell = CASES[case]
    Path("data").write_bytes(contents.encode() if isinstance(contents, str) else contents)
    outs = [word for name in FILES for word in ("--out", name)]
    done = run("evidence", "data", f"y ~ {terms}", "--prior", "g", "--json", *outs)
    assert cell in done.err
    assert len(done.json()["notes"]) == done.err.count("Note: ")
    for text in (done.out, *(Path(name).read_text("utf-8") for name in FILES)):
        assert cell not in text
        assert "\x02" not in text


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        lambda data: chibhs.fit("y ~ x", data, prior="g", draws=400, seed=1),
        lambda data: chibhs.fit(data[["x"]], data["y"], prior="g", draws=400, seed=1),
        lambda data: chibhs.compare(["y ~ x", "y ~ 1"], data, prior="g", seed=1),
        lambda data: chibhs.search("y ~ x + v", data, prior="g", seed=1),
        lambda data: chibhs.ttest("y ~ v", data, seed=1),
        lambda data: chibhs.anova("y ~ v", data, seed=1),
    ],
)
def test_each_kind_of_result_shows_cells_and_writes_none(call, tmp_path):
    result = call(chibhs.read_table(io.StringIO(CASES["a remark"][0])))
    assert "Quimby" in repr(result)
    assert "Quimby" in result.notes[0]
    assert {type(note) for note in (*result.notes, *result.to_dict()["notes"])} == {str}
    files = [result.save(tmp_path / "a.json"), result.report(tmp_path / "a.html")]
    written = [json.dumps(result.to_dict()), result.to_markdown(), result.to_latex()]
    for text in (*written, *(path.read_text("utf-8") for path in files)):
        assert "Quimby" not in text
        assert "Skipped the remarks below the table, from line 15." in text


def test_the_levels_of_a_large_factor_are_not_written():
    data = pd.DataFrame({"y": range(180), "name": [f"Quimby {i % 60}" for i in range(180)]})
    result = chibhs.evidence("y ~ name", data, prior="g")
    assert "Quimby" in repr(result)
    assert "Quimby" not in json.dumps(result.to_dict())


@pytest.mark.parametrize(
    "call",
    [
        lambda data: chibhs.evidence("y ~ x", data, prior="g", subset="x > 1"),
        lambda data: chibhs.evidence("y ~ v", data, prior="g", frequencies="x"),
        lambda data: chibhs.ttest("y ~ v", data.assign(id=data.x // 2), pair="id", seed=1),
        lambda data: chibhs.anova("cbind(y, x) ~ 1", data, within="time", seed=1),
    ],
)
def test_so_does_a_result_of_rows_that_were_chosen_repeated_or_reshaped(call):
    result = call(chibhs.read_table(io.StringIO(CASES["a remark"][0])))
    assert "Quimby" in repr(result)
    assert "Quimby" not in json.dumps(result.to_dict())
