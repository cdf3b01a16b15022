"""Zellner's g-prior and its mixtures: beta ~ N(0, g sigma^2 (X'X)^-1), with X centred."""

from dataclasses import dataclass
from typing import ClassVar

from chibhs.model.spelling import Spelled


@dataclass(frozen=True)
class GPrior(Spelled):
    """A prior under which the evidence depends on the data through R^2 alone."""

    # Whether g is unbounded, so that an exact fit has infinite evidence.
    mixes_over_g: ClassVar[bool] = True


@dataclass(frozen=True)
class G(GPrior):
    """A fixed `g`, which is the number of rows unless given."""

    name = "g"
    default_word = "n"
    mixes_over_g = False

    g: float | None = None


@dataclass(frozen=True)
class HyperG(GPrior):
    """p(g) = (a - 2) / 2 (1 + g)^(-a/2)."""

    name = "hyper_g"

    a: float = 3.0


@dataclass(frozen=True)
class ZellnerSiow(GPrior):
    """g ~ IG(1/2, n/2)."""

    name = "zellner_siow"
