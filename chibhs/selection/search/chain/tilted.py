"""Further runs of the chains under tilted prior odds, which measure what the main run visits too seldom.

A term's matched Bayes factor needs draws without the term, where the other terms and the scales may be quite different.
So a term that is seldom left out gets a run of its own, which adds a known tilt t to its prior log odds until the
chains include it about half the time. Its log factor is that of the tilted run, less t.

The probability of one seldom visited model is, as in Chib's method, a product of ratios between runs. Run k multiplies
the prior by exp(-c_k d), where d is the number of terms that differ from the model's, and c_0 = 0. The penalty c_k
grows until the chains are often in the model, at run K. With Z_k for the normalising constants,

    P(model | y) = P_K(model | y) prod_k Z_(k+1) / Z_k.
"""

import math

import numpy as np
from scipy.special import logit

from chibhs.arrays import Bools, Floats, blocks_of
from chibhs.numerics.budget import Budget, Cancellation
from chibhs.numerics.importance import one_sided, two_sided
from chibhs.selection.search.chain.sampler import DECISIVE, Sampler
from chibhs.selection.search.chain.trace import LEAST_ESS_A_CHAIN, Trace, standard_error
from chibhs.selection.search.family import Matched

# A numerator or denominator with a larger relative error than this is unresolved, since that error is itself unsure.
_LARGEST_SE = 0.25
# Expected numbers of draws with the term and without it. The first may be small, since a draw without the term
# takes its local scale from the prior, and so tries every size of it.
_LEAST_DRAWS = np.array([[1.0], [100.0]])
# The terms' tilted runs together may do this share of the main run's work, so that they do not dominate a search.
_WORK_SHARE = 0.5
# The tilt can be adjusted after every batch, so a batch is this share of one of the main run's.
_BATCH_SHARE = 3 / 8
# Half of the chains go without the term for this many batches, to give other terms time to replace it.
_BATCHES_APART = 4
# The sides of the factors are read for this many terms at a time, to bound the memory.
_TERMS_AT_ONCE = 2000
# A term that is not resolved in this many batches is given up, to leave work for the others.
_MOST_BATCHES = 100
# A run whose halves differ by more than this many errors has not settled.
_MOST_DRIFT_IN_SE = 2.0
# A tilted run takes at most this many of the chains, which keeps its sweeps cheap.
_MOST_CHAINS = 32
# A run is judged only at these lengths, since every look is a chance to stop at a lucky error.
_BATCH_COUNTS = (12, 24, 48, 84)
# The tilt is adjusted until the term's inclusion probability is this near 1/2, where its log odds are best measured.
_MOST_IMBALANCE = 0.3
# A probability this near 0 or 1 has too few digits to give the next tilt.
_ROUNDING = 1e-12
# The tilt is then found by steps that double from this one. It is negative, since such a term is nearly always in.
_FIRST_SEARCH_STEP = -4.0

# Each run towards a model keeps the sweeps of this many of the main run's batches, over all its chains.
_BATCHES_A_RUN = 128
# However many the chains are, each needs some batches to follow a new penalty.
_FEWEST_BATCHES = 3
# Slow chains need this many times the sweeps in which they forget their number of terms.
_FEWEST_CORRELATION_TIMES = 1.5
# The penalty grows by a step that leaves neighbouring runs this much overlap, so that their ratio is easy.
_LEAST_OVERLAP = 0.6
# The search for that step starts here, and shortens it.
_LONGEST_PENALTY_STEP = 1.5
# A model that has this share of a run's draws can be counted, which ends the sequence.
_ENOUGH_VISITS = 0.15
# The sequence is given up after this many runs, in case the chains cannot reach the model.
_MOST_RUNS = 200

# This penalty holds the chains in a likely model, and leaves the chance of leaving it about seven digits.
_HOLDING_PENALTY = 20.0
# The batches of the run that is held there. The first third are dropped.
_NEIGHBOUR_BATCHES = 15


