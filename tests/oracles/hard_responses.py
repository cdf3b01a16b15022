"""Random designs for positive, bounded, ordered, censored and zero-heavy responses, second formulas and known errors.

Each is a function of its kind and index alone. The kind `crossed` draws its features independently, where they can go
together, and each of the others holds one difficulty.
"""

import zlib
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import expit, gammaln

from tests.oracles.crossed import Crossed, level_codes, log_uniform, one_of
from tests.oracles.glm import log_size
from tests.oracles.hard import unit
from tests.oracles.responses import ON_LOGS, WITH_SIGMA

ORDINAL = ("ordinal(link=logit)", "ordinal(link=probit)")
BINARY = ("logistic", "probit")
INFLATED = ("zero_inflated(poisson)", "zero_inflated(negbin)")
HURDLES = ("hurdle(poisson)", "hurdle(negbin)", "hurdle(lognormal)", "hurdle(gamma)")
KNOWN_ERRORS = "known errors"
LIKELIHOODS = (*WITH_SIGMA, "beta", *ORDINAL, *INFLATED, *HURDLES, KNOWN_ERRORS)
# Seven is prime to the lengths of the other cycles, so every prior meets every likelihood.
PRIORS = ("horseshoe", "horseshoe+", "lasso", "ridge", "normal(sd=5)", "horseshoe", "jzs")
_INVERSE_GAMMA = "inverse_gamma(shape=1, scale=0.15)"
_MOST_TRIES = 1000


class Features(NamedTuple):
    likelihood: str
    prior: str
    own_prior: str = "none"
    other_priors: str = "default"
    groups: str = "none"
    censoring: str = "none"
    second: str = "none"
    by_row: str = "none"
    condition: str = "none"


def inner_of(likelihood):
    return likelihood.partition("(")[2][:-1] if likelihood in (*INFLATED, *HURDLES) else likelihood


def simulated(rng, likelihood, eta, *, sigma=0.5, size=4.0, log_odds=-0.8, shares=(1, 2, 3, 2, 1)):
    """A response. An ordinal one has about these `shares` of its categories, and each at least once."""
    n, inner = len(eta), inner_of(likelihood)
    if likelihood in BINARY:
        return 1 * (eta > (rng.logistic(size=n) if likelihood == "logistic" else rng.standard_normal(n) * 1.6))
    if likelihood in ORDINAL:
        latent = eta + (rng.logistic(size=n) if "logit" in likelihood else rng.standard_normal(n))
        counts = 1 + rng.multinomial(n - len(shares), np.divide(shares, np.sum(shares)))
        return np.repeat(1 + np.arange(len(shares)), counts)[latent.argsort().argsort()]
    if inner == "beta":
        return rng.beta(size * expit(eta), size * expit(-eta)).clip(1e-12, 1 - 1e-12)
    if inner == "gamma":
        y = np.exp(eta) * rng.gamma(sigma**-2, sigma**2, n)
    elif inner in WITH_SIGMA:
        noises = {
            "student_t": rng.standard_t(5, n),
            "laplace": rng.laplace(size=n),
            "weibull": np.log(rng.exponential(size=n)),
            "loglogistic": rng.logistic(size=n),
        }
        y = eta + sigma * noises.get(inner, rng.standard_normal(n))
        y = np.exp(y) if inner in ON_LOGS else y
    else:
        tries = (200 if likelihood in HURDLES else 1, n)
        counts = rng.poisson(np.exp(eta) * (rng.gamma(size, 1 / size, tries) if inner == "negbin" else np.ones(tries)))
        y = np.maximum(counts[(counts > 0).argmax(axis=0), np.arange(n)], likelihood in HURDLES)
    return y if inner == likelihood else y * (rng.logistic(size=n) > log_odds)


