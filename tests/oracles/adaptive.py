"""The evidence and posterior means of a `Latent` model, by adaptive importance sampling over its log scales.

Laplace's approximation is climbed from many corners of the scales. A mixture of Student-t distributions about the modes
is then refitted to its own weighted draws (Cappe, Douc, Guillin, Marin and Robert, 2008). The draws that count come
from the finished mixture and are independent: there is no Markov chain. Two streams do all of this apart.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import signal, stats
from scipy.special import gammaln, logsumexp, softmax

from tests.oracles.latent import WIDTHS

# Low, since a log scale that the data do not need has a long tail towards zero.
_DF = 4
# Points at a time, so that a row by point array stays in the cache.
_CHUNK = 400
# A mode this far below the best may still move the mean of a collinear pair's huge coefficients.
_DEEPEST_MODE = 22.0
_MOST_MODES, _FEWEST_COMPONENTS, _MOST_STARTS = 10, 4, 4
# Each round of adaptation has this many draws, times the effort.
_ROUND, _ROUNDS = 1200, 4
_EFFORTS = (1, 2, 5, 12)
# The verdict: the streams agree within this many errors, and no one draw has more than this share of the weight.
_MOST_DISAGREEMENT, _HEAVIEST = 3.5, 0.015


class Moment(NamedTuple):
    mean: float
    se: float
    sd: float


class Solution(NamedTuple):
    log_evidence: float
    se: float
    coefficients: dict[str, Moment]
    predictions: list[Moment]
    trusted: bool
    effective_draws: float
    disagreement: float  # Between the two streams, in their errors.
    heaviest: float
    effort: int

    @classmethod
    def from_json(cls, fields):
        found = cls(*fields)
        coefficients = {name: Moment(*moment) for name, moment in found.coefficients.items()}
        return found._replace(coefficients=coefficients, predictions=[Moment(*each) for each in found.predictions])


def solve(model, hints=(), *, target_se=0.02, seed=0, efforts=_EFFORTS):
    """The Solution, tried with more effort until it is `trusted`. `hints` are linear predictors to start from."""
    for effort in efforts:
        rngs = np.random.default_rng([seed, effort]).spawn(2)
        streams = [_stream(model, rng, find_modes(model, rng, hints, effort), effort, target_se) for rng in rngs]
        found = _summary(model, streams, effort, target_se)
        if found.trusted:
            break
    return found


def averaged(solutions):
    """The coefficients and predictions over models that are equally likely a priori. A missing coefficient is 0."""
    shares, errors = softmax([each.log_evidence for each in solutions]), np.array([each.se for each in solutions])

    def mixed(moments):
        means, ses, sds = np.transpose(moments)
        away = means - shares @ means
        se = np.linalg.norm(shares * np.hypot(ses, away * errors))
        return Moment(float(shares @ means), float(se), float(np.sqrt(shares @ (sds**2 + away**2))))

    names = dict.fromkeys(name for each in solutions for name in each.coefficients)
    coefficients = {name: mixed([each.coefficients.get(name, (0, 0, 0)) for each in solutions]) for name in names}
    return coefficients, [mixed(row) for row in zip(*(each.predictions for each in solutions), strict=True)]


class Modes(NamedTuple):
    theta: np.ndarray
    spreads: np.ndarray
    heights: np.ndarray
    starts: list  # Linear predictors that differ in which rows are outliers.


def _first_predictors(model, rng, hints, effort):
    """Under Student-t, fits that follow every row or only the bulk, and that follow or ignore the most telling rows."""
    y = model.rows.first_eta()[:, 0]
    if model.rows.zeros == "zero_inflated":  # The zeros are followed, or left to the inflation.
        is_zero = model.rows.is_zero
        return [y - 2 * is_zero, np.where(is_zero, np.median(y[~is_zero]), y), *hints]
    if model.rows.name != "student_t":
        return [y]
    precisions = model.rows.precisions[:, 0]
    leverage = (np.linalg.qr(model.basis * np.sqrt(precisions)[:, None])[0] ** 2).sum(axis=1)
    ranks = stats.rankdata(-leverage, "ordinal")
    ignored = [ranks == 1, ranks == 2, ranks <= 3, *(rng.random((effort, model.n)) < 0.5)]
    fits = [np.where(is_ignored, y + 1e4 * y.std(), y) for is_ignored in ignored]
    return [y, np.full(model.n, np.median(y)), *fits, *hints]


def _settled(model, theta, eta, is_off):
    """The fit with sigma matched to its residuals, and the scales that are off kept just below sigma."""
    rows = model.rows
    for _ in range(4 if rows.is_continuous else 1):
        theta = model.bounded(np.where(is_off, model.log_sigma(theta) - 1, theta))
        found = model.approximate(theta, eta, 3 if rows.is_continuous else 12)
        eta = found.eta
        if rows.is_continuous:
            theta[0] = rows.log_spread(eta)
    return theta, found


def _corners(model, rng, hints, effort):
    """Each first fit, with each group term off or free, and the shrunk terms free, off, modest or mixed."""
    predictors, terms = _first_predictors(model, rng, hints, effort), model.term_scales
    log_spread = np.log(model.rows.y.std()) if model.rows.is_continuous else 0.0
    cases = list(product(predictors, product([False, True], repeat=len(model.group_scales)), model.rows.firsts))
    eta, groups_off, own = (np.array(part).T for part in zip(*cases, strict=True))
    theta, is_off = np.full((model.dimension, len(cases)), log_spread), np.zeros((model.dimension, len(cases)), bool)
    is_off[model.group_scales], theta[terms], theta[: len(own)] = groups_off, log_spread + 16, own
    theta[model.slab_scales], theta[model.correlations] = log_spread + 16, 0.0
    if model.rows.is_continuous and not model.rows.is_skewed:
        theta[0] = np.log(np.median(np.abs(model.rows.y - np.median(model.rows.y)) * np.sqrt(model.rows.precisions)))
    theta, free = _settled(model, theta, eta, is_off)
    sizes = np.abs(model.orthant.to_coefficients @ free.coefficients) * model.lengths[:, None]
    sizes += np.exp(model.log_sigma(theta))
    for scale in terms:
        theta[scale] = np.log(sizes[model.scale_of_column == scale].max(axis=0))
    for slab in model.slab_scales:
        theta[slab] = np.log((sizes / model.lengths[:, None] * model.slab_variances[:, None] ** 0.5).max(axis=0))

    is_term = np.isin(np.arange(model.dimension), terms)[:, None]
    modest = np.where(is_term, np.minimum(theta, theta[terms].min(axis=0, initial=np.inf) + 1), theta)
    corners = [(theta, is_off), (theta, is_off | is_term), (modest, is_off)]
    if terms.size > 2:
        corners.append((theta, is_off | (is_term & (theta < np.sort(theta[terms], axis=0)[-2]))))
    if terms.size > 1:
        corners += [(theta, is_off | (is_term & (rng.random(theta.shape) < 0.4))) for _ in range(2 * effort)]
    for slab in model.slab_scales:  # The slab holds the terms in, as its prior would have it.
        corners.append((theta.copy(), is_off))
        corners[-1][0][slab] = log_spread + model.log_slab_scale
    if model.correlations.size:
        corners.append((theta.copy(), is_off))
        corners[-1][0][model.correlations] = 1.5 * rng.standard_normal((model.correlations.size, len(cases)))
    theta, is_off = (np.hstack(part) for part in zip(*corners, strict=True))
    theta, found = _settled(model, theta, np.tile(free.eta, len(corners)), is_off)
    return model.bounded(theta), found.eta


def _best_tau(model, theta):
    tried = np.repeat(theta[:, :, None], 60, axis=2)
    tried[-1] = np.linspace(-6, 24, 60)
    return tried[-1, 0][model.log_prior(tried.reshape(len(theta), -1)).reshape(-1, 60).argmax(axis=1)]


def _peaks_along_axes(model, theta, eta):
    """The points, and the other peaks on each line from them along one scale. Such a peak may lie between corners."""
    scales, sizes = [*model.group_scales, *model.term_scales, *model.slab_scales], np.arange(-2.0, 21.0)
    thetas, etas = [theta], [eta]
    for scale, (point, start) in product(scales, zip(theta.T[:_MOST_MODES], eta.T, strict=False)):
        line = np.repeat(point[:, None], sizes.size, axis=1)
        line[scale] = model.log_sigma(line) + sizes
        found = model.approximate(line, start, 3)
        peaks = signal.find_peaks(model.laplace(line, found))[0]
        peaks = peaks[np.abs(line[scale, peaks] - point[scale]) > 1]
        thetas.append(line[:, peaks])
        etas.append(found.eta[:, peaks])
    return np.hstack(thetas), np.hstack(etas)


def _outliers_differ(model, theta, eta):
    """For each two fits, whether one has an outlier, or an inflated zero, that the other follows."""
    if model.rows.zeros == "zero_inflated":
        log_means = (eta + model.rows.offset)[model.rows.is_zero]
        differ = (log_means > 0.7).T @ (log_means < -1)
        return differ | differ.T
    if model.rows.name != "student_t":
        return np.zeros((theta.shape[1],) * 2, bool)
    sizes = np.abs(model.rows.y - eta) * np.sqrt(model.rows.precisions) * np.exp(-theta[0])
    differ = (sizes > 4.5).T @ (sizes < 1.8)
    return differ | differ.T


def _distinct(are_apart, heights):
    kept = []
    for i in np.argsort(-heights):
        if are_apart[i, kept].all():
            kept.append(i)
    return np.array(kept)


def find_modes(model, rng, hints=(), effort=1):
    """Climbs by Newton's steps in each log scale, from every corner and then from the peaks along the axes."""
    (theta, eta), d = _corners(model, rng, hints, effort), model.dimension
    if model.has_tau:
        theta[-1] = _best_tau(model, theta)
    steps = np.full(d, 0.3)
    steps[: model.rows.own] = model.rows.steps
    offsets, rounds = np.hstack([np.zeros((d, 1)), np.diag(steps), -np.diag(steps)]), 22
    for done in range(rounds):
        if done == rounds // 2:
            theta, eta = _peaks_along_axes(model, theta, eta)
        eta = model.approximate(theta, eta).eta
        tried = model.bounded((theta[:, None] + offsets[:, :, None]).reshape(d, -1))
        values = model.laplace(tried, model.approximate(tried, np.tile(eta, 2 * d + 1), 1)).reshape(2 * d + 1, -1)
        heights, up, down = values[0], values[1 : d + 1], values[d + 1 :]
        curvature = np.maximum((2 * heights - up - down) / steps[:, None] ** 2, 0.4)
        if done < rounds - 1:
            theta = model.bounded(theta + (0.8 * (up - down) / (2 * steps[:, None]) / curvature).clip(-1, 1))
        distances = np.abs(theta[:, :, None] - theta[:, None]) / (steps[:, None, None] / 0.3)
        # At the end, points on one flat tail are merged. A narrow mode's proposal reaches less far.
        narrower = np.maximum(curvature[:, :, None], curvature[:, None]) ** -0.5 / (steps[:, None, None] / 0.3)
        reach = 1.0 if done < rounds - 1 else (4 * narrower).clip(1.0, 1.8)
        are_apart = (distances > reach).any(axis=0) | _outliers_differ(model, theta, eta)
        kept = _distinct(are_apart, heights)
        theta, eta, heights, curvature = theta[:, kept], eta[:, kept], heights[kept], curvature[:, kept]

    spreads = np.maximum(curvature**-0.5, steps[:, None])
    heights = heights - np.log(curvature).sum(axis=0) / 2
    kept = np.argsort(-heights)[: min(_MOST_MODES, np.sum(heights > heights.max() - _DEEPEST_MODE))]
    theta, eta, heights = theta[:, kept], eta[:, kept], heights[kept]
    starts = eta.T[_distinct(_outliers_differ(model, theta, eta), heights)[: _MOST_STARTS + effort - 1]]
    modes = Modes(theta, spreads[:, kept], heights, list(starts))
    return _with_poisson_limit(model, modes) if model.rows.name == "negbin" and model.group_scales.size else modes


