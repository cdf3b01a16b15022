"""The positive, bounded, ordered, censored and zero-heavy responses, with the methods of `rows.RowLikelihood`.

Each is only its log density, and Newton's steps come from differences of that. `other` has a row for each of the
likelihood's own parameters: log sigma or log h, logit pi, the logs of the cutpoints' gaps, and the second formulas'
coefficients. The cutpoints here have the mean 0, so their true mean is minus the intercept.
"""

import re
from itertools import product

import numpy as np
from scipy import stats
from scipy.special import expit, gammainc, gammaincc, gammaln, log_ndtr, logit, ndtri, stdtr

from tests.oracles.glm import log_size
from tests.oracles.layout import Layout, spelling
from tests.oracles.priors import LOG_2PI, log_normal
from tests.oracles.rows import RowLikelihood, clipped_exp, softplus

ON_LOGS = ("lognormal", "weibull", "loglogistic", "gamma")
WITH_SIGMA = ("gaussian", "student_t", "laplace", *ON_LOGS)
COUNTS = ("poisson", "negbin")
_TINY, _MOST_CELLS = 1e-300, 4


def _log_one_less_exp(x):
    return np.log(np.maximum(-np.expm1(np.minimum(x, 0)), _TINY))


def _log_between(log_below, log_above):
    """The mass of an interval, from the log tails at its (lower, upper) ends. The lesser tail has the digits."""
    is_low = log_below[1] < log_above[0]
    whole, part = np.where(is_low, log_below[1], log_above[0]), np.where(is_low, log_below[0], log_above[1])
    return whole + _log_one_less_exp(part - whole)


class _Symmetric:
    """The law of z = (y - eta) / scale, where y is on eta's scale."""

    def __init__(self, log_pdf, log_cdf):
        self.log_pdf, self.log_cdf = log_pdf, log_cdf

    def log_constant(self, log_scale):
        return -log_scale

    def log_kernel(self, residual, scale):
        return self.log_pdf(residual / scale)

    def log_below(self, residual, scale):
        return self.log_cdf(residual / scale)

    def log_above(self, residual, scale):
        return self.log_cdf(-residual / scale)


class _Extreme(_Symmetric):
    def __init__(self):
        super().__init__(
            lambda z: np.minimum(z, 100) - clipped_exp(z),
            lambda z: _log_one_less_exp(-clipped_exp(z)) + np.minimum(z + 100, 0),
        )

    def log_above(self, residual, scale):
        return -clipped_exp(residual / scale)


class _LogGamma:
    """The law of log y - eta."""

    def log_constant(self, log_scale):
        shape = np.exp(-2 * log_scale)
        stirling = -log_scale - LOG_2PI / 2 - 1 / (12 * shape)
        return np.where(shape < 1e4, -2 * log_scale * shape - shape - gammaln(shape), stirling)

    def log_kernel(self, residual, scale):
        residual = np.minimum(residual, 100)
        return (residual - np.expm1(residual)) / scale**2

    def log_below(self, residual, scale):
        shape, log_x = scale**-2, residual - 2 * np.log(scale)
        first_term = shape * log_x - gammaln(shape + 1)
        return np.where(log_x < -30, first_term, np.log(gammainc(shape, clipped_exp(log_x)) + _TINY))

    def log_above(self, residual, scale):
        shape, log_x = scale**-2, residual - 2 * np.log(scale)
        first_term = _log_one_less_exp(shape * log_x - gammaln(shape + 1))
        return np.where(log_x < -30, first_term, np.log(gammaincc(shape, clipped_exp(log_x)) + _TINY))


_NORMAL = _Symmetric(lambda z: -(z * z + LOG_2PI) / 2, log_ndtr)
_LOGISTIC = _Symmetric(lambda z: z - 2 * softplus(z), lambda z: -softplus(-z))


def _law(name, df=5):
    if name == "student_t":
        top = stats.t.logpdf(0, df)
        return _Symmetric(lambda z: top - (df + 1) / 2 * np.log1p(z * z / df), lambda z: np.log(stdtr(df, z) + _TINY))
    if name == "laplace":
        return _Symmetric(
            lambda z: -np.abs(z) - np.log(2), lambda z: np.where(z < 0, z, np.log(2 - np.exp(-np.abs(z)))) - np.log(2)
        )
    return {"loglogistic": _LOGISTIC, "weibull": _Extreme(), "gamma": _LogGamma()}.get(name, _NORMAL)


