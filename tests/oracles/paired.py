"""Designs of mutually orthogonal pairs of columns, whose Gaussian evidence is within reach at any p.

Given sigma and tau, the evidence is a product of one 2-D integral a pair.
"""

import numpy as np
from scipy.special import log_expit, logsumexp

from tests.oracles.priors import LOG_2PI, log_half_cauchy, scale_weights
from tests.oracles.quadrature import Axis

# The lasso's double-exponential tail needs the finer grid.
_STEPS = {"horseshoe": 0.3, "horseshoe+": 0.3, "lasso": 0.15}
# Below exp(-9), a scale tau * lambda acts as zero on a column of unit length.
_LOWEST_LOG_SCALE = -9.0


def paired_design(n, p, seed, correlation=0.8, signals=None):
    """(X, y): centred unit-length columns in shuffled order, correlated only within pairs.

    p is even and at most n - 1; with `correlation` 1 each column is repeated, and p may reach 2 (n - 1).
    y = 3 + X beta + N(0, 1) noise. `signals` lists the non-zero slopes, which go to random columns, or
    counts them (default max(3, p // 20)), and then they are 4 to 9 in size and of either sign.
    """
    rng = np.random.default_rng(seed)
    pairs = p // 2
    rank = pairs if abs(correlation) == 1 else p
    if p % 2 or rank > n - 1:
        raise ValueError(f"There is no paired design of {n} x {p} with correlation {correlation}.")
    noise = rng.standard_normal((n, rank))
    basis = np.linalg.qr(noise - noise.mean(axis=0))[0]
    first = basis[:, :pairs]
    second = correlation * first + np.sqrt(1 - correlation**2) * basis[:, -pairs:]
    X = np.column_stack([first, second])[:, rng.permutation(p)]
    if signals is None:
        signals = min(p, max(3, p // 20))
    if np.ndim(signals) == 0:
        signals = rng.uniform(4, 9, signals) * rng.choice([-1, 1], signals)
    chosen = rng.choice(p, len(signals), replace=False)
    return X, 3 + X[:, chosen] @ np.asarray(signals, dtype=float) + rng.standard_normal(n)


def paired_log_evidence(X, y, prior="horseshoe", *, scale=1.0, tau=None, fineness=1.0):
    """The log evidence under "horseshoe", "horseshoe+" or "lasso", a flat intercept and Jeffreys noise.

    The columns of X have unit length once centred, and each is correlated with at most one other, which
    is found from X. tau ~ C+(`scale`) unless `tau` fixes it. `fineness` divides the spacing of all nodes.
    """
    n, step = len(y), _STEPS[prior] / fineness
    pairs, residual = _split_into_pairs(X - X.mean(axis=0), y - np.mean(y))
    # The slopes that fit y across a narrow pair are 1 / sin times as large.
    largest = max(np.abs(pairs[2]).max(), np.abs(pairs[3] / np.where(pairs[1] > 0, pairs[1], 1)).max())
    tau_axis = Axis(1e-4)

    def given_sigma(log_sigma):
        u = np.arange(_LOWEST_LOG_SCALE, max(np.log(largest) - log_sigma, np.log(tau or 1), 0) + 8, step)
        likelihood, log_peaks = _pair_likelihoods(pairs, u, log_sigma)
        constant = np.log(2) - 0.5 * np.log(n) - (n - 1) * (LOG_2PI / 2 + log_sigma)
        constant += log_peaks - 0.5 * residual * np.exp(-2 * log_sigma)

        def given_tau(t):
            weights = scale_weights(u, t, step, prior)
            inner = (likelihood.reshape(-1, u.size) @ weights).reshape(-1, u.size, t.size)
            return constant + np.log(np.einsum("jut,ut->jt", inner, weights)).sum(axis=0)

        if tau is not None:
            return given_tau(np.log([tau]))[0]
        nodes = np.arange(min(np.log(scale), 0) - 7, u[-1] - 4, 1.5 / fineness)[None]
        return tau_axis.integrate(lambda _, t: given_tau(t) + log_half_cauchy(t - np.log(scale)), nodes)[0]

    # The largest sigma comes first: it is the nearest to the bulk, which spares effort on the rest.
    def given_sigmas(_, log_sigmas):
        return np.array([given_sigma(u) for u in log_sigmas[::-1]])[::-1]

    nodes = np.log(np.std(y)) + np.array([-10, -6, -3, -1.5, -0.7, -0.3, 0, 0.3, 1])
    # Each mode has its own sigma, between those of the unshrunk fit and of no fit.
    spare = n - 1 - pairs.shape[1] - np.count_nonzero(pairs[1])
    if spare > 0 and residual > 0:
        unshrunk = max(0.5 * np.log(residual / spare), nodes[0])
        nodes = np.append(nodes, np.arange(unshrunk, np.log(np.std(y)), 0.2 / fineness))
    return float(Axis().integrate(given_sigmas, nodes[None])[0])


def paired_search(X, y, prior, model=None, fineness=1.0):
    """Each term's inclusion probability under beta_binomial(1, 1), and the probability of the subset `model`.

    The prior may also be "ridge" or "g". Every column has a partner, and is not a copy of it. Given sigma, tau and the
    rate of inclusion q, the pairs are independent, and each has four subsets.
    """
    X, y, (n, p) = X - X.mean(axis=0), y - np.mean(y), X.shape
    pairs, residual = _split_into_pairs(X, y)
    second = np.abs(np.triu(X.T @ X, 1)).argmax(axis=1)
    first = np.flatnonzero(np.abs(np.triu(X.T @ X, 1)).max(axis=1) > 1e-5)
    second, model = second[first], np.zeros(p, dtype=bool) if model is None else model
    own = model[first] + 2 * model[second]

    logits = np.arange(-np.log(p) - 12, np.log(p) + 12, 0.2 / fineness)
    inside, outside = log_expit(logits), log_expit(-logits)
    chances = np.exp([2 * outside, inside + outside, inside + outside, 2 * inside])
    spread = (2 * n) ** -0.5
    lowest = min(0.5 * np.log(residual / (n - 1 - p)), np.log(np.std(y))) - 0.2
    log_sigmas = np.arange(lowest - 6 * spread, np.log(np.std(y)) + 6 * spread, spread / fineness)
    log_masses, shares, log_models = [], [], []
    for log_sigma in log_sigmas:
        subsets, log_weights = _subset_likelihoods(pairs, log_sigma, prior, n, fineness)
        log_weights = log_weights - (n - 1) * log_sigma - 0.5 * residual * np.exp(-2 * log_sigma)
        factors = subsets @ chances
        joint = np.log(factors).sum(axis=1) + log_weights[:, None] + inside + outside
        log_masses.append(logsumexp(joint))
        ratios = np.exp(joint - log_masses[-1])[:, None] / factors
        shares.append(np.einsum("tjs,tjs->js", subsets, ratios @ chances.T))
        of_model = np.log(subsets[:, np.arange(len(own)), own]).sum(axis=1) + log_weights
        log_models.append(logsumexp(of_model) + logsumexp(np.log(chances[own]).sum(axis=0) + inside + outside))
    log_total, inclusion = logsumexp(log_masses), np.empty(p)
    share = np.tensordot(np.exp(log_masses - log_total), shares, 1)
    inclusion[first], inclusion[second] = share[:, 1] + share[:, 3], share[:, 2] + share[:, 3]
    return inclusion, float(np.exp(logsumexp(log_models) - log_total))


def _subset_likelihoods(pairs, log_sigma, prior, n, fineness):
    """As (taus, pairs, 4): those of neither column, the first, the second and both; and the log weight of each tau."""
    if prior == "g":
        cos, sin, z1, z2 = pairs
        squares = z1**2 + z2**2
        explained = np.column_stack([0 * z1, z1**2, (cos * z1 + sin * z2) ** 2, squares])
        logs = (explained * n / (n + 1) - squares[:, None]) / (2 * np.exp(2 * log_sigma))
        logs -= np.array([0, 1, 1, 2]) * np.log1p(n) / 2
        peaks = logs.max(axis=1, keepdims=True)
        return np.exp(np.maximum(logs - peaks, -230))[None], peaks.sum(keepdims=True)[0]
    step = _STEPS.get(prior, 0.1) / fineness
    u = np.arange(_LOWEST_LOG_SCALE, 14.0, step)
    likelihood, log_peaks = _pair_likelihoods(pairs, u, log_sigma)
    if prior == "ridge":
        log_taus, weights = u, np.eye(len(u))
    else:
        log_taus = np.arange(_LOWEST_LOG_SCALE, 9.0, 0.1 / fineness)
        weights = scale_weights(u, log_taus, step, prior)
    both = np.einsum("jut,ut->jt", likelihood @ weights, weights)
    neither = np.broadcast_to(likelihood[:, :1, 0], both.shape)
    subsets = np.stack([neither, likelihood[:, :, 0] @ weights, likelihood[:, 0] @ weights, both], axis=-1)
    return subsets.swapaxes(0, 1), log_peaks + log_half_cauchy(log_taus)


def _split_into_pairs(X, y):
    """Rows (cos, sin, z1, z2), one column a pair, and the sum of squares that no pair explains.

    In a pair's own plane its columns are (1, 0) and (cos, sin), and y is (z1, z2). A column with no
    partner has cos = sin = 0.
    """
    gram = X.T @ X
    linked = np.abs(gram - np.diag(np.diag(gram))) > 1e-5
    if linked.sum(axis=1).max() > 1 or not np.allclose(np.diag(gram), 1, atol=1e-5):
        raise ValueError("The columns are not of unit length in orthogonal pairs.")
    pairs, residual = [], y.copy()
    for j, column in enumerate(X.T):
        if linked[j, :j].any():
            continue
        partner = X[:, linked[j]].sum(axis=1)
        cos = column @ partner / gram[j, j]
        across = partner - cos * column
        sin = np.linalg.norm(across)
        sin, across = (sin, across / sin) if sin > 1e-5 else (0.0, np.zeros_like(across))
        pairs.append((cos, sin, column @ y, across @ y))
        residual -= column * (column @ y) + across * (across @ y)
    return np.array(pairs).T, residual @ residual


def _pair_likelihoods(pairs, u, log_sigma):
    """Each pair's likelihood on the grid of its two log scales over its peak, and the sum of log peaks."""
    first, second = np.exp(2 * u)[:, None], np.exp(2 * u)
    likelihood, log_peaks = np.empty((pairs.shape[1], u.size, u.size)), 0.0
    geometry = None
    for j, (cos, sin, z1, z2) in enumerate(pairs.T):
        if geometry != (round(cos**2, 9), np.float32(sin)):  # Most pairs share their angle.
            geometry = round(cos**2, 9), np.float32(sin)
            determinant = 1 + first + second * (cos**2 + sin**2) + first * second * sin**2
            log_root, factor = 0.5 * np.log(determinant), -0.5 * np.exp(-2 * log_sigma) / determinant
        values = (z1**2 + z2**2 + first * z2**2 + second * (sin * z1 - cos * z2) ** 2) * factor - log_root
        peak = values.max()
        likelihood[j] = np.exp(np.maximum(values - peak, -230))
        log_peaks += peak
    return likelihood, log_peaks
