"""Time and memory of what comes before and after the estimators on large tables: setting up, and predicting."""

import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
from common import arguments, figure, frame, in_new_process, simulated_response, table, write_report

import chibhs
from chibhs.data.build import build_designs
from chibhs.model.build import build_model, check_terms

SLOPES = "x0 + x1 + x2 + x3 + x4 + x5 + x6 + x7"
PREDICTING = {
    "Gaussian fit": ("fit", f"y ~ {SLOPES}", "gaussian"),
    "logistic fit": ("fit", f"vote ~ {SLOPES}", "logistic"),
    "Poisson fit": ("fit", f"count ~ {SLOPES}", "poisson"),
    "logistic fit, 40 levels": ("fit", f"vote ~ {SLOPES} + (1 | g)", "logistic"),
    "logistic search": ("search", f"vote ~ {SLOPES}", "logistic"),
    "negative binomial comparison": ("compare", [f"count ~ {SLOPES}", "count ~ x0 + x1 + x2 + x3"], "negbin"),
}


def seconds_of(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def megabytes_of(work: Callable[[], object]) -> float:
    """The peak of what Python and NumPy allocate. Tracing is slow, so it has a run of its own."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def genotypes(n: int, p: int) -> pd.DataFrame:
    """One column in 500 is constant, one in 400 repeats its neighbour, and a few cells are missing."""
    rng = np.random.default_rng(0)
    X = rng.integers(0, 3, (n, p), dtype=np.int8).astype(float)
    X[:, 5::500], X[:, 7::400] = 1, X[:, 6::400]
    X[rng.integers(n, size=n // 30), rng.integers(p, size=n // 30)] = np.nan
    return frame(X, rng.normal(size=n))


def set_up(data: pd.DataFrame, **options: object) -> object:
    return build_model(build_designs(["y ~ ."], data)[0], **options)


def wide(n: int, p: int) -> list[str]:
    data = genotypes(n, p)
    building = seconds_of(partial(set_up, data, check=False))
    checking = seconds_of(partial(check_terms, set_up(data, check=False)))
    cells = [figure(building), figure(checking), figure(megabytes_of(partial(set_up, data)))]
    with tempfile.TemporaryDirectory() as folder:
        pyarrow.csv.write_csv(pa.Table.from_pandas(data), text := Path(folder, "wide.csv"))
        data.to_parquet(parquet := Path(folder, "wide.parquet"))
        reading = [figure(seconds_of(partial(chibhs.read_table, path))) for path in (text, parquet)]
    return [f"{n:,} x {p:,}", figure(8e-6 * n * p), *reading, *cells]


def tall(n: int, likelihood: str, options: dict[str, object]) -> list[str]:
    data = frame(*simulated_response("negbin" if likelihood == "poisson" else likelihood, n, 8))
    work = partial(set_up, data, likelihood=likelihood, **options)
    seconds = min(seconds_of(work) for _ in range(3))
    return [f"{n:,}", figure(72e-6 * n), figure(seconds), figure(megabytes_of(work))]


def rows_of(n: int, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    X, g = rng.normal(size=(n, 8)), rng.integers(40, size=n)
    eta = X[:, :4] @ [0.6, -0.4, 0.3, 0.1] + np.sin(g) / 2
    responses = {"vote": 1 * (eta + rng.logistic(size=n) > 0), "count": rng.poisson(np.exp(eta))}
    return frame(X, eta + rng.normal(size=n)).assign(g=g, **responses)


def predicting(name: str, many: int, few: int, is_release: bool = False) -> tuple[float, ...]:
    """The seconds for `many` rows with intervals, from those for `few`; then without, and the peak memory of that."""
    call, formula, likelihood = PREDICTING[name]
    warnings.simplefilter("ignore", chibhs.UnreliableWarning)  # Only the time is used.
    result = getattr(chibhs, call)(formula, rows_of(500, 0), likelihood=likelihood, seed=1, jobs=1, progress=False)
    rows = rows_of(many, 1)
    result.predict(rows[:2])  # A comparison samples its models at the first call.
    if is_release:
        return (seconds_of(partial(result.predict, rows[:few])) * many / few,)
    means = partial(result.predict, rows, intervals=False, progress=False)
    without = seconds_of(means)
    whole = seconds_of(partial(result.predict, rows[:few], progress=False)) * many / few
    return whole, without, megabytes_of(means)


def in_release(folder: Path, name: str, many: int, few: int) -> float:
    sys.path.insert(0, str(folder))  # A new process takes this one's path.
    try:
        return in_new_process(predicting, name, many, few, True)[0][0]
    finally:
        sys.path.remove(str(folder))


def main() -> None:
    args = arguments(
        __doc__, release={"type": Path, "metavar": "DIR", "help": "a clone of commit bb25b6d, to time too"}
    )
    run = (lambda work, *given: work(*given)) if args.quick else (lambda *call: in_new_process(*call)[0])
    shapes = [(60, 400)] if args.quick else [(1000, 10_000), (1000, 50_000)]
    wide_rows = [run(wide, *shape) for shape in shapes]

    flat = {"intercept": "flat", "term_priors": {"x0": "flat"}}
    models = [("logistic", "default", {}), ("poisson", "default", {}), ("logistic", "flat intercept and term", flat)]
    tall_rows = [
        [likelihood, priors, *tall(n, likelihood, options)]
        for likelihood, priors, options in models
        for n in ((2000,) if args.quick else (100_000, 1_000_000))
    ]

    many, few, predicted = *((400, 20) if args.quick else (100_000, 5000)), []
    for name in list(PREDICTING)[: 2 if args.quick else None]:
        whole, without, megabytes = run(predicting, name, many, few)
        before = in_release(args.release, name, many, few) if args.release else None
        ratios = [figure(before and before / seconds) for seconds in (without, whole)]
        predicted.append([name, figure(without), figure(megabytes), figure(whole), figure(before), *ratios])

    write_report(
        args,
        "Large tables: setting up and predicting",
        "Time is processor time on one core. Memory is the peak of what the step allocates, beside the data.",
        "## Many columns",
        "Simulated genotypes, with some constant and repeated columns and some missing cells. Building goes from the "
        "DataFrame to the model of `y ~ .`, under the horseshoe. Checking looks for an exact fit, which would make the "
        "evidence infinite. The memory is that of both.",
        table(["rows x columns", "data, MB", "CSV, s", "Parquet, s", "building, s", "checking, s", "MB"], wide_rows),
        "## Many rows",
        "From a DataFrame of eight predictors to the checked model of `y ~ .`. Flat priors call for the checks of "
        "separation. Each time is the least of three.",
        table(["likelihood", "priors", "rows", "data, MB", "seconds", "MB"], tall_rows, 2),
        "## Predicting",
        f"Seconds for {many:,} new rows, from about 4,000 draws of a model of 500 rows and eight slopes. Those with "
        f"intervals are scaled up from {few:,} rows. Commit bb25b6d always makes intervals, and is timed if "
        "`--release` names a clone of it. The last two columns divide its time by the first and the third.",
        table(
            ["result", "`intervals=False`", "its MB", "with intervals", "bb25b6d", "ratio without", "ratio with"],
            predicted,
        ),
    )


if __name__ == "__main__":
    main()
