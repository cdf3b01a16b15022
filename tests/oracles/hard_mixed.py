"""Random designs with correlated effects, smooth terms and the regularised horseshoe.

Each is a function of its kind and index alone. The kind `crossed` draws its features independently, where they can go
together, and each of the others holds one difficulty.
"""

import zlib
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from tests.oracles.crossed import level_codes, log_uniform, one_of
from tests.oracles.hard import unit
from tests.oracles.hard_responses import (
    BINARY,
    ORDINAL,
    PRIORS,
    case_of,
    condition_of,
    drawn,
    finished,
    inner_of,
    keys_of,
    named,
    options_of,
    plain_effect,
    signal,
    simulated,
)
from tests.oracles.responses import WITH_SIGMA

SLAB = "regularized_horseshoe"
LIKELIHOODS = (*WITH_SIGMA, *BINARY, "poisson", "negbin", "beta", ORDINAL[0], "zero_inflated(poisson)", "hurdle(gamma)")
# Smooths are refused under jzs.
_SMOOTH_PRIORS = ("horseshoe", "horseshoe+", "lasso", "ridge", "horseshoe")
_LETTERS = np.array(list("abcdefgh"))


class Features(NamedTuple):
    likelihood: str
    prior: str
    groups: str = "none"
    correlation: str = "default"
    smooth: str = "none"
    own_prior: str = "none"
    other_priors: str = "default"
    censoring: str = "none"
    second: str = "none"
    by_row: str = "none"
    condition: str = "none"


def _effects(rng, codes, values, scales, correlation):
    """Each row's sum of its level's effects on an intercept and the `values`. All are correlated alike, up to sign."""
    columns, levels = np.column_stack([np.ones(len(codes)), values]), codes.max() + 1
    effects = np.sqrt(1 - abs(correlation)) * rng.standard_normal((levels, columns.shape[1]))
    effects += np.sqrt(abs(correlation)) * rng.standard_normal((levels, 1))
    effects[:, 1:] *= -1 if correlation < 0 else 1
    return (columns * (effects * scales)[codes]).sum(axis=1)


def _contrasts(codes):
    indicators = np.eye(codes.max() + 1)[codes]
    return (indicators - indicators.mean(axis=1, keepdims=True))[:, 1:]


def _within(rng, codes, count):
    """The codes of a factor that is as nearly balanced within each level as can be."""
    within = np.empty(len(codes), int)
    within[np.lexsort([rng.random(len(codes)), codes])] = np.arange(len(codes)) % count
    return within


