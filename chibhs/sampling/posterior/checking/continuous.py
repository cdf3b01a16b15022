"""The checks of a response with a density: as it is, beside a share of zeros, or censored."""

import numpy as np
from scipy.special import ndtr, ndtri

from chibhs.arrays import Floats
from chibhs.data.design import Bounds
from chibhs.model.parameters import NOISE
from chibhs.sampling.posterior.checking.bins import residual_histogram
from chibhs.sampling.posterior.checking.censoring import censored_alike
from chibhs.sampling.posterior.checking.curves import survival_curves
from chibhs.sampling.posterior.checking.quantiles import Moments, log_chance_above, normal_quantile
from chibhs.sampling.posterior.checking.records import Findings, Statistic
from chibhs.sampling.posterior.checking.simulated import Simulated
from chibhs.sampling.posterior.checking.statistics import (
    along_terms,
    curvature,
    linear_and_quadratic,
    mean_product,
    net_of,
    standardised,
    summarised,
    worst_term,
    zeros_along_terms,
)


def of_residuals(found: Simulated) -> Findings:
    """Check the residuals over sigma. Where the errors are known, no sigma has adapted to their size."""
    # A Student-t with a fraction of a degree of freedom draws errors whose squares overflow.
    with np.errstate(over="ignore"):
        residuals = np.clip((found.responses - found.mean()) / np.sqrt(found.values[NOISE]), -1e100, 1e100)
    size = () if found.likelihood.has_sigma else summarised(("heterogeneity", mean_product(residuals, residuals)))
    return (*size, *_of_shape(found, residuals)), residual_histogram(residuals)


def of_quantiles(found: Simulated) -> Findings:
    """Check the quantile residuals. Those of the replicates are standard normal, and are drawn as that."""
    try:
        observed = normal_quantile(log_chance_above(found, found.data.y))
        residuals = np.stack([observed, found.rng.standard_normal(observed.shape)])
    except NotImplementedError:
        residuals = _by_rank(found)
    return _of_shape(found, residuals), residual_histogram(residuals)


def of_semicontinuous(found: Simulated) -> Findings:
    """Check the quantile residuals of the positive rows, given that they are positive, and where the zeros lie."""
    is_positive = (found.responses > 0).astype(float)
    observed = normal_quantile(log_chance_above(found, found.data.y) - _log_chance_of_density(found))
    residuals = np.stack([observed, found.rng.standard_normal(observed.shape)])
    moments = Moments.stacked(*map(Moments.between, residuals, residuals, is_positive))
    zeros = summarised(("share of zeros", 1 - is_positive.mean(axis=2)))
    statistics = (*zeros, *_of_moments(found, moments), *zeros_along_terms(found, 1 - is_positive))
    return statistics, residual_histogram(residuals, is_positive)


def of_censored(found: Simulated) -> Findings:
    """Check what is known of the quantile residuals, against replicates that are censored as the data are."""
    assert found.data.bounds is not None
    is_positive = bool(np.isneginf(found.likelihood.to_linear(-np.ones(1))[0]))
    both = found.data.bounds, censored_alike(found.rng, found.data.bounds, found.responses[1], is_positive)
    statistics = _of_moments(found, Moments.stacked(*(_moments_within(found, bounds) for bounds in both)))
    if _has_zeros(found):
        statistics += zeros_along_terms(found, 1.0 * np.stack(np.broadcast_arrays(*(b.upper <= 0 for b in both))))
    return statistics, survival_curves(*both, is_positive)


def _by_rank(found: Simulated) -> Floats:
    """For a likelihood that declares no tails, take each value's quantile from its rank among its row's replicates."""
    values = np.vstack([found.data.y, found.responses[1]])
    scores = ndtri((values.argsort(axis=0).argsort(axis=0) + 0.5) / len(values))
    return np.stack(np.broadcast_arrays(scores[:1], scores[1:]))


def _has_zeros(found: Simulated) -> bool:
    return found.likelihood.measure.name == "semicontinuous"


def _log_chance_of_density(found: Simulated) -> Floats | float:
    """Return the log chance that a response is not one of the zeros that have a probability of their own."""
    return log_chance_above(found, np.zeros(len(found.data.y))) if _has_zeros(found) else 0.0


def _moments_within(found: Simulated, bounds: Bounds) -> Moments:
    """A row that may be a zero counts by the chance that it is not."""
    log_chance = _log_chance_of_density(found)
    low, high = (normal_quantile(log_chance_above(found, end) - log_chance) for end in bounds)
    if not _has_zeros(found):
        return Moments.between(low, high)
    within = np.exp(log_chance) * ndtr(high)
    weights = np.where(bounds.lower < 0, within / (within - np.expm1(log_chance)), 1.0) * (bounds.upper > 0)
    return Moments.between(low, high, weights)


def _of_shape(found: Simulated, residuals: Floats) -> tuple[Statistic, ...]:
    """Check the shape of the residuals, and whether their spread or mean changes with the fit or with a term."""
    scores = standardised(residuals)
    squares = scores * scores
    statistics = summarised(
        ("skewness", mean_product(squares, scores)),
        ("kurtosis", mean_product(squares, squares)),
        ("spread trend", mean_product(standardised(np.abs(residuals)), linear_and_quadratic(found.eta)[0])),
        curvature(found, scores),
    )
    return (*statistics, *along_terms(found, scores))


def _of_moments(found: Simulated, moments: Moments) -> tuple[Statistic, ...]:
    """Check the same features as `_of_shape`, where some residuals are missing or known only in part."""
    scores, sizes = standardised(moments.first), standardised(moments.second)
    linear, _ = linear_and_quadratic(found.eta)
    # The intercept, sigma and the slopes adapt to these.
    fitted = np.stack([moments.first.mean(axis=2), moments.second.mean(axis=2), mean_product(scores, linear)], axis=2)
    name, curved = curvature(found, scores)
    statistics = summarised(
        ("skewness", net_of(moments.third, fitted)),
        ("kurtosis", 3 + net_of(moments.fourth, fitted)),
        ("spread trend", net_of(mean_product(sizes, linear), fitted)),
        (name, net_of(curved, fitted)),
    )
    spread = worst_term("spread along a term", sizes, found.of_spread)
    return (*statistics, *spread, *along_terms(found, scores, has_spread=False))
