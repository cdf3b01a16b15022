"""A search by the chain: inclusion probabilities from its draws, then an evidence for each of the best models.

The evidence of the whole space follows from Bayes's rule, for any set S of models with known evidences:

    p(y) = sum over S of p(y | M) p(M) / P(S | y).

S is the most visited models, and P(S | y) their share of the visits. If no model is visited often, S is the median
probability model (Barbieri and Berger, 2004), and further runs that are tilted towards it estimate its probability.
"""

import numpy as np

from chibhs.arrays import Bools, Floats, Ints
from chibhs.estimators.options import RunOptions
from chibhs.model.model import Model
from chibhs.numerics.budget import Budget, Cancellation
from chibhs.numerics.quadrature import log_sum_exp
from chibhs.sampling.algebra.least_squares import LeastSquares
from chibhs.sampling.cost import require_memory
from chibhs.sampling.environment import random_stream
from chibhs.sampling.posterior.draws import Draws
from chibhs.selection.running.planning import search_seconds
from chibhs.selection.running.runner import Runner
from chibhs.selection.search.chain.chains import Chains, as_draws, chain_count, far_apart
from chibhs.selection.search.chain.problem import SearchProblem
from chibhs.selection.search.chain.tilted import LEAST_WORK, log_probability, matched_factors
from chibhs.selection.search.chain.trace import Trace, standard_error
from chibhs.selection.search.evidences import Evidences, rough_seconds
from chibhs.selection.search.family import Family, quotient
from chibhs.selection.search.g_enumeration import draw_over_subsets
from chibhs.selection.search.options import SearchOptions
from chibhs.selection.search.space import Space

# A model with fewer visits may owe its place among the most visited to chance.
_LEAST_COUNTED_VISITS = 100
# The nested models that are tried start at about the terms with an inclusion probability above this.
_NEARLY_CERTAIN = 0.9
# The part of the progress bar for the chains. The rest is for the evidences of the listed models.
_CHAIN_SHARE = 0.7
# Warm-up may use this share of the budget, which leaves most of it for the draws that count.
_WARM_UP_SHARE = 0.3


