"""A search over subsets of terms: it checks the space, picks a strategy for each family, and joins their results.

A family is the subsets of one full model, which has one prior and one likelihood.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from chibhs.errors import LimitError, ModelError, listed
from chibhs.estimators.estimate import Plan
from chibhs.estimators.options import RunOptions
from chibhs.model.build import check_terms
from chibhs.model.comparability import require_comparable
from chibhs.model.dependence import Dependence
from chibhs.model.model import Model
from chibhs.results.records import SearchRecord
from chibhs.sampling.algebra.least_squares import LeastSquares
from chibhs.sampling.environment import one_blas_thread
from chibhs.sampling.posterior.draws import Draws
from chibhs.selection.running.runner import Execution, Runner
from chibhs.selection.search.chain.run import planned_seconds, search_by_chain
from chibhs.selection.search.enumeration import can_share_a_chain, enumerate_subsets, is_each_integrated
from chibhs.selection.search.family import Family, indices
from chibhs.selection.search.g_chunks import can_double
from chibhs.selection.search.g_enumeration import enumerate_g
from chibhs.selection.search.options import SearchOptions
from chibhs.selection.search.space import Space
from chibhs.selection.search.summary import Joint

# Each pair is the most models that `auto` enumerates, and the most that can be asked for. Under a g-prior the limits
# are highest where the subsets can share their work by doubling.
_G_BY_DOUBLING = (2**26, 2**34)
# Where they cannot, each subset is factorised alone, which is slower.
_G_BY_LISTING = (2**21, 2**28)
# Under any other prior `auto` goes by the planned work, up to the same limit.
_BY_SAMPLING = (2**17, 2**17)
# The limit where every subset has a prior of its own, and so needs a whole estimate.
_MOST_ONE_BY_ONE = 2**13


@dataclass(frozen=True, eq=False)
class Found:
    """A search's record, and a `mixture` of draws with their weights that covers the whole posterior over models."""

    record: SearchRecord
    mixture: list[tuple[Draws, float]]


def run_search(full_models: Sequence[Model], search: SearchOptions, options: RunOptions, execution: Execution) -> Found:
    """Search the subsets of each of the `full_models`, which share their data and terms.

    After Ctrl-C the result holds the families that were reached, with a warning about the others.
    """
    require_comparable(full_models)
    if not full_models[0].design.terms:
        raise ModelError("There are no terms to search over. Give a formula with some, such as 'y ~ .'.")
    space = Space(full_models[0].design.terms, search, _indispensable(full_models[0]))
    with one_blas_thread():
        models = list({model.identity: model for model in full_models}.values())
        dependences = [_checked_dependence(model, space) for model in models]
        for model in models:
            if options.method == "exact":
                Plan(model, options).require_an_estimator()
        squares = [LeastSquares(model) if model.r_squared_form else None for model in models]
        enumerates = [
            _enumerates(*family, space, search.strategy) for family in zip(models, squares, dependences, strict=True)
        ]
        # An enumeration under a g-prior works from its `squares` alone.
        models = [
            model if is_enumerated and own_squares else model.sharing_products()
            for model, own_squares, is_enumerated in zip(models, squares, enumerates, strict=True)
        ]
        families: list[Family] = []
        with Runner(models, execution) as runner, runner.cancellation.on_ctrl_c():
            for index, is_enumerated in enumerate(enumerates):
                if not runner.cancellation.requested:
                    families.append(
                        _search_family(runner, index, squares[index], is_enumerated, space, search, options)
                    )
            runner.report(1.0)
        if not families:
            runner.cancellation.raise_if_requested()

        warnings = []
        if unseen := [f"{model.prior} with {model.likelihood}" for model in models[len(families) :]]:
            warnings.append(f"Ctrl-C came before {'; '.join(unseen)}, which the probabilities leave out.")
        joint = Joint(families, space, runner.cancellation.requested)
        record = joint.record(search, options.seed, (*models[0].notes, *space.notes, *runner.notes), warnings)
    return Found(record, joint.mixture)


