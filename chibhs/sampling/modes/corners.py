"""Where the search for modes begins: at the corners of the model's scales, which no chain has any part in.

Every scale has two ends. At one its part of the model is switched off, and at the other it is left free to fit the
data. A row's weight under a likelihood that is not Gaussian is a scale too, and switched off it leaves the row out.
"""

from typing import NamedTuple

import numpy as np

from chibhs.arrays import Bools, Floats
from chibhs.sampling.modes.climb import Climber, Fits, best_size
from chibhs.sampling.problem import Problem, State, pool

# A scale at each end, in standard errors. A term is far the freer, so that it has first claim on what a group shares.
_OFF, _FREE_TERM, _FREE_GROUP = 0.1, 1e7, 100.0
# With as many columns as rows there is no unshrunk fit, and this is near enough to passing through every row.
_FREE_IF_WIDE = 30.0
# Newton's method needs a few steps from each row's own eta, which may change by this much in one.
_NEWTON_STEPS, _LONGEST_RISE = 4, 3.0
# A row is extreme if it lies this many times as far from the median as three rows in four do.
_EXTREME = 6.0
_TRIMMED_SHARES, _MOST_SINGLE_ROWS, _MOST_GAPS = (0.1, 0.25, 0.45), 4, 3
# Random sets of barely enough rows (Rousseeuw and Leroy, 1987), as many as this many rows in all will pay for.
_ELEMENTAL_ROWS, _FEWEST_ELEMENTAL, _MOST_ELEMENTAL = 6_000, 4, 24
_MOST_TERMS_FLIPPED = 12
LEFT_OUT = 1e-30


class Corners(NamedTuple):
    """Whether each term, each group scale and the intercept `is_free`; and the `rows` that are kept, if not all."""

    is_free: Bools
    rows: Bools | None = None


def _blocks(problem: Problem) -> Bools:
    """The parts of the model that are switched as one: all the terms, each group scale, and an intercept's prior."""
    terms, count = len(problem.widths), len(problem.widths) + len(problem.groups) + 1
    blocks = np.vstack([np.arange(count) < terms, np.eye(count - terms, count, terms, dtype=bool)])
    return blocks[[terms > 0, *[True] * len(problem.groups), problem.has_normal_intercept]]


def first_corners(rng: np.random.Generator, climber: Climber) -> list[Corners]:
    """All off and all free, each with one block flipped; then the terms free without some rows."""
    problem, blocks = climber.problem, _blocks(climber.problem)
    flips = np.vstack([np.zeros(blocks.shape[1], dtype=bool), blocks])
    flips = np.vstack([flips, ~flips])
    flips[:, -1] |= not problem.has_normal_intercept or problem.model.noise is None
    corners = [Corners(np.unique(flips, axis=0))]
    if problem.is_gaussian or not climber.has_rows_to_spare:
        return corners
    trimmed, elemental = _kept_rows(rng, problem)
    free, alone = np.ones(blocks.shape[1], dtype=bool), _without_groups(problem)
    for is_free, rows in [(alone, [*trimmed, *elemental]), (free, trimmed if problem.groups.terms else [])]:
        if rows:
            corners.append(Corners(np.tile(is_free, (len(rows), 1)), np.array(rows)))
    return corners


def _without_groups(problem: Problem) -> Bools:
    """The corner at which the coefficients have all the data to themselves."""
    is_free = np.ones(len(problem.widths) + len(problem.groups) + 1, dtype=bool)
    is_free[len(problem.widths) :][: problem.groups.terms] = False
    return is_free


def neighbours(climber: Climber, modes: Fits) -> State:
    """Starts that differ from a mode in one part alone, and keep its view of the rows."""
    problem, terms = climber.problem, len(climber.problem.widths)
    blocks = _blocks(problem)[:, :-1]
    if climber.moves_terms and 1 < terms <= _MOST_TERMS_FLIPPED:
        blocks = np.vstack([blocks, np.eye(terms, blocks.shape[1], dtype=bool)])
    blocks, parts = blocks[blocks.any(axis=1)], [modes.state]
    for index in range(modes.state.chains if len(blocks) else 0):
        mode = modes.state.select(np.full(2 * len(blocks), index))
        off, free = ends(climber, modes.errors[index][None])
        logs = climber.log_scales(mode)[:, :-2]
        logs = np.vstack([np.where(blocks, off, free), np.where(blocks, free, logs[: len(blocks)])])
        parts.append(refitted(climber, mode, logs))
    return pool(parts)


def starts_at(climber: Climber, corners: Corners) -> State:
    """The fit at each corner, with each scale then set to the size of what it governs."""
    problem, parts = climber.problem, []
    eta = None if problem.is_gaussian else problem.likelihood.initial_eta(problem.observed)[None]
    dispersion = problem.likelihood.fixed_dispersion or 1.0
    off, free = ends(climber, climber.standard_errors(climber.quadratic(eta, np.array([dispersion])), 1)[0])
    if problem.model.noise is not None:
        dispersion = float(np.mean((problem.observed.y - problem.eta_at_origin) ** 2)) or 1.0
    for start in range(0, len(corners.is_free), climber.batch_size):
        is_free = corners.is_free[some := slice(start, start + climber.batch_size)]
        state = problem.blank_state(len(is_free))._replace(dispersion=np.full(len(is_free), dispersion))
        shares = 1.0 if corners.rows is None else np.where(corners.rows[some], 1.0, LEFT_OUT)
        parts.append(refitted(climber, state, np.where(is_free[:, :-1], free, off), shares, is_free[:, -1], eta))
    return pool(parts)


