"""The modes of the scales' posterior under Laplace's approximation, found from many starts at once and with no chain.

Write theta for the logs of all the scales, and x for the coefficients and group effects. The height of theta is its
approximate log posterior density, up to a constant:

    log p(y | x^, theta) + log p(x^ | theta) - log |H / 2 pi| / 2 + log p(theta),

where x^ is the mode given theta and H the curvature there (Tierney and Kadane, 1986). A step of the ascent refits x^ by
reweighted least squares, so no latent variable is carried over, and then moves each scale by MacKay's (1992) rule.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from chibhs.arrays import Bools, Floats, Ints, sum_by_term
from chibhs.model.parameters import Parameters, State, pool
from chibhs.model.priors.laws import ScaleLaw
from chibhs.sampling.algebra.gaussian import Conditional
from chibhs.sampling.algebra.quadratic import Quadratic
from chibhs.sampling.approximation import expand, expansion, remainder, step_in_parameters, step_in_x
from chibhs.sampling.cost import chain_count, likelihood_seconds
from chibhs.sampling.modes.coordinates import Coordinates
from chibhs.sampling.problem import Problem

# A prior can outweigh some difference in fit, and the heights are rough, so a mode is kept until it is this far behind.
NEGLIGIBLE_NATS = 20.0
# Chains cross a valley unaided if it is no deeper than this, in nats.
_DEEPEST_EASY_VALLEY = 3.0
# An ascent ends when a step changes the height by less than this, which is small beside any valley that matters.
_SMALL_GAIN = 0.05
# It is also given up if this many more steps like the last would still leave it negligible.
_PROJECTED_STEPS = 30
# A cap on the work, for an ascent that creeps along a ridge.
_MOST_STEPS = 30
# The first steps only undo the extremes of the start, and say little of where it leads.
_UNJUDGED_STEPS = 3
# The changes that a step tries in the log of a scale. They are fine near 0 to settle, and long to leave a corner.
_LOG_STEPS = np.array([0.0, *np.outer([0.03, 0.1, 0.25, 0.5, 1.0, 2.0, 4.0], [-1, 1]).ravel()])
# The shares of Newton's step in x that are tried in turn where it overshoots. The last one stays put.
_STEP_LENGTHS = (0.3, 0.1, 0.01, 0.0)
# Away from the mode of x a height may be far too great, so x is refitted while a step promises more than this.
_CONVERGED_NATS = 1.0
# A cap on those refits, each of which costs two factorisations.
_MOST_REFITS = 8
# Starts that have met are merged, to save work. They have met if their log scales are within this of each other,
_NEAR_SCALES = 1.0
# the free values of the likelihood's parameters are within this,
_NEAR_PARAMETERS = 0.3
# and every row's linear predictor is within this many of that row's standard errors.
_NEAR_FITS = 1.5
# Draws from one mode differ from its fit by about a squared standard error for each coefficient and effect. Past this
# many times as much, they may be out of reach though no valley lies between.
_ALIKE_TIMES = 10.0
# Added to the count of coefficients there, since in the smallest models that distance varies widely about its mean.
_SPARE_COEFFICIENTS = 4
# Where the height is read along each half of the path between two modes. Each point costs a fit.
_PATH_SHARES = np.linspace(0, 1, 8)[1:]
# The largest prior variance, over the data's, that leaves a factorisation some digits.
_FREEST_TERM = 1e20
# Among more terms than this, one term's scale has modes of its own that chains do cross, so it is left alone.
_MOST_TERMS_MOVED = 64
# The same holds with no more than this many rows for each column.
_ROWS_A_COLUMN = 2
# An exact fit would take sigma^2 to 0, so it is kept above this share of the response's variance.
_LEAST_NOISE = 1e-20
# Starts are fitted in batches whose arrays hold about this many values, to bound the memory.
_BATCH_VALUES = 2_000_000


class Fits(NamedTuple):
    """Values of theta, each with the mode of x given it. Every array has a row for each start.

    The parts of a model are its terms, and then its blocks: the group terms and any intercept that has a scale.

    Attributes:
        state: theta and x^.
        heights: Laplace's approximation to log p(y, theta).
        errors: (starts, parts). The standard error, over sigma, of one value of each part if it were fitted alone.
        freedom: (starts, parts + 1). The effective number of parameters in each part, and last in the intercept.
        misfit: the weighted sum of squared residuals.
    """

    state: State
    heights: Floats
    errors: Floats
    freedom: Floats
    misfit: Floats

    def select(self, chosen: slice | Bools | Ints) -> "Fits":
        return Fits(self.state.select(chosen), *(values[chosen] for values in self[1:]))


def joined(parts: Sequence[Fits]) -> Fits:
    if len(parts) == 1:
        return parts[0]
    states, *others = zip(*parts, strict=True)
    return Fits(pool(states), *map(np.concatenate, others))


class Modes(NamedTuple):
    """Distinct modes, the highest first. `watched` counts the watched starts that climbed to each."""

    fits: Fits
    watched: Ints


class ModeFinder:
    """Climbs Laplace's approximation for a `problem` that has all its terms, as one in a search has not.

    `moves_terms` says whether each term's local scale is climbed too, or only the scales that are shared. `seconds`
    adds up the nominal cost of the work, which is reckoned from sizes and not from the clock.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.seconds = problem, 0.0
        self.has_rows_to_spare = _ROWS_A_COLUMN * (problem.p + 1) < problem.n
        self.moves_terms = self.has_rows_to_spare and len(problem.widths) <= _MOST_TERMS_MOVED
        self.coordinates = Coordinates(problem, np.arange(len(problem.widths)), problem.likelihood_parameters)
        self._moves_local = self.moves_terms and bool(problem.terms.local)
        rows = problem.n if not (problem.is_gaussian and problem.is_dense) else 0
        size = rows * (problem.p + 1) + min(problem.n, problem.p + 1) * problem.p + problem.model.design.effect_count
        self.batch_size = max(chain_count(problem.model), _BATCH_VALUES // max(size, 1))

    def modes(self, starts: State, watched: Ints) -> Modes:
        """Climb from all the `starts`, and return the distinct modes that are not negligible.

        `watched` has a count for each start, such as 1 for one that is a chain's state and 0 for the rest. A mode that
        a watched start reaches is kept however low it is, so that the caller can tell where the chains are.
        """
        problem = self.problem
        # The ascent does not move the correlations, so all the starts must share them for their heights to compare.
        starts = problem.correlations.at(starts, np.zeros((starts.chains, problem.correlations.size)))
        if not self.moves_terms:
            if problem.has_global:
                shared = starts.local_variance[:, problem.terms.shares_global].mean(axis=1)
                starts = starts.replace(global_variance=starts.global_variance * shared)
            starts = starts.replace(local_variance=np.ones(starts.local_variance.shape))
        fits, is_climbing = self.fit(starts), np.ones(starts.chains, dtype=bool)
        for step in range(_MOST_STEPS):
            owners = self._first_near(fits)
            watched = np.bincount(owners, watched, len(owners)).astype(np.intp)
            kept = owners == np.arange(len(owners))
            fits, watched, is_climbing = fits.select(kept), watched[kept], is_climbing[kept]
            if len(watched) == 1 or not is_climbing.any():
                break
            before = fits.select(is_climbing)
            after = self.fit(self.rescaled(before))
            change = np.abs(after.heights - before.heights)
            behind = max(fits.heights.max(), after.heights.max()) - after.heights
            goes_on = (change > _SMALL_GAIN) & (behind < NEGLIGIBLE_NATS + _PROJECTED_STEPS * change)
            fits, order = joined([after, fits.select(~is_climbing)]), np.argsort(~is_climbing, kind="stable")
            is_climbing = np.append(goes_on | (step < _UNJUDGED_STEPS), is_climbing[~is_climbing])
            highest = np.argsort(-fits.heights)
            fits, watched, is_climbing = fits.select(highest), watched[order][highest], is_climbing[highest]
        return self._separate(fits, watched)

    def _separate(self, fits: Fits, watched: Ints) -> Modes:
        """Merge each fit into the highest one that is like it, and that it reaches with no deep valley between."""
        left = np.argsort(-fits.heights)
        left = left[(fits.heights[left] > fits.heights.max() - NEGLIGIBLE_NATS) | (watched[left] > 0)]
        tops, counts = [], []
        while len(left):
            top, others = left[0], left[1:]
            is_joined = self.are_alike(fits.state.select(left[:1]), fits.state.select(others))
            depths = self._valleys(fits.select(left[:1]), fits.select(others[is_joined]))
            is_joined[is_joined] = depths < _DEEPEST_EASY_VALLEY
            tops.append(top)
            counts.append(watched[top] + watched[others[is_joined]].sum())
            left = others[~is_joined]
        return Modes(fits.select(np.array(tops)), np.array(counts))

    def are_alike(self, one: State, others: State) -> Bools:
        """Say whether each of the `others` has nearly the linear predictor of the single state `one`.

        The distance is sum_i w_i (eta_i - eta'_i)^2, where w_i is the larger of row i's precisions in the two states.
        Having the same mode is not enough, because an ascent takes steps that no sampler would, such as one that frees
        a slope from the row that pins it.
        """
        if not (self.has_rows_to_spare and others.chains):
            # The fit then ranges from sparse to interpolating within one mode.
            return np.ones(others.chains, dtype=bool)
        eta, precision = self._rows(pool([one, others]))
        distances = np.sum((eta[1:] - eta[0]) ** 2 * np.maximum(precision[1:], precision[0]), axis=1)
        is_alike: Bools = distances < _ALIKE_TIMES * (one.linear.shape[1] + _SPARE_COEFFICIENTS)
        return is_alike

    def _rows(self, state: State) -> tuple[Floats, Floats]:
        """Each row's linear predictor, and the precision that the likelihood gives it there."""
        problem = self.problem
        eta = problem.eta(state.linear)
        weights = 1.0 if problem.is_gaussian else expansion(problem, eta, state)[1]
        return eta, weights / state.noise_variance[:, None]

    def _valleys(self, top: Fits, others: Fits) -> Floats:
        """Return how far the height falls on a path from each of the `others` up to the `top`.

        The scales that must rise do so first, since one part of a model hands its work to another while both are free.
        """
        if not (count := others.state.chains):
            return np.zeros(0)
        low, high = self.coordinates.of(others.state), self.coordinates.of(top.state)
        corner = np.maximum(low, high)
        corner[:, self.coordinates.of_rest] = (low + high)[:, self.coordinates.of_rest] / 2
        points = [low + share * (corner - low) for share in _PATH_SHARES]
        points += [corner + share * (high - corner) for share in _PATH_SHARES[:-1]]
        shares = np.linspace(0, 1, len(points) + 2)[1:-1, None, None]
        linear = (1 - shares) * others.state.linear + shares * top.state.linear
        path = self.coordinates.state(np.vstack(points)).with_linear(linear.reshape(count * len(points), -1))
        depths: Floats = others.heights - self.fit(path).heights.reshape(-1, count).min(axis=0)
        return depths

    def _first_near(self, fits: Fits) -> Ints:
        """Return the index of the first fit that each fit has met, which may be its own.

        Scales far below their standard errors are all alike, so a scale s is compared as sqrt(s^2 + error^2).
        """
        problem, state = self.problem, fits.state
        logs, errors = self.coordinates.of(state), np.log(fits.errors)
        sizes = np.logaddexp(2 * logs[:, : self.coordinates.parts], 2 * errors) / 2
        sizes = np.column_stack([sizes / _NEAR_SCALES, logs[:, self.coordinates.of_rest] / _NEAR_PARAMETERS])
        is_near = np.abs(sizes[:, None] - sizes).max(axis=2, initial=0.0) < 1
        owners = np.arange(state.chains)
        if not problem.is_gaussian:
            eta, precision = self._rows(state)
        for first in range(state.chains):
            later = np.flatnonzero(is_near[first] & (owners == np.arange(state.chains)))
            later = later[later > first] if owners[first] == first else later[:0]
            if len(later) and not problem.is_gaussian:
                gaps = (eta[later] - eta[first]) ** 2 * np.maximum(precision[later], precision[first])
                later = later[gaps.max(axis=1) < _NEAR_FITS**2]
            owners[later] = first
        return owners

    def fit(self, state: State) -> Fits:
        """Find the mode of x at each start's scales, by reweighted least squares from its own x."""
        batches = range(0, state.chains, self.batch_size)
        return joined([self._fit(state.select(slice(start, start + self.batch_size))) for start in batches])

    def _fit(self, state: State, refits: int = _MOST_REFITS) -> Fits:
        """Take one Newton step in x and measure the height, then repeat for the starts that have not converged."""
        problem, terms = self.problem, len(self.problem.widths)
        errors, information = self.standard_errors(quadratic := expand(problem, None, state), state.chains)
        if problem.groups:
            variances = problem.group_variances(state)
            freest = errors[:, terms : terms + len(problem.groups)] ** 2 / problem.weakest_group_prior(variances)
            state = state.replace(**problem.group_scales.unpacked(np.minimum(variances, freest)))
        moved, law = step_in_x(problem, quadratic, state, precision := problem.precision(state))
        state = self._damped(state, moved, precision)
        self.count(state, 2)
        variance, promised = state.noise_variance, np.zeros(state.chains)
        if problem.is_gaussian:
            heights = self.log_density(state, quadratic, law)
        else:
            # The curvature must be that at the new x, or a start that has just left a level stretch would look high.
            quadratic = expand(problem, None, state)
            errors, information = self.standard_errors(quadratic, state.chains)
            law = problem.condition(quadratic, state, precision)
            here, there = (
                quadratic(each.linear) + problem.penalty(each, precision)
                for each in (state, state.with_linear(law.centre(np.sqrt(variance))))
            )
            promised = (here - there) / (2 * variance)
            # No sum of squares enters a height, since far from the data it would cancel every digit of the rest.
            heights = problem.log_likelihood(state) - problem.penalty(state, precision) / (2 * variance)
            heights += problem.log_volume(state, law)
            heights += law.log_inside(state.coefficients, np.sqrt(variance))
        freedom = self._freedom(state, law, precision, information)
        fits = Fits(state, heights, errors, freedom, quadratic(state.linear))
        if not refits or not (is_short := promised > _CONVERGED_NATS).any():
            return fits
        order = np.argsort(np.argsort(is_short, kind="stable"))
        return joined([fits.select(~is_short), self._fit(state.select(is_short), refits - 1)]).select(order)

    def count(self, state: State, factorisations: int) -> None:
        """Add to `seconds` the nominal cost of so many factorisations for these starts."""
        rows = 0.0 if self.problem.is_gaussian else 3 * state.chains * likelihood_seconds(self.problem.model)
        self.seconds += factorisations * self.problem.factor_seconds(state) + rows

    def log_density(self, state: State, quadratic: Quadratic, law: Conditional) -> Floats:
        """Return log p(y, theta), with x integrated out under the Gaussian `law` that the `quadratic` gives.

        Where that is not exact, its exponential is an unbiased estimate if the state's x was drawn from the `law`.
        """
        problem = self.problem
        total = problem.log_marginal(state, law)
        total += law.log_inside(state.coefficients, state.noise_sd)
        return total if problem.is_gaussian else total + remainder(problem, quadratic, state)

    def _damped(self, state: State, moved: State, precision: Floats) -> State:
        """Shorten Newton's step where it overshoots. A scale mixture of normals takes an EM step, which cannot."""
        problem, target = self.problem, moved.linear
        if problem.likelihood.is_scale_mixture:
            return moved

        def objective(each: State) -> Floats:
            return problem.log_likelihood(each) - problem.penalty(each, precision) / (2 * each.noise_variance)

        # In a region the target is a typical point, which each bound keeps a little below the best.
        least = objective(state) - 1 - (0 if problem.region is None else len(problem.region.contrasts))
        least[~problem.is_in_region(state)] = -np.inf
        for length in _STEP_LENGTHS:
            if not (has_overshot := objective(moved) < least).any():
                break
            moved = state.with_linear(state.linear + length * (target - state.linear)).where(has_overshot, moved)
        return moved

    def standard_errors(self, quadratic: Quadratic, count: int) -> tuple[Floats, Floats]:
        """Return `Fits.errors` for `count` fits, and the information on each group effect if it were alone."""
        problem, squares = self.problem, quadratic.columns.matrix**2
        weights = np.ones((1, len(squares))) if quadratic.weights is None else quadratic.weights
        by_column, by_effect = weights @ squares, np.zeros((len(weights), 0))
        if problem.group_columns is not None:
            by_effect = (problem.group_columns.matrix.power(2).T @ weights.T).T
        information = self.by_part(by_effect, by_column) / np.append(problem.widths, problem.block_widths)
        return np.broadcast_to(np.maximum(information, 1e-100) ** -0.5, (count, information.shape[1])), by_effect

    def _freedom(self, state: State, law: Conditional, precision: Floats, information: Floats) -> Floats:
        """Return each part's effective number of parameters, sum (1 - posterior variance / prior variance).

        The posterior variance of a group effect is taken as if it were the only unknown.
        """
        problem = self.problem
        by_column = np.clip(1 - precision * law.of_coefficients.unrestricted.variances(), 0.0, 1.0)
        by_effect = by_column[:, :0]
        if problem.group_columns is not None:
            by_effect = 1 - 1 / (1 + information * problem.group_variances(state)[:, problem.group_columns.terms])
        return np.column_stack([self.by_part(by_effect, by_column), by_column[:, -1]])

    def by_part(self, by_effect: Floats, by_column: Floats) -> Floats:
        """Sum a value for each effect and each coefficient within each part, to give (starts, parts)."""
        problem = self.problem
        values = np.hstack([by_column[:, :-1], by_effect, by_column[:, -1:][:, : bool(problem.intercept.scale)]])
        return sum_by_term(values, np.append(problem.widths, problem.block_widths))

    def rescaled(self, fits: Fits) -> State:
        """Move theta uphill given x^: first the likelihood's parameters, then the shared and the local scales."""
        problem, terms, count = self.problem, self.problem.terms, len(self.problem.widths)
        state = step_in_parameters(problem, Parameters(problem.likelihood.parameters), fits.state)
        if problem.model.noise is not None:
            state = self._with_best_noise(fits, state, problem.model.noise)
        # A term's freedom is divided between its own scale and any slab, as its prior precision is.
        of_slab = fits.freedom[:, :count] * terms.slab_shares(state)
        freedom = fits.freedom[:, :count] - of_slab
        shared = [freedom @ terms.shares_global] * problem.has_global + list(fits.freedom[:, count:-1].T)
        moved = [
            *zip(problem.scales, shared, strict=True),
            *([(terms.slab, of_slab.sum(axis=1))] if terms.slab else []),
        ]
        for scale, own in moved:
            assert scale.statistics is not None
            variance = _best_variance(state[scale.name], own, scale.statistics(state)[1], scale.law.log_density)
            state = state.replace(**{scale.name: variance})
        if self._moves_local:
            factor = terms.global_factor(state)
            variance = _best_variance(
                state.local_variance, freedom, terms.energy(state) / factor, terms.local.log_density
            )
            variance = np.minimum(variance, _FREEST_TERM * fits.errors[:, :count] ** 2 / factor)
            state = state.replace(local_variance=np.where(terms.local.exist, variance, 1.0))
        return state

    def _with_best_noise(self, fits: Fits, state: State, noise: ScaleLaw) -> State:
        """Move sigma, which is the scale both of the residuals and of every value whose prior it multiplies."""
        problem, penalty = (
            self.problem,
            self.problem.penalty(state, self.problem.precision(state) * self.problem.is_scaled),
        )
        unscaled = fits.freedom[:, : len(problem.widths)] @ ~problem.terms.is_scaled
        unscaled += fits.freedom[:, -1] * (not problem.intercept.scale)

        def log_density(log_sd: Floats) -> Floats:
            """Add the log likelihood to the log prior, for a likelihood that is no weighted sum of squares."""
            tried = (state.replace(noise_variance=np.exp(2 * each)) for each in log_sd)
            density: Floats = noise.log_density(log_sd) + np.array(list(map(problem.log_likelihood, tried)))
            return density

        if problem.likelihood.is_scale_mixture:
            best = _best_variance(state.noise_variance, problem.n - unscaled, fits.misfit + penalty, noise.log_density)
        else:
            best = _best_variance(state.noise_variance, -unscaled, penalty, log_density)
        return state.replace(noise_variance=above_least_noise(problem, best))


def above_least_noise(problem: Problem, variance: Floats) -> Floats:
    return np.maximum(variance, _LEAST_NOISE * (problem.response_variance or 1.0))


def _best_variance(variance: Floats, freedom: Floats, squares: Floats, log_prior: Callable[[Floats], Floats]) -> Floats:
    """Return the s^2 near `variance` at which -freedom log s - squares / (2 s^2) + log_prior(log s) is largest.

    Under a flat prior on log s that is MacKay's update, squares / freedom. It is sought on a grid, so that any other
    prior need only give its density.
    """
    logs = 0.5 * np.log(variance) + _LOG_STEPS.reshape(-1, *[1] * variance.ndim)
    heights = log_prior(logs) - freedom * logs - squares / 2 * np.exp(-2 * logs)
    best: Floats = variance * np.exp(2 * _LOG_STEPS[heights.argmax(axis=0)])
    return best
