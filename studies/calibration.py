"""Is the stated error honest? Coverage and bias over many seeds, on models whose evidence quadrature gives."""

import sys
from collections.abc import Iterator

import numpy as np
from common import Case, arguments, frame, paired_case, table, write_report
from joblib import Parallel, delayed
from scipy.special import ndtr

from tests.oracles.gaussian import gaussian_log_evidence
from tests.oracles.glm import glm_log_evidence
from tests.oracles.paired import paired_design, paired_log_evidence


def unit_columns(rng: np.random.Generator, n: int, p: int) -> np.ndarray:
    X = rng.standard_normal((n, p)) + rng.standard_normal((n, 1))
    X -= X.mean(axis=0)
    return X / np.linalg.norm(X, axis=0)


def configurations(quick: bool) -> Iterator[tuple[str, Case, float]]:
    """A name, a case, and the error to ask for."""
    yield "horseshoe, 100 x 20", paired_case(100, 20), 0.1
    if quick:
        return
    yield "horseshoe, 60 x 6", paired_case(60, 6), 0.05
    yield "horseshoe+, 100 x 10", paired_case(100, 10, "horseshoe+"), 0.05
    yield "lasso, 100 x 20", paired_case(100, 20, "lasso"), 0.05
    yield "horseshoe, 200 x 50", paired_case(200, 50), 0.2
    yield "horseshoe, 20 x 30, repeated columns", paired_case(20, 30, correlation=1), 0.2
    X, y = paired_design(60, 12, 1, signals=[12, 5, 4.5, 4])
    known = paired_log_evidence(X, y, tau=1e-4)
    yield "horseshoe(tau=1e-4), 60 x 12", Case("y ~ .", frame(X, y), {"prior": "horseshoe(tau=1e-4)"}, known), 0.1

    rng = np.random.default_rng(1)
    X = unit_columns(rng, 50, 8)
    y = X[:, :2] @ [6, -4] + rng.standard_normal(50)
    options = {"prior": "ridge", "intercept": "normal(sd=3)", "noise": "half_cauchy(2)"}
    known = gaussian_log_evidence(X, y, "ridge", intercept=(0, 3), noise=("half_cauchy", 2))
    yield "ridge, half-Cauchy noise, 50 x 8", Case("y ~ .", frame(X, y), options, known), 0.05

    X = unit_columns(rng, 40, 2)
    eta = X @ [5, 0]
    responses = {
        ("student_t", "horseshoe", 1): eta + rng.standard_t(3, 40),
        ("laplace", "lasso", 1): eta + rng.laplace(size=40),
        ("logistic", "horseshoe", 2): (rng.logistic(size=40) < eta) * 1.0,
        ("probit", "horseshoe+", 2): (rng.random(40) < ndtr(eta)) * 1.0,
        ("poisson", "horseshoe", 2): rng.poisson(np.exp(1 + eta / 2)),
        ("negbin", "ridge", 1): rng.poisson(np.exp(1.5 + eta / 2) * rng.gamma(2, 0.5, 40)),
    }
    for (likelihood, prior, p), y in responses.items():
        known = glm_log_evidence(X[:, :p], y, likelihood, prior)
        case = Case("y ~ .", frame(X[:, :p], y), {"prior": prior, "likelihood": likelihood}, known)
        yield f"{prior}, {likelihood}, 40 x {p}", case, 0.05

    X = unit_columns(rng, 500, 2)
    y = (rng.logistic(size=500) < X @ [12, 0]) * 1.0
    case = Case("y ~ .", frame(X, y), {"likelihood": "logistic"}, glm_log_evidence(X, y, "logistic"))
    yield "horseshoe, logistic, 500 x 2", case, 0.05


def score(case: Case, method: str, target_se: float, seed: int) -> tuple[float, bool]:
    found = case.evidence(method=method, target_se=target_se, seed=seed)
    return (found.log_evidence - case.known) / found.se, found.reliable


def summary(scores: np.ndarray) -> list[str]:
    return [f"{100 * np.mean(np.abs(scores) < 1.96):.1f}%", f"{scores.mean():+.2f}", f"{scores.std(ddof=1):.2f}"]


def main() -> None:
    args = arguments(__doc__)
    seeds, rows, scores = 4 if args.quick else 200, [], {"chib": [], "bridge": []}
    with Parallel(1 if args.quick else -1) as parallel:
        for name, case, target_se in configurations(args.quick):
            for method, found in scores.items():
                z, reliable = np.array(parallel(delayed(score)(case, method, target_se, s) for s in range(seeds))).T
                found.append(z)
                rows.append([name, method, target_se, *summary(z), int(seeds - reliable.sum())])
                print(*rows[-1], file=sys.stderr)
    pooled = {method: np.ravel(found) for method, found in scores.items()}
    pooled["both"] = np.concatenate(list(pooled.values()))
    _, mean, sd = summary(scores["chib"][0][:40])
    write_report(
        args,
        "Calibration",
        f"Each configuration is estimated with the seeds 0 to {seeds - 1}, and held against quadrature. z is the "
        "error over the stated `se`. Coverage is the share with |z| < 1.96, which should be 95%; over 200 seeds "
        "chance alone moves it by 1.5 points, and the mean of z by 0.07. Runs marked unreliable are counted too.",
        table(["pooled", "coverage", "mean z", "sd of z"], [[name, *summary(z)] for name, z in pooled.items()]),
        table(["configuration", "method", "target se", "coverage", "mean z", "sd of z", "unreliable"], rows, 2),
        f"Over the first {min(seeds, 40)} seeds of the ladder at p = 20, z has mean {mean} and sd {sd}.",
    )


if __name__ == "__main__":
    main()
