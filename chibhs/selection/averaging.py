"""Posterior draws from a weighted mixture of models, and whether averages over them can be trusted."""

import math
from collections.abc import Sequence

import numpy as np

from chibhs.arrays import Floats
from chibhs.errors import ModelError, require_whole
from chibhs.estimators.collapsed import collapsed_draws, suits_cubature
from chibhs.model.model import Model
from chibhs.sampling.environment import one_blas_thread, random_stream
from chibhs.sampling.options import FitOptions
from chibhs.sampling.posterior.diagnostics import effective_sample_size, rank_normalize
from chibhs.sampling.posterior.draws import Draws, sample_posterior
from chibhs.sampling.posterior.summary import LEAST_ESS
from chibhs.sampling.problem import Problem
from chibhs.variates.systematic import systematic_sample

# Each model needs a warm-up of its own, which fewer draws than this do not repay.
_FEWEST_DRAWS = 20
_NEGLIGIBLE = 1e-4
# A number of draws that this divides can be shared between several chains.
_CHAINS = 4
# Chains that stay where they began are worth one draw each. R-hat would cry wolf at chains as short as a search's.
_LEAST_ESS_A_CHAIN = 3
_SHORTEST_JUDGED_CHAIN = 24
# A model, or a term, with less of the probability than this hardly moves an average.
_MINOR_SHARE = 0.05


def draw_mixture(
    models_and_weights: Sequence[tuple[Model, float]], *, seed: int, draws: int = 4000
) -> list[tuple[Draws, float]]:
    """About `draws` draws, shared in proportion to weight, with weights that sum to 1; heaviest model first.

    The result does not depend on the order of the models, and one listed twice is drawn once.
    """
    require_whole("draws", draws, 1)
    models, weights = _merged(models_and_weights)
    weights = thin_weights(random_stream(seed, "mixture"), weights, _FEWEST_DRAWS / draws)
    return [
        (_draws_of(model, seed, _CHAINS * math.ceil(draws * weight / _CHAINS)), weight)
        for model, weight in zip(models, weights.tolist(), strict=True)
        if weight > 0
    ]


def _draws_of(model: Model, seed: int, count: int) -> Draws:
    """A chain's warm-up would be nearly all of the work for a model that cubature serves."""
    if model.r_squared_form is None and suits_cubature(model):
        with one_blas_thread():
            state = collapsed_draws(random_stream(seed, model.identity, "draws"), problem := Problem(model), count)
        if state is not None:
            return Draws.of(problem, 1, state, ())
    return sample_posterior(model, FitOptions(seed, count))


def mixture_doubts(parts: Sequence[tuple[Draws, float]]) -> list[str]:
    """Reasons to distrust averages over these weighted draws. There are none if the chains have converged."""
    weights = np.array([weight for _, weight in parts])
    sizes = np.array([_fewest_effective_draws(draws) for draws, _ in parts])
    chains, counts = np.array([(draws.chains, len(draws.dispersion)) for draws, _ in parts]).T
    is_stuck = (counts >= _SHORTEST_JUDGED_CHAIN * chains) & (sizes < _LEAST_ESS_A_CHAIN * chains)
    if weights[is_stuck].sum() > _MINOR_SHARE:
        return ["The chains behind the averages over models disagree about the coefficients."]
    # The variance of a weighted mean of independent means.
    if (size := 1 / np.sum(weights**2 / sizes)) < LEAST_ESS:
        return [f"The averages over models rest on only {size:.0f} effective draws."]
    return []


def _fewest_effective_draws(draws: Draws) -> float:
    """Over the coefficients and the dispersion. Under a g-prior the draws are independent."""
    if draws.g is not None and draws.model.r_squared_form is not None:
        return len(draws.dispersion)
    values = np.column_stack([draws.coefficients, draws.dispersion])
    values = values[:, (values != 0).mean(axis=0) > _MINOR_SHARE]
    by_chain = values.reshape(draws.chains, -1, values.shape[1]).swapaxes(0, 1)
    return float(effective_sample_size(rank_normalize(by_chain)).min())


def thin_weights(rng: np.random.Generator, weights: Floats, least: float) -> Floats:
    """Weights below `least` are replaced by a systematic sample of them, which keeps each one's expectation.

    Dropping them instead would bias the average where many small models hold much of the probability.
    """
    small = np.flatnonzero(weights < least)
    thinned, total = weights.copy(), float(weights[small].sum())
    thinned[small] = 0.0
    if total > _NEGLIGIBLE:
        count = math.ceil(total / least)
        np.add.at(thinned, small[systematic_sample(rng, weights[small], count)], total / count)
    thinned /= thinned.sum()
    return thinned


def _merged(models_and_weights: Sequence[tuple[Model, float]]) -> tuple[list[Model], Floats]:
    models: dict[str, Model] = {}
    totals: dict[str, float] = {}
    for model, weight in models_and_weights:
        if not 0 <= weight < math.inf:
            raise ModelError(f"A model's weight must be a finite number, 0 or more, not {weight!r}.")
        identity = model.identity
        models[identity], totals[identity] = model, totals.get(identity, 0.0) + weight
    if not any(totals.values()):
        raise ModelError("No model has any probability, so there is nothing to average.")
    order = sorted(totals, key=lambda identity: (-totals[identity], identity))
    weights = np.array([totals[identity] for identity in order])
    return [models[identity] for identity in order], weights / weights.sum()
