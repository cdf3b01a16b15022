"""chibhs beside its peers, in one run on one core. A peer that is not installed gets no figures."""

import argparse
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import (
    NOT_INSTALLED,
    NOT_RUN,
    Case,
    arguments,
    diabetes_case,
    figure,
    frame,
    paired_case,
    rms,
    simulated_response,
    sparse_problem,
    table,
    timed,
    unit_length,
    write_report,
)
from paper_table import floor_seconds, sampler_seconds

import chibhs
from chibhs.data.build import build_designs
from chibhs.numerics.diagnostics import effective_sample_size
from tests.oracles.importance import sampled_log_evidence

SCRIPTS = Path(__file__).parent / "peers"
# Rows, columns and the correlation within a pair; and Stan's seeds, since one run of the largest takes minutes.
PAIRED = {(200, 50, 0.8): 3, (40, 60, 1): 3, (500, 200, 0.8): 1}
RESPONSE_SEEDS = 5
TRIALS = ("subj", "item", "condition", "RT")


class Peers:
    """Runs the peers' scripts on tables in a scratch folder."""

    def __init__(self, args: argparse.Namespace, folder: Path) -> None:
        self.args, self.folder, self.versions, self.setup = args, folder, {}, {}

    def run(self, job: str, seeds: int | dict[str, int], tables: dict[str, pd.DataFrame]) -> dict[str, np.ndarray]:
        """For each table, a row for each seed: the value, the seconds and, from R, the CPU seconds."""
        command = [self.args.pymc, SCRIPTS / "pymc_smc.py"] if job == "pymc" else ["Rscript", SCRIPTS / "peers.R"]
        if self.args.quick or not shutil.which(command[0]):
            return {}
        for name, data in tables.items():
            data.to_csv(self.folder / name, index=False)
        files = [self.folder / name for name in tables]
        counts = ",".join(str(seeds if isinstance(seeds, int) else seeds[name]) for name in tables)
        done = subprocess.run([*command, job, counts, *files], capture_output=True, text=True, cwd=self.folder)
        if done.returncode == NOT_INSTALLED:
            return {}
        if done.returncode:
            raise SystemExit(f"{job} failed:\n{done.stderr[-2000:]}")
        lines = [line.split() for line in done.stdout.splitlines()]
        self.versions |= {line[1]: line[2] for line in lines if line[:1] == ["VERSION"]}
        self.setup |= {line[1]: float(line[2]) for line in lines if line[:1] == ["SETUP"]}
        return {name: np.array([line[2:] for line in lines if line[:2] == ["RESULT", name]], float) for name in tables}


def standardised(case: Case) -> pd.DataFrame:
    design = build_designs([case.formula], case.data, standardize=case.options.get("standardize", "length"))[0]
    return frame(design.matrix, design.response.values)


def error_and_time(runs: np.ndarray | None, case: Case) -> tuple[float, float] | tuple[None, None]:
    return (None, None) if runs is None else (rms(runs[:, 0] - case.known), float(np.median(runs[:, 1])))


def ours(case: Case, seeds: int, **run: object) -> tuple[float, float]:
    runs = [timed(partial(case.evidence, seed=seed, **run)) for seed in range(1, seeds + 1)]
    if not all(found.reliable for found, _ in runs):
        raise SystemExit("An estimate was unreliable, so its time would mean nothing.")
    return error_and_time(np.array([(found.log_evidence, seconds) for found, seconds in runs]), case)


def ratio(theirs: float | None, own: float) -> str:
    return NOT_RUN if theirs is None else figure(theirs / own)


def pair(error: float | None, seconds: float | None) -> str:
    return NOT_RUN if error is None else f"{figure(error)} in {figure(seconds)} s"


