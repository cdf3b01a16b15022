"""The starts of the search for modes, which lie at the corners of the model's scales and take nothing from a chain.

Every scale has two ends. At one its part of the model is switched off, and at the other it is left free to fit the
data. A corner is a choice of one end for each scale. A row's weight under a likelihood that is not Gaussian is a scale
too, and switched off it leaves the row out.
"""

from typing import NamedTuple

import numpy as np

from chibhs.arrays import Bools, Floats, Ints
from chibhs.model.parameters import Parameters, State, pool
from chibhs.sampling.algebra.quadratic import Quadratic
from chibhs.sampling.approximation import expand, next_eta, step_in_parameters, step_in_x
from chibhs.sampling.modes.climb import Fits, ModeFinder, above_least_noise
from chibhs.sampling.problem import Problem

# A scale that is switched off, in standard errors of what it governs. The prior then outweighs the data 100 times.
_OFF = 0.1
# The scale of a free group term, in the same units. The data then outweigh the prior 10,000 times.
_FREE_GROUP = 100.0
# A term is far the freer, so that it has first claim on any signal that a group term could also fit.
_FREE_TERM = 1e7
# With as many columns as rows there is no unshrunk fit, and this is near enough to passing through every row.
_FREE_IF_WIDE = 30.0
# Newton's method needs a few steps from each row's own eta.
_NEWTON_STEPS = 4
# A row is extreme if it lies this many times as far from the median as three rows in four do.
_EXTREME = 6.0
# The shares of the furthest rows that trimmed fits leave out. The last is near a half, the most that can be outliers.
_TRIMMED_SHARES = (0.1, 0.25, 0.45)
# This many of the rows with the most extreme predictors are also left out singly, as one wrong cell would need.
_MOST_SINGLE_ROWS = 4
# The responses are cut at no more than this many gaps, since each cut is one more start.
_MOST_GAPS = 3
# Elemental sets are random sets of barely enough rows (Rousseeuw and Leroy, 1987). Each costs passes over all n rows,
# so their number is about this over n.
_ELEMENTAL_ROWS = 6_000
# The limits on that number, so that large data still get some and small data do not get hundreds.
_FEWEST_ELEMENTAL, _MOST_ELEMENTAL = 4, 24
# Flipping terms singly costs two starts for each term and mode, so it is done only up to this many terms.
_MOST_TERMS_FLIPPED = 12
# The weight of a row that is left out: too small for even a huge value to count, but not 0.
LEFT_OUT = 1e-30


class Corners(NamedTuple):
    """Some corners, with a row of each array for each.

    Attributes:
        is_free: (corners, terms + blocks + 1). Whether each scale is free or off. The last is the intercept's prior.
        rows: (corners, n). The rows of the data that are kept, or None for all.
        guesses: (corners,). Which of the likelihood's guesses at its parameters each begins from, if not the first.
    """

    is_free: Bools
    rows: Bools | None = None
    guesses: Ints | None = None


def _blocks(problem: Problem) -> Bools:
    """Return a mask for each set of scales that switch as one: all the terms, each block, and a normal intercept."""
    terms, count = len(problem.widths), len(problem.widths) + len(problem.blocks) + 1
    blocks = np.vstack([np.arange(count) < terms, np.eye(count - terms, count, terms, dtype=bool)])
    return blocks[[terms > 0, *[True] * len(problem.blocks), problem.has_normal_intercept]]


