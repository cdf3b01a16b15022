"""A model in the coordinates that the sampler uses: its components, its parameters and its densities.

As in `chibhs.model.parameters`, x is the group effects and then the coefficients, theta is every other unknown, and eta
is the linear predictor. The coefficients are the slopes followed by the intercept, each measured from an `origin`,
which is its prior mean if it has one. Each row of eta is multiplied by the root of its weight, and a g-prior's columns
are whitened, so that no move need know of either.
"""

import copy
from functools import cached_property
from itertools import combinations

import numpy as np

from chibhs.arrays import Bools, Floats, Ints, centred, mean_of
from chibhs.model.components import Bracket, Component, Group, Intercept, Terms, Whitening, groups_of
from chibhs.model.likelihoods.base import Observed
from chibhs.model.likelihoods.second_formulas import for_rows
from chibhs.model.model import Model
from chibhs.model.parameters import NOISE, Parameters, Scale, State, Values
from chibhs.model.priors.laws import Conjugate
from chibhs.numerics.budget import CALL_SECONDS
from chibhs.sampling.algebra.gaussian import CholeskyConditional, Conditional, condition
from chibhs.sampling.algebra.group_products import GroupColumns
from chibhs.sampling.algebra.groups import GroupedConditional, GroupedQuadratic, Reduced
from chibhs.sampling.algebra.quadratic import Columns, Quadratic
from chibhs.sampling.algebra.restricted import Restricted
from chibhs.sampling.cost import factor_seconds, group_seconds

# A group term's prior precision is kept above this share of the data's, so that its factor keeps some digits.
_WEAKEST_GROUP_PRIOR = 1e-12
# They are lost only where two columns with weak priors can stand in for each other, so one scalar term may go further.
_WEAKEST_ALONE = 1e-22
# A posterior within that limit has a tail past it, so the arithmetic follows a variance this many times as far.
_ROOM_FOR_TAIL = 100.0
# A region's pseudo-observations should describe the likelihood and not the priors, so they are fitted with each
# shrinkage prior's precision at no more than this share of the data's.
_WIDE_PRIOR = 0.1


