"""One step that redraws every small slope at once, together with the rate of inclusion q, tau and any slab.

Under a shrinkage prior hundreds of terms may be in the model and do next to nothing, and q and tau cannot move unless
they all do. Orthogonal data augmentation (Ghosh and Clyde, 2011) makes them independent. Add imagined rows A with
A'A = d I - X'X, where d is the largest eigenvalue of X'X, and draw their responses. With u = beta / sigma, all the data
then amount to one observation of each slope,

    z = u + (X'(y / sigma - X u) + A'e) / d,    e ~ N(0, I),    with the likelihood N(z_j; u_j, 1 / d).

Given z each term's indicator, scale and slope sum out in closed form, which leaves for theta = (q, tau, slab)

    p(theta | z) = p(theta) prod_j [(1 - q) N(z_j; 0, 1 / d) + q sum_g w_g N(z_j; 0, s_g^2 + 1 / d)].

The terms in slots keep their slopes, and enter that product with q sum_g w_g N(u_j; 0, s_g^2).
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit

from chibhs.arrays import Floats, Ints
from chibhs.model.parameters import State
from chibhs.model.priors.base import Prior
from chibhs.numerics.budget import CALL_SECONDS
from chibhs.sampling.moves.base import accept
from chibhs.selection.search.informed.columns import Columns
from chibhs.selection.search.informed.scale_grid import TAU_STEP, Mixture, ScaleGrid
from chibhs.selection.search.space import Space

# The names in a state of logit q, log tau and the log of the slab; and the node of a term that is not in the model.
RATE, TAU, SLAB, ABSENT = "log_odds", "log_tau", "log_slab", -1
# Metropolis steps in theta for each z. Each costs a tenth of the rest, and more would find little new to do.
_STEPS = 3
# The sds of steps in logit q and in log tau are log-uniform over these two ranges, so that neither needs tuning.
_LOG_STEPS = np.log([[0.7, 3.5], [0.1, 1.0]])
# tau follows one of these powers of 1 / q. The power 1 keeps the weight of Cauchy tails, which is all that many terms
# reveal; 1/2 keeps the total variance; and 0 suits a few large slopes, which fix tau.
_POWERS_FOR_CAUCHY_TAILS, _OTHER_POWERS = (1.0, 1.0, 0.85, 0.7), (0.0, 0.25, 0.5, 0.5)
# The share of the steps that move q, and of those that move a slab, which needs new densities of z.
_RATE_SHARE, _SLAB_SHARE = 0.65, 0.2
# No density of z is below this, so that a term which is held out of the model can still be weighed.
_LEAST_DENSITY = 1e-150
# A term's whole density below this may be made of such floors, which would make a far slope too likely.
_LEAST_TRUSTED_DENSITY = 1e-120
# If one node has more than this of a slope's probability, the grid is too coarse for it, by 0.001 or more.
_MOST_AT_A_NODE = 0.6
# The same if the highest node has this much, since as much again would lie above it.
_MOST_AT_THE_TOP = 1e-3
# Measured: the nominal cost of one term's density at one node, with its part in the steps and the draw.
_SECONDS_A_NODE = 9e-9


class Augmentation:
    """The imagined rows. A'e is drawn from the eigenvectors of XX' or of X'X, whichever is the smaller."""

    def __init__(self, columns: Columns) -> None:
        matrix, self._columns, self._is_wide = columns.matrix, columns, columns.count > columns.matrix.shape[1]
        values, vectors = np.linalg.eigh(matrix.T @ matrix if self._is_wide else matrix @ matrix.T)
        self.precision = float(values[-1])
        roots = np.sqrt(self.precision - values)
        # Where X is wide, A = sqrt(d) I - X' M X, and this is M.
        self._root = (vectors * (1 / (np.sqrt(self.precision) + roots) if self._is_wide else roots)) @ vectors.T

    def observations(self, rng: np.random.Generator, slopes: Floats, residuals: Floats) -> Floats:
        """Draw z, as (chains, terms)."""
        columns, noise = self._columns, rng.standard_normal(slopes.shape)
        if self._is_wide:
            pull = columns.with_each(residuals - columns.fitted(noise) @ self._root) + np.sqrt(self.precision) * noise
        else:
            pull = columns.with_each(residuals) + noise @ self._root
        z: Floats = slopes + pull / self.precision
        return z