def _with_poisson_limit(model, modes):
    """Group effects can take over the variance 1 / h. The posterior then has a long arm to large h, with no mode."""
    theta, spreads, scale = modes.theta[:, :1].copy(), modes.spreads[:, :1].copy(), model.group_scales[0]
    theta[scale], spreads[scale] = np.logaddexp(2 * theta[scale], -theta[0]) / 2, 0.2
    theta[0], spreads[0] = max(theta[0, 0], 0) + 3.5, 2.0
    heights = np.append(modes.heights, modes.heights[0] - 1)
    return Modes(np.hstack([modes.theta, theta]), np.hstack([modes.spreads, spreads]), heights, modes.starts)


class _Mixture(NamedTuple):
    shares: np.ndarray
    centres: np.ndarray
    covariances: np.ndarray

    def draw(self, rng, count):
        chosen, roots = rng.choice(len(self.shares), count, p=self.shares), np.linalg.cholesky(self.covariances)
        z = rng.standard_normal((count, self.centres.shape[1])) / np.sqrt(rng.chisquare(_DF, (count, 1)) / _DF)
        return (self.centres[chosen] + np.einsum("bij,bj->bi", roots[chosen], z)).T.copy()

    def log_parts(self, theta):
        """Each component's log density times its share, and its squared distances."""
        d, inverses = len(theta), np.linalg.inv(np.linalg.cholesky(self.covariances))
        squares = ((inverses @ (theta - self.centres[:, :, None])) ** 2).sum(axis=1)
        constants = np.log(self.shares) + np.log(np.einsum("mii->mi", inverses)).sum(axis=1)
        constants += gammaln((_DF + d) / 2) - gammaln(_DF / 2) - d / 2 * np.log(_DF * np.pi)
        return constants[:, None] - (_DF + d) / 2 * np.log1p(squares / _DF), squares

    def refitted(self, theta, log_weights):
        """One step of EM. Each component learns from its own draws, so a light mode is not lost to a heavy one."""
        (log_parts, squares), d = self.log_parts(theta), len(theta)
        local = log_weights + log_parts - logsumexp(log_parts, axis=0)
        masses = softmax(logsumexp(local, axis=1))
        # A few heavy draws must not collapse a component.
        local = softmax(np.minimum(local, np.partition(local, -12, axis=1)[:, -12, None]), axis=1)
        trust = 1 / (1 + (d + 2) * (local**2).sum(axis=1))[:, None, None]
        local = local * (_DF + d) / (_DF + squares)
        local /= local.sum(axis=1, keepdims=True)
        centres = local @ theta.T
        away = theta - centres[:, :, None]
        covariances = trust * ((away * local[:, None]) @ away.mT) + (1 - trust) * self.covariances
        return _Mixture(0.85 * masses + 0.15 / len(masses), centres, covariances)

    def defended(self, first):
        """With a wider copy, and the `first` mixture, in case a component has wandered from its mode."""
        shares = np.concatenate([0.85 * self.shares, 0.1 * self.shares, 0.05 * first.shares])
        covariances = np.concatenate([self.covariances, 4 * self.covariances, first.covariances])
        return _Mixture(shares, np.vstack([self.centres, self.centres, first.centres]), covariances)


