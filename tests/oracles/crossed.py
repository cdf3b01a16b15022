"""Random designs that cross the features of a model, each a function of its index alone.

The likelihood, the prior, group terms, a collinear pair, outliers, weights and a condition are drawn independently,
where they can go together. As in `hard`, a hidden signal is sized by a rough reckoning so that two modes often compete.
"""

import hashlib
import json
import zlib
from dataclasses import dataclass, replace
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import linprog
from scipy.special import expit, ndtr

from tests.oracles.adaptive import Solution, solve
from tests.oracles.glm import CONTINUOUS
from tests.oracles.hard import unit
from tests.oracles.latent import Latent

COUNT = 500
_LIKELIHOODS = {
    "gaussian": 12,
    "student_t": 28,
    "laplace": 10,
    "logistic": 16,
    "probit": 8,
    "poisson": 13,
    "negbin": 13,
}
_BINOMIAL, _LARGEST_COUNT = ("logistic", "probit"), 20_000


class Features(NamedTuple):
    likelihood: str
    prior: str
    groups: str
    pair: str
    outliers: str
    weights: str
    condition: str


@dataclass(frozen=True, eq=False)
class Crossed:
    """`chibhs.evidence(formula, data, **options)` should agree with `answer()`."""

    features: tuple[str, ...]
    terms: tuple[str, ...]
    group_term: str
    condition: str
    data: pd.DataFrame
    options: dict[str, str]
    rows: tuple[int, ...]  # The answer predicts these.
    hints: tuple[np.ndarray, ...]  # The true linear predictor, with the outliers ignored and with them followed.
    response: str = "y"
    second: str = ""  # Such as "; sigma ~ x".

    @property
    def formula(self):
        terms = " + ".join(filter(None, [*self.terms, self.group_term])) or "1"
        return f"{self.response} ~ {terms}{self.second}" + (f" where {self.condition}" if self.condition else "")

    def without(self, *terms):
        """The model without its condition and these terms."""
        return replace(self, terms=tuple(term for term in self.terms if term not in terms), condition="")

    def rivals(self):
        """Models to average: with and without the condition, or else with each subset of the first two terms."""
        if self.condition:
            return [self, self.without()]
        return [self.without(*absent) for size in range(3) for absent in combinations(self.terms[:2], size)]

    def model(self):
        return Latent(self.formula, self.data, rows=self.rows, **self.options)

    def answer(self, cache=None, **effort):
        """The Solution, which is kept in the directory `cache` if there is one."""
        # The name holds the design itself, so that one which has changed is not given its old answer.
        contents = self.data.to_csv(float_format="%.7g") + str((self.formula, self.options, self.rows))
        contents += str(effort or "")
        name = hashlib.sha256(contents.encode()).hexdigest()[:12]
        path = None if cache is None else Path(cache) / f"crossed-{name}.json"
        if path is not None and path.exists():
            return Solution.from_json(json.loads(path.read_text()))
        found = solve(self.model(), self.hints, seed=int(name, 16), **effort)
        if path is not None:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(found))
        return found


def one_of(rng, odds):
    return str(rng.choice(list(odds), p=np.array(list(odds.values())) / sum(odds.values())))


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _features(rng):
    likelihood = one_of(rng, _LIKELIHOODS)
    by_row = likelihood in ("logistic", "poisson", "negbin")
    groups = one_of(rng, {"none": 2, "intercepts": 5, "slopes": 2.5, "rows": 3 * by_row})
    has_levels, is_continuous = groups in ("intercepts", "slopes"), likelihood in CONTINUOUS
    return Features(
        likelihood,
        one_of(rng, {"horseshoe": 7, "lasso": 1.5, "ridge": 1.5}),
        groups,
        one_of(rng, {"none": 3, "within": 3, "between": 5 * has_levels}),
        one_of(rng, {"none": 4, "rows": 1.5, "leverage": 1.5, "level": has_levels * (6 if is_continuous else 2)}),
        one_of(rng, {"none": 6, "1e2": is_continuous, "1e5": is_continuous, "1e8": 2.5 * is_continuous}),
        one_of(rng, {"none": 11, "agrees": 2.5, "contradicted": 3.5, "order": 3}),
    )


def level_codes(rng, n, levels, is_balanced):
    """Each row's level. Every level has two rows or more."""
    if is_balanced:
        return rng.permutation(np.arange(n) % levels)
    rest = rng.choice(levels, n - 2 * levels, p=rng.dirichlet(np.full(levels, 3.0)))
    return rng.permutation(np.append(np.arange(2 * levels) % levels, rest))


