"""Importance sampling from the bridge's proposal, adapted to its own weighted draws, with no long run of chains.

A search lists many small models, and for most of them the chains' warm-up would be nearly all of the work.
Weights alone cannot show what a proposal misses, so the full bridge takes over wherever there is a doubt.
This is the bridge's one-sided case, and a result gives it that name, so that its `method` can be asked for.
"""

import numpy as np

from chibhs.arrays import Floats, Ints
from chibhs.estimators import ratio
from chibhs.estimators.budget import Budget
from chibhs.estimators.options import RunOptions
from chibhs.estimators.result import Diagnostics, Estimate
from chibhs.sampling.cost import CALL_SECONDS, batch_size
from chibhs.sampling.modes.notes import describe_modes
from chibhs.sampling.modes.survey import survey_modes
from chibhs.sampling.posterior.diagnostics import unseen_variance
from chibhs.sampling.problem import Problem, State, pool
from chibhs.sampling.proposal.mixture import Proposal
from chibhs.sampling.start import start_apart
from chibhs.sampling.sweep import Sweep
from chibhs.sampling.tuning import Tuning
from chibhs.variates.systematic import systematic_sample

_MOST_COLUMNS = 24
_STARTS, _SWEEPS, _MOST_FITS = 32, 6, 3
_PILOT_DRAWS, _FITTING_DRAWS, _FEWEST_DRAWS = 192, 128, 768
_PILOT_SHARE = 0.3
# Effective draws, as a share of all: the least that an estimate may rest on, and enough to need no further fit.
_LEAST_SHARE, _GOOD_SHARE = 0.25, 0.6
_HEAVIEST_TAIL = 0.7
_MARGIN = 0.9


def resample(rng: np.random.Generator, log_weights: Floats, count: int) -> Ints:
    """Places drawn by weight, for fitting a proposal. The largest weights are levelled, so that no few decide it."""
    level = np.sort(log_weights)[-int(np.sqrt(len(log_weights)))]
    return systematic_sample(rng, np.exp(np.minimum(log_weights - level, 0.0)), count)


def importance(rng: np.random.Generator, problem: Problem, options: RunOptions, budget: Budget) -> Estimate | None:
    """None where there is a doubt."""
    if (
        problem.p > _MOST_COLUMNS
        or problem.groups
        or problem.region
        or (adapted := _adapt(rng, problem, budget)) is None
    ):
        return None
    proposal, draws = adapted
    survey = survey_modes(rng, problem, draws.select(slice(None, None, draws.chains // _STARTS)))
    if survey.candidates or survey.loose or len(survey.rivals):
        return None
    batches, goal = list[Floats](), _FEWEST_DRAWS
    like = problem.blank_state(batch_size(proposal.seconds(draws) / draws.chains))
    while True:
        budget.expect(proposal.seconds(like) * (goal / like.chains - len(batches)))
        while len(batches) * like.chains < goal and not (batches and budget.is_used_up):
            batches.append(proposal.draw(rng, like)[1])
            budget.spend(CALL_SECONDS + proposal.seconds(like))
        found = ratio.one_sided(np.concatenate(batches))
        count = found.lower.size
        se = float(np.sqrt(found.lower.var() / count + unseen_variance(found.lower[:, None])))
        if found.support < _LEAST_SHARE * max(count, _FEWEST_DRAWS):
            return None
        if se <= options.target_se or budget.is_used_up:
            break
        goal = int(count * (se / (_MARGIN * options.target_se)) ** 2)
    if (tail := found.pareto_k) > _HEAVIEST_TAIL:
        return None
    return Estimate(
        found.log_value,
        se,
        "bridge",
        warnings=(budget.shortfall(se, options.target_se),) if se > options.target_se else (),
        diagnostics=Diagnostics(count, 1.0, found.support, found.overlap, tail),
        notes=describe_modes(problem, survey, draws),
    )


def _adapt(rng: np.random.Generator, problem: Problem, budget: Budget) -> tuple[Proposal, State] | None:
    """A proposal, and draws that are nearly the posterior's; or None if no proposal comes close to it."""
    tuning = Tuning(problem)
    states = [start_apart(rng, problem, tuning, problem.blank_state(_STARTS).included)]
    # Only the starts of a likelihood with no dispersion are already near the posterior.
    if problem.has_dispersion:
        sweep = Sweep(problem, tuning)
        while len(states) <= _SWEEPS and budget.spend(sweep.seconds(states[-1])) < _PILOT_SHARE:
            states.append(sweep(rng, states[-1]).state)
    proposal = Proposal.fit(problem, pool(states[-3:]))
    count = -(-_PILOT_DRAWS // batch_size(proposal.seconds(states[0]) / _STARTS))
    like = problem.blank_state(-(-_PILOT_DRAWS // count))
    for _ in range(_MOST_FITS):
        drawn, weights = zip(*(proposal.draw(rng, like, whole=True) for _ in range(count)), strict=True)
        log_weights = np.concatenate(weights)
        if budget.spend(3 * count * proposal.seconds(like)) > _PILOT_SHARE or not np.isfinite(log_weights).all():
            break
        draws = pool(drawn).select(resample(rng, log_weights, _FITTING_DRAWS))
        share = ratio.one_sided(log_weights).support / len(log_weights)
        if share < _GOOD_SHARE:
            proposal = Proposal.fit(problem, draws)
        if share > _LEAST_SHARE:
            return proposal, draws
    return None
