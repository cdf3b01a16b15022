"""The discrepancies that several kinds of response share, and their summaries.

Most arrays here are (2, draws, rows), with the data first and the replicates second.
"""

from dataclasses import replace

import numpy as np

from chibhs.arrays import Floats
from chibhs.sampling.posterior.checking.along import Shapes, change_along
from chibhs.sampling.posterior.checking.records import Statistic
from chibhs.sampling.posterior.checking.simulated import Simulated

# Relative differences below this are taken for rounding error.
ROUNDING = 1e-9


def summarised(*measured: tuple[str, Floats]) -> tuple[Statistic, ...]:
    """Summarise named discrepancies, each of shape (2, draws) for the data and then the replicates.

    One that never differs between the two, such as the curvature of y ~ 1, is left out.
    """
    found = []
    for name, (observed, replicated) in measured:
        signs = np.where(np.isclose(replicated, observed, ROUNDING, ROUNDING), 0.0, np.sign(replicated - observed))
        if signs.any():
            lower, upper = np.quantile(replicated, [0.025, 0.975]).tolist()
            found.append(Statistic(name, float(np.median(observed)), lower, upper, float(1 + signs.mean()) / 2))
    return tuple(found)


def curvature(found: Simulated, scores: Floats) -> tuple[str, Floats]:
    """Measure the correlation of the residuals' `scores` with the quadratic part of the linear predictor."""
    return "curvature", mean_product(scores, linear_and_quadratic(found.eta)[1])


def net_of(discrepancy: Floats, fitted: Floats) -> Floats:
    """Take from a `discrepancy` of shape (2, draws) its regression on the quantities `fitted`, (2, draws, quantities).

    Those are what the model's parameters adapt to. A discrepancy that moves with them varies from draw to draw, and
    the fit absorbs much of a fault in it. What is left does neither, as in Neyman's (1959) C(alpha) test.
    """
    centred = fitted - fitted[1].mean(axis=0)
    net: Floats = discrepancy - centred @ np.linalg.lstsq(centred[1], discrepancy[1], rcond=ROUNDING)[0]
    return net


def along_terms(found: Simulated, scores: Floats, has_spread: bool = True) -> tuple[Statistic, ...]:
    """Look for a change of spread and of mean along each term. A binary response has no spread of its own."""
    has_spread &= bool(found.of_spread)
    spread = worst_term("spread along a term", _sizes(scores), found.of_spread) if has_spread else ()
    return (*spread, *worst_term("pattern along a term", scores, found.of_mean))


def zeros_along_terms(found: Simulated, is_zero: Floats) -> tuple[Statistic, ...]:
    """Look for a change in the chance of a zero along each term, if a second formula could follow one."""
    if "zeros" not in found.likelihood.varying:
        return ()
    return worst_term("zeros along a term", standardised(is_zero - is_zero[1].mean(axis=0)), found.of_spread)


def _sizes(scores: Floats) -> Floats:
    """Return the root of each absolute score, less its mean in that row's replicates, and centred over the rows.

    The root keeps an outlier from deciding the statistic.
    """
    sizes: Floats = np.abs(scores, dtype=np.float32)
    np.sqrt(sizes, out=sizes)
    sizes -= sizes[1].mean(axis=0)
    sizes -= sizes.mean(axis=2, keepdims=True)
    return sizes


def worst_term(name: str, scores: Floats, terms: list[Shapes]) -> tuple[Statistic, ...]:
    """Return the statistic for the term along which the `scores` change most.

    The data's value is a mean over the draws, lest their noise hide a pattern. That is conservative, since under a true
    model the mean varies less than one draw's value.
    """
    if not terms:
        return ()
    observed, replicated = change_along(scores, terms)
    means = observed.mean(axis=0, dtype=float)
    found = summarised((name, np.stack(np.broadcast_arrays(means.max(), replicated.max(axis=1)))))
    return tuple(replace(item, term=terms[means.argmax()].term) for item in found)


def mean_product(first: Floats, second: Floats) -> Floats:
    mean: Floats = np.vecdot(first, second) / first.shape[-1]
    return mean


def standardised(values: Floats, size: Floats | None = None) -> Floats:
    """Standardise `values` along their last axis, or give 0 where they vary only by the rounding of their `size`."""
    size = np.abs(values).max(axis=-1, keepdims=True) if size is None else size
    centred = (values - values.mean(axis=-1, keepdims=True)) / np.where(size > 0, size, 1.0)
    sd = np.sqrt(mean_product(centred, centred))[..., None]
    scores: Floats = centred / np.where(sd > ROUNDING, sd, np.inf)
    return scores


def linear_and_quadratic(eta: Floats) -> tuple[Floats, Floats]:
    """Return the standardised linear predictor, and the standardised part of its square that is orthogonal to it."""
    linear = standardised(eta)
    square = linear * linear
    return linear, standardised(
        square - mean_product(square, linear)[:, None] * linear, square.max(axis=1, keepdims=True)
    )
