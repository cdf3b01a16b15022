"""Log evidences under the Gaussian likelihood. The shared arguments are described in `tests.oracles`."""

import numpy as np
from scipy.special import gammaln

from tests.oracles.priors import LOG_2PI, bounded_exp, log_noise, log_normal, log_total_scales, noise_nodes
from tests.oracles.quadrature import Axis, log_integral


def intercept_only_log_evidence(y, *, noise="jeffreys"):
    """Closed form for no predictors, a flat intercept, and Jeffreys or inverse-gamma noise."""
    return conjugate_log_evidence(len(y), len(y) * np.var(y), noise)


def fixed_ridge_log_evidence(X, y, tau, *, noise="jeffreys"):
    """Closed form for beta ~ N(0, tau^2 sigma^2 I), a flat intercept, and Jeffreys or inverse-gamma noise."""
    y = y - np.mean(y)
    basis, singular, _ = np.linalg.svd(X - X.mean(axis=0), full_matrices=False)
    along, inflation = basis.T @ y, 1 + (tau * singular) ** 2
    squares = np.sum((y - basis @ along) ** 2) + np.sum(along**2 / inflation)
    return conjugate_log_evidence(len(y), squares, noise) - 0.5 * np.log(inflation).sum()


def g_log_evidence(X, y, g=None):
    """Closed form for Zellner's g-prior; g is n unless given."""
    return float(_given_log_g(X, y)(np.log(len(y) if g is None else g)))


def hyper_g_log_evidence(X, y, a=3.0):
    """The g-prior with p(g) = (a - 2) / 2 (1 + g)^(-a/2), by quadrature over log g."""
    given = _given_log_g(X, y)
    return log_integral(
        lambda u: given(u) + np.log(a / 2 - 1) - a / 2 * np.logaddexp(0, u) + u, np.linspace(-15, 30, 901)
    )


def zellner_siow_log_evidence(X, y):
    """The g-prior with g ~ IG(1/2, n/2), by quadrature over log g."""
    given, rate = _given_log_g(X, y), len(y) / 2
    return log_integral(
        lambda u: given(u) + 0.5 * (np.log(rate / np.pi) - u) - rate * bounded_exp(-u),
        np.linspace(-15, 30, 901),
    )


def gaussian_log_evidence(
    X,
    y,
    prior="horseshoe",
    *,
    widths=None,
    scale=1.0,
    tau=None,
    mean=0.0,
    sd=None,
    intercept="flat",
    noise="jeffreys",
):
    """Quadrature over sigma and the terms' scales, with the intercept and slopes integrated out exactly.

    X is (n, p), centred or not, and may have no columns. Ridge and normal priors take any number of terms,
    and the others at most two, of any widths. Subtract any offset from y first.
    """
    n, p = X.shape
    if prior == "normal":
        y = y - X @ np.full(p, mean)
    regression = _Regression(X, y, intercept, noise)
    if prior == "normal" and p:

        def given_log_sigma(u):
            return regression.log_joint(regression.summarize(np.outer(sd * np.exp(-u), np.ones(p))), u)

        return log_integral(given_log_sigma, noise_nodes(np.log(np.std(y) or 1.0), noise))

    sigma_axis = Axis()

    def over_sigma(scales, log_prior):
        summary = regression.summarize(scales)
        log_spreads = 0.5 * np.log(np.where(summary[1] > 0, summary[1], 1.0) / n)
        return sigma_axis.integrate(
            lambda rows, u: regression.log_joint(summary[:, rows], u) + log_prior[rows],
            np.array([noise_nodes(log_spread, noise) for log_spread in log_spreads]),
        )

    if not p or (prior == "ridge" and tau is not None):
        return float(over_sigma(np.full((1, p), tau or 1.0), np.zeros(1))[0])
    widths = [p] if prior == "ridge" else list(widths or [1] * p)
    if len(widths) > 2 or sum(widths) != p:
        raise ValueError("The columns must make up one or two terms.")

    def given_scales(*log_scales):
        u = np.column_stack(log_scales)
        return over_sigma(np.repeat(np.exp(u), widths, axis=1), log_total_scales(u, prior, scale, tau))

    centres = np.log(tau or scale), -np.log(np.linalg.norm(X - X.mean(axis=0), axis=0).max())
    nodes = np.arange(min(centres) - 8, max(centres) + 10, 1.5)
    if len(widths) == 1:
        return log_integral(given_scales, nodes)
    second_axis = Axis()

    def over_second(first):
        return second_axis.integrate(lambda i, u: given_scales(first[i], u), np.tile(nodes, (len(first), 1)))

    return log_integral(over_second, nodes)


