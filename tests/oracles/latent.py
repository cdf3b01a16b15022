"""A model with shrunk terms and group terms, given its scales: where its coefficients lie, and exact weights for them.

The evidence is the integral over the log scales theta of E[weight], and `Latent.weigh` gives one unbiased weight for
each theta. Reweighted least squares finds a Gaussian approximation, the coefficients are drawn about it, and each
level's effects are integrated on a randomly shifted lattice. An approximation only places draws: however poor, it
leaves the weights unbiased. Every array has the points on its last axis.

The levels are those of the grouping with the most effects, and any other grouping's effects count as coefficients. A
level's effects are kept as standard normals, which its `loadings` take to their scales and correlations.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import logsumexp

from tests.oracles.brackets import Bracket
from tests.oracles.glm import CONTINUOUS
from tests.oracles.layout import Block, Layout, log_scale_density, spelling
from tests.oracles.orthant import Orthant, confined, sites_of
from tests.oracles.priors import LOG_2PI, log_normal
from tests.oracles.responses import COUNTS, ResponseRows
from tests.oracles.rows import RowLikelihood
from tests.oracles.triangular import back_solve, factor, forward_solve, stacked

# The coefficients' proposal is a mixture of Gaussians this many times as wide as the approximation.
WIDTHS = np.array([1.0, 1.35, 2.0, 4.0, 12.0])
# Log scales over sigma. The prior has no mass to speak of below the first, nor the posterior above the second.
_LOWEST, _HIGHEST = -18.0, 25.0
# A fit has settled once a step moves it by less than this many squared standard deviations.
_SETTLED = 0.15
# The generators and sizes of lattices, by a level's number of effects: about a fit, and about zero.
_LATTICES = {1: ([1], 9), 2: ([1, 13], 21), 3: ([1, 11, 16], 35), 4: ([1, 8, 18, 22], 60)}
_PRIOR_LATTICES = {1: ([1], 3), 2: ([1, 3], 5), 3: ([1, 2, 4], 7), 4: ([1, 3, 9, 5], 11)}


class Approximation(NamedTuple):
    eta: np.ndarray
    level_variance: np.ndarray  # Of each row's group effects, given the coefficients.
    sites: np.ndarray  # The precisions and shifts that stand for a condition's inequalities.
    weights: np.ndarray
    weighted_response: np.ndarray
    root: np.ndarray  # [U | U mean], where U'U is the coefficients' precision.
    level_root: np.ndarray  # The same U for each level.
    coefficients: np.ndarray
    effects: np.ndarray
    loadings: np.ndarray


def _rows_of(response, second, data, likelihood, precisions, trials=None, offset=None, standard_errors=None, **rest):
    is_plain = response in data and not (second or offset or standard_errors)
    if is_plain and likelihood.partition("(")[0] in (*CONTINUOUS, *COUNTS, "logistic", "probit"):
        trials = data[trials].to_numpy(float) if trials else np.ones(len(data))
        return RowLikelihood(likelihood, data[response].to_numpy(float), precisions, trials)
    if likelihood in ("logistic", "probit"):
        raise ValueError("A binomial response can have no offset here.")
    offset = data[offset].to_numpy(float) if offset else np.zeros(len(data))
    errors = data[standard_errors].to_numpy(float) if standard_errors else None
    second = dict(part.split(" ~ ") for part in second)
    return ResponseRows(likelihood, response, data, precisions, offset, second=second, errors=errors, **rest)


def _own_scale(block):
    """The name of the scale that stands for a block's standard deviation in theta, if any does."""
    return next((name for name in reversed(block.scales) if name != "sigma"), None)