def ends(climber: Climber, errors: Floats) -> tuple[Floats, Floats]:
    """The log of each term's scale and each group scale, when off and when free."""
    problem, scale = climber.problem, climber.problem.global_scale
    tau = 1.0 if scale is None else scale.fixed or scale.scale
    typical = np.append(problem.local.typical * np.where(problem.shares_global, tau, 1.0), problem.groups.typical)
    free = np.full(len(typical), _FREE_TERM if climber.has_rows_to_spare else _FREE_IF_WIDE)
    free[len(problem.widths) :] = [_FREE_GROUP] * problem.groups.terms + [_FREE_TERM] * problem.groups.has_intercept
    if (weights := problem.model.design.weights) is not None and climber.has_rows_to_spare:
        # The errors are those of the heavy rows, and a free scale must follow the lightest too.
        free /= np.sqrt(weights.min())
    return np.log(np.minimum(typical, _OFF * errors)), np.log(free * errors)


def refitted(
    climber: Climber,
    state: State,
    logs: Floats,
    shares: Floats | float = 1.0,
    frees_intercept: Bools | slice = slice(None),
    eta: Floats | None = None,
) -> State:
    """Fit x under the log scales `logs`, whatever the priors say, from `eta` or else from the state's own."""
    problem, terms, count = climber.problem, len(climber.problem.widths), state.chains
    state = state._replace(group_variance=np.exp(2 * logs[:, terms:]))
    precision = problem.precision(state)
    precision[:, :-1] = problem.spread_to_columns(np.exp(-2 * logs[:, :terms]))
    if problem.has_normal_intercept:
        precision[frees_intercept, -1] = np.minimum(precision[frees_intercept, -1], problem.n / _FREE_TERM**2)
    if not problem.is_gaussian:
        eta = problem.eta(state.linear) if eta is None else np.tile(eta, (count, 1))
    for _ in range(_NEWTON_STEPS if problem.model.noise is None else 1):
        quadratic = climber.quadratic(eta, state.dispersion, shares)
        law = problem.condition(quadratic, precision, state)
        state = state.with_linear(law.centre(np.sqrt(problem.noise_variance(state))))
        climber.count(state, 1)
        if eta is not None and problem.model.noise is None:
            eta = eta + np.clip(problem.eta(state.linear) - eta, -_LONGEST_RISE, _LONGEST_RISE)
    if problem.has_dispersion:
        state = state._replace(dispersion=_first_dispersion(problem, state, quadratic(state.linear)))
    energies = problem.energy(state) / problem.widths
    if problem.groups:
        energies = np.hstack([energies, problem.group_energy(state) / problem.groups.widths])
    floor = np.minimum(climber.standard_errors(quadratic, count)[0] ** 2 / 4, np.exp(2 * logs))
    sizes = 0.5 * np.log(energies + floor)
    return at_sizes(climber, sizes, state.dispersion).with_linear(state.linear)


def at_sizes(climber: Climber, log_sizes: Floats, dispersion: Floats) -> State:
    """The scales that suit coefficients and effects of these sizes over sigma."""
    problem = climber.problem
    shared = log_sizes[:, : len(problem.widths)][:, problem.shares_global]
    log_tau = np.zeros(len(log_sizes))
    if problem.has_global:
        is_sparse = problem.model.prior.has_cauchy_local_scale
        log_tau = np.median(shared, axis=1) if is_sparse else 0.5 * np.log(np.exp(2 * shared).mean(axis=1))
    state = climber.at_log_scales(np.column_stack([log_sizes, log_tau, 0.5 * np.log(dispersion)]))
    return state._replace(local_variance=np.where(problem.local.cauchy_tailed, state.local_variance, 1.0))


def _first_dispersion(problem: Problem, state: State, misfit: Floats) -> Floats:
    if problem.model.noise is None:
        return best_size(problem, state)
    if problem.is_gaussian:
        variance = misfit / max(problem.n - problem.p - 1, problem.n / 4)
    else:
        variance = np.median((problem.observed.y - problem.eta(state.linear)) ** 2, axis=1)
    return np.maximum(variance, 1e-20 * (problem.response_variance or 1.0))


def _kept_rows(rng: np.random.Generator, problem: Problem) -> tuple[list[Bools], list[Bools]]:
    """Sets of rows that lack the furthest; and small random ones, if the likelihood can make outliers of the rest."""
    n, far = problem.n, outlyingness(problem)
    if not np.isfinite(problem.likelihood.tail_index):
        return [] if (usual := usual_rows(far)) is None else [usual], []
    distances = np.abs(problem.model.observed.y - np.median(problem.model.observed.y))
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
    """Those that are not extreme, or None if that is all of them or not most."""
    is_usual = outlying <= _EXTREME
    return is_usual if 0.5 < is_usual.mean() < 1 else None


def outlyingness(problem: Problem) -> Floats:
    """How far out each row lies: in any one column, or in a direction that few other rows span."""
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
