"""Simulated genotypes in linkage, and responses that a few of them cause."""

import numpy as np
import pandas as pd


def genotypes(rng, n, p, founders=8, recombination=0.08, mutation=0.02):
    """Counts of 0, 1 or 2 copies of an allele, as (n, p).

    Each chromosome is a mosaic of a few founders', as in Li and Stephens (2003). So near variants are correlated, some
    of them almost exactly, and far ones are not.
    """
    alleles = rng.random((p, founders)) < rng.uniform(0.2, 0.5, (p, 1))
    alleles[np.arange(p), rng.integers(0, founders // 2, p)] = True
    alleles[np.arange(p), rng.integers(founders // 2, founders, p)] = False
    copied, counts = rng.integers(0, founders, (2, n)), np.empty((p, n))
    for variant in range(p):
        copied = np.where(rng.random((2, n)) < recombination, rng.integers(0, founders, (2, n)), copied)
        counts[variant] = (alleles[variant, copied] ^ (rng.random((2, n)) < mutation)).sum(axis=0)
    return counts.T


def study(seed, n, p, signals, likelihood="gaussian", explained=0.5, **linkage):
    """Return a frame of genotypes and a response `y`, and the names of the variants that cause it.

    They explain this share of the variance, of the response itself or of the logistic variable behind a binary one.
    """
    rng = np.random.default_rng(seed)
    X, causes = genotypes(rng, n, p, **linkage), rng.choice(p, signals, replace=False)
    eta = X[:, causes] @ rng.normal(size=signals)
    eta = (eta - eta.mean()) / eta.std() * np.sqrt(explained / (1 - explained))
    if likelihood in ("logistic", "probit"):
        y = (rng.logistic(size=n) < 1.8 * eta).astype(int)
    elif likelihood in ("poisson", "negbin"):
        y = rng.poisson(np.exp(0.5 + eta / 2) * (rng.gamma(4, 0.25, n) if likelihood == "negbin" else 1))
    else:
        y = eta + rng.normal(size=n)
    data = pd.concat([pd.DataFrame(X).add_prefix("x"), pd.Series(y, name="y")], axis=1)
    return data, {f"x{cause}" for cause in causes}


def with_twins(seed=0, n=120):
    """A few terms, among which x1 is correlated 0.999 with x0, `copy` is x2 and `total` is x0 + x4.

    There are weights `w`, an offset `o`, a factor `f`, and the responses `y`, `binary` and `count`.
    """
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 6))
    X[:, 1], X[:, 3] = X[:, 0] + 0.045 * X[:, 1], 0.7 * (X[:, 2] + X[:, 3])
    eta = 0.6 * X[:, 0] + 0.25 * X[:, 2]
    data = pd.DataFrame(X).add_prefix("x").assign(copy=X[:, 2], total=X[:, 0] + X[:, 4], f=np.resize(list("abc"), n))
    data = data.assign(w=rng.uniform(0.3, 2, n), o=rng.normal(0, 0.2, n), y=eta + rng.normal(size=n))
    counts = rng.poisson(np.exp(0.6 * eta + data["o"]) * rng.gamma(10, 0.1, n))
    return data.assign(binary=(rng.logistic(size=n) < 1.6 * eta).astype(int), count=counts)