def _first_mixture(rng, modes, effort):
    count = len(modes.heights)
    copies = rng.choice(count, max(_FEWEST_COMPONENTS + effort - count, 2), p=softmax(modes.heights))
    chosen = np.append(np.arange(count), copies)
    spreads, centres = modes.spreads.T[chosen], modes.theta.T[chosen]
    centres[count:] += 0.7 * spreads[count:] * rng.standard_normal(spreads[count:].shape)
    covariances = spreads[:, :, None] ** 2 * np.eye(spreads.shape[1])
    return _Mixture(softmax(modes.heights[chosen] / 6), centres, covariances)


def _sample(model, rng, mixture, starts, width_shares, count):
    parts = []
    for _ in range(int(np.ceil(count / _CHUNK))):
        theta = mixture.draw(rng, _CHUNK)
        log_weights, moments, by_width = model.weigh(rng, theta, starts, width_shares)
        parts.append((theta, log_weights - logsumexp(mixture.log_parts(theta)[0], axis=0), moments, by_width))
    return [np.concatenate(part, axis=-1) for part in zip(*parts, strict=True)]


def _effective(log_weights):
    return 1 / np.sum(softmax(log_weights) ** 2)


def _stream(model, rng, modes, effort, target_se):
    """The log weights and moments of the final draws."""
    mixture = first = _first_mixture(rng, modes, effort)
    width_shares, rounds, effective = np.array([0.55, 0.25, 0.12, 0.06, 0.02]), [], []
    for _ in range(_ROUNDS + effort // 2):
        theta, log_weights, _, by_width = _sample(
            model, rng, mixture.defended(first), modes.starts, width_shares, _ROUND * effort
        )
        effective.append(_effective(log_weights))
        rounds.append((theta, log_weights + np.log(effective[-1])))
        pooled = [np.concatenate(part, axis=-1) for part in zip(*rounds[-3:], strict=True)]
        for _ in range(3):
            mixture = mixture.refitted(*pooled)
        capped = softmax(np.minimum(log_weights, np.partition(log_weights, -12)[-12]))
        width_shares = 0.9 * by_width @ capped + 0.1 / len(WIDTHS)
    # The last rounds set the length: stopping at a small error would favour runs that lack the rare large weights.
    count = np.clip(log_weights.size / max(effective[-2:]) / target_se**2, 4000 * effort, 20_000 * effort)
    return _sample(model, rng, mixture.defended(first), modes.starts, width_shares, count)[1:3]


def _log_mean(log_weights):
    se = stats.sem(softmax(log_weights)) * log_weights.size
    return float(logsumexp(log_weights) - np.log(log_weights.size)), float(se)


def _summary(model, streams, effort, target_se):
    (one, one_se), (other, other_se) = (_log_mean(log_weights) for log_weights, _ in streams)
    log_weights, (values, squares) = (np.concatenate(part, axis=-1) for part in zip(*streams, strict=True))
    (log_evidence, se), shares = _log_mean(log_weights), softmax(log_weights)
    means = values @ shares
    errors = np.linalg.norm((values - means[:, None]) * shares, axis=1)
    spreads = np.sqrt(np.maximum(squares @ shares - means**2, 0))
    moments = [Moment(*map(float, each)) for each in zip(means, errors, spreads, strict=True)]
    disagreement, heaviest = abs(one - other) / float(np.hypot(one_se, other_se)), float(shares.max())
    trusted = se <= 1.25 * target_se and disagreement <= _MOST_DISAGREEMENT and heaviest <= _HEAVIEST
    return Solution(
        log_evidence,
        se,
        dict(zip(model.names, moments, strict=False)),
        moments[len(model.names) :],
        trusted,
        float(_effective(log_weights)),
        disagreement,
        heaviest,
        effort,
    )