def _indispensable(model: Model) -> list[int]:
    """Return the terms that every subset must keep: those with a flat prior, and those that a condition names."""
    condition, flat = model.design.condition, model.flat_terms
    named = () if condition is None else condition.on_terms
    return [index for index, term in enumerate(model.design.terms) if index in flat or term.name in named]


def _search_family(
    runner: Runner,
    index: int,
    squares: LeastSquares | None,
    is_enumerated: bool,
    space: Space,
    search: SearchOptions,
    options: RunOptions,
) -> Family:
    model, count = runner.models[index], len(runner.models)
    if is_enumerated and squares is not None:
        return enumerate_g(
            model,
            squares,
            space,
            search.top,
            options.seed,
            lambda done: runner.report((index + done) / count),
            runner.cancellation,
        )
    arguments = (runner, index, space, search, options, (index / count, (index + 1) / count))
    if is_enumerated:
        has_choice = (
            search.strategy == "auto" and can_share_a_chain(model) and not is_each_integrated(model, space, options)
        )
        allowance = planned_seconds(model, space, search, options.seed) if has_choice else math.inf
        if (family := enumerate_subsets(*arguments, allowance)) is not None:
            return family
    return search_by_chain(*arguments)


def _checked_dependence(model: Model, space: Space) -> Dependence | None:
    """Check that the subsets' evidences are finite, and return any linear dependence among their columns.

    One infinite evidence would take all the probability, so it stops the whole search.
    """
    found = None
    for subset in _subsets_to_check(model, space):
        check_terms(subset)
        found = found or subset.dependence
    return found


def _subsets_to_check(model: Model, space: Space) -> Iterator[Model]:
    design = model.design
    if design.p < design.n - 1 or space.most == len(design.terms):
        yield model
    if design.p < design.n - 1:
        return
    # So many columns fit anything. Try each term in its smallest model, and the widest model.
    for term in space.free:
        smallest = space.forced | space.needs[term] | (np.arange(len(design.terms)) == term)
        if smallest.sum() <= space.most:
            yield model.subset(indices(smallest))
    yield model.subset(indices(space.grown(design.widths.astype(float), space.most)))


def _enumerates(
    model: Model, squares: LeastSquares | None, dependence: Dependence | None, space: Space, strategy: str
) -> bool:
    """Say whether to try enumeration, and raise an error if the strategy cannot serve this family."""
    if not can_share_a_chain(model):
        _require_one_by_one(model, space, strategy)
        return True
    if squares is not None:
        automatic, limit = _G_BY_DOUBLING if can_double(space, squares) else _G_BY_LISTING
    else:
        automatic, limit = _BY_SAMPLING
    is_chosen = strategy == "enumeration" or (strategy == "auto" and space.count <= automatic)
    if squares is not None and dependence is not None and not (is_chosen and space.count <= limit):
        raise LimitError(
            f"The columns of {listed(dependence.terms)} are linearly dependent, so no chain can search them under "
            f"{model.prior}. Leave out {dependence.last!r} and any other that the rest determine, or use "
            f"strategy='enumeration', which takes up to {limit:,} models; there are {space.count:,.0f}."
        )
    if strategy == "enumeration" and space.count > limit:
        raise LimitError(
            f"There are {space.count:.3g} models, and at most {limit:,} can be enumerated under {model.prior}. "
            "Use strategy='chain', or narrow the space with max_terms or always."
        )
    return is_chosen


def _require_one_by_one(model: Model, space: Space, strategy: str) -> None:
    cause = "A condition" if model.region else f"Beside group terms or other priors, {model.prior.name}"
    no_chain = f"{cause} gives each subset a prior of its own, so no chain can search them."
    if space.count > _MOST_ONE_BY_ONE:
        raise LimitError(
            f"{no_chain} At most {_MOST_ONE_BY_ONE:,} can be enumerated, and there are {space.count:,.0f}. "
            "Use strategy='auto', and narrow the space with max_terms or always."
        )
    if strategy == "chain":
        raise LimitError(f"{no_chain} Use strategy='auto'.")