def evidences(peers: Peers) -> list[str]:
    quick = peers.args.quick
    cases, stan_seeds = {"diabetes": diabetes_case(quick)}, {"diabetes": 3}
    for (n, p, correlation), seeds in {} if quick else PAIRED.items():
        name = f"paired_{n}x{p}"
        cases[name], stan_seeds[name] = paired_case(n, p, correlation=correlation), seeds
    tables = {name: standardised(case) for name, case in cases.items()}
    stan, pymc = peers.run("stan", stan_seeds, tables), peers.run("pymc", 2, tables)
    rows = []
    for name, case in cases.items():
        theirs = error_and_time(stan.get(name), case)
        # Stan's typical error, so that one run that failed to mix does not loosen our target.
        target = float(np.clip(np.median(np.abs(stan[name][:, 0] - case.known)), 0.02, 0.25)) if stan else 0.05
        bridge, default = (ours(case, 1 if quick else 7, target_se=target, method=way) for way in ("bridge", "auto"))
        ratios = ratio(theirs[1], bridge[1]), ratio(theirs[1], default[1])
        rows.append([name, pair(*theirs), len(stan.get(name, [])), figure(target), pair(*bridge), *ratios])
    parts = [
        "## Horseshoe evidence",
        "Root-mean-square error in nats, and the median seconds of a run. The answers come from quadrature for the "
        f"paired designs, and for diabetes from importance sampling, to ±{figure(cases['diabetes'].known_se)}. Stan is "
        "non-centred and works from the QR factor of the data, with `adapt_delta` 0.95 and four chains of 2,000 "
        "iterations, half of them warm-up; its compiling is left out. chibhs is asked for Stan's median error, kept "
        "between 0.02 and 0.25, over seven seeds.",
        table(["data", "Stan", "its seeds", "se asked", "chibhs, bridge", "Stan / bridge", "Stan / default"], rows),
    ]
    if pymc:
        parts += [
            "The same for PyMC's sequential Monte Carlo, with its default kernel and 2,000 particles, over two seeds:",
            table(["data", "PyMC"], [[name, pair(*error_and_time(pymc[name], case))] for name, case in cases.items()]),
        ]
    return parts


class Response(NamedTuple):
    """A horseshoe regression on every `step`-th row of an example. Its Stan program is named for its likelihood."""

    likelihood: str
    example: str
    step: int
    predictors: str
    y: str
    event: str | None = None

    @property
    def job(self) -> str:
        return f"stan_{self.likelihood.partition('(')[0]}"

    @property
    def formula(self) -> str:
        return f"{f'Surv({self.y}, {self.event})' if self.event else self.y} ~ {self.predictors}"

    def data(self) -> pd.DataFrame:
        return chibhs.example(self.example).iloc[:: self.step]

    def for_stan(self) -> pd.DataFrame:
        data = self.data()
        X = unit_length(data[self.predictors.split(" + ")].to_numpy(float))
        return frame(np.column_stack([X, data[self.event]]) if self.event else X, data[self.y].to_numpy())


def timed_runs(formula: str, data: pd.DataFrame, likelihood: str, seeds: int, **run: object) -> np.ndarray:
    """A row for each seed: the log evidence, its stated error and the CPU seconds."""
    work = partial(chibhs.evidence, formula, data, likelihood=likelihood, jobs=1, progress=False)
    work(seed=0)  # So that no clock counts an import.
    rows = []
    for seed in range(1, seeds + 1):
        start, found = time.process_time(), work(seed=seed, **run)
        if not found.reliable:
            raise SystemExit("An estimate was unreliable, so its time would mean nothing.")
        rows.append((found.log_evidence, found.se, time.process_time() - start))
    return np.array(rows)


RESPONSES = (
    Response("ordinal", "election", 3, "age + education + income + tv_news + own_views", "clinton_views"),
    Response("weibull", "prostate", 1, "storage + age + psa + grade + confined", "months", "recurred"),
    Response(
        "zero_inflated(negbin)", "doctor_visits", 2, "log_coinsurance + deductible + limitation + diseases", "visits"
    ),
)


def mean_and_se(runs: np.ndarray) -> tuple[float, float]:
    return runs[:, 0].mean(), runs[:, 0].std(ddof=1) / np.sqrt(len(runs))


def spread_and_cpu(runs: np.ndarray | None) -> tuple[float, float] | tuple[None, None]:
    return (None, None) if runs is None else (float(runs[:, 0].std(ddof=1)), float(np.median(runs[:, 2])))


