"""Makalic and Schmidt's Table 1: seconds for 1,000 horseshoe draws, beside what LAPACK alone needs."""

import time

import numpy as np
from common import arguments, figure, sparse_problem, table, timed, write_report
from scipy.linalg.lapack import dpotrf

from chibhs.data.build import design_from_arrays
from chibhs.model.build import build_model
from chibhs.sampling.environment import one_blas_thread
from chibhs.sampling.options import FitOptions
from chibhs.sampling.posterior.draws import sample_posterior

DRAWS, CHAINS = 1000, 4


def sampler_seconds(X: np.ndarray, y: np.ndarray, draws: int = DRAWS) -> tuple[float, float]:
    """The paper's sweeps, and what is done once before them. The summaries that `fit` adds are in neither."""
    model, found = build_model(design_from_arrays(X, y)), []
    options = FitOptions(seed=1, draws=draws, warmup=0, chains=CHAINS, sampler="paper")
    for _ in range(3 if X.size < 100_000 else 1):
        # Progress is reported after every sweep, and the last ones are those of the draws.
        clock = [time.perf_counter()]
        sample_posterior(model, options, lambda done, clock=clock: clock.append(time.perf_counter()))
        sweeps = draws // CHAINS
        found.append(((clock[-1] - clock[-sweeps]) * sweeps / (sweeps - 1), clock[-sweeps] - clock[0]))
    return min(found)


def floor_seconds(X: np.ndarray, draws: int = DRAWS) -> float:
    """One Cholesky factorisation a draw, and X D X' as well when p > n."""
    (n, p), count = X.shape, min(draws, 40 if X.size > 100_000 else 400)
    matrix, prior_sd = np.eye(n) if p > n else X.T @ X + np.eye(p), np.linspace(1, 2, p)

    def work() -> None:
        for _ in range(count):
            dpotrf(((scaled := X * prior_sd) @ scaled.T + matrix if p > n else matrix.copy()).T, 0, 0, 1)

    with one_blas_thread():
        return min(timed(work)[1] for _ in range(3)) * draws / count


def main() -> None:
    args = arguments(__doc__)
    sizes = (10, 50) if args.quick else (10, 50, 100, 500, 1000)
    sweeps, before = [], []
    for n in sizes:
        found = [(*sampler_seconds(X, y), floor_seconds(X)) for X, y in (sparse_problem(n, p) for p in sizes)]
        sweeps.append([n, *(f"{figure(seconds)} ({figure(floor)})" for seconds, _, floor in found)])
        before.append([n, *(figure(seconds) for _, seconds, _ in found)])
    headers = ["n", *(f"p = {p}" for p in sizes)]
    write_report(
        args,
        "The paper's Table 1",
        f'Seconds for 1,000 draws in {CHAINS} chains with `sampler="paper"` and no warm-up, on one core. In brackets '
        "is the floor, from the same run: a Cholesky factorisation a draw, and the product X D X' when p > n. Where "
        "both are small, the time is that of calling NumPy.",
        table(headers, sweeps, 0),
        "These are the seconds before the first sweep, which are paid once however many draws follow. They form X'X "
        "and survey the modes. With far more columns than rows the survey finds several, and weighing them is slow.",
        table(headers, before, 0),
    )


if __name__ == "__main__":
    main()
