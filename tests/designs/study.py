"""One small, unbalanced and untidy data set, with a response of each kind; and the check of an evidence."""

import numpy as np
import pandas as pd
import pytest

import chibhs
from tests.oracles.mixed import Posterior
from tests.support import assert_within_error


def make_study(n=30, seed=0):
    """Site 7 has one row, `ward` is nested in `site` with its labels reused, and `arm` by `sex` has an empty cell."""
    rng = np.random.default_rng(seed)
    site = np.append(rng.choice([10, 2, 31, 4], n - 1, p=[0.4, 0.3, 0.2, 0.1]), 7)
    rater, arm = rng.choice(4, n, p=[0.4, 0.3, 0.2, 0.1]), rng.choice(3, n, p=[0.45, 0.3, 0.25])
    sex = np.where(arm == 2, 0, rng.random(n) < 0.4)
    x = rng.normal(size=n) + 0.4 * arm
    age, w = 50 + 8 * (rng.normal(size=n) + 0.6 * x), rng.lognormal(2, 0.8, n)
    level = np.unique(site, return_inverse=True)[1]
    eta = 0.5 * x + 0.02 * (age - 50) + 0.3 * arm + rng.normal(0, 0.8, 5)[level] + rng.normal(0, 0.4, 4)[rater]
    trials = rng.integers(1, 6, n)
    columns = {
        "site": site,
        "ward": rng.choice(["n", "s"], n),
        "rater": np.array(["Zoe", "al", "Bo", "cy"])[rater],
        "arm": np.array(["b", "a", "c"])[arm],
        "sex": np.array(["m", "f"])[sex],
        "x": 3 * x + 2,
        "age": age,
        "w": w,
        "exposure": rng.normal(0, 0.3, n),
        "trials": trials,
        "y": 4 + 2.5 * (eta + rng.normal(size=n) * np.sqrt(5 / w)),
        "won": (rng.logistic(size=n) < eta).astype(int),
        "wins": rng.binomial(trials, 1 / (1 + np.exp(-eta))),
        "visits": rng.poisson(np.exp(0.3 + 0.7 * eta) * rng.gamma(5, 1 / 5, n)),
    }
    return pd.DataFrame(columns).iloc[rng.permutation(n)]


STUDY = make_study()


def oracle(formula, data=STUDY, **options):
    """Takes `weights`, `offset` and `trials` as the names of columns."""
    arrays = {name: data[options[name]].to_numpy() for name in options.keys() & {"weights", "offset", "trials"}}
    return Posterior(formula.split(" where ")[0], data, **options | arrays)


def check(formula, data=STUDY, *, spelt_out=None, region=(), methods=("auto", "chib", "bridge"), **options):
    expected = oracle(spelt_out or formula, data, region=region, **options)
    assert expected.se < 0.03
    for method in methods:
        found = chibhs.evidence(formula, data, method=method, seed=1, jobs=1, **options)
        assert_within_error(found, expected.log_evidence, expected.se)
        assert found.se <= 0.05
    return expected


def describe(value):
    if isinstance(value, dict):
        return ",".join(f"{name}={item}" for name, item in value.items() if name not in ("region", "spelt_out", "data"))
    return str(value)


def cases(*rows):
    return pytest.mark.parametrize(("formula", "options"), rows, ids=describe)
