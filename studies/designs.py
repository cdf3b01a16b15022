"""Designed experiments and mixed models: beside BayesFactor and lme4, as the subjects grow, and the lattice's error."""

import itertools
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import NOT_INSTALLED, arguments, figure, in_new_process, rms, table, timed, write_report

import chibhs

# BayesFactor's quadratures state errors near rounding, which no target can ask for.
LEAST_TARGET = 1e-3
WITH_SLOPES = "y ~ a * b + (a + b || subject) + (a + b || item)"


def experiment(subjects: int, factors: str, items: int = 1) -> pd.DataFrame:
    """Every subject meets every item in every cell. Both have their own intercepts and slopes."""
    rng = np.random.default_rng(0)
    cells = itertools.product(range(subjects), range(items), *[(-1, 1)] * len(factors))
    data = pd.DataFrame(cells, columns=["subject", "item", *factors])
    y = rng.standard_normal(len(data)) + 0.1 * data.a + 0.03 * data.a * data.b
    for group, size in (("subject", subjects), ("item", items)):
        y += rng.normal(0, 0.5, size)[data[group]]
        y += sum(rng.normal(0, 0.1, size)[data[group]] * data[factor] for factor in factors)
    return data.astype(str).apply(lambda column: column.name + column).assign(y=y)


def against_null(formula: str, data: pd.DataFrame, **run: Any) -> chibhs.Comparison:
    return chibhs.compare([formula.split("~")[0] + "~ 1", formula], data, prior="jzs", **run)


CASES: dict[str, tuple[str, str, Callable[..., chibhs.Comparison]]] = {
    "paired": ("pairs", "gain ~ 1", chibhs.ttest),
    "one_sided": ("pairs", "gain ~ 1", partial(chibhs.ttest, alternative="greater")),
    "two_samples": ("teeth", "len ~ supp", chibhs.ttest),
    "one_way": ("chickwts", "weight ~ feed", against_null),
    "two_way": ("teeth", "len ~ supp * dose", against_null),
    "covariate": ("teeth", "len ~ supp * logdose", against_null),
    "repeated": ("puzzles", "RT ~ shape * color + (1 | ID)", against_null),
    "repeated_slopes": ("puzzles", "RT ~ shape * color + (shape + color || ID)", against_null),
    "crossed": ("crossed", "y ~ a * b + (1 | subject) + (1 | item)", against_null),
    "crossed_slopes": ("crossed", WITH_SLOPES, against_null),
}


def bayes_factor(name: str, folder: Path, target: float, runs: int) -> np.ndarray:
    """A row of the log Bayes factor, its error and the seconds, for each seed."""
    file, formula, call = CASES[name]
    data, rows = chibhs.read_table(folder / f"{file}.csv"), []
    for seed in range(runs + 1):  # The first run loads the code.
        found, seconds = timed(partial(call, formula, data, seed=seed, target_se=target, jobs=1, progress=False))
        if not found.reliable:
            raise SystemExit("An estimate was unreliable, so its time would mean nothing.")
        null = int(found.to_frame()["position"].argmin())
        factor = found.bayes_factor(1 - null, null)
        rows.append([factor.log, factor.log_se, seconds])
    return np.array(rows[1:])


def lecture_ratings(folder: Path) -> tuple[float, float]:
    data = chibhs.read_table(folder / "InstEval.csv")
    found, seconds = timed(lambda: chibhs.evidence("y ~ service + (1 | s) + (1 | d)", data, seed=1, progress=False))
    if not found.reliable:
        raise SystemExit("An estimate was unreliable, so its time would mean nothing.")
    return found.se, seconds


