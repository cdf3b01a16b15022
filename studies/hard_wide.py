"""Is a search of many terms ever confidently wrong? Its errors beside near twins."""

import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
from calibration import coverage
from common import arguments, figure, frame, rms, table, write_report
from hard_designs import MOST_ERRORS
from joblib import Parallel, delayed

import chibhs
from tests.genotypes import study, with_twins
from tests.oracles.paired import paired_design, paired_search
from tests.routes import estimators_used

# The error allowed to a probability from quadrature.
QUADRATURE_SE = 2e-5
# Coverage is counted for terms whose probability is at least this far from 0 and 1.
IN_DOUBT = 0.01
SHRINKAGE = ("horseshoe", "lasso", "horseshoe+", "ridge")


class Design(NamedTuple):
    """If it `is_paired` its answer is by quadrature, and otherwise by enumeration."""

    data: pd.DataFrame
    options: dict[str, Any]
    formula: str = "y ~ ."
    is_paired: bool = False

    def search(self, **run: Any) -> chibhs.Search:
        # Enumeration reaches only a few terms, which would otherwise go to the general chains.
        with mock.patch("chibhs.selection.search.chain.choice.FEWEST_INFORMED", 1), warnings.catch_warnings():
            warnings.simplefilter("ignore", chibhs.UnreliableWarning)
            return chibhs.search(self.formula, self.data, top=1, jobs=1, progress=False, **self.options, **run)

    def answer(self) -> tuple[np.ndarray, np.ndarray | float]:
        if self.is_paired:
            X, y = self.data.drop(columns="y").to_numpy(), self.data["y"].to_numpy()
            return paired_search(X, y, self.options["prior"])[0], QUADRATURE_SE
        found = self.search(strategy="enumeration", target_inclusion_se=0.002, seed=1000)
        return found.inclusion.to_numpy(), np.hypot(found.inclusion_se.to_numpy(), QUADRATURE_SE)


def paired(index: int, terms: int, prior: str) -> Design:
    X, y = paired_design(terms + 100, terms, index, 0.9 if index % 5 == 4 else 0.999, signals=2 + index % 7)
    return Design(frame(X, y), {"prior": prior}, is_paired=True)


def twins_under_g(index: int) -> Design:
    """30, 200 or 1,200 terms in pairs, most of them correlated 0.999, under `g`."""
    return paired(index, (30, 200, 1200)[index % 3], "g")


def twins_under_shrinkage(index: int) -> Design:
    """20, 60 or 200 such terms, under the horseshoe, horseshoe+, the lasso or ridge."""
    return paired(index, (20, 60, 200)[index % 3], SHRINKAGE[index % 4])


def linked(index: int) -> Design:
    """20 genotypes, some nearly or exactly equal, under each g-prior, with limits on the space."""
    data = study(index, 150, 20, 3, founders=4, recombination=0.03, mutation=0.003)[0]
    limits = ({}, {"max_terms": 4}, {"always": "x3"}, {"model_prior": "bernoulli(0.3)"})[index % 4]
    return Design(data, {"prior": ("g", "hyper_g", "zellner_siow")[index % 3], **limits})


def discrete(index: int) -> Design:
    """Six terms with a twin correlated 0.999, and a binary or count response. Half have rare events."""
    data, likelihood = with_twins(index, 200), ("logistic", "poisson", "probit", "negbin", "logistic")[index % 5]
    y = data["count" if likelihood in ("poisson", "negbin") else "binary"]
    if index % 2:
        y = np.random.default_rng(index).binomial(y, 0.15)
    prior = ("horseshoe", "regularized_horseshoe", "lasso")[index % 3]
    return Design(data.filter(regex="^x").assign(y=y), {"prior": prior, "likelihood": likelihood})


KINDS: dict[Callable[[int], Design], int] = {twins_under_g: 15, twins_under_shrinkage: 12, linked: 24, discrete: 15}
REPEATED = [(twins_under_g, 1), (twins_under_shrinkage, 0), (discrete, 0)]


class Run(NamedTuple):
    z: np.ndarray
    is_in_doubt: np.ndarray
    reliable: bool
    is_informed: bool
    seconds: float

    @property
    def wrong(self) -> bool:
        return self.reliable and np.abs(self.z).max() > MOST_ERRORS


def runs_of(kind: Callable[[int], Design], index: int, seeds: range) -> list[Run]:
    design, runs = kind(index), []
    known, known_se = design.answer()
    for seed in seeds:
        start = time.process_time()
        with estimators_used() as routes:
            found = design.search(strategy="chain", seed=seed)
        z = (found.inclusion.to_numpy() - known) / np.hypot(found.inclusion_se.to_numpy(), known_se)
        is_in_doubt = np.abs(known - 0.5) < 0.5 - IN_DOUBT
        runs.append(run := Run(z, is_in_doubt, found.reliable, "Chains" not in routes, time.process_time() - start))
        print(kind.__name__, index, seed, f"{np.abs(z).max():.1f}", *run[2:], file=sys.stderr)
    return runs


def summary(name: str, runs: list[Run]) -> list[object]:
    z = np.concatenate([run.z[run.is_in_doubt] for run in runs if run.reliable])
    counts = [len(runs), *np.sum([[run.wrong, not run.reliable, not run.is_informed] for run in runs], axis=0)]
    largest, seconds = max(np.abs(run.z).max() for run in runs if run.reliable), [run.seconds for run in runs]
    return [name, *counts, f"{coverage(z):.1%}", figure(rms(z)), figure(largest), figure(np.median(seconds))]


def main() -> None:
    args = arguments(__doc__, seeds={"type": int, "default": 30}, jobs={"type": int, "default": -1})
    kinds, repeated = ({twins_under_g: 1}, []) if args.quick else (KINDS, REPEATED)
    with Parallel(1 if args.quick else args.jobs) as parallel:
        hard = {
            kind.__name__: [runs[0] for runs in parallel(delayed(runs_of)(kind, i, range(i, i + 1)) for i in range(n))]
            for kind, n in kinds.items()
        }
        again = parallel(delayed(runs_of)(*key, range(args.seeds)) for key in repeated)
    hard["all"] = [run for runs in hard.values() for run in runs]
    columns = ["runs", "wrong", "flagged", "passed on", "coverage", "RMS z", "largest z", "median seconds"]
    write_report(
        args,
        "Hard searches of many terms",
        "Each search is by the chain, with the default target. The answers use no chain. Designs of mutually "
        "orthogonal pairs have theirs by quadrature over sigma, tau, the rate of inclusion and each pair's scales, "
        "with none of the package's code. The others have theirs from the package's enumeration.",
        "z is the error of an inclusion probability over the two stated errors combined. A run is wrong if it is "
        f"marked reliable and any term's z exceeds {MOST_ERRORS}. It is passed on if the chains that score every term "
        "gave it up to the general chains. Coverage is the share with |z| < 1.96, which should be 95%. It and the RMS "
        f"count the terms whose probability is between {IN_DOUBT} and {1 - IN_DOUBT}.",
        table(["kind", *columns], [summary(*each) for each in hard.items()]),
        table(["kind", "design"], [[kind.__name__, kind.__doc__] for kind in kinds], 2),
        "## Calibration",
        f"These designs are searched with each of the seeds 0 to {args.seeds - 1}.",
        table(
            ["design", *columns],
            [summary(f"{kind.__name__} {index}", runs) for (kind, index), runs in zip(repeated, again, strict=True)],
        ),
    )
    if any(run.wrong for runs in (hard["all"], *again) for run in runs):
        sys.exit("A reliable result is wrong.")


if __name__ == "__main__":
    main()