def beside_stan(runs: np.ndarray | None, ours: Callable[..., np.ndarray]) -> tuple[list[str], list[str]]:
    """The cells that compare the answers, and those that compare the times at Stan's error."""
    error, seconds = spread_and_cpu(runs)
    found = [ours(target_se=error or 0.05, method=way) for way in ("auto", "bridge")]
    own, own_se = mean_and_se(np.vstack(found))
    versus = [NOT_RUN, NOT_RUN]
    if runs is not None:
        mean, se = mean_and_se(runs)
        versus = [f"{mean:.3f} ± {se:.3f}", f"{abs(mean - own) / np.hypot(se, own_se):.1f}"]
    default, bridge = map(spread_and_cpu, found)
    ratios = ratio(seconds, default[1]), ratio(seconds, bridge[1])
    return [f"{own:.3f} ± {own_se:.3f}", *versus], [pair(error, seconds), pair(*default), pair(*bridge), *ratios]


def stan_tables(headers: list[str], answers: list[list[str]], times: list[list[str]], seeds: int) -> list[str]:
    """`headers` are those of the cells that name a row of the answers."""
    timing = ["compiling, s", "Stan", "chibhs, default", "chibhs, bridge", "Stan / default", "Stan / bridge"]
    return [
        "Stan is non-centred, with `adapt_delta` 0.95 and four chains of 2,000 iterations, half of them warm-up. It "
        f"has {RESPONSE_SEEDS} seeds, and chibhs has {seeds} for each of two methods. These are the mean log evidences "
        "with their standard errors, and the gap between the two in such errors:",
        table([*headers, "chibhs", "Stan", "gap"], answers, words=2),
        "Below, an error is the standard deviation over the seeds, in nats, and a time is the median CPU seconds of a "
        "run. chibhs is asked for Stan's error. The ratios leave out the compiling, which Stan needs once a program.",
        table([headers[0], *timing], times),
    ]


def responses(peers: Peers) -> list[str]:
    seeds = 2 if peers.args.quick else 2 * RESPONSE_SEEDS
    stan = [peers.run(case.job, RESPONSE_SEEDS, {"rows": case.for_stan()}).get("rows") for case in RESPONSES]
    answers, times = [], []
    for case, runs in zip(RESPONSES, stan, strict=True):
        answer, timing = beside_stan(runs, partial(timed_runs, case.formula, case.data(), case.likelihood, seeds))
        name, size = f"`{case.likelihood}`", f"{len(case.data())} x {case.predictors.count('+') + 1}"
        answers.append([name, f"`{case.example}`", size, *answer])
        times.append([name, figure(peers.setup.get(case.job)), *timing])
    return [
        "## Ordinal, censored and zero-inflated evidences",
        "Each model has the default horseshoe and some of the rows and columns of an example. The Weibull's times are "
        "censored on the right.",
        *stan_tables(["likelihood", "data", "n x p"], answers, times, seeds),
    ]


def simulated_trials(subjects: int, items: int) -> pd.DataFrame:
    """Reading times, where each subject sees each item once, in one of two conditions."""
    rng, (subj, item) = np.random.default_rng(0), np.divmod(np.arange(subjects * items), items)
    side = (subj + item) % 2 - 0.5
    by_subject = rng.multivariate_normal([0, 0], [[0.06, -0.02], [-0.02, 0.015]], subjects)[subj]
    intercept, slope = (by_subject + rng.normal(0, [0.18, 0.03], (items, 2))[item]).T
    log_time = 6 + intercept + (0.07 + slope) * side + rng.normal(0, 0.5, len(side))
    return pd.DataFrame({"subj": subj, "item": item, "condition": np.where(side > 0, "b", "a"), "RT": np.exp(log_time)})


def trials_for_stan(data: pd.DataFrame, p: int) -> pd.DataFrame:
    subj, item, condition = (pd.factorize(data[name])[0] for name in ("subj", "item", "condition"))
    slope = (2 * condition - 1) / np.sqrt(2)
    return pd.DataFrame({"p": p, "subj": subj + 1, "item": item + 1, "slope": slope, "y": data["RT"]})