class Latent:
    """Takes the formula and options of a call, with names of columns for arrays; `rows` are those to predict.

    theta holds the likelihood's own parameters, of which log sigma or log h is the first, and the log of each group
    term's standard deviation, of each shrunk term's and of the slab's, then each Bracket's coordinates and log tau,
    where the model has them. The standard deviations include their factors of sigma and tau, which makes them nearly
    independent of sigma, and a term's is that for columns of unit length.
    """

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
        correlation="lkj(eta=2)",
        term_priors=None,
        standardize="length",
        weights=None,
        rows=(),
        **further,
    ):
        formula, _, condition = formula.partition(" where ")
        formula, *second = formula.split("; ")
        self.n, self.predicted = len(data), list(rows)
        precisions = data[weights].to_numpy(float) / data[weights].mean() if weights else np.ones(self.n)
        self.rows = _rows_of(formula.split(" ~ ")[0], second, data, likelihood, precisions, **further)
        self.log_noise = (
            (lambda u: np.log(2))
            if noise == "jeffreys"
            else log_scale_density(spelling(noise)[0], **spelling(noise)[1])
        )
        options = {"groups": groups, "term_priors": term_priors or {}, "standardize": standardize}
        layout = Layout(
            formula, data, prior=prior, intercept=intercept or self.rows.intercept, weights=precisions, **options
        )
        if layout.blocks[-1].name != "intercept":  # One that cannot move stands for none.
            layout.blocks.append(Block("intercept", np.ones((self.n, 1)), sd=1e-9, reported={"intercept": np.ones(1)}))
        if any(block.mean for block in layout.blocks):
            raise ValueError("A prior's mean must be 0. Put it in the offset.")
        groupings = [block.grouping for block in layout.blocks if block.grouping for _ in block.columns.T]
        largest = max(groupings, key=groupings.count, default=None)
        layout.blocks.sort(key=lambda block: block.grouping != largest)
        groups = [block for block in layout.blocks if block.grouping == largest]
        fixed = layout.blocks[len(groups) :]
        self._add_groups(groups)
        self._add_brackets(layout, groups, fixed, spelling(correlation)[1]["eta"])
        self._add_terms(fixed)
        self._add_scales(groups, fixed, layout)

        in_groups, terms = groupings.count(largest), [b for b in fixed if not b.grouping]
        self.names = [name for block in terms[:-1] for name in block.reported if name != "intercept"] + ["intercept"]
        self.reported = np.array([layout.weights_of(name)[in_groups:] for name in self.names])
        self.orthant = Orthant(condition, dict(zip(self.names, self.reported, strict=True)), data)
        self.names += [name for *_, pairs in self.brackets for name in pairs]
        self.columns = np.hstack([block.columns for block in fixed]) @ self.orthant.to_coefficients
        # Products of orthonormal columns keep the digits that those of a collinear pair would lose.
        basis, triangle = np.linalg.qr(self.columns)
        signs = np.where(np.diag(triangle) < 0, -1, 1)
        self.basis, self.triangle = basis * signs, triangle * signs[:, None]
        # Where many columns lie in the levels' span, rounding beside a huge scale would grow from pivot to pivot.
        self.k, self.rounding = self.basis.shape[1], 1e-9 if self.brackets or len(terms) < len(fixed) else 1e-15
        self.products = (self.basis[:, :, None] * self.basis[:, None]).reshape(self.n, -1).T.copy()
        # A smooth can bend to one far binary row, which bounds it on one side only. No wider Gaussian would cover that.
        leverage, has_smooth = (basis**2).sum(axis=1), any(block.name.startswith("s(") for block in terms)
        is_loose = has_smooth and self.rows.is_binomial and self.rows.is_binary and leverage.max() > 0.5
        self.loose_rows = [leverage == leverage.max(), leverage > 0.25] if is_loose else []
        if self.q:
            beside = np.hstack([self.slopes.T, self.basis])
            self.level_products = sparse.vstack(
                [self.sums.multiply(z * x) for z in self.slopes for x in beside.T], "csr"
            )
            self.level_sums = sparse.vstack([self.sums.multiply(z) for z in self.slopes], "csr")
            self.row_effects = self.level_sums.T.tocsr()

    def _add_groups(self, groups):
        self.group_scales = self.rows.own + np.arange(len(groups))
        self.scale_of_effect = self.group_scales[[j for j, block in enumerate(groups) for _ in block.values.T]]
        self.q = len(self.scale_of_effect)
        if groups:
            self.codes, self.levels = groups[0].codes, groups[0].codes.max() + 1
            self.slopes = np.hstack([block.values for block in groups]).T
            self.sums = sparse.csr_array(np.eye(self.levels)[self.codes].T)
        self.has_intercepts = self.q and (self.slopes[0] == 1).all()
        self.is_by_row = self.q == 1 and self.levels == self.n and self.has_intercepts
        # A binary row's own effect has an integrand too like a step for a lattice, and a formula of its own.
        self.is_blurred = self.is_by_row and self.rows.name == "logistic" and self.rows.is_binary
        if self.is_blurred:
            self.q = 0

    def _add_brackets(self, layout, groups, fixed, eta):
        """For each: the Bracket, where its effects are, and by name the places in R of the correlations of numbers.

        Its effects are a slice of a level's own, or else coefficients, by effect and level.
        """
        self.term_scales = self.rows.own + len(groups) + np.arange(len(set(filter(None, map(_own_scale, fixed)))))
        first = self.rows.own + len(groups) + len(self.term_scales)
        self.slab_scales = first + np.arange(int("slab" in layout.log_priors))
        self.brackets, self.correlations, first = [], np.zeros(0, int), first + len(self.slab_scales)
        owners = np.array([block.name for block in fixed for _ in block.columns.T])
        effects = [block.name for block in groups for _ in block.values.T]
        for names in layout.brackets:
            blocks = [block for block in layout.blocks if block.name in names]
            widths = [block.values.shape[1] for block in blocks]
            bracket = Bracket(widths, eta, first + len(self.correlations))
            if names[0] in effects:
                held = slice(effects.index(names[0]), effects.index(names[0]) + bracket.q)
            else:
                by_term = zip(names, widths, strict=True)
                held = np.vstack([np.flatnonzero(owners == name).reshape(-1, width).T for name, width in by_term])
            slopes = [name[1:].removeprefix("0 + ").split(" | ")[0] for name in names]
            numbers = [(s, sum(widths[:j])) for j, s in enumerate(slopes) if s == "1" or layout.is_number(s)]
            pairs = {f"cor[{a}, {b} | {blocks[0].grouping}]": (i, j) for (a, i), (b, j) in combinations(numbers, 2)}
            self.brackets.append((bracket, held, pairs))
            self.correlations = np.append(self.correlations, bracket.places)
        self.dimension = first + len(self.correlations)
        # Where every row is normal, so is a level given the coefficients, and one draw stands for its lattice.
        self.is_normal = self.rows.is_normal and bool(self.brackets or self.q > 2)

    def _add_terms(self, fixed):
        """A column's log sd is `log_sd`, plus its own scale's place in theta or else perhaps log sigma."""
        owners = [block for block in fixed for _ in block.columns.T]
        self.scale_names = list(dict.fromkeys(filter(None, map(_own_scale, fixed))))
        places = dict(zip(self.scale_names, self.term_scales, strict=True))
        self.scale_of_column = np.array([places.get(_own_scale(block), -1) for block in owners])
        self.has_tau = "tau" not in places and any("tau" in block.scales for block in fixed)
        self.dimension += self.has_tau
        self.slab_variances = np.concatenate([block.has_slab * block.columns.var(axis=0, ddof=1) for block in fixed])
        self.lengths = np.linalg.norm(np.hstack([block.columns for block in fixed]), axis=0)
        self.log_sd, self.powers = np.log([block.sd for block in owners]), np.zeros((len(owners), self.dimension))
        self.powers[:, 0] = [block.scales == ("sigma",) and self.rows.is_continuous for block in owners]
        for scale in self.term_scales:
            held = self.scale_of_column == scale
            self.lengths[held] = self.lengths[held].mean()
            self.log_sd[held], self.powers[held, scale] = -np.log(self.lengths[held]), 1
        self.is_proper = np.isfinite(self.log_sd)
        self.log_flat = self.rows.log_flat * np.sum(~self.is_proper)
        self.is_proper[-1] &= self.rows.name != "ordinal"

    def _add_scales(self, groups, fixed, layout):
        """For each scale: its place, the log of its unit, whether tau is a factor, and its density."""
        log_priors, self.log_slab_scale = layout.log_priors, np.log(layout.slab_scale)
        self.scales = [(at, 0.0, False, log_priors[b.name]) for at, b in zip(self.group_scales, groups, strict=True)]
        for at, name in zip(self.term_scales, self.scale_names, strict=True):
            block = next(block for block in fixed if _own_scale(block) == name)
            log_unit = np.log(block.sd * self.lengths[self.scale_of_column == at][0])
            self.scales.append((at, log_unit, self.has_tau and "tau" in block.scales, log_priors[name]))
        self.scales += [(at, 0.0, False, log_priors["slab"]) for at in self.slab_scales]
        self.log_tau_prior = log_priors.get("tau")

    def log_sigma(self, theta):
        return theta[0] if self.rows.is_continuous else np.zeros(theta.shape[1])

    def log_prior(self, theta):
        relative = theta - self.log_sigma(theta)
        value = np.zeros(theta.shape[1]) + self.rows.log_prior(self.rows.other(theta))
        for at, log_unit, has_tau, log_density in self.scales:
            value += log_density(relative[at] - log_unit - has_tau * theta[-1])
        for bracket, *_ in self.brackets:
            value += bracket.log_prior(theta)
        if self.has_tau:
            value += self.log_tau_prior(theta[-1])
        return value + self.log_noise(theta[0]) if self.rows.is_continuous else value

    def bounded(self, theta):
        theta, scales = theta.copy(), np.concatenate([self.group_scales, self.term_scales, self.slab_scales])
        theta[: self.rows.own] = theta[: self.rows.own].clip(*self.rows.other_range)
        log_sigma = self.log_sigma(theta)
        theta[scales] = theta[scales].clip(log_sigma + _LOWEST, log_sigma + _HIGHEST)
        for bracket, *_ in self.brackets:
            theta[bracket.places] = theta[bracket.places].clip(-bracket.limit, bracket.limit)
        return theta

    def approximate(self, theta, eta, steps=12):
        """The Approximation at each theta that reweighting reaches from the linear predictor `eta`."""
        count = theta.shape[1]
        eta = np.broadcast_to(eta.reshape(self.n, -1), (self.n, count))
        found = latest = self._step(theta, eta, np.zeros((1, count)), np.zeros((2, self.orthant.size, count)))
        active = np.arange(count)
        for _ in range(0 if isinstance(self.rows, RowLikelihood) and self.rows.name == "gaussian" else steps - 1):
            moving = (latest.weights * (latest.eta - eta) ** 2).sum(axis=0) > _SETTLED
            if not moving.any():
                break
            active, (eta, variance, sites) = active[moving], (part.compress(moving, axis=-1) for part in latest[:3])
            latest = self._step(theta[:, active], eta, variance, sites)
            if active.size == count:
                found = latest
            else:
                for whole, part in zip(found, latest, strict=True):
                    whole[..., active] = part
        return found

    def _step(self, theta, eta, level_variance, sites):
        k, q, count = self.k, self.q, theta.shape[1]
        # Blurred by its own effect, a binary row is nearly logistic in eta / stretch.
        stretch = np.sqrt(1 + 0.35 * np.exp(2 * theta[0])) if self.is_blurred else None
        other, prior_sd = self.rows.other(theta), self._prior_sd(theta)
        score, weights = self.rows.working(eta if stretch is None else eta / stretch, other, level_variance)
        if self.is_blurred:
            score, weights = score / stretch, weights / stretch**2
        response = weights * eta + score

        normal, level_root = np.empty((k, k + 1, count)), np.zeros((0, count))
        loadings = self._loadings(theta)
        kept = 1.0
        if q and self.is_by_row:
            kept = 1 / (weights * loadings[0, 0] ** 2 + 1)
            level_root = np.sqrt(self.sums @ weights * loadings[0, 0] ** 2 + 1)[None, None]
        normal[:, :k], normal[:, k] = (
            (self.products @ (weights * kept)).reshape(k, k, -1),
            self.basis.T @ (response * kept),
        )
        floor = self.rounding * np.einsum("iib->ib", normal[:, :k]) + 1e-200
        if q and not self.is_by_row:
            blocks = np.empty((q, q + k + 1, self.levels, count))
            blocks[:, :-1] = (self.level_products @ weights).reshape(q, q + k, self.levels, count)
            blocks[:, -1] = (self.level_sums @ response).reshape(q, self.levels, count)
            blocks = np.einsum("qrb,qjlb->rjlb", loadings, blocks)
            blocks[:, :q] = np.einsum("qrb,jqlb->jrlb", loadings, blocks[:, :q])
            blocks[range(q), range(q)] += 1 + 1e-3 * self.rounding * blocks[range(q), range(q)]
            blocks = factor(blocks, np.ones(q))
            level_root = blocks[:, :q].copy()
            for j in range(k):
                normal[j, j:] -= np.einsum("qlb,qjlb->jb", blocks[:, q + j], blocks[:, q + j :])
        normal[range(k), range(k)] += floor
        root = factor(normal, floor)
        root[:, :k] = self.triangle.T @ root[:, :k]
        root = stacked(root, self._decorrelated(theta, self.orthant.to_coefficients[:, :, None] / prior_sd[:, None])[0])
        if q and self.has_intercepts:
            # Rounding overstates the intercept's precision beside a huge group scale. It is at most that of the levels'
            # mean effect and of its own prior. It is the last of the free coordinates.
            last = k - self.orthant.size - 1
            precision = (np.linalg.inv(loadings.transpose(2, 0, 1))[:, :, 0] ** 2).sum(axis=1)
            most = np.sqrt(self.levels * precision + prior_sd[-1] ** -2)
            root[last] *= np.minimum(most / root[last, last], 1)
        if r := self.orthant.size:
            root[-r:, -r - 1 :], sites = sites_of(root[-r:, -r - 1 :], sites)

        coefficients = back_solve(root, root[:, k])
        new_eta, effects = self.columns @ coefficients, np.zeros((0, count))
        if q:
            effects = self._effects(level_root, loadings, response - weights * new_eta)
            new_eta += self._by_row(loadings, effects)
            if self.rows.is_skewed:
                level_variance = self._level_variance(level_root, loadings)
        new_eta = self.rows.restrained(new_eta, eta, other)
        return Approximation(
            new_eta, level_variance, sites, weights, response, root, level_root, coefficients, effects, loadings
        )

    def _prior_sd(self, theta):
        sd = np.exp(self.log_sd[:, None] + self.powers @ theta)
        for at in self.slab_scales:
            held = self.slab_variances > 0
            sd[held] = (sd[held] ** -2 + np.outer(self.slab_variances[held], np.exp(-2 * theta[at]))) ** -0.5
        return sd

    def _loadings(self, theta):
        root = np.repeat(np.eye(self.q)[:, :, None], theta.shape[1], axis=2)
        for bracket, held, _ in self.brackets:
            if isinstance(held, slice):
                root[held, held] = bracket.root(theta)
        return root * np.exp(theta[self.scale_of_effect[: self.q], None])

    def _decorrelated(self, theta, values):
        """Values for the coefficients over their prior sds, made independent in place; and the log Jacobian."""
        log_jacobian = 0.0
        for bracket, held, _ in self.brackets:
            if not isinstance(held, slice):
                inverse = np.linalg.inv(bracket.root(theta).transpose(2, 0, 1))
                values[held] = np.einsum("bqr,r...b->q...b", inverse, values[held])
                log_jacobian += held.shape[1] * np.linalg.slogdet(inverse)[1]
        return values, log_jacobian

    def _effects(self, level_root, loadings, weighted_residual):
        sums = (self.level_sums @ weighted_residual).reshape(self.q, self.levels, -1)
        return back_solve(level_root, forward_solve(level_root, np.einsum("qrb,qlb->rlb", loadings, sums)))

    def _by_row(self, loadings, effects):
        return self.row_effects @ np.einsum("qrb,rlb->qlb", loadings, effects).reshape(self.q * self.levels, -1)

    def _level_variance(self, level_root, loadings):
        by_row = np.einsum("qn,qrb->rnb", self.slopes, loadings)
        variance = (forward_solve(level_root.take(self.codes, axis=2), by_row) ** 2).sum(axis=0)
        # The allowance for skew is a first-order one. Far beyond this it sends the steps away from the mode.
        return np.minimum(variance, 1) if self.brackets else variance

    def _log_coefficient_prior(self, theta, coefficients):
        values, sd = self.orthant.to_coefficients @ coefficients, self._prior_sd(theta)
        standard, value = self._decorrelated(theta, values / sd)
        value += (log_normal(standard, 0, 1) - np.log(sd))[self.is_proper].sum(axis=0)
        value += self.orthant.log_constant + self.log_flat
        if self.rows.name == "ordinal":
            value += self.rows.log_cutpoints(self.rows.other(theta), values[-1])
        return value

    def _log_rows(self, theta, eta):
        if self.is_blurred:
            return self.rows.log_blurred(eta, theta[0])[0]
        return self.rows.log_kernel(eta, self.rows.other(theta))

    def laplace(self, theta, found):
        """Roughly the log posterior density of theta times the evidence. It serves only to find modes."""
        eta = self.columns @ found.coefficients + (self._by_row(found.loadings, found.effects) if self.q else 0)
        value = (
            self._log_rows(theta, eta).sum(axis=0)
            + self.rows.log_constant(self.rows.other(theta))
            + self.log_prior(theta)
        )
        value += self._log_coefficient_prior(theta, found.coefficients) + self.k * LOG_2PI / 2
        value -= np.log(np.einsum("iib->ib", found.root[:, :-1])).sum(axis=0)
        if self.q:
            log_roots = np.log(np.einsum("iilb->ilb", found.level_root))
            value -= (found.effects**2 / 2 + log_roots).sum(axis=(0, 1))
        return value

    def weigh(self, rng, theta, starts, width_shares):
        """Log weights; the means of each reported value and of its square; and how far each width accounts for a draw.

        Only under Student-t and zero inflation can there be several modes given theta, and so several `starts`.
        """
        is_inside, theta = (self.bounded(theta) == theta).all(axis=0), self.bounded(theta)
        fits, count = [self.approximate(theta, eta) for eta in starts], theta.shape[1]
        heights = np.array([self.laplace(theta, fit) for fit in fits]) if len(fits) > 1 else np.zeros((1, count))
        shares = 0.8 * np.exp(heights - logsumexp(heights, axis=0)) + 0.2 / len(fits)
        if self.loose_rows:
            fits += [self._without(theta, fits[0], rows) for rows in self.loose_rows]
            shares = np.full((len(fits), count), 1 / len(fits))
        chosen = (rng.random(count) > shares.cumsum(axis=0)[:-1]).sum(axis=0)
        root, sites = (np.choose(chosen, [getattr(fit, name) for fit in fits]) for name in ("root", "sites"))
        coefficients = self._draw(rng, root, sites, rng.choice(WIDTHS, count, p=width_shares))
        by_width = logsumexp([self._log_proposal(fit, coefficients) for fit in fits], axis=0, b=shares[:, None])
        by_width += np.log(width_shares)[:, None]
        log_proposal = logsumexp(by_width, axis=0)

        eta, values = self.columns @ coefficients, self.reported @ self.orthant.to_coefficients @ coefficients
        for bracket, _, pairs in self.brackets:
            correlations = bracket.correlations(theta)
            values = np.vstack([values, *(correlations[pair] for pair in pairs.values())])
        if self.q:
            log_fit, means, squares = self._over_levels(rng, theta, eta, fits)
        elif self.is_blurred:
            log_rows, means, squares = self.rows.log_blurred(eta, theta[0], self.predicted)
            log_fit = log_rows.sum(axis=0)
        else:
            log_fit, means = self._log_rows(theta, eta).sum(axis=0), self.rows.mean(eta[self.predicted])
            squares = means**2
        log_weights = log_fit + self.rows.log_constant(self.rows.other(theta)) + self.log_prior(theta) - log_proposal
        log_weights += self._log_coefficient_prior(theta, coefficients)
        moments = np.array([np.vstack([values, means]), np.vstack([values**2, squares])])
        return np.where(is_inside, log_weights, -np.inf), moments, np.exp(by_width - log_proposal)

    def _without(self, theta, fit, rows):
        """The Approximation in which these binary rows are fitted so well that they have no weight."""
        eta = np.where(rows[:, None], 40 * self.rows.signs, fit.eta)
        return self._step(theta, eta, fit.level_variance, fit.sites)

    def _draw(self, rng, root, sites, width):
        free, x = self.k - self.orthant.size, np.zeros((self.k, len(width)))
        for j in reversed(range(self.k)):
            mean, sd = (root[j, -1] - (root[j, j + 1 : -1] * x[j + 1 :]).sum(axis=0)) / root[j, j], 1 / root[j, j]
            if j < free:
                x[j] = mean + sd * width * rng.standard_normal(len(width))
            else:
                x[j] = confined(mean, sd, sites[:, j - free], width).draw(rng)
        return x

    def _log_proposal(self, fit, x):
        """The density of `_draw` at x, for each width."""
        free, widths = self.k - self.orthant.size, WIDTHS[:, None]
        z = np.einsum("ijb,jb->ib", fit.root[:, :-1], x) - fit.root[:, -1]
        pivots = np.einsum("iib->ib", fit.root[:, :-1])
        value = np.log(pivots[:free]).sum(axis=0) - (z[:free] ** 2).sum(axis=0) / (2 * widths**2)
        value -= free * (np.log(widths) + LOG_2PI / 2)
        for j in range(free, self.k):
            value += confined(x[j] - z[j] / pivots[j], 1 / pivots[j], fit.sites[:, j - free], widths).log_density(x[j])
        return value

    def _lattices(self, rng, parts):
        """Student-t quantiles (2 degrees of freedom) about each centre, and the log of their density as one mixture."""
        nodes = []
        for centre, root, generator, size in parts:
            v = np.outer(generator, np.arange(size))[:, :, None, None] / size + rng.random(centre.shape)[:, None]
            v = (v - np.floor(v)).clip(1e-12, 1 - 1e-12)
            nodes.append(centre[:, None] + back_solve(root, (2 * v - 1) / np.sqrt(2 * v * (1 - v))))
        nodes, density = np.concatenate(nodes, axis=1), 0.0
        for centre, root, _, size in parts:
            away, spread, height = nodes - centre[:, None], 1.0, size
            for j in range(self.q):
                spread = spread * (2 + sum(root[j, i] * away[i] for i in range(j, self.q)) ** 2)
                height = height * root[j, j]
            density = density + height / (spread * np.sqrt(spread))
        return nodes, np.log(density)

    def _nodes(self, rng, eta, fits):
        """Nodes for each level's effects, and the log of their number times their density."""
        q, root = self.q, fits[0].level_root
        centres = [self._effects(f.level_root, f.loadings, f.weighted_response - f.weights * eta) for f in fits]
        if self.is_normal:
            z = rng.standard_normal(centres[0].shape)
            log_density = (np.log(np.einsum("iilb->ilb", root)) + log_normal(z, 0, 1)).sum(axis=0)
            return (centres[0] + back_solve(root, z))[:, None], log_density[None]
        parts = [(centre, fit.level_root, *_LATTICES[q]) for centre, fit in zip(centres, fits, strict=True)]
        # A level whose rows are all outliers keeps its prior, and so on one side does one of zeros or censored rows.
        # So does a level of a few binary rows, beside the large scales that a bracket can reach.
        has_few = self.brackets and self.rows.is_binomial
        if self.rows.name == "student_t" or isinstance(self.rows, ResponseRows) or has_few:
            parts.append((np.zeros_like(centres[0]), np.eye(q), *_PRIOR_LATTICES[q]))
        return self._lattices(rng, parts)

    def _over_levels(self, rng, theta, eta, fits):
        """The log likelihood with the levels' effects integrated out, and the predictions' first two moments."""
        nodes, log_density = self._nodes(rng, eta, fits)
        cells = -log_density - ((nodes**2).sum(axis=0) + self.q * LOG_2PI) / 2
        predictors = np.empty((len(cells), len(self.predicted), theta.shape[1]))
        kernel = self.rows.kernel(self.rows.other(theta))
        for node, cell in enumerate(cells):
            at_node = eta + self._by_row(fits[0].loadings, nodes[:, node])
            predictors[node] = at_node[self.predicted]
            cell += self.sums @ kernel(at_node)
        top = cells.max(axis=0)
        cells = np.exp(np.maximum(cells - top, -600))
        totals, means = cells.sum(axis=0), self.rows.mean(predictors)
        shares = cells[:, self.codes[self.predicted]] / totals[self.codes[self.predicted]]
        return (top + np.log(totals)).sum(axis=0), (shares * means).sum(axis=0), (shares * means**2).sum(axis=0)