def censored(rng, y, kind, share):
    """The response as written, and its columns. About this `share` of the rows is censored; five or more are not."""
    n = len(y)
    share = min(share, 1 - 5 / n)
    if kind == "interval":
        edges = np.concatenate([[np.nan], np.quantile(y, np.sort(rng.uniform(0.05, 0.95, 6))), [np.nan]])
        cell, is_exact = np.searchsorted(edges[1:-1], y), rng.permutation(n) >= share * n
        ends = {"lower": np.where(is_exact, y, edges[cell]), "upper": np.where(is_exact, y, edges[cell + 1])}
        return 'Surv(lower, upper, type="interval2")', ends
    side = 1 if kind == "right" else -1
    # One limit for all rows, as at the end of a trial, and a third of the censored rows lost before it.
    limit = np.quantile(side * y, 1 - share)
    is_event = side * y <= limit
    recorded = np.where(rng.random(n) < 1 / 3, rng.choice(side * y[is_event], n), limit)
    columns = {"y": np.where(is_event, y, side * recorded), "event": 1 * is_event}
    return "Surv(y, event)" if kind == "right" else 'Surv(y, event, type="left")', columns


def case_of(features, X, columns, *, terms=(), group_term="", condition="", response="y", second="", **options):
    data = pd.DataFrame(X).add_prefix("x")
    is_known = features.likelihood == KNOWN_ERRORS
    options |= {"standard_errors": "se"} if is_known else {"likelihood": features.likelihood}
    options = {"prior": features.prior} | options
    terms, data = (*data.columns, *terms), pd.concat([data, pd.DataFrame(columns)], axis=1)
    return Crossed(features, terms, group_term, condition, data, options, (), (), response, second)


def signal(rng, n, p, size):
    """Correlated columns, and a signal in which the last always has a positive part."""
    X = rng.standard_normal((n, p)) + rng.uniform(0, 1) * rng.standard_normal((n, 1))
    slopes = size * rng.uniform(0.3, 1, p) * np.append(rng.choice([-1, 0, 0, 1], p - 1), 1)
    return X, X @ slopes


def zeros_and_spread(rng, index):
    """Low counts with up to three large ones, so that inflation and overdispersion trade off along a bent ridge."""
    n = rng.integers(40, 300)
    X, eta = signal(rng, n, rng.integers(1, 3), 0.3)
    size, log_odds = [(0.25, -9), (1, -0.8), (50, 0.4)][index % 3]
    y = simulated(rng, INFLATED[1], eta + rng.uniform(-0.5, 1.2), size=size, log_odds=log_odds)
    odd = rng.choice(n, rng.integers(0, 4), replace=False)
    y[odd] = rng.integers(8, 40, len(odd))
    X[odd, -1] += rng.choice([0, 3])
    return case_of(Features(INFLATED[1], PRIORS[index % 7]), X, {"y": y})


def _has_two_modes(x, y):
    """Whether climbs from inflation and from overdispersion end far apart in both pi and h, and at like heights."""

    def cost(point):
        intercept, slope, log_h, log_odds = point
        odds, h = intercept + slope * x - log_h, np.exp(log_h)
        rows = gammaln(y + h) - gammaln(h) + y * odds - (y + h) * np.logaddexp(0, odds)
        rows = np.where(y == 0, np.logaddexp(rows, log_odds), rows)
        log_prior = log_size(log_h) + log_odds - intercept**2 / 200 - np.log1p(slope**2 * len(x) / 4)
        return (len(y) + 2) * np.logaddexp(0, log_odds) - rows.sum() - log_prior

    bounds = [(-9, 9), (-9, 9), (-6, 10), (-10, 5)]
    one, other = (minimize(cost, start, bounds=bounds) for start in ([1, 1, 3, 0], [0, -1.5, -1.5, -4]))
    return (one.x - other.x)[2:].min() > 1 and abs(one.fun - other.fun) < 4


