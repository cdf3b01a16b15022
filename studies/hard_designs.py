"""Is an evidence ever confidently wrong? Random designs with easily missed modes, against independent answers."""

import hashlib
import json
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from common import arguments, figure, frame, rms, table, timed, write_report
from joblib import Parallel, delayed

import chibhs
from tests.oracles.adaptive import Moment, Solution, averaged
from tests.oracles.crossed import COUNT, Crossed, Features, crossed
from tests.oracles.hard import KINDS, Design, design, designs
from tests.oracles.scales import Answer
from tests.routes import estimators_used

MOST_ERRORS, MOST_FLAGGED = 5, 0.05
COLUMNS = ["kind", "index", "prior", "likelihood", "n", "p", "error", "se", "z", "reliable", "seconds"]
CROSSED, MOST_CROSSED_FLAGGED = "crossed", 0.02
# Each check of a crossed design is made where the index is a multiple of this.
CHECKS = {"evidence": 1, "fit": 5, "average": 20}
CROSSED_COLUMNS = ["check", "index", *Features._fields, "worst", "error", "se", "z", "reliable", "seconds", "estimator"]
# An average over models states no error. It is marked unreliable below this many effective draws, so it has these.
FEWEST_DRAWS = 100
NOT_COVERED = (
    "The crossed designs do not cover more than 150 rows or 11 columns, more than one grouping (crossed or nested), "
    "correlated effects, interactions, offsets or missing cells. They have one collinear pair and one kind of outlier "
    "at most, and no separated response. The priors are the horseshoe, lasso and ridge at their default scales, with "
    "the default intercept, noise, group prior and standardisation. The conditions are signs and whole orders, never "
    "intervals. Predictions are means at fitted rows, so new levels and the ends of intervals are not checked, and "
    "nor are the scales' posteriors. An average is over four models at most. The answers' own search for modes is "
    "wide but finite: a mode that both it and the package missed would pass unseen."
)


class Run(NamedTuple):
    kind: str
    number: int
    case: Design
    answer: Answer
    error: float
    se: float
    reliable: bool
    seconds: float

    @property
    def z(self) -> float:
        return float(self.error / np.hypot(self.se, max(self.answer.se, 1e-4)))

    @property
    def wrong(self) -> bool:
        return self.reliable and not abs(self.z) <= MOST_ERRORS

    def cells(self) -> list[object]:
        figures = [f"{self.error:+.3f}", f"{self.se:.3f}", f"{self.z:+.1f}", self.reliable, f"{self.seconds:.1f}"]
        return [self.kind, self.number, self.case.prior, self.case.likelihood, *self.case.X.shape, *figures]


def known_answer(kind: str, index: int, case: Design, cache: Path | None) -> Answer:
    if cache is None:
        return case.answer()
    # The name holds the design itself, so that one which has changed is not given its old answer.
    contents = frame(case.X, case.y).to_csv(float_format="%.9g") + str(case.options)
    path = cache / f"{kind}-{index}-{hashlib.sha256(contents.encode()).hexdigest()[:12]}.json"
    if not path.exists():
        cache.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(case.answer()))
    return Answer(*json.loads(path.read_text()))


def run(kind: str, index: int, cache: Path | None, seed: int, **options: object) -> Run:
    case = design(kind, index)
    answer, data = known_answer(kind, index, case, cache), case.data
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # The verdict is in the table.
        found, seconds = timed(
            lambda: chibhs.evidence(case.formula, data, seed=seed + index, progress=False, **case.options, **options)
        )
    return Run(kind, index, case, answer, found.log_evidence - answer.log_evidence, found.se, found.reliable, seconds)


class CrossedRun(NamedTuple):
    """One check of a crossed design, by the quantity that is `worst`. A call that is refused counts as flagged."""

    check: str
    number: int
    features: tuple[str, ...]
    answers: list[Solution]
    worst: str
    error: float
    se: float  # The run's and the answer's, combined.
    reliable: bool
    seconds: float
    estimator: str  # The last to give an evidence, if any did.

    @property
    def z(self) -> float:
        return self.error / self.se

    @property
    def answered(self) -> bool:
        return all(answer.trusted for answer in self.answers)

    @property
    def wrong(self) -> bool:
        return self.answered and self.reliable and not abs(self.z) <= MOST_ERRORS

    def cells(self) -> list[object]:
        figures = [f"{self.error:+.3g}", f"{self.se:.3g}", f"{self.z:+.1f}", self.reliable, f"{self.seconds:.1f}"]
        return [self.check, self.number, *self.features, self.worst, *figures, self.estimator]