class Problem:
    """The joint density p(y, x, theta) of one model with n rows and p columns of slopes, for many chains at once.

    `terms`, `groups` and `intercept` are its components, and `brackets` correlate some of the groups. `parameters`
    lists all of theta but the local scales, in four parts: tau, the `likelihood_parameters`, the `block_scales` and the
    `shapes`. The blocks are the group terms and any intercept that has a scale. The shapes are the `correlations` and
    any `slab`, which bear on the prior of x without being the scale of one part of it. `region` is the set to which a
    formula's condition confines the coefficients, or None. A search extends this class with indicators of the terms.

    Every log density is returned as (chains,) unless its method says otherwise.
    """

    has_indicators = False

    def __init__(self, model: Model) -> None:
        design, prior = model.design, model.intercept
        self.model, self.likelihood, self.observed = model, model.likelihood, model.observed
        self.n, self.p, self.widths = design.n, design.p, design.widths
        self.log_jacobian, self._whitening = model.log_jacobian, Whitening.of(model)
        self.columns = Columns(self._whitened(design.weighted(np.column_stack([design.matrix, np.ones(self.n)]))))
        self.group_columns = GroupColumns(design) if design.groups else None
        self._row_scale = None if design.weights is None else np.sqrt(design.weights)
        # Whether `unweighted_squares` is the whole likelihood, with no latent variables.
        self.is_gaussian, self.has_sigma = model.likelihood.is_gaussian, model.likelihood.has_sigma
        self.r_squared_form = model.r_squared_form if self.p else None
        self.terms, self.likelihood_parameters = Terms(model, self.has_indicators), model.likelihood_parameters
        self._declare(*groups_of(model), Intercept(prior.fixed_precision, prior.local_scale))

        self.has_global, self.has_flat_intercept = self.terms.scale is not None, not prior.proper
        self.slopes_scale_with_noise = bool((self.terms.is_scaled | self.terms.is_flat).all())
        # Integrating out a flat coefficient costs a degree of freedom.
        self.flat_columns, self.log_flat_density = model.flat_columns, model.log_flat_density
        self.freedom = self.n - self.flat_columns
        self.response = design.weighted(model.linear_response)
        self._set_origin(np.repeat([each.centre for each in (*model.term_priors, prior)], np.append(self.widths, 1)))
        self.region = model.region and model.region.in_coordinates(self.origin, self._whitened(model.region.contrasts))

    def _declare(self, groups: list[Group], brackets: list[Bracket], intercept: Intercept) -> None:
        """Set the group terms and the intercept, and every list of parameters that depends on them."""
        self.groups, self.brackets, self.intercept = groups, brackets, intercept
        self.blocks: list[Component] = [each for each in (*groups, intercept) if each.scale]
        self.block_widths = np.array([block.width for block in self.blocks], dtype=np.intp)
        self.scales = [each.scale for each in (self.terms, *self.blocks) if each.scale]
        self.tau = Parameters(filter(None, [self.terms.scale]))
        self.block_scales = Parameters(self.scales[len(self.tau) :])
        self.group_scales = Parameters(group.scale for group in groups)
        self.correlations = Parameters(bracket.correlation for bracket in brackets)
        self.slab = Parameters(filter(None, [self.terms.slab]))
        self.shapes = Parameters([*self.correlations, *self.slab])
        self.shared_scales = Parameters([*self.tau, *self.slab])
        # All that the blocks' priors depend on.
        self.block_parameters = Parameters([*self.block_scales, *self.correlations])
        self.parameters = Parameters([*self.tau, *self.likelihood_parameters, *self.block_scales, *self.shapes])
        # Whether sigma scales the prior of each coefficient.
        self.is_scaled = np.append(self.terms.has_variance, intercept.scale is not None)
        # The parameters whose R-hat is checked. The other scales are judged through the coefficients and the weights.
        self.watched = Parameters([*self.tau, *self.likelihood_parameters])
        self.without_sigma = self.parameters.without([NOISE])
        self._start = self.parameters.values_at(np.zeros((1, self.parameters.size))) | self.guesses[0]
        if (slab := self.terms.slab) is not None:
            self._start[slab.name] = np.array([slab.law.typical**2])

    @cached_property
    def guesses(self) -> list[dict[str, Floats]]:
        """These are the likelihood's `starts`, each as the values of one chain."""
        declared = self.likelihood_parameters
        blank = declared.values_at(np.zeros((1, declared.size)))
        starts = self.likelihood.starts(self.observed)
        return [{name: np.reshape(value, blank[name].shape) for name, value in each.items()} for each in starts]

    def _whitened(self, matrix: Floats) -> Floats:
        return matrix if self._whitening is None else self._whitening.of_columns(matrix)

    def _set_origin(self, origin: Floats) -> None:
        design, matrix = self.model.design, self.columns.matrix
        offset = design.weighted(design.offset)
        if self.has_flat_intercept:
            # Any origin will do for a flat prior; this one keeps the digits of a response near 1e8.
            origin[-1] = np.median((self.response - (offset + matrix[:, :-1] @ origin[:-1])) / matrix[:, -1])
        self.origin = origin
        self.eta_at_origin: Floats = offset + matrix @ origin
        self.residuals = self.response - self.eta_at_origin

    def in_design(self, coefficients: Floats) -> Floats:
        """Convert coefficients of (draws, p + 1) to those of the design's own columns.

        The argument is overwritten, since it may be very large.
        """
        coefficients += self.origin
        return coefficients if self._whitening is None else self._whitening.undone(coefficients)

    def blank_state(self, chains: int) -> State:
        """Return a state to fill in, with every term included, x = 0, local scales of 1 and the first guesses."""
        terms = np.ones((chains, len(self.widths)))
        state = State(
            included=terms,
            coefficients=np.zeros((chains, self.p + 1)),
            # A view, since many callers never draw the effects.
            effects=np.broadcast_to(0.0, (chains, self.model.design.effect_count)),
            noise_variance=np.ones(chains),
            global_variance=np.full(chains, self.terms.tau**2),
            local_variance=terms,
        )
        state.update({name: value.repeat(chains, axis=0) for name, value in self._start.items()})
        return state.replace(included=terms > 0)

    @property
    def has_normal_intercept(self) -> bool:
        return bool(self.intercept.fixed_precision)

    @property
    def is_dense(self) -> bool:
        """This says whether the conditional of x is a plain Gaussian, with no group effects and no region."""
        return self.group_columns is None and self.region is None

    @property
    def has_remainder(self) -> bool:
        """This says whether x cannot be integrated out exactly, so that an importance weight must draw it."""
        return not self.is_gaussian or self.region is not None

    @property
    def may_be_tied(self) -> bool:
        """This says whether the likelihood's parameters may be tied to x or to each other.

        A scale mixture of normals has sigma alone, which hardly moves the mean of x.
        """
        return bool(self.likelihood_parameters) and not self.likelihood.is_scale_mixture

    @property
    def integrated_noise(self) -> Conjugate | None:
        """This is the prior on sigma^2 if that can be integrated out with x, and otherwise None.

        It must be conjugate, and sigma must scale every proper prior.
        """
        scales_all = self.slopes_scale_with_noise and not self.has_normal_intercept
        noise = self.model.noise
        return noise if isinstance(noise, Conjugate) and scales_all and not self.has_remainder else None

    @cached_property
    def rival_groups(self) -> Ints:
        """These are the pairs of group terms that have nearly the same columns, as (pairs, 2)."""
        pairs = [(i, j) for (i, a), (j, b) in combinations(enumerate(self.groups), 2) if a.competes_with(b)]
        return np.array(pairs, dtype=np.intp).reshape(-1, 2)

    # The likelihood. Each eta is (chains, rows), and weighted as the columns are.

    def eta(self, linear: Floats) -> Floats:
        """Return the linear predictor, with any offset, for an x of shape (chains, effects + p + 1)."""
        eta: Floats = self.eta_at_origin + linear[:, -self.p - 1 :] @ self.columns.transposed
        if self.group_columns is not None:
            eta += (self.group_columns.matrix @ linear[:, : -self.p - 1].T).T
        return eta

    def at_rows(self, eta: Floats, state: State) -> tuple[Observed, Floats, Values]:
        """Return the arguments of the likelihood's methods, which see the rows' weights only in their variances."""
        design = self.model.design
        values = for_rows(self.likelihood_parameters, state, design.weights, design.second_formulas)
        return self.observed, eta if self._row_scale is None else eta / self._row_scale, values

    def log_densities(self, eta: Floats, state: State) -> Floats:
        """Return each row's log likelihood, as (chains, rows)."""
        return self.likelihood.log_density(*self.at_rows(eta, state))

    def log_likelihood(self, state: State) -> Floats:
        """Return their sum, with the constant prior density of any flat coefficients."""
        total: Floats = self.log_densities(self.eta(state.linear), state).sum(axis=1) + self.log_flat_density
        return total

    def width(self, state: State) -> Floats:
        """Return the unit of steps in eta, as (chains, 1). It is sigma for most likelihoods."""
        return self.likelihood.width(state.noise_sd[:, None])

    def score(self, eta: Floats, state: State) -> Floats:
        """Return sigma^2 times each row's derivative of its log likelihood in eta. A Gaussian row's is its residual."""
        score = self.likelihood.score(*self.at_rows(eta, state))
        score = score * state.noise_variance[:, None] if self.has_sigma else score
        return score if self._row_scale is None else score / self._row_scale

    def given_latents(self, rng: np.random.Generator, state: State) -> Quadratic:
        """Draw the likelihood's latent variables, and return the sum of squares that it becomes given them."""
        if self.is_gaussian:
            return self.unweighted_squares
        response, weights = self.likelihood.augment(rng, *self.at_rows(self.eta(state.linear), state))
        response = response if self._row_scale is None else response * self._row_scale
        return self.quadratic(np.atleast_2d(response - self.eta_at_origin), weights)

    def quadratic(self, response: Floats, weights: Floats | None) -> Quadratic:
        """Return sum_i w_i (z_i - eta_i)^2 as a function of x, for use in one sweep.

        The `response` z and the `weights` w are (chains, rows), or (1, rows) if shared. z and eta are both measured
        from `eta_at_origin`.
        """
        if self.group_columns is None:
            return Quadratic(self.columns, response, weights)
        return GroupedQuadratic(self.columns, response, weights, groups=self.group_columns)

    def fixed_quadratic(self, response: Floats, weights: Floats | None = None) -> Quadratic:
        """Return the same for z and w of shape (rows,), in the form that is cheapest over many chains and sweeps."""
        if self.group_columns is not None:
            each = None if weights is None else weights[None]
            return GroupedQuadratic(self.columns, response[None], each, groups=self.group_columns, is_reused=True)
        if weights is None:
            return Quadratic.compressed(self.columns.matrix, response)
        root = np.sqrt(weights)
        return Quadratic.compressed(root[:, None] * self.columns.matrix, root * response)

    @cached_property
    def unweighted_squares(self) -> Quadratic:
        """This is the residual sum of squares, with no latent weights."""
        products, design = self.model.products, self.model.design
        if products is None:
            return self.fixed_quadratic(self.residuals)
        shift, matrix = self.origin.copy(), self._whitened(products[:, :-1])
        shift[-1] -= mean_of(self.model.linear_response - design.offset, design.weights)
        return Quadratic.compressed(matrix, products[:, -1] - matrix @ shift)

    @cached_property
    def response_variance(self) -> float:
        design = self.model.design
        if self._row_scale is None:
            return float(np.var(self.residuals))
        return float(np.mean(design.weighted(centred(self.residuals / self._row_scale, design.weights)) ** 2))

    # The prior of x given theta.

    def precision(self, state: State) -> Floats:
        """Return each coefficient's prior precision times sigma^2, as (chains, p + 1)."""
        return np.concatenate([self.terms.precision(state), self.intercept.precision(state)], axis=1)

    def from_prior_mean(self, state: State) -> Floats:
        """Return the coefficients less their prior means, which are the origin except in a search."""
        return state.coefficients

    def penalty(self, state: State, precision: Floats) -> Floats:
        """Return x'Qx times sigma^2, where Q is the prior precision of x, given the coefficients' `precision`."""
        total = np.vecdot(precision, self.from_prior_mean(state) ** 2)
        total += sum(bracket.excess_penalty(state) for bracket in self.brackets)
        penalty: Floats = sum(
            (np.sum(group.precision(state) * group.values(state) ** 2, axis=1) for group in self.groups), total
        )
        return penalty

    def log_prior_determinant(self, precision: Floats, state: State) -> Floats:
        """Return half the log determinant of `precision`, over the included coefficients whose prior is proper."""
        proper = precision[:, : self.p + 1 - self.has_flat_intercept]
        logs = np.log(np.where(proper == 0, 1.0, proper) if self.flat_columns > self.has_flat_intercept else proper)
        if self.has_indicators:
            logs[:, : self.p] *= np.repeat(state.included, self.widths, axis=1)
        half: Floats = 0.5 * logs.sum(axis=1)
        return half

    def log_conditional(
        self, parameters: Parameters, state: State, in_region: bool = True, of_x: bool = False
    ) -> Floats:
        """Return the log density of these `parameters`' unconstrained values given all else, up to a constant.

        This is all that a general move or ordinate needs, of any parameter but a correlation. The likelihood enters
        only if it has one of them, and the prior of x only if it depends on one, or if the density is to be `of_x` too.
        With `in_region`, the result is minus infinity where x lies outside the region.
        """
        total = parameters.log_prior(parameters.free(state))
        if parameters.names & self.likelihood_parameters.names:
            total += self.log_likelihood(state)
        if of_x or any(isinstance(parameter, Scale) for parameter in parameters):
            precision, variance = self.precision(state), state.noise_variance
            count = self.terms.count_columns(state) + 1 - self.flat_columns + state.effects.shape[1]
            total += self.log_prior_determinant(precision, state) - self.penalty(state, precision) / (2 * variance)
            total -= count / 2 * np.log(variance)
            total -= self.group_scales.free(state) @ self.block_widths[: len(self.groups)]
            total[in_region & ~self.is_in_region(state)] = -np.inf
        return total

    def is_in_region(self, state: State) -> Bools:
        if self.region is None:
            return np.ones(state.chains, dtype=bool)
        return self.region.holds(state.coefficients, state.noise_sd)

    def allowed_subset(self, scores: Floats, size: int) -> Bools:
        """Return a mask of about `size` terms with the highest `scores`. Outside a search it has every term."""
        return np.ones(len(scores), dtype=bool)

    def log_prior_of_subset(self, included: Bools) -> Floats:
        """Return the log prior probability of each row of `included`, which is 0 outside a search."""
        return np.zeros(len(included))

    # x given theta, under a sum of squares.

    def condition(self, quadratic: Quadratic, state: State, precision: Floats | None = None) -> Conditional:
        """Return the Gaussian conditional of x given the state's scales, under the sum of squares `quadratic`.

        The group effects are eliminated first. The coefficients' prior `precision` is the state's unless it is given.
        """
        reduced = self.given_group_scales(quadratic, state)
        law = self._condition_coefficients(reduced, self.precision(state) if precision is None else precision, state)
        return GroupedConditional(reduced, law) if isinstance(reduced, Reduced) else law

    def _condition_coefficients(self, quadratic: Quadratic, precision: Floats, state: State) -> Conditional:
        if self.is_dense:
            return condition(quadratic, precision)
        law = CholeskyConditional.build(quadratic, precision)
        return law if self.region is None else Restricted(law, self.region)

    def log_volume(self, state: State, conditional: Conditional, noise: Conjugate | None = None) -> Floats:
        """Return the part of `log_marginal` that does not depend on the least sum of squares.

        That is log p(theta) + log |Q| / 2 - log |H| / 2 and the normal constants, where Q is the prior precision of x
        and H is the `conditional`'s.
        """
        parameters, variance = (self.without_sigma, 1.0) if noise else (self.parameters, state.noise_variance)
        total = parameters.log_prior(parameters.free(state)) + self.log_prior_determinant(self.precision(state), state)
        total += self.terms.log_prior_of_local_scales(state)
        total += self.is_gaussian * self.log_jacobian - conditional.half_log_determinant
        return total - self._powers / 2 * np.log(2 * np.pi * variance)

    def log_marginal(self, state: State, conditional: Conditional, noise: Conjugate | None = None) -> Floats:
        """Return the log density of y and the unconstrained theta, with x integrated out under a sum of squares S(x).

        It is `log_volume` - min (S + `penalty`) / (2 sigma^2). Given its prior `noise`, sigma^2 is integrated out as
        well. If S only approximates the likelihood, the caller adds the remainder.
        """
        total, squares = self.log_volume(state, conditional, noise), conditional.squares
        return total + (noise.log_marginal(self._powers, squares) if noise else -squares / (2 * state.noise_variance))

    @property
    def _powers(self) -> int:
        # The normal constants of the prior and the integral cancel, but for those of flat coefficients.
        return self.n * self.is_gaussian - self.flat_columns

    def group_variances(self, state: State) -> Floats:
        """Return each group term's s^2, as (chains, group terms)."""
        return self.group_scales.packed(state, state.chains)

    def weakest_group_prior(self, variances: Floats) -> Floats:
        """Return the least share of the data's precision that each group term's prior may have at these `variances`."""
        assert self.group_columns is not None
        freest = (variances * self.group_columns.squared_lengths).argmax(axis=1)
        is_alone = (freest[:, None] == np.arange(len(self.groups))) & self.group_columns.is_scalar
        return np.where(is_alone, _WEAKEST_ALONE, _WEAKEST_GROUP_PRIOR)

    def largest_group_variance(self, variances: Floats) -> Floats:
        """Return the limit on each group term's s^2 at these `variances`, as (chains, group terms).

        A posterior beyond it is refused. At `_ROOM_FOR_TAIL` times the limit, the variance is capped.
        """
        assert self.group_columns is not None
        return 1 / (self.weakest_group_prior(variances) * self.group_columns.squared_lengths)

    def capped_group_variances(self, state: State) -> Floats:
        """Return the `group_variances`, as far as the arithmetic can follow them."""
        assert self.group_columns is not None
        variances = self.group_variances(state)
        if (variances * self.group_columns.squared_lengths).max() > _ROOM_FOR_TAIL / _WEAKEST_GROUP_PRIOR:
            return np.minimum(variances, _ROOM_FOR_TAIL * self.largest_group_variance(variances))
        return variances

    def given_group_scales(self, quadratic: Quadratic, state: State) -> Quadratic:
        """Return the sum of squares that is left for the coefficients, once the effects are integrated out."""
        if not isinstance(quadratic, GroupedQuadratic):
            return quadratic
        variances = self.capped_group_variances(state)
        return quadratic.given(1 / variances, [bracket.inverse_root(state) for bracket in self.brackets])

    def dense_form(self, quadratic: Quadratic, draws: State) -> Quadratic:
        """Reduce a fixed sum of squares to one in the coefficients alone, at the draws' median group scales."""
        if not isinstance(quadratic, GroupedQuadratic):
            return quadratic
        root = self.given_group_scales(quadratic, self.block_parameters.medians(draws)).roots(
            np.zeros(1, dtype=np.intp)
        )[0]
        return Quadratic.compressed(root[:, :-1], root[:, -1])

    def tilted_form(self, quadratic: Quadratic, draws: State) -> Quadratic:
        """Return the `dense_form` with pseudo-observations in place of any region, for work that ignores bounds."""
        dense = self.dense_form(quadratic, draws)
        if self.region is None:
            return dense
        precision, scaled = np.median(self.precision(draws), 0, keepdims=True), np.flatnonzero(self.terms.has_variance)
        largest = _WIDE_PRIOR * dense.columns.gram.diagonal()[scaled] + 1e-100
        precision[:, scaled] = np.minimum(precision[:, scaled], largest)
        law = Restricted(CholeskyConditional.build(dense, precision), self.region)
        rows, response = law.contrasts.stand_ins(float(np.sqrt(np.median(draws.noise_variance))))
        return Quadratic.compressed(np.vstack([dense.columns.matrix, rows]), np.append(dense.response[0], response))

    def simplified(self, at: State) -> "Problem":
        """Return the problem without its group terms and region, for the priors of the coefficients alone.

        An intercept with a scale keeps the precision that it has in the first chain of `at`.
        """
        if not self.blocks and self.region is None:
            return self
        other, intercept = copy.copy(self), self.intercept
        if intercept.scale:
            intercept = Intercept(float(intercept.precision(at)[0, 0] / at.noise_variance[0]))
        other.region = other.group_columns = None
        other._declare([], [], intercept)
        return other

    @cached_property
    def _group_seconds(self) -> float:
        squares = self.unweighted_squares if self.is_gaussian else None
        return squares.products.seconds if isinstance(squares, GroupedQuadratic) else group_seconds(self.model)

    def factor_seconds(self, state: State) -> float:
        """Return the nominal cost of `condition` for all the state's chains."""
        if self.is_dense:
            return state.chains * factor_seconds(self.n, self.p + 1)
        return CALL_SECONDS + state.chains * (factor_seconds(self.p + 1, self.p + 1) + self._group_seconds)