def matched_factors(trace: Trace, budget: Budget, cancellation: Cancellation) -> Matched:
    """Return every term's matched Bayes factor, from the main run where it can, and otherwise from a tilted run.

    `numerator_variance` leaves out the error of the family's evidence. The chains end where they began.
    """
    chains, space, inclusion = trace.chains, trace.chains.space, trace.inclusion
    blocks = blocks_of(len(inclusion), 1, _TERMS_AT_ONCE)
    parts = [_from_sides(trace.sides(terms), inclusion[terms], trace.draws_a_batch) for terms in blocks]
    matched = Matched._make(map(np.concatenate, zip(*parts, strict=True)))
    unresolved = space.free[np.isnan(matched.log_factor[space.free])]
    if cancellation.requested or space.count == 1:
        return matched
    start, limit = chains.state, budget.spent + max(_WORK_SHARE * budget.spent, chains.least_work)
    # A run is not begun without room for its shortest length.
    least = (
        (2 * _BATCHES_APART + _BATCH_COUNTS[0])
        * _sweeps_a_batch(chains)
        * chains.seconds
        * min(_MOST_CHAINS / chains.count, 1)
    )
    with cancellation.on_ctrl_c():
        # The weakest of the likely terms first, since a reader has the most need of their numbers.
        for term in unresolved[np.lexsort([np.abs(inclusion[unresolved] - 0.5), inclusion[unresolved] < 0.5])]:
            if budget.spent + least > limit or budget.fraction_used >= 1:
                break
            chains.state = start.select(slice(_MOST_CHAINS))
            if space.prior_inclusion[term] > 0 and (found := _tilted_run(chains, term, budget)):
                matched.log_factor[term], matched.variance[term] = found
                matched.covariance[term] = 0.0
    chains.state, chains.tilt[:] = start, 0.0
    return matched


def _from_sides(sides: Floats, inclusion: Floats, draws_a_batch: int) -> Matched:
    """Estimate the factors from batch means of their two sides, the numerator and the denominator.

    `sides` is (batches, chains, 2, terms). A factor is NaN if either side rests on too few draws.
    """
    means, draws = sides.mean(axis=(0, 1)), draws_a_batch * sides[..., 0, 0].size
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


def _sweeps_a_batch(chains: Sampler) -> int:
    return math.ceil(_BATCH_SHARE * chains.sweeps_a_batch)


