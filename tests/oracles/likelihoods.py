"""Likelihoods on the distinct rows of a data set.

Each takes `eta` of shape (points, rows) and its other parameter `u` (log sigma or log h) of shape (points,).
`log_constant` is the part that is free of eta, and `guess` a rough centre and spread of the intercept given
the rest of eta. The guess only places the first nodes. `derivatives` gives, for each point and row, the score in
eta, a weight for Newton's steps, and a rough information; they only place and shape proposals.
"""

import numpy as np
from scipy.special import expit, gammaln, log_ndtr, logit, logsumexp

from tests.oracles.priors import LOG_2PI, bounded_exp


class Continuous:
    def __init__(self, name, y, repeats, df):
        self.name, self.y, self.repeats, self.df = name, y, repeats, df

    def log_constant(self, u):
        student = gammaln((self.df + 1) / 2) - gammaln(self.df / 2) - 0.5 * np.log(self.df * np.pi)
        constant = {"gaussian": -LOG_2PI / 2, "laplace": -np.log(2), "student_t": student}[self.name]
        return self.repeats.sum() * (constant - u)

    def log_kernel(self, eta, u):
        residual = (self.y - eta) * np.exp(-u)[:, None]
        if self.name == "gaussian":
            return -0.5 * (residual**2 @ self.repeats)
        if self.name == "laplace":
            return -(np.abs(residual) @ self.repeats)
        return -(self.df + 1) / 2 * (np.log(1 + residual**2 / self.df) @ self.repeats)

    def derivatives(self, eta, u):
        precision = np.exp(-2 * u)[:, None]
        size = np.abs(self.y - eta) * np.sqrt(precision)
        if self.name == "gaussian":
            weight = information = np.ones_like(eta)
        elif self.name == "laplace":
            weight, information = 1 / np.maximum(size, 0.05), 1 / (1 + (size / 2) ** 4)
        else:
            weight = (self.df + 1) / (self.df + size**2)
            information = weight * self.df / (self.df + 1 + size**2)
        precision = precision * self.repeats
        return precision * weight * (self.y - eta), precision * weight, precision * information

    def guess(self, rest, u):
        return np.median(self.y - rest, axis=1), np.exp(u) / np.sqrt(self.repeats.sum())


class Binomial:
    def __init__(self, name, y, repeats, trials):
        self.name, self.successes, self.failures = name, repeats * y, repeats * (trials - y)
        self.constant = repeats @ (gammaln(trials + 1) - gammaln(y + 1) - gammaln(trials - y + 1))

    def log_constant(self, u):
        return np.full(len(u), self.constant)

    def log_kernel(self, eta, u):
        log_cdf = log_ndtr if self.name == "probit" else lambda x: -_softplus(-x)
        won, lost = self.successes > 0, self.failures > 0
        return log_cdf(eta[:, won]) @ self.successes[won] + log_cdf(-eta[:, lost]) @ self.failures[lost]

    def derivatives(self, eta, u):
        if self.name == "probit":
            eta = np.clip(eta, -1e3, 1e3)
            up, down = (np.exp(-(eta**2 + LOG_2PI) / 2 - log_ndtr(side * eta)) for side in (1, -1))
            weight = self.successes * up * (up + eta) + self.failures * down * (down - eta)
        else:
            up, down = expit(-eta), expit(eta)
            weight = (self.successes + self.failures) * up * down
        return self.successes * up - self.failures * down, weight, weight

    def guess(self, rest, u):
        won, lost = self.successes.sum() + 0.5, self.failures.sum() + 0.5
        unit = 0.6 if self.name == "probit" else 1.0
        centre = unit * logit(won / (won + lost)) - rest.mean(axis=1)
        return centre, np.full(len(u), unit * np.sqrt(1 / won + 1 / lost))


class Poisson:
    def __init__(self, y, repeats):
        self.y, self.repeats = y, repeats

    def log_constant(self, u):
        return np.full(len(u), -self.repeats @ gammaln(self.y + 1))

    def log_kernel(self, eta, u):
        return (self.y * eta - bounded_exp(eta)) @ self.repeats

    def derivatives(self, eta, u):
        weight = self.repeats * bounded_exp(eta)
        return self.repeats * self.y - weight, weight, weight

    def guess(self, rest, u):
        total = self.repeats @ self.y + 0.5
        return np.log(total) - logsumexp(rest + np.log(self.repeats), axis=1), np.full(len(u), total**-0.5)


class NegativeBinomial(Poisson):
    def log_constant(self, u):
        y, h = self.y, np.exp(u)[:, None]
        # Both are log(Gamma(y + h) / (Gamma(h) h^y)); Stirling's series avoids cancellation at large h.
        direct = gammaln(y + h) - gammaln(h) - y * u[:, None]
        stirling = (y + h - 0.5) * np.log1p(y / h) - y + (1 / (y + h) - 1 / h) / 12
        return np.where(h < 1e3, direct, stirling) @ self.repeats + super().log_constant(u)

    def log_kernel(self, eta, u):
        return (self.y * eta - (self.y + np.exp(u)[:, None]) * _softplus(eta - u[:, None])) @ self.repeats

    def derivatives(self, eta, u):
        odds = eta - u[:, None]
        fitted = self.repeats * (self.y + np.exp(u)[:, None]) * expit(odds)
        weight = fitted * expit(-odds)
        return self.repeats * self.y - fitted, weight, weight

    def guess(self, rest, u):
        centre, spread = super().guess(rest, u)
        return centre, np.sqrt(spread**2 + np.exp(-u) / self.repeats.sum())


def _softplus(x):
    return np.maximum(x, 0) + np.log1p(np.exp(-np.minimum(np.abs(x), 200)))
