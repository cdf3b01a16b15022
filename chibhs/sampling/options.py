"""How a posterior is to be sampled."""

from dataclasses import dataclass

from chibhs.errors import ModelError, nearest_hint, require_whole

SAMPLERS = ("auto", "paper")


@dataclass(frozen=True)
class FitOptions:
    """`draws` are kept over all chains, and `warmup` sweeps are dropped from each. None lets size decide."""

    seed: int
    draws: int = 4000
    warmup: int | None = None
    chains: int | None = None
    thin: int = 1
    sampler: str = "auto"

    def __post_init__(self) -> None:
        for name, least in (("seed", 0), ("draws", 1), ("thin", 1), ("warmup", 0), ("chains", 1)):
            if getattr(self, name) is not None or name not in ("warmup", "chains"):
                require_whole(name, getattr(self, name), least)
        if self.sampler not in SAMPLERS:
            raise ModelError(f"Unknown sampler {self.sampler!r}. {nearest_hint(str(self.sampler), SAMPLERS)}")
