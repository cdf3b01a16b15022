"""Is the stated error honest for skewed, censored, ordinal and zero-heavy responses? Coverage over many seeds."""

import sys
from pathlib import Path

import numpy as np
from calibration import LEAST_COVERAGE, SEEDS, coverage, score, summary
from common import Case, arguments, table, write_report
from joblib import Parallel, delayed

from tests.oracles.crossed import Crossed
from tests.oracles.hard_responses import KNOWN_ERRORS, Features, design, named, ordinary

TARGET_SE, ROWS = 0.05, 60
CONFIGURATIONS = [
    Features("gamma", "horseshoe"),
    Features("lognormal", "horseshoe", censoring="interval"),
    Features("weibull", "horseshoe", censoring="right"),
    Features("loglogistic", "lasso", by_row="offset"),
    Features("gaussian", "ridge", censoring="left"),
    Features("gaussian", "jzs", second="sigma"),
    Features("beta", "horseshoe+"),
    Features("ordinal(link=logit)", "horseshoe", groups="intercepts"),
    Features("ordinal(link=probit)", "jzs"),
    Features("zero_inflated(poisson)", "horseshoe", second="zeros"),
    Features("zero_inflated(negbin)", "horseshoe"),
    Features("hurdle(poisson)", "normal", by_row="offset"),
    Features("hurdle(negbin)", "ridge"),
    Features("hurdle(lognormal)", "horseshoe", second="zeros"),
    Features("hurdle(gamma)", "lasso"),
    Features(KNOWN_ERRORS, "horseshoe", other_priors="cauchy", groups="rows"),
]


def configurations(quick: bool) -> dict[str, Crossed]:
    cases = {named(features): ordinary(features, ROWS) for features in CONFIGURATIONS[: 1 if quick else None]}
    return cases if quick else cases | {"zero_inflated(negbin), horseshoe, two modes": design("zeros_or_spread", 0)}


def main() -> None:
    args = arguments(
        __doc__,
        seeds={"type": int, "default": SEEDS, "help": "runs of each configuration by each method"},
        jobs={"type": int, "default": -1, "help": "runs at a time"},
        answers={"type": Path, "metavar": "DIR", "help": "keep the answers here, for the next time"},
    )
    seeds, rows, scores, errors = 2 if args.quick else args.seeds, [], {"chib": [], "bridge": []}, []
    effort = {} if args.quick else {"target_se": 0.003, "efforts": (5, 12)}
    with Parallel(1 if args.quick else args.jobs) as parallel:
        for name, drawn in configurations(args.quick).items():
            if not (answer := drawn.answer(args.answers, **effort)).trusted:
                sys.exit(f"There is no trusted answer for {name}.")
            case = Case(drawn.formula, drawn.data, drawn.options, answer.log_evidence, answer.se)
            errors.append(answer.se)
            for method, found in scores.items():
                z, reliable = np.array(parallel(delayed(score)(case, method, TARGET_SE, s) for s in range(seeds))).T
                found.append(z)
                rows.append([name, method, *summary(z), int(seeds - reliable.sum())])
                print(*rows[-1], file=sys.stderr)
    pooled = {method: np.ravel(found) for method, found in scores.items()}
    pooled["both"] = np.concatenate(list(pooled.values()))
    write_report(
        args,
        "Calibration for further responses",
        f"Each configuration is estimated with the seeds 0 to {seeds - 1} (`--seeds {seeds}`) and a target se of "
        f"{TARGET_SE}. It has {ROWS} rows, but for the one with two modes. The answers come from importance sampling "
        f"with no chain, and their own errors reach {max(errors):.4f}. z is a run's error over the two stated errors "
        "combined. Coverage is the share with |z| < 1.96, which should be 95%. Chance alone moves a configuration's "
        f"by {100 * np.sqrt(0.95 * 0.05 / seeds):.1f} points, and its mean of z by {seeds**-0.5:.2f}. Runs marked "
        "unreliable are counted too.",
        table(
            ["pooled", "runs", "coverage", "mean z", "sd of z"],
            [[name, f"{len(z):,}", *summary(z)] for name, z in pooled.items()],
        ),
        table(["configuration", "method", "coverage", "mean z", "sd of z", "unreliable"], rows, 2),
    )
    # With fewer seeds, as many of chance's standard deviations below 95%.
    least = 0.95 - (0.95 - LEAST_COVERAGE) * np.sqrt(SEEDS / seeds)
    if not args.quick and min(map(coverage, [*scores["chib"], *scores["bridge"]])) < least:
        sys.exit(f"A configuration covers less than {least:.0%}.")


if __name__ == "__main__":
    main()
