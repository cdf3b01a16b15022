"""The default priors of Rouder, Morey, Speckman and Province (2012), which BayesFactor and JASP use."""

import math
from dataclasses import dataclass, replace
from typing import Self

from chibhs.data.design import Term
from chibhs.model.priors.base import Prior, times
from chibhs.model.priors.cauchy import Cauchy
from chibhs.model.priors.g_priors import GMixture
from chibhs.model.priors.laws import VariancePrior, cauchy_mixing


@dataclass(frozen=True)
class JZS(GMixture):
    """The Jeffreys-Zellner-Siow priors: Cauchy laws on effect sizes, with the three scales of the BayesFactor package.

    A factor, or an interaction of factors, has N(0, g sigma^2 I) on orthonormal contrasts, with its own
    g ~ IG(1/2, fixed^2 / 2). The terms that hold a number share N(0, g sigma^2 (X'X / n)^-1), with
    g ~ IG(1/2, continuous^2 / 2). A group term has s^2 ~ IG(1/2, random^2 / 2).
    """

    name = "jzs"
    needs_default_gaussian = False
    is_per_row = True

    fixed: float = 0.5
    random: float = 1.0
    continuous: float = math.sqrt(2) / 4

    @property
    def mixing(self) -> VariancePrior:
        return cauchy_mixing(self.continuous)

    @property
    def group_prior(self) -> VariancePrior:
        return cauchy_mixing(self.random)

    def for_term(self, term: Term) -> Prior:
        return self if term.has_number else Cauchy(self.fixed)

    def coding(self, term: Term | None, standardize: str) -> str:
        return "length" if term is None or term.has_number else "contrasts"

    def rescaled(self, multiplier: float, n: int) -> Self:
        return replace(self, fixed=times(self.fixed, multiplier), continuous=times(self.continuous, multiplier))
