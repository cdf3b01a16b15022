"""What the global-local priors share: beta_j ~ N(0, lambda_j^2 tau^2 sigma^2)."""

from dataclasses import dataclass, replace
from typing import Self

from chibhs.errors import ModelError
from chibhs.model.priors.base import GlobalScale, LocalScale, Prior, times
from chibhs.model.priors.laws import HalfCauchy


@dataclass(frozen=True)
class Shrinkage(Prior):
    """The global scale is tau ~ C+(`scale`), unless `tau` fixes it. Every lambda_j is 1 here."""

    scale: float = 1.0
    tau: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.tau is not None and self.scale != 1.0:
            raise ModelError(f"Give {self.name} either scale= (a prior on tau) or tau= (fixed), not both.")

    @property
    def global_scale(self) -> GlobalScale:
        return GlobalScale(HalfCauchy(self.scale), self.tau)

    def rescaled(self, multiplier: float, n: int) -> Self:
        if self.tau is None:
            return replace(self, scale=times(self.scale, multiplier))
        return replace(self, tau=times(self.tau, multiplier))


@dataclass(frozen=True)
class LocalShrinkage(Shrinkage, LocalScale):
    """A prior with one local scale lambda_j for each term. A new one defines `log_density` and `draw`."""

    @property
    def local_scale(self) -> LocalScale:
        return self
