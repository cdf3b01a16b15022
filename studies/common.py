"""What the studies share: their flags, clocks, data and the form of their reports."""

import argparse
import multiprocessing
import os
import platform
import resource
import sys
import textwrap
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import scipy
from scipy import signal

import chibhs

ROOT = Path(__file__).resolve().parents[1]
# The studies hold the package against the same independent oracles as the tests do.
sys.path.insert(0, str(ROOT))
os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

NOT_RUN = "not run"
NOT_INSTALLED = 3  # The exit status of a peer's script that lacks its package.
T = TypeVar("T")


def arguments(description: str | None, **further: dict[str, Any]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that the study runs")
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: reports/, or nowhere with --quick")
    for name, settings in further.items():
        parser.add_argument(f"--{name}", **settings)
    args = parser.parse_args()
    if args.out is None and not args.quick:
        args.out = ROOT / "reports"
    if args.out is not None:
        args.out.mkdir(parents=True, exist_ok=True)
    return args


class Case(NamedTuple):
    """A model whose log evidence is `known`, to within `known_se`."""

    formula: str
    data: pd.DataFrame
    options: dict[str, Any]
    known: float
    known_se: float = 0.0

    def evidence(self, **run: Any) -> chibhs.Evidence:
        return chibhs.evidence(self.formula, self.data, progress=False, **self.options, **run)


def frame(X: np.ndarray, y: np.ndarray) -> pd.DataFrame:
    return pd.concat([pd.DataFrame(X).add_prefix("x"), pd.Series(y, name="y")], axis=1)


def paired_case(n: int, p: int, prior: str = "horseshoe", correlation: float = 0.8) -> Case:
    """Orthogonal pairs of correlated columns, whose evidence quadrature gives at any p."""
    from tests.oracles.paired import paired_design, paired_log_evidence

    X, y = paired_design(n, p, 1, correlation)
    return Case("y ~ .", frame(X, y), {"prior": prior}, paired_log_evidence(X, y, prior))


def sparse_problem(n: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    """Columns correlated 0.5 with their neighbours, of which five matter."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, p))
    for column in range(1, p):
        X[:, column] = 0.5 * X[:, column - 1] + np.sqrt(0.75) * X[:, column]
    return X, X[:, rng.choice(p, 5, replace=False)] @ [1.5, -1.2, 1.0, -0.8, 0.6] + rng.standard_normal(n)


def linked_genotypes(n: int, p: int, signals: int, seed: int = 0) -> pd.DataFrame:
    """Counts of alleles whose liabilities are correlated 0.9 with their neighbours'. Half of `y` is noise."""
    rng = np.random.default_rng(seed)
    liabilities = signal.lfilter([0.19**0.5], [1, -0.9], rng.standard_normal((2, n, p + 50)))[..., 50:]
    X = (liabilities > rng.uniform(0, 1.2, p)).sum(axis=0).astype(float)
    eta = X[:, rng.choice(p, signals, replace=False)] @ rng.choice([-1, 1], signals)
    return frame(X, eta / eta.std() + rng.standard_normal(n))


def simulated_response(likelihood: str, n: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    """The columns of `sparse_problem`, with a binary response or counts."""
    (X, eta), rng = sparse_problem(n, p), np.random.default_rng(1)
    if likelihood == "negbin":
        return X, rng.poisson(np.exp(eta / 3) * rng.gamma(2, 0.5, n))
    return X, (rng.logistic(size=n) < eta / 2).astype(int)


def unit_length(X: np.ndarray) -> np.ndarray:
    """The columns as the default `standardize` leaves them, which is how the oracles take them."""
    X = X - X.mean(axis=0)
    return X / np.linalg.norm(X, axis=0)


def diabetes_case(quick: bool) -> Case:
    """The horseshoe on all ten predictors."""
    from tests.oracles.averaged import averaged_log_evidence

    data = chibhs.example("diabetes")
    X, y = unit_length(data.drop(columns="y").to_numpy(float)), data["y"].to_numpy(float)
    return Case("y ~ .", data, {}, *averaged_log_evidence(X, y, batches=4 if quick else 1200, spread=3))


def timed(work: Callable[[], T]) -> tuple[T, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def peak_megabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage would include the parent's peak.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def _with_peak(work: Callable[..., T], *args: Any) -> tuple[T, float]:
    for name in chibhs.__all__:  # So that no clock counts an import.
        getattr(chibhs, name)
    chibhs.evidence("y ~ bmi", chibhs.example("diabetes"), prior="ridge")
    return work(*args), peak_megabytes()


def in_new_process(work: Callable[..., T], *args: Any) -> tuple[T, float]:
    """The result, and the peak memory of the whole process in MB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, work, *args).result()


def rms(errors: Sequence[float] | np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def figure(value: float | None) -> str:
    """Two significant digits, or all of the whole part."""
    if value is None:
        return NOT_RUN
    return f"{value:,.0f}" if abs(value) >= 9.95 else f"{value:#.2g}"


def table(headers: Sequence[str], rows: Iterable[Sequence[object]], words: int = 1) -> str:
    """Markdown, with the first `words` columns on the left."""
    rule = ["---"] * words + ["---:"] * (len(headers) - words)
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in (headers, rule, *rows))


def _hardware() -> str:
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if "model name" in line] if info.exists() else []
    processor = names[0].partition(":")[2].strip() if names else platform.machine()
    load = f". The machine's load average was {os.getloadavg()[1]:.1f}" if hasattr(os, "getloadavg") else ""
    return (
        f"{os.cpu_count()} cores ({processor}, {platform.system()}), with one BLAS thread, Python "
        f"{platform.python_version()}, NumPy {np.__version__} and SciPy {scipy.__version__}{load}"
    )


def write_report(args: argparse.Namespace, title: str, *parts: str) -> None:
    """Print the report, and write it under the script's own name."""
    name = Path(sys.argv[0]).stem
    origin = f"From `python studies/{name}.py{' --quick' * args.quick}` on {_hardware()}."
    blocks = [
        part if part[0] in "|#!" else textwrap.fill(part, 116, break_on_hyphens=False, break_long_words=False)
        for part in (f"# {title}", origin, *parts)
    ]
    print(text := "\n\n".join(blocks) + "\n")
    if args.out is not None:
        (args.out / f"{name}.md").write_text(text, encoding="utf-8")
