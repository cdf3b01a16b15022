"""A search by the chain: inclusion probabilities from its draws, then an evidence for each of the best models.

The evidence of the whole space follows from Bayes's rule, for any set S of models with known evidences:

    p(y) = sum over S of p(y | M) p(M) / P(S | y).

S is the most visited models, and P(S | y) their share of the visits. If no model is visited often, S is the median
probability model (Barbieri and Berger, 2004), and further runs that are tilted towards it estimate its probability.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from chibhs.arrays import Bools, Floats, Ints
from chibhs.estimators.options import RunOptions
from chibhs.model.build import check_terms
from chibhs.model.model import Model
from chibhs.numerics.budget import Budget, Cancellation
from chibhs.numerics.quadrature import log_sum_exp
from chibhs.sampling.environment import random_stream
from chibhs.selection.running.planning import search_seconds
from chibhs.selection.running.runner import Execution, Runner
from chibhs.selection.search.chain.chains import Chains
from chibhs.selection.search.chain.choice import run_chains
from chibhs.selection.search.chain.neighbours import Neighbours
from chibhs.selection.search.chain.tilted import log_probability, matched_factors
from chibhs.selection.search.chain.trace import Trace, standard_error
from chibhs.selection.search.evidences import Evidences, rough_seconds
from chibhs.selection.search.family import Family, distinct_models, quotient
from chibhs.selection.search.options import SearchOptions
from chibhs.selection.search.space import MOST_IN_A_SQUARE, Space

# A model with fewer visits may owe its place among the most visited to chance.
_LEAST_COUNTED_VISITS = 100
# The nested models that are tried start at about the terms with an inclusion probability above this.
_NEARLY_CERTAIN = 0.9
# The part of the progress bar for the chains. The rest is for the evidences of the listed models.
_CHAIN_SHARE = 0.7
# A wide search tries no model with more terms than this, unless its evidence has a closed form. Each takes minutes.
_LARGEST_TRIED = 100
_THINLY_SPREAD = (
    "The posterior is spread so thinly that no model was visited often. The models listed are the best of those "
    "tried, and others may be as good: rely on the inclusion probabilities and averages."
)


def planned_seconds(model: Model, space: Space, search: SearchOptions, seed: int) -> float:
    """Return the planned time of the main run, the tilted runs, and rough estimates of the models to be listed."""
    terms = len(space.forced)
    rough = 3 * search.top * rough_seconds(model, space.grown(np.zeros(terms), (terms + 1) // 2))
    return search_seconds(model, RunOptions(seed), terms, search.target_inclusion_se) + Chains.least_work + rough


def search_by_chain(
    runner: Runner,
    index: int,
    space: Space,
    search: SearchOptions,
    options: RunOptions,
    span: tuple[float, float],
    execution: Execution,
) -> Family:
    """Search the subsets of the runner's model number `index`. `span` is the search's part of the progress bar."""
    model, middle = runner.models[index], span[0] + _CHAIN_SHARE * (span[1] - span[0])
    rng = random_stream(options.seed, model.identity, "search")
    budget = Budget(options.max_seconds, lambda done: runner.report(span[0] + done * (middle - span[0])))
    trace = run_chains(rng, model, space, search.target_inclusion_se, budget, runner.cancellation)
    inclusion, se = trace.inclusion, trace.se
    inclusion[space.forced] = 1.0
    faults, warnings = _verdict(trace, search.target_inclusion_se, budget, runner.cancellation)
    matched = matched_factors(trace, budget, runner.cancellation)

    sample, places = trace.visits()
    visits, sizes = np.bincount(places.ravel()), np.bitwise_count(sample.packed).sum(axis=1, dtype=np.intp)
    is_wide = len(inclusion) > MOST_IN_A_SQUARE and model.r_squared_form is None
    largest = min(space.most, int(space.forced.sum()) + _LARGEST_TRIED) if is_wide else space.most
    popular = np.argsort(-visits * (sizes <= largest), kind="stable")[: 2 * search.top]
    popular = popular[(visits[popular] > 1) & (sizes[popular] <= largest)]
    median, nested = _median(space, inclusion, largest), _nested(space, inclusion, search.top, largest)
    models = _distinct(np.vstack([sample.holds(np.arange(len(inclusion)), popular), median, *nested]))
    neighbours = None
    if len(popular) and visits[popular[0]] >= _LEAST_COUNTED_VISITS and not runner.cancellation.requested:
        with runner.cancellation.on_ctrl_c():
            neighbours = Neighbours.of(trace.chains, models[0], options, budget)
    if neighbours is not None:
        is_alone = ~neighbours.covers(models)
        popular, models = popular[is_alone[: len(popular)]], models[is_alone]
    with _narrowed(runner, index, models, execution) as (own, family, terms):
        found = Evidences(own, family, models[:, terms], space.log_prior(models), options, (middle, span[1]))
        found.estimate_roughly(np.arange(len(models)))
        top = search.top if neighbours is None else neighbours.places_left(found, search.top)
        found.settle_best(top)
        # The evidence of the whole space is that of a few models over their share of the posterior.
        counted = np.flatnonzero(visits[popular] >= _LEAST_COUNTED_VISITS)
        counted = counted[np.isfinite(found.log_evidence[counted]) & ~found.is_provisional[counted]]
        if is_thin := not len(counted):
            counted = np.flatnonzero((models == (median if neighbours is None else models[0])).all(axis=1))
            found.estimate(counted[found.is_provisional[counted]])
    found.models, notes = models, [*(() if own is runner else own.notes), *[_THINLY_SPREAD] * is_thin]
    if is_thin:
        share = _tilted_share(trace, models[counted[0]], runner, options.max_seconds)
    else:
        share = _counted_share(places, popular[counted])
    if sample.weights @ (sizes > largest) > search.target_inclusion_se:
        notes.append(f"Only models of up to {largest:,} terms were tried for the list, and larger ones may be better.")
    log_total, variance, influence = _total(found, counted, share)

    draws, means = trace.chains.draws(trace.states, sample)
    return Family(
        model,
        "chain",
        len(visits),
        log_total,
        inclusion,
        1 - inclusion,
        np.bincount(sizes, sample.weights, space.most + 1).astype(float),
        [*found.listed(top, influence), *(neighbours.listed(found, search.top, influence) if neighbours else ())],
        draws,
        means,
        matched._replace(numerator_variance=matched.numerator_variance + variance),
        sample,
        log_total_variance=variance,
        variance=quotient(se, inclusion * (1 - inclusion)) ** 2,
        resolution=1 / places.size,
        reliable=not faults,
        warnings=(*faults, *warnings),
        notes=(*notes, *draws.notes),
    )


@contextmanager
def _narrowed(runner: Runner, index: int, models: Bools, execution: Execution) -> Iterator[tuple[Runner, int, Ints]]:
    """Yield a runner for these `models`, the index there of their full model, and that model's terms.

    For a wide search it has only the terms that they use, so that no plan or worker need read the whole design.
    """
    if models.shape[1] <= MOST_IN_A_SQUARE:
        yield runner, index, np.arange(models.shape[1])
        return
    terms = np.flatnonzero(models.any(axis=0))
    narrow = runner.models[index].subset(terms.tolist())
    if narrow.design.p < narrow.design.n - 1:
        check_terms(narrow)
    with Runner([narrow.sharing_products()], execution) as own:
        own.cancellation = runner.cancellation
        yield own, 0, terms


def _verdict(trace: Trace, target_se: float, budget: Budget, cancellation: Cancellation) -> tuple[list[str], list[str]]:
    """Return the reasons to distrust the errors, and then any other warnings."""
    faults, warnings = trace.chains.faults, []
    if subject := trace.disagreement(target_se):
        faults.append(
            f"The chains, which began far apart, disagree about {subject}, so the inclusion probabilities may be "
            "further out than their errors say. Allow more time, or use fewer nearly identical predictors."
        )
    if (subject or trace.se.max() > target_se) and not trace.chains.faults:
        limit = "max_seconds; raise it" if budget.stopped_by_clock else "the cap on work"
        warnings.append(f"The chain stopped at {'Ctrl-C' if cancellation.requested else limit}.")
    return faults, warnings


def _median(space: Space, inclusion: Floats, largest: int) -> Bools:
    """Return the median model. If that is too large, return the terms that stand well above the typical one."""
    size = int(np.sum(inclusion > 0.5))
    if size > largest:
        size = min(int(np.sum(inclusion > (1 + np.median(inclusion)) / 2)), largest)
    return space.grown(inclusion, size)


def _nested(space: Space, inclusion: Floats, count: int, largest: int) -> list[Bools]:
    """Return nested models of the likeliest terms, which are good guesses where visits are too few to show the best."""
    sure = int(np.sum(inclusion > _NEARLY_CERTAIN))
    # The largest model has all the prior probability of its size, or much of it, so it often leads.
    sizes = [*range(sure - 1, sure + count - 1), *[largest] * (len(inclusion) <= MOST_IN_A_SQUARE)]
    return [space.grown(inclusion, min(size, largest)) for size in sizes]


def _distinct(models: Bools) -> Bools:
    return models[np.sort(np.unique(distinct_models(models)[1], return_index=True)[1])]


def _counted_share(places: Ints, chosen: Ints) -> tuple[float, float]:
    """Return the log of the `chosen` models' share of the visits in `places`, and its standard error."""
    is_there = np.isin(places, chosen).astype(float)
    return float(np.log(is_there.mean())), float(standard_error(is_there) / is_there.mean())


def _tilted_share(trace: Trace, model: Bools, runner: Runner, max_seconds: float | None) -> tuple[float, float] | None:
    """Return the same for one model from tilted runs, or None if they were interrupted or ran out of time."""
    if not runner.cancellation.requested:
        with runner.cancellation.on_ctrl_c():
            return log_probability(trace, model, Budget(max_seconds))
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
