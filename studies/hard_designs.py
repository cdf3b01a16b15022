"""Is an evidence ever confidently wrong? Random designs with easily missed modes, against independent answers."""

import hashlib
import json
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import arguments, figure, frame, rms, table, timed, write_report
from joblib import Parallel, delayed

import chibhs
from tests.oracles.hard import KINDS, Design, design, designs
from tests.oracles.scales import Answer

MOST_ERRORS, MOST_FLAGGED = 5, 0.05
COLUMNS = ["kind", "index", "prior", "likelihood", "n", "p", "error", "se", "z", "reliable", "seconds"]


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


def summary(name: str, runs: list[Run]) -> list[object]:
    z, seconds = [run.z for run in runs if run.reliable], [run.seconds for run in runs]
    spread = [figure(rms(z)), figure(np.abs(z).max())] if z else ["", ""]
    counts = [len(runs), sum(run.wrong for run in runs), len(runs) - len(z)]
    return [name, *counts, *spread, figure(np.median(seconds)), figure(max(seconds))]


def index_range(text: str) -> range:
    first, colon, end = text.partition(":")
    return range(int(first or 0), int(end) if colon else int(first) + 1)


def main() -> None:
    args = arguments(
        __doc__,
        kinds={"nargs": "+", "choices": list(KINDS), "default": list(KINDS), "metavar": "KIND", "help": "%(choices)s"},
        indices={"type": index_range, "metavar": "FIRST[:END]", "help": "one index of each kind, or those before END"},
        method={"choices": ["auto", "chib", "bridge"], "default": "auto"},
        seed={"type": int, "default": 0, "help": "a run's seed is this plus its index"},
        seconds={"type": float, "help": "max_seconds of each run"},
        jobs={"type": int, "default": 1, "help": "designs at a time"},
        answers={"type": Path, "metavar": "DIR", "help": "keep the answers here, for the next time"},
    )
    chosen = designs(args.kinds, args.indices)
    whole = chosen == designs() and (args.method, args.seed, args.seconds) == ("auto", 0, None)
    if args.quick:
        chosen = chosen[:2]
    elif not whole and not any(word.startswith("--out") for word in sys.argv):
        args.out = None  # A part must not replace the report of the whole.
    options, runs = {"method": args.method, "max_seconds": args.seconds}, []
    print(*COLUMNS, file=sys.stderr)
    with Parallel(args.jobs, return_as="generator") as parallel:
        for done in parallel(delayed(run)(*key, args.answers, args.seed, **options) for key in chosen):
            runs.append(done)
            print(*done.cells(), *(["WRONG"] if done.wrong else []), file=sys.stderr, flush=True)

    wrong, flagged = sum(run.wrong for run in runs), sum(not run.reliable for run in runs)
    kinds = {kind: [run for run in runs if run.kind == kind] for kind in dict.fromkeys(run.kind for run in runs)}
    failures = [run.cells() for run in runs if run.wrong or not run.reliable]
    write_report(
        args,
        "Hard designs",
        f"Of {len(runs)} random designs, estimated by the method `{args.method}`, {wrong} are marked reliable and are "
        f"more than {MOST_ERRORS} errors out, and {flagged} ({flagged / len(runs):.1%}) are flagged as unreliable.",
        "The answers use no chain and none of the package's code. They come from quadrature over the log scales, with "
        "importance sampling given the scales where the likelihood is not Gaussian. Their own errors have the median "
        f"{np.median([run.answer.se for run in runs]):.4f} and reach {max(run.answer.se for run in runs):.4f}. z is a "
        "run's error over the two stated errors combined, and is summarised for the reliable runs.",
        table(
            ["kind", "designs", "wrong", "flagged", "RMS z", "largest z", "median seconds", "most seconds"],
            [*(summary(kind, part) for kind, part in kinds.items()), summary("all", runs)],
        ),
        table(["kind", "design"], [[kind, KINDS[kind].__doc__] for kind in kinds], 2),
        *(["These runs are wrong or flagged.", table(COLUMNS, failures, 4)] if failures else []),
    )
    if wrong or flagged > MOST_FLAGGED * len(runs):
        sys.exit(f"A reliable result is wrong, or more than {MOST_FLAGGED:.0%} are flagged.")


if __name__ == "__main__":
    main()
