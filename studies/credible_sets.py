"""How often does a 95% credible set hold a true term? Simulated genotypes, with signals that are hard to place."""

import sys
import warnings
from typing import NamedTuple

import numpy as np
from common import arguments, table, write_report
from joblib import Parallel, delayed

import chibhs
from tests.genotypes import study

LEAST_COVERAGE = 0.93
ROWS = 300
LINKAGE = {
    "loose": {"founders": 6, "recombination": 0.03},
    "tight": {"founders": 4, "recombination": 0.01, "mutation": 0.004},
}


class Setting(NamedTuple):
    """`explained` is the share of the variance that the true terms have."""

    prior: str
    likelihood: str
    linkage: str
    terms: int
    explained: float
    data_sets: int

    def sets(self, seed: int) -> list[tuple[bool, int]]:
        """For each set, whether it holds a true term, and its size."""
        size = (ROWS, self.terms, 1 + seed % 5)
        data, causes = study(seed, *size, self.likelihood, self.explained, **LINKAGE[self.linkage])
        options = {"prior": self.prior, "likelihood": self.likelihood, "target_inclusion_se": 0.02}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", chibhs.UnreliableWarning)
            found = chibhs.search("y ~ .", data, top=1, seed=seed, jobs=1, progress=False, **options)
        return [(bool(causes & set(each)), len(each)) for each in found.credible_sets()["terms"]]


SETTINGS = [
    Setting("g", "gaussian", "loose", 200, 0.15, 100),
    Setting("g", "gaussian", "tight", 200, 0.4, 100),
    Setting("g", "gaussian", "tight", 200, 0.15, 100),
    Setting("horseshoe", "gaussian", "tight", 60, 0.3, 100),
    Setting("horseshoe", "logistic", "tight", 60, 0.4, 15),
]


def summary(sets: np.ndarray) -> list[object]:
    holds, is_shared = sets[:, 0], sets[:, 1] > 1
    return [len(sets), f"{holds.mean():.1%}", is_shared.sum(), f"{holds[is_shared].mean():.1%}"]


if __name__ == "__main__":
    args = arguments(__doc__, jobs={"type": int, "default": -1})
    settings = [Setting("g", "gaussian", "tight", 15, 0.4, 4)] if args.quick else SETTINGS
    with Parallel(1 if args.quick else args.jobs) as parallel:
        found = [
            np.vstack([sets for sets in parallel(map(delayed(each.sets), range(each.data_sets))) if sets])
            for each in settings
        ]
    columns = ["prior", "likelihood", "linkage", "terms", "explained", "data sets"]
    write_report(
        args,
        "Credible sets",
        f"Each data set has {ROWS} rows of simulated genotypes. One to five of them have normal effects, and explain "
        "the given share of the variance. Under tight linkage many neighbours are equal, or nearly so. The sets are "
        "those at 95%, of a search with `target_inclusion_se=0.02`. A shared set is one of several terms.",
        table(
            [*columns, "sets", "hold a true term", "shared sets", "of those, hold one"],
            [[*each, *summary(sets)] for each, sets in zip(settings, found, strict=True)],
            3,
        ),
    )
    if not args.quick and min(sets[:, 0].mean() for sets in found) < LEAST_COVERAGE:
        sys.exit(f"Fewer than {LEAST_COVERAGE:.0%} of the credible sets hold a true term.")