def mixed(peers: Peers) -> list[str]:
    quick, path = peers.args.quick, peers.args.trials
    data = pd.read_csv(path) if path else simulated_trials(*(6, 4) if quick else (37, 15))
    if not {*TRIALS} <= {*data} or data["condition"].nunique() != 2 or data[list(TRIALS)].isna().any(axis=None):
        raise SystemExit(f"--trials needs the columns {', '.join(TRIALS)}, with two conditions and no missing cells.")
    data, seeds = data.astype({"condition": str}), 2 if quick else 2 * RESPONSE_SEEDS
    stan = peers.run(
        "stan_maximal", RESPONSE_SEEDS, {"maximal": trials_for_stan(data, 1), "null": trials_for_stan(data, 0)}
    )
    answers, times = [], []
    for name, fixed in [("maximal", "condition"), ("null", "1")][: 1 if quick else 2]:
        formula = f"RT ~ {fixed} + (condition | subj) + (condition | item)"
        answer, timing = beside_stan(stan.get(name), partial(timed_runs, formula, data, "lognormal", seeds))
        answers.append([name, f"`{fixed}`", *answer])
        times.append([name, figure(peers.setup.get("stan_maximal")), *timing])
    return [
        "## A maximal mixed model and its null",
        "The lognormal model `RT ~ condition + (condition | subj) + (condition | item)` with the default priors, and "
        f"the same without the fixed effect. The data are {f'from `--trials {path.name}`' if path else 'simulated'}: "
        f"{len(data)} rows, {data['subj'].nunique()} subjects and {data['item'].nunique()} items.",
        *stan_tables(["model", "fixed"], answers, times, seeds),
    ]


def effective_draws(peers: Peers) -> list[str]:
    data, rates = standardised(Case("y ~ .", chibhs.example("diabetes"), {}, np.nan)), {}
    for name in ("monomvn", "bayesreg"):
        rates[name] = None
        if runs := peers.run(f"{name}_long", 1, {"diabetes": data}):
            draws = pd.read_csv(peers.folder / "diabetes.draws").to_numpy()
            rates[name] = effective_sample_size(draws[500:, None]).min() / runs["diabetes"][0, 1]
    for sampler in ("paper", "auto"):
        post, seconds = timed(partial(chibhs.fit, "y ~ .", data, sampler=sampler, draws=50_000, seed=1))
        beta = post.draws["beta"].reshape(post.chains, -1, post.p).swapaxes(0, 1)
        rates[f'chibhs, `sampler="{sampler}"`'] = effective_sample_size(beta).min() / seconds
    versus = rates["monomvn"]
    return [
        "## Effective draws a second",
        "The worst coefficient on diabetes, from 50,000 draws. The time of chibhs is that of the whole `fit` call, "
        "with its warm-up and summary.",
        table(
            ["sampler", "a second", "times monomvn"],
            [[name, figure(rate), figure(rate and versus and rate / versus)] for name, rate in rates.items()],
        ),
    ]


def sweeps(peers: Peers) -> list[str]:
    shapes = [(100, 10)] if peers.args.quick else [(1000, 100), (100, 1000), (1000, 1000)]
    rows = []
    for n, p in shapes:
        X, y = sparse_problem(n, p)
        runs = [peers.run(name, 1, {"wide": frame(X, y)}) for name in ("bayesreg", "monomvn")]
        theirs = [run["wide"][0, 1] if run else None for run in runs]
        own, floor, fastest = sum(sampler_seconds(X, y)), floor_seconds(X), min(filter(None, theirs), default=None)
        rows.append([f"{n} x {p}", *map(figure, (*theirs, own, floor)), ratio(fastest, own), figure(own / floor)])
    return [
        "## 1,000 draws with the paper's sweep",
        "Seconds, as in [the paper's Table 1](paper_table.md), which defines the floor.",
        table(["n x p", "bayesreg", "monomvn", "chibhs", "floor", "fastest peer / chibhs", "chibhs / floor"], rows),
    ]


