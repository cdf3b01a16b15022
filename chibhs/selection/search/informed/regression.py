"""The likelihood as the informed chains see it under a shrinkage prior: -|target - X u|^2 / 2, where u = beta / sigma.

The columns are centred, so the intercept stands apart. The Gaussian likelihood has exactly that form. For a binary or
count response it is an expansion about the posterior, with weights that all the chains share. Every move is then
reversible for the expansion, and is accepted by the change in the remainder, which makes it exact (Liu, 2001).

A state holds `slopes`, which is u, and `fitted`, which is X u.
"""

from abc import ABC, abstractmethod

import numpy as np

from chibhs.arrays import Floats, Ints, centred, mean_of
from chibhs.model.model import Model
from chibhs.model.parameters import NOISE, State, Values
from chibhs.numerics.budget import CALL_SECONDS
from chibhs.sampling.moves.base import RandomWalk, accept
from chibhs.selection.search.informed.columns import Columns, in_few_rows

# The step in eta of the difference that gives a row's curvature.
_DIFFERENCE = 1e-3
# A row's weight is at least this share of the mean, since eta is found by dividing by its root.
_LEAST_WEIGHT = 1e-6
# Measured: the nominal cost of one row's log density.
_SECONDS_A_ROW = 1.5e-8


class Regression(ABC):
    """`columns` is X. It `is_exact` if there is no remainder, and `seconds` is the cost of one chain's remainder."""

    columns: Columns
    is_exact: bool
    seconds = 0.0

    @abstractmethod
    def target(self, state: State) -> Floats:
        """Return the response of each chain, or one that they share."""

    @abstractmethod
    def start(self, count: int) -> State:
        """Return the likelihood's part of a state with no slopes."""

    def moved(self, state: State, change: Floats, terms: Ints, columns: Columns) -> State:
        """Bring `fitted` and the like up to date, after this `change` in the slopes of the `terms`."""
        return state.replace(fitted=state["fitted"] + columns.fitted(change))

    def log_likelihood(self, state: State) -> Floats:
        """Return it as a function of the slopes, up to a constant, with any prior of the intercept."""
        total: Floats = np.vecdot(state["fitted"], self.target(state) - state["fitted"] / 2)
        return total

    def log_remainder(self, state: State) -> Floats:
        return np.zeros(state.chains)

    @abstractmethod
    def update(self, rng: np.random.Generator, state: State, variances: Floats) -> State:
        """Move the intercept and the likelihood's parameters. `variances` are the slots' prior ones, in order."""

    def refitted(self, state: State) -> State:
        """Fit any expansion to the chains, which may replace `columns`, and return their state in its terms."""
        return state

    def freeze(self) -> None:  # noqa: B027 - not every regression has steps to tune.
        """End all adaptation."""

    @abstractmethod
    def coefficients(self, rng: np.random.Generator, state: State) -> Floats:
        """Return the slopes of the design's columns and then the intercept, as (chains, terms + 1)."""


class GaussianRegression(Regression):
    """The Gaussian likelihood, with a flat intercept that is integrated out, and Jeffreys's prior on sigma."""

    is_exact = True

    def __init__(self, model: Model) -> None:
        design, weights = model.design, model.design.weights
        response = model.linear_response - design.offset
        self._n, self._total_weight = design.n, design.n if weights is None else float(weights.sum())
        self._mean, self._column_means = mean_of(response, weights), mean_of(design.matrix, weights)
        self.columns, self._y = in_few_rows(
            design.weighted(design.matrix - self._column_means), design.weighted(centred(response, weights))
        )

    def target(self, state: State) -> Floats:
        return self._y / state.noise_sd[:, None]

    def start(self, count: int) -> State:
        return State({NOISE: np.full(count, self._y @ self._y / self._n), "fitted": np.zeros((count, len(self._y)))})

    def update(self, rng: np.random.Generator, state: State, variances: Floats) -> State:
        """Divide sigma by a factor f, keeping beta in the slots and beta / sigma in the background.

        With k slots, the residual e that they leave, and the background's fitted values b, f has the density

            f^(n + k - 2) exp(-f^2 (|e|^2 + sum u^2 / s^2) / 2 + f e'b).

        It is proposed from the chi law with the same power and mode, which is exact if there is no background.
        """
        held, slopes = state["held"].astype(bool), state["slopes"]
        of_slots = self.columns.fitted(slopes * held)
        residual, background = self.target(state) - of_slots, state["fitted"] - of_slots
        penalty = np.bincount(np.nonzero(held)[0], slopes[held] ** 2 / variances, state.chains)
        squares, pull = np.vecdot(residual, residual) + penalty, np.vecdot(residual, background)
        power = self._n + held.sum(axis=1) - 2
        mode = (pull + np.sqrt(pull**2 + 4 * power * squares)) / (2 * squares)
        factor = mode * np.sqrt(rng.chisquare(power + 1) / power)
        is_accepted = accept(rng, pull / (2 * mode) * ((1 - mode) ** 2 - (factor - mode) ** 2))
        factor = np.where(is_accepted, factor, 1.0)[:, None]
        return state.replace(
            noise_variance=state.noise_variance / factor[:, 0] ** 2,
            slopes=np.where(held, slopes * factor, slopes),
            fitted=of_slots * factor + background,
        )

    def coefficients(self, rng: np.random.Generator, state: State) -> Floats:
        slopes = state["slopes"] * state.noise_sd[:, None]
        level = self._mean + state.noise_sd / np.sqrt(self._total_weight) * rng.standard_normal(state.chains)
        return np.column_stack([slopes, level - slopes @ self._column_means])