def ends_of(response, data):
    """Each row's lower and upper end. They are equal where it is not censored, and NaN where there is none."""
    if not (written := re.fullmatch(r"Surv\((\w+), (\w+)(?:, type=.(\w+).)?\)", response)):
        return np.tile(data[response].to_numpy(float), (2, 1))
    first, second = data[[written[1], written[2]]].to_numpy(float).T
    if written[3] == "interval2":
        return np.array([first, second])
    other = np.where(second == (2 if second.max() == 2 else 1), first, np.nan)
    return np.array([other, first] if written[3] == "left" else [first, other])


class ResponseRows:
    """`second` maps sigma or zeros to its formula's terms. `y` is a rough response on eta's scale, less the offset."""

    is_binary, is_binomial, is_skewed = False, False, True

    def __init__(self, likelihood, response, data, precisions, offset, *, second, auxiliary=None, errors=None):
        wrapped = re.fullmatch(r"(zero_inflated|hurdle)\((\w+)\)", likelihood)
        self.zeros, likelihood = wrapped.groups() if wrapped else (None, likelihood)
        self.name, given = spelling(likelihood.replace("link=probit", "probit=True").replace("link=logit", ""))
        ends = ends_of(response, data)
        recorded = np.nanmean(ends, axis=0)
        self.n, self.offset, self.is_zero = len(data), offset[:, None], (recorded == 0) & bool(self.zeros)
        self.is_continuous = self.name in WITH_SIGMA and errors is None
        self.is_normal = self.name in ("gaussian", "lognormal") and (ends[0] == ends[1]).all() and not self.zeros
        self.precisions = (precisions if errors is None else errors**-2.0)[:, None]
        self.intercept = "flat" if self.name in WITH_SIGMA else "normal(sd=10)"
        self.log_flat = np.log(recorded[recorded > 0]).mean() if self.name in ON_LOGS else 0.0
        self._constant, self._parameters, self._second = 0.0, {}, {}

        if self.name in WITH_SIGMA:
            rough = self._take_ends(ends, recorded, _law(self.name, **given))
        elif self.name == "ordinal":
            rough = self._take_categories(recorded, given.get("probit", False))
        elif self.name == "beta":
            rough = self._logits = logit(recorded)[:, None]
            self._log_rest, self._constant = np.log1p(-recorded)[:, None], -np.log(recorded * (1 - recorded)).sum()
        else:
            self._counts, self._none = (
                RowLikelihood(self.name, y, precisions, 1 + 0 * y) for y in (recorded, 0 * recorded)
            )
            rough = np.log(recorded + 0.5)[:, None]
        self.y = rough - self.offset
        if self.zeros == "hurdle":
            self.y[self.is_zero] = np.median(self.y[~self.is_zero])

        if self.is_continuous:
            self._add("first", [[np.log(self.y.std())]], 0.1, np.log(self.y.std()) + np.array([-20, 12]))
        elif self.name in ("negbin", "beta"):
            self._add("first", [[-1.0], [3.0]], 0.3, (-15, 35))
        if self.zeros:
            share = (self.is_zero.sum() + 0.5) / (self.n + 1)
            self._add("pi", [[logit(share)], [logit(share) - 4]][: 1 + (self.zeros != "hurdle")], 0.3, (-40, 40))
        if self.name == "ordinal" and len(self._gaps):
            self._add("gaps", [np.log(self._gaps)], 0.1, (-30, 15))
        for name, sd, is_used in (("sigma", 0.5, self.is_continuous), ("zeros", 1.0, self.zeros)):
            if name in second and is_used:
                self._take_second(name, second[name], data, auxiliary or f"normal(sd={sd})")
        if not self._parameters:  # A standard normal that nothing depends on, so that there is something to sample.
            self._add("spare", [[0.0]], 0.3, (-40, 40))
        starts, steps, ranges = zip(*self._parameters.values(), strict=True)
        self.firsts = [np.concatenate(start) for start in product(*starts)]
        self.steps, self.other_range = np.concatenate(steps), np.vstack(ranges).T[:, :, None]
        self.own = len(self.steps)
        ends = np.cumsum([0, *map(len, steps)])
        self._at = dict(zip(self._parameters, map(slice, ends[:-1], ends[1:]), strict=True))

    def _add(self, name, starts, step, limits):
        self._parameters[name] = starts, np.full(len(starts[0]), step), np.tile(limits, (len(starts[0]), 1))

    def _take_ends(self, ends, recorded, law):
        is_exact, rough = (ends[0] == ends[1]) & ~self.is_zero, recorded
        if self.name in ON_LOGS:
            ends = np.log(np.where(ends > 0, ends, np.nan))
            self._constant = -ends[0, is_exact].sum()
            # The log of a very skewed response is far below its log mean.
            rough = recorded + (0.1 * np.median(recorded[recorded > 0]) if self.name == "gamma" else 0)
            rough = np.log(np.where(rough > 0, rough, 1))
        has_lower, has_upper = ~np.isnan(ends) & ~is_exact
        kinds = is_exact, has_upper & ~has_lower, has_lower & ~has_upper, has_lower & has_upper
        self._law, self._ends, self._kinds = law, ends[:, :, None], [np.flatnonzero(kind) for kind in kinds]
        return rough[:, None]

    def _take_categories(self, recorded, is_probit):
        _, self._codes, counts = np.unique(recorded, return_inverse=True, return_counts=True)
        self._law, quantile = (_NORMAL, ndtri) if is_probit else (_LOGISTIC, logit)
        cutpoints = quantile(counts.cumsum()[:-1] / self.n)
        # For the steps alone: the intercept's true prior is in `log_cutpoints`.
        self.intercept = f"normal(sd={(1 if is_probit else 2) / len(cutpoints) ** 0.5})"
        self._gaps = np.diff(cutpoints)
        return quantile((counts.cumsum() - counts / 2) / self.n)[self._codes, None] - cutpoints.mean()

    def _take_second(self, name, terms, data, prior):
        options = {"intercept": "flat", "groups": None, "term_priors": {}, "standardize": "sd", "weights": None}
        blocks = Layout(f"~ 0 + {terms}", data, prior=prior, **options).blocks
        columns = np.hstack([block.columns for block in blocks])
        self._second[name] = columns, blocks[0].sd
        starts = [np.zeros(columns.shape[1])]
        if name == "zeros":
            starts.append(5 * np.linalg.lstsq(columns, self.is_zero - self.is_zero.mean())[0])
        elif len(cells := np.unique(columns.round(9), axis=0)) <= _MOST_CELLS:
            starts += list(-cells / (cells**2).sum(axis=1, keepdims=True).clip(1))  # The mean may follow any one cell.
        self._add(name, starts, 0.1, (-25, 25))

    def other(self, theta):
        return theta[: self.own]

    def log_prior(self, other):
        """Of the own parameters, but for sigma and the cutpoints."""
        value = log_size(other[0]) if self.name in ("negbin", "beta") else 0.0
        if self.zeros:
            value = value + _LOGISTIC.log_pdf(other[self._at["pi"]][0])
        for name, (_, sd) in self._second.items():
            value = value + log_normal(other[self._at[name]], 0, sd**2).sum(axis=0)
        return value + log_normal(other[0], 0, 1) if "spare" in self._at else value

    def _cutpoints(self, other):
        gaps = np.exp(other[self._at.get("gaps", slice(0))])
        cutpoints = np.vstack([np.zeros(other.shape[1]), gaps.cumsum(axis=0)])
        return cutpoints - cutpoints.mean(axis=0)

    def log_cutpoints(self, other, intercept):
        """The density of the intercept and log gaps. Under a flat Dirichlet the cutpoints are sorted draws from F."""
        cutpoints = self._cutpoints(other) - intercept
        log_jacobian = other[self._at.get("gaps", slice(0))].sum(axis=0)
        return gammaln(len(cutpoints) + 1) + self._law.log_pdf(cutpoints).sum(axis=0) + log_jacobian

    def _moved(self, name, other):
        return self._second[name][0] @ other[self._at[name]] if name in self._second else 0.0

    def _log_scale(self, other):
        log_sigma = other[0] if self.is_continuous else np.zeros(other.shape[1])
        return log_sigma + np.clip(self._moved("sigma", other), -40, 40) - np.log(self.precisions) / 2

    def _log_odds(self, other):
        return other[self._at["pi"]] + self._moved("zeros", other) + np.zeros((self.n, 1))

    def log_constant(self, other):
        value = np.full(other.shape[1], self._constant)
        if self.name in WITH_SIGMA:
            value += self._law.log_constant(self._log_scale(other)[self._kinds[0]]).sum(axis=0)
        elif self.name == "beta":
            value += self.n * gammaln(np.exp(other[0]))
        elif self.name in COUNTS:
            value += self._counts.log_constant(other[0])
        if self.zeros:
            log_odds = self._log_odds(other)
            value -= softplus(log_odds).sum(axis=0)
            value += log_odds[self.is_zero].sum(axis=0) if self.zeros == "hurdle" else 0
        return value

    def kernel(self, other):
        """The rest of each row's log density, as a function of eta."""
        if self.name in WITH_SIGMA:
            scale = np.exp(self._log_scale(other))
            return lambda eta: self._log_ends(eta + self.offset, scale)
        if self.name == "ordinal":
            cutpoints = self._cutpoints(other)
            ends = np.vstack([cutpoints[:1] - 1e4, cutpoints, cutpoints[-1:] + 1e4])[[self._codes, self._codes + 1]]
            return self._categories(ends - self.offset)
        if self.name == "beta":
            return lambda eta: self._log_beta(eta + self.offset, np.exp(other[0]))
        log_odds = self._log_odds(other)[self.is_zero] if self.zeros else None
        return lambda eta: self._log_counts(eta + self.offset, other[0], log_odds)

    def log_kernel(self, eta, other):
        return self.kernel(other)(eta)

    def _log_ends(self, eta, scale):
        law, (lower, upper), (exact, left, right, both) = self._law, self._ends, self._kinds
        value = np.zeros(eta.shape)
        value[exact] = law.log_kernel(lower[exact] - eta[exact], scale[exact])
        value[left] = law.log_below(upper[left] - eta[left], scale[left])
        value[right] = law.log_above(lower[right] - eta[right], scale[right])
        residuals = self._ends[:, both] - eta[both]
        value[both] = _log_between(law.log_below(residuals, scale[both]), law.log_above(residuals, scale[both]))
        return value

    def _categories(self, ends):
        if self._law is _LOGISTIC:
            log_width = _log_one_less_exp(ends[0] - ends[1])
            return lambda eta: log_width - softplus(ends[0] - eta) - softplus(eta - ends[1])
        middle, half = ends.mean(axis=0), (ends[1] - ends[0]) / 2

        def log_mass(eta):
            away = np.abs(eta - middle)
            whole = log_ndtr(half - away)
            return whole + _log_one_less_exp(log_ndtr(-half - away) - whole)

        return log_mass

    def _log_beta(self, eta, size):
        first, second = size * expit(eta) + _TINY, size * expit(-eta) + _TINY
        return first * self._logits + size * self._log_rest - gammaln(first) - gammaln(second)

    def _log_counts(self, eta, log_size, log_odds):
        value = self._counts.log_kernel(eta, log_size)
        if self.zeros == "zero_inflated":
            value[self.is_zero] = np.logaddexp(value[self.is_zero], log_odds)
        elif self.zeros == "hurdle":
            # Far below zero, the mass above zero is the mean.
            value -= _log_one_less_exp(self._none.log_kernel(np.maximum(eta, -50), log_size)) + np.minimum(eta + 50, 0)
            value[self.is_zero] = 0.0
        return value

    def first_eta(self):
        return self.y

    def mean(self, eta):
        """The linear predictor stands for the mean, so predictions are not the response's."""
        return eta

    def log_spread(self, eta):
        """A start for log sigma. No row may be far into a tail that falls doubly exponentially."""
        residuals = ((self.y - eta) * np.sqrt(self.precisions))[~self.is_zero]
        if self.name == "student_t":
            return np.log(np.quantile(np.abs(residuals), 0.7, axis=0) + 1e-3 * self.y.std())
        least = residuals.max(axis=0) / 3 if self.name == "weibull" else 0
        return np.log(np.maximum(1.2 * np.abs(residuals).mean(axis=0), least) + 1e-3 * self.y.std())

    def _unit(self, other):
        """How far eta must move to change a row's log density by about 1, or else its curvature."""
        unit = np.exp(self._log_scale(other)) if self.name in WITH_SIGMA else 1.0
        return np.minimum(unit, 1) if self.name == "gamma" else unit

    def working(self, eta, other, level_variance):
        """A score and a weight for each row. A step of sqrt(3 variance) allows for the skew, as the mean score does."""
        kernel, unit = self.kernel(other), self._unit(other)
        step = np.minimum(np.sqrt(3 * level_variance + (0.01 * unit) ** 2), unit) if self.name != "laplace" else unit
        low, middle, high = kernel(eta - step), kernel(eta), kernel(eta + step)
        score, reach = (high - low) / (2 * step), np.maximum(np.abs(self.y - eta), 4 * unit)
        weights = np.maximum((2 * middle - low - high) / step**2, np.abs(score) / reach)
        return score, weights + 1e-9 / unit**2

    def restrained(self, eta, before, other):
        """The next point to reweight at, short of where a step into a steep tail overshoots."""
        if self.name in ("weibull", "gamma"):
            unit = self._unit(other)
            return np.maximum(eta, np.minimum(before - 2 * unit, self.y - 2 * unit))
        return eta if self.name in WITH_SIGMA else eta.clip(before - 3, before + 2.5)
