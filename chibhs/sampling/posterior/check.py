"""The posterior predictive check, which compares the data with replicates that the model makes for the same rows.

For a discrepancy T, the p-value is P(T(y_rep, theta) > T(y, theta) | y) (Gelman, Meng and Stern, 1996). Each draw of
theta gives one replicate, and the data and that replicate are both measured against the same draw. Measured against the
posterior mean, which was fitted to them, the data would look too good.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from chibhs.arrays import Floats, Ints
from chibhs.model.parameters import NOISE
from chibhs.sampling.environment import one_blas_thread, random_stream
from chibhs.sampling.posterior.along import Shapes, change_along, shapes_of_terms
from chibhs.sampling.posterior.draws import Draws

# Enough to resolve a p-value of `TAIL`, which is then two or three replicates.
REPLICATES = 500
# Larger data are checked on a random sample of this many rows, since every array is replicates by rows.
MOST_ROWS = 5000
# A p-value within this of 0 or 1 is a misfit. Four statistics have two tails and two have one, so at most about one
# true model in 17 is flagged.
TAIL = 0.005
# The centres of the bins of the residuals over sigma.
_RESIDUAL_PLACES = np.arange(-4, 4.5, 0.5)
# About the most bins in a histogram of counts, so that its plot stays legible.
_MOST_COUNT_BINS = 25
# The bins of a calibration plot are the deciles of the fitted probability,
_PROBABILITY_BINS = 10
# or fewer, so that the share of successes in each rests on about this many trials.
_TRIALS_A_BIN = 20
# Added to each variance, to keep one row of a tiny mean from deciding a statistic.
_VARIANCE_FLOOR = 0.05
# Relative differences below this are taken for rounding error.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Statistic:
    """One discrepancy, in the data and in the replicates.

    Attributes:
        observed: the data's value, as its median over the draws.
        lower, upper: the ends of the middle 95% of the replicates' values.
        p_value: the share of replicates that exceed the data. A tie counts as a half.
        term: for a statistic that is taken along each term, the term where the data's is largest. Its value is the
            largest over the terms, in the data and in each replicate alike, so that more terms bring no more false
            alarms. Only a high value of it is a misfit.
    """

    name: str
    observed: float
    lower: float
    upper: float
    p_value: float
    term: str | None = None

    @property
    def misfit(self) -> bool:
        return self.p_value < TAIL or (self.term is None and 1 - self.p_value < TAIL)


@dataclass(frozen=True)
class Bin:
    """The data's share in the bin at `place`, and the middle 95% of the replicates' shares."""

    place: float
    observed: float
    lower: float
    upper: float


@dataclass(frozen=True)
class PredictiveCheck:
    """The result of a check. It holds summaries alone, and no value of a row.

    `kind` names the likelihood's measure. The `bins` are a histogram of the residuals over sigma, or of the counts,
    whose ends take in all that lies beyond them. For a binomial response they are the share of successes at each fitted
    probability.
    """

    kind: Literal["continuous", "count", "binomial"]
    rows: int
    replicates: int
    statistics: tuple[Statistic, ...]
    bins: tuple[Bin, ...]


class _Simulated(NamedTuple):
    """The data and their replicates, with the fit that each draw gives.

    Attributes:
        responses: (2, draws, rows). The data, repeated for each draw, and then the replicates.
        eta, mean: (draws, rows). The linear predictor and the response's mean.
        variance: sigma^2 over each row's weight, or 1 where there is no sigma.
        trials: (rows,).
        terms: the shapes in which to look along each term for a change of spread, and for a change of mean.
    """

    responses: Floats
    eta: Floats
    mean: Floats
    variance: Floats | float
    trials: Floats
    terms: tuple[list[Shapes], list[Shapes]]


def predictive_check(draws: Draws, seed: int) -> PredictiveCheck:
    """Compare the data with `REPLICATES` replicates, from evenly spaced draws. Rows of no trials are left out."""
    rng, model = random_stream(seed, draws.model.identity, "check"), draws.model
    rows = np.flatnonzero(model.observed.trials) if model.observed.trials.any() else np.arange(model.design.n)
    if len(rows) > MOST_ROWS:
        rows = np.sort(rng.choice(rows, MOST_ROWS, replace=False))
    with one_blas_thread():
        name = model.likelihood.measure.name
        kind = name if name == "continuous" or name == "binomial" else "count"
        check = {"continuous": _of_continuous, "count": _of_counts, "binomial": _of_binomial}[kind]
        return PredictiveCheck(kind, len(rows), REPLICATES, *check(_simulated(rng, draws, rows)))


def _simulated(rng: np.random.Generator, draws: Draws, rows: Ints) -> _Simulated:
    model, chosen = draws.model, np.arange(REPLICATES) * draws.count // REPLICATES
    eta, trials = draws.linear_predictor(chosen, rows), model.observed.trials[rows]
    values = model.for_rows(draws.of_likelihood(chosen), rows)
    replicates = model.likelihood.draw(rng, eta, values, trials)
    responses = np.stack([np.broadcast_to(model.observed.y[rows], eta.shape), replicates])
    terms = shapes_of_terms(rng, model.design, rows)
    return _Simulated(responses, eta, model.likelihood.mean(eta, values, trials), values.get(NOISE, 1.0), trials, terms)


def _of_continuous(found: _Simulated) -> tuple[tuple[Statistic, ...], tuple[Bin, ...]]:
    """Check the shape of the residuals, and whether their spread or mean changes with the fit or with a term."""
    # A Student-t with a fraction of a degree of freedom draws errors whose squares overflow.
    with np.errstate(over="ignore"):
        residuals = np.clip((found.responses - found.mean) / np.sqrt(found.variance), -1e100, 1e100)
    scores, (linear, quadratic) = _scores(residuals), _linear_and_quadratic(found.eta)
    squares = scores * scores
    statistics = _statistics(
        ("skewness", _mean_product(squares, scores)),
        ("kurtosis", _mean_product(squares, squares)),
        ("spread trend", _mean_product(_scores(np.abs(residuals)), linear)),
        ("curvature", _mean_product(scores, quadratic)),
    )
    return (*statistics, *_along_terms(scores, found.terms)), _histogram(residuals, _RESIDUAL_PLACES)


def _of_counts(found: _Simulated) -> tuple[tuple[Statistic, ...], tuple[Bin, ...]]:
    """Check the dispersion and the zeros, and the Pearson residuals against the fit and each term."""
    low, high = np.quantile(found.responses[:, ::10], [0.005, 0.99])
    width = _round_width((high - low + 1) / _MOST_COUNT_BINS)
    starts = width * np.arange(low // width, high // width + 2)
    bins = _histogram(found.responses, starts + (width - 1) / 2)
    scores = _pearson_scores(found, found.mean)
    statistics = _statistics(*_spread(found, found.mean), _curvature(found, scores))
    return (*statistics, *_along_terms(scores, found.terms)), bins


def _of_binomial(found: _Simulated) -> tuple[tuple[Statistic, ...], tuple[Bin, ...]]:
    """Check the calibration in bins of fitted probability, much as Hosmer and Lemeshow do, and the residuals."""
    trials = np.maximum(found.trials, 1)
    variance = found.mean * (1 - found.mean / trials)
    order = np.argsort(found.eta, axis=1, kind="stable")
    # Rows of one probability keep their order, so bins that parted them would follow how the file was sorted.
    changes = np.flatnonzero((np.diff(np.take_along_axis(found.eta, order, 1)) > 0).any(axis=0)) + 1
    count = min(_PROBABILITY_BINS, max(2, int(found.trials.sum()) // _TRIALS_A_BIN))
    wanted = np.arange(1, count) * len(trials) / count
    starts = np.union1d([0], changes[np.abs(changes[:, None] - wanted).argmin(axis=0)] if len(changes) else [0])

    def totals(values: Floats) -> Floats:
        return np.add.reduceat(np.take_along_axis(np.broadcast_to(values, order.shape), order, 1), starts, axis=1)

    successes, expected, sizes = np.stack(list(map(totals, found.responses))), totals(found.mean), totals(trials)
    calibration = ((successes - expected) ** 2 / (totals(variance) + 1)).mean(axis=2)
    spread = _spread(found, variance) if trials.max() > 1 else ()
    scores = _pearson_scores(found, variance)
    statistics = _statistics(("calibration error", calibration), *spread, _curvature(found, scores))
    statistics += _along_terms(scores, found.terms, has_spread=bool(spread))
    return statistics, _bins((expected / sizes).mean(axis=0), successes / sizes)


def _spread(found: _Simulated, variance: Floats) -> tuple[tuple[str, Floats], ...]:
    """Measure the share of zeros, and the dispersion: the mean squared residual over the mean `variance`.

    `variance` is that of Poisson or binomial data, for which the dispersion is therefore near 1.
    """
    gaps = found.responses - found.mean
    dispersion = _mean_product(gaps, gaps) / np.maximum(variance.mean(axis=1), _ROUNDING)
    return ("dispersion", dispersion), ("share of zeros", (found.responses == 0).mean(axis=2))


def _pearson_scores(found: _Simulated, variance: Floats) -> Floats:
    return _scores((found.responses - found.mean) / np.sqrt(variance + _VARIANCE_FLOOR))


def _curvature(found: _Simulated, scores: Floats) -> tuple[str, Floats]:
    """Measure the correlation of the residuals' `scores` with the quadratic part of the linear predictor."""
    return "curvature", _mean_product(scores, _linear_and_quadratic(found.eta)[1])