def zeros_or_spread(rng, index, rows=(50, 200)):
    """Zeros where the other counts are highest. Inflation and overdispersion each have a mode, with unlike slopes."""
    for _ in range(_MOST_TRIES):
        x = np.round(2 * rng.standard_normal(rng.integers(*rows))) / 2
        eta, log_odds = (
            rng.uniform(1, 2.5) + rng.uniform(0.2, 1) * x,
            rng.uniform(2.5, 6) * (x - rng.uniform(-1.2, 0.2)),
        )
        y = simulated(rng, INFLATED[1], eta, size=log_uniform(rng, 4, 50), log_odds=log_odds)
        if _has_two_modes(x, y):
            return case_of(Features(INFLATED[1], PRIORS[index % 7]), x[:, None], {"y": y})
    raise ArithmeticError(f"None of {_MOST_TRIES} responses drawn for design {index} has two modes.")


def zeros_or_spread_apart(rng, index):
    """The same with 400 to 800 rows, so that a deep valley lies between the two modes."""
    return zeros_or_spread(rng, index, (400, 801))


def zeros_or_slope(rng, index):
    """Zeros at one end of a column that is in both formulas, so that either formula can explain them."""
    n, likelihood = rng.integers(50, 200), INFLATED[index % 2]
    x = 1.0 * (rng.random(n) < rng.uniform(0.15, 0.5)) if index // 2 % 2 else rng.standard_normal(n)
    is_far = x >= (1 if index // 2 % 2 else np.quantile(x, rng.uniform(0.4, 0.8)))
    y = simulated(rng, likelihood, np.full(n, rng.uniform(0, 2)), log_odds=np.where(is_far, rng.uniform(2.5, 6), -1.5))
    features = Features(likelihood, PRIORS[index % 7], second="zeros")
    return case_of(features, x[:, None], {"y": y}, second="; zeros ~ x0")


def zeros_or_levels(rng, index):
    """Levels that hold only zeros, which either inflation or a large group scale can explain."""
    likelihood, levels, rows = INFLATED[index % 2], rng.integers(10, 25), rng.integers(2, 6)
    g = np.arange(levels * rows) % levels
    X, eta = signal(rng, len(g), 1, 0.3)
    y = simulated(rng, likelihood, eta + rng.uniform(1, 3), size=10, log_odds=rng.uniform(-3.5, -1.5))
    y[g < levels * rng.uniform(0.1, 0.4)] = 0
    features = Features(likelihood, PRIORS[index % 7], groups="intercepts")
    return case_of(features, X, {"y": y, "g": g}, group_term="(1 | g)")


def heavy_censoring(rng, index):
    """From 75% to 97% of the rows are censored, on the right, on the left or in intervals."""
    n, likelihood = rng.integers(60, 300), WITH_SIGMA[index % 7]
    kind = ("right", "left", "right", "interval")[index % 4]
    X, eta = signal(rng, n, rng.integers(1, 4), rng.choice([0.2, 0.7]))
    y = simulated(rng, likelihood, eta + rng.uniform(-2, 5), sigma=rng.uniform(0.4, 1.2))
    response, columns = censored(rng, y, kind, rng.uniform(0.75, 0.97))
    return case_of(Features(likelihood, rng.choice(PRIORS).item(), censoring=kind), X, columns, response=response)


def rare_categories(rng, index):
    """One or two categories hold nearly all the rows, and the others one to three each."""
    n, likelihood, count = rng.integers(40, 300), ORDINAL[index % 2], rng.integers(3, 8)
    X, eta = signal(rng, n, rng.integers(1, 4), rng.choice([0.4, 2]))
    shares = np.where(rng.permutation(count) < rng.integers(1, 3), n, 0.5)
    return case_of(Features(likelihood, PRIORS[index % 7]), X, {"y": simulated(rng, likelihood, eta, shares=shares)})


def many_categories(rng, index):
    """From 10 to 20 categories, with as few as three rows for each."""
    likelihood, count = ORDINAL[index % 2], rng.integers(10, 21)
    X, eta = signal(rng, count * rng.integers(3, 12), rng.integers(1, 3), rng.choice([0.4, 2]))
    y = simulated(rng, likelihood, eta, shares=rng.gamma(3, size=count))
    return case_of(Features(likelihood, PRIORS[index % 7]), X, {"y": y})


def rated_levels(rng, index):
    """Ratings with 30 to 80 rows for each of a few levels, so that the cutpoints and the effects must move together."""
    likelihood, levels = ORDINAL[index % 2], rng.integers(3, 8)
    g = np.arange(levels * rng.integers(30, 81)) % levels
    X, eta = signal(rng, len(g), 1, 0.4)
    y = simulated(rng, likelihood, eta + rng.choice([0.5, 1.5, 3]) * rng.standard_normal(levels)[g])
    features = Features(likelihood, PRIORS[index % 7], groups="intercepts")
    return case_of(features, X, {"y": y, "g": g}, group_term="(1 | g)")


def skewed_gamma(rng, index):
    """A shape from 0.03 to 0.4, so that the response spans up to a hundred powers of ten."""
    likelihood = ("gamma", "gamma", "hurdle(gamma)")[index % 3]
    X, eta = signal(rng, rng.integers(40, 250), rng.integers(1, 4), rng.choice([0.5, 2]))
    y = simulated(rng, likelihood, eta + rng.uniform(-3, 8), sigma=log_uniform(rng, 0.03, 0.4) ** -0.5)
    return case_of(Features(likelihood, PRIORS[index % 7]), X, {"y": y})


def weibull_outliers(rng, index):
    """One to three times that are 8 to 60 scales too long or too short; in half of the designs, at rows of leverage."""
    n, sigma = rng.integers(40, 200), log_uniform(rng, 0.05, 0.6)
    X, eta = signal(rng, n, rng.integers(1, 4), 2 * sigma)
    odd = rng.choice(n, rng.integers(1, 4), replace=False)
    eta[odd] += (1, 1, -1)[index % 3] * sigma * log_uniform(rng, 8, 60)
    X[odd, -1] += index % 2 * rng.choice([-1, 1]) * log_uniform(rng, 4, 100)
    return case_of(Features("weibull", PRIORS[index % 7]), X, {"y": simulated(rng, "weibull", eta + 3, sigma=sigma)})


def unequal_variances(rng, index):
    """Scales that differ by a factor of 10 to 1,000, between two or three levels or along a column."""
    n, ratio = rng.integers(24, 150), log_uniform(rng, 10, 1000)
    likelihood = ("gaussian", "student_t", "lognormal", "gaussian", "weibull")[index % 5]
    codes = level_codes(rng, n, rng.integers(2, 4), False)
    X, eta = signal(rng, n, 1, 1.0)
    along = (X[:, 0] - X.min()) / np.ptp(X) if index % 3 == 2 else codes / codes.max()
    sigma = 2 * ratio ** (along - 1)
    y = simulated(rng, likelihood, eta * rng.choice([0, 2 / ratio]) + rng.choice([0, 2]) * (codes == 1), sigma=sigma)
    columns, second = {"y": y, "f": np.array(list("abc"))[codes]}, "; sigma ~ " + ("x0" if index % 3 == 2 else "f")
    return case_of(Features(likelihood, PRIORS[index % 7], second="sigma"), X, columns, terms=["f"], second=second)


def one_mean_for_all(rng, index):
    """The null model of Welch's test, on levels that lie far apart. The common mean has a mode at each level's."""
    likelihood, levels = ("gaussian", "lognormal", "student_t", "gamma", "weibull")[index % 5], 2 + (index % 3 == 2)
    codes = level_codes(rng, levels * rng.integers(15, 80), levels, True)
    eta, sigma = 0.2 * log_uniform(rng, 3, 15) * codes, 0.2 * np.exp(rng.normal(0, 0.05, levels))[codes]
    columns = {"y": simulated(rng, likelihood, eta, sigma=sigma), "f": np.array(list("abc"))[codes]}
    features = Features(likelihood, "horseshoe", second="sigma")
    return case_of(features, np.zeros((len(codes), 0)), columns, second="; sigma ~ f")


def extreme_beta(rng, index):
    """Proportions that pile up at both ends, or at one, or that have a precision of up to 100,000."""
    X, eta = signal(rng, rng.integers(30, 200), rng.integers(1, 4), 0.5)
    base, size = [(0, rng.uniform(0.3, 1)), (-5, rng.uniform(20, 100)), (1, log_uniform(rng, 1e3, 1e5))][index % 3]
    return case_of(Features("beta", PRIORS[index % 7]), X, {"y": simulated(rng, "beta", eta + base, size=size)})


def uneven_studies(rng, index):
    """A meta-analysis of 3 to 40 studies whose errors span up to a factor of 300, perhaps with an outlier."""
    n = int(log_uniform(rng, 3, 41))
    se = 0.5 / log_uniform(rng, 3, 300) ** rng.random(n)
    y = rng.choice([0, 0.4]) + rng.choice([0, 0.05, 0.5]) * rng.standard_normal(n) + se * rng.standard_normal(n)
    y[0] += rng.choice([0, 0, 8]) * se[0]
    intercept, condition = ("cauchy(scale=0.707)", "normal(sd=1)", "flat")[index % 3], ""
    if intercept != "flat" and index % 2:
        condition = f"intercept {rng.choice(['>', '<'])} 0"
    features = Features(KNOWN_ERRORS, "horseshoe", "none", intercept, "rows", condition="sign" if condition else "none")
    options = {"intercept": intercept, "groups": rng.choice(["half_cauchy(scale=0.5)", _INVERSE_GAMMA]).item()}
    columns = {"y": y, "se": se, "g": range(n)}
    return case_of(features, np.zeros((n, 0)), columns, group_term="(1 | g)", condition=condition, **options)


def hidden_pair(rng, index):
    """Only the difference of two near-duplicate columns matters, and its mode often competes with that of no effect."""
    likelihood = (*ON_LOGS, "beta", *ORDINAL, *INFLATED, *HURDLES[:2])[index % 11]
    n, gap = rng.integers(80, 200), log_uniform(rng, 1e-4, 1e-2)
    shared, difference = unit(rng.standard_normal((n, 2))).T * np.sqrt(n)
    # Roughly what one row tells of eta.
    information = {"loglogistic": 1.3, "beta": 1.2, ORDINAL[0]: 0.3, ORDINAL[1]: 0.9}.get(likelihood, 4.0)
    information = {"poisson": 1.8, "negbin": 1.0}.get(inner_of(likelihood), information)
    gain = 2 * np.log(6 / gap) + (rng.uniform(0, 6) if rng.random() < 0.65 else log_uniform(rng, 8, 40))
    eta = np.sqrt(np.expm1(2 * gain / n) / information) * difference + (likelihood != "beta")
    X = np.column_stack([shared, shared + gap * difference])
    return case_of(Features(likelihood, PRIORS[index % 4]), X, {"y": simulated(rng, likelihood, eta)})


def _features(rng, index):
    likelihood = LIKELIHOODS[index % len(LIKELIHOODS)]
    is_scaled, is_known = likelihood in WITH_SIGMA, likelihood == KNOWN_ERRORS
    censoring = one_of(rng, {"none": 4, "right": 3 * is_scaled, "left": is_scaled, "interval": 1.5 * is_scaled})
    # The Gaussian, Student-t and Laplace responses are here for what censoring and a second formula add to them.
    needs_one = is_scaled and likelihood not in ON_LOGS and censoring == "none"
    has_sigma, has_zeros = inner_of(likelihood) in WITH_SIGMA, inner_of(likelihood) != likelihood
    seconds = {"none": 3 * (not needs_one), "sigma": has_sigma, "zeros": 2 * has_zeros, "both": has_sigma * has_zeros}
    priors = {"horseshoe": 4, "horseshoe+": 1, "lasso": 1, "ridge": 1, "normal": 1, "jzs": 1.5 * (not is_known)}
    return Features(
        likelihood,
        one_of(rng, priors),
        one_of(rng, {"none": 6, "flat": 1, "normal": 1, "cauchy": 1}),
        one_of(rng, {"default": 5, "normal": 2, "cauchy": 2}),
        one_of(rng, {"none": 5, "intercepts": 3.5, "slopes": 1, "rows": 6 * is_known}),
        censoring,
        one_of(rng, seconds),
        one_of(rng, {"none": 4, "offset": 2, "weights": 2 * is_scaled}),
        one_of(rng, {"none": 6, "agrees": 1, "contradicted": 1, "order": 1}),
    )


def options_of(rng, features):
    """With `other_priors`, the intercept, the noise, the group scales and the second formulas all leave the default."""
    options = {}
    if features.prior == "normal":
        options |= {"prior": "normal(sd=0.7)", "standardize": "sd"}
    elif features.prior != "jzs" and rng.random() < 0.25:
        options |= {"prior": f"{features.prior}({rng.choice(['scale', 'tau'])}=0.3)", "standardize": "sd"}
    if features.own_prior != "none":
        spelt = {"flat": "flat", "normal": "normal(sd=0.5)", "cauchy": "cauchy(scale=0.5)"}[features.own_prior]
        options["term_priors"] = {"x0": spelt}
    if features.other_priors != "default":
        is_normal = features.other_priors == "normal"
        if features.likelihood not in ORDINAL:
            options["intercept"] = "normal(sd=3)" if is_normal else "cauchy(scale=2)"
        if inner_of(features.likelihood) in WITH_SIGMA:
            options["noise"] = "inverse_gamma(shape=2, scale=1)" if is_normal else "half_cauchy(scale=2)"
        if features.groups != "none":
            options["groups"] = _INVERSE_GAMMA if is_normal else "half_cauchy(scale=0.5)"
        if features.second != "none":
            options["auxiliary"] = f"normal(sd={0.25 if is_normal else 2})"
    return options


def with_features(rng, features, n):
    """A design of ordinary data. `n` is a multiple of 12, so that a factor is balanced."""
    options, columns, terms = options_of(rng, features), {}, []
    X, eta = signal(rng, n, rng.integers(1 + (features.own_prior != "none"), 4), plain_effect(features.likelihood))
    last, sigma = f"x{X.shape[1] - 1}", np.full(n, rng.uniform(0.3, 0.9))
    if features.condition == "order" or rng.random() < 0.3:
        codes = level_codes(rng, n, 3, True)
        columns["f"], terms = np.array(list("abc"))[codes], ["f"]
        eta += rng.choice([0, 0.3]) * (codes - 1)
    condition = condition_of(rng, features, last)
    if features.groups != "none":
        levels = rng.integers(4, max(n // 6, 4) + 1)
        columns["g"] = g = np.arange(n) if features.groups == "rows" else level_codes(rng, n, levels, False)
        eta += rng.choice([0, 0.25, 0.6]) * rng.standard_normal(n)[g]
        eta += (features.groups == "slopes") * rng.choice([0, 0.25]) * rng.standard_normal(n)[g] * X[:, -1]
    group_term = {"none": "", "slopes": f"({last} || g)"}.get(features.groups, "(1 | g)")
    parts = {"terms": terms, "group_term": group_term, "condition": condition}
    return finished(rng, features, X, eta, sigma, columns, **parts, **options)


def plain_effect(likelihood):
    """An effect of this size is plain to see, and leaves a discrete response unsaturated."""
    return 0.8 if likelihood in (*ORDINAL, *BINARY) else 0.35


def condition_of(rng, features, term):
    if features.condition == "order":
        return " < ".join(f"f[{letter}]" for letter in rng.choice(["abc", "abc", "cba", "bac"]).item())
    return "" if features.condition == "none" else f"{term} {'>' if features.condition == 'agrees' else '<'} 0"


def finished(rng, features, X, eta, sigma, columns, terms, **options):
    """The design, once it has its offset or weights, its second formulas, its response and its censoring."""
    likelihood, n, last = features.likelihood, len(X), f"x{X.shape[1] - 1}"
    if features.by_row == "offset":
        columns["o"], options["offset"] = rng.normal(0.3, 0.5, n), "o"
        eta += columns["o"]
    elif features.by_row == "weights":
        columns["w"], options["weights"] = np.exp(rng.normal(2, 0.7, n)), "w"
        sigma /= np.sqrt(columns["w"] / columns["w"].mean())
    second, log_odds = "", rng.uniform(-1.5, 0.3)
    if features.second in ("sigma", "both"):
        second, sigma = f"; sigma ~ {' + '.join(['x0', *terms])}", sigma * np.exp(rng.choice([0, 0.3]) * X[:, 0])
    if features.second in ("zeros", "both"):
        columns["z"] = rng.standard_normal(n)
        second, log_odds = f"{second}; zeros ~ z + {last}", log_odds + rng.choice([0, 1]) * columns["z"]

    eta += rng.uniform(-1, 1) if likelihood in ("beta", *BINARY) else rng.uniform(0.5, 2)
    if likelihood == KNOWN_ERRORS:
        columns["se"] = sigma * np.exp(rng.normal(0, 0.5, n))
        y = simulated(rng, "gaussian", eta, sigma=columns["se"])
    else:
        shape = {"size": log_uniform(rng, 2, 20), "shares": rng.gamma(4, size=rng.integers(3, 8))}
        y = simulated(rng, likelihood, eta, sigma=sigma, log_odds=log_odds, **shape)
    response, observed = "y", {"y": y}
    if features.censoring != "none":
        response, observed = censored(rng, y, features.censoring, rng.uniform(0.15, 0.6))
    parts = {"terms": terms, "response": response, "second": second}
    return case_of(features, X + rng.uniform(-2, 2, X.shape[1]), columns | observed, **parts, **options)


def named(features):
    further = [f"{key}: {value}" for key, value in features._asdict().items() if value not in ("none", "default")]
    return ", ".join([*features[:2], *further[2:]])


def ordinary(features, n):
    """The one design of `n` rows that these features name."""
    return with_features(np.random.default_rng(zlib.crc32(named(features).encode())), features, n)


def crossed(rng, index):
    """Ordinary data, with the likelihood, the priors and every other feature of a model crossed at random."""
    features = _features(rng, index)
    return with_features(rng, features, 12 * rng.integers(*(2, 5) if features.groups == "rows" else (4, 11)))


def keys_of(counts, kinds=None, indices=None):
    """The (kind, index) of a study's designs, or of those with these indices, which may be any."""
    by_name = {draw.__name__: range(count) if indices is None else indices for draw, count in counts.items()}
    return [(kind, index) for kind in (by_name if kinds is None else kinds) for index in by_name[kind]]


def drawn(kinds, kind, index):
    return kinds[kind](np.random.default_rng([zlib.crc32(kind.encode()), index]), index)


_COUNTS = {
    zeros_and_spread: 7,
    zeros_or_spread: 14,
    zeros_or_spread_apart: 7,
    zeros_or_slope: 14,
    zeros_or_levels: 7,
    heavy_censoring: 14,
    rare_categories: 7,
    many_categories: 7,
    rated_levels: 7,
    skewed_gamma: 9,
    weibull_outliers: 12,
    unequal_variances: 15,
    one_mean_for_all: 10,
    extreme_beta: 6,
    uneven_studies: 12,
    hidden_pair: 11,
    crossed: 9 * len(LIKELIHOODS),
}
KINDS = {draw.__name__: draw for draw in _COUNTS}
designs, design = partial(keys_of, _COUNTS), partial(drawn, KINDS)
