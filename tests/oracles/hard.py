"""Random designs whose posteriors have a mode that is easy to miss, each a function of its kind and index alone.

A signal is sized so that its gain in log likelihood exceeds a rough reckoning of its prior cost by a random lead. Most
leads are near zero, where two modes share the mass; with the others the hidden mode has it all.
"""

import zlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, ndtr

from tests.oracles.importance import sampled_log_evidence
from tests.oracles.paired import paired_log_evidence
from tests.oracles.scales import grid_log_evidence, refined

LOCAL = ("horseshoe", "horseshoe+", "lasso")
# Seven is prime to the lengths of the other cycles, so every prior meets every likelihood.
PRIORS = ("horseshoe", "horseshoe+", "lasso", "ridge", "normal", "horseshoe", "ridge")
DISCRETE = ("logistic", "poisson", "probit", "negbin")


class Spec(NamedTuple):
    """A prior or a likelihood."""

    name: str
    settings: dict[str, float]

    def __str__(self):
        listed = ",".join(f"{key}={value:g}" for key, value in self.settings.items())
        return f"{self.name}({listed})" if listed else self.name


def _spec(name, **settings):
    return Spec(name, {key: float(f"{value:.3g}") for key, value in settings.items()})


GAUSSIAN = _spec("gaussian")


@dataclass(frozen=True, eq=False)
class Design:
    """`chibhs.evidence(formula, data, **options)` should agree with `answer()`."""

    X: np.ndarray
    y: np.ndarray
    prior: Spec
    likelihood: Spec = GAUSSIAN
    powers: bool = False  # The columns are x, x^2, ..., and the formula says so.

    @property
    def data(self):
        return pd.DataFrame(self.X[:, :1] if self.powers else self.X).add_prefix("x").assign(y=self.y)

    @property
    def formula(self):
        if self.powers:
            return "y ~ x0" + "".join(f" + I(x0^{power})" for power in range(2, self.X.shape[1] + 1))
        return "y ~ ."

    @property
    def options(self):
        return {"prior": str(self.prior), "likelihood": str(self.likelihood)}

    def answer(self):
        X, (prior, settings) = unit(self.X), self.prior
        if self.likelihood != GAUSSIAN:
            # A seed of its own, or the answers of all designs would share their luck.
            seed = zlib.crc32(self.X.round(3).tobytes())
            return sampled_log_evidence(
                X, self.y, self.likelihood.name, prior, seed=seed, **settings, **self.likelihood.settings
            )
        if prior in LOCAL and X.shape[1] > 4:
            return refined(lambda fineness: paired_log_evidence(X, self.y, prior, fineness=fineness, **settings))
        return grid_log_evidence(X, self.y, prior, **settings)


def unit(X):
    X = X - X.mean(axis=0)
    return X / np.linalg.norm(X, axis=0)


def _log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _lead(rng):
    return rng.uniform(-3, 3) if rng.random() < 0.65 else _log_uniform(rng, 8, 80)


def _crossing(f, low, high):
    """Where f turns positive, or the nearer end if it does not; by bisection in logs, since f may jump."""
    for _ in range(14):
        middle = np.sqrt(low * high)
        low, high = (low, middle) if f(middle) > 0 else (middle, high)
    return high


def _basis(rng, n, count):
    """Centred orthonormal columns."""
    return np.linalg.qr(unit(rng.standard_normal((n, count))))[0]


def _in_units(rng, X):
    """The columns with origins and units of their own."""
    p = X.shape[1]
    return (X * np.sqrt(len(X)) + rng.uniform(-5, 5, p)) * 10 ** rng.uniform(-1, 2, p)


def _prior(name, sd):
    return _spec(name, sd=sd) if name == "normal" else _spec(name)


