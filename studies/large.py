"""Evidence with hundreds of predictors, up to a thousand, and the gain from a second core."""

import numpy as np
from common import (
    Case,
    arguments,
    figure,
    frame,
    in_new_process,
    paired_case,
    sparse_problem,
    table,
    timed,
    write_report,
)


def evidence(case: Case, target_se: float, seed: int, jobs: int = 1) -> tuple[float, float, str, bool, float]:
    found, seconds = timed(lambda: case.evidence(target_se=target_se, seed=seed, jobs=jobs))
    return found.log_evidence, found.se, found.method, found.reliable, seconds


def two_cores(quick: bool) -> list[str]:
    """The same evidence on one core and on two, in turns, so that a change in the machine's load hits both."""
    n, p = (60, 32) if quick else (800, 600)
    case = paired_case(n, p)
    runs = [[evidence(case, 0.15, 1, jobs) for jobs in (1, 2)] for _ in range(1 if quick else 2)]
    if len({run[:2] for pair in runs for run in pair}) > 1:
        raise SystemExit(f"The digits depend on the number of cores: {runs}")
    one, two = (min(run[4] for run in same) for same in zip(*runs, strict=True))
    return [
        "## Two cores",
        f"One evidence of paired columns at {n} x {p} takes {figure(one)} s with `jobs=1` and {figure(two)} s with "
        f"`jobs=2`, which is {one / two:.2f} times as fast. Each is the best of {len(runs)}, with the same digits.",
    ]


def main() -> None:
    args = arguments(__doc__, cores={"action": "store_true", "help": "only print the gain from a second core"})
    if args.cores:
        print(two_cores(args.quick)[1])
        return
    paired = []
    for n, p, correlation in [(60, 32, 0.8)] if args.quick else [(600, 300, 0.8), (300, 500, 1), (1200, 1000, 0.8)]:
        case = paired_case(n, p, correlation=correlation)
        (value, se, method, reliable, seconds), megabytes = in_new_process(evidence, case, 0.15, 1)
        name = f"{n} x {p}" + ", repeated columns" * (correlation == 1)
        paired.append(
            [name, method, reliable, f"{value - case.known:+.3f}", f"{se:.3f}", figure(seconds), f"{megabytes:.0f}"]
        )

    shape, seeds = ((20, 40), (1, 2)) if args.quick else ((100, 1000), range(1, 6))
    case = Case("y ~ .", frame(*sparse_problem(*shape)), {}, np.nan)
    runs = [evidence(case, 0.2, seed) for seed in seeds]
    values, errors = np.array([run[:2] for run in runs]).T
    spread = np.sum((values - np.average(values, weights=errors**-2)) ** 2 / errors**2)

    write_report(
        args,
        "Many predictors",
        "The horseshoe with the default method, on one core unless stated. Memory is the peak of the whole process.",
        "## Against quadrature",
        "Orthogonal pairs of columns, correlated 0.8 within a pair, to ±0.15.",
        table(["n x p", "method", "reliable", "error", "se", "seconds", "MB"], paired, 3),
        "## Correlated columns, with no known answer",
        f"{shape[0]} x {shape[1]} with five signals, to ±0.2.",
        table(
            ["seed", "reliable", "log evidence", "se", "seconds"],
            [
                [seed, run[3], f"{run[0]:.2f}", f"{run[1]:.2f}", figure(run[4])]
                for seed, run in zip(seeds, runs, strict=True)
            ],
            2,
        ),
        f"Their spread gives a chi-squared of {spread:.1f} on {len(runs) - 1} degrees of freedom.",
        *two_cores(args.quick),
    )


if __name__ == "__main__":
    main()
