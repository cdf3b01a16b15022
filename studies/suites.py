"""The studies of hard designs and of calibration, for any suite of designs with answers from `oracles.adaptive`."""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import calibration
import numpy as np
from calibration import LEAST_COVERAGE, SEEDS, coverage, score
from common import Case, arguments, table, write_report
from hard_designs import MOST_ERRORS, MOST_FLAGGED, SUMMARY, CrossedRun, checked, flags, run_each, summary
from joblib import Parallel, delayed

from tests.oracles.crossed import Crossed

TARGET_SE = 0.05


class Suite(NamedTuple):
    title: str
    kinds: dict[str, Callable[..., Crossed]]
    designs: Callable[..., list[tuple[str, int]]]
    design: Callable[[str, int], Crossed]
    features: tuple[str, ...]
    quick: tuple[str, int]
    fitted: dict[str, int]  # A fit is checked where the index is a multiple of this.
    checked_in_fits: str
    not_covered: str

    @property
    def columns(self) -> list[str]:
        return ["kind", "index", *self.features, "worst", "error", "se", "z", "reliable", "seconds", "estimator"]


def run(
    suite: Suite, check: str, kind: str, index: int, cache: Path | None, seed: int, **options: object
) -> CrossedRun:
    name = kind if check == "evidence" else f"{kind}, fitted"
    return checked(check, index, suite.design(kind, index), cache, seed, **options)._replace(check=name)


def summaries(runs: list[CrossedRun]) -> list[list[object]]:
    names = dict.fromkeys(run.check for run in runs)
    return [*(summary(name, [run for run in runs if run.check == name]) for name in names), summary("all", runs)]


def evidence_parts(suite: Suite, runs: list[CrossedRun], method: str) -> list[str]:
    wrong, flagged = sum(run.wrong for run in runs), sum(not run.reliable for run in runs)
    parts = [
        f"Of {len(runs)} random designs, estimated by the method `{method}`, {wrong} are marked reliable and are more "
        f"than {MOST_ERRORS} errors out, and {flagged} ({flagged / len(runs):.1%}) are flagged or refused. z is a "
        "run's error over the two stated errors combined, and is summarised for the reliable runs.",
        table(["kind", *SUMMARY], summaries(runs)),
        table(
            ["kind", "design"], [[kind, suite.kinds[kind].__doc__] for kind in dict.fromkeys(r.check for r in runs)], 2
        ),
    ]
    routes = sorted({run.estimator for run in runs} - {""})
    parts += [
        "These are the same runs by the [estimator](../docs/architecture.md#one-plan) that gave the answer.",
        table(["estimator", *SUMMARY], [summary(r, [run for run in runs if run.estimator == r]) for r in routes]),
    ]
    if crossed := [run for run in runs if run.check == "crossed"]:
        rows = [
            summary(f"{feature}: {value}", [run for run in crossed if run.features[at] == value])
            for at, feature in enumerate(suite.features)
            for value in sorted({run.features[at] for run in crossed})
        ]
        parts += [
            "## Crossed features",
            "`own_prior` is that of one term. `other_priors` moves the intercept, the noise, the group scales and the "
            "second formulas from their defaults, to light tails (`normal`) or to heavy ones (`cauchy`).",
            table(["feature", *SUMMARY], rows),
        ]
    return parts


def report(suite: Suite, runs: list[CrossedRun], args: Any) -> None:
    evidences, fits = ([run for run in runs if (run.check in suite.kinds) == side] for side in (True, False))
    errors = [run.answers[0].se for run in runs]
    unanswered = [f"{run.check} {run.number}" for run in runs if not run.answered]
    parts = [
        "The answers use no chain and none of the package's code. They come from adaptive importance sampling over the "
        "log scales and the likelihood's own parameters, in two independent streams that must agree. Their own errors "
        f"have the median {np.median(errors):.3f} and reach {max(errors):.3f}. Designs with no trusted answer: "
        f"{', '.join(unanswered) or 'none'}.",
        *(evidence_parts(suite, evidences, args.method) if evidences else []),
    ]
    if fits:
        parts += [
            "## Fits",
            f"Some designs are also fitted, and the means of {suite.checked_in_fits} are checked. An error is the "
            "posterior sd over the root of the effective draws. Here z is the largest of a design's, so it is about "
            "1.3 when all is well.",
            table(["kind", *SUMMARY], summaries(fits)),
        ]
    if failures := [run.cells() for run in runs if run.wrong or not run.reliable]:
        parts += ["## Runs that are wrong or flagged", table(suite.columns, failures, len(suite.features) + 3)]
    write_report(args, suite.title, *parts, "## What is not covered", suite.not_covered)
    if unanswered or any(run.wrong for run in runs):
        sys.exit("A reliable result is wrong, or a design has no trusted answer.")
    if sum(not run.reliable for run in evidences) > MOST_FLAGGED * len(evidences):
        sys.exit(f"More than {MOST_FLAGGED:.0%} of the evidences are flagged.")