def planned_seconds(model: Model, space: Space, search: SearchOptions, seed: int) -> float:
    """Return the planned time of the main run, the tilted runs, and rough estimates of the models to be listed."""
    terms = len(space.forced)
    rough = 3 * search.top * rough_seconds(model, space.grown(np.zeros(terms), (terms + 1) // 2))
    return search_seconds(model, RunOptions(seed), terms, search.target_inclusion_se) + LEAST_WORK + rough


def search_by_chain(
    runner: Runner,
    index: int,
    space: Space,
    search: SearchOptions,
    options: RunOptions,
    span: tuple[float, float],
) -> Family:
    """Search the subsets of the runner's model number `index`. `span` is the search's part of the progress bar."""
    model, middle = runner.models[index], span[0] + _CHAIN_SHARE * (span[1] - span[0])
    rng = random_stream(options.seed, model.identity, "search")
    budget = Budget(options.max_seconds, lambda done: runner.report(span[0] + done * (middle - span[0])))
    trace = _run_chains(rng, model, space, search.target_inclusion_se, budget, runner.cancellation)
    inclusion, se = trace.inclusion, trace.se
    inclusion[space.forced] = 1.0
    faults, warnings = _verdict(trace, search.target_inclusion_se, budget, runner.cancellation)
    matched = matched_factors(trace, budget, runner.cancellation)

    distinct, places = trace.visits()
    visits = np.bincount(places.ravel())
    popular = np.argsort(-visits, kind="stable")[: 2 * search.top]
    popular = popular[visits[popular] > 1]
    median = space.grown(inclusion, int(np.sum(inclusion > 0.5)))
    models = _distinct(np.vstack([distinct[popular], median, *_nested(space, inclusion, search.top)]))
    found = Evidences(runner, index, models, space.log_prior(models), options, (middle, span[1]))
    found.estimate_roughly(np.arange(len(models)))
    found.settle_best(search.top)

    # The evidence of the whole space is that of a few models over their share of the posterior.
    counted = np.flatnonzero(visits[popular] >= _LEAST_COUNTED_VISITS)
    counted = counted[np.isfinite(found.log_evidence[counted]) & ~found.is_provisional[counted]]
    notes: tuple[str, ...] = ()
    share: tuple[float, float] | None
    if len(counted):
        share = _counted_share(places, popular[counted])
    else:
        counted = np.flatnonzero((models == median).all(axis=1))
        found.estimate(counted[found.is_provisional[counted]])
        share = _tilted_share(trace, median, runner, options.max_seconds)
        notes = (
            "The posterior is spread so thinly that no model was visited often. The models listed are the best "
            "of those tried, and others may be as good: rely on the inclusion probabilities and averages.",
        )
    log_total, variance, influence = _total(found, counted, share)

    draws, means = _coefficients(rng, model, trace)
    return Family(
        model,
        "chain",
        len(distinct),
        log_total,
        inclusion,
        1 - inclusion,
        np.bincount(trace.sizes.ravel(), minlength=space.most + 1) / trace.sizes.size,
        found.listed(search.top, influence),
        draws,
        means,
        matched._replace(numerator_variance=matched.numerator_variance + variance),
        log_total_variance=variance,
        variance=quotient(se, inclusion * (1 - inclusion)) ** 2,
        resolution=1 / places.size,
        reliable=not faults,
        warnings=(*faults, *warnings),
        notes=(*notes, *draws.notes),
    )


def _run_chains(
    rng: np.random.Generator, model: Model, space: Space, target_se: float, budget: Budget, cancellation: Cancellation
) -> Trace:
    count = chain_count(model)
    require_memory(model, count, kept_bytes=40.0 * count * (model.design.p + 2) ** 2)
    problem = SearchProblem(model, space)
    starts = far_apart(rng, problem, count)
    trace = Trace(Chains(rng, problem, starts, lambda seconds: budget.spend(seconds) < _WARM_UP_SHARE))
    with cancellation.on_ctrl_c():
        trace.run(target_se, budget)
    if not len(trace):
        cancellation.raise_if_requested()
    return trace


def _verdict(trace: Trace, target_se: float, budget: Budget, cancellation: Cancellation) -> tuple[list[str], list[str]]:
    """Return the reasons to distrust the errors, and then any other warnings."""
    faults, warnings = [], []
    if subject := trace.disagreement(target_se):
        faults.append(
            f"The chains, which began far apart, disagree about {subject}, so the inclusion probabilities may be "
            "further out than their errors say. Allow more time, or use fewer nearly identical predictors."
        )
    if faults or trace.se.max() > target_se:
        limit = "max_seconds; raise it" if budget.stopped_by_clock else "the cap on work"
        warnings.append(f"The chain stopped at {'Ctrl-C' if cancellation.requested else limit}.")
    return faults, warnings


def _nested(space: Space, inclusion: Floats, count: int) -> list[Bools]:
    """Return nested models of the likeliest terms, which are good guesses where visits are too few to show the best."""
    sure = int(np.sum(inclusion > _NEARLY_CERTAIN))
    return [space.grown(inclusion, size) for size in (*range(sure - 1, sure + count - 1), space.most)]


def _distinct(models: Bools) -> Bools:
    return models[np.sort(np.unique(models, axis=0, return_index=True)[1])]


def _counted_share(places: Ints, chosen: Ints) -> tuple[float, float]:
    """Return the log of the `chosen` models' share of the visits in `places`, and its standard error."""
    is_there = np.isin(places, chosen).astype(float)
    return float(np.log(is_there.mean())), float(standard_error(is_there) / is_there.mean())


def _tilted_share(trace: Trace, model: Bools, runner: Runner, max_seconds: float | None) -> tuple[float, float] | None:
    """Return the same for one model from tilted runs, or None if they were interrupted or ran out of time."""
    if not runner.cancellation.requested:
        with runner.cancellation.on_ctrl_c():
            return log_probability(trace.chains, model, Budget(max_seconds))
    return None


def _total(found: Evidences, counted: Ints, share: tuple[float, float] | None) -> tuple[float | None, float, Floats]:
    """Return the log evidence of the whole space, its variance, and its derivative by each model's log evidence."""
    log_weights, influence = (found.log_evidence + found.log_prior)[counted], np.zeros(len(found.models))
    if share is None or not np.isfinite(log_weights).all():
        return None, 0.0, influence
    log_counted = float(log_sum_exp(log_weights))
    influence[counted] = np.exp(log_weights - log_counted)
    # The models tried cannot hold more than all the probability.
    log_total = max(log_counted - share[0], found.log_total)
    return log_total, share[1] ** 2 + float(influence**2 @ found.se**2), influence


def _coefficients(rng: np.random.Generator, model: Model, trace: Trace) -> tuple[Draws, Floats | None]:
    if model.r_squared_form is not None:
        return draw_over_subsets(rng, model, LeastSquares(model), np.vstack([state.included for state in trace.states]))
    return as_draws(trace.chains, trace.states), None
