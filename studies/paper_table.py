"""Makalic and Schmidt's Table 1: seconds for 1,000 horseshoe draws, beside what LAPACK alone needs."""

import numpy as np
from common import arguments, figure, sparse_problem, table, timed, write_report
from scipy.linalg.lapack import dpotrf

from chibhs.data.build import design_from_arrays
from chibhs.model.build import build_model
from chibhs.sampling.environment import one_blas_thread
from chibhs.sampling.options import FitOptions
from chibhs.sampling.posterior.draws import sample_posterior

DRAWS = 1000


def sampler_seconds(X: np.ndarray, y: np.ndarray, draws: int = DRAWS) -> float:
    """The paper's sweep with no warm-up. Forming X'X is counted; the summaries that `fit` adds are not."""
    model = build_model(design_from_arrays(X, y))
    options = FitOptions(seed=1, draws=draws, warmup=0, sampler="paper")
    repeats = 3 if X.size <= 100_000 else 1
    return min(timed(lambda: sample_posterior(model, options))[1] for _ in range(repeats))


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
    rows = []
    for n in sizes:
        problems = [sparse_problem(n, p) for p in sizes]
        rows.append([n, *(f"{figure(sampler_seconds(X, y))} ({figure(floor_seconds(X))})" for X, y in problems)])
    write_report(
        args,
        "The paper's Table 1",
        'Seconds for 1,000 draws with `sampler="paper"` and no warm-up, on one core. In brackets is the floor, from '
        "the same run: a Cholesky factorisation a draw, and the product X D X' when p > n. Where both are small, "
        "the time is that of calling NumPy. It includes the survey for modes, which is done once. With ten rows and "
        "hundreds of columns that finds several, and weighing them takes most of the time.",
        table(["n", *(f"p = {p}" for p in sizes)], rows, 0),
    )


if __name__ == "__main__":
    main()
