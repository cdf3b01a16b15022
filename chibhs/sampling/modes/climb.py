"""The modes of the scales' posterior under Laplace's approximation, climbed from many starts at once and with no chain.

Write theta for the logs of all the scales, and x for the coefficients and group effects. The height of theta is

    log p(y | x^, theta) + log p(x^ | theta) - log |H / 2 pi| / 2 + log p(theta),

where x^ is the mode given theta and H the curvature there (Tierney and Kadane, 1986). A step refits x^ by reweighted
least squares, so no latent variable is carried over, and then moves each scale by MacKay's (1992) rule.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from chibhs.arrays import Bools, Floats, Ints
from chibhs.sampling.algebra.gaussian import Conditional
from chibhs.sampling.algebra.quadratic import Quadratic
from chibhs.sampling.approximation import expand_at, expansion, remainder
from chibhs.sampling.cost import chain_count, likelihood_seconds
from chibhs.sampling.integral import log_gaussian_integral, log_prior_of_scales, log_volume
from chibhs.sampling.problem import Problem, State, pool

# A prior can outweigh some difference in fit, and the heights are rough, so a mode is kept until it is this far behind.
NEGLIGIBLE_NATS = 20.0
# Chains cross a valley unaided if it is no deeper than this.
_DEEPEST_EASY_VALLEY = 3.0
# A climb ends when a step gains less than this, or when this many such steps would leave it negligible.
_SMALL_GAIN, _STEPS_OF_HOPE, _MOST_STEPS = 0.05, 30, 30
# The first steps only undo the extremes of the start, and say little of where it leads.
_UNJUDGED_STEPS = 3
# The changes that a step tries in the log of a scale, and the shares of Newton's step that it tries in x.
_LOG_STEPS = np.array([0.0, *np.outer([0.03, 0.1, 0.25, 0.5, 1.0, 2.0, 4.0], [-1, 1]).ravel()])
_STEP_LENGTHS = (0.3, 0.1, 0.01, 0.0)
# Away from the mode of x a height may be far too great, so x is refitted while a step promises more than this.
_CONVERGED_NATS, _MOST_REFITS = 1.0, 8
# Two starts have met if their scales are within this in the log, and their fits within this many standard errors.
_NEAR_SCALES, _NEAR_DISPERSION, _NEAR_FITS = 1.0, 0.3, 1.5
# Draws from one mode differ from its fit by about a squared standard error for each coefficient and effect. Past this
# many times as much, with a few spare for the smallest models, they may be out of reach though no valley lies between.
_ALIKE_TIMES, _SPARE_COEFFICIENTS = 10.0, 4
# Where the height is read along each half of the way between two modes.
_WAY = np.linspace(0, 1, 8)[1:]
# The largest prior variance, over the data's, that leaves a factorisation some digits.
_FREEST_TERM = 1e20
# Among more terms than this, or with few rows for each, one term's scale has modes of its own that chains do cross.
_MOST_TERMS_MOVED, _ROWS_A_COLUMN = 64, 2
_BATCH_VALUES = 2_000_000


class Fits(NamedTuple):
    """Scales with the mode of x given them, one for each start.

    `errors` has the standard error, over sigma, of one coefficient of each term and then of one effect of each group
    scale, were it alone. `freedom` has MacKay's number of well-determined parameters under each. `misfit` is the
    weighted sum of squared residuals.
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
    """The highest first. `watched` counts the watched starts that each one drew."""

    fits: Fits
    watched: Ints


