"""Time, memory and mixing of `fit` with 20,000 predictors."""

import numpy as np
from common import arguments, figure, frame, in_new_process, sparse_problem, table, timed, write_report

import chibhs
from chibhs.data.build import build_designs


def fit(n: int, p: int) -> list[object]:
    data = frame(*sparse_problem(n, p))
    building = timed(lambda: build_designs(["y ~ ."], data))[1]
    found, seconds = timed(lambda: chibhs.fit("y ~ .", data, seed=1, progress=False))
    summary = found.summary()
    slopes = summary.loc[found.names]
    clear = np.count_nonzero(slopes["lower"] * slopes["upper"] > 0)
    return [figure(building), figure(seconds), clear, f"{summary.loc['tau', 'rhat']:.2f}", found.reliable]


def main() -> None:
    args = arguments(__doc__)
    n, p = (20, 100) if args.quick else (200, 20_000)
    cells, megabytes = in_new_process(fit, n, p)
    write_report(
        args,
        "Posterior draws with many predictors",
        "`fit` on `y ~ .` with its defaults. Five of the columns matter, and a slope is clear if its 95% interval "
        "leaves out zero. Memory is the peak of the whole process, and the 4,000 draws take most of it.",
        table(
            ["n x p", "design, s", "fit, s", "clear slopes", "R-hat of tau", "reliable", "MB"],
            [[f"{n} x {p:,}", *cells, f"{megabytes:.0f}"]],
        ),
    )


if __name__ == "__main__":
    main()
