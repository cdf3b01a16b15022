"""Does the regularised horseshoe steady a binary response that is separated, or has more columns than rows?"""

import time
import warnings
from itertools import product

import numpy as np
import pandas as pd
from common import arguments, frame, sparse_problem, table, write_report

import chibhs

PRIORS, TARGET_SE, MOST_SECONDS = ("horseshoe", "regularized_horseshoe"), 0.1, 30
# Rows, columns, and the noise of the latent response. With none, five columns separate the outcomes.
SHAPES = {
    "separated, 60 x 8": (60, 8, 0.0),
    "nearly separated, 200 x 20": (200, 20, 0.1),
    "wide, 50 x 150": (50, 150, 0.3),
}


def binary(n: int, p: int, noise: float) -> pd.DataFrame:
    X, latent = sparse_problem(n, p)
    fitted = X[:, (strongest := np.argsort(-np.abs(latent @ X))[:5])] @ np.linalg.lstsq(X[:, strongest], latent)[0]
    return frame(X, (fitted + noise * np.random.default_rng(1).logistic(size=n) > 0).astype(int))


def measure(data: pd.DataFrame, prior: str, seed: int, draws: int) -> list[float]:
    options = {"prior": prior, "likelihood": "logistic", "seed": seed, "jobs": 1, "progress": False}
    start = time.process_time()
    post = chibhs.fit("y ~ .", data, draws=draws, **options)
    middle = time.process_time()
    found = chibhs.evidence("y ~ .", data, target_se=TARGET_SE, max_seconds=MOST_SECONDS, **options)
    slopes = post.summary().loc[post.names]
    of_fit = [slopes["ess"].min(), middle - start, slopes[["lower", "upper"]].abs().max(axis=None), post.reliable]
    return [*of_fit, found.log_evidence, found.se, time.process_time() - middle, found.reliable]


def main() -> None:
    args, fits, evidences = arguments(__doc__), [], []
    seeds, draws = (1, 400) if args.quick else (3, 4000)
    warnings.simplefilter("ignore", chibhs.UnreliableWarning)
    for name, prior in product(list(SHAPES)[: 1 if args.quick else None], PRIORS[args.quick :]):
        runs = np.array([measure(binary(*SHAPES[name]), prior, seed, draws) for seed in range(seeds)])
        (ess, fitting, furthest, _, value, se, seconds, _), sound = (
            np.median(runs, axis=0),
            runs.sum(axis=0).astype(int),
        )
        fits.append([name, f"`{prior}`", f"{ess:.0f}", f"{ess / fitting:.0f}", f"{furthest:.1f}", seeds - sound[3]])
        evidences.append([name, f"`{prior}`", f"{value:.2f}", f"{se:.3f}", f"{seconds:.1f}", seeds - sound[7]])
    write_report(
        args,
        "The slab under separation",
        f"Each logistic model is run with {seeds} seeds, and the tables give medians. The columns have a standard "
        f"deviation of about 1. A fit has {draws:,} draws. Its effective draws are those of its worst slope, and the "
        "furthest bound is the end of any slope's 95% interval that lies furthest from 0.",
        table(["data", "prior", "effective draws", "a CPU second", "furthest bound", "unreliable"], fits, 2),
        f"An evidence is asked for an error of {TARGET_SE}, within {MOST_SECONDS} s. The two priors are different "
        "models, so their evidences need not agree.",
        table(["data", "prior", "log evidence", "se", "CPU seconds", "unreliable"], evidences, 2),
    )


if __name__ == "__main__":
    main()
