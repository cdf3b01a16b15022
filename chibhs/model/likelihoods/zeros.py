"""Likelihoods with a further chance pi of a zero: zero inflation (Lambert, 1992) and the hurdle (Mullahy, 1986)."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, ClassVar

import numpy as np
from scipy.special import expit, logit

from chibhs.arrays import Bools, Floats, softplus
from chibhs.data.design import Design
from chibhs.errors import ModelError
from chibhs.model.likelihoods.base import Likelihood, Measure, Modified, Observed
from chibhs.model.likelihoods.gamma import Gamma
from chibhs.model.likelihoods.log_normal import LogNormal
from chibhs.model.likelihoods.negative_binomial import NegativeBinomial
from chibhs.model.likelihoods.poisson import Poisson
from chibhs.model.likelihoods.second_formulas import change_in
from chibhs.model.likelihoods.supports import LARGEST_ETA, Counts, numbers_of, refuse_below
from chibhs.model.parameters import PROBABILITY, Parameter, Values
from chibhs.model.spelling import parse

ZEROS = "zeros"
_WITH_A_DENSITY = Measure("semicontinuous", "a probability of zeros and a density of other values")


@dataclass(frozen=True, init=False)
class ExtraZeros(Modified):
    """y is 0 with the probability pi ~ Uniform(0, 1), and otherwise comes from the `base` likelihood."""

    bases: ClassVar[tuple[type[Likelihood], ...]]

    base: Likelihood = field(metadata={"example": "negbin"})

    def __init__(self, base: Likelihood | str) -> None:
        try:
            object.__setattr__(self, "base", parse(base, self.bases, "likelihood"))
        except ModelError as error:
            if any(str(base).lower().partition("(")[0].strip() == each.name for each in self.bases):
                raise
            *others, last = (each.name for each in self.bases)
            raise ModelError(f"{self.name} takes {', '.join(others)} or {last}, not {str(base)!r}.") from error

    @classmethod
    def read(cls, key: str, word: str) -> Any:
        return word.strip("\"'")

    def __str__(self) -> str:
        return f"{self.name}({self.base})"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (*self.base.parameters, Parameter(ZEROS, np.zeros_like, PROBABILITY, straighten=np.positive))

    @property
    def varying(self) -> Mapping[str, float]:
        return {**self.base.varying, ZEROS: 1.0}

    @property
    def more_dispersed(self) -> str | None:
        return self.base.more_dispersed and f"{self.name}({self.base.more_dispersed})"

    def _log_odds(self, values: Values) -> Floats:
        return logit(values[ZEROS]) + change_in(ZEROS, values)

    def _with_zeros(self, rng: np.random.Generator, drawn: Floats, values: Values) -> Floats:
        return np.where(rng.logistic(size=drawn.shape) < self._log_odds(values), 0.0, drawn)

    def confines(self, data: Observed) -> Bools:
        return data.y > 0 if data.bounds is None else (data.bounds.lower >= 0) & (data.bounds.upper > 0) & (data.y > 0)


def _share_of_zeros(data: Observed) -> Floats:
    return np.array((np.sum(data.y == 0) + 1) / (len(data.y) + 2))


@dataclass(frozen=True, init=False)
class ZeroInflated(ExtraZeros):
    """0 with the probability pi, and otherwise a count from ``poisson`` or ``negbin``, which may be 0 as well."""

    name = "zero_inflated"
    bases = (Poisson, NegativeBinomial)
    other_names = MappingProxyType(
        dict.fromkeys(("zero_inflated_poisson", "zip"), "zero_inflated(poisson)")
        | dict.fromkeys(("zero_inflated_negbinomial", "zinb"), "zero_inflated(negbin)")
    )

    def log_density(self, data: Observed, eta: Floats, values: Values) -> Floats:
        density, log_odds = self.base.log_density(data, eta, values), self._log_odds(values)
        rows = np.flatnonzero(data.y == 0)
        density[:, rows] += softplus(np.broadcast_to(log_odds, density.shape)[:, rows] - density[:, rows])
        return density - softplus(log_odds)

    def score(self, data: Observed, eta: Floats, values: Values) -> Floats:
        is_counted = expit(self.base.log_density(data, eta, values) - self._log_odds(values))
        return np.where(data.y == 0, is_counted, 1.0) * self.base.score(data, eta, values)

    def draw(self, rng: np.random.Generator, eta: Floats, values: Values, trials: Floats) -> Floats:
        return self._with_zeros(rng, self.base.draw(rng, eta, values, trials), values)

    def mean(self, eta: Floats, values: Values, trials: Floats) -> Floats:
        return expit(-self._log_odds(values)) * self.base.mean(eta, values, trials)

    def starts(self, data: Observed) -> list[Values]:
        """The zeros may be shared, or be nearly all extra, or nearly all come from low or dispersed counts."""
        share = _share_of_zeros(data)
        tight, loose = ({each.name: np.array(size) for each in self.base.parameters} for size in (20.0, 0.3))
        return [{ZEROS: share / 2}, {ZEROS: 0.95 * share, **tight}, {ZEROS: 0.02 * share, **loose}]


@dataclass(frozen=True, init=False)
class Hurdle(ExtraZeros):
    """0 with the probability pi, and otherwise ``poisson``, ``negbin``, ``lognormal`` or ``gamma`` given y > 0."""

    name = "hurdle"
    bases = (Poisson, NegativeBinomial, LogNormal, Gamma)
    other_names = MappingProxyType(
        {f"hurdle_{each}": f"hurdle({each})" for each in ("poisson", "lognormal", "gamma")}
        | {"hurdle_negbinomial": "hurdle(negbin)"}
    )

    @property
    def _counts(self) -> bool:
        return isinstance(self.base, Counts)

    @property
    def measure(self) -> Measure:
        return self.base.measure._replace(extremes=("zeros and ones",)) if self._counts else _WITH_A_DENSITY

    def observe(self, design: Design) -> Observed:
        if self._counts:
            return self.base.observe(design)
        data = numbers_of(str(self), design)
        refuse_below(design, data, data.y < 0, f"the {self} likelihood needs values of 0 or more")
        return data

    def _log_chance_of_more(self, eta: Floats, values: Values) -> Floats:
        """Return log P(y > 0) under the counts' own law."""
        assert isinstance(self.base, Counts)
        return np.log(-np.expm1(self.base.log_chance_of_zero(eta, values)))

    def log_density(self, data: Observed, eta: Floats, values: Values) -> Floats:
        eta, log_odds = np.maximum(eta, -LARGEST_ETA) if self._counts else eta, self._log_odds(values)
        positive = self.base.log_density(data.positive, eta, values)
        if self._counts:
            positive -= self._log_chance_of_more(eta, values)
        return np.where(data.y == 0, log_odds, positive) - softplus(log_odds)

    def score(self, data: Observed, eta: Floats, values: Values) -> Floats:
        eta = np.maximum(eta, -LARGEST_ETA) if self._counts else eta
        score = self.base.score(data.positive, eta, values)
        if self._counts:
            odds_of_zero = np.expm1(-self._log_chance_of_more(eta, values))
            score += odds_of_zero * self.base.score(data.zeros, eta, values)
        return np.where(data.y == 0, 0.0, score)

    def log_tail(self, bound: Floats, eta: Floats, values: Values, above: bool) -> Floats:
        tail, log_odds = self.base.log_tail(bound, eta, values, above), self._log_odds(values)
        tail = (tail if above else np.logaddexp(log_odds, tail)) - softplus(log_odds)
        return np.where(bound < 0, 0.0 if above else -np.inf, tail)

    def draw(self, rng: np.random.Generator, eta: Floats, values: Values, trials: Floats) -> Floats:
        if isinstance(self.base, Counts):
            return self._with_zeros(rng, self.base.draw_positive(rng, eta, values), values)
        return self._with_zeros(rng, self.base.draw(rng, eta, values, trials), values)

    def mean(self, eta: Floats, values: Values, trials: Floats) -> Floats:
        eta = np.maximum(eta, -LARGEST_ETA)
        mean = expit(-self._log_odds(values)) * self.base.mean(eta, values, trials)
        if self._counts:
            mean /= np.exp(self._log_chance_of_more(eta, values))
        return mean

    def linear_response(self, data: Observed) -> Floats:
        return self.base.linear_response(data.positive)

    def starts(self, data: Observed) -> list[Values]:
        return [{ZEROS: _share_of_zeros(data)}]

    def open_sides(self, data: Observed) -> Floats:
        return np.where(self._counts & (data.y <= 1), -1.0, 0.0)