def _gaussian(rng, X, direction, name, *, rest=0.0, involved=slice(None), **settings):
    """y and the prior, for a signal along a unit `direction` that the `involved` columns span."""
    n, lead, sigma, X = len(X), _lead(rng), _log_uniform(rng, 0.1, 10), unit(X)
    slope = np.linalg.norm(np.linalg.lstsq(X[:, involved], direction, rcond=1e-12)[0])
    # The horseshoes can widen a few scales alone, where the other priors must widen them all.
    singular = np.linalg.svd(X[:, involved] if name.startswith("horseshoe") else X, compute_uv=False)
    prior_scale = min(settings.values(), default=1.0)

    def gain(z):
        return n / 2 * np.log1p(z**2 / n)

    def cost(z):
        return np.log(z * slope / prior_scale) + np.log1p((z * slope * singular) ** 2).sum() / 2

    if name == "normal":  # In its other mode sigma grows to take in the signal.
        z = np.sqrt(n) * rng.uniform(4, 10)
        prior = _spec(name, sd=sigma * z * slope / np.sqrt(2 * max(gain(z) - n / 2 * 0.1 - lead, n / 4)))
    else:
        z, prior = _crossing(lambda z: gain(z) - cost(z) - lead, 3, 100), _spec(name, **settings)
    noise = rng.standard_normal(n)
    noise -= direction * (direction @ noise)
    return sigma * (rng.uniform(-5, 5) + z * direction + rest + noise), prior


def pair(rng, index):
    """Only the difference of two near-duplicate columns matters; up to two more columns are correlated with them."""
    n, others = int(_log_uniform(rng, 40, 500)), index % 3
    basis = _basis(rng, n, 2 + others)
    X = np.column_stack([basis[:, 0], basis[:, 0] + _log_uniform(rng, 3e-5, 1e-2) * basis[:, 1]])
    X = _in_units(rng, np.column_stack([X, basis[:, 2:] + rng.uniform(-1, 1, others) * basis[:, :1]]))
    rest = basis[:, 2:] @ rng.normal(0, 2, others)
    return Design(X, *_gaussian(rng, X, basis[:, 1], PRIORS[index % 7], rest=rest, involved=slice(2)))


def dependent(rng, index):
    """A total and its two or three parts, which nearly add up; the discrepancy matters. No two columns are alike."""
    n, parts = int(_log_uniform(rng, 50, 400)), 2 + index % 2
    basis = _basis(rng, n, parts + 1)
    X = basis[:, 1:] + rng.uniform(-0.4, 0.4, parts) * basis[:, 1:2]
    total = X @ rng.uniform(0.6, 1.4, parts) + _log_uniform(rng, 1e-4, 2e-2) * basis[:, 0]
    X = _in_units(rng, rng.permutation(np.column_stack([X, total]), axis=1))
    return Design(X, *_gaussian(rng, X, basis[:, 0], PRIORS[index % 7]))


def polynomial(rng, index):
    """A raw quadratic or cubic in a variable that is far from zero, as years are. The highest power matters."""
    n, degree, span = int(_log_uniform(rng, 50, 300)), 2 + index % 2, rng.integers(8, 40)
    x = np.round(span * _log_uniform(rng, 3, 200 if degree == 2 else 40)) + rng.integers(0, span, n)
    X = x[:, None] ** np.arange(1, degree + 1)
    basis = np.linalg.qr(np.vander(x - x.mean(), degree + 1, increasing=True))[0]
    rest = rng.choice([0, 4]) * basis[:, 1]
    return Design(X, *_gaussian(rng, X, basis[:, -1], PRIORS[index % 7], rest=rest), powers=True)


def _among_pairs(rng, n, correlations, name, gap):
    """One near-duplicate pair among orthogonal pairs with these correlations, of which up to three matter too."""
    sines = np.append(gap, np.sqrt(1 - correlations**2))
    basis = _basis(rng, n, sines.size + np.count_nonzero(sines))
    first, across = basis[:, : sines.size], np.zeros((n, sines.size))
    across[:, sines > 0] = basis[:, sines.size :]
    X = np.column_stack([first, np.sqrt(1 - sines**2) * first + sines * across])
    signals = rng.integers(0, 4)
    rest = first[:, 1 : 1 + signals] @ rng.uniform(3, 7, signals)
    y, prior = _gaussian(rng, X, across[:, 0], name, rest=rest, involved=[0, sines.size])
    return Design(_in_units(rng, rng.permutation(X, axis=1)), y, prior)


