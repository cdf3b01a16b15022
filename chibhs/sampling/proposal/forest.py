"""Which term's scale should be proposed given which other's.

Correlated predictors compete: if one has a large scale, its rival needs none. A proposal that ignores this
loses a constant factor of overlap for every such pair.
"""

import numpy as np

from chibhs.arrays import Floats, Ints

_MOST_TERMS = 2000
_DEEPEST = 3
_WEAKEST_EFFECT = 0.02


def _standardised(values: Floats, trend: Floats) -> tuple[Floats, Floats]:
    """Residuals about the trend with unit length, and their standard deviations."""
    residual = values - trend @ np.linalg.lstsq(trend, values, rcond=None)[0]
    length = np.maximum(np.linalg.norm(residual, axis=0), 1e-100)
    return residual / length, length / np.sqrt(len(values))


def choose_parents(shrinkage: Floats, support: Floats, log_tau: Floats) -> tuple[Ints, Ints]:
    """Each term's parent (itself if it has none) and its depth in the forest.

    `shrinkage` is each draw's shrinkage factor of each term. `support` is the log likelihood ratio of a large
    scale to none given the other terms, which shows a rival's effect with far less noise than the scale does.
    """
    draws, terms = shrinkage.shape
    parents, depths = np.arange(terms), np.zeros(terms, dtype=np.intp)
    trend = np.vander(log_tau - log_tau.mean(), 3)
    cause, cause_sd = _standardised(shrinkage, trend)
    effect, effect_sd = _standardised(np.arcsinh(support), trend)
    sensitivity = cause_sd * np.minimum(effect_sd, 1.0)
    considered = np.argsort(-sensitivity)[:_MOST_TERMS]
    correlation = np.abs(effect[:, considered].T @ cause[:, considered])
    np.fill_diagonal(correlation, 0)
    best, strongest = considered[correlation.argmax(axis=1)], correlation.max(axis=1)
    strength = strongest * sensitivity[considered] * (strongest > max(0.3, 6 / np.sqrt(draws)))

    has_children = np.zeros(terms, dtype=bool)
    for place in np.argsort(-strength)[: np.count_nonzero(strength > _WEAKEST_EFFECT / np.sqrt(terms))]:
        child, parent = considered[place], best[place]
        if has_children[child]:
            child, parent = parent, child
        if not (has_children[child] or depths[child] or depths[parent] >= _DEEPEST):
            parents[child], depths[child], has_children[parent] = parent, depths[parent] + 1, True
    return parents, depths
