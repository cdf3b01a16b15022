"""Time and memory of `read_table` against the size of the file.

Each file is read in a new process, and the table is checked against the one that was saved.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow
import pyreadstat
from common import arguments, peak_megabytes, write_report
from common import table as table_text

from chibhs import read_table

WRITERS: dict[str, Callable[[pd.DataFrame, Path], object]] = {
    "CSV": lambda frame, path: frame.to_csv(path, index=False),
    "CSV, semicolons and decimal commas": lambda frame, path: frame.to_csv(
        path, index=False, sep=";", decimal=",", date_format="%d.%m.%Y"
    ),
    "CSV, gzip": lambda frame, path: frame.to_csv(
        path, index=False, compression={"method": "gzip", "compresslevel": 1}
    ),
    "Parquet": lambda frame, path: frame.to_parquet(path),
    "Stata": lambda frame, path: frame.to_stata(path, write_index=False),
    "SPSS": lambda frame, path: pyreadstat.write_sav(frame, path),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False, engine="openpyxl"),
}


def table(rows: int, columns: int) -> pd.DataFrame:
    """Numbers with four decimals, a count, a label and a date."""
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(rng.normal(size=(rows, columns - 3)).round(4)).add_prefix("x")
    days = np.datetime64("2020-01-01") + rng.integers(1500, size=rows)
    others = {
        "visits": rng.poisson(4, rows),
        "arm": rng.choice(["low", "high", "placebo"], rows),
        "day": days.astype("datetime64[us]"),
    }
    return pd.concat([frame, pd.DataFrame(others)], axis=1)


def measure(path: str, rows: int, columns: int) -> None:
    """Print the processor seconds and the growth in peak memory of one read."""
    before, start = peak_megabytes(), time.process_time()
    frame = read_table(path)
    result = [time.process_time() - start, peak_megabytes() - before]
    saved = table(rows, columns)
    if not frame.astype({"visits": "int64"}).equals(saved):  # SPSS has no type for whole numbers
        raise SystemExit(f"{path} was not read back as it was saved")
    print(json.dumps(result))


def run(kind: str, rows: int, columns: int, folder: Path) -> str:
    path = folder / "table.xlsx"  # pandas wants this ending for a workbook; read_table ignores it
    WRITERS[kind](table(rows, columns), path)
    command = [sys.executable, __file__, "--measure", str(path), str(rows), str(columns)]
    seconds, megabytes = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    return (
        f"| {kind} | {rows:,} | {columns:,} | {path.stat().st_size / 1e6:.1f} | {seconds:.2f} "
        f"| {1e6 * seconds / (rows * columns):.2f} | {megabytes:.0f} |"
    )


def against_pandas(rows: int, folder: Path) -> list[str]:
    """Clean CSV files of 12 columns, read in turn by both, on one thread. Each time is the least of five."""
    pyarrow.set_cpu_count(1)
    rng = np.random.default_rng(2)
    mixed = table(rows, 12)
    frames = {
        "numbers, a label and a date": mixed,
        "the same, with NA for 2% of the decimals": mixed.assign(
            **mixed.iloc[:, :9].mask(rng.random((rows, 9)) < 0.02)
        ),
        "numbers with all their digits": pd.DataFrame(rng.normal(size=(rows, 12))).add_prefix("x"),
    }
    readers: list[Callable[[Path], object]] = [read_table, lambda path: pd.read_csv(path, engine="pyarrow")]
    lines, path = [], folder / "clean.csv"
    for name, frame in frames.items():
        frame.to_csv(path, index=False, na_rep="NA")
        if not read_table(path).equals(frame):
            raise SystemExit(f"The table of {name} was not read back as it was saved")
        ours, theirs = np.min([[seconds_of(reader, path) for reader in readers] for _ in range(5)], axis=0)
        lines.append(f"| {name} | {rows:,} | {ours:.2f} | {theirs:.2f} | {ours / theirs:.2f} |")
    return lines


def seconds_of(reader: Callable[[Path], object], path: Path) -> float:
    start = time.process_time()
    reader(path)
    return time.process_time() - start


def main() -> None:
    args = arguments("Time and memory of read_table.", measure={"nargs": 3, "help": argparse.SUPPRESS})
    if args.measure:
        measure(args.measure[0], *map(int, args.measure[1:]))
        return
    if args.quick:
        cases = [*((kind, 1000, 10) for kind in WRITERS), ("CSV", 20, 2000)]
    else:
        cases = [(kind, rows, 10) for kind in WRITERS if kind != "xlsx" for rows in (100_000, 1_000_000)]
        cases += [("xlsx", 10_000, 10), ("xlsx", 100_000, 10), ("CSV", 200, 20_000), ("Parquet", 200, 20_000)]
    with tempfile.TemporaryDirectory() as folder:
        lines = [run(*case, Path(folder)) for case in cases]
        ratios = against_pandas(5000 if args.quick else 1_000_000, Path(folder))
    write_report(
        args,
        "Reading files: time and memory",
        f"With pandas {pd.__version__} and PyArrow {pyarrow.__version__}. Each file is read once, in a new process, "
        "and checked against the table that was saved. Time is processor time, and memory is the growth of the "
        "process's peak.",
        "\n".join(
            [table_text(["format", "rows", "columns", "file, MB", "seconds", "µs a cell", "memory, MB"], []), *lines]
        ),
        "Clean CSV files of 12 columns, against `pandas.read_csv(engine='pyarrow')`. Both run on one thread in one "
        "process, by turns, and each time is the least of five.",
        "\n".join([table_text(["table", "rows", "chibhs, s", "pandas, s", "ratio"], []), *ratios]),
    )


if __name__ == "__main__":
    main()
