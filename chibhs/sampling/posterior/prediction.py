"""Predictions for new rows, from one model's draws or from a weighted mixture of several models.

A `Predictor` holds all that a prediction needs and none of the data's rows: a model's coding, likelihood and draws. It
can therefore be saved, and used without the data.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, Self

import numpy as np

from chibhs.arrays import Floats
from chibhs.data.design import Coding, brackets, by_group, correlated
from chibhs.data.new_rows import Rows, new_rows
from chibhs.errors import DataError, ModelError
from chibhs.model import catalogue
from chibhs.model.likelihoods.adapting import adapted, with_errors
from chibhs.model.likelihoods.base import Likelihood, Observed
from chibhs.model.likelihoods.second_formulas import for_rows
from chibhs.model.parameters import Values
from chibhs.model.spelling import parse
from chibhs.sampling.environment import random_stream
from chibhs.sampling.posterior.draws import Draws
from chibhs.sampling.posterior.summary import interval_probabilities

COLUMNS = ("mean", "lower", "upper", "predictive_lower", "predictive_upper")
# New rows are taken in chunks of about this many draws times rows, to bound the memory.
_CHUNK_VALUES = 2_000_000
_NO_MEAN = "The response's tails are too heavy for a mean in some draws, so the column 'mean' is of its median."


@dataclass(frozen=True, eq=False)
class Predictor:
    """One model of a mixture, with its `weight`. The arrays have a row for each draw, as in `Draws`.

    `likelihood` is spelt as a user would write it. `parameters` has the entries of the likelihood's parameters side by
    side, with sigma^2 first if there is one. `categories` are those of an ordinal response. `correlations` has each
    bracket's matrix, as (draws, q, q).
    """

    weight: float
    coding: Coding
    likelihood: str
    coefficients: Floats
    parameters: Floats
    effects: Floats
    group_scales: Floats
    categories: tuple[str, ...] = ()
    correlations: tuple[Floats, ...] = ()

    @classmethod
    def of(cls, draws: Draws, weight: float) -> Self:
        model, parameters = draws.model, draws.model.likelihood_parameters.packed(draws.values, draws.count)
        arrays = (draws.coefficients, parameters, draws.effects, draws.group_scales)
        further = (model.likelihood.categories, tuple(draws.correlations))
        return cls(weight, model.design.coding, str(model.likelihood), *arrays, *further)

    @property
    def law(self) -> Likelihood:
        return adapted(parse(self.likelihood, catalogue.LIKELIHOODS, "likelihood"), self.coding, self.categories)

    @property
    def arrays(self) -> dict[str, Floats]:
        return {name: getattr(self, name) for name in ("coefficients", "parameters", "effects", "group_scales")}

    def values(self, rows: Rows, chunk: slice) -> Values:
        """The likelihood's parameters as its methods take them, for this `chunk` of the new rows."""
        parameters = self.law.with_sigma(None)
        return for_rows(parameters, parameters.unpacked(self.parameters), rows.weights, rows.second_formulas, chunk)

    @property
    def noise_sd(self) -> Floats | float:
        return np.sqrt(self.parameters[:, :1]) if self.law.has_sigma else 1.0

    def thinned(self, share: float) -> Self:
        """Return a copy with this share of the draws, evenly spaced through all the chains."""
        total = len(self.coefficients)
        count = max(1, int(total * share))
        chosen = np.arange(count) * total // count
        return self._with_each(lambda values: values[chosen])

    def _with_each(self, change: Callable[[Floats], Floats]) -> Self:
        arrays: dict[str, Any] = {name: change(values) for name, values in self.arrays.items()}
        return replace(self, **arrays, correlations=tuple(map(change, self.correlations)))

    def averaged(self) -> Self:
        """Return a copy with one draw, at the posterior mean, in which a new level has its prior mean of 0."""
        means = self._with_each(lambda values: values.mean(axis=0, keepdims=True))
        return replace(means, group_scales=0 * means.group_scales)

    def faults(self) -> Iterator[str]:
        """Yield what is wrong with a predictor that was read from a file. Its coding must already be sound."""
        try:
            family = with_errors(parse(self.likelihood, catalogue.LIKELIHOODS, "likelihood"), self.coding)
        except ModelError:
            yield f"{self.likelihood[:40]!r} is not a likelihood"
            return
        has_categories = not family.has_categories or len(self.categories) > 1
        if not has_categories or any(
            f.parameter not in family.varying or not f.terms for f in self.coding.second_formulas
        ):
            yield f"the categories or second formulas do not suit {self.likelihood[:40]!r}"
            return
        declared = self.law.with_sigma(None)
        count, groups = len(self.parameters), self.coding.groups
        widths = (self.coding.p + 1, declared.size, sum(term.width for term in groups), len(groups))
        for (name, values), width in zip(self.arrays.items(), widths, strict=True):
            if not count or values.shape != (count, width) or not np.isfinite(values).all():
                yield f"the draws of {name!r} should be numbers, in the shape {(count, width)}"
                return
        sizes = [sum(len(groups[place].basis) for place in places) for places in correlated(groups)]
        has_shapes = [each.shape for each in self.correlations] == [(count, size, size) for size in sizes]
        if not (has_shapes and all(map(_are_correlations, self.correlations))):
            yield "the draws of the correlations should be a correlation matrix for each bracket"
        with np.errstate(divide="ignore", invalid="ignore"):
            # A probability may have rounded to 1, so only a value beyond a bound, or at 0, is a fault.
            is_outside = any(
                not (each.transform.to_free(self.parameters[:, own]) > -np.inf).all() for each, own in declared.places
            )
        if not 0 <= self.weight < np.inf or is_outside:
            yield "a weight or a parameter is out of range"


