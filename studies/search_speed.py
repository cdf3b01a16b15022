"""Time and memory of the subset search."""

from typing import Any

import numpy as np
from common import arguments, figure, in_new_process, sparse_problem, table, timed, write_report

import chibhs


def search(shape: tuple[int, int] | None, options: dict[str, Any]) -> tuple[float, float, bool]:
    X, y = ("y ~ .", chibhs.example("diabetes")) if shape is None else sparse_problem(*shape)
    if options.get("likelihood") == "logistic":
        y = (np.random.default_rng(1).logistic(size=len(y)) < y).astype(int)
    chibhs.search("y ~ bmi", chibhs.example("diabetes"), prior="g")  # Imports the search.
    found, seconds = timed(lambda: chibhs.search(X, y, seed=1, **{"jobs": 1, **options}))
    return seconds, float(found.inclusion_se.max()), found.reliable


def row(name: str, shape: tuple[int, int] | None, repeats: int = 1, **options: Any) -> tuple[list[object], float]:
    (seconds, se, reliable), megabytes = min(in_new_process(search, shape, options) for _ in range(repeats))
    return [
        name,
        options.get("prior", "horseshoe"),
        reliable,
        f"{se:.4f}",
        figure(seconds),
        f"{megabytes:.0f}",
    ], seconds


def main() -> None:
    args = arguments(__doc__)
    exact = [
        row(f"2^{p}", (200, p), 3 if p == 20 else 1, prior=prior)[0]
        for p in ((10,) if args.quick else (20, 25))
        for prior in ("g", "hyper_g", "zellner_siow")[: 1 if args.quick else None]
    ]
    limit = {"max_terms": 1, "top": 2} if args.quick else {}
    (one, alone), (two, shared) = (row(f"diabetes, jobs={jobs}", None, jobs=jobs, **limit) for jobs in (1, 2))
    chains = [row("diabetes", None, strategy="chain", top=2 if args.quick else 20)[0]]
    if not args.quick:
        chains += [
            row("200 x 30", (200, 30))[0],
            row("200 x 100", (200, 100))[0],
            row("500 x 300", (500, 300))[0],
            row("500 x 300", (500, 300), prior="hyper_g")[0],
            row("400 x 40, logistic", (400, 40), likelihood="logistic")[0],
        ]
    headers = ["prior", "reliable", "largest inclusion se", "seconds", "MB"]
    write_report(
        args,
        "Subset search: time and memory",
        "One whole `search` call with the default options, on one core unless stated. It includes the evidences of "
        "the best 20 models and the averaged coefficients. Memory is the peak of the calling process.",
        "## Enumeration under g-priors",
        table(["subsets", *headers], exact, 3),
        "## Enumeration under the horseshoe",
        table(["data", *headers], [one, two], 3),
        f"Two cores are {alone / shared:.2f} times as fast as one.",
        "## The chain",
        "The simulated designs have five signals among correlated columns.",
        table(["data", *headers], chains, 3),
    )


if __name__ == "__main__":
    main()