Errors = dict[str, tuple[float, float]]  # By quantity, the error and the standard error of it.


def mean_error(found: float, known: Moment, draws: float, sd: float = 0.0) -> tuple[float, float]:
    # The greater sd, since a run that rightly never meets a very light mode understates it.
    return found - known.mean, float(np.hypot(max(sd, known.sd) / np.sqrt(draws), known.se))


def coefficient_errors(found: pd.DataFrame, known: dict[str, Moment], case: Crossed) -> Errors:
    found = found.rename({"Intercept": "intercept"})
    unprinted = [f"{factor}[{case.data[factor].max()}]" for factor in "fh" if factor in case.terms]
    unprinted += ["intercept"] * case.options.get("likelihood", "").startswith("ordinal")
    return {
        name: mean_error(found.at[name, "mean"], moment, found.at[name, "ess"], found.at[name, "sd"])
        for name, moment in known.items()
        if name not in unprinted
    }


def prediction_errors(result: Any, known: list[Moment], case: Crossed, draws: float) -> Errors:
    rows = case.data.iloc[list(case.rows)]
    means = result.predict(rows)["mean"].to_numpy() / np.asarray(rows.get(case.options.get("trials"), 1))
    return {f"row {row}": mean_error(*pair, draws) for row, *pair in zip(case.rows, means, known, strict=True)}


def evidence_errors(case: Crossed, answers: list[Solution], **options: Any) -> Errors:
    found, (answer,) = chibhs.evidence(case.formula, case.data, **options), answers
    return {"log evidence": (found.log_evidence - answer.log_evidence, float(np.hypot(found.se, answer.se)))}


def fit_errors(case: Crossed, answers: list[Solution], method: str, max_seconds: object, **options: Any) -> Errors:
    found, (answer,) = chibhs.fit(case.formula, case.data, **options), answers
    summary = found.summary()
    predictions = prediction_errors(found, answer.predictions, case, summary["ess"].min()) if case.rows else {}
    return coefficient_errors(summary, answer.coefficients, case) | predictions


def average_errors(case: Crossed, answers: list[Solution], **options: Any) -> Errors:
    coefficients, predictions = averaged(answers)
    if case.condition:
        compared = chibhs.compare([rival.formula for rival in case.rivals()], case.data, **options)
        return prediction_errors(compared, predictions, case, FEWEST_DRAWS)
    found = chibhs.search(case.formula, case.data, always=list(case.terms[2:]), model_prior="uniform", **options)
    errors = coefficient_errors(found.coefficients.assign(ess=FEWEST_DRAWS), coefficients, case)
    return errors | prediction_errors(found, predictions, case, FEWEST_DRAWS)


def crossed_run(check: str, index: int, cache: Path | None, seed: int, **options: object) -> CrossedRun:
    return checked(check, index, crossed(index), cache, seed, **options)


def checked(check: str, index: int, case: Crossed, cache: Path | None, seed: int, **options: object) -> CrossedRun:
    answers = [model.answer(cache) for model in (case.rivals() if check == "average" else [case])]
    checks: dict[str, Callable[..., Errors]] = {
        "evidence": evidence_errors,
        "fit": fit_errors,
        "average": average_errors,
    }

    def attempt() -> Errors:
        try:
            return checks[check](case, answers, seed=seed + index, progress=False, **case.options, **options)
        except chibhs.ChibhsError as error:
            warnings.warn(str(error), chibhs.UnreliableWarning, stacklevel=1)
            return {type(error).__name__: (np.nan, np.nan)}

    with warnings.catch_warnings(record=True) as caught, estimators_used() as used:
        warnings.simplefilter("always")
        errors, seconds = timed(attempt)
    reliable = not any(issubclass(warning.category, chibhs.UnreliableWarning) for warning in caught)
    worst = list(errors)[np.argmax([abs(error / se) for error, se in errors.values()])]  # A NaN comes first.
    return CrossedRun(
        check, index, case.features, answers, worst, *errors[worst], reliable, seconds, "".join(used[-1:])
    )


