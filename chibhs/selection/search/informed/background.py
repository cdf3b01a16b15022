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

from chibhs.arrays import Bools, Floats, Ints
from chibhs.model.parameters import State
from chibhs.model.priors.base import Prior
from chibhs.numerics.budget import CALL_SECONDS
from chibhs.sampling.moves.base import accept
from chibhs.selection.search.informed.columns import Columns
from chibhs.selection.search.informed.scale_grid import Mixture, ScaleGrid
from chibhs.selection.search.space import Space

# The names in a state of logit q, log tau and the log of the slab; and the node of a term that is not in the model.
RATE, TAU, SLAB, ABSENT = "log_odds", "log_tau", "log_slab", -1
# Metropolis steps in theta for each z. Each costs a tenth of the rest, and more would find little new to do.
_STEPS = 5
# The sd of a step in logit q is log-uniform over this range, and that in log tau over the next. Neither needs tuning.
_RATE_STEPS, _TAU_STEPS = np.log([0.3, 3.0]), np.log([0.03, 1.0])
# tau follows a power of 1 / q in this range: 1 keeps the weight of Cauchy tails, and 1/2 the total variance.
_COMPENSATIONS = (0.5, 1.1)
# The share of the steps that move q, and of those that move a slab, which needs new densities of z.
_RATE_SHARE, _SLAB_SHARE = 0.75, 0.2
# No density of z is below this, so that a term which is held out of the model can still be weighed.
_LEAST_DENSITY = 1e-150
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
        return slopes + pull / self.precision


def choose(rng: np.random.Generator, weights: Floats) -> Ints:
    """Draw an index along the last axis, with probabilities in proportion to the `weights`."""
    cumulative = np.cumsum(weights, axis=-1)
    chosen: Ints = (cumulative > rng.random((*weights.shape[:-1], 1)) * cumulative[..., -1:]).argmax(axis=-1)
    return chosen


class Redrawn(NamedTuple):
    """The new `state`, and the probability given z that each term outside the slots is included.

    `is_coarse` marks the chains in which the grid fails to resolve the scale of some slot.
    """

    state: State
    chances: Floats
    is_coarse: Bools
    seconds: float


class _Densities(NamedTuple):
    """By node, those of z as (chains, small nodes, terms), and of the slots' slopes as (chains, slots, nodes)."""

    of_background: Floats
    of_slots: Floats