def _are_correlations(matrices: Floats) -> bool:
    """Say whether each matrix is symmetric and positive definite, with ones on its diagonal."""
    is_bounded = (np.abs(matrices) < 2).all()  # NaN is not, and it would stop the eigenvalues.
    has_form = is_bounded and np.allclose(matrices, matrices.mT) and np.allclose(matrices.diagonal(0, 1, 2), 1)
    return bool(has_form and (np.linalg.eigvalsh(matrices) > 0).all())


@dataclass(frozen=True, eq=False)
class Mixture:
    """The models that a prediction averages over.

    `doubts` are reasons to distrust averages over their draws. If there are no predictors, `obstacle` says why.
    """

    predictors: tuple[Predictor, ...] = ()
    doubts: tuple[str, ...] = ()
    obstacle: str = ""

    @classmethod
    def of(cls, parts: Sequence[tuple[Draws, float]], doubts: Sequence[str] = ()) -> Self:
        return cls(tuple(Predictor.of(draws, weight) for draws, weight in parts), tuple(doubts))

    @property
    def draws(self) -> int:
        return sum(len(predictor.coefficients) for predictor in self.predictors)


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
    times: Sequence[float] = (),
    notes: list[str] | None = None,
) -> dict[str, Floats]:
    """Return each of `COLUMNS` for the new rows: the response's mean, its credible interval, and a predictive one.

    Each draw has its model's weight, divided by that model's number of draws. The credible interval is of the mean
    given a draw, and the predictive interval is of one response simulated from each draw. An ordinal response also has
    the `probability[LEVEL]` of each category.

    Args:
        level: the probability of both central intervals.
        offset, trials: those of the new rows. Without trials, a binomial row is one trial.
        population: whether to set every group effect to 0.
        intervals: if false, the intervals are left out.
        times: for each t, a column `survival[t]` gives the probability that the response exceeds it.
        notes: a list that gains what there is to say of how the rows were read.
    """
    probabilities = interval_probabilities(level)
    rng = random_stream(seed, "predict")
    parts = mixture.predictors
    all_rows = [new_rows(part.coding, new_data, offset=offset, trials=trials, population=population) for part in parts]
    has_means = all(_has_mean(part, rows) for part, rows in zip(parts, all_rows, strict=True))
    if notes is not None:
        notes += dict.fromkeys(note for rows in all_rows for note in rows.notes)
        notes += [] if has_means else [_NO_MEAN]
    shares = np.array([part.weight for part in parts])
    if intervals:
        columns = _with_intervals(rng, parts, all_rows, probabilities)
    else:
        means = [_mean(rng, part, rows) for part, rows in zip(parts, all_rows, strict=True)]
        columns = {"mean": np.average(means, axis=0, weights=shares)}
    chances = [_chances(rng, part, rows, times) for part, rows in zip(parts, all_rows, strict=True)]
    return columns | {name: np.average([own[name] for own in chances], 0, shares) for name in chances[0]}


def _with_intervals(
    rng: np.random.Generator, parts: Sequence[Predictor], all_rows: Sequence[Rows], probabilities: Sequence[float]
) -> dict[str, Floats]:
    weights = np.concatenate([np.full(len(part.coefficients), part.weight / len(part.coefficients)) for part in parts])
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