SUMMARY = ["designs", "wrong", "flagged", "RMS z", "largest z", "median seconds", "most seconds"]


def summary(name: str, runs: list[Run] | list[CrossedRun]) -> list[object]:
    z, seconds = [run.z for run in runs if run.reliable], [run.seconds for run in runs]
    spread = [figure(rms(z)), figure(np.abs(z).max())] if z else ["", ""]
    counts = [len(runs), sum(run.wrong for run in runs), len(runs) - len(z)]
    return [name, *counts, *spread, figure(np.median(seconds)), figure(max(seconds))]


def index_range(text: str) -> range:
    first, colon, end = text.partition(":")
    return range(int(first or 0), int(end) if colon else int(first) + 1)


Section = tuple[list[str], list[str]]  # Paragraphs and tables; and the reasons, if any, why the study fails.


def kinds_section(runs: list[Run], method: str) -> Section:
    wrong, flagged = sum(run.wrong for run in runs), sum(not run.reliable for run in runs)
    kinds = {kind: [run for run in runs if run.kind == kind] for kind in dict.fromkeys(run.kind for run in runs)}
    failures = [run.cells() for run in runs if run.wrong or not run.reliable]
    parts = [
        "## One difficulty at a time",
        f"Of {len(runs)} random designs, estimated by the method `{method}`, {wrong} are marked reliable and are "
        f"more than {MOST_ERRORS} errors out, and {flagged} ({flagged / len(runs):.1%}) are flagged as unreliable.",
        "The answers use no chain and none of the package's code. They come from quadrature over the log scales, with "
        "importance sampling given the scales where the likelihood is not Gaussian. Their own errors have the median "
        f"{np.median([run.answer.se for run in runs]):.4f} and reach {max(run.answer.se for run in runs):.4f}. z is a "
        "run's error over the two stated errors combined, and is summarised for the reliable runs.",
        table(["kind", *SUMMARY], [*(summary(kind, part) for kind, part in kinds.items()), summary("all", runs)]),
        table(["kind", "design"], [[kind, KINDS[kind].__doc__] for kind in kinds], 2),
        *(["These runs are wrong or flagged.", table(COLUMNS, failures, 4)] if failures else []),
    ]
    fails = wrong or flagged > MOST_FLAGGED * len(runs)
    return parts, [f"A reliable result is wrong, or more than {MOST_FLAGGED:.0%} are flagged."] if fails else []


def crossed_section(runs: list[CrossedRun], method: str) -> Section:
    by_check = {check: part for check in CHECKS if (part := [run for run in runs if run.check == check])}
    unanswered = sorted({run.number for run in runs if not run.answered})
    errors = [answer.se for run in runs for answer in run.answers]
    parts = [
        "## Crossed features",
        "Each design draws at random a likelihood, a prior, group terms (none, `(1 | g)`, `(x || g)`, or an effect for "
        "each row), a nearly collinear pair whose difference carries a signal within or between the groups, outliers "
        "(responses, predictor cells of great leverage, or a whole level), weights of a given span, and a condition.",
        "The answers use no chain and none of the package's code. They come from adaptive importance sampling over the "
        "log scales, in two independent streams that must agree. Their own errors have the median "
        f"{np.median(errors):.3f} and reach {max(errors):.3f}. Designs with no trusted answer: "
        f"{', '.join(map(str, unanswered)) or 'none'}.",
    ]
    reasons = ["A crossed design has no trusted answer."] if unanswered else []
    if evidences := by_check.pop("evidence", None):
        wrong, flagged = sum(run.wrong for run in evidences), sum(not run.reliable for run in evidences)
        rows = [
            summary(f"{feature}: {value}", [run for run in evidences if getattr(run.features, feature) == value])
            for feature in Features._fields
            for value in sorted({getattr(run.features, feature) for run in evidences})
        ]
        parts += [
            f"Of {len(evidences)} evidences by the method `{method}`, {wrong} are marked reliable and are more than "
            f"{MOST_ERRORS} errors out, and {flagged} ({flagged / len(evidences):.1%}) are flagged or refused. z is a "
            "run's error over the two stated errors combined, and is summarised for the reliable runs.",
            table(["feature", *SUMMARY], [*rows, summary("all", evidences)]),
        ]
        if flagged >= MOST_CROSSED_FLAGGED * len(evidences):
            reasons.append(f"{MOST_CROSSED_FLAGGED:.0%} or more of the crossed evidences are flagged.")
    if by_check:
        parts += [
            f"One design in {CHECKS['fit']} is also fitted, and its coefficients and its predicted means at three rows "
            f"are checked. One in {CHECKS['average']} has the same check of a `search` over its first two terms, or, "
            "if it has a condition, of the predictions of `compare` with and without that. Here z is the largest of a "
            "design's, so it is about 1.5 when all is well. An error is the posterior sd over the root of the "
            "effective draws: a coefficient's own, and for a prediction the fit's least. An average states none, "
            f"so it is allowed the error of {FEWEST_DRAWS} draws, which is lenient.",
            table(["check", *SUMMARY], [summary(check, part) for check, part in by_check.items()]),
        ]
    if failures := [run.cells() for run in runs if run.wrong or not run.reliable]:
        parts += ["These runs are wrong or flagged.", table(CROSSED_COLUMNS, failures, 10)]
    if any(run.wrong for run in runs):
        reasons.append("A reliable result on a crossed design is wrong.")
    return [*parts, NOT_COVERED], reasons


