"""A search, from the full models to its record."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from chibhs.errors import LimitError, ModelError
from chibhs.estimators.exact import require_exact_form
from chibhs.estimators.options import RunOptions
from chibhs.model.build import check_terms
from chibhs.model.comparability import require_comparable
from chibhs.model.model import Model
from chibhs.results.records import SearchRecord
from chibhs.sampling.algebra.least_squares import LeastSquares
from chibhs.sampling.environment import one_blas_thread
from chibhs.sampling.posterior.draws import Draws
from chibhs.selection.running.runner import Execution, Runner
from chibhs.selection.search.chain.run import planned_seconds, search_by_chain
from chibhs.selection.search.enumeration import enumerate_subsets
from chibhs.selection.search.family import Family, indices
from chibhs.selection.search.g_chunks import can_double
from chibhs.selection.search.g_enumeration import enumerate_g
from chibhs.selection.search.options import SearchOptions
from chibhs.selection.search.space import Space
from chibhs.selection.search.summary import Joint

# The most models that `auto` enumerates, and the most that can be asked for.
_G_BY_DOUBLING = (2**26, 2**34)
_G_BY_LISTING = (2**21, 2**28)
# Under any other prior `auto` goes by the planned work, up to the same limit.
_BY_SAMPLING = (2**17, 2**17)


@dataclass(frozen=True, eq=False)
class Found:
    """`mixture` pairs draws with weights, and covers the whole posterior over models."""

    record: SearchRecord
    mixture: list[tuple[Draws, float]]


def run_search(full_models: Sequence[Model], search: SearchOptions, options: RunOptions, execution: Execution) -> Found:
    require_comparable(full_models)
    if not full_models[0].design.terms:
        raise ModelError("There are no terms to search over. Give a formula with some, such as 'y ~ .'.")
    space = Space(full_models[0].design.terms, search)
    with one_blas_thread():
        models = list({model.identity: model for model in full_models}.values())
        for model in models:
            _require_finite_subsets(model, space)
            if options.method == "exact":
                require_exact_form(model)
        squares = [LeastSquares(model) if model.prior.r_squared_form else None for model in models]
        enumerates = [_enumerates(*family, space, search.strategy) for family in zip(models, squares, strict=True)]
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
        allowance = planned_seconds(model, space, search, options.seed) if search.strategy == "auto" else math.inf
        if (family := enumerate_subsets(*arguments, allowance)) is not None:
            return family
    return search_by_chain(*arguments)


def _require_finite_subsets(model: Model, space: Space) -> None:
    """One infinite evidence would take all the probability, so it stops the whole search."""
    design = model.design
    if design.p < design.n - 1 or space.most == len(design.terms):
        check_terms(model)
    if design.p < design.n - 1:
        return
    # So many columns fit anything. Try each term in its smallest model, and the widest model.
    for term in space.free:
        smallest = space.forced | space.needs[term] | (np.arange(len(design.terms)) == term)
        if smallest.sum() <= space.most:
            check_terms(model.subset(indices(smallest)))
    check_terms(model.subset(indices(space.grown(design.widths.astype(float), space.most))))


def _enumerates(model: Model, squares: LeastSquares | None, space: Space, strategy: str) -> bool:
    if squares is not None:
        automatic, limit = _G_BY_DOUBLING if can_double(space, squares) else _G_BY_LISTING
    else:
        automatic, limit = _BY_SAMPLING
    if strategy == "enumeration" and space.count > limit:
        raise LimitError(
            f"There are {space.count:.3g} models, and at most {limit:,} can be enumerated under {model.prior}. "
            "Use strategy='chain', or narrow the space with max_terms or always."
        )
    return strategy == "enumeration" or (strategy == "auto" and space.count <= automatic)
