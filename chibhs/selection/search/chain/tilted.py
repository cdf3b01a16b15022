"""Matched Bayes factors from the chains, with a further run for each term that they seldom leave out.

The main run cannot measure such a term: the other terms and the scales may be quite different without it.
Its own run lowers its prior odds by a known tilt, until the chains hold it about half the time.
"""

import numpy as np
from scipy.special import logit

from chibhs.arrays import Floats
from chibhs.estimators.budget import Budget, Cancellation
from chibhs.selection.search.chain.chains import Chains
from chibhs.selection.search.chain.trace import BATCH, LEAST_ESS_A_CHAIN, Trace, standard_error
from chibhs.selection.search.matched import Matched

_LARGEST_SE = 0.25
# Expected numbers of draws with the term and without it. The first may be small, since a draw without the term
# takes its local scale from the prior, and so tries every size of it.
_LEAST_DRAWS = np.array([[1.0], [100.0]])
# The tilted runs together may do this share of the main run's work, or this many nominal seconds if that is more.
_WORK_SHARE, LEAST_WORK = 0.5, 2.0
_SWEEPS_A_BATCH, _SWEEPS_APART, _MOST_BATCHES = 3, 12, 100
_MOST_DRIFT_IN_SE, _MOST_CHAINS = 2.0, 32
# The lengths at which a run is judged.
_BATCH_COUNTS = (12, 24, 48, 84)
_MOST_IMBALANCE, _ROUNDING, _FIRST_BLIND_STEP = 0.3, 1e-12, -4.0
# A tilt that holds a term in, or out.
_DECISIVE = 1e9


def matched_factors(trace: Trace, budget: Budget, cancellation: Cancellation) -> Matched:
    """`numerator_variance` leaves out the error of the family's evidence. The chains end where they began."""
    chains, space = trace.chains, trace.chains.problem.space
    matched = _from_sides(trace.sides, trace.inclusion, BATCH)
    unresolved = space.free[np.isnan(matched.log_factor[space.free])]
    if cancellation.requested or space.count == 1:
        return matched
    start, limit = chains.state, budget.spent + max(_WORK_SHARE * budget.spent, LEAST_WORK)
    with cancellation.on_ctrl_c():
        # The weakest first, since a reader has the most need of their numbers.
        for term in unresolved[np.argsort(trace.inclusion[unresolved], kind="stable")]:
            if budget.spent > limit or budget.fraction_used >= 1:
                break
            chains.state = start.select(slice(_MOST_CHAINS))
            if space.prior_inclusion[term] > 0 and (found := _tilted_run(chains, term, budget)):
                matched.log_factor[term], matched.variance[term] = found
                matched.covariance[term] = 0.0
    chains.state, chains.problem.tilt = start, np.zeros(len(space.forced))
    return matched


def _from_sides(sides: Floats, inclusion: Floats, sweeps_a_batch: int) -> Matched:
    """From the batch means of both sides of each factor, as (batches, chains, side, term)."""
    means, draws = sides.mean(axis=(0, 1)), sweeps_a_batch * sides[..., 0, 0].size
    relative = np.divide(sides, means, out=np.zeros(sides.shape), where=means > 0)
    errors, variance = standard_error(relative), standard_error(relative[:, :, 0] - relative[:, :, 1]) ** 2
    # The chains may have missed states that are rarer than one in all their draws.
    variance = np.maximum(variance, draws**-2.0)
    # The sides are shares of the posterior, but for the pairs' weights and the states that belong to no pair.
    shares = np.minimum(means, [inclusion, 1 - inclusion])
    is_known = (shares * draws >= _LEAST_DRAWS) & (errors < _LARGEST_SE)
    logs = np.log(np.where(is_known, means, np.nan))
    return Matched(
        logs[0] - logs[1], logs[0], variance, errors[0] ** 2, (variance + errors[0] ** 2 - errors[1] ** 2) / 2
    )


def _tilted_run(chains: Chains, term: int, budget: Budget) -> tuple[float, float] | None:
    """The term's log factor and its variance; None unless every chain keeps taking it in and leaving it out."""
    needs = chains.problem.space.needs
    # In every pair the terms that it needs are in, and those that need it are out.
    tilt = chains.problem.tilt = _DECISIVE * (needs[term].astype(float) - needs[:, term])
    batches: list[Floats] = []
    blind_step, are_apart = _FIRST_BLIND_STEP, False
    for _ in range(_MOST_BATCHES):
        if budget.fraction_used >= 1:
            break
        batches.append(_read(chains, term, _SWEEPS_A_BATCH, budget))
        kept = np.array(batches[len(batches) // 3 :])
        inside, above, below = kept.mean(axis=(0, 1))
        if abs(inside - 0.5) > _MOST_IMBALANCE:
            if _ROUNDING < inside < 1 - _ROUNDING:
                tilt[term] -= logit(inside)
            elif above > 0 and below > 0:
                tilt[term] -= np.log(above) - np.log(below)
            else:
                # The odds are out of sight: take ever longer steps, and a shorter one back after going too far.
                blind_step *= 2.0 if (blind_step < 0) == (inside > 0.5) else -0.25
                tilt[term] += blind_step
            batches = []
        elif not are_apart:
            _set_apart(chains, term, budget)
            batches, are_apart = [], True
        elif len(batches) in _BATCH_COUNTS and (found := _settled(kept)):
            return found[0] - float(tilt[term]), found[1]
    return None


def _read(chains: Chains, term: int, sweeps: int, budget: Budget) -> Floats:
    """Each chain's mean reading of the term."""
    mean: Floats = np.mean([chains()[..., term].T for _ in range(sweeps)], axis=0)
    budget.spend(sweeps * chains.seconds)
    return mean


def _set_apart(chains: Chains, term: int, budget: Budget) -> None:
    """Half the chains go without the term for a while. If other terms then take its place for good, it will show."""
    before, tilt = chains.state, chains.problem.tilt
    balanced, tilt[term] = tilt[term], -_DECISIVE
    _read(chains, term, _SWEEPS_APART, budget)
    tilt[term], chains.state = balanced, chains.state.where(np.arange(chains.count) % 2 == 0, before)


def _settled(readings: Floats) -> tuple[float, float] | None:
    """The tilted log factor and its variance, if the chains agree and have stopped drifting."""
    inside = readings[..., 0].mean()
    found = _from_sides(readings[..., 1:, None], np.array([inside]), _SWEEPS_A_BATCH)
    log_factor, variance = float(found.log_factor[0]), float(found.variance[0])
    # The log odds from m independent draws have the variance 1 / (m p (1 - p)).
    if np.isnan(log_factor) or variance * inside * (1 - inside) * LEAST_ESS_A_CHAIN * readings.shape[1] > 1:
        return None
    early, late = (half[..., 0].mean() for half in np.array_split(readings, 2))
    drift = float(late - early) / (inside * (1 - inside))
    # The two halves differ with four times the variance of their mean.
    return (log_factor, max(variance, drift**2 / 4)) if drift**2 <= _MOST_DRIFT_IN_SE**2 * 4 * variance else None
