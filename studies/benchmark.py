"""Time and memory of Chib's ladder, and how they grow with the number of rows."""

from functools import partial

import numpy as np
from common import (
    NOT_RUN,
    Case,
    arguments,
    as_case,
    figure,
    frame,
    in_new_process,
    reference_case,
    reference_cases,
    rms,
    sparse_problem,
    table,
    timed,
    write_report,
)

import chibhs

CASES = [
    ("diabetes, 442 x 10", 0.05, "diabetes", "y ~ .", {"prior": "horseshoe"}),
    ("paired, 200 x 50", 0.1, "paired_200x50", "y ~ .", {"prior": "horseshoe"}),
    ("Pima, logistic, 532 x 7", 0.05, "pima", "type ~ .", {"likelihood": "logistic"}),
    ("quine, negative binomial, 146 x 6", 0.05, "quine", None, {"likelihood": "negbin"}),
]


def repeat(case: Case, target_se: float, seeds: int) -> list[str]:
    runs = [
        timed(partial(case.evidence, method="chib", target_se=target_se, seed=seed, jobs=1)) for seed in range(seeds)
    ]
    return [
        f"{np.mean([found.se for found, _ in runs]):.3f}",
        f"{rms([found.log_evidence - case.known for found, _ in runs]):.3f}",
        figure(float(np.median([seconds for _, seconds in runs]))),
    ]


def sweep_microseconds(n: int) -> float:
    """The cost of further draws alone, without that of reading the rows once."""
    X, y = sparse_problem(n, 10)
    short, long = (
        min(timed(partial(chibhs.fit, X, y, draws=320, thin=thin, chains=32, seed=1))[1] for _ in range(3))
        for thin in (1, 101)
    )
    return 1e6 * (long - short) / 32_000


def logistic(n: int, method: str) -> tuple[float, float, bool]:
    X, eta = sparse_problem(n, 10)
    data = frame(X, (np.random.default_rng(1).logistic(size=n) < eta / 2).astype(int))
    found, seconds = timed(lambda: chibhs.evidence("y ~ .", data, likelihood="logistic", method=method, seed=1, jobs=1))
    return seconds, found.se, found.reliable


def main() -> None:
    args = arguments(__doc__)
    seeds, rows = 1 if args.quick else 10, []
    for name, target_se, data, formula, options in CASES[: 1 if args.quick else None]:
        if case := reference_case(args.reference, data, formula, **options):
            cells, megabytes = in_new_process(repeat, case, target_se, seeds)
            rows.append([name, target_se, *cells, f"{megabytes:.0f}"])
        else:
            rows.append([name, target_se, *[NOT_RUN] * 4])

    times = {}
    for listed in [] if args.quick else reference_cases(args.reference):
        if listed["tag"] == "likelihoods":
            run = partial(as_case(args.reference, listed).evidence, method="chib", seed=1, jobs=1)
            times[f"{listed['data'].removesuffix('.csv')} with {listed['options']['likelihood']}"] = timed(run)[1]
    slowest = f"The slowest of the reference cases with other likelihoods was {NOT_RUN}."
    if times:
        name = max(times, key=times.__getitem__)
        slowest = f"The slowest reference case with another likelihood is {name}: {figure(times[name])} s to ±0.05."

    growth = []
    for n in (500,) if args.quick else (5_000, 15_000, 50_000):
        for method in ("chib", "bridge"):
            (seconds, se, reliable), megabytes = in_new_process(logistic, n, method)
            growth.append(
                [
                    method,
                    f"{n:,}",
                    f"{se:.3f}",
                    reliable,
                    figure(seconds),
                    figure(1e3 * seconds / n),
                    f"{megabytes:.0f}",
                ]
            )
    sizes = (100,) if args.quick else (100, 10_000, 300_000)
    write_report(
        args,
        "Chib's ladder: time and memory",
        f'One `evidence` call with the horseshoe and `method="chib"`, on one core, over {seeds} seeds. The error is '
        "the root mean square against the known answer, the time is the median, and the memory is the peak of the "
        "whole process.",
        table(["data", "target se", "mean se", "error", "seconds", "MB"], rows),
        slowest,
        "## Rows, with the Gaussian likelihood",
        "X'X is formed once, so a sweep's cost does not depend on n. With ten predictors:",
        table(["n", "µs a sweep of one chain"], [[f"{n:,}", figure(sweep_microseconds(n))] for n in sizes], 0),
        "## Rows, with the logistic likelihood",
        "Ten predictors and the horseshoe, to ±0.05.",
        table(["method", "n", "se", "reliable", "seconds", "ms a row", "MB"], sorted(growth, key=lambda row: row[0])),
    )


if __name__ == "__main__":
    main()
