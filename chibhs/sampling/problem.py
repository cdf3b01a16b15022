"""A model in the coordinates that the sampler uses, the state of its chains, and what a reduced run holds fixed.

The coefficients are the slopes followed by the intercept, each measured from its prior mean. Each row is multiplied
by the root of its weight, and a g-prior's columns are whitened, so that no move need know of either.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from chibhs.arrays import Bools, Floats, Ints, centred, mean_of
from chibhs.model.likelihoods.gaussian import Gaussian
from chibhs.model.model import Model
from chibhs.sampling.algebra import terms
from chibhs.sampling.algebra.gaussian import CholeskyConditional, Conditional, condition
from chibhs.sampling.algebra.group_products import GroupColumns
from chibhs.sampling.algebra.groups import GroupedConditional, GroupedQuadratic, Reduced
from chibhs.sampling.algebra.quadratic import Columns, Quadratic
from chibhs.sampling.algebra.restricted import Restricted
from chibhs.sampling.cost import CALL_SECONDS, factor_seconds, group_seconds
from chibhs.sampling.group_scales import GroupScales
from chibhs.sampling.local_scales import LocalScales
from chibhs.sampling.whitening import Whitening

# A group term's prior precision is kept above this share of the data's, so that its factor keeps some digits. They are
# lost only where two columns with weak priors can stand in for each other, so one term of one column may go further.
_WEAKEST_GROUP_PRIOR, _WEAKEST_ALONE = 1e-12, 1e-22
# A posterior within that limit has a tail past it, so the arithmetic follows a variance this many times as far.
_ROOM_FOR_TAIL = 100.0


class State(NamedTuple):
    """Every array has a leading chain axis. A scale that the model lacks stays at 1.

    `included` marks the terms in the model, which is all of them but in a search. An absent term's coefficients
    are 0, and its local scale follows its prior.
    """

    coefficients: Floats
    global_variance: Floats
    local_variance: Floats
    dispersion: Floats
    included: Bools
    effects: Floats
    group_variance: Floats

    @property
    def chains(self) -> int:
        return len(self.dispersion)

    @property
    def linear(self) -> Floats:
        """The group effects, and then the coefficients."""
        return np.hstack([self.effects, self.coefficients]) if self.effects.size else self.coefficients

    def with_linear(self, values: Floats) -> "State":
        """If `values` are the coefficients alone, the effects stay as they are."""
        if not (count := values.shape[1] - self.coefficients.shape[1]):
            return self._replace(coefficients=values)
        return self._replace(effects=values[:, :count], coefficients=values[:, count:])

    def where(self, chains: Bools, other: "State") -> "State":
        """This state in the given chains, and `other` in the rest."""
        return State._make(a if a is b else np.where(chains, a.T, b.T).T for a, b in zip(self, other, strict=True))

    def select(self, chains: slice | Bools | Ints) -> "State":
        return State._make(array[chains] for array in self)


def pool(states: Sequence[State]) -> State:
    """The draws of several sweeps, as the chains of one state."""
    return State._make(np.concatenate(arrays) for arrays in zip(*states, strict=True))


@dataclass(frozen=True)
class Pins:
    """The blocks that a reduced run leaves at their values in its state."""

    global_scale: bool = False
    dispersion: bool = False
    group_scales: tuple[int, ...] = ()


class Problem:
    """The densities of one model, and the scales that each term's prior gives it.

    A search's problem extends this with a prior on `State.included`.
    """

    has_indicators = False

    def __init__(self, model: Model) -> None:
        design, priors = model.design, model.term_priors
        self.model, self.likelihood = model, model.likelihood
        self.observed = model.observed
        if design.weights is not None:
            self.observed = replace(model.observed, y=design.weighted(model.observed.y))
        self.n, self.p, self.widths = design.n, design.p, design.widths
        self.log_jacobian, self._whitening = model.log_jacobian, Whitening.of(model)
        self.columns = Columns(self._whitened(design.weighted(np.column_stack([design.matrix, np.ones(self.n)]))))
        self.group_columns, self.groups = GroupColumns(design) if design.groups else None, GroupScales(model)
        # Whether `unweighted_squares` is the whole likelihood, with no latent variables.
        self.is_gaussian = isinstance(model.likelihood, Gaussian)
        self.has_dispersion = model.likelihood.fixed_dispersion is None
        self.has_flat_intercept = not model.intercept.proper

        self.r_squared_form = model.r_squared_form if self.p else None
        self.local = LocalScales([prior.local_scale for prior in priors], self.widths)
        self.shares_global = np.array([not self.r_squared_form and bool(p.global_scale) for p in priors], dtype=bool)
        self.all_share_global = bool(self.shares_global.all())
        self.global_scale = model.prior.global_scale if self.shares_global.any() else None
        self.has_global = self.global_scale is not None and self.global_scale.fixed is None
        self.is_scaled = np.array([prior.scales_with_noise for prior in priors], dtype=bool)
        self.is_flat = np.array([not prior.proper for prior in priors], dtype=bool)
        self.slopes_scale_with_noise = bool((self.is_scaled | self.is_flat).all())
        self._scaled_columns: slice | Ints = np.flatnonzero(np.repeat(self.is_scaled, self.widths))
        if self.is_scaled.all():
            self._scaled_columns = slice(0 if self.r_squared_form else self.p)
        self._flat_slopes = np.flatnonzero(np.repeat(self.is_flat, self.widths))
        # Integrating out a flat coefficient costs a degree of freedom.
        self.flat_columns = len(self._flat_slopes) + self.has_flat_intercept
        self.freedom = self.n - self.flat_columns

        widths = np.append(self.widths, 1)
        self.fixed_precision = np.repeat([prior.fixed_precision for prior in (*priors, model.intercept)], widths)
        self._set_origin(np.repeat([prior.centre for prior in (*priors, model.intercept)], widths))
        self.region = model.region and model.region.in_coordinates(self.origin, self._whitened(model.region.contrasts))

    def _whitened(self, matrix: Floats) -> Floats:
        return matrix if self._whitening is None else self._whitening.of_columns(matrix)

    def _set_origin(self, origin: Floats) -> None:
        design, matrix = self.model.design, self.columns.matrix
        offset = design.weighted(design.offset)
        if self.has_flat_intercept:
            # Any origin will do for a flat prior; this one keeps the digits of a response near 1e8.
            at_origin = offset + matrix[:, :-1] @ origin[:-1]
            origin[-1] = np.median((self.likelihood.initial_eta(self.observed) - at_origin) / matrix[:, -1])
        self.origin = origin
        self.eta_at_origin: Floats = offset + matrix @ origin

    def in_design(self, coefficients: Floats) -> Floats:
        """The coefficients of the design's own columns. The argument is overwritten, since it may be very large."""
        coefficients += self.origin
        return coefficients if self._whitening is None else self._whitening.undone(coefficients)

    def quadratic(self, response: Floats, weights: Floats | None) -> Quadratic:
        """A sum of squares for one sweep, in which each chain may have its own response and weights."""
        if self.group_columns is None:
            return Quadratic(self.columns, response, weights)
        return GroupedQuadratic(self.columns, response, weights, groups=self.group_columns)

    def fixed_quadratic(self, response: Floats, weights: Floats | None = None) -> Quadratic:
        """One for all chains and many sweeps, in the form that is cheapest to use again."""
        if self.group_columns is not None:
            each = None if weights is None else weights[None]
            return GroupedQuadratic(self.columns, response[None], each, groups=self.group_columns, is_reused=True)
        if weights is None:
            return Quadratic.compressed(self.columns.matrix, response)
        root = np.sqrt(weights)
        return Quadratic.compressed(root[:, None] * self.columns.matrix, root * response)

    @cached_property
    def unweighted_squares(self) -> Quadratic:
        """A continuous response's residual sum of squares, with no latent weights."""
        products, design = self.model.products, self.model.design
        if products is None:
            return self.fixed_quadratic(self.observed.y - self.eta_at_origin)
        shift, matrix = self.origin.copy(), self._whitened(products[:, :-1])
        shift[-1] -= mean_of(self.model.observed.y - design.offset, design.weights)
        return Quadratic.compressed(matrix, products[:, -1] - matrix @ shift)

    @cached_property
    def response_variance(self) -> float:
        design, residuals = self.model.design, self.observed.y - self.eta_at_origin
        if design.weights is None:
            return float(np.var(residuals))
        return float(np.mean(design.weighted(centred(residuals / np.sqrt(design.weights), design.weights)) ** 2))

    @property
    def has_normal_intercept(self) -> bool:
        return bool(self.fixed_precision[-1])

    @property
    def noise_factors_out(self) -> bool:
        """Whether sigma scales every proper prior, so that the coefficients' factor does not depend on it."""
        return self.model.noise is not None and not self.has_normal_intercept and self.slopes_scale_with_noise

    @property
    def is_dense(self) -> bool:
        """Whether the coefficients' conditional is a plain Gaussian, of the columns alone."""
        return self.group_columns is None and self.region is None

    @property
    def has_remainder(self) -> bool:
        """Whether a weight must draw the coefficients, since they cannot be integrated out."""
        return not self.is_gaussian or self.region is not None

    def blank_state(self, chains: int) -> State:
        """Every term, coefficients of 0, and 1 for each scale that is not fixed, for the caller to fill in."""
        terms, tau = np.ones((chains, len(self.widths))), (self.global_scale and self.global_scale.fixed) or 1.0
        dispersion = np.full(chains, self.likelihood.fixed_dispersion or 1.0)
        # A view, since many callers never draw the effects.
        effects = np.broadcast_to(0.0, (chains, self.model.design.effect_count))
        coefficients, groups = np.zeros((chains, self.p + 1)), np.ones((chains, len(self.groups)))
        return State(coefficients, np.full(chains, tau**2), terms, dispersion, terms > 0, effects, groups)

    def eta(self, linear: Floats) -> Floats:
        eta: Floats = self.eta_at_origin + linear[:, -self.p - 1 :] @ self.columns.transposed
        if self.group_columns is not None:
            eta += (self.group_columns.matrix @ linear[:, : -self.p - 1].T).T
        return eta

    def noise_variance(self, state: State) -> Floats:
        return np.ones(state.chains) if self.model.noise is None else state.dispersion

    def largest_group_variance(self, state: State) -> Floats:
        """A posterior beyond this is refused, and some way further the data's say on the effects stops changing."""
        lengths = 1.0 if self.group_columns is None else self.group_columns.squared_lengths
        return 1 / (self.weakest_group_prior(state) * lengths)

    def weakest_group_prior(self, state: State) -> Floats:
        """The least share of the data's precision that each group term's prior may have, in each chain."""
        if (columns := self.group_columns) is None:
            return np.ones((state.chains, 0))
        freest = (state.group_variance[:, : self.groups.terms] * columns.squared_lengths).argmax(axis=1)
        is_alone = (freest[:, None] == np.arange(self.groups.terms)) & columns.is_scalar
        return np.where(is_alone, _WEAKEST_ALONE, _WEAKEST_GROUP_PRIOR)

    def group_energy(self, state: State) -> Floats:
        """|u|^2 / sigma^2 for each group scale."""
        return self.groups.squares(state.effects, state.coefficients) / self.noise_variance(state)[:, None]

    def given_group_scales(self, quadratic: Quadratic, state: State) -> Quadratic:
        """The sum of squares that is left for the coefficients."""
        if not isinstance(quadratic, GroupedQuadratic):
            return quadratic
        largest = _ROOM_FOR_TAIL * self.largest_group_variance(state)
        return quadratic.given(1 / np.minimum(state.group_variance[:, : self.groups.terms], largest))

    def dense_form(self, quadratic: Quadratic, draws: State) -> Quadratic:
        """A fixed sum of squares as a compressed one of the coefficients alone, at the draws' median group scales."""
        if not isinstance(quadratic, GroupedQuadratic):
            return quadratic
        typical = draws._replace(group_variance=np.median(draws.group_variance, axis=0, keepdims=True))
        root = self.given_group_scales(quadratic, typical).roots(np.zeros(1, dtype=np.intp))[0]
        return Quadratic.compressed(root[:, :-1], root[:, -1])

    def tilted_form(self, quadratic: Quadratic, draws: State) -> Quadratic:
        """The dense form, with rows that stand in for any region, for work that cannot heed its bounds."""
        dense = self.dense_form(quadratic, draws)
        if self.region is None:
            return dense
        # The priors are made wide, so that the rows describe the likelihood in the region and not the priors.
        precision, scaled = np.median(self.precision(draws), axis=0, keepdims=True), self._scaled_columns
        precision[:, scaled] = np.minimum(precision[:, scaled], 0.1 * dense.columns.gram.diagonal()[scaled] + 1e-100)
        law = Restricted(CholeskyConditional.build(dense, precision), self.region)
        rows, response = law.contrasts.stand_ins(float(np.sqrt(np.median(self.noise_variance(draws)))))
        return Quadratic.compressed(np.vstack([dense.columns.matrix, rows]), np.append(dense.response[0], response))

    def simplified(self, draws: State) -> "Problem":
        """The priors of the coefficients alone, with no region. A Cauchy intercept has its median scale."""
        if not self.groups and self.region is None:
            return self
        other = copy.copy(self)
        other.region, other.groups, other.group_columns = None, GroupScales(), None
        if self.groups.has_intercept:
            variance = np.median(draws.group_variance[:, -1]) * np.median(self.noise_variance(draws))
            other.fixed_precision = np.append(self.fixed_precision[:-1], 1 / variance)
        return other

    def sum_by_term(self, by_column: Floats) -> Floats:
        return terms.sum_by_term(by_column, self.widths)

    def spread_to_columns(self, by_term: Floats) -> Floats:
        return by_term if self.p == len(self.widths) else terms.spread_to_columns(by_term, self.widths)

    def count_columns(self, state: State, among: Bools | bool = True) -> Ints | int:
        """The columns of those terms `among` that are in the model."""
        if among is True and not self.has_indicators:
            return self.p
        widths = self.widths * among
        return state.included @ widths if self.has_indicators else int(widths.sum())

    def global_factor(self, state: State) -> Floats:
        """tau^2 for the terms that share it, and 1 for the others. It broadcasts to (chains, terms)."""
        variance = state.global_variance[:, None]
        return variance if self.all_share_global else np.where(self.shares_global, variance, 1.0)

    def energy(self, state: State) -> Floats:
        """|beta_j|^2 / sigma^2 for each term."""
        return self.sum_by_term(state.coefficients[:, :-1] ** 2) / self.noise_variance(state)[:, None]

    def precision(self, state: State) -> Floats:
        """Each coefficient's prior precision, times sigma^2. A g-prior's is not diagonal, and is left out."""
        precision: Floats = self.noise_variance(state)[:, None] * self.fixed_precision
        scaled = self.spread_to_columns(1 / (self.global_factor(state) * state.local_variance))
        precision[:, self._scaled_columns] = scaled[:, self._scaled_columns]
        if self.groups.has_intercept:
            precision[:, -1] = 1 / state.group_variance[:, -1]
        return precision

    def from_prior_mean(self, state: State) -> Floats:
        return state.coefficients

    def condition(self, quadratic: Quadratic, precision: Floats, state: State) -> Conditional:
        """The Gaussian conditional of the group effects, and of the coefficients that are in the model."""
        reduced = self.given_group_scales(quadratic, state)
        law = self._condition_coefficients(reduced, precision, state)
        return GroupedConditional(reduced, law) if isinstance(reduced, Reduced) else law

    def _condition_coefficients(self, quadratic: Quadratic, precision: Floats, state: State) -> Conditional:
        if self.is_dense:
            return condition(quadratic, precision)
        law = CholeskyConditional.build(quadratic, precision)
        return law if self.region is None else Restricted(law, self.region)

    @cached_property
    def _group_seconds(self) -> float:
        squares = self.unweighted_squares if self.is_gaussian else None
        return squares.products.seconds if isinstance(squares, GroupedQuadratic) else group_seconds(self.model)

    def factor_seconds(self, state: State) -> float:
        """The nominal cost of `condition`."""
        if self.is_dense:
            return state.chains * factor_seconds(self.n, self.p + 1)
        return CALL_SECONDS + state.chains * (factor_seconds(self.p + 1, self.p + 1) + self._group_seconds)

    def allowed_subset(self, scores: Floats, size: int) -> Bools:
        """The terms of a model that takes about `size` of them, by score; which is all of them but in a search."""
        return np.ones(len(scores), dtype=bool)

    def log_prior_of_subset(self, included: Bools) -> Floats:
        return np.zeros(len(included))

    def log_prior_determinant(self, precision: Floats, state: State) -> Floats:
        """Half the log determinant of `precision`, over the coefficients in the model whose prior is proper."""
        proper = precision[:, : self.p + 1 - self.has_flat_intercept]
        logs = np.log(np.where(proper == 0, 1.0, proper) if len(self._flat_slopes) else proper)
        if self.has_indicators:
            logs[:, : self.p] *= np.repeat(state.included, self.widths, axis=1)
        total: Floats = 0.5 * logs.sum(axis=1)
        return total

    def log_likelihood(self, state: State) -> Floats:
        eta = self.eta(state.linear)
        total: Floats = self.likelihood.log_density(self.observed, eta, state.dispersion[:, None]).sum(axis=1)
        return total + self.log_jacobian

    def log_prior_of_log_tau(self, global_variance: Floats) -> Floats:
        assert self.global_scale is not None
        return self.global_scale.log_density(0.5 * np.log(global_variance))

    def log_prior_ratio_of_scales(self, moved: State, state: State) -> Floats:
        """For the same terms. Both states go through one set of calls, which is most of the cost in a small model."""
        after, before = self.log_prior_of_log_scales(
            state._replace(
                global_variance=np.array([moved.global_variance, state.global_variance]),
                local_variance=np.array([moved.local_variance, state.local_variance]),
            )
        )
        ratio: Floats = after - before
        return ratio

    def log_prior_of_log_scales(self, state: State) -> Floats:
        """Of log tau and the log lambda_j of the terms in the model, where they are parameters."""
        total = np.zeros(state.global_variance.shape)
        if self.has_global:
            total += self.log_prior_of_log_tau(state.global_variance)
        if self.local:
            total += np.vecdot(self.local.log_density(0.5 * np.log(state.local_variance)), state.included)
        return total

    def log_prior_of_log_group_scales(self, state: State) -> Floats:
        """Of each."""
        return self.groups.log_density(0.5 * np.log(state.group_variance))

    def log_prior_of_dispersion(self, dispersion: Floats) -> Floats:
        if self.model.noise is None:
            return self.likelihood.log_dispersion_prior(dispersion)
        return self.model.noise.log_density(dispersion)

    def log_posterior_of_log_dispersion(self, state: State) -> Floats:
        """Up to a constant, given the coefficients, for a dispersion that scales no prior."""
        return self.log_likelihood(state) + self.log_prior_of_dispersion(state.dispersion) + np.log(state.dispersion)

    def log_prior_of_coefficients(self, state: State) -> Floats:
        """Given tau and sigma, with the local scales integrated out, for a state of one chain."""
        coefficients, normal = state.coefficients[0], self.fixed_precision > 0
        precision = self.fixed_precision[normal]
        total = 0.5 * np.sum(np.log(precision / (2 * np.pi)) - precision * coefficients[normal] ** 2)
        factor = self.global_factor(state)[0]
        by_term = self.local.log_marginal(self.energy(state)[0] / factor)
        by_term -= 0.5 * self.widths * np.log(factor * self.noise_variance(state))
        return np.array([total + by_term[self.is_scaled].sum()])