def _along_terms(
    scores: Floats, terms: tuple[list[Shapes], list[Shapes]], has_spread: bool = True
) -> tuple[Statistic, ...]:
    """Look for a change of spread and of mean along each term. A binary response has no spread of its own."""
    of_spread, of_mean = terms
    spread = _worst_term("spread along a term", _sizes(scores), of_spread) if of_spread and has_spread else ()
    return (*spread, *(_worst_term("pattern along a term", scores, of_mean) if of_mean else ()))


def _sizes(scores: Floats) -> Floats:
    """Return the root of each absolute score, less its mean in that row's replicates, and centred over the rows.

    The root keeps an outlier from deciding the statistic.
    """
    sizes: Floats = np.abs(scores, dtype=np.float32)
    np.sqrt(sizes, out=sizes)
    sizes -= sizes[1].mean(axis=0)
    sizes -= sizes.mean(axis=2, keepdims=True)
    return sizes


def _worst_term(name: str, scores: Floats, terms: list[Shapes]) -> tuple[Statistic, ...]:
    """Return the statistic for the term along which the `scores` change most.

    The data's value is a mean over the draws, lest their noise hide a pattern. That is conservative, since under a true
    model the mean varies less than one draw's value.
    """
    observed, replicated = change_along(scores, terms)
    means = observed.mean(axis=0, dtype=float)
    found = _statistics((name, np.stack(np.broadcast_arrays(means.max(), replicated.max(axis=1)))))
    return tuple(replace(item, term=terms[means.argmax()].term) for item in found)