def run_each(work: Callable[..., Any], keys: list[Any], columns: list[str], args: Any) -> list[Any]:
    options, runs = {"method": args.method, "max_seconds": args.seconds}, []
    print(*columns, file=sys.stderr)
    with Parallel(args.jobs, return_as="generator") as parallel:
        for done in parallel(delayed(work)(*key, args.answers, args.seed, **options) for key in keys):
            runs.append(done)
            print(*done.cells(), *(["WRONG"] if done.wrong else []), file=sys.stderr, flush=True)
    return runs


def flags(description: str | None, kinds: list[str], checks: list[str]) -> Any:
    args = arguments(
        description,
        kinds={"nargs": "+", "choices": kinds, "default": kinds, "metavar": "KIND", "help": "%(choices)s"},
        indices={"type": index_range, "metavar": "FIRST[:END]", "help": "one index of each kind, or those before END"},
        checks={"nargs": "+", "choices": checks, "default": checks, "help": "of the designs that have them"},
        method={"choices": ["auto", "chib", "bridge"], "default": "auto"},
        seed={"type": int, "default": 0, "help": "a run's seed is this plus its index"},
        seconds={"type": float, "help": "max_seconds of each run"},
        jobs={"type": int, "default": 1, "help": "designs at a time"},
        answers={"type": Path, "metavar": "DIR", "help": "keep the answers here, for the next time"},
    )
    chosen = (set(args.kinds), set(args.checks), args.indices, args.method, args.seed, args.seconds)
    whole = chosen == (set(kinds), set(checks), None, "auto", 0, None)
    if not whole and not any(word.startswith("--out") for word in sys.argv):
        args.out = None  # A part must not replace the report of the whole.
    return args


def main() -> None:
    args = flags(__doc__, [*KINDS, CROSSED], list(CHECKS))
    single = designs([kind for kind in args.kinds if kind != CROSSED], args.indices)
    indices = [] if CROSSED not in args.kinds else range(COUNT) if args.indices is None else args.indices
    if args.quick:
        single, indices = single[:2], indices[:1]
    checks = [(check, index) for index in indices for check in args.checks if index % CHECKS[check] == 0]

    sections = []
    if single:
        sections.append(kinds_section(run_each(run, single, COLUMNS, args), args.method))
    if checks:
        sections.append(crossed_section(run_each(crossed_run, checks, CROSSED_COLUMNS, args), args.method))
    if not sections:
        sys.exit("These flags leave no design to run.")
    write_report(args, "Hard designs", *(part for parts, _ in sections for part in parts))
    if reasons := [reason for _, reasons in sections for reason in reasons]:
        sys.exit(" ".join(reasons))


if __name__ == "__main__":
    main()
