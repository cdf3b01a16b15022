"""How quick are many rows, levels and terms? CPU time and memory, beside an earlier release if one is named.

`--against DIR` is a directory that holds that release's `chibhs` package, such as a worktree of its commit.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from common import NOT_RUN, arguments, figure, frame, linked_genotypes, table, write_report

import chibhs

TICKS = "TICKS ~ C(YEAR) + cHEIGHT + (1 | BROOD) + (1 | INDEX) + (1 | LOCATION)"
ANSWERS = "r2 ~ Anger + Gender + btype + situ + (1 | id) + (1 | item)"


def many_rows(likelihood: str, n: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, 8))
    eta = X[:, :4] @ [0.5, -0.3, 0.1, 0.02] - 0.3
    return frame(X, rng.poisson(np.exp(eta)) if likelihood == "poisson" else 1 * (rng.logistic(size=n) < eta))


def sites() -> pd.DataFrame:
    rng, g = np.random.default_rng(0), np.arange(250) % 60
    X = rng.standard_normal((250, 5))
    means = np.exp(1 + X[:, :3] @ [0.5, 0.2, 0.1] + 0.6 * rng.standard_normal(60)[g])
    return frame(X, rng.poisson(means * rng.gamma(3, 1 / 3, 250))).assign(g=g)


def from_lme4(name: str) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        script = f"write.csv(lme4::{name}, '{folder}/data.csv', row.names=FALSE)"
        subprocess.run(["Rscript", "-e", script], check=True, capture_output=True)
        return pd.read_csv(f"{folder}/data.csv")


def job(name: str, rows: int) -> tuple[pd.DataFrame, Callable[..., object], str, dict[str, str]]:
    """The data, the call, the formula and the options."""
    if name == "VerbAgg":
        options = {"likelihood": "logistic", "prior": "normal(sd=1)", "standardize": "sd"}
        return from_lme4(name), chibhs.evidence, ANSWERS, options
    if name == "grouseticks":
        return from_lme4(name), chibhs.evidence, TICKS, {"likelihood": "poisson"}
    if name == "sites":
        return sites(), chibhs.search, "y ~ x0 + x1 + x2 + x3 + x4 + (1 | g)", {"likelihood": "negbin"}
    if name.startswith("genotypes"):
        _, prior, terms = name.split()
        return linked_genotypes(rows, int(terms), 5), chibhs.search, "y ~ .", {"prior": prior}
    call, likelihood = name.split()
    return many_rows(likelihood, rows), getattr(chibhs, call), "y ~ .", {"likelihood": likelihood}


def measure(name: str, rows: int, seeds: int, traces: bool) -> dict[str, float]:
    """The medians over the seeds of the CPU seconds, and of those times se^2; and the peak memory over the table's."""
    data, call, formula, options = job(name, rows)
    options |= {"progress": False} | ({} if call is chibhs.fit else {"jobs": 1})
    chibhs.evidence("y ~ x0 + (1 | g)", sites()[:20], likelihood="poisson", progress=False)  # Loads every module.
    found = []
    for seed in range(seeds):
        start = time.process_time()
        result = call(formula, data, seed=seed, **options)
        seconds = time.process_time() - start
        se = float(result.inclusion_se.max()) if call is chibhs.search else getattr(result, "se", 0.0)
        found.append([seconds, se, seconds * se**2])
    measured = dict(zip(["seconds", "se", "work"], np.median(found, axis=0).tolist(), strict=True))
    if traces:
        tracemalloc.start()
        call(formula, data, seed=0, **options)
        measured["memory"] = tracemalloc.get_traced_memory()[1] / data.memory_usage().sum()
    return measured


def in_process(release: Path | None, *job: object) -> dict[str, float] | None:
    """None if the job's data need an R package that is missing."""
    path = os.pathsep.join([str(release)] if release else os.environ.get("PYTHONPATH", "").split(os.pathsep))
    done = subprocess.run(
        [sys.executable, __file__, "--job", json.dumps(job)],
        env=os.environ | {"PYTHONPATH": path},
        capture_output=True,
        text=True,
    )
    if done.returncode and "Rscript" not in done.stderr:
        sys.exit(done.stderr)
    print(release or "now", *job, done.stdout.strip(), file=sys.stderr)
    return None if done.returncode else json.loads(done.stdout)


def compared(title: str, name: str, rows: int, key: str, against: Path | None, seeds: int) -> list[str]:
    now = in_process(None, name, rows, seeds, False)
    before = in_process(against, name, rows, 1, False) if against and now else None
    cells = [
        NOT_RUN if each is None else f"{figure(each['seconds'])} s" + f" to ±{each['se']:.3f}" * bool(each["se"])
        for each in (now, before)
    ]
    return [
        title,
        "time" if key == "seconds" else "time x se^2",
        *cells,
        figure(now and before and before[key] / now[key]),
    ]


if __name__ == "__main__":
    args = arguments(__doc__, against={"type": Path, "metavar": "DIR"}, job={"help": "one measurement, as JSON"})
    if args.job:
        print(json.dumps(measure(*json.loads(args.job))))
        sys.exit()
    n, seeds = (3000, 1) if args.quick else (100_000, 3)
    jobs = [(f"{name} evidence, {n:,} x 8", f"evidence {name}", n, "seconds") for name in ("logistic", "poisson")]
    jobs += [
        ("lme4's VerbAgg, crossed logistic", "VerbAgg", 0, "work"),
        ("lme4's grouseticks, three nested factors", "grouseticks", 0, "seconds"),
        ("search of five terms, negbin, 250 rows in 60 levels", "sites", 0, "seconds"),
    ]
    jobs += [
        (f"search of {rows} x {terms} genotypes, {prior}", f"genotypes {prior} {terms}", rows, "seconds")
        for prior, rows, terms in (("horseshoe", 200, 60), ("horseshoe", 200, 100), ("g", 500, 300))
    ]
    rows = [compared(*each, args.against, seeds) for each in jobs[: 1 if args.quick else None]]
    sizes = [] if args.quick else [("evidence", n), ("evidence", 10 * n), ("fit", n), ("fit", 10 * n), ("search", n)]
    growth = [
        [call, f"{size:,}", in_process(None, f"{call} logistic", size, 1, call != "search")] for call, size in sizes
    ]
    write_report(
        args,
        "Many rows, levels and terms",
        f"Each time is the CPU time of one default call with `jobs=1`, and is the median over {seeds} seeds. The "
        f"earlier release, {args.against.name if args.against else 'if one is named'}, has one seed. The gain is its "
        "figure over today's. A search's error is the largest of its inclusion probabilities'.",
        table(["job", "measure", "now", "earlier release", "gain"], rows, 2),
        "These are logistic models of eight columns, as the rows grow. The memory is the peak of all that a call "
        "allocates, as a multiple of the table's own.",
        table(
            ["call", "rows", "seconds", "memory"],
            [[*labels, figure(each["seconds"]), figure(each.get("memory"))] for *labels, each in growth if each],
        ),
    )
