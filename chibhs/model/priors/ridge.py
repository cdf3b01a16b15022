"""The ridge prior."""

from dataclasses import dataclass

from chibhs.model.priors.shrinkage import Shrinkage


@dataclass(frozen=True)
class Ridge(Shrinkage):
    """beta_j ~ N(0, tau^2 sigma^2), with tau ~ C+(`scale`) or fixed at `tau`."""

    name = "ridge"