def probit(peers: Peers) -> list[str]:
    X, y = simulated_response("logistic", 53, 5)
    X, seeds = X[:, :3], 2 if peers.args.quick else 30
    known = sampled_log_evidence(X, y, "probit", "normal", sd=6.25, target_se=0.005 if peers.args.quick else 0.001)
    options = {"likelihood": "probit", "prior": "normal(sd=6.25)", "standardize": "none"}
    case = Case("y ~ .", frame(X, y), options, known.log_evidence)
    theirs = error_and_time(peers.run("mcmcpack", seeds, {"probit": case.data}).get("probit"), case)
    rows = [["MCMCpack, 5,000 draws", pair(*theirs), ""]]
    target = 0.02 if theirs[0] is None else theirs[0]
    for method in ("bridge", "chib"):
        own = ours(case, seeds, target_se=target, method=method)
        rows.append([f"chibhs, {method}", pair(*own), ratio(theirs[1], own[1])])
    return [
        "## A small probit evidence",
        f"53 simulated rows and three predictors, with normal priors, over {seeds} seeds. The answer comes from "
        f"importance sampling, to ±{figure(known.se)}. chibhs is asked for ±{figure(target)}, which is MCMCpack's "
        "error where that is run.",
        table(["estimator", "error and time", "MCMCpack / chibhs"], rows),
    ]


def subsets(peers: Peers) -> list[str]:
    p = 8 if peers.args.quick else 20
    X, y = sparse_problem(200, p)
    runs = [timed(lambda: chibhs.search(X, y, prior="g", seed=1)) for _ in range(3)]
    own = float(np.median([seconds for _, seconds in runs]))
    bas = peers.run("bas", 3, {"subsets": frame(X, y)})
    size, seconds = np.median(bas["subsets"][:, :2], axis=0) if bas else (None, None)
    return [
        f"## 2^{p} subsets under the g-prior",
        "The mean number of terms shows that both found the same posterior.",
        table(
            ["tool", "mean terms", "seconds", "BAS / chibhs"],
            [
                ["BAS", NOT_RUN if size is None else f"{size:.5f}", figure(seconds), ""],
                ["chibhs", f"{runs[0][0].inclusion.sum():.5f}", figure(own), ratio(seconds, own)],
            ],
        ),
    ]


def with_section(report: str, alone: str, flag: str) -> str:
    """The report with the one section of a partial run, which keeps that run's own hardware and versions."""
    _, origin, versions, heading, body = alone.split("\n\n", 4)
    origin = origin.replace(".py`", f".py {flag}`", 1)
    section = "\n\n".join([heading, f"{origin}\n{versions}", body])
    sections = re.split(r"\n(?=## )", report)
    place = next((k for k, old in enumerate(sections) if old.startswith(heading + "\n")), len(sections))
    sections[place : place + 1] = [section]
    return "\n".join(sections)


def main() -> None:
    sections = evidences, effective_draws, sweeps, probit, subsets, responses, mixed
    studies = {study.__name__: study for study in sections}
    args = arguments(
        __doc__,
        pymc={"default": sys.executable, "metavar": "PYTHON", "help": "a Python that has PyMC"},
        trials={"type": Path, "metavar": "CSV", "help": f"for `mixed`, with the columns {', '.join(TRIALS)}"},
        only={"choices": list(studies), "help": "run one section, and keep the report's others"},
    )
    with tempfile.TemporaryDirectory() as folder:
        peers = Peers(args, Path(folder))
        parts = [part for name, study in studies.items() if args.only in (None, name) for part in study(peers)]
    versions = ", ".join(f"{name} {version}" for name, version in peers.versions.items()) or "none was run"
    write = partial(write_report, args, "Beside the peers", f"Only ratios within one run mean much. Peers: {versions}.")
    if args.only and args.out and (report := args.out / "peers.md").exists():
        before = report.read_text("utf-8")
        write(*parts)
        report.write_text(with_section(before, report.read_text("utf-8"), f"--only {args.only}"), "utf-8")
    else:
        write(*parts)


if __name__ == "__main__":
    main()