def _tilted_run(chains: Sampler, term: int, budget: Budget) -> tuple[float, float] | None:
    """Return the term's log factor and its variance, or None unless the chains mix well between its two states."""
    space, tilt, sweeps = chains.space, chains.tilt, _sweeps_a_batch(chains)
    alone = np.arange(len(tilt)) == term
    # In every pair the terms that it needs are in, and those that need it are out.
    tilt[:] = DECISIVE * (space.with_needs(alone).astype(float) - space.with_dependants(alone))
    batches: list[Floats] = []
    search_step, are_apart = _FIRST_SEARCH_STEP, False
    for _ in range(_MOST_BATCHES):
        if budget.fraction_used >= 1:
            break
        batches.append(_read(chains, term, sweeps, budget))
        kept = np.array(batches[len(batches) // 3 :])
        inside, above, below = kept.mean(axis=(0, 1))
        if abs(inside - 0.5) > _MOST_IMBALANCE:
            if _ROUNDING < inside < 1 - _ROUNDING:
                tilt[term] -= logit(inside)
            elif above > 0 and below > 0:
                tilt[term] -= np.log(above) - np.log(below)
            else:
                # The odds are too extreme to measure, so take ever longer steps, and a shorter one back if too far.
                search_step *= 2.0 if (search_step < 0) == (inside > 0.5) else -0.25
                tilt[term] += search_step
            batches = []
        elif not are_apart:
            _set_apart(chains, term, _BATCHES_APART * sweeps, budget)
            batches, are_apart = [], True
        elif len(batches) in _BATCH_COUNTS and (found := _settled(kept, sweeps * len(chains.visited))):
            return found[0] - float(tilt[term]), found[1]
    return None


def _read(chains: Sampler, term: int, sweeps: int, budget: Budget) -> Floats:
    """Make some sweeps, and return each chain's mean readings for the term, as (chains, 3)."""
    mean: Floats = np.mean([chains()[..., term].T for _ in range(sweeps)], axis=0)
    budget.spend(sweeps * chains.seconds)
    return mean


def _set_apart(chains: Sampler, term: int, sweeps: int, budget: Budget) -> None:
    """Force the term out of half the chains for a while. If others then replace it for good, the chains disagree."""
    before, tilt = chains.state, chains.tilt
    balanced, tilt[term] = tilt[term], -DECISIVE
    _read(chains, term, sweeps, budget)
    tilt[term], chains.state = balanced, chains.state.where(np.arange(chains.count) % 2 == 0, before)


def _settled(readings: Floats, draws_a_batch: int) -> tuple[float, float] | None:
    """Return the tilted log factor and its variance, if the chains agree and have stopped drifting."""
    inside = readings[..., 0].mean()
    found = _from_sides(readings[..., 1:, None], np.array([inside]), draws_a_batch)
    log_factor, variance = float(found.log_factor[0]), float(found.variance[0])
    # The log odds from m independent draws have the variance 1 / (m p (1 - p)).
    if np.isnan(log_factor) or variance * inside * (1 - inside) * LEAST_ESS_A_CHAIN * readings.shape[1] > 1:
        return None
    early, late = (half[..., 0].mean() for half in np.array_split(readings, 2))
    drift = float(late - early) / (inside * (1 - inside))
    # The two halves differ with four times the variance of their mean.
    return (log_factor, max(variance, drift**2 / 4)) if drift**2 <= _MOST_DRIFT_IN_SE**2 * 4 * variance else None


def neighbour_odds(chains: Sampler, model: Bools, budget: Budget) -> tuple[Floats, Floats] | None:
    """Return the log posterior odds against `model` of each model with one term more or less, and their errors.

    Under the penalty c the chains stay in the model, and a term's conditional probability of differing from it has the
    mean exp(-c) times those odds. The result is None if the work ran out first. The chains end where they began.

    A term's absence is read from the denominator of its matched factor. One less its inclusion reading has the same
    mean, but owes part of that to states that this run never reaches.
    """

    def differences() -> Floats:
        inside, _, below = chains()
        chances: Floats = np.where(model, below / chains.space.pair_weights[1, model.sum() - 1], inside)
        return chances

    start, chains.tilt[:] = chains.state, np.where(model, _HOLDING_PENALTY, -_HOLDING_PENALTY)
    batches: list[Floats] = []
    while len(batches) < _NEIGHBOUR_BATCHES and budget.fraction_used < 1:
        batches.append(np.mean([differences() for _ in range(_sweeps_a_batch(chains))], axis=0))
        budget.spend(_sweeps_a_batch(chains) * chains.seconds)
    is_held = bool((chains.state.included == model).all())
    chains.state, chains.tilt[:] = start, 0.0
    if len(batches) < _NEIGHBOUR_BATCHES or not is_held:
        return None
    kept = np.array(batches[len(batches) // 3 :])
    means = np.maximum(kept.mean(axis=(0, 1)), np.finfo(float).tiny)
    # A term with no reading at all has no error to show for it.
    return np.log(means) + _HOLDING_PENALTY, np.where(kept.any(axis=(0, 1)), standard_error(kept) / means, np.inf)


def log_probability(trace: Trace, model: Bools, budget: Budget) -> tuple[float, float] | None:
    """Return the log posterior probability of `model` and its standard error, or None if the work ran out first.

    Each ratio is Meng and Wong's (1996) bridge between two runs. The chains are left near the model, and tilted.
    """
    chains = trace.chains
    length = chains.sweeps_a_batch * max(_BATCHES_A_RUN // chains.count, _FEWEST_BATCHES)
    length = max(length, math.ceil(_FEWEST_CORRELATION_TIMES * trace.correlation_time))
    total, influence, penalty = 0.0, np.zeros(chains.count), 0.0
    distances = _distances(chains, model, penalty, length, budget)
    for _ in range(_MOST_RUNS):
        if (share := np.mean(distances == 0)) >= _ENOUGH_VISITS:
            influence += np.mean(distances == 0, axis=0) / share
            # A chain passes through every run, so its whole influence is one independent draw of the error.
            return total + float(np.log(share)), float(influence.std(ddof=1) / np.sqrt(chains.count))
        if budget.fraction_used >= 1:
            break
        step = _LONGEST_PENALTY_STEP
        while one_sided(-step * distances).overlap < _LEAST_OVERLAP:
            step *= 0.8
        penalty += step
        nearer = _distances(chains, model, penalty, length, budget)
        link = two_sided(-step * distances, -step * nearer, 1.0)
        assert link.upper is not None
        total, distances = total + link.log_value, nearer
        influence += link.lower.mean(axis=0) + link.upper.mean(axis=0)
    return None


def _distances(chains: Sampler, model: Bools, penalty: float, length: int, budget: Budget) -> Floats:
    """Run under this penalty, and return d for each chain in the last `length` sweeps, as (sweeps, chains)."""
    chains.tilt[:] = np.where(model, penalty, -penalty)
    distances = []
    for _ in range(length + length // 2):
        chains()
        budget.spend(chains.seconds)
        distances.append((chains.state.included != model).sum(axis=1))
    return np.array(distances[-length:], dtype=float)