class ExpandedRegression(Regression):
    """A likelihood with no sigma. A state's `level` is eta at the columns' weighted means, beside its `intercept`."""

    is_exact = False

    def __init__(self, model: Model) -> None:
        self._model, self._parameters = model, model.likelihood_parameters
        self.seconds = model.design.n * _SECONDS_A_ROW + CALL_SECONDS / 64
        self._guess = self._parameters.values_at(np.zeros((1, self._parameters.size)))
        self._guess |= {name: np.reshape(at, 1) for name, at in model.likelihood.starts(model.observed)[0].items()}
        self._expand(model.linear_response[None], self._guess)
        sizes = [2.4 / np.linalg.norm(self._roots), *[2 / np.sqrt(model.design.n)] * self._parameters.size]
        self._walks = [RandomWalk(float(size)) for size in sizes]

    def _expand(self, eta: Floats, values: Values) -> None:
        """Match the mean score and the mean curvature of each row, over these values of eta."""
        model, design = self._model, self._model.design
        lower, upper = (
            model.likelihood.score(model.observed, eta + step, model.for_rows(values)).mean(axis=0)
            for step in (-_DIFFERENCE, _DIFFERENCE)
        )
        weights = (lower - upper) / (2 * _DIFFERENCE)
        weights = np.maximum(weights, _LEAST_WEIGHT * weights.mean())
        response = eta.mean(axis=0) - design.offset + (lower + upper) / (2 * weights)
        self._roots, self._column_means = np.sqrt(weights), mean_of(design.matrix, weights)
        self._level, self._y = float(mean_of(response, weights)), self._roots * centred(response, weights)
        matrix = np.subtract(design.matrix.T, self._column_means[:, None], order="C")
        matrix *= self._roots
        self.columns = Columns(matrix)

    def target(self, state: State) -> Floats:
        target: Floats = self._y.reshape(1, -1)
        return target

    def start(self, count: int) -> State:
        level, guesses = np.full(count, self._level), {name: at.repeat(count) for name, at in self._guess.items()}
        fitted = np.zeros((count, len(self._y)))
        return State({NOISE: np.ones(count), "level": level, "intercept": level, "fitted": fitted, **guesses})

    def moved(self, state: State, change: Floats, terms: Ints, columns: Columns) -> State:
        intercept = state["intercept"] - change @ self._column_means[terms]
        return super().moved(state, change, terms, columns).replace(intercept=intercept)

    def _eta(self, state: State) -> Floats:
        eta: Floats = state["fitted"] / self._roots + state["level"][:, None] + self._model.design.offset
        return eta

    def log_likelihood(self, state: State) -> Floats:
        prior = self._model.intercept
        total: Floats = self._model.log_densities(self._eta(state), state).sum(axis=1)
        return total - prior.fixed_precision * (state["intercept"] - prior.centre) ** 2 / 2

    def log_remainder(self, state: State) -> Floats:
        return self.log_likelihood(state) - super().log_likelihood(state)

    def update(self, rng: np.random.Generator, state: State, variances: Floats) -> State:
        parameters = self._parameters
        current = self.log_likelihood(state) + parameters.log_prior(parameters.free(state))
        for place, walk in enumerate(self._walks):
            step, free = walk.propose(rng, state.chains), parameters.free(state)
            if place:
                free[:, place - 1] += step
                moved = parameters.at(state, free)
            else:
                moved = state.replace(level=state["level"] + step, intercept=state["intercept"] + step)
            proposed = self.log_likelihood(moved) + parameters.log_prior(free)
            accepted = accept(rng, walk.learn(proposed - current))
            state, current = moved.where(accepted, state), np.where(accepted, proposed, current)
        return state

    def refitted(self, state: State) -> State:
        self._expand(self._eta(state), state)
        level = state["intercept"] + state["slopes"] @ self._column_means
        return state.replace(level=level, fitted=self.columns.fitted(state["slopes"]))

    def freeze(self) -> None:
        for walk in self._walks:
            walk.frozen = True

    def coefficients(self, rng: np.random.Generator, state: State) -> Floats:
        return np.column_stack([state["slopes"], state["intercept"]])
