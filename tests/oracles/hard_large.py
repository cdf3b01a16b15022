"""Random designs with many rows or many levels, where an expansion at the mode or a short rule is at its worst.

Each is a function of its kind and index alone. The tables have barely enough rows for a surrogate, since its remainder
falls as they grow.
"""

from functools import partial

import numpy as np

from tests.oracles import hard_mixed
from tests.oracles.crossed import level_codes, log_uniform
from tests.oracles.hard import unit
from tests.oracles.hard_mixed import Features
from tests.oracles.hard_responses import BINARY, INFLATED, ORDINAL, case_of, drawn, keys_of, signal, simulated

ROWS = 3000
# The answers need a scale to integrate over, which a normal prior alone does not give.
_PRIORS = ("horseshoe", "horseshoe+", "lasso", "ridge", hard_mixed.SLAB, "horseshoe", "jzs")
_SMOOTH = ("logistic", "poisson", "probit", "negbin", "weibull", "student_t", "gamma", "beta", ORDINAL[0])


def _design(rng, likelihood, index, X, eta, columns=None, shape=None, **parts):
    y = simulated(rng, likelihood, eta, **shape or {})
    features = Features(likelihood, _PRIORS[index % 7], "intercepts" if "group_term" in parts else "none")
    return case_of(features, X, (columns or {}) | {"y": y}, **parts)


