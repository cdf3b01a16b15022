"""Is an evidence ever confidently wrong for a skewed, censored, ordinal or zero-heavy response? Random designs."""

import sys
from pathlib import Path
from typing import Any

import numpy as np
from common import table, write_report
from hard_designs import MOST_ERRORS, MOST_FLAGGED, SUMMARY, CrossedRun, checked, flags, run_each, summary

from tests.oracles.hard_responses import KINDS, Features, design, designs

# A fit is checked where the index is a multiple of this. In the other kinds a slope may have no posterior mean.
FITTED = {"zeros_or_spread": 2, "hidden_pair": 2, "crossed": 5}
COLUMNS = ["kind", "index", *Features._fields, "worst", "error", "se", "z", "reliable", "seconds"]
NOT_COVERED = (
    "The designs do not cover more than 560 rows or five columns, more than one grouping, correlated effects, "
    "interactions, missing cells, priors with a mean other than 0, or weights under a hurdle. The conditions are "
    "signs and whole orders. Predictions, cutpoints and the likelihoods' own parameters are not checked. The answers' "
    "own search for modes is wide but finite: a mode that both it and the package missed would pass unseen."
)


def run(check: str, kind: str, index: int, cache: Path | None, seed: int, **options: object) -> CrossedRun:
    name = kind if check == "evidence" else f"{kind}, fitted"
    return checked(check, index, design(kind, index), cache, seed, **options)._replace(check=name)


def summaries(runs: list[CrossedRun]) -> list[list[object]]:
    names = dict.fromkeys(run.check for run in runs)
    return [*(summary(name, [run for run in runs if run.check == name]) for name in names), summary("all", runs)]


def evidence_parts(runs: list[CrossedRun], method: str) -> list[str]:
    wrong, flagged = sum(run.wrong for run in runs), sum(not run.reliable for run in runs)
    parts = [
        f"Of {len(runs)} random designs, estimated by the method `{method}`, {wrong} are marked reliable and are more "
        f"than {MOST_ERRORS} errors out, and {flagged} ({flagged / len(runs):.1%}) are flagged or refused. z is a "
        "run's error over the two stated errors combined, and is summarised for the reliable runs.",
        table(["kind", *SUMMARY], summaries(runs)),
        table(["kind", "design"], [[kind, KINDS[kind].__doc__] for kind in dict.fromkeys(r.check for r in runs)], 2),
    ]
    if crossed := [run for run in runs if run.check == "crossed"]:
        rows = [
            summary(f"{feature}: {value}", [run for run in crossed if run.features[at] == value])
            for at, feature in enumerate(Features._fields)
            for value in sorted({run.features[at] for run in crossed})
        ]
        parts += [
            "## Crossed features",
            "`own_prior` is that of one term. `other_priors` moves the intercept, the noise, the group scales and the "
            "second formulas from their defaults, to light tails (`normal`) or to heavy ones (`cauchy`).",
            table(["feature", *SUMMARY], rows),
        ]
    return parts


def report(runs: list[CrossedRun], args: Any) -> None:
    evidences, fits = ([run for run in runs if (run.check in KINDS) == side] for side in (True, False))
    errors = [run.answers[0].se for run in runs]
    unanswered = [f"{run.check} {run.number}" for run in runs if not run.answered]
    parts = [
        "The answers use no chain and none of the package's code. They come from adaptive importance sampling over the "
        "log scales and the likelihood's own parameters, in two independent streams that must agree. Their own errors "
        f"have the median {np.median(errors):.3f} and reach {max(errors):.3f}. Designs with no trusted answer: "
        f"{', '.join(unanswered) or 'none'}.",
        *(evidence_parts(evidences, args.method) if evidences else []),
    ]
    if fits:
        parts += [
            "## Fits",
            "Some designs are also fitted, and the means of their coefficients are checked. An error is the posterior "
            "sd over the root of the effective draws. Here z is the largest of a design's, so it is about 1.3 when "
            "all is well.",
            table(["kind", *SUMMARY], summaries(fits)),
        ]
    if failures := [run.cells() for run in runs if run.wrong or not run.reliable]:
        parts += ["## Runs that are wrong or flagged", table(COLUMNS, failures, 12)]
    write_report(args, "Hard designs for further responses", *parts, "## What is not covered", NOT_COVERED)
    if unanswered or any(run.wrong for run in runs):
        sys.exit("A reliable result is wrong, or a design has no trusted answer.")
    if sum(not run.reliable for run in evidences) > MOST_FLAGGED * len(evidences):
        sys.exit(f"More than {MOST_FLAGGED:.0%} of the evidences are flagged.")


def main() -> None:
    args = flags(__doc__, list(KINDS), ["evidence", "fit"])
    chosen = designs(["skewed_gamma"], [0]) if args.quick else designs(args.kinds, args.indices)
    keys = [
        (check, kind, index)
        for check in args.checks
        for kind, index in chosen
        if check == "evidence" or (kind in FITTED and index % FITTED[kind] == 0)
    ]
    if not keys:
        sys.exit("These flags leave no design to run.")
    report(run_each(run, keys, COLUMNS, args), args)


if __name__ == "__main__":
    main()