class Climber:
    """For a `problem` that has all its terms. `seconds` is the nominal cost of what it has done."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.seconds = problem, 0.0
        self.has_rows_to_spare = _ROWS_A_COLUMN * (problem.p + 1) < problem.n
        self.moves_terms = self.has_rows_to_spare and len(problem.widths) <= _MOST_TERMS_MOVED
        self._moves_local = self.moves_terms and bool(problem.local)
        rows = problem.n if not (problem.is_gaussian and problem.is_dense) else 0
        size = rows * (problem.p + 1) + min(problem.n, problem.p + 1) * problem.p + problem.model.design.effect_count
        self.batch_size = max(chain_count(problem.model), _BATCH_VALUES // max(size, 1))

    def modes(self, starts: State, watched: Ints) -> Modes:
        """Those above the `starts` that matter, or that have drawn a start which is `watched`."""
        problem = self.problem
        if not self.moves_terms:
            if problem.has_global:
                shared = starts.local_variance[:, problem.shares_global].mean(axis=1)
                starts = starts._replace(global_variance=starts.global_variance * shared)
            starts = starts._replace(local_variance=np.ones(starts.local_variance.shape))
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
            goes_on = (change > _SMALL_GAIN) & (behind < NEGLIGIBLE_NATS + _STEPS_OF_HOPE * change)
            fits, order = joined([after, fits.select(~is_climbing)]), np.argsort(~is_climbing, kind="stable")
            is_climbing = np.append(goes_on | (step < _UNJUDGED_STEPS), is_climbing[~is_climbing])
            highest = np.argsort(-fits.heights)
            fits, watched, is_climbing = fits.select(highest), watched[order][highest], is_climbing[highest]
        return self._separate(fits, watched)

    def _separate(self, fits: Fits, watched: Ints) -> Modes:
        """Each fit is given to the highest one that is like it, and that it reaches with no deep valley between."""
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
        """Whether each of the `others` has nearly the linear predictor of `one`, by the rows' precisions in either.

        A climb takes steps that no sampler would, such as one that frees a slope from the row that pins it.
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
        weights = 1.0 if problem.is_gaussian else expansion(problem, eta, state.dispersion)[1]
        return eta, weights / problem.noise_variance(state)[:, None]

    def _valleys(self, top: Fits, others: Fits) -> Floats:
        """How far the height falls on the way from each of the `others` up to the `top`.

        The scales that must rise do so first, since one part of a model hands its work to another while both are free.
        """
        if not (count := others.state.chains):
            return np.zeros(0)
        low, high = self.log_scales(others.state), self.log_scales(top.state)
        corner = np.maximum(low, high)
        corner[:, -1] = (low + high)[:, -1] / 2
        points = [low + share * (corner - low) for share in _WAY]
        points += [corner + share * (high - corner) for share in _WAY[:-1]]
        shares = np.linspace(0, 1, len(points) + 2)[1:-1, None, None]
        linear = (1 - shares) * others.state.linear + shares * top.state.linear
        way = self.at_log_scales(np.vstack(points)).with_linear(linear.reshape(count * len(points), -1))
        depths: Floats = others.heights - self.fit(way).heights.reshape(-1, count).min(axis=0)
        return depths

    def _first_near(self, fits: Fits) -> Ints:
        """For each fit, the first that it has met. Scales far below their standard errors are all alike."""
        problem, state = self.problem, fits.state
        logs, errors = self.log_scales(state), np.log(fits.errors)
        sizes = np.logaddexp(2 * logs[:, :-2], 2 * errors) / 2
        sizes = np.column_stack([sizes / _NEAR_SCALES, logs[:, -1] / _NEAR_DISPERSION])
        is_near = np.abs(sizes[:, None] - sizes).max(axis=2) < 1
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

    def log_scales(self, state: State) -> Floats:
        """Of each term's tau lambda, each group scale, tau, and the root of the dispersion."""
        terms = self.problem.global_factor(state) * state.local_variance
        variances = np.column_stack([terms, state.group_variance, state.global_variance, state.dispersion])
        logs: Floats = 0.5 * np.log(variances)
        return logs

    def at_log_scales(self, logs: Floats) -> State:
        """The inverse of `log_scales`, with x at 0. A scale that the model lacks or fixes is left as it is."""
        problem, variances = self.problem, np.exp(2 * logs)
        state, terms = problem.blank_state(len(logs)), len(problem.widths)
        state = state._replace(group_variance=variances[:, terms:-2])
        if problem.has_global:
            state = state._replace(global_variance=variances[:, -2])
        if problem.has_dispersion:
            state = state._replace(dispersion=variances[:, -1])
        if problem.local:
            local = variances[:, :terms] / problem.global_factor(state)
            state = state._replace(local_variance=np.where(problem.local.exist, local, 1.0))
        return state

    def quadratic(self, eta: Floats | None, dispersion: Floats, shares: Floats | float = 1.0) -> Quadratic:
        """The likelihood near each row of `eta`, which a Gaussian one does not need."""
        if eta is None:
            return self.problem.unweighted_squares
        return self.problem.quadratic(*expansion(self.problem, eta, dispersion, shares))

    def likelihood_near(self, state: State, shares: Floats | float = 1.0) -> Quadratic:
        """The same near a state of one chain, in the form that serves many."""
        if (problem := self.problem).is_gaussian:
            return problem.unweighted_squares
        return expand_at(problem, problem.eta(state.linear)[0], state.dispersion[0], shares)

    def fit(self, state: State) -> Fits:
        """Reweighted least squares from the state's x, at its scales."""
        batches = range(0, state.chains, self.batch_size)
        return joined([self._fit(state.select(slice(start, start + self.batch_size))) for start in batches])

    def _fit(self, state: State, refits: int = _MOST_REFITS) -> Fits:
        problem, terms = self.problem, len(self.problem.widths)
        quadratic = self.quadratic(None if problem.is_gaussian else problem.eta(state.linear), state.dispersion)
        errors, information = self.standard_errors(quadratic, state.chains)
        freest = errors[:, terms:] ** 2
        freest[:, : problem.groups.terms] /= problem.weakest_group_prior(state)
        freest[:, problem.groups.terms :] = np.inf
        state = state._replace(group_variance=np.minimum(state.group_variance, freest))
        law = problem.condition(quadratic, precision := problem.precision(state), state)
        state = self._damped(state, law.centre(np.sqrt(problem.noise_variance(state))), precision)
        self.count(state, 2)
        variance, promised = problem.noise_variance(state), np.zeros(state.chains)
        if problem.is_gaussian:
            heights = self.log_density(state, quadratic, law)
        else:
            # The curvature must be that at the new x, or a start that has just left a level stretch would look high.
            quadratic = self.quadratic(problem.eta(state.linear), state.dispersion)
            errors, information = self.standard_errors(quadratic, state.chains)
            law = problem.condition(quadratic, precision, state)
            here, there = (
                quadratic(each.linear) + self._penalty(each, precision)
                for each in (state, state.with_linear(law.centre(np.sqrt(variance))))
            )
            promised = (here - there) / (2 * variance)
            # No sum of squares enters a height, since far from the data it would cancel every digit of the rest.
            heights = problem.log_likelihood(state) - self._penalty(state, precision) / (2 * variance)
            heights += log_prior_of_scales(problem, state, None) + log_volume(problem, state, law, None)
            heights += law.log_inside(state.coefficients, np.sqrt(variance))
        freedom = self._freedom(state, law, precision, information)
        fits = Fits(state, heights, errors, freedom, quadratic(state.linear))
        if not refits or not (is_short := promised > _CONVERGED_NATS).any():
            return fits
        order = np.argsort(np.argsort(is_short, kind="stable"))
        return joined([fits.select(~is_short), self._fit(state.select(is_short), refits - 1)]).select(order)

    def count(self, state: State, factorisations: int) -> None:
        """Add the cost of working on these starts."""
        rows = 0.0 if self.problem.is_gaussian else 3 * state.chains * likelihood_seconds(self.problem.model)
        self.seconds += factorisations * self.problem.factor_seconds(state) + rows

    def log_density(self, state: State, quadratic: Quadratic, law: Conditional) -> Floats:
        """Of y and theta. It is an unbiased estimate, out of logs, if the state's x is drawn from the `law`."""
        problem = self.problem
        total = log_prior_of_scales(problem, state, None) + log_gaussian_integral(problem, state, law, None)
        total += law.log_inside(state.coefficients, np.sqrt(problem.noise_variance(state)))
        return total if problem.is_gaussian else total + remainder(problem, quadratic, state)

    def _penalty(self, state: State, precision: Floats) -> Floats:
        """Minus twice the log prior of x, times sigma^2 and up to a constant."""
        problem, total = self.problem, np.vecdot(precision, state.coefficients**2)
        if terms := problem.groups.terms:
            squares = problem.groups.squares(state.effects, state.coefficients)
            total += (squares / state.group_variance)[:, :terms].sum(axis=1)
        penalty: Floats = total
        return penalty

    def _damped(self, state: State, target: Floats, precision: Floats) -> State:
        """Newton's step is cut where it overshoots. A scale mixture of normals takes an EM step, which cannot."""
        problem, moved = self.problem, state.with_linear(target)
        if problem.model.noise is not None:
            return moved

        def objective(each: State) -> Floats:
            return problem.log_likelihood(each) - self._penalty(each, precision) / 2

        # In a region the target is a typical point, which each bound keeps a little below the best.
        least = objective(state) - 1 - (0 if problem.region is None else len(problem.region.contrasts))
        if problem.region is not None:
            least[~problem.region.holds(state.coefficients, np.ones(state.chains))] = -np.inf
        for length in _STEP_LENGTHS:
            if not (has_overshot := objective(moved) < least).any():
                break
            moved = state.with_linear(state.linear + length * (target - state.linear)).where(has_overshot, moved)
        return moved

    def standard_errors(self, quadratic: Quadratic, count: int) -> tuple[Floats, Floats]:
        """The `errors` of `count` fits; and the information on each group effect, were it alone."""
        problem, squares = self.problem, quadratic.columns.matrix**2
        weights = np.ones((1, len(squares))) if quadratic.weights is None else quadratic.weights
        by_column, by_effect = weights @ squares, np.zeros((len(weights), 0))
        if problem.group_columns is not None:
            by_effect = (problem.group_columns.matrix.power(2).T @ weights.T).T
        information = problem.sum_by_term(by_column[:, :-1]) / problem.widths
        if problem.groups:
            by_group = problem.groups.squares(np.sqrt(by_effect), np.sqrt(by_column)) / problem.groups.widths
            information = np.hstack([information, by_group])
        return np.broadcast_to(np.maximum(information, 1e-100) ** -0.5, (count, information.shape[1])), by_effect

    def _freedom(self, state: State, law: Conditional, precision: Floats, information: Floats) -> Floats:
        """Each scale's sum of 1 - posterior variance / prior variance. Group effects are taken one at a time."""
        problem = self.problem
        by_column = np.clip(1 - precision * law.of_coefficients.unrestricted.variances(), 0.0, 1.0)
        by_term, by_effect = problem.sum_by_term(by_column[:, :-1]), by_column[:, :0]
        if problem.group_columns is not None:
            by_effect = 1 - 1 / (1 + information * state.group_variance[:, problem.group_columns.terms])
        by_group = problem.groups.squares(np.sqrt(by_effect), np.sqrt(by_column)) if problem.groups else by_term[:, :0]
        return np.column_stack([by_term, by_group, by_column[:, -1]])

    def rescaled(self, fits: Fits) -> State:
        """The dispersion, then each group scale, tau and each local scale, moved given x^."""
        problem, terms = self.problem, len(self.problem.widths)
        state = fits.state._replace(dispersion=self._next_dispersion(fits)) if problem.has_dispersion else fits.state
        freedom, energy = fits.freedom[:, :terms], problem.energy(state)
        if problem.groups:
            given = (fits.freedom[:, terms:-1], problem.group_energy(state), problem.groups.log_density)
            state = state._replace(group_variance=_best_variance(state.group_variance, *given))
        if problem.has_global:
            assert problem.global_scale is not None
            sums = (values @ problem.shares_global for values in (freedom, energy / state.local_variance))
            variance = _best_variance(state.global_variance, *sums, log_prior=problem.global_scale.log_density)  # type: ignore[misc]
            state = state._replace(global_variance=variance)
        if self._moves_local:
            factor = problem.global_factor(state)
            variance = _best_variance(state.local_variance, freedom, energy / factor, problem.local.log_density)
            variance = np.minimum(variance, _FREEST_TERM * fits.errors[:, :terms] ** 2 / factor)
            state = state._replace(local_variance=np.where(problem.local.exist, variance, 1.0))
        return state

    def _next_dispersion(self, fits: Fits) -> Floats:
        problem, state = self.problem, fits.state
        if (noise := problem.model.noise) is None:
            return best_size(problem, state)
        # Sigma is the scale of the residuals, and of all whose prior it multiplies.
        precision = problem.precision(state) - state.dispersion[:, None] * problem.fixed_precision
        unscaled = fits.freedom[:, : len(problem.widths)] @ ~problem.is_scaled
        unscaled += fits.freedom[:, -1] * (not problem.groups.has_intercept)
        squares = fits.misfit + self._penalty(state, precision)
        variance = _best_variance(state.dispersion, problem.n - unscaled, squares, noise.log_density_of_log_sd)
        return np.maximum(variance, 1e-20 * (problem.response_variance or 1.0))


def _best_variance(variance: Floats, freedom: Floats, squares: Floats, log_prior: Callable[[Floats], Floats]) -> Floats:
    """The s^2 near `variance` at which -freedom log s - squares / (2 s^2) + log_prior(log s) is largest.

    With a level prior that is MacKay's squares / freedom. Any other asks only for its density.
    """
    logs = 0.5 * np.log(variance) + _LOG_STEPS.reshape(-1, *[1] * variance.ndim)
    heights = log_prior(logs) - freedom * logs - squares / 2 * np.exp(-2 * logs)
    best: Floats = variance * np.exp(2 * _LOG_STEPS[heights.argmax(axis=0)])
    return best


def best_size(problem: Problem, state: State) -> Floats:
    """One Newton step, of bounded length, in the log of a dispersion that is not a scale of anything."""
    spacing, longest = 0.5, 2.0
    below, here, above = (
        problem.log_posterior_of_log_dispersion(state._replace(dispersion=state.dispersion * np.exp(spacing * side)))
        for side in (-1, 0, 1)
    )
    step = spacing * (above - below) / (2 * np.maximum(2 * here - above - below, 1e-9))
    size: Floats = state.dispersion * np.exp(np.clip(step, -longest, longest))
    return size
