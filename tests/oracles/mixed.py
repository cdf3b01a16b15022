"""The evidence and posterior of any small model of `layout`, with dense algebra and no chain.

The log scales are integrated by importance sampling on scrambled Sobol points. Given them, the Gaussian likelihood is
exact. Under another, the first group term's effects are integrated by quadrature for each level, and the other
coefficients by importance sampling. A region is a list of (weights by name, lower, upper), and each bound is a number,
or a pair of a number and a multiple of sigma.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import expit, gammaln, log_expit, log_ndtr, logsumexp, ndtri, ndtri_exp

from tests.oracles.layout import Layout, log_scale_density, spelling
from tests.oracles.priors import LOG_2PI

CONTINUOUS = ("gaussian", "student_t", "laplace")
_REPLICATES, _SCALES_DF, _COEFFICIENTS_DF = 8, 4, 8
_LARGEST_LOG_SCALE = 13.0
_LEVEL_STEP, _LEVEL_REACH = 0.4, 4.4


class Rows:
    """The likelihood. `other` is sigma or h, and broadcasts against eta."""

    def __init__(self, likelihood, y, weights, trials):
        self.name, given = spelling(likelihood)
        self.y, self.weights, self.trials = y, weights, trials
        self.df, self.size = given.get("df", 5), given.get("size")

    def log_density(self, eta, other):
        y, m = self.y, self.trials
        if self.name in CONTINUOUS:
            scale = other / np.sqrt(self.weights)
            r = (y - eta) / scale
            if self.name == "student_t":
                return stats.t.logpdf(0, self.df) - (self.df + 1) / 2 * np.log1p(r**2 / self.df) - np.log(scale)
            return (-(r**2 + LOG_2PI) / 2 if self.name == "gaussian" else -np.abs(r) - np.log(2)) - np.log(scale)
        if self.name in ("logistic", "probit"):
            log_cdf = log_expit if self.name == "logistic" else log_ndtr
            return gammaln(m + 1) - gammaln(y + 1) - gammaln(m - y + 1) + y * log_cdf(eta) + (m - y) * log_cdf(-eta)
        if self.name == "poisson":
            return y * eta - np.exp(np.minimum(eta, 200)) - gammaln(y + 1)
        h = np.minimum(other, 1e8)
        odds = eta - np.log(h)
        return gammaln(y + h) - gammaln(h) - gammaln(y + 1) + y * odds + (y + h) * log_expit(-odds)

    def first_eta(self):
        if self.name in ("logistic", "probit"):
            return ndtri((self.y + 0.5) / (self.trials + 1))
        return self.y if self.name in CONTINUOUS else np.log(self.y + 0.5)

    def working(self, eta, other):
        """A response and weights, over sigma^2, whose Gaussian form is like the likelihood near eta."""
        if self.name in CONTINUOUS:
            if self.name == "gaussian":
                return self.y, self.weights
            size = np.abs(self.y - eta) * np.sqrt(self.weights) / other
            share = (
                0.85 * (self.df + 1) / (self.df + 1 + size**2) if self.name == "student_t" else 1 / np.hypot(1, size)
            )
            return self.y, self.weights * share
        if self.name in ("logistic", "probit"):
            p = expit(eta) if self.name == "logistic" else stats.norm.cdf(eta)
            slope = self.trials * (p * (1 - p) if self.name == "logistic" else stats.norm.pdf(eta))
            mean, variance = self.trials * p, self.trials * p * (1 - p)
        else:
            mean = slope = np.exp(eta)
            variance = mean + (mean**2 / other if self.name == "negbin" else 0)
        return eta + (self.y - mean) / slope, slope**2 / variance


class Points(NamedTuple):
    log_weights: np.ndarray
    log_scales: np.ndarray
    coefficients: np.ndarray

    @property
    def shares(self):
        return np.exp(self.log_weights - logsumexp(self.log_weights))


class Posterior:
    """Takes the options of a call, with arrays for `weights`, `offset` and `trials`; gives `log_evidence` and `se`."""

    def __init__(
        self,
        formula,
        data,
        *,
        prior="horseshoe",
        likelihood="gaussian",
        intercept=None,
        noise="jeffreys",
        groups=None,
        term_priors=None,
        standardize="length",
        weights=None,
        offset=0.0,
        trials=1,
        region=(),
        points=512,
    ):
        weights = np.ones(len(data)) if weights is None else np.asarray(weights) / np.mean(weights)
        self.rows = Rows(likelihood, data[formula.split("~")[0].strip()].to_numpy(dtype=float), weights, trials)
        name, self.offset = self.rows.name, offset
        intercept = intercept or ("flat" if name in CONTINUOUS else f"normal(sd={6.25 if name == 'probit' else 10})")
        options = {"intercept": intercept, "groups": groups, "standardize": standardize, "weights": weights}
        self.layout = Layout(formula, data, prior=prior, term_priors=term_priors or {}, **options)
        if self.layout.brackets or "slab" in self.layout.log_priors:
            raise ValueError("Correlated effects and slabs need `latent.Latent`.")
        blocks, self.log_priors = self.layout.blocks, dict(self.layout.log_priors)
        self.is_improper = name in CONTINUOUS and noise == "jeffreys"
        if self.is_improper:
            self.log_priors["sigma"] = lambda u: np.log(2) + 0 * u
        elif name in CONTINUOUS:
            self.log_priors["sigma"] = log_scale_density(spelling(noise)[0], **spelling(noise)[1])
        elif name == "negbin" and self.rows.size is None:
            self.log_priors["size"] = lambda u: -np.log(2) - u / 2 - np.exp(-np.maximum(u, -200) / 2)

        owners = [block for block in blocks for _ in block.columns.T]
        self.columns = np.hstack([np.zeros((len(data), 0))] + [block.columns for block in blocks])
        self.is_flat = np.array([np.isinf(block.sd) for block in owners], dtype=bool)
        self.means = np.array([block.mean for block in owners])
        self.log_sd = np.where(self.is_flat, 0.0, np.log([block.sd for block in owners]))
        self.powers = np.array([[scale in block.scales for block in owners] for scale in self.log_priors], dtype=float)
        self.powers = self.powers.reshape(len(self.log_priors), len(owners))
        has_levels = name != "gaussian" and blocks and "|" in blocks[0].name and blocks[0].reported
        self.levels = blocks[0].columns.shape[1] if has_levels else 0
        self.bounds = [[(bound, 0.0) if np.isscalar(bound) else bound for bound in row[1:]] for row in region]
        self.contrasts = np.array([self._weights_of(row[0]) for row in region])

        self.log_evidence, self.se, self.points = self._integrate(points, has_data=True)
        if region:
            self.log_prior_probability, se, _ = self._integrate(points, has_data=False)
            self.log_evidence, self.se = self.log_evidence - self.log_prior_probability, np.hypot(self.se, se)

    def values(self, name):
        """At each point, a coefficient or a group's effect in the data's units."""
        return self.points.coefficients @ self.layout.weights_of(name)

    def scales(self, name):
        """At each point: sigma, tau or a term's scale."""
        return np.exp(self.points.log_scales[:, list(self.log_priors).index(name)])

    def mean(self, values):
        """The posterior mean of values at the points, and its standard error."""
        shares = self.points.shares.reshape(_REPLICATES, -1)
        mean = shares.ravel() @ values
        return mean, _REPLICATES * stats.sem((shares * (values.reshape(shares.shape) - mean)).sum(axis=1))

    def _weights_of(self, combination):
        return sum(weight * self.layout.weights_of(name) for name, weight in combination.items())

    def _integrate(self, count, has_data):
        rng, names = np.random.default_rng(0), list(self.log_priors)
        centre = np.array([np.log(np.std(self.rows.y)) if name == "sigma" else 0.0 for name in names])
        spread, eta = np.eye(len(names)) * 1.5, self.rows.first_eta()
        for _ in range(5):
            working = self.rows.working(eta, self._other(centre[None])[0])
            points = self._draw(rng, count, centre, spread, working, has_data)
            # A few heavy points must not collapse the proposal.
            shares = np.minimum(points.shares, np.sort(points.shares)[-12])
            shares /= shares.sum()
            centre = shares @ points.log_scales
            spread = (points.log_scales - centre).T * shares @ (points.log_scales - centre) + 0.02 * spread
            if has_data:
                eta = self.columns @ (shares @ points.coefficients) + self.offset
        runs = [self._draw(rng, count, centre, spread, working, has_data) for _ in range(_REPLICATES)]
        logs = np.array([logsumexp(run.log_weights) for run in runs]) - np.log(count)
        total = logsumexp(logs) - np.log(_REPLICATES)
        return total, stats.sem(np.exp(logs - total)), Points(*map(np.concatenate, zip(*runs, strict=True)))

    def _other(self, log_scales):
        for name in self.log_priors.keys() & {"sigma", "size"}:
            return np.exp(log_scales[:, list(self.log_priors).index(name)])
        return np.full(len(log_scales), self.rows.size or 1.0)

    def _draw(self, rng, count, centre, spread, working, has_data):
        d, k, r = len(centre), len(self.means), len(self.bounds)
        cube = stats.qmc.Sobol(d + r + 2 + k, seed=rng).random(count).clip(1e-12, 1 - 1e-12)
        for_scales, for_region, for_tails, for_shift, for_normals = np.split(cube, np.cumsum([d, r, 1, 1]), axis=1)
        root, t = np.linalg.cholesky(spread), stats.t.ppf(for_scales, _SCALES_DF)
        u = centre + t @ root.T
        log_weights = np.log(np.diag(root)).sum() - stats.t.logpdf(t, _SCALES_DF).sum(axis=1)
        for name, column in zip(self.log_priors, u.T, strict=True):
            # Any law of an improper sigma gives a defined region the same prior probability.
            is_replaced = name == "sigma" and self.is_improper and not has_data
            log_weights += stats.norm.logpdf(column) if is_replaced else self.log_priors[name](column)
        u = u.clip(-30, 30)
        other = self._other(u)
        sigma = other if self.rows.name in CONTINUOUS else np.ones(count)

        # The coefficients are means + sd * x, where x is a priori standard normal or flat.
        log_ratio = self.log_sd + u @ self.powers - np.log(sigma)[:, None]
        log_ratio[:, self.is_flat] = 0.0
        if has_data:
            log_weights[(log_ratio > _LARGEST_LOG_SCALE).any(axis=1)] = -np.inf
            log_ratio = np.minimum(log_ratio, _LARGEST_LOG_SCALE)
        ratio, is_normal = np.exp(log_ratio), ~(self.is_flat & has_data)
        sd = ratio * sigma[:, None]
        weighted = self.columns.T * working[1] * has_data
        precision = ratio[:, :, None] * (weighted @ self.columns) * ratio[:, None, :] + np.diag(is_normal)
        factor = np.linalg.cholesky(precision)
        inverse = np.linalg.inv(factor)
        score = ratio / sigma[:, None] * (weighted @ (working[0] - self.offset - self.columns @ self.means))
        mode = np.einsum("pji,pj->pi", inverse, np.einsum("pij,pj->pi", inverse, score))

        is_exact, levels = self.rows.name == "gaussian" or not has_data, self.levels * has_data
        df = _COEFFICIENTS_DF
        stretch = np.ones((count, 1)) if is_exact else np.sqrt(df / stats.chi2.ppf(for_tails, df))
        z = ndtri(for_normals)
        if r:
            directions = np.einsum("pij,rj,pj->pir", inverse, self.contrasts, sd * stretch)
            z, log_share = self._confine(z, directions, (self.means + sd * mode) @ self.contrasts.T, sigma, for_region)
            log_weights += log_share
        if not has_data:
            return Points(log_weights, u, z)
        z *= stretch
        z[:, :levels] = 0.0
        x, free, squares = mode + np.einsum("pji,pj->pi", inverse, z), k - levels, (z**2).sum(axis=1)
        diagonal = np.einsum("pii->pi", factor)
        log_weights -= np.log(diagonal[:, levels:]).sum(axis=1)
        if is_exact:
            log_weights += (squares + free * LOG_2PI) / 2
        else:
            log_weights += gammaln(df / 2) - gammaln((df + free) / 2) + free / 2 * np.log(df * np.pi)
            log_weights += (df + free) / 2 * np.log1p(squares / df)
        log_weights += np.where(is_normal, -(x**2 + LOG_2PI) / 2, np.log(sd))[:, levels:].sum(axis=1)
        coefficients = self.means + sd * x
        eta = coefficients[:, levels:] @ self.columns[:, levels:].T + self.offset
        if levels:
            nodes = np.arange(-_LEVEL_REACH, _LEVEL_REACH, _LEVEL_STEP) + _LEVEL_STEP * for_shift
            log_fit, x = self._each_level(eta, other, x[:, :levels], 1 / diagonal[:, :levels], sd[:, 0], nodes)
            coefficients[:, :levels] = x * sd[:, :levels]
        else:
            log_fit = self.rows.log_density(eta, other[:, None]).sum(axis=1)
        return Points(log_weights + log_fit, u, coefficients)

    def _each_level(self, eta, other, centres, spreads, sd, nodes):
        """The log likelihood without the first term's effects, and their means, by an unbiased shifted trapezoid."""
        columns = self.columns[:, : self.levels]
        x = centres[:, None] + spreads[:, None] * np.sinh(nodes)[:, :, None]
        rows = self.rows.log_density(eta[:, None] + (x * sd[:, None, None]) @ columns.T, other[:, None, None])
        cells = rows @ (columns != 0) - (x**2 + LOG_2PI) / 2
        cells += np.log(_LEVEL_STEP * spreads[:, None] * np.cosh(nodes)[:, :, None])
        totals = logsumexp(cells, axis=1, keepdims=True)
        return totals.sum(axis=(1, 2)), (np.exp(cells - totals) * x).sum(axis=1)

    def _confine(self, z, directions, centres, sigma, uniforms):
        """Moves z into the region, one inequality at a time, and gives the log of the probabilities' product."""
        basis, triangle = np.linalg.qr(directions)
        signs = np.sign(np.einsum("prr->pr", triangle))
        basis, triangle = basis * signs[:, None], triangle * signs[:, :, None]
        along, log_share = np.zeros(uniforms.shape), 0.0
        for j, bounds in enumerate(self.bounds):
            so_far = centres[:, j] + (triangle[:, :, j] * along).sum(axis=1)
            low, high = ((constant + multiple * sigma - so_far) / triangle[:, j, j] for constant, multiple in bounds)
            side = np.where(low > -high, -1.0, 1.0)  # The lower tail has the digits.
            log_low, log_high = log_ndtr(np.sort([side * low, side * high], axis=0).clip(-1e4, 1e4))
            inside = np.maximum(-np.expm1(log_low - log_high), 1e-300)
            along[:, j] = side * ndtri_exp(log_high + np.log1p(-inside * uniforms[:, j])).clip(-1e4, 1e4)
            log_share = log_share + log_high + np.log(inside)
        return z + np.einsum("pir,pr->pi", basis, along - np.einsum("pir,pi->pr", basis, z)), log_share
