"""Log evidences for any likelihood, by quadrature over the coefficients themselves."""

import numpy as np

from tests.oracles.likelihoods import Binomial, Continuous, NegativeBinomial, Poisson
from tests.oracles.priors import bounded_exp, log_noise, log_normal, log_slopes, noise_nodes
from tests.oracles.quadrature import Axis

CONTINUOUS = ("gaussian", "student_t", "laplace")
_INTERCEPT_NODES = np.array([-9, -5.5, -3.5, -2, -1, 0, 1, 2, 3.5, 5.5, 9])
_LOG_SIZE_NODES = np.array([-5, -3, -1.5, 0, 1.5, 3, 5, 8, 12, 17, 24.0])
_BLOCK_VALUES = 30_000


def glm_log_evidence(
    X,
    y,
    likelihood,
    prior="horseshoe",
    *,
    df=5.0,
    size=None,
    trials=1,
    offset=0.0,
    widths=None,
    scale=1.0,
    tau=None,
    mean=0.0,
    sd=None,
    intercept="default",
    noise="jeffreys",
):
    """Nested quadrature over sigma or h, then each slope, then the intercept.

    X is None or (n, p) with p <= 2; two columns are slow together with an unknown sigma or h. `likelihood`
    is "gaussian", "student_t" (with `df`), "laplace", "logistic" or "probit" (y successes in `trials`),
    "poisson", or "negbin" (h is `size`, or unknown). The "default" intercept is flat for continuous y,
    (0, 6.25) for probit, and otherwise (0, 10). `tests.oracles` describes the other arguments.
    """
    n = len(y)
    X = np.empty((n, 0)) if X is None else np.reshape(X, (n, -1) if np.size(X) else (n, 0))
    p = X.shape[1]
    if p > 2:
        raise ValueError("At most two columns can be integrated over.")
    table = np.column_stack([y, np.broadcast_to(trials, n), np.broadcast_to(offset, n), X]).astype(float)
    distinct, repeats = np.unique(table, axis=0, return_counts=True)
    family = family_of(likelihood, distinct[:, 0], repeats.astype(float), distinct[:, 1], df)
    continuous = likelihood in CONTINUOUS
    if intercept == "default":
        intercept = default_intercept(likelihood)
    over_intercept = _intercept_integral(family, intercept)
    response = (table[:, 0] if continuous else np.log(table[:, 0] + 0.5)) - table[:, 2]
    fitted = np.linalg.lstsq(X - X.mean(axis=0), response)[0]
    axes = [_SlopeAxis(X[:, j], fitted[j], prior, tau or scale, mean, sd) for j in range(p)]

    def over_slopes(u, slopes, log_weight):
        """Integrates over the slopes that are not yet among the columns of `slopes`."""
        sigma = np.exp(u) if continuous else np.ones(len(u))
        if slopes.shape[1] < p:

            def given(rows, slope, log_jacobian):
                more = np.column_stack([slopes[rows], slope])
                return over_slopes(u[rows], more, log_weight[rows] + log_jacobian)

            return axes[slopes.shape[1]].integrate(given, sigma)
        if p and prior == "normal":
            log_weight = log_weight + log_normal(slopes, mean, sd**2).sum(axis=1)
        elif p:
            density = log_slopes(slopes / sigma[:, None], widths or [1] * p, prior, scale, tau)
            log_weight = log_weight + density - p * np.log(sigma)
        return over_intercept(distinct[:, 2] + slopes @ distinct[:, 3:].T, u, log_weight)

    def given_other(u, log_prior):
        return over_slopes(u, np.empty((len(u), 0)), log_prior + family.log_constant(u))

    if continuous:
        nodes = noise_nodes(np.log(np.std(table[:, 0] - table[:, 2]) or 1.0), noise)
        return float(Axis().integrate(lambda _, u: given_other(u, log_noise(u, noise)), nodes[None])[0])
    if likelihood == "negbin" and size is None:
        return float(Axis().integrate(lambda _, u: given_other(u, log_size(u)), _LOG_SIZE_NODES[None])[0])
    return float(given_other(np.log([size or 1.0]), 0.0)[0])


def default_intercept(likelihood):
    return "flat" if likelihood in CONTINUOUS else (0, 6.25 if likelihood == "probit" else 10)


def family_of(likelihood, y, repeats, trials, df):
    if likelihood in CONTINUOUS:
        return Continuous(likelihood, y, repeats, df)
    if likelihood in ("logistic", "probit"):
        return Binomial(likelihood, y, repeats, trials)
    return {"poisson": Poisson, "negbin": NegativeBinomial}[likelihood](y, repeats)


def log_size(u):
    """Density of u = log h, where h^(-1/2) ~ Exponential(1)."""
    return -np.log(2) - u / 2 - bounded_exp(-u / 2)


def _intercept_integral(family, intercept):
    axis = Axis()

    def integrate(rest, u, log_weight):
        block = max(1, _BLOCK_VALUES // rest.shape[1])

        def log_joint(rows, alpha):
            values = log_weight[rows]
            for start in range(0, len(rows), block):
                part = slice(start, start + block)
                values[part] += family.log_kernel(rest[rows[part]] + alpha[part, None], u[rows[part]])
            if intercept == "flat":
                return values
            return values + log_normal(alpha, intercept[0], intercept[1] ** 2)

        centre, spread = family.guess(rest, u)
        nodes = centre[:, None] + np.maximum(spread, 1e-7 * np.abs(centre))[:, None] * _INTERCEPT_NODES
        if intercept != "flat":
            nodes = np.column_stack([nodes, np.full(len(u), intercept[0])])
        return axis.integrate(log_joint, nodes)

    return integrate


class _SlopeAxis:
    """A slope as sigma * core * sinh(t): logarithmic in both the pole at zero and the heavy tails."""

    def __init__(self, column, fitted, prior, prior_scale, mean, sd):
        self.axis = Axis()
        data_scale = 1 / (np.linalg.norm(column - column.mean()) or 1.0)
        # A very narrow peak far from zero is found only from a node near it.
        self.landmarks = np.array([fitted])
        if prior == "normal":
            self.core, ladder = data_scale, np.arange(0.5, 7)
            self.landmarks = np.append(fitted, mean + sd * np.array([-3, -1, 0, 1, 3]))
        else:
            self.core = 1e-6 * min(data_scale, prior_scale)
            knee = np.log(2 * data_scale / self.core)
            ladder = np.concatenate([np.linspace(0.5, knee - 4, 5), knee + np.array([-2, -1, 0, 1, 2, 3, 5, 8])])
        self.nodes = np.concatenate([-ladder, ladder])

    def integrate(self, log_f, sigma):
        core = sigma * self.core
        nodes = np.tile(self.nodes, (len(sigma), 1))
        nodes = np.column_stack([nodes, np.arcsinh(self.landmarks / core[:, None])])

        def in_t(rows, t):
            # Off zero by a hair, since the density may be infinite there.
            slope = core[rows] * np.sinh(np.where(t == 0, 1e-3, t))
            return log_f(rows, slope, np.log(core[rows] * np.cosh(t)))

        return self.axis.integrate(in_t, nodes)
