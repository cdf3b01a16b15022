"""The likelihoods row by row, for eta of shape (rows, points). `other` is log sigma or log h, one for each point."""

import numpy as np
from scipy import stats
from scipy.special import log_ndtr, ndtr

from tests.oracles.glm import CONTINUOUS, family_of, log_size
from tests.oracles.layout import spelling
from tests.oracles.priors import LOG_2PI

# A logistic variable is normal with the standard deviation 2 K, where K has Kolmogorov's law (Stefanski, 1991).
_KOLMOGOROV = np.exp(np.arange(-1.2, 1.7, 0.2))
_KOLMOGOROV_SHARES = stats.kstwobign.pdf(_KOLMOGOROV) * _KOLMOGOROV
_KOLMOGOROV_SHARES /= _KOLMOGOROV_SHARES.sum()
# A working residual beyond this would throw Newton's method out where the log likelihood is nearly straight.
_LONGEST_STEP = 8.0


def clipped_exp(x):
    return np.exp(x.clip(-100, 100))


def softplus(x):
    return np.maximum(x, 0) + np.log(1 + clipped_exp(-np.abs(x)))


class RowLikelihood:
    zeros, log_flat = None, 0.0

    def __init__(self, likelihood, y, precisions, trials):
        self.name, given = spelling(likelihood)
        self.y, self.precisions, self.trials = y[:, None], precisions[:, None], trials[:, None]
        self.df, self.is_binary, self.signs = given.get("df", 5), (trials == 1).all(), 2 * self.y - 1
        self.is_continuous, self.is_binomial = self.name in CONTINUOUS, self.name in ("logistic", "probit")
        self.is_normal = self.name == "gaussian"
        self.own, self.is_skewed = int(self.is_continuous or self.name == "negbin"), not self.is_continuous
        self.intercept = "flat" if self.is_continuous else f"normal(sd={6.25 if self.name == 'probit' else 10})"
        self.firsts = [np.full(self.own, np.log(y.std()) if self.is_continuous else 0.0)]
        self.steps = np.full(self.own, 0.1 if self.is_continuous else 0.3)
        self.other_range = np.log(y.std()) + np.array([-25, 10]) if self.is_continuous else (-15, 35)
        (values, totals), repeats = np.unique([y, trials], axis=1, return_counts=True)
        self._family = family_of(self.name, values, repeats, totals, self.df)

    def other(self, theta):
        return theta[0]

    def log_prior(self, other):
        return log_size(other) if self.name == "negbin" else 0.0

    def log_constant(self, other):
        return self._family.log_constant(other) + np.log(self.precisions).sum() / 2

    def kernel(self, other):
        return lambda eta: self.log_kernel(eta, other)

    def log_kernel(self, eta, other):
        y = self.y
        if self.is_continuous:
            r = (y - eta) * np.sqrt(self.precisions)
            if self.name == "student_t":
                return -(self.df + 1) / 2 * np.log(1 + r * r * (np.exp(-2 * other) / self.df))
            return r * r * (-np.exp(-2 * other) / 2) if self.name == "gaussian" else np.abs(r) * -np.exp(-other)
        if self.name == "logistic":
            return y * eta - self.trials * softplus(eta)
        if self.name == "probit":
            if self.is_binary:
                return log_ndtr(self.signs * eta)
            return y * log_ndtr(eta) + (self.trials - y) * log_ndtr(-eta)
        eta = np.minimum(eta, 80)  # Both terms must see one eta, so this is short of where clipped_exp clips.
        if self.name == "poisson":
            return y * eta - clipped_exp(eta)
        return y * eta - (y + np.exp(other)) * np.log1p(clipped_exp(eta - other))

    def log_blurred(self, eta, log_sd, rows=()):
        """For binary logistic rows with a normal effect each: the log masses, and two moments of the `rows`' means.

        With F(eta) = E p, the identity p' = p (1 - p) gives E p^2 = F - F' and E p^3 = F - 3 F' / 2 + F'' / 2.
        """
        rows, x, mass, slope, bend = list(rows), self.signs * eta, 1e-300, 0.0, 0.0
        for k, share in zip(_KOLMOGOROV, _KOLMOGOROV_SHARES, strict=True):
            sd = np.sqrt(np.exp(2 * log_sd) + 4 * k**2)
            z = x / sd
            density = share * clipped_exp(-(z[rows] ** 2 + LOG_2PI) / 2) / sd
            mass, slope, bend = mass + share * ndtr(z), slope + density, bend - density * z[rows] / sd
        first, second = 1 - slope / mass[rows], 1 - (3 * slope - bend) / (2 * mass[rows])
        won = self.y[rows] == 1
        return np.log(mass), np.where(won, first, 1 - first), np.where(won, second, 1 - 2 * first + second)

    def mean(self, eta):
        """The response's mean, for each trial."""
        if self.is_binomial:
            return ndtr(eta) if self.name == "probit" else 1 / (1 + clipped_exp(-eta))
        return eta if self.is_continuous else clipped_exp(eta)

    def first_eta(self):
        if self.is_binomial:
            return stats.norm.ppf((self.y + 0.5) / (self.trials + 1))
        return self.y if self.is_continuous else np.log(self.y + 0.5)

    def log_spread(self, eta):
        """A start for log sigma."""
        sizes = np.abs(self.y - eta) * np.sqrt(self.precisions)
        return np.log(np.quantile(sizes, 0.7, axis=0) if self.name == "student_t" else 1.2 * sizes.mean(axis=0))

    def working(self, eta, other, level_variance):
        """A score and a weight for each row, whose Gaussian form is like the likelihood near eta.

        The score allows for the likelihood's skew over the `level_variance`, so that the coefficients tend to their
        mode with the effects integrated out, which is not their joint mode where the levels are small.
        """
        y = self.y
        if self.is_continuous:
            residual, weights = y - eta, self.precisions * np.exp(-2 * other)
            if self.name == "gaussian":
                return weights * residual, weights
            squares = weights * residual**2
            weights *= (self.df + 1) / (self.df + squares) if self.name == "student_t" else (0.2 + squares) ** -0.5
            # Reweighting overstates the information, which is this share of its weights on average.
            share = (self.df + 1) / (self.df + 3) if self.name == "student_t" else 0.65
            return weights * residual, weights * (1 - (1 - share) * 25 / (25 + squares))
        if self.name == "poisson":
            weights = clipped_exp(eta)
            return y - weights * (1 + level_variance / 2), weights
        if self.name == "probit":
            eta = eta.clip(-6, 6)
            p, density = ndtr(eta), np.exp(-(eta**2 + LOG_2PI) / 2)
            up, down = y * density / p, (self.trials - y) * density / (1 - p)
            weights = up * (density / p + eta) + down * (density / (1 - p) - eta)
            return up - down + level_variance * weights * (p - 0.5), weights
        total, odds = (
            (self.trials, clipped_exp(eta)) if self.is_binomial else (y + np.exp(other), clipped_exp(eta - other))
        )
        p = odds / (1 + odds)
        weights = total * p / (1 + odds)
        score = y - total * p + level_variance * weights * (p - 0.5)
        return score, np.maximum(weights, np.abs(score) / _LONGEST_STEP) if self.is_binomial else weights

    def restrained(self, eta, before, other):
        """The next point to reweight at, short of where a step in the log of a mean overshoots."""
        if self.is_continuous or self.is_binomial:
            return eta
        return eta.clip(before - 3 if self.name == "negbin" else None, before + 2)