def first_corners(rng: np.random.Generator, finder: ModeFinder) -> list[Corners]:
    """Return the corners from which every search begins.

    They are all off and all free, and each of those with one set of scales flipped. The first two are repeated at
    each further guess of the likelihood's. Unless that is Gaussian or the rows are few, further corners have the terms
    free and some rows left out.
    """
    problem, blocks = finder.problem, _blocks(finder.problem)
    flips = np.vstack([np.zeros(blocks.shape[1], dtype=bool), blocks])
    flips = np.vstack([flips, ~flips])
    flips[:, -1] |= not problem.has_normal_intercept or not problem.has_sigma
    corners = [Corners(np.unique(flips, axis=0))]
    if len(further := np.arange(1, len(problem.guesses))):
        extremes = np.unique(flips[[0, len(flips) // 2]] | (np.arange(flips.shape[1]) == flips.shape[1] - 1), axis=0)
        corners.append(Corners(np.tile(extremes, (len(further), 1)), guesses=further.repeat(len(extremes))))
    if problem.is_gaussian or not finder.has_rows_to_spare:
        return corners
    trimmed, elemental = _kept_rows(rng, problem)
    free, alone = np.ones(blocks.shape[1], dtype=bool), _without_groups(problem)
    for is_free, rows in [(alone, [*trimmed, *elemental]), (free, trimmed if problem.groups else [])]:
        if rows:
            corners.append(Corners(np.tile(is_free, (len(rows), 1)), np.array(rows)))
    return corners


def _without_groups(problem: Problem) -> Bools:
    """The corner at which the coefficients have all the data to themselves."""
    is_free = np.ones(len(problem.widths) + len(problem.blocks) + 1, dtype=bool)
    is_free[len(problem.widths) :][: len(problem.groups)] = False
    return is_free


def neighbours(finder: ModeFinder, modes: Fits) -> State:
    """Return the `modes` as starts, followed by starts that differ from one of them in one set of scales.

    For each set, one start has it off and all the rest free, and another has it free and the rest as in the mode. Each
    is refitted from the mode's own x, so it begins with the same rows as outliers.
    """
    problem, terms = finder.problem, len(finder.problem.widths)
    blocks = _blocks(problem)[:, :-1]
    if finder.moves_terms and 1 < terms <= _MOST_TERMS_FLIPPED:
        blocks = np.vstack([blocks, np.eye(terms, blocks.shape[1], dtype=bool)])
    blocks, parts = blocks[blocks.any(axis=1)], [modes.state]
    for index in range(modes.state.chains if len(blocks) else 0):
        mode = modes.state.select(np.full(2 * len(blocks), index))
        off, free = ends(finder, modes.errors[index][None])
        logs = finder.coordinates.of(mode)[:, : finder.coordinates.parts]
        logs = np.vstack([np.where(blocks, off, free), np.where(blocks, free, logs[: len(blocks)])])
        parts.append(refitted(finder, mode, logs))
    return pool(parts)


def starts_at(finder: ModeFinder, corners: Corners) -> State:
    """Return a start for each corner: the fit there, with each scale then set to the size of what it governs."""
    problem, parts, blank = finder.problem, [], finder.problem.blank_state(1)
    if problem.has_sigma:
        blank = blank.replace(noise_variance=np.array([np.mean(problem.residuals**2) or 1.0]))
    eta = problem.response[None]
    off, free = ends(finder, finder.standard_errors(expand(problem, eta, blank), 1)[0])
    for start in range(0, len(corners.is_free), finder.batch_size):
        is_free = corners.is_free[some := slice(start, start + finder.batch_size)]
        logs, state = np.where(is_free[:, :-1], free, off), blank.repeated(len(is_free))
        if corners.guesses is not None:
            state = pool([blank.replace(**problem.guesses[guess]) for guess in corners.guesses[some]])
        shares = 1.0 if corners.rows is None else np.where(corners.rows[some], 1.0, LEFT_OUT)
        parts.append(refitted(finder, state, logs, shares, is_free[:, -1], eta.repeat(state.chains, axis=0)))
    return pool(parts)


def typical_scales(problem: Problem) -> Floats:
    """About where the prior of each term's tau lambda_j, and of each block's scale, has its mode."""
    terms, blocks = problem.terms, [scale.law.typical for scale in problem.scales[len(problem.tau) :]]
    return np.append(terms.local.typical * np.where(terms.shares_global, terms.tau, 1.0), blocks)


def ends(finder: ModeFinder, errors: Floats, is_unshrunk: bool = False) -> tuple[Floats, Floats]:
    """Return the log scale of each term and block when it is off, and when it is free.

    Both have the shape of the standard `errors`, which is (starts, parts). With few rows a free term is still shrunk a
    little, unless `is_unshrunk`.
    """
    problem, is_unshrunk = finder.problem, is_unshrunk or finder.has_rows_to_spare
    free = np.full(errors.shape[1], _FREE_TERM)
    free[: len(problem.widths)] = _FREE_TERM if is_unshrunk else _FREE_IF_WIDE
    free[len(problem.widths) :][: len(problem.groups)] = _FREE_GROUP
    if (weights := problem.model.design.weights) is not None and is_unshrunk:
        # The errors are those of the heavy rows, and a free scale must follow the lightest too.
        free /= np.sqrt(weights.min())
    return np.log(np.minimum(typical_scales(problem), _OFF * errors)), np.log(free * errors)


def refitted(
    finder: ModeFinder,
    state: State,
    logs: Floats,
    shares: Floats | float = 1.0,
    frees_intercept: Bools | slice = slice(None),
    eta: Floats | None = None,
) -> State:
    """Fit x under the log scales `logs`, whatever the priors say, and then set theta to suit it.

    Args:
        state: gives the likelihood's parameters to begin from, and x too unless there is an `eta`.
        logs: as (chains, terms + blocks).
        shares: how many times each row counts.
        frees_intercept: the chains in which a normal intercept's prior is set aside as well.
    """
    problem, terms, is_mixture = finder.problem, len(finder.problem.widths), finder.problem.likelihood.is_scale_mixture
    state = problem.block_scales.at(state, logs[:, terms:])
    precision = problem.precision(state)
    precision[:, :-1] = problem.terms.by_column(np.exp(-2 * logs[:, :terms]))
    if problem.has_normal_intercept:
        precision[frees_intercept, -1] = np.minimum(precision[frees_intercept, -1], problem.n / _FREE_TERM**2)
    for _ in range(1 if is_mixture else _NEWTON_STEPS):
        eta = problem.eta(state.linear) if eta is None and not is_mixture else eta
        state = step_in_x(problem, quadratic := expand(problem, eta, state, shares), state, precision)[0]
        finder.count(state, 1)
        eta = None if eta is None or is_mixture else next_eta(problem, eta, state)
    if problem.has_sigma:
        state = state.replace(noise_variance=_first_noise_variance(problem, state, quadratic))
    state = step_in_parameters(problem, Parameters(problem.likelihood.parameters), state)
    squares = finder.by_part(state.effects**2, state.coefficients**2) / state.noise_variance[:, None]
    floor = np.minimum(finder.standard_errors(quadratic, state.chains)[0] ** 2 / 4, np.exp(2 * logs))
    return at_sizes(finder, 0.5 * np.log(squares / np.append(problem.widths, problem.block_widths) + floor), state)


def at_sizes(finder: ModeFinder, log_sizes: Floats, state: State) -> State:
    """Return the state with scales that suit parts of these sizes, and its own x and likelihood parameters.

    `log_sizes` is (chains, terms + blocks), in units of sigma. If the local scales have Cauchy tails, tau is the median
    size of its terms and they make up the rest. Otherwise tau is the root mean square, and they are 1.
    """
    problem, columns = finder.problem, [log_sizes]
    if problem.has_global:
        shared = log_sizes[:, : len(problem.widths)][:, problem.terms.shares_global]
        is_sparse = problem.model.prior.has_cauchy_local_scale
        columns.append(np.median(shared, axis=1) if is_sparse else 0.5 * np.log(np.exp(2 * shared).mean(axis=1)))
    columns += [problem.likelihood_parameters.free(state), problem.shapes.free(problem.terms.with_slab_to_fit(state))]
    sized = finder.coordinates.state(np.column_stack(columns))
    local = np.where(problem.terms.local.cauchy_tailed, sized.local_variance, 1.0)
    return sized.replace(local_variance=local).with_linear(state.linear)


def _first_noise_variance(problem: Problem, state: State, quadratic: Quadratic) -> Floats:
    """Estimate sigma^2 by the residuals' mean square, or by their median square unless they are Gaussian."""
    if problem.is_gaussian:
        variance = quadratic(state.linear) / max(problem.n - problem.p - 1, problem.n / 4)
    else:
        variance = np.median((problem.response - problem.eta(state.linear)) ** 2, axis=1)
    return above_least_noise(problem, variance)


def _kept_rows(rng: np.random.Generator, problem: Problem) -> tuple[list[Bools], list[Bools]]:
    """Return two lists of masks of the rows to keep: trimmed sets, which lack the furthest, and elemental sets.

    Only a likelihood with polynomial tails can treat any row as an outlier. Any other gets one trimmed set at most.
    """
    n, far = problem.n, outlyingness(problem)
    if not np.isfinite(problem.likelihood.tail_index):
        return [] if (usual := usual_rows(far)) is None else [usual], []
    distances = np.abs(problem.model.linear_response - np.median(problem.model.linear_response))
    by_predictors, by_response = (np.argsort(np.argsort(-each)) for each in (far, distances))
    trimmed = [by_predictors != rank for rank in range(_MOST_SINGLE_ROWS)]
    trimmed += [ranks >= share * n for share in _TRIMMED_SHARES for ranks in (by_predictors, by_response)]
    # Whole levels may be outliers, some further than others. The sorted distances then halve from one to the next.
    ordered = np.sort(distances)[::-1][: n // 2]
    trimmed += [by_response > rank for rank in np.flatnonzero(ordered[:-1] > 2 * ordered[1:])[:_MOST_GAPS]]
    # With many columns, a random set of rows is seldom free of bad ones.
    count = int(np.clip(_ELEMENTAL_ROWS / n / (1 + problem.p / 10), _FEWEST_ELEMENTAL, _MOST_ELEMENTAL))
    return trimmed, list(rng.permuted(np.tile(np.arange(n) < problem.p + 2, (count, 1)), axis=1))


def usual_rows(outlying: Floats) -> Bools | None:
    """Mark the rows that are not extreme by their `outlyingness`; or give None if that is all, or at most half."""
    is_usual = outlying <= _EXTREME
    return is_usual if 0.5 < is_usual.mean() < 1 else None


def outlyingness(problem: Problem) -> Floats:
    """Return how far out each row's predictors lie, as (n,), in units of the upper quartile over the rows.

    It is the larger of two measures: the distance from the median in any one column, and sqrt(h / (1 - h)) for the
    row's leverage h. The second shows a direction that few other rows span, and is used only with ample rows.
    """
    matrix = problem.model.design.matrix
    distances = np.abs(matrix - np.median(matrix, axis=0))
    usual = np.quantile(distances, 0.75, axis=0)
    # A column that is mostly one value, such as a rare level's, has no extreme rows.
    varies = usual > 1e-9 * distances.max(axis=0, initial=0.0)
    furthest: Floats = (distances[:, varies] / usual[varies]).max(axis=1, initial=0.0)
    if problem.p + 1 < problem.n / 4:
        leverage = (np.linalg.qr(problem.columns.matrix)[0] ** 2).sum(axis=1)
        odds = leverage / np.maximum(1 - leverage, 1e-12)
        furthest = np.maximum(furthest, np.sqrt(odds / np.quantile(odds, 0.75)))
    return furthest
