"""Priors with no scale to learn: the normal, the flat, and that of an intercept which is not there."""

from dataclasses import dataclass, replace
from typing import Self

from chibhs.model.priors.base import Prior, times


@dataclass(frozen=True, kw_only=True)
class Normal(Prior):
    """Independent N(mean, sd^2) on the slopes or the intercept, not scaled by sigma."""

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

    def in_units_of(self, unit: float) -> Self:
        return replace(self, mean=self.mean / unit, sd=self.sd / unit)

    def rescaled(self, multiplier: float, n: int) -> Self:
        return replace(self, sd=times(self.sd, multiplier))


@dataclass(frozen=True)
class Flat(Prior):
    """The improper prior with density 1 on the intercept, or on each coefficient of a term."""

    name = "flat"
    proper = False
    scales_with_noise = False


@dataclass(frozen=True)
class Absent(Prior):
    """The intercept of `y ~ 0`. A sampler keeps its column, and holds the coefficient at 0."""

    name = "none"
    scales_with_noise = False

    @property
    def fixed_precision(self) -> float:
        # So large that the coefficient is 0 to every digit, while the square of this is still a finite number.
        return 1e150
