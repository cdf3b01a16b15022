"""Is the stated error honest? Coverage and bias over many seeds, on models whose evidence quadrature gives."""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from common import Case, arguments, frame, paired_case, table, unit_length, write_report
from joblib import Parallel, delayed
from scipy.special import ndtr

import chibhs
from tests.oracles import hard
from tests.oracles.gaussian import gaussian_log_evidence
from tests.oracles.glm import glm_log_evidence
from tests.oracles.paired import paired_design, paired_log_evidence
from tests.oracles.subsets import Posterior, posterior_over_subsets

SEEDS, LEAST_COVERAGE = 400, 0.92


def unit_columns(rng: np.random.Generator, n: int, p: int) -> np.ndarray:
    return unit_length(rng.standard_normal((n, p)) + rng.standard_normal((n, 1)))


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
    return (found.log_evidence - case.known) / np.hypot(found.se, case.known_se), found.reliable


def searches(quick: bool) -> Iterator[tuple[str, pd.DataFrame, dict[str, Any], Posterior]]:
    """A name, the data, the options, and the posterior over subsets that quadrature gives."""
    rng = np.random.default_rng(2)
    X = unit_columns(rng, 50, 8)
    y = X[:, :3] @ [5, -3, 2] + rng.standard_normal(50)
    p = 2 if quick else 8
    known = posterior_over_subsets(
        lambda held: gaussian_log_evidence(X[:, :p][:, held], y, "ridge", noise=("half_cauchy", 2)), p
    )
    yield (
        f"ridge, half-Cauchy noise, 50 x {p}",
        frame(X[:, :p], y),
        {"prior": "ridge", "noise": "half_cauchy(2)"},
        known,
    )
    if quick:
        return
    for prior in ("horseshoe", "lasso"):

        def log_evidence(held: np.ndarray, prior: str = prior) -> float:
            if held.sum() < 3:
                return gaussian_log_evidence(X[:, :3][:, held], y, prior)
            return hard.Design(X[:, :3], y, hard.Spec(prior, {})).answer().log_evidence

        yield f"{prior}, 50 x 3", frame(X[:, :3], y), {"prior": prior}, posterior_over_subsets(log_evidence, 3)
    eta = X[:, :2] @ [6, 0]
    for likelihood, counts in (
        ("logistic", rng.logistic(size=50) < eta),
        ("poisson", rng.poisson(np.exp(1 + eta / 2))),
    ):
        known = posterior_over_subsets(
            lambda held, y=counts * 1.0, name=likelihood: glm_log_evidence(X[:, :2][:, held], y, name), 2
        )
        yield f"horseshoe, {likelihood}, 50 x 2", frame(X[:, :2], counts * 1.0), {"likelihood": likelihood}, known


def search_scores(data: pd.DataFrame, options: dict[str, Any], known: Posterior, seed: int) -> tuple[np.ndarray, bool]:
    """Of both Bayes factors of every term. Only one model is listed, so they rest on the shared draws."""
    found = chibhs.search("y ~ .", data, strategy="enumeration", top=1, jobs=1, seed=seed, progress=False, **options)
    pairs = (("log_bayes_factor", known.log_odds), ("matched_log_bayes_factor", known.log_matched))
    scores = [(found.terms[name] - value) / found.terms[f"{name}_se"] for name, value in pairs]
    return np.concatenate(scores), found.reliable


def coverage(scores: np.ndarray) -> float:
    return float(np.mean(np.abs(scores) < 1.96))


def summary(scores: np.ndarray) -> list[str]:
    return [f"{coverage(scores):.1%}", f"{scores.mean():+.2f}", f"{scores.std(ddof=1):.2f}"]


def main() -> None:
    args = arguments(__doc__)
    seeds, rows, scores = 4 if args.quick else SEEDS, [], {"chib": [], "bridge": []}
    with Parallel(1 if args.quick else -1) as parallel:
        for name, case, target_se in configurations(args.quick):
            for method, found in scores.items():
                z, reliable = np.array(parallel(delayed(score)(case, method, target_se, s) for s in range(seeds))).T
                found.append(z)
                rows.append([name, method, target_se, *summary(z), int(seeds - reliable.sum())])
                print(*rows[-1], file=sys.stderr)
        subset_rows, of_subsets = [], []
        for name, *search in searches(args.quick):
            each, reliable = zip(*parallel(delayed(search_scores)(*search, s) for s in range(seeds)), strict=True)
            of_subsets.append(np.concatenate(each))
            subset_rows.append([name, *summary(of_subsets[-1]), seeds - sum(reliable)])
            print(*subset_rows[-1], file=sys.stderr)
    pooled = {method: np.ravel(found) for method, found in scores.items()}
    pooled["both"] = np.concatenate(list(pooled.values()))
    pooled["subsets from shared draws"] = np.concatenate(of_subsets)
    write_report(
        args,
        "Calibration",
        f"Each configuration is estimated with the seeds 0 to {seeds - 1}, and held against quadrature. z is the "
        "error over the stated `se`. Coverage is the share with |z| < 1.96, which should be 95%. Chance alone "
        f"moves it by {100 * np.sqrt(0.95 * 0.05 / seeds):.1f} points, and the mean of z by {seeds**-0.5:.2f}. Runs "
        "marked unreliable are counted too.",
        table(["pooled", "coverage", "mean z", "sd of z"], [[name, *summary(z)] for name, z in pooled.items()]),
        table(["configuration", "method", "target se", "coverage", "mean z", "sd of z", "unreliable"], rows, 2),
        "## Subsets from shared draws",
        "Each search enumerates its subsets and lists only one, so that its figures rest on the shared draws. z is "
        "taken for the log of both Bayes factors of every term, against quadrature of every subset.",
        table(["search", "coverage", "mean z", "sd of z", "unreliable"], subset_rows),
    )
    if not args.quick and min(map(coverage, [*scores["chib"], *scores["bridge"], *of_subsets])) < LEAST_COVERAGE:
        sys.exit(f"A configuration covers less than {LEAST_COVERAGE:.0%}.")


if __name__ == "__main__":
    main()
