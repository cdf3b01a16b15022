"""Priors with no scale to learn: the normal, and the flat prior on the intercept."""

from dataclasses import dataclass, replace
from typing import Self

from chibhs.model.priors.base import Prior, times


@dataclass(frozen=True, kw_only=True)
class Normal(Prior):
    """Independent N(`mean`, `sd`^2) on the slopes or the intercept, not scaled by sigma."""

    name = "normal"
    signed_fields = ("mean",)
    scales_with_noise = False

    mean: float = 0.0
    sd: float

    @property
    def centre(self) -> float:
        return self.mean

    @property
    def fixed_precision(self) -> float:
        return self.sd**-2

    def rescaled(self, multiplier: float, n: int) -> Self:
        return replace(self, sd=times(self.sd, multiplier))


@dataclass(frozen=True)
class Flat(Prior):
    """The improper prior with density 1 on the intercept."""

    name = "flat"
    proper = False
    scales_with_noise = False
