"""How a posterior is to be sampled."""

from dataclasses import dataclass


@dataclass(frozen=True)
class FitOptions:
    """The settings of one fit. Where one is None, it is chosen from the size of the model.

    Args:
        seed: fixes every random number.
        draws: the number of draws that are kept, over all the chains.
        warmup: the number of sweeps that are dropped from the start of each chain.
        chains: the number of chains, which run together as one array.
        thin: one sweep in this many is kept.
        sampler: "auto" for all the moves, or "paper" for Makalic and Schmidt's (2016) sweep alone.
    """

    seed: int
    draws: int = 4000
    warmup: int | None = None
    chains: int | None = None
    thin: int = 1
    sampler: str = "auto"
