"""Log densities of the priors."""

from functools import cache

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import gammaln, kve

LOG_2PI = np.log(2 * np.pi)
_STEP = 0.2


def bounded_exp(x):
    return np.exp(np.minimum(x, 200))


def log_normal(x, mean, variance):
    return -0.5 * (LOG_2PI + np.log(variance) + (x - mean) ** 2 / variance)


def log_half_cauchy(u):
    """Density of u = log s, for s ~ C+(1)."""
    return np.log(2 / np.pi) - np.abs(u) - np.log1p(np.exp(-2 * np.abs(u)))


def log_local_scale(u, prior):
    """Density of u = log lambda."""
    if prior == "horseshoe":
        return log_half_cauchy(u)
    if prior == "horseshoe+":  # The sum of two such logs has the density 2 u / (pi^2 sinh u).
        size = np.maximum(np.abs(u), 1e-10)
        return np.log(4 / np.pi**2 * size / -np.expm1(-2 * size)) - size
    if prior == "lasso":
        return np.log(2) + 2 * u - bounded_exp(2 * u)
    raise ValueError(f"{prior!r} has no local scale.")


def scale_weights(u, log_tau, step, prior):
    """Trapezoid weights of log(tau lambda), one column for each tau; the lowest node takes all below it."""
    below = np.arange(u[0] - step, min(u[0], log_tau.min()) - 25, -step)
    weights = step * np.exp(np.maximum(log_local_scale(u[:, None] - log_tau, prior), -230))
    weights[0] += step * np.exp(log_local_scale(below[:, None] - log_tau, prior)).sum(axis=0)
    return weights


def log_noise(u, noise):
    """Density of u = log sigma."""
    match noise:
        case "jeffreys":
            return np.full(np.shape(u), np.log(2))
        case ("inverse_gamma", shape, scale):
            constant = np.log(2) + shape * np.log(scale) - gammaln(shape)
            return constant - 2 * shape * u - scale * bounded_exp(-2 * u)
        case ("half_cauchy", scale):
            return log_half_cauchy(u - np.log(scale))
    raise ValueError(f"Unknown noise prior {noise!r}.")


def noise_nodes(log_spread, noise):
    """Starting nodes for log sigma: about the data's spread, and at the prior's centre."""
    nodes = log_spread + np.array([-6, -3, -1.5, -0.7, -0.3, 0, 0.3, 0.7, 1.5, 3])
    if noise == "jeffreys":
        return nodes
    centre = np.log(noise[1]) if noise[0] == "half_cauchy" else np.log(noise[2] / noise[1]) / 2
    return np.append(nodes, centre)


def log_total_scales(u, prior, scale, tau):
    """Joint density of u_j = log(tau lambda_j), one row of `u` a point. Ridge has the one column log tau."""
    if prior == "ridge":
        return log_half_cauchy(u[:, 0] - np.log(scale))
    return _over_tau(lambda t: sum(log_local_scale(u_j[:, None] - t, prior) for u_j in u.T), u, scale, tau)


def log_slopes(b, widths, prior, scale, tau):
    """Joint density of the slopes over sigma, with every scale integrated out; one row of `b` a point."""
    if prior == "ridge":
        widths = [b.shape[1]]
    log_radii = np.log([np.linalg.norm(part, axis=1) for part in np.split(b, np.cumsum(widths)[:-1], axis=1)])

    def given(t):
        terms = zip(log_radii, widths, strict=True)
        return sum(_log_term(r[:, None] - t, width, prior) - width * t for r, width in terms)

    return _over_tau(given, log_radii, scale, tau)


def _over_tau(log_given, log_sizes, scale, tau):
    """Averages a density given t = log tau over the prior of tau."""
    if tau is not None:
        return log_given(np.log([tau]))[:, 0]
    centre = np.log(scale)
    t = np.arange(min(log_sizes.min(), centre) - 12, max(log_sizes.max(), centre) + 12, _STEP)
    return _log_sum(log_given(t) + log_half_cauchy(t - centre)) + np.log(_STEP)


def _log_sum(terms):
    top = terms.max(axis=1, keepdims=True)
    return top[:, 0] + np.log(np.exp(np.maximum(terms - top, -200)).sum(axis=1))


def _log_term(log_radius, width, prior):
    """Density of one term's `width` slopes at the given distance from zero, when tau = sigma = 1."""
    if prior == "ridge":
        return -0.5 * (width * LOG_2PI + bounded_exp(2 * log_radius))
    grid, table = _term_table(width, prior)
    smooth = np.interp(log_radius, grid, table)
    return smooth - np.sqrt(2) * bounded_exp(log_radius) if prior == "lasso" else smooth


@cache
def _term_table(width, prior):
    grid = np.linspace(-100, 100, 1001)
    if prior == "lasso":  # A Bessel function, less its exponential decay.
        order, argument = 1 - width / 2, np.sqrt(2) * np.exp(np.minimum(grid, 18))
        table = np.log(2 * kve(order, argument)) + order * np.log(argument / 2) - width / 2 * LOG_2PI
    else:
        u = np.arange(-115, 115, _STEP)
        normal = -0.5 * (width * LOG_2PI + bounded_exp(2 * (grid[:, None] - u))) - width * u
        table = _log_sum(normal + log_local_scale(u, prior)) + np.log(_STEP)
    fine = np.linspace(-100, 100, 20_001)
    return fine, CubicSpline(grid, table)(fine)
