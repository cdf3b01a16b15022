"""A model in the coordinates that the sampler uses, the state of its chains, and what a reduced run holds fixed.

The coefficients are the slopes followed by the intercept, each measured from its prior mean.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from chibhs.arrays import Bools, Floats, Ints
from chibhs.model.likelihoods.gaussian import Gaussian
from chibhs.model.model import Model
from chibhs.sampling.algebra import terms
from chibhs.sampling.algebra.gaussian import Conditional, condition
from chibhs.sampling.algebra.quadratic import Columns, Quadratic
from chibhs.sampling.cost import factor_seconds
from chibhs.sampling.local_scales import LocalScales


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

    @property
    def chains(self) -> int:
        return len(self.dispersion)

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


class Problem:
    """The densities of one model, and the scales that each term's prior gives it.

    A search's problem extends this with a prior on `State.included`.
    """

    has_indicators = False

    def __init__(self, model: Model) -> None:
        design, priors = model.design, model.term_priors
        self.model, self.likelihood, self.observed = model, model.likelihood, model.observed
        self.n, self.p, self.widths = design.n, design.p, design.widths
        self.columns = Columns(np.column_stack([design.matrix, np.ones(self.n)]))
        # Whether `unweighted_squares` is the whole likelihood, with no latent variables.
        self.is_gaussian = isinstance(model.likelihood, Gaussian)
        self.has_dispersion = model.likelihood.fixed_dispersion is None
        self.has_flat_intercept = not model.intercept.proper

        self.r_squared_form = model.prior.r_squared_form if self.p else None
        self.local = LocalScales([prior.local_scale for prior in priors], self.widths)
        self.shares_global = np.array([prior.global_scale is not None for prior in priors], dtype=bool)
        self.all_share_global = bool(self.shares_global.all())
        self.global_scale = model.prior.global_scale if self.shares_global.any() else None
        self.has_global = self.global_scale is not None and self.global_scale.fixed is None
        self.is_scaled = np.array([prior.scales_with_noise for prior in priors], dtype=bool)
        self.slopes_scale_with_noise = bool(self.is_scaled.all())
        self._scaled_columns: slice | Ints = np.flatnonzero(np.repeat(self.is_scaled, self.widths))
        if self.slopes_scale_with_noise:
            self._scaled_columns = slice(0 if self.r_squared_form else self.p)

        widths = np.append(self.widths, 1)
        self.fixed_precision = np.repeat([prior.fixed_precision for prior in (*priors, model.intercept)], widths)
        self._set_origin(np.repeat([prior.centre for prior in (*priors, model.intercept)], widths))

    def _set_origin(self, origin: Floats) -> None:
        offset = self.model.design.offset
        if self.has_flat_intercept:
            # Any origin will do for a flat prior; this one keeps the digits of a response near 1e8.
            at_origin = offset + self.columns.matrix[:, :-1] @ origin[:-1]
            origin[-1] = np.median(self.likelihood.initial_eta(self.observed) - at_origin)
        self.origin = origin
        self.eta_at_origin: Floats = offset + self.columns.matrix @ origin

    @cached_property
    def unweighted_squares(self) -> Quadratic:
        """A continuous response's residual sum of squares."""
        products = self.model.products
        if products is None:
            return Quadratic.compressed(self.columns.matrix, self.observed.y - self.eta_at_origin)
        shift = self.origin.copy()
        shift[-1] -= np.mean(self.observed.y - self.model.design.offset)
        return Quadratic.compressed(products[:, :-1], products[:, -1] - products[:, :-1] @ shift)

    @cached_property
    def response_variance(self) -> float:
        return float(np.var(self.observed.y - self.eta_at_origin))

    @property
    def noise_factors_out(self) -> bool:
        """Whether sigma scales every proper prior, so that the coefficients' factor does not depend on it."""
        return self.model.noise is not None and self.has_flat_intercept and self.slopes_scale_with_noise

    def blank_state(self, chains: int) -> State:
        """Every term, coefficients of 0, and 1 for each scale that is not fixed, for the caller to fill in."""
        terms, tau = np.ones((chains, len(self.widths))), (self.global_scale and self.global_scale.fixed) or 1.0
        dispersion = np.full(chains, self.likelihood.fixed_dispersion or 1.0)
        return State(np.zeros((chains, self.p + 1)), np.full(chains, tau**2), terms, dispersion, terms > 0)

    def eta(self, coefficients: Floats) -> Floats:
        return self.eta_at_origin + coefficients @ self.columns.transposed

    def noise_variance(self, state: State) -> Floats:
        return np.ones(state.chains) if self.model.noise is None else state.dispersion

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
        return precision

    def from_prior_mean(self, state: State) -> Floats:
        return state.coefficients

    def condition(self, quadratic: Quadratic, precision: Floats, state: State) -> Conditional:
        """The Gaussian conditional of the coefficients that are in the model."""
        return condition(quadratic, precision)

    def factor_seconds(self, state: State) -> float:
        """The nominal cost of `condition`."""
        return state.chains * factor_seconds(self.n, self.p + 1)

    def allowed_subset(self, scores: Floats, size: int) -> Bools:
        """The terms of a model that takes about `size` of them, by score; which is all of them but in a search."""
        return np.ones(len(scores), dtype=bool)

    def log_prior_of_subset(self, included: Bools) -> Floats:
        return np.zeros(len(included))

    def log_prior_determinant(self, precision: Floats, state: State) -> Floats:
        """Half the log determinant of `precision`, over the coefficients in the model whose prior is proper."""
        logs = np.log(precision[:, : self.p + 1 - self.has_flat_intercept])
        if self.has_indicators:
            logs[:, : self.p] *= np.repeat(state.included, self.widths, axis=1)
        total: Floats = 0.5 * logs.sum(axis=1)
        return total

    def log_likelihood(self, state: State) -> Floats:
        eta = self.eta(state.coefficients)
        total: Floats = self.likelihood.log_density(self.observed, eta, state.dispersion[:, None]).sum(axis=1)
        return total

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

    def log_prior_of_dispersion(self, dispersion: Floats) -> Floats:
        if self.model.noise is None:
            return self.likelihood.log_dispersion_prior(dispersion)
        return self.model.noise.log_density(dispersion)

    def log_prior_of_coefficients(self, state: State) -> Floats:
        """Given tau and sigma, with the local scales integrated out, for a state of one chain."""
        coefficients, normal = state.coefficients[0], self.fixed_precision > 0
        precision = self.fixed_precision[normal]
        total = 0.5 * np.sum(np.log(precision / (2 * np.pi)) - precision * coefficients[normal] ** 2)
        factor = self.global_factor(state)[0]
        by_term = self.local.log_marginal(self.energy(state)[0] / factor)
        by_term -= 0.5 * self.widths * np.log(factor * self.noise_variance(state))
        return np.array([total + by_term[self.is_scaled].sum()])