def rare_events(rng, index):
    """From 8 to 300 events in all the rows, so that the likelihood runs from very skewed to nearly normal."""
    likelihood, events = ("logistic", "poisson", "probit")[index % 3], (8, 25, 40, 70, 120, 300)[index // 2 % 6]
    X, eta = signal(rng, ROWS, 2, 0.4)
    return _design(rng, likelihood, index, X, eta + np.log(events / ROWS) * (0.9 if likelihood == "probit" else 1))


def rare_level(rng, index):
    """One level of a factor has from 4 to 200 rows, and in the smallest the outcomes may all be alike."""
    likelihood, rows = ("logistic", "poisson", "weibull")[index % 3], (4, 30, 90, 200)[index % 4]
    (X, eta), f = signal(rng, ROWS, 1, 0.4), np.where(np.arange(ROWS) < rows, 2, np.arange(ROWS) % 2)
    return _design(rng, likelihood, index, X, eta - 0.7 * (f == 2), {"f": np.array(list("abc"))[f]}, terms=["f"])


def leverage(rng, index):
    """One to three values of a column are mistyped, by 10 to 1,000 sds, so that they hold or hide its slope."""
    likelihood = ("logistic", "student_t", "poisson", "probit")[index % 4]
    X, eta = signal(rng, ROWS, 2, rng.choice([0.05, 0.3]))
    X[: 1 + index % 3, -1] += rng.choice([-1, 1]) * log_uniform(rng, 10, 1000)
    return _design(rng, likelihood, index, X, eta)


def near_separation(rng, index):
    """Slopes so steep that only the few rows near the boundary say anything."""
    X, eta = signal(rng, ROWS, 2, (5, 20, 100)[index % 3])
    return _design(rng, BINARY[index % 2], index, X, eta)


def at_a_bound(rng, index):
    """Counts with no overdispersion or no extra zeros, so that a parameter's posterior leans on its bound."""
    likelihood, (X, eta) = ("negbin", INFLATED[0], "negbin", INFLATED[1])[index % 4], signal(rng, ROWS, 2, 0.3)
    shape = {"size": (1e6, 60)[index // 2 % 2], "log_odds": (-20, -4)[index // 4 % 2]}
    return _design(rng, likelihood, index, X, eta + 1, shape=shape)


def hidden_pair(rng, index):
    """Only the difference of two near-duplicate columns matters, and it about pays for their huge slopes."""
    likelihood, gap = ("logistic", "poisson")[index % 2], log_uniform(rng, 1e-5, 1e-2)
    shared, difference = unit(rng.standard_normal((ROWS, 2))).T
    z = np.sqrt(2 * (2 * np.log(6 / gap) + rng.uniform(-3, 6))) * (2 if likelihood == "logistic" else 1)
    return _design(rng, likelihood, index, np.column_stack([shared, shared + gap * difference]), z * difference)


def two_regressions(rng, index):
    """A third to a half of the rows follow another line, which a heavy-tailed likelihood may call outliers."""
    X, eta = signal(rng, ROWS, 1, 4)
    eta *= np.where(rng.random(ROWS) < (0.33, 0.45, 0.498)[index % 3], -1, 1)
    y = eta + 0.2 * rng.standard_normal(ROWS)
    return case_of(Features("student_t(df=1)", _PRIORS[index % 7]), X, {"y": y})


def large_levels(rng, index):
    """Many rows in four to twelve levels, whose effects may be absent."""
    likelihood, g = _SMOOTH[index % len(_SMOOTH)], level_codes(rng, ROWS, rng.integers(4, 13), index % 2)
    X, eta = signal(rng, ROWS, 1, 0.3)
    eta += rng.choice([0, 0.1, 0.6]) * rng.standard_normal(12)[g]
    return _design(rng, likelihood, index, X, eta + 0.3, {"g": g}, group_term="(1 | g)")


def crossed(rng, index):
    """Ordinary data of many rows, with the likelihood, the priors and every feature but groups crossed at random."""
    likelihoods = [each for each in hard_mixed.LIKELIHOODS if each not in ("gaussian", "lognormal")]
    place = hard_mixed.LIKELIHOODS.index(likelihoods[index % len(likelihoods)])
    features = hard_mixed.random_features(rng, place)._replace(groups="none", correlation="default", smooth="none")
    features = features._replace(own_prior="cauchy") if features.prior == "normal" else features
    return hard_mixed.with_features(rng, features, ROWS)


def _levels(rng, likelihood, index, sizes, scale, centre=0.0, **shape):
    g = np.repeat(np.arange(len(sizes)), sizes)
    X, eta = signal(rng, len(g), 1 + index % 2, 0.5)
    eta += centre + scale * rng.standard_normal(len(sizes))[g]
    return _design(rng, likelihood, index, X, eta, {"g": g}, shape, group_term="(1 | g)")


def tiny_binary_levels(rng, index):
    """Levels of one or two binary rows, whose effects are far from normal and whose scale is hardly known."""
    sizes = 1 + (rng.random(rng.integers(40, 200)) < (1.0, 0.5, 0.85)[index % 3])
    return _levels(rng, BINARY[index % 2], index, sizes, (0, 1, 2, 3)[index // 3 % 4])


def large_scales(rng, index):
    """Group scales of 2 to 6, so that many levels are all zeros or all successes."""
    likelihood, sizes = (
        ("logistic", "poisson", ORDINAL[0], "negbin")[index % 4],
        rng.integers(2, 9, rng.integers(30, 90)),
    )
    is_count = likelihood in ("poisson", "negbin")
    return _levels(rng, likelihood, index, sizes, rng.uniform(2, 3 if is_count else 6), -2.0 * is_count)


def rare_in_levels(rng, index):
    """Events so rare that most levels have none."""
    sizes = rng.integers(3, 12, rng.integers(40, 120))
    return _levels(rng, ("logistic", "poisson")[index % 2], index, sizes, rng.choice([0, 0.7, 1.5]), -3.5)


def level_for_each_row(rng, index):
    """Every row of counts has its own effect, which competes with any overdispersion."""
    sizes = np.ones(rng.integers(60, 250), int)
    return _levels(rng, ("poisson", "negbin")[index % 2], index, sizes, rng.choice([0, 0.4, 1.2]), 1.0, size=5.0)


def crossed_levels(rng, index):
    """From 30 to 60 levels of a few rows, with the likelihood, the priors and the other features crossed at random."""
    likelihood, levels = _SMOOTH[index % len(_SMOOTH)], rng.integers(30, 61)
    features = hard_mixed.random_features(rng, hard_mixed.LIKELIHOODS.index(likelihood))
    features = features._replace(groups=("intercepts", "line")[index % 4 == 3], smooth="none", condition="none")
    features = features._replace(correlation=features.correlation if features.groups == "line" else "default")
    return hard_mixed.with_features(rng, features, 12 * rng.integers(15, 26), levels)


def nested_levels(rng, index):
    """Levels of two to four rows within 8 to 14 others, or crossed with as many."""
    likelihood, g = ("poisson", "logistic", "negbin")[index % 3], np.arange(rng.integers(100, 200)) % 48
    k = g % rng.integers(8, 15) if index % 2 else rng.integers(rng.integers(8, 15), size=len(g))
    X, eta = signal(rng, len(g), 1, 0.5)
    eta += rng.choice([0, 0.8]) * rng.standard_normal(48)[g] + rng.choice([0, 0.8]) * rng.standard_normal(15)[k]
    return _design(rng, likelihood, index, X, eta, {"g": g, "k": k}, group_term="(1 | g) + (1 | k)")


_COUNTS = {
    rare_events: 12,
    rare_level: 8,
    leverage: 6,
    near_separation: 3,
    at_a_bound: 6,
    hidden_pair: 4,
    two_regressions: 3,
    large_levels: 5,
    crossed: 13,
    tiny_binary_levels: 12,
    large_scales: 8,
    rare_in_levels: 6,
    level_for_each_row: 6,
    nested_levels: 6,
    crossed_levels: 12,
}
KINDS = {draw.__name__: draw for draw in _COUNTS}
design = partial(drawn, KINDS)
# Even with the most effort, the answer for this design is not precise enough to be trusted.
_UNANSWERED = ("large_scales", 4)


def designs(kinds=None, indices=None):
    return [key for key in keys_of(_COUNTS, kinds, indices) if key != _UNANSWERED]