def choose(rng: np.random.Generator, weights: Floats) -> Ints:
    """Draw an index along the last axis, with probabilities in proportion to the `weights`."""
    cumulative = np.cumsum(weights, axis=-1)
    chosen: Ints = (cumulative > rng.random((*weights.shape[:-1], 1)) * cumulative[..., -1:]).argmax(axis=-1)
    return chosen


def _with_nodes(state: State, nodes: np.ndarray, slopes: Floats) -> State:
    included = nodes != ABSENT
    return state.replace(
        nodes=nodes.astype(np.int16), slopes=slopes, included=included, term_count=included.sum(axis=1)
    )


class Redrawn(NamedTuple):
    """The new `state`, and the probability given z that each term outside the slots is included.

    `coarse` is the number of terms in a chain, on average, whose scales the grid fails to resolve.
    """

    state: State
    chances: Floats
    coarse: float
    seconds: float


class _Densities(NamedTuple):
    """By node, those of z as (chains, small nodes, terms), and of the slots' slopes as (slots, nodes)."""

    of_background: Floats
    of_slots: Floats


class _GivenZ:
    """The likelihood of theta, given z and the slopes in the slots. `owners` has each slot's chain."""

    def __init__(self, state: State, z: Floats, precision: float, tilt: Floats) -> None:
        self.held, self._precision, self._exponents = state["held"].astype(bool), precision, -0.5 * z**2
        self.owners, self._of_slots = np.nonzero(self.held)[0], -0.5 * state["slopes"][self.held][:, None] ** 2
        self._counts = self.held.sum(axis=1)
        self._present = expit(tilt) * ~self.held
        self._absent = np.sqrt(precision) * expit(-tilt) * (np.exp(self._exponents * precision) + _LEAST_DENSITY)
        self._absent[self.held] = 1.0

    def densities(self, mixture: Mixture) -> _Densities:
        inverse = 1 / (mixture.variances[:, : mixture.of_background.shape[1], None] + 1 / self._precision)
        small = self._exponents[:, None] * inverse
        np.exp(np.maximum(small, np.log(_LEAST_DENSITY), out=small), out=small)
        small *= np.sqrt(inverse)
        inverse = 1 / mixture.variances[:, 1:]
        inverse = inverse[self.owners] if len(inverse) > 1 else inverse
        large = np.zeros((len(self.owners), mixture.variances.shape[1]))
        large[:, 1:] = np.exp(np.maximum(self._of_slots * inverse, np.log(_LEAST_DENSITY))) * np.sqrt(inverse)
        return _Densities(small, large)

    def factors(self, theta: State, mixture: Mixture, found: _Densities) -> tuple[Floats, Floats]:
        """Return each term's factor without it and with it, over 1 - q. A slot's are 1 and 0."""
        weights = mixture.of_background * np.exp(theta[RATE])[:, None]
        return self._absent, (weights[:, None] @ found.of_background)[:, 0] * self._present

    def log_likelihood(self, theta: State, mixture: Mixture, found: _Densities) -> Floats:
        without, within = self.factors(theta, mixture, found)
        within += without
        in_slots = np.log(np.vecdot(found.of_slots, mixture.of_slots[self.owners]))
        total: Floats = np.log(within, out=within).sum(axis=1) + np.bincount(self.owners, in_slots, len(within))
        total += self._counts * theta[RATE] + within.shape[1] * log_expit(-theta[RATE])
        return total