def _built(rng, features, X, eta, columns, *, sigma=0.5, **parts):
    """The design, with three rows to predict where the answer can give their means."""
    if features.correlation != "default":
        parts["correlation"] = f"lkj(eta={features.correlation})"
    y = simulated(rng, features.likelihood, eta + (features.likelihood not in BINARY), sigma=sigma)
    case = case_of(features, X, columns | {"y": y}, **parts)
    is_predicted = features.likelihood in ("gaussian", "student_t", *BINARY)
    return replace(case, rows=(0, len(y) // 2, len(y) - 1) if is_predicted else ())


def _smoothed(case, *terms):
    """With these terms in place of the last columns' own."""
    numbers = [term for term in case.terms if term != "f"]
    return replace(case, terms=(*numbers[: -len(terms)], *terms, *case.terms[len(numbers) :]))


def _lines(rng, index, likelihoods, codes, scales, correlation, *, x=None, eta="default", sigma=0.5):
    """`y ~ x0 + (x0 | g)`, with the likelihoods and priors in turn."""
    likelihood, x = likelihoods[index % len(likelihoods)], rng.standard_normal(len(codes)) if x is None else x
    mean = rng.choice([0, 0.4]) * x + _effects(rng, codes, x, np.array(scales), correlation)
    features = Features(likelihood, PRIORS[index % 7], "line", eta)
    return _built(rng, features, x[:, None], mean, {"g": codes}, sigma=sigma, group_term="(x0 | g)")


def _balanced(rng, levels, rows):
    """From ranges of the numbers of levels and of their rows."""
    count = rng.integers(*levels)
    return np.arange(count * rng.integers(*rows)) % count


def tight_correlation(rng, index):
    """A correlation of 0.97 to 1 in size, and noise so small that the data show it."""
    correlation, eta = rng.choice([-1, 1]) * (1 - rng.choice([0, 1e-3, 0.03])), ("default", "1", "0.5")[index % 3]
    likelihoods, codes = ("gaussian", "lognormal", "gaussian", "student_t"), _balanced(rng, (8, 25), (4, 9))
    return _lines(rng, index, likelihoods, codes, [1, 0.6], correlation, eta=eta, sigma=log_uniform(rng, 0.005, 0.4))


def vanishing_scales(rng, index):
    """The intercepts, the slopes or both do not vary, so the correlation has only its prior."""
    scales, likelihoods = [(0.6, 0), (0, 0.6), (0, 0)][index % 3], ("gaussian", "poisson", "lognormal", "logistic")
    return _lines(rng, index, likelihoods, _balanced(rng, (8, 25), (4, 9)), scales, 0, eta=("default", "1")[index % 2])


def few_levels(rng, index):
    """Three to six levels with up to 30 rows each, whose effects may dwarf the noise."""
    likelihoods = ("gaussian", "poisson", "lognormal", "logistic", "gaussian")
    codes, sigma = _balanced(rng, (3 + index % 4, 4 + index % 4), (8, 31)), log_uniform(rng, 0.02, 1)
    return _lines(rng, index, likelihoods, codes, [0.8, 0.5], rng.uniform(-1, 1), sigma=sigma)


def uneven_levels(rng, index):
    """Half or more of the levels have one row, and one or two hold most of the rest."""
    sizes = np.concatenate([np.ones(rng.integers(8, 20)), rng.integers(2, 5, 6), rng.integers(25, 50, 1 + index % 2)])
    codes = rng.permutation(np.repeat(np.arange(len(sizes)), sizes.astype(int)))
    likelihoods = ("gaussian", "poisson", "lognormal", "probit", "gaussian")
    return _lines(rng, index, likelihoods, codes, [0.8, 0.5], rng.uniform(-1, 1), sigma=log_uniform(rng, 0.05, 0.7))


def constant_slopes(rng, index):
    """The slope's column is constant within half of the levels, or within all but two, which see one sum of effects."""
    codes = _balanced(rng, (10, 25), (4, 8))
    varies = codes < (2 if index % 2 else codes.max() // 2)
    x = np.where(varies, rng.standard_normal(len(codes)), rng.standard_normal(len(codes))[codes])
    likelihoods, sigma = ("gaussian", "lognormal", "poisson"), log_uniform(rng, 0.05, 0.7)
    return _lines(rng, index, likelihoods, codes, [0.7, 0.5], rng.uniform(-1, 1), x=x, sigma=sigma)


def extreme_eta(rng, index):
    """eta is 0.3 or 0.5, which favours the ends, or 15 or 50, which the data's correlation may contradict."""
    eta, codes = ("0.3", "50", "0.5", "15")[index % 4], _balanced(rng, (6, 30), (4, 7))
    correlation, sigma = rng.choice([0, 0.99, -0.999]), log_uniform(rng, 0.03, 0.7)
    likelihoods = ("gaussian", "lognormal", "logistic")
    return _lines(rng, index, likelihoods, codes, [1, 0.7], correlation, eta=eta, sigma=sigma)


def sparse_binary(rng, index):
    """Two to five binary rows a level, with effects so large that many levels are all successes or all failures."""
    scales = [rng.choice([1, 2.5]), rng.choice([0.3, 1.5])]
    return _lines(rng, index, BINARY, _balanced(rng, (15, 36), (2, 6)), scales, rng.uniform(-1, 1))


def _bracket(rng, features, slopes, codes, scales, correlation, sigma):
    """The same terms as fixed effects and in a bracket. They are numbers, and the factors `f` and `h`."""
    X = rng.standard_normal((len(codes), sum(slope[0] == "x" for slope in slopes)))
    columns, values, terms = {"g": codes}, [X], [slope for slope in slopes if slope[0] != "x"]
    if "f:h" in terms:
        f, h = np.divmod(_within(rng, codes, 4), 2)
        columns, values = columns | {"f": _LETTERS[f], "h": _LETTERS[h]}, [f - 0.5, h - 0.5, (f - 0.5) * (h - 0.5)]
    elif terms:
        f = _within(rng, codes, int(features.groups.split()[-1]))
        columns, values = columns | {"f": _LETTERS[f]}, [X, _contrasts(f)]
    values = np.column_stack(values)
    eta = 0.4 * values[:, -1] + _effects(rng, codes, values, rng.choice(scales, 1 + values.shape[1]), correlation)
    return _built(rng, features, X, eta, columns, sigma=sigma, terms=terms, group_term=f"({' + '.join(slopes)} | g)")


def factor_slopes(rng, index):
    """The slopes of a factor of two to four levels, perhaps beside a number's, so that R has an identity block."""
    likelihood = ("gaussian", "lognormal", "gaussian", "logistic", "gaussian", "poisson")[index % 6]
    count, slopes = [(3, ["f"]), (4, ["f"]), (3, ["x0", "f"]), (2, ["f"]), (3, ["f"])][index % 5]
    features = Features(likelihood, PRIORS[index % 7], f"factor of {count}", ("default", "1")[index // 5 % 2])
    codes = _balanced(rng, (5, 14), (2 * count, 3 * count))
    return _bracket(rng, features, slopes, codes, [0.3, 0.8], rng.choice([0, 0.6, 0.97]), log_uniform(rng, 0.15, 0.7))


def many_terms(rng, index):
    """Three or four correlated terms, as in a maximal 2 x 2 model. Some scales are 0, and R may be nearly of rank 1."""
    likelihood = ("gaussian", "lognormal", "gaussian", "poisson", "gaussian")[index % 5]
    slopes = [["x0", "x1"], ["f", "h", "f:h"], ["x0", "x1", "x2"]][index % 3]
    features = Features(likelihood, ("ridge", "normal(sd=5)", "lasso", "horseshoe")[index % 4], "many")
    codes = _balanced(rng, (6, 16), (8, 9))
    return _bracket(rng, features, slopes, codes, [0, 0.4, 0.8], rng.choice([0, 0.6, 0.97]), log_uniform(rng, 0.2, 0.7))


def two_groupings(rng, index):
    """Subjects crossed with items, each with correlated slopes; or sessions nested in subjects that have them."""
    subjects, items = rng.integers(8, 17), 2 * rng.integers(2, 5)
    g, k = np.divmod(np.arange(subjects * items), items)
    f, is_nested = (g + k) % 2, index % 3 == 2
    k = g * 2 + k // 2 % 2 if is_nested else k
    eta = rng.choice([0, 0.3]) * f + _effects(rng, g, f - 0.5, rng.choice([0.2, 0.8], 2), rng.choice([0, -0.95]))
    eta += _effects(rng, k, f - 0.5, rng.choice([0, 0.5], 2) * [1, not is_nested], rng.choice([0, 0.95]))
    likelihood = ("lognormal", "gaussian", "lognormal", "logistic", "gaussian")[index % 5]
    features = Features(likelihood, PRIORS[index % 7], "nested" if is_nested else "crossed")
    parts = {"terms": ["f"], "group_term": "(f | g) + " + ("(1 | k)" if is_nested else "(f | k)")}
    return _built(rng, features, np.zeros((len(g), 0)), eta, {"f": _LETTERS[f], "g": g, "k": k}, **parts)


def _curve(rng, index, likelihoods, x, eta, *, k=10, sigma=0.5, columns=None, **parts):
    likelihood, groups = likelihoods[index % len(likelihoods)], "intercepts" if columns else "none"
    features = Features(likelihood, _SMOOTH_PRIORS[index % 5], groups, smooth=f"k={k}")
    x, parts["standardize"] = x.reshape(len(x), -1), ("length", "sd", "length", "center")[index % 4]
    case = _built(rng, features, x, eta, columns or {}, sigma=sigma, **parts)
    return _smoothed(case, *(f"s(x{j}, k={k})" for j in range(x.shape[1])))


def straight_smooth(rng, index):
    """The truth is flat or straight, so the wiggle's scale is near 0. x may have fewer distinct values than knots."""
    x = rng.uniform(-2, 2, rng.integers(30, 150))
    x, likelihoods = np.round(x) if index % 3 == 2 else x, ("gaussian", "logistic", "poisson", "gamma")
    return _curve(rng, index, likelihoods, x, rng.choice([0, 0.7]) * x, sigma=log_uniform(rng, 0.02, 1))


def sharp_bump(rng, index):
    """A narrow bump, which needs a huge scale to follow and is otherwise noise or outliers."""
    x, likelihoods = rng.uniform(0, 1, rng.integers(60, 160)), ("gaussian", "student_t", "poisson", "gaussian")
    eta = rng.uniform(1, 3) * np.exp(-(((x - rng.uniform(0.2, 0.8)) / rng.uniform(0.03, 0.08)) ** 2))
    return _curve(rng, index, likelihoods, x, eta, k=(10, 15, 20)[index % 3], sigma=log_uniform(rng, 0.05, 0.6))


def skewed_smooth(rng, index):
    """x spans powers of ten and the truth is its log, so the wiggles' columns differ vastly in size."""
    z = rng.standard_normal(rng.integers(50, 150))
    x, likelihoods = np.exp(rng.uniform(1, 2.5) * z), ("gaussian", "lognormal", "logistic")
    return _curve(rng, index, likelihoods, x / x.std(), rng.uniform(0.2, 1) * z, sigma=log_uniform(rng, 0.1, 1))


def wiggle_or_noise(rng, index):
    """A fast wave, about strong enough to pay for its scale. One mode follows it and the other calls it noise."""
    x, waves = rng.uniform(0, 1, n := rng.integers(40, 120)), rng.uniform(3, 5)
    eta = np.sqrt(np.expm1(rng.uniform(25, 60) / n) / 2) * np.sin(2 * np.pi * waves * x)
    return _curve(rng, index, ("gaussian", "lognormal", "laplace"), x, eta, k=14)


def wiggle_or_levels(rng, index):
    """x is constant within each level, so that either the smooth or the levels' effects can carry a curve."""
    codes = _balanced(rng, (10, 25), (3, 7))
    x = rng.uniform(0, 1, len(codes))[codes]
    eta = rng.uniform(0.4, 1) * np.sin(2 * np.pi * rng.uniform(1.5, 3) * x)
    eta += rng.choice([0, 0.15]) * rng.standard_normal(len(codes))[codes]
    parts = {"columns": {"g": codes}, "group_term": "(1 | g)", "sigma": log_uniform(rng, 0.1, 0.6)}
    return _curve(rng, index, ("gaussian", "poisson", "gaussian"), x, eta, **parts)


def rival_smooths(rng, index):
    """Two smooths of nearly the same column, either of which can carry the curve."""
    x = rng.uniform(-2, 2, rng.integers(60, 150))
    X, eta = np.column_stack([x, x + log_uniform(rng, 1e-3, 0.2) * rng.standard_normal(len(x))]), np.sin(2 * x)
    return _curve(rng, index, ("gaussian", "poisson", "gaussian"), X, eta, k=7, sigma=log_uniform(rng, 0.05, 0.7))


def _slab(slab_scale, slab_df):
    return f"{SLAB}(slab_scale={slab_scale:.3g}, slab_df={slab_df})"


def slab_conflict(rng, index):
    """A signal far beyond a narrow, firm slab. One mode widens the slab, and the other leaves the signal as noise."""
    n, likelihood = rng.integers(40, 150), ("gaussian", "logistic", "gaussian", "student_t", "lognormal")[index % 5]
    X, size, slab_scale = rng.standard_normal((n, 1 + index % 3)), rng.uniform(1.5, 4), log_uniform(rng, 0.005, 0.1)
    gain = 0.2 * n if likelihood == "logistic" else n / 2 * np.log1p(size**2)
    # Widening the slab costs about slab_df for each factor of e.
    costs = {df: df * (np.log(size / slab_scale / np.sqrt(df)) - 0.5) for df in range(2, 200)}
    target = gain + rng.uniform(-6, 6)
    slab_df = next((df for df, cost in costs.items() if cost > target), 100)
    eta, features = size * X[:, -1] * (1 if likelihood == "logistic" else 0.5), Features(likelihood, SLAB)
    return _built(rng, features, X, eta, {}, prior=_slab(slab_scale, slab_df))


def slab_separation(rng, index):
    """One column, or the sum of two, separates a binary response, so only the slab bounds the slopes."""
    X, features = rng.standard_normal((rng.integers(20, 100), 2 + index % 3)), Features(BINARY[index % 2], SLAB)
    parts = {"prior": _slab(*[(2, 4), (2, 4), (10, 4), (1, 20), (2, 2)][index % 5])}
    parts["standardize"] = ("length", "sd")[index // 2 % 2]
    return replace(_built(rng, features, X, 1e6 * (X[:, -1] + (index % 3 == 2) * X[:, 0]), {}, **parts), rows=())


def slab_pair(rng, index):
    """Only the difference of two near-duplicate columns matters, and it needs slopes far beyond the slab's scale."""
    likelihood, slab_df = ("gaussian", "poisson", "gaussian", "logistic")[index % 4], (4, 1, 8)[index % 3]
    n, gap = rng.integers(80, 200), log_uniform(rng, 1e-3, 5e-2)
    shared, difference = unit(rng.standard_normal((n, 2))).T * np.sqrt(n)
    information = {"gaussian": 4.0, "poisson": 3.5, "logistic": 0.15}[likelihood]
    gain = 2 * np.log(6 / gap) + slab_df * np.log(0.25 / gap) + rng.uniform(-3, 8)
    eta, X = np.sqrt(np.expm1(2 * gain / n) / information) * difference, [shared, shared + gap * difference]
    return _built(rng, Features(likelihood, SLAB), np.column_stack(X), eta, {}, prior=_slab(2, slab_df))


def slab_units(rng, index):
    """Columns in units from 0.01 to 100, and a factor, which are centred only or left as they are."""
    n, likelihood = rng.integers(40, 150), ("gaussian", "logistic", "poisson", "weibull", "gaussian")[index % 5]
    (X, eta), f = signal(rng, n, rng.integers(1, 4), 2 * plain_effect(likelihood)), level_codes(rng, n, 3, False)
    X = (X + rng.uniform(-3, 3, X.shape[1])) * 10 ** rng.uniform(-2, 2, X.shape[1])
    parts = {"terms": ["f"], "standardize": ("center", "none")[index % 2], "prior": _slab(rng.choice([0.3, 2]), 4)}
    return _built(rng, Features(likelihood, SLAB), X, eta + 0.4 * (f == 0), {"f": _LETTERS[f]}, **parts)


def random_features(rng, index):
    likelihood = LIKELIHOODS[index % len(LIKELIHOODS)]
    is_scaled, has_zeros = likelihood in WITH_SIGMA, inner_of(likelihood) != likelihood
    prior = one_of(rng, {SLAB: 5, "horseshoe": 3, "horseshoe+": 1, "lasso": 1, "ridge": 1, "normal": 1, "jzs": 1})
    smooth = one_of(rng, {"none": 1, "k=6": prior != "jzs"})
    has_another = prior == SLAB or smooth != "none"
    groups = one_of(rng, {"none": 3 * has_another, "intercepts": has_another, "line": 4, "factor": 1})
    is_correlated = groups in ("line", "factor")
    return Features(
        likelihood,
        prior,
        groups,
        one_of(rng, {"default": 3, "0.7": is_correlated, "1": is_correlated, "8": is_correlated}),
        smooth,
        one_of(rng, {"none": 6, "flat": likelihood not in BINARY, "normal": 1, "cauchy": 1}),
        one_of(rng, {"default": 5, "normal": 2, "cauchy": 2}),
        one_of(rng, {"none": 5, "right": 2 * is_scaled, "left": is_scaled, "interval": is_scaled}),
        one_of(rng, {"none": 5, "sigma": is_scaled, "zeros": 2 * has_zeros}),
        one_of(rng, {"none": 4, "offset": 2 * (likelihood not in BINARY), "weights": 2 * is_scaled}),
        one_of(rng, {"none": 6, "agrees": 1, "contradicted": 1, "order": 1}),
    )


def with_features(rng, features, n, levels=None):
    """A design of ordinary data. `n` is a multiple of 12, so that a factor is balanced."""
    options, columns, terms, size = options_of(rng, features), {}, [], plain_effect(features.likelihood)
    X, eta = signal(rng, n, rng.integers(1 + (features.own_prior != "none"), 3), size)
    last, sigma = f"x{X.shape[1] - 1}", np.full(n, rng.uniform(0.3, 0.9))
    codes = level_codes(rng, n, levels or rng.integers(5, n // 7 + 1), rng.random() < 0.5)
    if features.condition == "order" or features.groups == "factor":
        f = _within(rng, codes, 3)
        columns["f"], terms = _LETTERS[f], ["f"]
        eta += rng.choice([0, 0.3]) * (f - 1)
    if features.groups != "none":
        columns["g"], values = codes, _contrasts(f) if features.groups == "factor" else X[:, -1:]
        scales = size * np.append(rng.choice([0.5, 1.5]), [rng.choice([0, 1])] * values.shape[1])
        eta += _effects(rng, codes, values * (features.groups != "intercepts"), scales, rng.uniform(-1, 1))
    if features.correlation != "default":
        options["correlation"] = f"lkj(eta={features.correlation})"
    if features.smooth != "none":
        eta += rng.choice([0, 1.5]) * size * np.cos(2 * X[:, -1])
    group_term = {"none": "", "intercepts": "(1 | g)", "line": f"({last} | g)", "factor": "(f | g)"}[features.groups]
    parts = {"terms": terms, "group_term": group_term, "condition": condition_of(rng, features, last)}
    case = finished(rng, features, X, eta, sigma, columns, **parts, **options)
    return case if features.smooth == "none" else _smoothed(case, f"s({last}, {features.smooth})")


def ordinary(features, n):
    """The one design of `n` rows that these features name."""
    return with_features(np.random.default_rng(zlib.crc32(named(features).encode())), features, n)


def crossed(rng, index):
    """Ordinary data, with the likelihood, the priors, these three features and every other crossed at random."""
    return with_features(rng, random_features(rng, index), 12 * rng.integers(4, 9))


_COUNTS = {
    tight_correlation: 9,
    vanishing_scales: 8,
    few_levels: 10,
    uneven_levels: 6,
    constant_slopes: 6,
    extreme_eta: 12,
    sparse_binary: 6,
    factor_slopes: 10,
    many_terms: 6,
    two_groupings: 6,
    straight_smooth: 6,
    sharp_bump: 6,
    skewed_smooth: 6,
    wiggle_or_noise: 6,
    wiggle_or_levels: 6,
    rival_smooths: 6,
    slab_conflict: 12,
    slab_separation: 8,
    slab_pair: 8,
    slab_units: 6,
    crossed: 4 * len(LIKELIHOODS),
}
KINDS = {draw.__name__: draw for draw in _COUNTS}
designs, design = partial(keys_of, _COUNTS), partial(drawn, KINDS)
