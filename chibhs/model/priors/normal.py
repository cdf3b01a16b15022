"""Priors with no scale to learn: the normal, and the flat prior on the intercept."""

from dataclasses import dataclass

from chibhs.model.spelling import Spelled


@dataclass(frozen=True, kw_only=True)
class Normal(Spelled):
    """Independent N(`mean`, `sd`^2) on the slopes or the intercept, not scaled by sigma."""

    name = "normal"
    signed_fields = ("mean",)

    mean: float = 0.0
    sd: float


@dataclass(frozen=True)
class Flat(Spelled):
    """The improper prior with density 1 on the intercept."""

    name = "flat"
