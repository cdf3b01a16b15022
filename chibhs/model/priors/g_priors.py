"""Zellner's (1986) g-prior and its mixtures: beta ~ N(0, g sigma^2 (X'X)^-1), with X centred.

The Bayes factors are those of Liang, Paulo, Molina, Clyde and Berger (2008). Throughout, `unexplained` is 1 - R^2 and
`rank` is that of the columns, each with an entry for every model, and `n` is the number of rows.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Self

import numpy as np

from chibhs.arrays import Floats, Ints
from chibhs.errors import ModelError
from chibhs.model.priors.base import GlobalScale, Prior, RSquaredForm, Spectrum, times
from chibhs.model.priors.g_integral import BayesFactorTable, LogGPosterior, given_log_g
from chibhs.model.priors.laws import HalfCauchy, Lomax, VariancePrior, cauchy_mixing

# A table costs many quadratures to build, so fewer models than this are integrated one by one.
_FEWEST_WORTH_A_TABLE = 2000


@dataclass(frozen=True)
class GPrior(Prior, RSquaredForm):
    """A prior under which the evidence depends on the data through R^2 alone.

    Beside group terms, a condition or a term with another prior it does not. It is then a ridge prior on whitened
    columns, with g for tau^2.
    """

    has_exact_form = True
    needs_default_gaussian = True

    @property
    def r_squared_form(self) -> RSquaredForm:
        return self

    @abstractmethod
    def log_bayes_factor(self, unexplained: Floats, rank: Ints, n: int) -> Floats:
        """Return each model's log Bayes factor against the intercept alone.

        The factor is the prior mean of (1 + g)^((n - 1 - rank) / 2) (1 + g unexplained)^(-(n - 1) / 2).
        """

    def exact_log_bayes_factor(self, spectrum: Spectrum) -> float:
        rank = np.array(len(spectrum.singular))
        return float(self.log_bayes_factor(np.array(spectrum.unexplained), rank, spectrum.n))

    def scorer(self, n: int) -> Callable[[Floats, Ints], Floats]:
        return partial(self.log_bayes_factor, n=n)


@dataclass(frozen=True)
class G(GPrior):
    """The g-prior with a fixed `g`. By default that is n, the unit information prior of Kass and Wasserman (1995)."""

    name = "g"
    default_word = "n"

    g: float | None = None

    @property
    def global_scale(self) -> GlobalScale:
        return GlobalScale(HalfCauchy(1.0), fixed=1.0)

    def whitened_length(self, n: int) -> float:
        return float(np.sqrt(self.g or n))

    def log_bayes_factor(self, unexplained: Floats, rank: Ints, n: int) -> Floats:
        return given_log_g(np.log(np.array(self.g or n)), unexplained, rank, n)

    def draw_g(self, rng: np.random.Generator, unexplained: Floats, rank: Ints, n: int) -> Floats:
        return np.full(unexplained.shape, float(self.g or n))

    def rescaled(self, multiplier: float, n: int) -> Self:
        return replace(self, g=times(self.g or n, multiplier**2))


@dataclass(frozen=True)
class GMixture(GPrior):
    """A g-prior whose g has a prior of its own, and is integrated out by quadrature over log g."""

    # Whether `mixing` is the law of g / n, and not of g.
    is_per_row: ClassVar[bool] = False

    @property
    @abstractmethod
    def mixing(self) -> VariancePrior:
        """This is the prior of g, or of g / n if `is_per_row`."""

    @property
    def global_scale(self) -> GlobalScale:
        return GlobalScale(self.mixing)

    def whitened_length(self, n: int) -> float:
        return float(np.sqrt(n)) if self.is_per_row else 1.0

    def log_density(self, log_g: Floats, n: int) -> Floats:
        """Return the log prior density of log g."""
        density: Floats = self.mixing.log_density(log_g / 2 - np.log(self.whitened_length(n))) - np.log(2)
        return density

    def _posterior(self, unexplained: Floats, rank: Ints, n: int) -> LogGPosterior:
        return LogGPosterior(partial(self.log_density, n=n), unexplained, rank, n)

    def _integrate(self, unexplained: Floats, rank: Ints, n: int) -> Floats:
        # With no columns, or as many as fit anything, the data say nothing about g.
        factor, informative = np.zeros(len(rank)), (rank > 0) & (rank < n - 1)
        factor[informative] = self._posterior(unexplained[informative], rank[informative], n).log_total()
        return factor

    def log_bayes_factor(self, unexplained: Floats, rank: Ints, n: int) -> Floats:
        unexplained, rank = np.broadcast_arrays(unexplained, rank)
        score = self.scorer(n) if rank.size >= _FEWEST_WORTH_A_TABLE else partial(self._integrate, n=n)
        return score(unexplained.ravel(), rank.ravel()).reshape(rank.shape)

    def draw_g(self, rng: np.random.Generator, unexplained: Floats, rank: Ints, n: int) -> Floats:
        return np.exp(self._posterior(unexplained, rank, n).draw(rng))

    def scorer(self, n: int) -> Callable[[Floats, Ints], Floats]:
        return BayesFactorTable(partial(self._integrate, n=n), n)


@dataclass(frozen=True)
class HyperG(GMixture):
    """The hyper-g prior of Liang and others (2008) has p(g) = (a - 2) / 2 (1 + g)^(-a/2)."""

    name = "hyper_g"

    a: float = 3.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.a <= 2:
            raise ModelError(f"a in {self.name} must be above 2, or the prior on g is improper; it is {self.a:g}.")

    @property
    def mixing(self) -> VariancePrior:
        return Lomax(self.a / 2 - 1)


@dataclass(frozen=True)
class HyperGN(HyperG):
    """The hyper-g/n prior of Liang and others (2008) has p(g) = (a - 2) / (2 n) (1 + g / n)^(-a/2)."""

    name = "hyper_g_n"
    is_per_row = True


@dataclass(frozen=True)
class ZellnerSiow(GMixture):
    """Zellner and Siow's (1980) multivariate Cauchy prior on the slopes is the mixture with g ~ IG(1/2, n/2)."""

    name = "zellner_siow"
    is_per_row = True

    @property
    def mixing(self) -> VariancePrior:
        return cauchy_mixing(1.0)
