"""The posterior over subsets under one prior and likelihood, however it was found.

It includes each term's matched Bayes factor, which sets the models with the term against the same models without it. A
pair of models that differ in one term is weighted by the sum of their prior probabilities. If q is the term's prior
probability within the pair, that is a model's own prior over q, or over 1 - q for the one without the term. So each
side of the factor is a sum of posterior probabilities, times `Space.pair_weights`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from chibhs.arrays import Bools, Floats, Ints
from chibhs.model.model import Model
from chibhs.model.parameters import State, pool
from chibhs.numerics.quadrature import log_sum_exp
from chibhs.sampling.posterior.draws import Draws
from chibhs.selection.running.tasks import Outcome

# Draws of the coefficients, over all subsets, for averages and predictions.
# If they are independent, the error of a mean is 1/64 of its posterior sd.
DRAWS = 4096
# The draws of the slopes and group effects are held to 80 MB, unless that would leave too few for an interval's ends.
_FEWEST_DRAWS, _MOST_VALUES = 512, 10_000_000


class Sample(NamedTuple):
    """Some subsets, with `weights` that stand for the whole posterior. `packed` has eight terms to a byte."""

    packed: np.ndarray
    weights: Floats

    @classmethod
    def of(cls, models: Bools, weights: Floats) -> "Sample":
        return cls(np.packbits(models, axis=1), weights)

    def holds(self, terms: Ints, rows: Ints | slice = slice(None)) -> Bools:
        """Mark which of these terms each subset in `rows` has, as (subsets, terms)."""
        marks: Bools = self.packed[rows][:, terms // 8] & (128 >> terms % 8).astype(np.uint8) > 0
        return marks

    def thinned(self, rng: np.random.Generator, least: float) -> "Sample":
        """Return a sample with the same expectation, in which no weight is below `least`."""
        rows = rows_to_keep(rng, self.weights, least)
        return Sample(self.packed[rows], np.maximum(self.weights[rows], least))


def rows_to_keep(rng: np.random.Generator, weights: Floats, least: float) -> Ints:
    """Choose each row with the probability min(1, weight / `least`), by systematic sampling."""
    cumulative = np.cumsum(np.minimum(weights, least))
    return np.unique(np.searchsorted(cumulative, np.arange(rng.random() * least, cumulative[-1], least), side="right"))


class Matched(NamedTuple):
    """One family's log matched Bayes factors, and the logs of their numerators over the family's evidence.

    Every array is (terms,), and NaN is unresolved. The numerators only weigh one family against another. `variance` is
    that of `log_factor`. `numerator_variance` is that of the log numerator itself, not over the evidence, and
    `covariance` is between that and `log_factor`.
    """

    log_factor: Floats
    log_numerator: Floats
    variance: Floats
    numerator_variance: Floats
    covariance: Floats

    @classmethod
    def unresolved(cls, terms: int) -> "Matched":
        return cls(*np.full((2, terms), np.nan), *np.zeros((3, terms)))

    @classmethod
    def exact(cls, log_sides: Floats) -> "Matched":
        """`log_sides` is (2, terms): the log sums above and below, or minus infinity for a term with no pair."""
        above, below = np.where(np.isfinite(log_sides), log_sides, np.nan)
        return cls(above - below, above, *np.zeros((3, len(above))))


def across_families(families: Sequence[Matched], log_totals: Floats) -> tuple[Floats, Floats]:
    """Return each term's log factor over the pairs of all the families, and its error by the delta method.

    With N_f and B_f the numerator and factor of family f, the factor is sum_f N_f / sum_f (N_f / B_f). `log_totals` has
    each family's log evidence.
    """
    factors = np.array([family.log_factor for family in families])
    numerators = np.zeros(factors.shape)
    if len(families) > 1:
        numerators = np.array([family.log_numerator for family in families]) + log_totals[:, None]
    log_above, log_below = log_sum_exp(numerators, axis=0), log_sum_exp(numerators - factors, axis=0)
    variance = np.zeros(len(log_above))
    shares = zip(np.exp(numerators - log_above), np.exp(numerators - factors - log_below), strict=True)
    for family, (above, below) in zip(families, shares, strict=True):
        variance += below**2 * family.variance + 2 * below * (above - below) * family.covariance
        variance += (above - below) ** 2 * family.numerator_variance
    return log_above - log_below, np.sqrt(np.maximum(variance, 0))


class Listed(NamedTuple):
    """A model that may be a row of the table.

    `influence` is the derivative of the family's `log_total` in this model's log evidence.
    """

    terms: Bools
    log_prior: float
    outcome: Outcome
    influence: float = 0.0


@dataclass(frozen=True, eq=False)
class Family:
    """What a search found under one prior and likelihood.

    `log_total` is the log of the evidence averaged over subsets, and None if Ctrl-C came before it. `sizes` has the
    posterior probability of each number of terms.

    `inside` and `outside` are each term's probabilities of being in and out, kept apart for their digits. `variance` is
    the Monte Carlo variance of their log ratio, and `covariance` its covariance with `log_total`. A probability below
    `resolution` cannot be told from 0. `means` are the draws' conditional means, if known. The `draws` may be of a
    model that leaves out the terms which none of them has. The `sample` shows which terms go together.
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
    sample: Sample
    log_total_variance: float = 0.0
    variance: Floats | float = 0.0
    covariance: Floats | float = 0.0
    resolution: float = 1e-300
    reliable: bool = True
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    doubts_of_draws: tuple[str, ...] = ()


def draws_to_keep(model: Model) -> int:
    """Return the number of draws to keep, which is smaller where each holds very many slopes or effects."""
    count = DRAWS
    while count > _FEWEST_DRAWS and count * max(model.design.effect_count, model.design.p) > _MOST_VALUES:
        count //= 2
    return count


def chain_by_chain(states: list[State]) -> State:
    """Gather the `states` of successive sweeps, with all of one chain's before the next one's."""
    count = states[0].chains
    return pool(states).select(np.arange(len(states) * count).reshape(-1, count).T.ravel())


def quotient(top: Floats, bottom: Floats) -> Floats:
    """Divide, with 0 as the result where the probability below has underflowed."""
    return np.divide(top, bottom, out=np.zeros(np.broadcast(top, bottom).shape), where=bottom > 1e-300)


def indices(terms: Bools) -> tuple[int, ...]:
    return tuple(np.flatnonzero(terms).tolist())


def distinct_models(models: Bools) -> tuple[Bools, Ints]:
    """Return the distinct rows of `models`, and each row's place among them."""
    distinct, places = distinct_packed(np.packbits(models, axis=1))
    return np.unpackbits(distinct, axis=1, count=models.shape[1]).view(bool), places


def distinct_packed(packed: np.ndarray) -> tuple[np.ndarray, Ints]:
    """The same for models whose last axis holds eight terms to a byte. The places have the shape of the other axes."""
    rows = np.ascontiguousarray(packed).reshape(-1, packed.shape[-1])
    _, first, places = np.unique(rows.view(f"V{rows.shape[1]}").ravel(), return_index=True, return_inverse=True)
    return rows[first], places.reshape(packed.shape[:-1])