def hard_study(description: str | None, suite: Suite) -> None:
    args = flags(description, list(suite.kinds), ["evidence", "fit"])
    chosen = [suite.quick] if args.quick else suite.designs(args.kinds, args.indices)
    keys = [
        (check, kind, index)
        for check in args.checks
        for kind, index in chosen
        if check == "evidence" or (kind in suite.fitted and index % suite.fitted[kind] == 0)
    ]
    if not keys:
        sys.exit("These flags leave no design to run.")
    report(suite, run_each(partial(run, suite), keys, suite.columns, args), args)


def calibration_study(
    description: str | None,
    title: str,
    configurations: dict[str, Crossed],
    sizes: str,
    methods: tuple[str, ...] = ("chib", "bridge"),
    answers_se: float = 0.003,
) -> None:
    """`sizes` is a sentence on the configurations' sizes. A quick run takes only the first."""
    args = arguments(
        description,
        seeds={"type": int, "default": SEEDS, "help": "runs of each configuration by each method"},
        jobs={"type": int, "default": -1, "help": "runs at a time"},
        answers={"type": Path, "metavar": "DIR", "help": "keep the answers here, for the next time"},
    )
    seeds, rows, scores, errors = 2 if args.quick else args.seeds, [], {}, []
    effort = {} if args.quick else {"target_se": answers_se, "efforts": (5, 12)}
    with Parallel(1 if args.quick else args.jobs) as parallel:
        for name, drawn in list(configurations.items())[: 1 if args.quick else None]:
            if not (answer := drawn.answer(args.answers, **effort)).trusted:
                sys.exit(f"There is no trusted answer for {name}.")
            case = Case(drawn.formula, drawn.data, drawn.options, answer.log_evidence, answer.se)
            errors.append(answer.se)
            # The default method has a row of its own where it is neither of the others.
            for method in (*methods, *["auto"] * (case.evidence(seed=0).method == "qmc")):
                z, reliable = np.array(parallel(delayed(score)(case, method, TARGET_SE, s) for s in range(seeds))).T
                scores.setdefault(method, []).append(z)
                rows.append([name, method, *calibration.summary(z), int(seeds - reliable.sum())])
                print(*rows[-1], file=sys.stderr)
    pooled = {method: np.ravel(found) for method, found in scores.items()}
    if len(pooled) > 1:
        pooled["all" if "auto" in pooled else "both"] = np.concatenate(list(pooled.values()))
    write_report(
        args,
        title,
        f"Each configuration is estimated with the seeds 0 to {seeds - 1} (`--seeds {seeds}`) and a target se of "
        f"{TARGET_SE}. {sizes} The answers come from importance sampling "
        f"with no chain, and their own errors reach {max(errors):.4f}. z is a run's error over the two stated errors "
        "combined. Coverage is the share with |z| < 1.96, which should be 95%. Chance alone moves a configuration's "
        f"by {100 * np.sqrt(0.95 * 0.05 / seeds):.1f} points, and its mean of z by {seeds**-0.5:.2f}. Runs marked "
        "unreliable are counted too.",
        table(
            ["pooled", "runs", "coverage", "mean z", "sd of z"],
            [[name, f"{len(z):,}", *calibration.summary(z)] for name, z in pooled.items()],
        ),
        table(["configuration", "method", "coverage", "mean z", "sd of z", "unreliable"], rows, 2),
    )
    # With fewer seeds, as many of chance's standard deviations below 95%.
    least = 0.95 - (0.95 - LEAST_COVERAGE) * np.sqrt(SEEDS / seeds)
    if not args.quick and min(coverage(z) for found in scores.values() for z in found) < least:
        sys.exit(f"A configuration covers less than {least:.0%}.")
