"""Predictions for new rows, from one model's draws or a weighted mixture of several."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from chibhs.arrays import Floats
from chibhs.data.design import by_group
from chibhs.data.new_rows import Rows, new_rows
from chibhs.errors import DataError
from chibhs.model.likelihoods.continuous import Continuous
from chibhs.sampling.environment import random_stream
from chibhs.sampling.posterior.mixture import Mixture, Predictor
from chibhs.sampling.posterior.summary import interval_probabilities

COLUMNS = ("mean", "lower", "upper", "predictive_lower", "predictive_upper")
_CHUNK_VALUES = 2_000_000


def predict(
    mixture: Mixture,
    new_data: Any,
    *,
    seed: int,
    level: float = 0.95,
    offset: Any = None,
    trials: Any = None,
    population: bool = False,
    intervals: bool = True,
    notes: list[str] | None = None,
) -> dict[str, Floats]:
    """`COLUMNS` for each row: the response's mean with its credible interval, and a predictive interval.

    Without trials, a binomial row is one trial. For the `population` the group effects are 0, and without `intervals`
    there is only the mean. `notes` gains what there is to say of how the rows were read.
    """
    probabilities = interval_probabilities(level)
    rng = random_stream(seed, "predict")
    parts = mixture.predictors
    all_rows = [new_rows(part.coding, new_data, offset=offset, trials=trials, population=population) for part in parts]
    if notes is not None:
        notes += dict.fromkeys(note for rows in all_rows for note in rows.notes)
    if not intervals:
        means = [_mean(rng, part, rows) for part, rows in zip(parts, all_rows, strict=True)]
        return {"mean": np.average(means, axis=0, weights=[part.weight for part in parts])}
    weights = np.concatenate([np.full(len(part.dispersion), part.weight / len(part.dispersion)) for part in parts])
    weights /= weights.sum()
    result = np.empty((len(COLUMNS), len(all_rows[0].matrix)))
    for chunk in _chunks(all_rows[0], len(weights)):
        simulated = [_simulate(rng, part, rows, chunk) for part, rows in zip(parts, all_rows, strict=True)]
        centres, responses = (np.concatenate(arrays) for arrays in zip(*simulated, strict=True))
        result[0, chunk] = weights @ centres
        result[1:3, chunk] = weighted_quantiles(centres, weights, probabilities)
        result[3:, chunk] = weighted_quantiles(responses, weights, probabilities)
    return dict(zip(COLUMNS, result, strict=True))


def _chunks(rows: Rows, draws: int) -> list[slice]:
    step = max(1, _CHUNK_VALUES // draws)
    return [slice(start, start + step) for start in range(0, len(rows.matrix), step)]


def _mean(rng: np.random.Generator, draws: Predictor, rows: Rows) -> Floats:
    likelihood = draws.law
    if isinstance(likelihood, Continuous):
        # The mean is linear in the coefficients and effects, so one average draw serves, and a new level adds nothing.
        draws = draws.averaged()
    chunks = _chunks(rows, len(draws.dispersion))
    return np.concatenate([likelihood.mean(*_linear(rng, draws, rows, chunk)).mean(axis=0) for chunk in chunks])


def _simulate(rng: np.random.Generator, draws: Predictor, rows: Rows, chunk: slice) -> tuple[Floats, Floats]:
    eta, trials = _linear(rng, draws, rows, chunk)
    likelihood, weights = draws.law, 1.0 if rows.weights is None else rows.weights[chunk]
    return likelihood.mean(eta, trials), likelihood.draw(rng, eta, draws.dispersion[:, None] / weights, trials)


def _linear(rng: np.random.Generator, draws: Predictor, rows: Rows, chunk: slice) -> tuple[Floats, Floats]:
    """Each draw's linear predictor, and the rows' trials."""
    eta = draws.coefficients[:, :-1] @ rows.matrix[chunk].T + draws.coefficients[:, -1:] + rows.offset[chunk]
    trials = np.ones(eta.shape[1]) if rows.trials is None else rows.trials[chunk]
    if (bad := (trials < 0) | (trials != np.round(trials))).any():
        raise DataError(
            f"Trials must be whole numbers, 0 or more, but new row {chunk.start + bad.argmax() + 1} has not."
        )
    if rows.groups:
        eta += _group_effects(rng, draws, rows, chunk)
    return eta, trials


def _group_effects(rng: np.random.Generator, draws: Predictor, rows: Rows, chunk: slice) -> Floats:
    """A level that was seen in fitting has its own effects, and a new one has fresh draws from their prior."""
    total, noise_sd = np.zeros(()), np.sqrt(draws.dispersion) if draws.law.kind == "continuous" else 1.0
    by_term = by_group(draws.coding.groups, draws.effects)
    for (term, effects), scale, new in zip(by_term, draws.group_scales.T, rows.groups, strict=True):
        codes, columns = new.codes[chunk], new.columns[chunk]
        added, lengths = term.effect_on(effects, codes, columns), np.linalg.norm(columns[codes < 0], axis=1)
        added[:, codes < 0] = (scale * noise_sd)[:, None] * lengths * rng.standard_normal((len(scale), len(lengths)))
        total = total + added
    return total


def weighted_quantiles(values: Floats, weights: Floats, probabilities: Sequence[float]) -> Floats:
    """Of each column. They are values that occur, so an interval for counts ends on whole numbers."""
    order = np.argsort(values, axis=0)
    cumulative, columns = np.cumsum(weights[order], axis=0), np.arange(values.shape[1])
    places = [(cumulative >= probability * cumulative[-1]).argmax(axis=0) for probability in probabilities]
    return np.array([values[order[place, columns], columns] for place in places])
