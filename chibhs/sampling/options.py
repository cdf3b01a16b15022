"""How a posterior is to be sampled."""

from dataclasses import dataclass


@dataclass(frozen=True)
class FitOptions:
    """`draws` are kept over all chains, and `warmup` sweeps are dropped from each. None lets size decide."""

    seed: int
    draws: int = 4000
    warmup: int | None = None
    chains: int | None = None
    thin: int = 1
    sampler: str = "auto"
