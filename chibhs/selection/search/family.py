"""The posterior over subsets under one prior and likelihood, however it was found."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from chibhs.arrays import Bools, Floats, Ints
from chibhs.model.model import Model
from chibhs.sampling.posterior.draws import Draws
from chibhs.selection.running.tasks import Outcome
from chibhs.selection.search.matched import Matched

# Draws of the coefficients, over all subsets, for averages and predictions.
DRAWS = 4096
_FEWEST_DRAWS, _MOST_EFFECT_VALUES = 512, 10_000_000


class Listed(NamedTuple):
    """`influence` is the derivative of the family's `log_total` in this model's log evidence."""

    terms: Bools
    log_prior: float
    outcome: Outcome
    influence: float = 0.0


@dataclass(frozen=True, eq=False)
class Family:
    """`log_total` is the log of the evidence averaged over subsets, and None if Ctrl-C came before it.

    `inside` and `outside` are each term's probabilities of being in and out, kept apart for their digits.
    `variance` is the Monte Carlo variance of their log ratio, and `covariance` its covariance with `log_total`.
    A probability below `resolution` cannot be told from 0. `means` are the draws' conditional means, if known.
    """

    model: Model
    strategy: str
    visited: int
    log_total: float | None
    inside: Floats
    outside: Floats
    sizes: Floats
    listed: list[Listed]
    draws: Draws | None
    means: Floats | None
    matched: Matched
    log_total_variance: float = 0.0
    variance: Floats | float = 0.0
    covariance: Floats | float = 0.0
    resolution: float = 1e-300
    reliable: bool = True
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    doubts_of_draws: tuple[str, ...] = ()


def draws_to_keep(model: Model) -> int:
    """Fewer where each holds very many group effects."""
    count = DRAWS
    while count > _FEWEST_DRAWS and count * model.design.effect_count > _MOST_EFFECT_VALUES:
        count //= 2
    return count


def quotient(top: Floats, bottom: Floats) -> Floats:
    """0 where a probability below has underflowed."""
    return np.divide(top, bottom, out=np.zeros(np.broadcast(top, bottom).shape), where=bottom > 1e-300)


def indices(terms: Bools) -> tuple[int, ...]:
    return tuple(np.flatnonzero(terms).tolist())


def distinct_models(models: Bools) -> tuple[Bools, Ints]:
    """The distinct rows, and each row's place among them."""
    packed = np.ascontiguousarray(np.packbits(models, axis=1))
    _, first, places = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True)
    return models[first], places