def _has_mean(draws: Predictor, rows: Rows) -> bool:
    return all(draws.law.has_mean(draws.values(rows, chunk)) for chunk in _chunks(rows, len(draws.coefficients)))


def _mean(rng: np.random.Generator, draws: Predictor, rows: Rows) -> Floats:
    """Return the posterior mean of each new row's response under one model."""
    likelihood, means = draws.law, []
    if likelihood.has_linear_mean:
        # The mean is linear in the coefficients and effects, so one average draw serves, and a new level adds nothing.
        draws = draws.averaged()
    for chunk in _chunks(rows, len(draws.coefficients)):
        eta, trials = _linear(rng, draws, rows, chunk)
        means.append(likelihood.mean(eta, draws.values(rows, chunk), trials).mean(axis=0))
    return np.concatenate(means)


def _simulate(rng: np.random.Generator, draws: Predictor, rows: Rows, chunk: slice) -> tuple[Floats, Floats]:
    """Return the response's mean and one simulated response, each as (draws, rows of the chunk)."""
    eta, trials = _linear(rng, draws, rows, chunk)
    likelihood, values = draws.law, draws.values(rows, chunk)
    return likelihood.mean(eta, values, trials), likelihood.draw(rng, eta, values, trials)


def _chances(rng: np.random.Generator, draws: Predictor, rows: Rows, times: Sequence[float]) -> dict[str, Floats]:
    """Return the posterior probability of each category, and of exceeding each of the `times`, under one model."""
    likelihood, count = draws.law, len(rows.matrix)
    if times and not (likelihood.has_sigma or draws.coding.sources.standard_errors):
        raise ModelError(f"times needs a likelihood with a sigma, such as weibull, and not {draws.likelihood}.")
    names = [*(f"probability[{each}]" for each in draws.categories), *(f"survival[{time:.15g}]" for time in times)]
    found = np.empty((len(names), count))
    for chunk in _chunks(rows, len(draws.coefficients)) if names else ():
        eta, values = _linear(rng, draws, rows, chunk)[0], draws.values(rows, chunk)
        at = np.ones(eta.shape[1])
        logs = chain(
            (likelihood.log_density(Observed.of(score * at), eta, values) for score in likelihood.scores),
            (likelihood.log_tail(time * at, eta, values, above=True) for time in times),
        )
        found[:, chunk] = [np.exp(each).mean(axis=0) for each in logs]
    return dict(zip(names, found, strict=True))


def _linear(rng: np.random.Generator, draws: Predictor, rows: Rows, chunk: slice) -> tuple[Floats, Floats]:
    """Return the linear predictor, as (draws, rows of the chunk), and those rows' trials."""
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
    """Return the group terms' part of eta. A fitted level has its own effects, and a new one has prior draws."""
    total, by_term, matrices = np.zeros(()), by_group(draws.coding.groups, draws.effects), iter(draws.correlations)
    for places in brackets(draws.coding.groups):
        codes, columns = rows.groups[places[0]].codes[chunk], [rows.groups[place].columns[chunk] for place in places]
        added = np.sum(
            [by_term[k][0].effect_on(by_term[k][1], codes, own) for k, own in zip(places, columns, strict=True)], 0
        )
        new, scales = np.hstack(columns)[codes < 0], draws.group_scales[:, places]
        if len(places) == 1:
            sd = scales * np.linalg.norm(new, axis=1)
        else:
            scales = np.repeat(scales, [own.shape[1] for own in columns], axis=1)
            sd = np.linalg.norm(new @ (scales[..., None] * np.linalg.cholesky(next(matrices))), axis=2)
        added[:, codes < 0] = sd * draws.noise_sd * rng.standard_normal(sd.shape)
        total = total + added
    return total


def weighted_quantiles(values: Floats, weights: Floats, probabilities: Sequence[float]) -> Floats:
    """Return the quantiles of each column of `values`, as (probabilities, columns), given a weight for each row.

    They are values that occur, so an interval for counts ends on whole numbers.
    """
    order = np.argsort(values, axis=0)
    cumulative, columns = np.cumsum(weights[order], axis=0), np.arange(values.shape[1])
    places = [(cumulative >= probability * cumulative[-1]).argmax(axis=0) for probability in probabilities]
    return np.array([values[order[place, columns], columns] for place in places])