class Background:
    """The step, for a `prior` and a `space` with no heredity. A term's `tilt` multiplies its odds of inclusion."""

    def __init__(self, prior: Prior, space: Space, grid: ScaleGrid) -> None:
        assert prior.global_scale is not None
        self._space, self._grid, self._slab = space, grid, prior.slab
        self._tau = prior.global_scale.law if prior.global_scale.fixed is None else None

    def mixture(self, state: State) -> Mixture:
        return self._grid.at(state[TAU], None if self._slab is None else state[SLAB])

    def __call__(self, rng: np.random.Generator, state: State, z: Floats, precision: float, tilt: Floats) -> Redrawn:
        held, mixture = state["held"].astype(bool), self.mixture(state)
        counts = held.sum(axis=1)
        is_slot = np.arange(max(counts.max(), 1)) < counts[:, None]
        squares = np.zeros(is_slot.shape)
        squares[is_slot] = state["slopes"][held] ** 2
        exponents, outside = -0.5 * z**2, ~held
        present = expit(tilt) * outside
        absent = expit(-tilt) * outside * np.sqrt(precision) * (np.exp(exponents * precision) + _LEAST_DENSITY)

        def densities(variances: Floats) -> _Densities:
            spread = (variances[:, : mixture.small] + 1 / precision)[..., None]
            small = np.exp(exponents[:, None] / spread)
            small += _LEAST_DENSITY
            small /= np.sqrt(spread)
            large = np.zeros((*squares.shape, variances.shape[1]))
            inverse = 1 / variances[:, None, 1:]
            large[..., 1:] = (np.exp(-0.5 * squares[..., None] * inverse) + _LEAST_DENSITY) * np.sqrt(inverse)
            return _Densities(small, large)

        def parts(at: State, law: Mixture, found: _Densities) -> tuple[Floats, Floats]:
            """Return each term's factor without it and with it, as (chains, terms)."""
            inside = (law.of_background[:, None] * expit(at[RATE])[:, None, None] @ found.of_background)[:, 0]
            return expit(-at[RATE])[:, None] * absent, inside * present

        def log_density(at: State, law: Mixture, found: _Densities) -> Floats:
            without, within = parts(at, law, found)
            in_slots = np.log((found.of_slots @ law.of_slots[..., None])[..., 0])
            total: Floats = np.log(without + within + held).sum(axis=1) + np.vecdot(in_slots, is_slot)
            return total + (counts - self._space.forced.sum()) * log_expit(at[RATE]) + self._log_prior(at)

        theta, found = State({name: state[name] for name in (RATE, TAU, SLAB)}), densities(mixture.variances)
        current = log_density(theta, mixture, found)
        for _ in range(_STEPS):
            moved = self._proposed(rng, theta)
            law = self.mixture(moved)
            is_same = np.array_equal(law.variances, mixture.variances)
            own = found if is_same else densities(law.variances)
            proposed = log_density(moved, law, own)
            accepted = accept(rng, proposed - current)
            theta, current = moved.where(accepted, theta), np.where(accepted, proposed, current)
            if not is_same:
                found = _Densities(*(np.where(accepted[:, None, None], *pair) for pair in zip(own, found, strict=True)))
                mixture = self.mixture(theta)

        mixture = self.mixture(theta)
        without, within = parts(theta, mixture, found)
        chances = within / (without + within + held)
        nodes, slopes = np.full(held.shape, ABSENT, dtype=np.int16), state["slopes"] * held
        chains, terms = np.nonzero(rng.random(held.shape) < chances)
        chosen = choose(rng, found.of_background[chains, :, terms] * mixture.of_background[chains])
        variance = np.broadcast_to(mixture.variances, mixture.weights.shape)[chains, chosen]
        variance = variance / (1 + variance * precision)
        nodes[chains, terms] = chosen
        slopes[chains, terms] = variance * precision * z[chains, terms] + np.sqrt(variance) * rng.standard_normal(
            len(chosen)
        )
        nodes[held] = choose(rng, (found.of_slots * mixture.of_slots[:, None])[is_slot])
        included = nodes != ABSENT
        moved = state.replace(nodes=nodes, slopes=slopes, included=included, term_count=included.sum(axis=1), **theta)
        seconds = (3 + _STEPS) * CALL_SECONDS + _SECONDS_A_NODE * (found.of_background.size + found.of_slots.size)
        return Redrawn(moved, chances, self._is_coarse(found.of_slots * mixture.weights[:, None], is_slot), seconds)

    def _is_coarse(self, weights: Floats, is_slot: Bools) -> Bools:
        total = weights.sum(axis=2)
        is_coarse = (weights.max(axis=2) > _MOST_AT_A_NODE * total) | (weights[..., -1] > _MOST_AT_THE_TOP * total)
        marks: Bools = (is_coarse & is_slot).any(axis=1) & (self._grid.law is not None)
        return marks

    def _log_prior(self, theta: State) -> Floats:
        total = np.zeros(len(theta[RATE]))
        if (shapes := self._space.model_prior.rate_shapes) is not None:
            total += shapes[0] * log_expit(theta[RATE]) + shapes[1] * log_expit(-theta[RATE])
        for law, name in ((self._tau, TAU), (self._slab, SLAB)):
            total += 0.0 if law is None else law.log_density(theta[name])
        return total

    def _proposed(self, rng: np.random.Generator, theta: State) -> State:
        """Return a symmetric proposal. Its kind is random, so that a sequence of steps is reversible."""
        count = len(theta[RATE])
        rate_step, tau_step = (
            np.exp(rng.uniform(*steps, count)) * rng.standard_normal(count) for steps in (_RATE_STEPS, _TAU_STEPS)
        )
        if self._slab is not None and rng.random() < _SLAB_SHARE:
            return theta.replace(**{SLAB: theta[SLAB] + rate_step / 2})
        moves_rate = (rng.random(count) < _RATE_SHARE) & (self._space.model_prior.rate_shapes is not None)
        rate = theta[RATE] + rate_step * moves_rate
        following = rng.uniform(*_COMPENSATIONS, count) * (log_expit(theta[RATE]) - log_expit(rate))
        shift = np.where(moves_rate, following + tau_step / 4, tau_step) * (self._tau is not None)
        return theta.replace(**{RATE: rate, TAU: theta[TAU] + shift})