class _Regression:
    """y ~ N(alpha + X beta, sigma^2 I) with beta_j ~ N(0, s_j^2 sigma^2), for many vectors s."""

    def __init__(self, X, y, intercept, noise):
        self.n, self.intercept, self.noise = len(y), intercept, noise
        self.x_mean, self.y_mean = X.mean(axis=0), np.mean(y)
        self.root = np.linalg.qr(np.column_stack([X - self.x_mean, y - self.y_mean]), mode="r")

    def summarize(self, scales):
        """Half a log determinant, the penalised squares, and alpha's estimate and variance over sigma^2."""
        count, p = scales.shape
        data = self.root * np.column_stack([scales, np.ones(count)])[:, None, :]
        penalty = np.broadcast_to(np.eye(p, p + 1), (count, p, p + 1))
        root = np.linalg.qr(np.concatenate([data, penalty], axis=1), mode="r")
        upper = root[:, :p, :p]
        lever = np.linalg.solve(upper.transpose(0, 2, 1), (self.x_mean * scales)[:, :, None])[:, :, 0]
        return np.array(
            [
                np.log(np.abs(np.diagonal(upper, axis1=1, axis2=2))).sum(axis=1),
                root[:, p, p] ** 2,
                self.y_mean - (lever * root[:, :p, p]).sum(axis=1),
                1 / self.n + (lever**2).sum(axis=1),
            ]
        )

    def log_joint(self, summary, log_sigma):
        """log p(y, log sigma | s)."""
        half_log_determinant, squares, alpha, alpha_variance = summary
        variance = np.exp(2 * log_sigma)
        value = -(self.n - 1) * (LOG_2PI / 2 + log_sigma) - 0.5 * (np.log(self.n) + squares / variance)
        if self.intercept != "flat":
            mean, sd = self.intercept
            value += log_normal(alpha, mean, sd**2 + variance * alpha_variance)
        return value - half_log_determinant + log_noise(log_sigma, self.noise)


def conjugate_log_evidence(n, squares, noise):
    """The integral of n^(-1/2) (2 pi sigma^2)^(-(n-1)/2) exp(-squares / 2 sigma^2) over the noise prior."""
    match noise:
        case "jeffreys":
            shape, scale, constant = 0.0, 0.0, 0.0
        case ("inverse_gamma", shape, scale):
            constant = shape * np.log(scale) - gammaln(shape)
        case _:
            raise ValueError(f"{noise!r} is not conjugate.")
    shape += (n - 1) / 2
    constant -= 0.5 * (np.log(n) + (n - 1) * LOG_2PI)
    return constant + gammaln(shape) - shape * np.log(scale + squares / 2)


def _given_log_g(X, y):
    n, X, y = len(y), X - X.mean(axis=0), y - np.mean(y)
    slopes, _, rank, _ = np.linalg.lstsq(X, y)
    explained, residual = np.sum((X @ slopes) ** 2), np.sum((y - X @ slopes) ** 2)

    def log_evidence(log_g):
        inflation = np.logaddexp(0, log_g)
        return conjugate_log_evidence(n, residual + explained * np.exp(-inflation), "jeffreys") - rank / 2 * inflation

    return log_evidence
