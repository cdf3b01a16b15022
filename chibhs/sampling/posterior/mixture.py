"""All that a prediction needs, with none of the data's rows: each model's coding, likelihood and draws."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from chibhs.arrays import Floats
from chibhs.data.design import Coding
from chibhs.errors import ModelError
from chibhs.model.catalogue import LIKELIHOODS
from chibhs.model.likelihoods.base import Likelihood
from chibhs.model.spelling import parse
from chibhs.sampling.posterior.draws import Draws


@dataclass(frozen=True, eq=False)
class Predictor:
    """One model's share of a mixture. The arrays are as in `Draws`, and have no columns where it has None."""

    weight: float
    coding: Coding
    likelihood: str
    coefficients: Floats
    dispersion: Floats
    effects: Floats
    group_scales: Floats

    @classmethod
    def of(cls, draws: Draws, weight: float) -> Self:
        model, none = draws.model, np.empty((len(draws.dispersion), 0))
        groups = (none if values is None else values for values in (draws.effects, draws.group_scales))
        return cls(weight, model.design.coding, str(model.likelihood), draws.coefficients, draws.dispersion, *groups)

    @property
    def law(self) -> Likelihood:
        return parse(self.likelihood, LIKELIHOODS, "likelihood")

    @property
    def arrays(self) -> dict[str, Floats]:
        return {name: getattr(self, name) for name in ("coefficients", "dispersion", "effects", "group_scales")}

    def thinned(self, share: float) -> Self:
        """With this share of the draws, evenly spaced through all the chains."""
        total = len(self.dispersion)
        count = max(1, int(total * share))
        chosen = np.arange(count) * total // count
        return replace(self, **{name: values[chosen] for name, values in self.arrays.items()})  # type: ignore[arg-type]

    def averaged(self) -> Self:
        """One draw, at the posterior mean, in which a level that was not fitted has its prior mean of 0."""
        means = {name: values.mean(axis=0, keepdims=True) for name, values in self.arrays.items()}
        return replace(self, **means | {"group_scales": 0 * means["group_scales"]})

    def faults(self) -> Iterator[str]:
        """Of one that was read from a file, and whose coding is sound."""
        count, groups = self.dispersion.size, self.coding.groups
        shapes = [(count, self.coding.p + 1), (count,), (count, sum(g.width for g in groups)), (count, len(groups))]
        for (name, values), shape in zip(self.arrays.items(), shapes, strict=True):
            if not count or values.shape != shape or not np.isfinite(values).all():
                yield f"the draws of {name!r} should be numbers, in the shape {shape}"
        if not 0 <= self.weight < np.inf or (self.dispersion <= 0).any():
            yield "a weight or a dispersion is out of range"
        try:
            self.law  # noqa: B018
        except ModelError:
            yield f"{self.likelihood[:40]!r} is not a likelihood"


@dataclass(frozen=True, eq=False)
class Mixture:
    """`doubts` are reasons to distrust averages over the draws. One with no predictors has an `obstacle` instead."""

    predictors: tuple[Predictor, ...] = ()
    doubts: tuple[str, ...] = ()
    obstacle: str = ""

    @classmethod
    def of(cls, parts: Sequence[tuple[Draws, float]], doubts: Sequence[str] = ()) -> Self:
        return cls(tuple(Predictor.of(draws, weight) for draws, weight in parts), tuple(doubts))

    @property
    def draws(self) -> int:
        return sum(len(predictor.dispersion) for predictor in self.predictors)
