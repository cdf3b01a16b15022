"""Log evidences by an even grid over all the log scales, which cannot step over a far-off mode as adaptive rules can.

The columns are centred and of unit length, one to a term, and the intercept and noise have their default priors.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from tests.oracles.gaussian import conjugate_log_evidence
from tests.oracles.priors import LOG_2PI, log_half_cauchy, scale_weights

# Below exp(-7), a scale acts as zero on a column of unit length.
_LOWEST_LOG_SCALE = -7.0


class Answer(NamedTuple):
    log_evidence: float
    se: float


def refined(integral):
    """`integral(fineness)` on the finer of two grids, with their difference as its error."""
    coarse, fine = integral(1.0), integral(1.25)
    return Answer(float(fine), float(abs(fine - coarse)))


def scale_grid(X, size, prior, scale, tau, fineness):
    """Nodes of log(tau lambda), and the log prior mass of each cell, with an axis for each scale.

    The nodes reach far beyond the slopes that would move the linear predictor by `size` in X's weakest direction.
    """
    p = X.shape[1]
    if prior == "ridge" and tau is not None:
        return np.log([tau]), np.zeros(1)
    if prior == "lasso" and tau is not None:
        raise ValueError("The grid is too coarse for the tail of a lasso with a fixed tau.")
    singular = np.linalg.svd(X, compute_uv=False)
    step = (0.1 if prior == "ridge" else 0.55) / fineness
    u = np.arange(_LOWEST_LOG_SCALE, np.log(size / singular[singular > 1e-10].min()) + 6, step)
    if prior == "ridge":
        below = np.arange(u[0] - step, min(u[0], np.log(scale)) - 25, -step)
        mass = step * np.exp(log_half_cauchy(u - np.log(scale)))
        mass[0] += step * np.exp(log_half_cauchy(below - np.log(scale))).sum()
        return u, np.log(mass)
    if tau is None:
        t = np.arange(min(np.log(scale), u[0]) - 10, u[-1] + 5, 0.2)
        tau_mass = 0.2 * np.exp(log_half_cauchy(t - np.log(scale)))
    else:
        t, tau_mass = np.log([tau]), np.ones(1)
    weights = scale_weights(u, t, step, prior)

    def product(count):
        return reduce(
            lambda so_far, _: (so_far[:, None] * weights).reshape(-1, t.size), range(count), np.ones((1, t.size))
        )

    return u, np.log((product(p // 2) * tau_mass) @ product(p - p // 2).T).reshape([u.size] * p)


def grid_log_evidence(X, y, prior="horseshoe", *, scale=1.0, tau=None, sd=None):
    """The Answer under the Gaussian likelihood: for up to four columns, or any number under ridge and normal priors."""
    n, y = len(y), y - np.mean(y)
    basis, singular, _ = np.linalg.svd(X, full_matrices=False)
    along = basis.T @ y
    residual = np.sum((y - basis @ along) ** 2)

    def shared(log_scale):
        inflation = 1 + np.outer(np.exp(log_scale), singular) ** 2
        return np.log(inflation).sum(axis=1), residual + (along**2 / inflation).sum(axis=1)

    def over_sigma(fineness):
        step = 0.3 / np.sqrt(n) / fineness
        v = np.log(np.std(y)) + np.arange(-15, 3, step)
        log_determinant, squares = shared(np.log(sd) - v)
        joint = -(n - 1) * (LOG_2PI / 2 + v) - 0.5 * (np.log(n) + log_determinant + squares * np.exp(-2 * v))
        return logsumexp(joint) + np.log(2 * step)

    def over_scales(fineness):
        size = np.sqrt(n * (y @ y) / max(residual, 1e-6 * (y @ y)))
        u, log_mass = scale_grid(X, size, prior, scale, tau, fineness)
        log_determinant, squares = shared(u) if prior == "ridge" else _eliminate(X, y, u)
        return logsumexp(conjugate_log_evidence(n, squares, "jeffreys") - log_determinant / 2 + log_mass)

    return refined(over_sigma if prior == "normal" else over_scales)


def _eliminate(X, y, u):
    """log det(I + S X'X S) and the penalised squares, with an axis for each column's log scale.

    Gram-Schmidt on the columns with their penalty rows, since X'X would square the condition number.
    """
    p = X.shape[1]
    columns = np.zeros((p + 1, 2 * p + 1))
    columns[:, : p + 1] = np.linalg.qr(np.column_stack([X, y]), mode="r").T
    log_determinant = np.zeros(())
    for j in range(p - 1):
        pivot = np.repeat(columns[..., None, 0, :], u.size, axis=-2)
        pivot[..., p + 1 + j] = np.exp(-u)
        length = (pivot**2).sum(axis=-1)
        rest, pivot = columns[..., None, 1:, :], pivot[..., None, :]
        columns = rest - pivot * (rest * pivot).sum(axis=-1, keepdims=True) / length[..., None, None]
        log_determinant = log_determinant[..., None] + np.log(length) + 2 * u
    last, y = columns[..., 0, :], columns[..., 1, :]
    length = (last**2).sum(axis=-1, keepdims=True)
    explained = (last * y).sum(axis=-1, keepdims=True) ** 2 / length
    inflation = 1 + length * np.exp(2 * u)
    squares = (y**2).sum(axis=-1, keepdims=True) - explained + explained / inflation
    return log_determinant[..., None] + np.log(inflation), squares
