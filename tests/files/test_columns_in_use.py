"""Only the columns that a model uses can stop it, and each refusal's remedy works, from Python and the command."""

import io
import json
import re
import shlex

import numpy as np
import pandas as pd
import pytest

from chibhs.cli import main
from chibhs.data.build import build_designs
from chibhs.data.new_rows import new_rows
from tests.files.support import notes, refused, saved, table_of

N = 12
NUMBERS = [f"{i}.5" for i in range(N)]
TROUBLES = {
    "a detection limit": ([*NUMBERS[:-1], "<0.5"], "is not a number"),
    "dots": ([*NUMBERS[:-1], ".."], "is not a number"),
    "a dash": ([*NUMBERS[:-1], "-"], "is not a number"),
    "two dashes": ([*NUMBERS[:-1], "--"], "is not a number"),
    "a quote": ([*NUMBERS[:-1], "don't know"], "is not a number"),
    "a question mark among codes": (["1", "2", "3", "?"] * 3, "is not a number"),
    "ambiguous dates": ([f"3/{4 + i % 5}/2024" for i in range(N)], "is ambiguous"),
    "a word among dates": ([*["2024-01-31", "2024-02-01"] * 5, "2024-03-01", "soon"], "is not a date"),
    "an impossible date": ([*["2024-01-31", "2024-02-01"] * 5, "2024-03-01", "2023-02-29"], "not a real date"),
    "both decimal marks": ([*NUMBERS[:-1], "2,5"], "mixes decimal marks"),
}


def file_with(cells, sep=","):
    data = pd.DataFrame({"y": np.arange(N) ** 2 % 7, "x": np.arange(N), "odd": cells})
    return data.to_csv(index=False, sep=sep)


def design(formula, frame):
    return build_designs([formula], frame)[0]


@pytest.fixture
def command(tmp_path, capsys):
    def run(text, *arguments):
        (tmp_path / "data").write_text(text)
        status = main(["evidence", str(tmp_path / "data"), *arguments, "--prior", "g", "--json"])
        out, err = capsys.readouterr()
        return json.loads(out) if status == 0 else " ".join(err.split())

    return run


@pytest.mark.parametrize("trouble", TROUBLES)
def test_a_column_is_refused_only_where_it_is_used(trouble):
    cells, message = TROUBLES[trouble]
    frame = table_of(file_with(cells))
    assert frame["odd"].tolist() == cells
    assert message in notes(frame)
    assert design("y ~ x", frame).notes == design("y ~ . - odd", frame).notes == ()
    for formula in ("y ~ odd", "y ~ .", "odd ~ x", "y ~ log(odd)"):
        with refused(message):
            design(formula, frame)


@pytest.mark.parametrize("trouble", TROUBLES)
def test_every_flag_that_a_refusal_names_works(trouble, command):
    text = file_with(TROUBLES[trouble][0])
    assert command(text, "y ~ x")["n"] == N
    flags = re.findall(r"\((--[a-z-]+[ =].*?)\)", command(text, "y ~ odd"))
    assert flags
    for flag in flags:
        assert command(text, "y ~ odd", *shlex.split(flag))["p"] >= 1, flag


def test_the_flags_for_missing_codes_and_names(command):
    text = "".join(f"{i * i % 7},{-99 if i == 3 else '?' if i == 5 else i}\n" for i in range(N))
    assert "--names a,b" in command(text, "y ~ x")
    assert command(text, "y ~ x", "--names", "y,x", "--na", "-99", "--na", "?")["n"] == N - 2


def test_a_column_with_the_other_decimal_mark_leaves_the_rest_readable():
    text = 'y,x,picks,size\n1.5,0.25,"1,2","1,250"\n2.5,0.5,"3,4",980\n0.5,1,2,3\n'
    frame = table_of(text)
    assert design("y ~ x", frame).n == 3
    with refused("'1,2' on line 2.*--decimal ','"):
        design("y ~ picks", frame)
    with refused("ambiguous"):
        design("y ~ size", frame)
    assert design("picks ~ size", table_of(text, decimal=",")).response.values.tolist() == [1.2, 3.4, 2]


def test_a_repeated_name_stops_only_the_models_that_use_it():
    text = "y,done,x,done\n1,a,2,a\n2,b,5,a\n4,a,3,b\n3,b,1,b\n"
    frame = table_of(text)
    assert list(frame) == ["y", "done", "x", "done"]
    assert design("y ~ x", frame).p == design("y ~ . - done", frame).p == 1
    for formula in ("y ~ done", "y ~ C(done)", "y ~ ."):
        with refused("named 'done'.*columns 2 and 4"):
            design(formula, frame)
    assert design("y ~ b", table_of(text, names="y,a,x,b")).n == 4


def test_a_fault_follows_its_column_until_it_is_mended():
    frame = table_of(file_with([f"{i},5" for i in range(N - 1)] + ["<0,5"], sep=";"))
    for changed, name in [(frame[3:], "odd"), (frame[:-1], "odd"), (frame.rename(columns={"odd": "crp"}), "crp")]:
        with refused("'<0,5' on line 13"):
            design(f"y ~ {name}", changed)
    with_points = frame["odd"].str.replace(",", ".").str.lstrip("<")
    recoded = np.where(frame["odd"].str.startswith("<"), "below", "above")
    for mended in (with_points, with_points.astype(float), recoded, pd.Categorical(recoded)):
        assert design("y ~ odd", frame.assign(odd=mended)).p == 1
    assert design("y ~ C(odd)", frame).p == N - 1


def test_the_fault_of_a_dropped_column_does_not_pass_to_another():
    frame = table_of("y,odd,g\n1,1.5,a\n2,unknown,unknown\n4,2.5,a\n3,3.5,b\n")
    assert design("y ~ g", frame.drop(columns="odd")).p == 2


def test_an_ambiguous_number_is_not_read_another_way_later():
    frame = table_of(file_with([f"{i + 1}.250" for i in range(N)], sep=";"))
    for rows in (frame, frame[1:]):
        with refused("ambiguous"):
            design("y ~ odd", rows)
    with refused("ambiguous"):
        new_rows(design("y ~ odd", frame.assign(odd=range(N))), frame)


def test_a_columns_notes_go_to_the_models_that_use_it():
    frame = table_of("A title\n" + file_with(["Yes", "yes", "No"] * 4))
    assert ["line 2" in note for note in design("y ~ x", frame).notes] == [True]
    assert "several ways" in design("y ~ odd", frame).notes[1]
    assert pd.read_parquet(io.BytesIO(saved(frame.to_parquet))).attrs == frame.attrs


def test_many_notes_are_cut_short_but_never_hide_those_of_a_small_model():
    data = pd.DataFrame({f"g{j}": ["Yes", "yes", "No"] * 4 for j in range(50)}).assign(y=range(N))
    frame = table_of(data.to_csv(index=False))
    assert len(frame.attrs["notes"]) == len(design("y ~ .", frame).notes) == 31
    assert ["'g49'" in note for note in design("y ~ g49", frame).notes] == [True]