def hidden_pair(rng, index):
    """A near-duplicate pair among 6 to 40 other columns."""
    name = PRIORS[index % 7]
    pairs = rng.integers(3, 21 if name.startswith("horseshoe") else 7)
    correlations = np.full(pairs, rng.choice([0, 0.5, 0.8, 0.95]))
    return _among_pairs(rng, rng.integers(80, 200), correlations, name, _log_uniform(rng, 2e-4, 2e-2))


def wide(rng, index):
    """The same with p > n. Quadrature needs orthogonal pairs, so every other column comes twice."""
    n, name = rng.integers(30, 60), ("horseshoe", "horseshoe+", "horseshoe", "lasso", "ridge")[index % 5]
    pairs = rng.integers(n // 2 + 1, 2 * n // 3)
    gap = _log_uniform(rng, 1e-3, 3e-2) if name.startswith("horseshoe") else rng.uniform(0.05, 0.3)
    return _among_pairs(rng, n, np.ones(pairs), name, gap)


def _student_fit(X, y, df, weights):
    """The log likelihood at the mode that reweighting reaches from these weights."""
    design = np.column_stack([np.ones(len(y)), X])
    for _ in range(25):
        weighted = design.T * weights
        residual = y - design @ np.linalg.solve(weighted @ design, weighted @ y)
        variance = np.mean(weights * residual**2)
        weights = (df + 1) / (df + residual**2 / variance)
    return stats.t.logpdf(residual, df, scale=np.sqrt(variance)).sum()


def _robust(rng, index, n, bad, distance):
    """The first `bad` rows have their first predictor moved by about `distance`, and keep their responses."""
    name, df, lead = PRIORS[index % 7], (5, 2, 5, 1, 3)[index % 5], _lead(rng)
    likelihood = _spec("laplace") if index % 5 == 2 else _spec("student_t", df=df)
    clean = rng.standard_normal((n, rng.integers(1, 3 if name in LOCAL else 4)))
    noise = rng.laplace(size=n) if likelihood.name == "laplace" else rng.standard_t(df, n)
    noise += clean[:, 1:] @ rng.normal(0, 0.4, clean.shape[1] - 1)
    X = clean.copy()
    X[:bad, 0] += distance
    length = np.linalg.norm(X[:, 0] - X[:, 0].mean())

    def excess(slope):
        y = slope * clean[:, 0] + noise
        gain = _student_fit(X, y, df, 1.0 * (np.arange(n) >= bad)) - _student_fit(X, y, df, np.ones(n))
        return gain - (0 if name == "normal" else np.log(slope**2 * length * np.sqrt(n))) - lead * (gain > 0.1) - 0.1

    slope, sigma, order = _crossing(excess, 0.5, 50), _log_uniform(rng, 0.1, 10), rng.permutation(n)
    y = sigma * (rng.uniform(-5, 5) + slope * clean[:, 0] + noise)
    return Design(X[order], y[order], _prior(name, sigma * slope * length), likelihood)


def typo(rng, index):
    """Student-t or Laplace errors, and one predictor cell that is far out."""
    return _robust(rng, index, rng.integers(40, 150), 1, rng.choice([-1, 1]) * _log_uniform(rng, 30, 3000))


def bad_rows(rng, index):
    """The same with a cluster of up to a seventh of the rows, which mask one another."""
    n = rng.integers(50, 120)
    return _robust(rng, index, n, rng.integers(3, n // 7 + 1), _log_uniform(rng, 8, 100))


def _discrete(rng, name, x, gain):
    """A response whose slope on x gains about this much log likelihood, and that slope."""
    base = rng.uniform(-0.5, 0.5) if name in ("logistic", "probit") else rng.uniform(0.5, 2)
    uniform, size = rng.random(len(x)), rng.uniform(2, 8)

    def law(eta):
        if name == "negbin":
            return stats.nbinom, size, expit(np.log(size) - eta)
        if name == "poisson":
            return stats.poisson, np.exp(eta)
        return stats.bernoulli, (expit if name == "logistic" else ndtr)(eta)

    def draw(slope):
        family, *parameters = law(base + slope * x)
        y = family.ppf(uniform, *parameters)
        null = law(np.log(y.mean()))[1:] if name in ("poisson", "negbin") else [y.mean()]
        return y.astype(int), np.sum(family.logpmf(y, *parameters) - family.logpmf(y, *null))

    slope = _crossing(lambda slope: draw(slope)[1] - gain, 0.05, 2.5 if name in ("logistic", "probit") else 1.2)
    return draw(slope)[0], slope


def glm_pair(rng, index):
    """A binary or count response that depends on the difference of two near-duplicate columns."""
    n, gap, name = rng.integers(80, 200), _log_uniform(rng, 1e-4, 1e-2), DISCRETE[index % 4]
    basis = _basis(rng, n, 2)
    y, slope = _discrete(rng, name, basis[:, 1] * np.sqrt(n), 2 * np.log(6 / gap) + 2 + _lead(rng))
    X = _in_units(rng, np.column_stack([basis[:, 0], basis[:, 0] + gap * basis[:, 1]]))
    return Design(X, y, _prior(PRIORS[index % 7], slope * np.sqrt(n) / gap * rng.uniform(0.2, 1)), _spec(name))


def glm_leverage(rng, index):
    """A binary or count response, and one predictor cell so far out that the other rows need a huge slope."""
    n, distance, name = rng.integers(60, 150), _log_uniform(rng, 100, 1e4), DISCRETE[index % 4]
    X = rng.standard_normal((n, rng.integers(1, 3)))
    y, slope = _discrete(rng, name, X[:, 0], np.log(4 * distance) + _lead(rng))
    # The row of the least response agrees with the slope if it is moved down, and contradicts it if moved up.
    X[np.argmin(y), 0] = distance * rng.choice([-1, 1], p=[0.8, 0.2])
    return Design(X, y, _prior(PRIORS[index % 7], slope * distance * rng.uniform(0.2, 1)), _spec(name))


def separation(rng, index):
    """A binary response that one column, or a combination of two, predicts without error."""
    n, p = rng.integers(12, 60), 1 + index // 2 % 2
    X = rng.standard_normal((n, p))
    score = X @ rng.uniform(0.5, 1.5, p)
    y = (score > np.quantile(score, rng.uniform(0.25, 0.75))).astype(int)
    prior = _prior(PRIORS[index % 7], _log_uniform(rng, 10, 300))
    return Design(_in_units(rng, X), y, prior, _spec(("logistic", "probit")[index % 2]))


def small_scale(rng, index):
    """Ordinary columns, under a prior whose scale is far below the signal."""
    name, scale, n = PRIORS[index % 7], _log_uniform(rng, 1e-7, 1e-2), rng.integers(50, 150)
    settings = {"tau" if name.startswith("horseshoe") and rng.random() < 0.5 else "scale": scale}
    if index % 3 == 2 and name != "normal":
        X, likelihood = rng.standard_normal((n, rng.integers(1, 3))), DISCRETE[index // 3 % 4]
        y, _ = _discrete(rng, likelihood, X[:, 0], np.log(30 / scale) + _lead(rng))
        return Design(X, y, _spec(name, **settings), _spec(likelihood))
    X = _basis(rng, n, 2 * rng.integers(3, 8)) if index % 3 else rng.standard_normal((n, rng.integers(1, 4)))
    return Design(X, *_gaussian(rng, X, unit(X)[:, 0], name, involved=slice(1), **settings))


_COUNTS = {
    pair: 35,
    dependent: 28,
    polynomial: 28,
    hidden_pair: 28,
    wide: 20,
    typo: 35,
    bad_rows: 35,
    glm_pair: 28,
    glm_leverage: 28,
    separation: 20,
    small_scale: 35,
}
KINDS = {draw.__name__: draw for draw in _COUNTS}


def designs(kinds=KINDS, indices=None):
    """The (kind, index) of the study's designs, or of those with these indices, which may be any."""
    return [(kind, index) for kind in kinds for index in (range(_COUNTS[KINDS[kind]]) if indices is None else indices)]


def design(kind, index):
    return KINDS[kind](np.random.default_rng([zlib.crc32(kind.encode()), index]), index)
