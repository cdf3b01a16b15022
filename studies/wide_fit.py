"""Time and memory of `fit` with 20,000 predictors."""

from common import arguments, figure, frame, in_new_process, sparse_problem, table, timed, write_report

import chibhs
from chibhs.data.build import build_designs


def fit(n: int, p: int) -> list[str]:
    data = frame(*sparse_problem(n, p))
    building = timed(lambda: build_designs(["y ~ ."], data))[1]
    return [figure(building), figure(timed(lambda: chibhs.fit("y ~ .", data, sampler="paper", warmup=0, seed=1))[1])]


def main() -> None:
    args = arguments(__doc__)
    n, p = (20, 100) if args.quick else (200, 20_000)
    cells, megabytes = in_new_process(fit, n, p)
    write_report(
        args,
        "Posterior draws with many predictors",
        "`fit` on `y ~ .` keeps its default 4,000 draws, which take most of the memory. To measure cost alone, this "
        'run has `sampler="paper"` and no warm-up; a default sweep takes about twice as long. Memory is the peak of '
        "the whole process.",
        table(["n x p", "design, s", "fit, s", "MB"], [[f"{n} x {p:,}", *cells, f"{megabytes:.0f}"]]),
    )


if __name__ == "__main__":
    main()
