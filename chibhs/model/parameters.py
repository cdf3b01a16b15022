"""A model's parameters, and the state that holds a value of each for many chains.

Every model here is a latent Gaussian one (Rue, Martino and Chopin, 2009):

    theta ~ p(theta),    x | theta ~ N(0, Q(theta)^-1),    y | x, theta ~ f(y | eta = A x, theta).

x holds the group effects and the coefficients. Every other unknown is a `Parameter`, and is declared once, by the
likelihood or the component that it belongs to. The sampler, the estimators and the results work from those
declarations, and ask nothing else of it.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple, Self, cast

import numpy as np
from scipy.special import expit, logit

from chibhs.arrays import Bools, Floats, Ints, softplus
from chibhs.model.priors.laws import ScaleLaw
from chibhs.variates.inverse_gamma import InverseGammaLaw

# Each parameter's values by its name, with a row for each chain or draw.
Values = Mapping[str, Floats]
# The names of the parameters that a reduced run leaves at their values in its state.
Pins = frozenset[str]
NO_PINS: Pins = frozenset()
# The names of sigma^2, tau^2, the lambda_j^2 and a slab's c^2.
NOISE, GLOBAL, LOCAL, SLAB = "noise_variance", "global_variance", "local_variance", "slab_variance"


class State(dict[str, Floats]):
    """Arrays by name, each with a leading axis of chains: x, the terms that are included, and every parameter.

    sigma^2, tau^2 and the lambda_j^2 are always there, and stay at 1 in a model that lacks them. A state is never
    changed in place.
    """

    @property
    def coefficients(self) -> Floats:
        """(chains, columns + 1): the slopes, and then the intercept."""
        return self["coefficients"]

    @property
    def effects(self) -> Floats:
        """(chains, effects), one group term after another."""
        return self["effects"]

    @property
    def included(self) -> Bools:
        """(chains, terms), and all true but in a search. An absent term has slopes of 0, and a scale from its prior."""
        return cast(Bools, self["included"])

    @property
    def noise_variance(self) -> Floats:
        return self[NOISE]

    @property
    def noise_sd(self) -> Floats:
        return np.sqrt(self.noise_variance)

    @property
    def global_variance(self) -> Floats:
        return self[GLOBAL]

    @property
    def local_variance(self) -> Floats:
        return self[LOCAL]

    @property
    def chains(self) -> int:
        return len(self[NOISE])

    @property
    def linear(self) -> Floats:
        """x: the group effects, and then the coefficients."""
        return np.hstack([self.effects, self.coefficients]) if self.effects.size else self.coefficients

    def replace(self, **arrays: Any) -> "State":
        changed = State(self, **arrays)
        assert len(changed) == len(self), "A state has a fixed set of names."
        return changed

    def with_linear(self, values: Floats) -> "State":
        """With a new x. If `values` are the coefficients alone, the effects stay as they are."""
        if not (count := values.shape[1] - self.coefficients.shape[1]):
            return State(self, coefficients=values)
        return State(self, effects=values[:, :count], coefficients=values[:, count:])

    def where(self, chains: Bools, other: "State") -> "State":
        """This state in the given chains, and `other` in the rest."""
        return State({k: a if a is other[k] else np.where(chains, a.T, other[k].T).T for k, a in self.items()})

    def select(self, chains: slice | Bools | Ints) -> "State":
        return State({name: array[chains] for name, array in self.items()})

    def repeated(self, count: int) -> "State":
        """So many copies of the first chain."""
        return self.select(np.zeros(count, dtype=np.intp))


def pool(states: Sequence[State]) -> State:
    """The draws of several sweeps, as the chains of one state."""
    return State({name: np.concatenate([state[name] for state in states]) for name in states[0]})


class Transform(NamedTuple):
    """A smooth map between a parameter's values and free numbers u, which may be any reals.

    Each function takes an array of (chains, size). `log_jacobian` gives log |d value / du| from u, in columns that
    are then summed.
    """

    to_free: Callable[[Floats], Floats]
    from_free: Callable[[Floats], Floats]
    log_jacobian: Callable[[Floats], Floats]


REAL = Transform(np.positive, np.positive, np.zeros_like)
# Half the log, so that a variance has the log of its sd.
POSITIVE = Transform(lambda value: 0.5 * np.log(value), lambda u: np.exp(2 * u), lambda u: np.log(2) + 2 * u)
# A proposal from a long tail must not round to 0 or 1, where the log odds are infinite.
_NEAR_ENDS = (np.finfo(float).tiny, 1 - np.finfo(float).epsneg)
PROBABILITY = Transform(logit, lambda u: expit(u).clip(*_NEAR_ENDS), lambda u: -softplus(u) - softplus(-u))


class Parameter:
    """One unknown of a model, or a vector of them. With no more than this, it gets a general move and ordinate.

    Args:
        name: its key in a state, and its name in summaries, saved files and ordinates.
        log_prior: from values of (chains, size) to their log prior density, in columns that are then summed. It must
            be proper and have every constant, since it is a factor of the evidence.
        transform: frees it from its bounds. A chain starts at u = 0, unless the likelihood has a better guess.
        size: its number of entries. A state holds one entry as (chains,), and more as (chains, size).
        straighten: from its values to a scale on which the best coefficients follow it most nearly in a straight line.
            That is u unless this is given. It only speeds the chains.
    """

    def __init__(
        self,
        name: str,
        log_prior: Callable[[Floats], Floats],
        transform: Transform,
        size: int = 1,
        straighten: Callable[[Floats], Floats] | None = None,
    ) -> None:
        self.name, self.log_prior, self.transform, self.size = name, log_prior, transform, size
        self.straighten = straighten or transform.to_free
        # What the ordinates call it, and what the summaries do.
        self.symbol = self.title = name
        # A name for each column of its `reported` draws. Without any, they are numbered.
        self.labels: Sequence[str] = ()

    def log_prior_of_free(self, free: Floats) -> Floats:
        """The log prior density of u, from (chains, size) to (chains,)."""
        density: Floats = self.log_prior(self.transform.from_free(free)).sum(axis=1)
        density += self.transform.log_jacobian(free).sum(axis=1)
        return density

    def reported(self, values: Floats, origin: Floats) -> Floats:
        """Its draws as users see them. `origin` is each draw's eta where all the data's own columns are 0."""
        return values

    def conditional(self, rng: np.random.Generator, state: State) -> InverseGammaLaw | None:
        """Its law given the rest of the state, if that has a closed form."""
        return None


def concentration(name: str) -> Parameter:
    """A parameter h whose growth narrows a likelihood, with h^(-1/2) ~ Exponential(1)."""
    return Parameter(name, lambda h: -1 / np.sqrt(h) - 1.5 * np.log(h) - np.log(2), POSITIVE, 1, lambda h: h**-0.5)


class Scale(Parameter):
    """The variance s^2 of some normal values, with the prior `law`. It is reported as s.

    `statistics` gives the number of those values in a state and their sum of squares over sigma^2, which is all that
    its conjugate step and its ordinate need. sigma has none, since its law also depends on the likelihood. Where those
    values are not independent with the sd s, `log_excess` gives the log of their density over that form. The conjugate
    step is then only a proposal, and there is no closed ordinate.
    """

    def __init__(
        self,
        name: str,
        law: ScaleLaw,
        symbol: str,
        title: str,
        statistics: Callable[[State], tuple[Ints | int, Floats]] | None = None,
        log_excess: Callable[[State], Floats] | None = None,
    ) -> None:
        super().__init__(
            name, lambda value: law.log_density(0.5 * np.log(value)) - np.log(2 * value), POSITIVE, 1, np.sqrt
        )
        self.law, self.symbol, self.title, self.statistics = law, symbol, title, statistics
        self.log_excess = log_excess

    def log_prior_of_free(self, free: Floats) -> Floats:
        return self.law.log_density(free[:, 0])

    def reported(self, values: Floats, origin: Floats) -> Floats:
        return np.sqrt(values)

    def conditional(self, rng: np.random.Generator, state: State) -> InverseGammaLaw | None:
        if self.statistics is None or self.log_excess is not None:
            return None
        return self.law.conditional(rng, state[self.name], *self.statistics(state))

    def updated(self, rng: np.random.Generator, state: State) -> State:
        """The state after one step in s^2, given the rest of it."""
        assert self.statistics is not None
        moved = state.replace(**{self.name: self.law.update(rng, state[self.name], *self.statistics(state))})
        if self.log_excess is None:
            return moved
        return moved.where(
            -rng.standard_exponential(state.chains) < self.log_excess(moved) - self.log_excess(state), state
        )


class Parameters(tuple[Parameter, ...]):
    """Some parameters in order, and their entries side by side as one vector, of shape (chains, `size`)."""

    def __init__(self, parameters: Iterable[Parameter] = ()) -> None:
        ends = np.cumsum([0, *(parameter.size for parameter in self)]).tolist()
        self.size: int = ends[-1]
        self.places = [(parameter, slice(*span)) for parameter, span in zip(self, pairwise(ends), strict=True)]
        self.names: Pins = frozenset(parameter.name for parameter in self)

    def without(self, names: Collection[str]) -> Self:
        return type(self)(parameter for parameter in self if parameter.name not in names)

    def packed(self, values: Values, chains: int) -> Floats:
        vector = np.empty((chains, self.size))
        for parameter, own in self.places:
            vector[:, own] = values[parameter.name].reshape(chains, parameter.size)
        return vector

    def unpacked(self, vector: Floats) -> dict[str, Floats]:
        return {each.name: vector[:, own.start if each.size == 1 else own] for each, own in self.places}

    def free(self, state: State) -> Floats:
        """The vector of free numbers u."""
        vector = self.packed(state, state.chains)
        for parameter, own in self.places:
            vector[:, own] = parameter.transform.to_free(vector[:, own])
        return vector

    def straightened(self, state: State) -> Floats:
        """The vector of each parameter's `straighten`ed values."""
        vector = self.packed(state, state.chains)
        return np.hstack([vector[:, :0], *(each.straighten(vector[:, own]) for each, own in self.places)])

    def values_at(self, free: Floats) -> dict[str, Floats]:
        vector = np.empty(free.shape)
        for parameter, own in self.places:
            vector[:, own] = parameter.transform.from_free(free[:, own])
        return self.unpacked(vector)

    def at(self, state: State, free: Floats) -> State:
        """The state with these parameters set from their free numbers."""
        return state.replace(**self.values_at(free))

    def medians(self, draws: State) -> State:
        """The first of the draws, with each entry of these parameters at its median over them all."""
        return self.at(draws.select(slice(1)), np.median(self.free(draws), axis=0, keepdims=True))

    def log_prior(self, free: Floats) -> Floats:
        """The log prior density of u, for each chain."""
        return sum((each.log_prior_of_free(free[:, own]) for each, own in self.places), np.zeros(len(free)))

    def log_jacobian(self, free: Floats) -> Floats:
        """What the density of u has, in logs, beyond that of the values."""
        parts = (each.transform.log_jacobian(free[:, own]).sum(axis=1) for each, own in self.places)
        return sum(parts, np.zeros(len(free)))
