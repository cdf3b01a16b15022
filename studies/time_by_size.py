"""Seconds to a log evidence of ±0.1, by the number of predictors and by method."""

from functools import partial

import numpy as np
from common import NOT_RUN, arguments, figure, paired_case, rms, table, timed, write_report

LARGEST_LADDER_TIMED = 100


def main() -> None:
    args = arguments(__doc__, "docs")
    rows = []
    for p in (6,) if args.quick else (6, 10, 20, 30, 50, 100, 200):
        case, row = paired_case(max(100, 3 * p), p), [f"{max(100, 3 * p)} x {p}"]
        for method in ("chib", "bridge"):
            if method == "chib" and p > LARGEST_LADDER_TIMED:
                row += [NOT_RUN, ""]
                continue
            seeds = range(1 if args.quick else 3)
            runs = [timed(partial(case.evidence, method=method, target_se=0.1, seed=seed)) for seed in seeds]
            reached = all(found.reliable and found.se <= 0.1 for found, _ in runs)
            row += [
                figure(float(np.median([seconds for _, seconds in runs]))) + " (not reached)" * (not reached),
                f"{rms([found.log_evidence - case.known for found, _ in runs]):.3f}",
            ]
        rows.append(row)
    write_report(
        args,
        "Time to ±0.1, by size and method",
        "The horseshoe on paired designs, on one core: the median time of three seeds, "
        "and the root-mean-square error against quadrature. The bridge's shortest run that can be "
        "trusted is already more precise than was asked. [`auto`](evidence.md#methods) takes the ladder up to 30 "
        "columns, and the bridge past that.",
        table(["n x p", "ladder, s", "error", "bridge, s", "error"], rows),
    )


if __name__ == "__main__":
    main()