def _grouping(rng, features, n, df):
    if features.groups == "rows":
        return np.arange(n)
    most = min(n // (5 if features.groups == "slopes" else 3), 36)
    # A pair can outbid the group effects only if they are many.
    levels = rng.integers(2 * most // 3 if features.pair == "between" else 5, most + 1)
    if features.outliers != "level":
        return level_codes(rng, n, levels, rng.random() < 0.5)
    # Student-t pays df + 1 for each row that it ignores, and following them costs about 1 for each level.
    rows = int(np.clip(round(levels / (df + 1) * rng.uniform(0.7, 1.6)), 1, n // 6))
    return rng.permutation(
        np.append(np.zeros(rows, int), 1 + level_codes(rng, n - rows, levels - 1, rng.random() < 0.5))
    )


def _precisions(rng, features, n):
    """Spread evenly in logs, or in two classes of rows. The median is 1."""
    if features.weights == "none":
        return np.ones(n)
    if rng.random() < 0.6:
        powers = rng.permutation(np.append([0, 1], rng.random(n - 2)))
    else:
        powers = 1.0 * (rng.permutation(n) < rng.choice([1, 3, n // 4, n - 3]))
    return float(features.weights) ** (powers - np.median(powers))


def _hidden_signal(rng, features, information, widened, columns):
    """The gap of a pair, and the size of its difference's effect, where a unit effect has this `information`.

    The mode without the pair must widen `widened` values, the residuals or the group effects, to take in the signal.
    """
    lead = rng.uniform(-2, 6) if rng.random() < 0.55 else log_uniform(rng, 6, 40)
    # How many scales or directions pay for the huge coefficients.
    payers = min(columns, 3) if features.prior == "horseshoe" else columns
    sizes = np.geomspace(2, 300, 200) / np.sqrt(information)
    if features.likelihood not in CONTINUOUS:
        sizes = np.minimum(sizes, 2.0 if features.likelihood in _BINOMIAL else 1.3)
    z, gap = sizes * np.sqrt(information), log_uniform(rng, 1e-4, 2e-2)
    gains = widened / 2 * np.log1p(z**2 / widened)
    enough = np.append(np.flatnonzero(gains - payers * np.log(z / gap) > lead), -1)[0]
    gap = z[enough] * np.exp((lead - gains[enough]) / payers)
    return float(np.clip(gap, 1e-4, 0.1)), sizes[enough]


def _response(rng, likelihood, eta, precisions, trials, df):
    n = len(eta)
    if likelihood in CONTINUOUS:
        noises = {
            "gaussian": rng.standard_normal(n),
            "student_t": rng.standard_t(df, n),
            "laplace": rng.laplace(size=n),
        }
        return eta + noises[likelihood] / np.sqrt(precisions)
    if likelihood in _BINOMIAL:
        return rng.binomial(trials, expit(eta) if likelihood == "logistic" else ndtr(eta / 1.6))
    size = log_uniform(rng, 2, 20)
    return rng.poisson(np.exp(eta) * (rng.gamma(size, 1 / size, n) if likelihood == "negbin" else 1))


def _is_separated(columns, y, trials):
    """Then the coefficients have no posterior mean."""
    signed = np.vstack([columns[y > 0], -columns[y < trials]])
    return linprog(-signed.sum(axis=0), -signed, np.zeros(len(signed)), bounds=(-1, 1)).fun < -1e-6


def _attempt(rng, features):
    likelihood = features.likelihood
    is_continuous, is_binomial = likelihood in CONTINUOUS, likelihood in _BINOMIAL
    is_between, df = features.pair == "between", int(rng.choice([5, 5, 5, 3]))
    has_trials = is_binomial and rng.random() < (0.7 if is_between else 0.3)
    n = int(rng.integers(70 if is_between or (is_binomial and not has_trials) else 30, 151))
    order_levels = int(rng.choice([3, 4, 5, 6, 9])) if features.condition == "order" else 0
    if order_levels:  # So that the factor can be balanced.
        n = max(n, 40) // order_levels * order_levels
    trials = rng.integers(3, 20, n) if has_trials else np.ones(n, int)
    codes, precisions = _grouping(rng, features, n, df), _precisions(rng, features, n)
    levels, has_pair = codes.max() + 1, features.pair != "none"
    # An effect of this size is plain to see, and leaves a discrete response unsaturated.
    plain = 1.0 if is_continuous else 0.7 if is_binomial else 0.3
    base = rng.uniform(-5, 5) if is_continuous else rng.uniform(-0.7, 0.7) if is_binomial else rng.uniform(0.5, 4)
    spread = plain * rng.choice([0, 0, 0.1, 0.4] if is_between else [0, 0.15, 0.5, 1.5]) * (features.groups != "none")

    needs_one = not has_pair or features.groups == "slopes" or features.outliers == "leverage"
    others = int(rng.integers(needs_one, 2 if order_levels else 5))
    X = rng.standard_normal((n, others)) + rng.uniform(0, 1) * rng.standard_normal((n, 1))
    if others > 1 and features.groups in ("intercepts", "slopes") and rng.random() < 0.4:
        X[:, 0] = rng.standard_normal(levels)[codes]
    slopes = plain * rng.uniform(0.3, 1, others) * rng.choice([-1, 1], others)
    slopes[:-1] *= rng.random(max(others - 1, 0)) < 0.5
    eta = base + X @ slopes + spread * rng.standard_normal(levels)[codes]
    if features.groups == "slopes":
        eta += plain * rng.choice([0, 0.3, 0.8]) * rng.standard_normal(levels)[codes] * X[:, -1]

    if has_pair:
        shared, difference = unit(rng.standard_normal((n, 2))).T * np.sqrt(n)
        if is_between:
            shared = shared if rng.random() < 0.4 else rng.standard_normal(levels)[codes]
            difference = rng.standard_normal(levels)[codes]
        known = np.column_stack([np.ones(n), shared, X]) * np.sqrt(precisions)[:, None]
        seen = difference * np.sqrt(precisions)
        seen -= known @ np.linalg.lstsq(known, seen)[0]
        by_row = 1.0 if is_continuous else 0.18 * trials.mean() if is_binomial else np.exp(base)
        by_row = 1 / (1 / by_row + 0.15) if likelihood == "negbin" else by_row
        columns = 2 + others + max(order_levels - 1, 0)
        information, widened = by_row * (seen @ seen), levels - 3 if is_between else n - columns
        if is_between or features.groups == "rows":
            information /= 1 + information * spread**2 / levels
        gap, size = _hidden_signal(rng, features, information, widened, columns)
        eta += size * difference
        X, slopes = np.column_stack([shared, shared + gap * difference, X]), np.append([-size, size], slopes)

    names, extra, condition = [f"x{j}" for j in range(X.shape[1])], {}, ""
    if order_levels:
        of_factor = level_codes(rng, n, order_levels, rng.random() < 0.6)
        eta += plain * rng.choice([0, 0.5, 1.5]) * np.linspace(-1, 1, order_levels)[of_factor]
        letters = np.array(list("abcdefghi"[:order_levels]))
        order = [letters, letters, letters[::-1], rng.permutation(letters)][rng.integers(4)]
        extra["f"], condition = letters[of_factor], " < ".join(f"f[{letter}]" for letter in order)
    elif features.condition != "none":
        # The last column always has an effect. A second sign, where there is one, is that of the first column.
        signed = [-1] if rng.random() < 0.6 or others < 1 or len(names) < 2 else [-1, 0]
        wrong = signed[-1] if features.condition == "contradicted" and slopes[signed[-1]] else -1
        is_up = [(slopes[j] >= 0) != (features.condition == "contradicted" and j == wrong) for j in signed]
        condition = " and ".join(f"{names[j]} {'>' if up else '<'} 0" for j, up in zip(signed, is_up, strict=True))

    odd, side = np.zeros(n, bool), rng.choice([-1, 1])
    if features.outliers != "none":
        odd = codes == 0 if features.outliers == "level" else rng.permutation(n) < rng.integers(1, 4)
    followed = eta.copy()
    if features.outliers == "leverage":
        X[odd, -1] += side * log_uniform(rng, 8, 300)
    elif is_continuous:
        followed[odd] += side * log_uniform(rng, 6, 500) / np.sqrt(min(precisions[odd].min(initial=1), 1))
    else:
        followed[odd] += side * rng.uniform(3, 6) if is_binomial else rng.uniform(1.5, 3.5)
    y = _response(rng, likelihood, followed, precisions, trials, df)
    if not is_continuous and y.max() > _LARGEST_COUNT:
        return None
    factor = [np.eye(order_levels)[of_factor]] if order_levels else []
    if is_binomial and _is_separated(np.linalg.qr(np.hstack([X, *(factor or [np.ones((n, 1))])]))[0], y, trials):
        return None

    sigma = log_uniform(rng, 0.1, 10) if is_continuous else 1
    data = pd.DataFrame((X + rng.uniform(-5, 5, len(names))) * 10 ** rng.uniform(-1, 2, len(names)), columns=names)
    options = {
        "prior": features.prior,
        "likelihood": f"student_t(df={df})" if likelihood == "student_t" else likelihood,
    }
    group_term = {"none": "", "slopes": f"({names[-1]} || g)"}.get(features.groups, "(1 | g)")
    if group_term:
        extra["g"] = [f"g{code:03}" for code in codes]
    if features.weights != "none":
        extra["w"], options["weights"] = precisions, "w"
    if has_trials:
        extra["m"], options["trials"] = trials, "m"
    terms, rows = (*names, *(["f"] if order_levels else [])), (int(odd.argmax()), n // 2, n - 1)
    hints = (sigma * eta, sigma * followed) if (followed != eta).any() else (sigma * eta,)
    return Crossed(features, terms, group_term, condition, data.assign(**extra, y=sigma * y), options, rows, hints)


def crossed(index):
    """Design `index`, which may be any; the study has those below COUNT."""
    rng = np.random.default_rng([zlib.crc32(b"crossed"), index])
    features = _features(rng)
    for _ in range(20):
        if case := _attempt(rng, features):
            return case
    raise ArithmeticError(f"Every response drawn for design {index} is separated or has a huge count.")