def beside_peers(folder: Path, runs: int) -> list[str]:
    if not shutil.which("Rscript"):
        return []
    experiment(60, "ab", 40).to_csv(folder / "crossed.csv", index=False)
    script = Path(__file__).parent / "peers" / "designs.R"
    done = subprocess.run(["Rscript", script, folder, str(runs)], capture_output=True, text=True)
    if done.returncode == NOT_INSTALLED:
        return []
    if done.returncode:
        raise SystemExit(done.stderr[-2000:])
    lines = [line.split() for line in done.stdout.splitlines()]
    versions = {line[1]: line[2] for line in lines if line[:1] == ["VERSION"]}

    def theirs(name: str) -> np.ndarray:
        return np.median(np.array([line[2:] for line in lines if line[:2] == ["RESULT", name]], float), axis=0)

    rows = []
    for name, (_, formula, _) in CASES.items():
        peer = theirs(name)
        own = np.median(bayes_factor(name, folder, float(np.clip(peer[1], LEAST_TARGET, 0.025)), runs), axis=0)
        shown = [f"{value:.3f} ± {error:.3f} in {figure(seconds)} s" for value, error, seconds in (peer, own)]
        rows.append([name.replace("_", " "), f"`{formula}`".replace("|", r"\|"), *shown, figure(peer[2] / own[2])])
    (se, seconds), megabytes = in_new_process(lecture_ratings, folder)
    lmer = theirs("lmer")[2]
    return [
        "## Beside BayesFactor and lme4",
        f"Each log Bayes factor is against the model with no terms, under `jzs`. BayesFactor {versions['BayesFactor']} "
        "has its default 10,000 iterations, and its stated error, kept between 0.001 and 0.025, is the target of "
        f"chibhs. Figures are medians of {runs} runs, except that BayesFactor runs each crossed design once. The first "
        "three rows are t-tests. The small tables are R's sleep, ToothGrowth and chickwts, and BayesFactor's puzzles. "
        "The crossed design is simulated: 60 subjects by 40 items by 2 x 2, or 9,600 rows.",
        table(["case", "formula", "BayesFactor", "chibhs", "times as fast"], rows, 2),
        "On lme4's InstEval, with 73,421 rows and crossed factors of 2,972 and 1,128 levels, the evidence of "
        f"`y ~ service + (1 | s) + (1 | d)` takes {figure(seconds)} s and {figure(megabytes)} MB, with an error of "
        f"{figure(se)}. That is {figure(seconds / lmer)} times the {figure(lmer)} s in which `lmer` "
        f"{versions['lme4']} fits the model, with no evidence.",
    ]


def growth(sizes: tuple[int, ...]) -> list[str]:
    formula, rows = "y ~ a * b * c + ((a + b + c)^2 || subject)", []
    for subjects in sizes:
        data = experiment(subjects, "abc")
        found, seconds = timed(partial(chibhs.anova, formula, data, seed=1, jobs=1, progress=False))
        worst = found.terms["matched_log_bayes_factor_se"].max()
        rows.append(
            [f"{subjects:,}", f"{len(data):,}", figure(seconds), figure(worst), "yes" if found.reliable else "no"]
        )
    return [
        "## A repeated-measures ANOVA",
        f"`anova` of `{formula}`, on a simulated 2 x 2 x 2 design within subjects. It weighs 19 models, each with "
        "seven group terms, on one core.",
        table(["subjects", "rows", "seconds", "largest error of a matched factor", "reliable"], rows, 0),
    ]


def calibration(seeds: int) -> list[str]:
    data, rows = experiment(12, "ab", 4), []
    for formula, prior in (
        ("y ~ a * b", "jzs"),
        ("y ~ a * b + (1 | subject) where a[a1] > 0 and b[b1] > 0", "jzs"),
        ("y ~ a * b + (a || subject)", "horseshoe"),
        (WITH_SLOPES, "jzs"),
    ):
        run = partial(chibhs.evidence, formula, data, prior=prior, progress=False)
        found = [run(method="qmc", seed=seed) for seed in range(1, seeds + 1)]
        values, errors = np.array([(each.log_evidence, each.se) for each in found]).T
        bridge, close = (
            run(method="bridge", seed=0, target_se=0.01),
            run(method="qmc", seed=0, target_se=errors.mean() / 8),
        )
        covered = np.mean(np.abs(values - close.log_evidence) < 1.96 * np.hypot(errors, close.se))
        gap = f"{bridge.log_evidence - close.log_evidence:+.3f} ± {bridge.se:.3f}"
        measured = [figure(rms(errors)), figure(rms(values - close.log_evidence)), f"{covered:.0%}", gap]
        rows.append([f"`{formula}`".replace("|", r"\|"), prior, *measured])
    return [
        "## The lattice's error",
        f"`method='qmc'` is run with {seeds} seeds on 192 simulated rows, and set against a run with an eighth of its "
        "error. The last column sets that run against the bridge, which shares no points with it.",
        table(["formula", "prior", "stated error", "RMS error", "within 1.96 se", "bridge less lattice"], rows, 2),
    ]


if __name__ == "__main__":
    args = arguments(__doc__)
    with tempfile.TemporaryDirectory() as scratch:
        peers = [] if args.quick else beside_peers(Path(scratch), 7)
    parts = [*peers, *growth((6,) if args.quick else (240, 2400)), *([] if args.quick else calibration(200))]
    write_report(args, "Designed experiments and mixed models", *parts)
