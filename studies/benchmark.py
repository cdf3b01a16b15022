"""Time and memory of Chib's ladder, and how they grow with the number of rows."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
from common import (
    Case,
    arguments,
    diabetes_case,
    figure,
    frame,
    in_new_process,
    paired_case,
    rms,
    simulated_response,
    sparse_problem,
    table,
    timed,
    unit_length,
    write_report,
)

import chibhs
from tests.oracles.importance import sampled_log_evidence


def cases(quick: bool) -> Iterator[tuple[str, Case, float]]:
    """A name, a case, and the error to ask for."""
    yield "diabetes, horseshoe, 442 x 10", diabetes_case(quick), 0.05
    if not quick:
        yield "paired, horseshoe, 200 x 50", paired_case(200, 50), 0.1
    for likelihood, n, p in [("logistic", 50, 5)] if quick else [("logistic", 500, 7), ("negbin", 150, 6)]:
        X, y = simulated_response(likelihood, n, p)
        known = sampled_log_evidence(unit_length(X), y, likelihood, "ridge").log_evidence
        case = Case("y ~ .", frame(X, y), {"likelihood": likelihood, "prior": "ridge"}, known)
        yield f"simulated, `{likelihood}`, ridge, {n} x {p}", case, 0.05


def repeat(case: Case, target_se: float, seeds: int) -> list[str]:
    runs = [
        timed(partial(case.evidence, method="chib", target_se=target_se, seed=seed, jobs=1)) for seed in range(seeds)
    ]
    return [
        f"{np.mean([found.se for found, _ in runs]):.3f}",
        f"{rms([found.log_evidence - case.known for found, _ in runs]):.3f}",
        figure(float(np.median([seconds for _, seconds in runs]))),
    ]


def sweep_microseconds(n: int, repeats: int) -> float:
    """The cost of further draws alone, without that of reading the rows once."""
    X, y = sparse_problem(n, 10)
    fit = partial(chibhs.fit, X, y, draws=320, chains=32, seed=1)
    with warnings.catch_warnings(action="ignore", category=chibhs.UnreliableWarning):  # Only the time is used.
        short, long = (min(timed(partial(fit, thin=thin))[1] for _ in range(repeats)) for thin in (1, 101))
    return 1e6 * (long - short) / 32_000


def logistic(n: int, method: str) -> tuple[float, float, bool]:
    data = frame(*simulated_response("logistic", n, 10))
    found, seconds = timed(lambda: chibhs.evidence("y ~ .", data, likelihood="logistic", method=method, seed=1, jobs=1))
    return seconds, found.se, found.reliable


def main() -> None:
    args = arguments(__doc__)
    seeds, rows = 1 if args.quick else 10, []
    for name, case, target_se in cases(args.quick):
        cells, megabytes = in_new_process(repeat, case, target_se, seeds)
        rows.append([name, target_se, *cells, f"{megabytes:.0f}"])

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
    sizes, repeats = ((100,), 1) if args.quick else ((100, 10_000, 300_000), 3)
    write_report(
        args,
        "Chib's ladder: time and memory",
        f'One `evidence` call with `method="chib"`, on one core, over {seeds} seeds. The error is the root mean '
        "square against an answer from quadrature or importance sampling, the time is the median, and the memory is "
        "the peak of the whole process.",
        table(["data", "target se", "mean se", "error", "seconds", "MB"], rows),
        "## Rows, with the Gaussian likelihood",
        "X'X is formed once, so a sweep's cost does not depend on n. With ten predictors:",
        table(["n", "µs a sweep of one chain"], [[f"{n:,}", figure(sweep_microseconds(n, repeats))] for n in sizes], 0),
        "## Rows, with the logistic likelihood",
        "Ten predictors and the horseshoe, to ±0.05.",
        table(["method", "n", "se", "reliable", "seconds", "ms a row", "MB"], sorted(growth, key=lambda row: row[0])),
    )


if __name__ == "__main__":
    main()
