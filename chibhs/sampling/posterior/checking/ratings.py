"""The check of ordered categories.

The cutpoints match the share of each category whatever else is wrong, so every statistic asks instead how the shares
change from row to row.
"""

from dataclasses import replace

import numpy as np

from chibhs.arrays import Floats, Ints
from chibhs.sampling.posterior.checking.bins import ByFit, bins_of, tallies
from chibhs.sampling.posterior.checking.quantiles import Moments, log_chance_above, normal_quantile
from chibhs.sampling.posterior.checking.records import Bin, Findings
from chibhs.sampling.posterior.checking.simulated import Simulated
from chibhs.sampling.posterior.checking.statistics import (
    ROUNDING,
    along_terms,
    curvature,
    linear_and_quadratic,
    mean_product,
    net_of,
    standardised,
    summarised,
    worst_term,
)

# The rows are cut into this many parts by their linear predictor: the fewest that can show a bend.
PARTS = 3
# A step in eta that is small against the latent error, for the slope of a probability.
_STEP = 1e-5


def of_ratings(found: Simulated) -> Findings:
    """Check the shares along the fit, the tails of the latent error, and that one slope serves every cutpoint."""
    codes = np.searchsorted(found.likelihood.scores, found.responses)
    (data, data_fitted), (replicates, replicates_fitted) = (_latent_errors(found, each) for each in codes)
    moments, fitted = Moments.stacked(data, replicates), np.stack([data_fitted, replicates_fitted])
    scores, parts = standardised(moments.first), ByFit.of(found.eta, PARTS)
    count = len(found.likelihood.scores)
    counts = np.stack([[parts.totals(1.0 * (each == code)) for each in codes] for code in range(count)], axis=3)
    name, curved = curvature(found, scores)
    statistics = summarised((name, net_of(curved, fitted)))
    if len(parts.starts) > 1:
        shape = ("category error", _category_error(found, parts, counts))
        # Two kinds of row are too few to trace the shape of a link.
        tails = [("latent tails", net_of(moments.fourth, fitted))] * (len(parts.starts) > 2)
        statistics = (*summarised(shape, *tails), *statistics)
    if count > 2:
        statistics += worst_term("uneven effect of a term", _sizes(moments), found.of_spread)
    return (*statistics, *along_terms(found, scores, has_spread=False)), _shares(found, counts)


def _latent_errors(found: Simulated, codes: Ints) -> tuple[Moments, Floats]:
    """Return the moments of each row's latent error, and the scores of the cutpoints and of the slopes' size."""
    values, moved = np.append(-np.inf, found.likelihood.scores), found._replace(eta=found.eta + _STEP)
    low, high = (log_chance_above(found, values[codes + side]) for side in (0, 1))
    chance = np.maximum(np.exp(low) - np.exp(high), ROUNDING)
    at_low, at_high = (
        (np.exp(log_chance_above(moved, values[codes + side])) - np.exp(end)) / (_STEP * chance)
        for side, end in enumerate((low, high))
    )
    count = len(values) - 1
    of_cutpoints = (tallies(codes, count, at_high)[:, :-1] - tallies(codes, count, at_low)[:, 1:]) / codes.shape[1]
    of_slopes = mean_product(at_low - at_high, linear_and_quadratic(found.eta)[0])
    return Moments.between(normal_quantile(low), normal_quantile(high)), np.column_stack([of_cutpoints, of_slopes])


def _sizes(moments: Moments) -> Floats:
    """Return how far each rating is towards either end of the scale, beyond what a shift of its row would bring.

    A term that moves the low cutpoints and the high ones unequally makes its rows more extreme, or less.
    """
    first, second = moments.first, moments.second
    slopes = (first[1] * second[1]).mean(axis=0) / np.maximum((first[1] ** 2).mean(axis=0), ROUNDING)
    return standardised(second - slopes * first)


def _category_error(found: Simulated, parts: ByFit, counts: Floats) -> Floats:
    """Return Pearson's statistic for the (2, draws, parts, categories) `counts`, as Fagerland and Hosmer (2013) do."""
    values = np.append(-np.inf, found.likelihood.scores)
    above = [parts.totals(np.exp(log_chance_above(found, np.full(found.eta.shape[1], each)))) for each in values]
    expected = -np.diff(np.stack(above, axis=2), axis=2)
    # The 1 keeps a cell that should be empty from deciding the statistic.
    error: Floats = ((counts - expected) ** 2 / (expected + 1)).mean(axis=(2, 3))
    return error


def _shares(found: Simulated, counts: Floats) -> tuple[Bin, ...]:
    """Return each category's share of all the rows, and of each part of them if they differ."""
    labels, parts = found.likelihood.categories, [counts.sum(axis=2)]
    parts += list(np.moveaxis(counts, 2, 0)) if counts.shape[2] > 1 else []
    return tuple(
        replace(each, label=labels[int(each.place)], part=part)
        for part, own in enumerate(parts)
        for each in bins_of(np.arange(float(len(labels))), *own / own.sum(axis=2, keepdims=True))
    )