def _mean_product(first: Floats, second: Floats) -> Floats:
    mean: Floats = np.vecdot(first, second) / first.shape[-1]
    return mean


def _scores(values: Floats, size: Floats | None = None) -> Floats:
    """Standardise `values` along their last axis, or give 0 where they vary only by the rounding of their `size`."""
    size = np.abs(values).max(axis=-1, keepdims=True) if size is None else size
    centred = (values - values.mean(axis=-1, keepdims=True)) / np.where(size > 0, size, 1.0)
    sd = np.sqrt(_mean_product(centred, centred))[..., None]
    scores: Floats = centred / np.where(sd > _ROUNDING, sd, np.inf)
    return scores


def _linear_and_quadratic(eta: Floats) -> tuple[Floats, Floats]:
    """Return the standardised linear predictor, and the standardised part of its square that is orthogonal to it."""
    linear = _scores(eta)
    square = linear * linear
    return linear, _scores(square - _mean_product(square, linear)[:, None] * linear, square.max(axis=1, keepdims=True))


def _statistics(*measured: tuple[str, Floats]) -> tuple[Statistic, ...]:
    """Summarise named discrepancies, each of shape (2, draws) for the data and then the replicates.

    One that never differs between the two, such as the curvature of y ~ 1, is left out.
    """
    found = []
    for name, (observed, replicated) in measured:
        signs = np.where(np.isclose(replicated, observed, _ROUNDING, _ROUNDING), 0.0, np.sign(replicated - observed))
        if signs.any():
            lower, upper = np.quantile(replicated, [0.025, 0.975]).tolist()
            found.append(Statistic(name, float(np.median(observed)), lower, upper, float(1 + signs.mean()) / 2))
    return tuple(found)


def _round_width(least: float) -> float:
    """Return the first of 1, 2, 5, 10, 20 and so on that is at least `least`."""
    power = 10.0 ** math.floor(math.log10(max(least, 1)))
    return next(step * power for step in (1, 2, 5, 10) if step * power >= least)


def _histogram(values: Floats, places: Floats) -> tuple[Bin, ...]:
    """Bin `values` of shape (2, draws, rows), each at the nearest of the evenly spaced `places`."""
    nearest = np.clip(np.rint((values - places[0]) / (places[1] - places[0])), 0, len(places) - 1).astype(np.intp)
    nearest += len(places) * np.arange(2 * REPLICATES).reshape(2, -1, 1)
    counts = np.bincount(nearest.ravel(), minlength=2 * REPLICATES * len(places))
    return _bins(places, counts.reshape(2, REPLICATES, -1) / values.shape[2])


def _bins(places: Floats, shares: Floats) -> tuple[Bin, ...]:
    columns = (places, shares[0].mean(axis=0), *np.quantile(shares[1], [0.025, 0.975], axis=0))
    return tuple(Bin(*row) for row in np.column_stack(columns).tolist())
