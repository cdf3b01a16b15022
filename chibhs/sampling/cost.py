"""Rough costs, in the seconds of a nominal core. They depend on sizes alone, so that a seed reproduces."""

import numpy as np

from chibhs.errors import LimitError
from chibhs.model.model import Model
from chibhs.sampling.problem import Problem
from chibhs.sampling.sweep import Sweep

_FLOPS = 3e10
_SECONDS_PER_DENSITY = 3e-8
_CALL_OVERHEAD = 1e-4
# About three times what a sweep spends on calling NumPy.
_ARRAY_SECONDS_A_SWEEP = 1.2e-3
MEMORY_LIMIT_BYTES = 8 * 2**30


def factor_seconds(rows: int, width: int) -> float:
    """One chain's Gaussian conditional, from a sum of squares in this many rows and columns."""
    product = rows * width * (rows / _FLOPS + 2e-9) if width > rows else 0.0
    return product + _rescaling_seconds(rows, width)


def _rescaling_seconds(rows: int, width: int) -> float:
    """The same for another tau."""
    size = min(rows, width)
    return 2e-6 + 2e-5 * (width > rows) + 1e-7 * width + 3e-9 * size**2 + size**3 / (3 * _FLOPS)


def likelihood_seconds(problem: Problem) -> float:
    """One chain's log likelihood."""
    return problem.n * (_SECONDS_PER_DENSITY + problem.p * 5e-10)


def latent_seconds(problem: Problem, width: int) -> float:
    if problem.is_gaussian:
        return 0.0
    gram = width * (width / _FLOPS + 1e-9) if width <= problem.n else 0.0
    return problem.n * (problem.likelihood.seconds_per_row + gram)


def sweep_seconds(sweep: Sweep, chains: int) -> float:
    problem, pins = sweep.problem, sweep.pins
    width = problem.p + 1 - len(pins.in_response)
    steps = int(problem.has_global and not pins.global_scale) if sweep.exact is None else sweep.exact.global_steps
    factor = factor_seconds(problem.n, width) + steps * _rescaling_seconds(problem.n, width)
    chain, overhead = 1e-7 * problem.p, _CALL_OVERHEAD * (1 + steps)
    if sweep.exact is not None:
        chain += factor + latent_seconds(problem, width)
        overhead += _CALL_OVERHEAD
    if sweep.metropolis is not None:
        chain += factor + 6 * likelihood_seconds(problem)
        overhead += 6 * _CALL_OVERHEAD
    if sweep.tuning.focuses and sweep.tuning.shortlist is not None:
        chain += 2 * _rescaling_seconds(problem.n, width)
        overhead += (3 + sweep.tuning.shortlist.size) * _CALL_OVERHEAD
    if sweep.stretch is not None:
        chain += 2 * likelihood_seconds(problem)
        overhead += 2 * _CALL_OVERHEAD
    if problem.has_dispersion and problem.model.noise is None and not pins.dispersion:
        chain += 2 * likelihood_seconds(problem)
    return overhead + chains * chain


def chain_count(problem: Problem, long_run: bool = False) -> int:
    """Enough chains to hide the cost of calling NumPy. Each must be warmed up, which only a long run repays."""
    width = problem.p + 1
    chain = factor_seconds(problem.n, width) + latent_seconds(problem, width)
    doublings = np.round(np.log2(_ARRAY_SECONDS_A_SWEEP / chain))
    return int(2 ** (np.clip(doublings + 1, 2, 7) if long_run else np.clip(doublings, 2, 5)))


def require_memory(model: Model, chains: int, kept_bytes: float = 0.0) -> None:
    """Refuse at once a job that is too large. `kept_bytes` is what the caller will store besides."""
    n, width = model.design.n, model.design.p + 1
    squares = (5 if width > n else 3) * (chains + 1)  # A wide conditional also keeps its product, for steps in tau.
    needed = kept_bytes + 8.0 * (6 * n * width + squares * min(n, width) ** 2 + 12 * chains * (n + width))
    if needed > MEMORY_LIMIT_BYTES:
        raise LimitError(
            f"This job, with {n:,} rows and {width - 1:,} columns, needs about {needed / 2**30:,.1f} GB of "
            f"memory; the limit is {MEMORY_LIMIT_BYTES // 2**30} GB. Use fewer columns, rows, chains or draws."
        )
