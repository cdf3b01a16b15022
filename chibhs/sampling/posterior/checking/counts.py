"""The checks of counts, and of successes out of trials."""

from dataclasses import replace

import numpy as np

from chibhs.arrays import Floats
from chibhs.model.likelihoods.base import Observed
from chibhs.sampling.posterior.checking.bins import ByFit, bins_of, round_width, tallies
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
    zeros_along_terms,
)

# About the most bins in a histogram of counts, so that its plot stays legible.
_MOST_COUNT_BINS = 25
# The bins of a calibration plot are the deciles of the fitted probability,
_PROBABILITY_BINS = 10
# or fewer, so that the share of successes in each rests on about this many trials.
_TRIALS_A_BIN = 20
# Added to each variance, to keep one row of a tiny mean from deciding a statistic.
_VARIANCE_FLOOR = 0.05
# A relative step in a parameter that is small against its posterior, and far above the rounding of a log density.
_STEP = 1e-3


def of_counts(found: Simulated) -> Findings:
    """Check the dispersion and the zeros, and the Pearson residuals against the fit and each term."""
    mean = found.mean()
    scores = _pearson_scores(found, mean, mean)
    statistics = summarised(*_spread(found, mean, mean), *_excess_of_zeros(found), curvature(found, scores))
    along = (*along_terms(found, scores), *zeros_along_terms(found, 1.0 * (found.responses == 0)))
    return (*statistics, *along), _histogram(found.responses)


def of_binomial(found: Simulated) -> Findings:
    """Check the calibration in bins of fitted probability, much as Hosmer and Lemeshow do, and the residuals."""
    mean, trials = found.mean(), np.maximum(found.data.trials, 1)
    variance = mean * (1 - mean / trials)
    totals = ByFit.of(found.eta, min(_PROBABILITY_BINS, max(2, int(found.data.trials.sum()) // _TRIALS_A_BIN))).totals
    successes, expected, sizes = np.stack(list(map(totals, found.responses))), totals(mean), totals(trials)
    calibration = ((successes - expected) ** 2 / (totals(variance) + 1)).mean(axis=2)
    spread = _spread(found, mean, variance) if trials.max() > 1 else ()
    scores = _pearson_scores(found, mean, variance)
    statistics = summarised(("calibration error", calibration), *spread, curvature(found, scores))
    statistics += along_terms(found, scores, has_spread=bool(spread))
    return statistics, bins_of((expected / sizes).mean(axis=0), *successes / sizes)


def _spread(found: Simulated, mean: Floats, variance: Floats) -> tuple[tuple[str, Floats], ...]:
    """Measure the share of zeros, and the dispersion: the mean squared residual over the mean `variance`.

    `variance` is that of Poisson or binomial data, for which the dispersion is therefore near 1.
    """
    gaps = found.responses - mean
    dispersion = mean_product(gaps, gaps) / np.maximum(variance.mean(axis=1), ROUNDING)
    return ("dispersion", dispersion), ("share of zeros", (found.responses == 0).mean(axis=2))


def _excess_of_zeros(found: Simulated) -> tuple[tuple[str, Floats], ...]:
    """Measure the zeros net of the scores of the parameters, where one of dispersion could have adapted to them.

    Such a parameter grows until it makes most of any extra zeros, so the plain share of zeros seldom shows them.
    """
    likelihood = found.likelihood
    if not likelihood.parameters or "zeros" in likelihood.varying:
        return ()
    names, fitted = [each.name for each in likelihood.parameters], []
    for draw, (eta, linear) in enumerate(zip(found.eta, linear_and_quadratic(found.eta)[0], strict=True)):
        # The first of these chains is the draw itself, and each other has one parameter moved.
        steps, etas = 1 + _STEP * np.eye(len(names) + 1), np.tile(eta, (len(names) + 1, 1))
        values = {name: found.values[name][draw] * steps[:, [place]] for place, name in enumerate(names, 1)}
        for data in (found.data, Observed.of(found.responses[1, draw])):
            densities, score = likelihood.log_density(data, etas, values), likelihood.score(data, etas, values)[0]
            fitted.append([score.mean(), (score * linear).mean(), *(densities[1:] - densities[0]).mean(axis=1) / _STEP])
    expected = np.exp(likelihood.log_density(found.data.zeros, found.eta, found.values)).mean(axis=1)
    scores = np.reshape(fitted, (len(found.eta), 2, -1)).swapaxes(0, 1)
    return (("excess of zeros", net_of((found.responses == 0).mean(axis=2) - expected, scores)),)


def _pearson_scores(found: Simulated, mean: Floats, variance: Floats) -> Floats:
    return standardised((found.responses - mean) / np.sqrt(variance + _VARIANCE_FLOOR))


def _histogram(counts: Floats) -> tuple[Bin, ...]:
    """Bin the counts in ranges that end at multiples of a round width, so that zero is always a bin of its own."""
    low, high = np.quantile(counts[:, ::10], [0.005, 0.99])
    width = round_width(max((high - low + 1) / _MOST_COUNT_BINS, 1))
    ends = width * np.arange(-(-np.floor(low) // width), -(-np.floor(high) // width) + 2)
    starts = np.maximum(ends - width + 1, 0)
    labels = [f"{a:.0f}" if a == b else f"{a:.0f}\N{EN DASH}{b:.0f}" for a, b in zip(starts, ends, strict=True)]
    labels[0], labels[-1] = f"\N{LESS-THAN OR EQUAL TO}{ends[0]:.0f}" if ends[0] else "0", f"{starts[-1]:.0f}+"
    shares = tallies(np.searchsorted(ends[:-1], counts), len(ends)) / counts.shape[2]
    bins = bins_of((starts + ends) / 2, *shares)
    return tuple(replace(each, label=label) for each, label in zip(bins, labels, strict=True))
