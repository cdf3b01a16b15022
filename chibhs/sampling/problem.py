"""A model in the coordinates that the samplers use, and the state of their chains.

The coefficients are the slopes followed by the intercept, each measured from its prior mean.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from chibhs.arrays import Bools, Floats
from chibhs.model.likelihoods.gaussian import Gaussian
from chibhs.model.model import Model
from chibhs.model.priors import half_cauchy
from chibhs.model.priors.normal import Normal
from chibhs.model.priors.shrinkage import LocalShrinkage, Shrinkage
from chibhs.sampling.algebra import terms
from chibhs.sampling.algebra.quadratic import Columns, Quadratic


class State(NamedTuple):
    """Every array has a leading chain axis. A scale that the model lacks stays at 1."""

    coefficients: Floats
    global_variance: Floats
    local_variance: Floats
    dispersion: Floats

    def where(self, chains: Bools, other: "State") -> "State":
        """This state in the given chains, and `other` in the rest."""
        return State(*(a if a is b else np.where(chains, a.T, b.T).T for a, b in zip(self, other, strict=True)))

    def select(self, chains: slice | Bools) -> "State":
        return State(*(array[chains] for array in self))


class Problem:
    """The densities of one model, and which of the sweep's blocks it has."""

    def __init__(self, model: Model) -> None:
        design, prior = model.design, model.prior
        self.model, self.likelihood, self.observed = model, model.likelihood, model.observed
        self.n, self.p, self.widths = design.n, design.p, design.widths
        self.shrinkage = prior if isinstance(prior, Shrinkage) and self.p else None
        self.local_prior = self.shrinkage if isinstance(self.shrinkage, LocalShrinkage) else None
        self.has_global = self.shrinkage is not None and self.shrinkage.tau is None
        self.has_dispersion = model.likelihood.fixed_dispersion is None
        self.has_flat_intercept = not isinstance(model.intercept, Normal)
        self.slopes_scale_with_noise = self.shrinkage is not None or not self.p
        self.columns = Columns(np.column_stack([design.matrix, np.ones(self.n)]))

        self.origin, self.fixed_precision = np.zeros(self.p + 1), np.zeros(self.p + 1)
        for part, normal in ((slice(-1), prior), (slice(-1, None), model.intercept)):
            if isinstance(normal, Normal):
                self.origin[part], self.fixed_precision[part] = normal.mean, normal.sd**-2
        if self.has_flat_intercept:
            # Any origin will do for a flat prior; this one keeps the digits of a response near 1e8.
            at_origin = design.offset + self.columns.matrix @ self.origin
            self.origin[-1] = np.median(self.likelihood.initial_eta(self.observed) - at_origin)
        self.eta_at_origin: Floats = design.offset + self.columns.matrix @ self.origin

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
    def is_gaussian(self) -> bool:
        """Whether `unweighted_squares` is the whole likelihood, with no latent variables."""
        return isinstance(self.likelihood, Gaussian)

    @property
    def noise_factors_out(self) -> bool:
        """Whether sigma scales every proper prior, so that the coefficients' factor does not depend on it."""
        return self.model.noise is not None and self.has_flat_intercept and self.slopes_scale_with_noise

    def eta(self, coefficients: Floats) -> Floats:
        return self.eta_at_origin + coefficients @ self.columns.transposed

    def noise_variance(self, state: State) -> Floats:
        return np.ones_like(state.dispersion) if self.model.noise is None else state.dispersion

    def sum_by_term(self, by_column: Floats) -> Floats:
        return terms.sum_by_term(by_column, self.widths)

    def spread_to_columns(self, by_term: Floats) -> Floats:
        return terms.spread_to_columns(by_term, self.widths)

    def energy(self, state: State) -> Floats:
        """|beta_j|^2 / sigma^2 for each term."""
        return self.sum_by_term(state.coefficients[:, :-1] ** 2) / self.noise_variance(state)[:, None]

    def precision(self, state: State) -> Floats:
        """Each coefficient's prior precision, times sigma^2."""
        precision = self.noise_variance(state)[:, None] * self.fixed_precision
        if self.shrinkage is not None:
            precision[:, :-1] = self.spread_to_columns(1 / (state.global_variance[:, None] * state.local_variance))
        return precision

    def log_prior_determinant(self, precision: Floats) -> Floats:
        """Half the log determinant of `precision`, over the coefficients whose prior is proper."""
        proper = precision[:, : self.p] if self.has_flat_intercept else precision
        total: Floats = 0.5 * np.log(proper).sum(axis=1)
        return total

    def log_likelihood(self, state: State) -> Floats:
        eta = self.eta(state.coefficients)
        total: Floats = self.likelihood.log_density(self.observed, eta, state.dispersion[:, None]).sum(axis=1)
        return total

    def log_prior_of_log_tau(self, global_variance: Floats) -> Floats:
        assert self.shrinkage is not None
        return half_cauchy.log_density(0.5 * np.log(global_variance / self.shrinkage.scale**2))

    def log_prior_of_log_scales(self, state: State) -> Floats:
        """Of log tau and every log lambda_j, where they are parameters."""
        total = np.zeros_like(state.global_variance)
        if self.has_global:
            total += self.log_prior_of_log_tau(state.global_variance)
        if self.local_prior is not None:
            total += self.local_prior.log_density(0.5 * np.log(state.local_variance)).sum(axis=1)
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
        if self.shrinkage is not None:
            total += self.shrinkage.log_marginal(self.energy(state)[0] / state.global_variance, self.widths).sum()
            total -= 0.5 * self.p * np.log(state.global_variance * self.noise_variance(state))[0]
        return np.array([total])
