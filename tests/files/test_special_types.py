"""Columns whose stored numbers are not their values, and archives that only look like a zip of tables."""

import io
import subprocess
import sys
import uuid
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from chibhs import read_table
from chibhs.data.build import build_designs
from tests.files.support import refused, saved, table_of

CLASSES = Path(__file__).parent / "samples" / "classes.rds"


def listed(column):
    return [None if pd.isna(cell) else cell for cell in column]


def test_text_that_r_made_of_numbers_is_spelt_as_r_spells_it():
    data = read_table(CLASSES)
    assert listed(data["whole"]) == ["200000", "-3", None, "1000000"]
    assert listed(data["real"]) == ["0.8", "0.8", "2e+05", "0.333333333333333"]
    assert listed(data["far"]) == ["-Inf", "1.25e-07", "123456789012345680", None]


def test_r_classes_have_rs_values_or_are_refused():
    data = read_table(CLASSES)
    assert listed(data["stay"]) == listed(data["stay_in_r"]) == [183_600, 34_187_400, None, 5405]
    assert listed(data["span"]) == [60, 120, 180, 240]
    assert listed(data["id"]) == [20240131000000001, 20240131000000002, None, 7]
    with refused("'odd' holds R objects of the class 'Odd'"):
        build_designs(["span ~ odd"], data)


@pytest.mark.slow
def test_a_parquet_period_is_its_first_day_in_a_process_that_has_made_none(tmp_path):
    months = pd.PeriodIndex(["2021-03", None, "2021-05"], freq="M")
    path = tmp_path / "periods.parquet"
    pd.DataFrame({"month": months, "quarter": months.asfreq("Q")}).to_parquet(path)
    expected = "month,quarter\n2021-03-01,2021-01-01\n,\n2021-05-01,2021-04-01\n"
    assert read_table(path).to_csv(index=False, lineterminator="\n") == expected
    # Arrow knows pandas's types only once pandas has converted something.
    code = "import chibhs, sys; print(chibhs.read_table(sys.argv[1]).to_csv(index=False, lineterminator='\\n'), end='')"
    assert subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True).stdout == expected


def parquet(**columns):
    table = pa.table({"y": [1.0, 3.0, 2.0], "x": [1, 2, 4], **columns})
    return table_of(saved(lambda buffer: pq.write_table(table, buffer)))


def test_a_column_of_tensors_is_left_out():
    data = parquet(image=pa.FixedShapeTensorArray.from_numpy_ndarray(np.ones((3, 2, 4))))
    (built,) = build_designs(["y ~ ."], data)
    assert built.coefficient_names == ("x",)
    assert "'image' was left out" in built.notes[0]
    with refused("'image' was left out.*tensor"):
        build_designs(["y ~ image"], data)


@pytest.mark.skipif(not hasattr(pa, "json_"), reason="these types came with pyarrow 19")
def test_arrows_other_extension_types():
    ids = [uuid.UUID(int=2**127 + i) for i in range(3)]
    data = parquet(
        id=pa.array([each.bytes for each in ids], pa.uuid()),
        flag=pa.ExtensionArray.from_storage(pa.bool8(), pa.array([1, 0, 1], pa.int8())),
        text=pa.array(['"a"', '"b"', '"a"'], pa.json_()),
        range=pa.array(pd.interval_range(0, 3).array),
    )
    assert data["id"].tolist() == list(map(str, ids))
    assert (data["flag"].tolist(), data["text"].tolist()) == ([True, False, True], ['"a"', '"b"', '"a"'])
    with refused("'range' holds lists or records"):
        build_designs(["y ~ range"], data)


def zipped(*names):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name in names:
            archive.writestr(name, "y,x\n1,2\n")
    return buffer.getvalue()


@pytest.mark.parametrize(
    "names",
    [
        ("META-INF/MANIFEST.MF", "index.html", "metadata.json", "xdata.json", "data.bin"),
        ("meta", "metadata.json", "xdata.json", "data.bin", "01 empty/analysis"),
        ("manifest.json", "analyses.json", "internal.sqlite", "index.html"),
    ],
)
def test_files_of_jamovi_and_jasp_are_refused_by_name(names):
    with refused(r"JASP or jamovi.*export it as CSV\.$"):
        table_of(zipped(*names))


def test_a_table_beside_a_manifest_is_still_read():
    assert table_of(zipped("manifest.json", "table.csv"), sheet="table.csv").shape == (1, 2)
