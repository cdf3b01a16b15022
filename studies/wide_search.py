"""Time and memory of a search of thousands of terms, beside other samplers if they are named."""

import runpy
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import ROOT, arguments, figure, frame, in_new_process, linked_genotypes, table, write_report

import chibhs

SIGNALS, STEPS = 10, 20_000
# The default target would take a shrinkage prior many minutes at this size.
ROUGHER = {"target_inclusion_se": 0.02, "max_seconds": 90}


def genotypes(rows: int, terms: int, tempered: Path | None) -> pd.DataFrame:
    if tempered is None:
        return linked_genotypes(rows, terms, SIGNALS)
    return frame(*runpy.run_path(str(tempered))["genotypes"](rows, terms, SIGNALS, 0))


def search(data: pd.DataFrame, prior: str, likelihood: str) -> tuple[np.ndarray, list[object]]:
    if likelihood == "logistic":
        data = data.assign(y=data["y"] > data["y"].median())
    start = time.process_time()
    options = {"prior": prior, "likelihood": likelihood} | ({} if prior == "g" else ROUGHER)
    found = chibhs.search("y ~ .", data, seed=1, jobs=1, progress=False, **options)
    cells = [found.reliable, f"{found.inclusion_se.max():.4f}", len(found.credible_sets())]
    return found.inclusion.to_numpy(), [*cells, figure(time.process_time() - start)]


def by_tempering(file: Path, data: pd.DataFrame) -> tuple[np.ndarray, float]:
    start, sampler = time.process_time(), runpy.run_path(str(file))["inclusion"]
    return sampler(data.drop(columns="y").to_numpy(), data["y"].to_numpy(), STEPS), time.process_time() - start


def by_millipede(python: Path, data: pd.DataFrame) -> tuple[np.ndarray, float]:
    with tempfile.TemporaryDirectory() as folder:
        np.save(given := f"{folder}/data.npy", data.to_numpy())
        script, out = ROOT / "studies" / "peers" / "millipede_g.py", f"{folder}/out.npy"
        subprocess.run([python, script, given, str(STEPS // 10), "1", out], check=True)
        return np.load(out)[:-1], float(np.load(out)[-1])


def main() -> None:
    args = arguments(
        __doc__,
        tempered={"type": Path, "metavar": "FILE", "help": "defines genotypes(n, p, signals, seed) and inclusion"},
        millipede={"type": Path, "metavar": "PYTHON", "help": "an interpreter that has millipede"},
    )
    cases = [(1000, 10_000, "g", "gaussian"), (1000, 50_000, "g", "gaussian")]
    cases += [(500, 2000, "horseshoe", "gaussian"), (500, 2000, "horseshoe", "logistic")]
    rows, peers = [], []
    for n, p, *model in [(100, 30, "g", "gaussian")] if args.quick else cases:
        data = genotypes(n, p, args.tempered)
        (inclusion, cells), megabytes = in_new_process(search, data, *model)
        rows.append([f"{n:,} x {p:,}", *model, *cells, f"{megabytes:,.0f}"])
        for name, steps, run, named in (
            ("weighted tempered Gibbs in NumPy", STEPS, by_tempering, args.tempered),
            ("millipede", STEPS // 10, by_millipede, args.millipede),
        ):
            if named and len(rows) == 1:
                theirs, seconds = run(named, data)
                peers.append([name, f"{steps:,}", figure(seconds), f"{np.abs(theirs - inclusion).max():.3f}"])
    write_report(
        args,
        "Searches of thousands of terms",
        f"The data are simulated genotypes, correlated with their neighbours, of which {SIGNALS} explain half of the "
        "variance. A binary response is that one cut at its median. Each time is the CPU time of a whole `search` "
        "with `jobs=1`, from the DataFrame on. Its options are the defaults, except that the horseshoe has "
        "`target_inclusion_se=0.02` and `max_seconds=90`. Memory is the peak of the process, with the data.",
        table(["size", "prior", "likelihood", "reliable", "largest se", "credible sets", "seconds", "MB"], rows, 4),
        "These samplers search the first table under the same priors, and give no errors or evidences. The gap is the "
        "largest difference of an inclusion probability from ours.",
        table(["sampler", "steps", "seconds", "gap"], peers),
    )


if __name__ == "__main__":
    main()