class Background:
    """The step, for a `prior` and a `space` with no heredity. A term's `tilt` multiplies its odds of inclusion."""

    def __init__(self, prior: Prior, space: Space, grid: ScaleGrid) -> None:
        assert prior.global_scale is not None
        self._space, self._grid, self._slab, self._forced = space, grid, prior.slab, int(space.forced.sum())
        self._powers = np.array(_POWERS_FOR_CAUCHY_TAILS if prior.has_cauchy_local_scale else _OTHER_POWERS)
        self._tau = prior.global_scale.law if prior.global_scale.fixed is None else None

    def mixture(self, state: State) -> Mixture:
        return self._grid.at(state[TAU], None if self._slab is None else state[SLAB])

    def __call__(self, rng: np.random.Generator, state: State, z: Floats, precision: float, tilt: Floats) -> Redrawn:
        given = _GivenZ(state, z, precision, tilt)
        theta, found = self._walk(rng, State({name: state[name] for name in (RATE, TAU, SLAB)}), given)
        mixture, held = self.mixture(theta), given.held
        without, within = given.factors(theta, mixture, found)
        chances = within / (without + within)
        nodes, slopes = np.full(held.shape, ABSENT, dtype=np.int16), state["slopes"] * held
        chains, terms = np.nonzero(rng.random(held.shape) < chances)
        nodes[chains, terms] = chosen = choose(
            rng, found.of_background[chains, :, terms] * mixture.of_background[chains]
        )
        variance = mixture.variances[chains % len(mixture.variances), chosen]
        variance /= 1 + variance * precision
        slopes[chains, terms] = variance * precision * z[chains, terms] + np.sqrt(variance) * rng.normal(
            size=len(chosen)
        )
        weights = found.of_slots * mixture.of_slots[given.owners]
        nodes[held] = choose(rng, weights)
        moved = _with_nodes(state.replace(**theta), nodes, slopes)
        seconds = (3 + _STEPS) * CALL_SECONDS + _SECONDS_A_NODE * (found.of_background.size + found.of_slots.size)
        small = mixture.of_background.shape[1]
        weights[:, :small] += found.of_slots[:, :small] * mixture.of_background[given.owners]
        floored = sum(np.sum(each < _LEAST_TRUSTED_DENSITY) for each in (without + within, weights.sum(axis=1)))
        return Redrawn(moved, chances, float(self._coarse_slots(weights) + floored) / state.chains, seconds)

    def carried(self, rng: np.random.Generator, state: State, tilt: Floats) -> tuple[State, Floats]:
        """Propose a theta, carry the faintest terms along with it, and return the log ratio but for the likelihood.

        Where X'X has a large eigenvalue, z resolves slopes that the data cannot, and they hold theta back. Here each
        term that is absent or faint goes from its old prior p to its new one p' by a maximal coupling: it stays with
        the probability min(1, p' / p), and is otherwise drawn from the excess of p' over p. So those priors cancel.
        """
        theta = State({name: state[name] for name in (RATE, TAU, SLAB)})
        moved, faint = self._proposed(rng, theta, moves_slab=False), self._grid.faint
        tilts, kinds = np.unique(tilt, return_inverse=True)
        nodes, count = state["nodes"].astype(np.intp), len(theta[RATE])
        chains, terms = np.nonzero(nodes >= faint)
        is_held, kept = state["held"].astype(bool)[chains, terms], nodes[chains, terms]
        carried = np.bincount(kinds) - np.bincount(
            chains * len(tilts) + kinds[terms], None, count * len(tilts)
        ).reshape(count, -1)

        def prior(at: State) -> tuple[Floats, Floats]:
            """Return the law of a faint term as (chains, tilts, absent and then nodes), and the other log priors."""
            _, small, large = self.mixture(at)
            law = np.empty((count, len(tilts), faint + 1))
            law[..., 0] = expit(-tilts)
            law[..., 1:] = expit(tilts)[:, None] * (np.exp(at[RATE])[:, None] * small[:, :faint])[:, None]
            weights = np.where(is_held, large[chains, kept], small[chains, np.minimum(kept, small.shape[1] - 1)])
            total = self._log_prior(at) + len(tilt) * log_expit(-at[RATE]) + np.vecdot(carried, np.log(law.sum(axis=2)))
            return law / law.sum(axis=2, keepdims=True), total + np.bincount(
                chains, at[RATE][chains] + np.log(weights), count
            )

        (old, before), (new, after) = prior(theta), prior(moved)
        leaving = np.zeros((count, len(tilts), faint + 2))
        leaving[..., :-1] = 1 - np.divide(new, old, out=np.ones(old.shape), where=new < old)
        places = np.minimum(nodes, faint) + (1 + (faint + 2) * (kinds + len(tilts) * np.arange(count)[:, None]))
        chains, terms = np.nonzero(rng.random(nodes.shape) < leaving.take(places))
        nodes[chains, terms] = drawn = choose(rng, np.maximum(new - old, 0)[chains, kinds[terms]]) - 1
        variances, slopes = self.mixture(theta).variances, state["slopes"].copy()
        slopes[chains, terms] = np.sqrt(variances[chains % len(variances), np.maximum(drawn, 0)]) * rng.normal(
            size=len(drawn)
        )
        return _with_nodes(state.replace(**moved), nodes, slopes), after - before

    def _walk(self, rng: np.random.Generator, theta: State, given: _GivenZ) -> tuple[State, _Densities]:
        """Take Metropolis steps in theta given z, and return it with the densities at its nodes."""

        def log_density(at: State, mixture: Mixture, found: _Densities) -> Floats:
            return given.log_likelihood(at, mixture, found) + self._log_prior(at)

        mixture = self.mixture(theta)
        found = given.densities(mixture)
        current = log_density(theta, mixture, found)
        is_fixed = self._tau is None and self._slab is None and self._space.model_prior.rate_shapes is None
        for _ in range(0 if is_fixed else _STEPS):
            moved = self._proposed(rng, theta)
            law = self.mixture(moved)
            is_same = self._grid.law is not None and moved[SLAB] is theta[SLAB]
            own = found if is_same else given.densities(law)
            proposed = log_density(moved, law, own)
            accepted = accept(rng, proposed - current)
            theta, current = moved.where(accepted, theta), np.where(accepted, proposed, current)
            if not is_same:
                found.of_background[accepted] = own.of_background[accepted]
                found.of_slots[accepted[given.owners]] = own.of_slots[accepted[given.owners]]
        return theta, found

    def _coarse_slots(self, weights: Floats) -> int:
        """Count the slots whose scales the grid fails to resolve, from the posterior `weights` of their nodes."""
        total = weights.sum(axis=1)
        is_coarse = (weights.max(axis=1) > _MOST_AT_A_NODE * total) | (weights[:, -1] > _MOST_AT_THE_TOP * total)
        return 0 if self._grid.law is None else int(is_coarse.sum())

    def _log_prior(self, theta: State) -> Floats:
        """Return the log prior of theta, less the factors q of the terms that are in every model."""
        (a, b), rate = self._space.model_prior.rate_shapes or (0.0, 0.0), theta[RATE]
        total: Floats = (a + b - self._forced) * log_expit(rate) - b * rate
        for law, name in ((self._tau, TAU), (self._slab, SLAB)):
            if law is not None:
                total += law.log_density(theta[name])
        ends = self._grid.log_taus[[0, -1]]
        total[(theta[TAU] < ends[0] - TAU_STEP / 2) | (theta[TAU] > ends[1] + TAU_STEP / 2)] = -np.inf
        return total

    def _proposed(self, rng: np.random.Generator, theta: State, moves_slab: bool = True) -> State:
        """Return a symmetric proposal. Its kind is random, so that a sequence of steps is reversible."""
        uniform = rng.random((4, len(theta[RATE])))
        rate_step, tau_step = np.exp(_LOG_STEPS[:, :1] + np.diff(_LOG_STEPS) * uniform[:2]) * rng.normal(
            size=uniform[:2].shape
        )
        if moves_slab and self._slab is not None and rng.random() < _SLAB_SHARE:
            return theta.replace(**{SLAB: theta[SLAB] + rate_step / 2})
        moves_rate = (uniform[2] < _RATE_SHARE) & (self._space.model_prior.rate_shapes is not None)
        rate, powers = theta[RATE] + rate_step * moves_rate, self._powers[(uniform[3] * len(self._powers)).astype(int)]
        following = powers * (log_expit(theta[RATE]) - log_expit(rate))
        shift = np.where(moves_rate, following, tau_step) * (self._tau is not None)
        return theta.replace(**{RATE: rate, TAU: theta[TAU] + TAU_STEP * np.rint(shift / TAU_STEP)})
