"""A search over subsets of terms: it checks the space, picks a strategy for each family, and joins their results.

A family is the subsets of one full model, which has one prior and one likelihood.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from chibhs.arrays import Floats, centred, sum_by_term
from chibhs.errors import LimitError, ModelError, listed
from chibhs.estimators.estimate import Plan
from chibhs.estimators.options import RunOptions
from chibhs.model.build import check_terms
from chibhs.model.comparability import require_comparable
from chibhs.model.dependence import Dependence, unit_columns
from chibhs.model.model import Model
from chibhs.results.records import SearchRecord
from chibhs.sampling.algebra.least_squares import LeastSquares
from chibhs.sampling.environment import one_blas_thread
from chibhs.sampling.posterior.draws import Draws
from chibhs.selection.running.runner import Execution, Runner
from chibhs.selection.search.chain.choice import obstacle, require_a_chain
from chibhs.selection.search.chain.run import planned_seconds, search_by_chain
from chibhs.selection.search.enumeration import can_share_a_chain, enumerate_subsets, is_each_integrated
from chibhs.selection.search.family import Family, indices
from chibhs.selection.search.g_chunks import can_double
from chibhs.selection.search.g_enumeration import enumerate_g
from chibhs.selection.search.options import SearchOptions
from chibhs.selection.search.space import MOST_IN_A_SQUARE, Space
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
# A wide search checks the smallest models of only this many terms, which are those that come nearest to an exact fit.
_MOST_CHECKED = 20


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
    search, notes = _within_the_rows(full_models, search)
    space = Space(full_models[0].design.terms, search, _indispensable(full_models[0]))
    with one_blas_thread():
        models = list({model.identity: model for model in full_models}.values())
        is_wide = len(space.forced) > MOST_IN_A_SQUARE
        for model in models if is_wide else ():
            _require_no_square(model, space, search.strategy)
        dependences = [_checked_dependence(model, space) for model in models]
        for model in models:
            if options.method == "exact":
                Plan(model, options).require_an_estimator()
        squares = [LeastSquares(model) if model.r_squared_form and not is_wide else None for model in models]
        enumerates = [
            not is_wide and _enumerates(*family, space, search.strategy)
            for family in zip(models, squares, dependences, strict=True)
        ]
        # An enumeration under a g-prior works from its `squares` alone.
        models = [
            model if is_wide or (is_enumerated and own_squares) else model.sharing_products()
            for model, own_squares, is_enumerated in zip(models, squares, enumerates, strict=True)
        ]
        families: list[Family] = []
        with Runner(models, execution) as runner, runner.cancellation.on_ctrl_c():
            for index, is_enumerated in enumerate(enumerates):
                if not runner.cancellation.requested:
                    families.append(
                        _search_family(runner, index, squares[index], is_enumerated, space, search, options, execution)
                    )
            runner.report(1.0)
        if not families:
            runner.cancellation.raise_if_requested()

        warnings = []
        if unseen := [f"{model.prior} with {model.likelihood}" for model in models[len(families) :]]:
            warnings.append(f"Ctrl-C came before {'; '.join(unseen)}, which the probabilities leave out.")
        joint = Joint(families, space, runner.cancellation.requested)
        record = joint.record(search, options.seed, (*models[0].notes, *notes, *space.notes, *runner.notes), warnings)
    return Found(record, joint.mixture)


def _within_the_rows(models: Sequence[Model], search: SearchOptions) -> tuple[SearchOptions, list[str]]:
    """Set `max_terms`, with a note, if it was not given and a g-prior has columns enough to fit any response.

    The limit is half of what the rows allow, since a model near that size fits nearly anything too.
    """
    design = models[0].design
    if search.max_terms is not None or not any(model.r_squared_form and model.is_saturated for model in models):
        return search, []
    most = int(np.searchsorted(np.cumsum(np.sort(design.widths)[::-1]), (design.n - 1) / 2, side="right"))
    if most <= len(search.always):
        return search, []
    note = (
        f"Under a g-prior, {design.p:,} columns would fit any {design.n:,} rows, so the models have at most {most:,} "
        "terms. Set max_terms for another limit."
    )
    return replace(search, max_terms=most), [note]


def _require_no_square(model: Model, space: Space, strategy: str) -> None:
    """Refuse a wide search that only a route with a square table of the terms could serve."""
    if strategy == "enumeration":
        raise LimitError(
            f"An enumeration takes at most {MOST_IN_A_SQUARE:,} terms, and this search has {len(space.forced):,}. "
            "Use strategy='chain'."
        )
    require_a_chain(model, space)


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
    execution: Execution,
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
    return search_by_chain(*arguments, execution)


def _checked_dependence(model: Model, space: Space) -> Dependence | None:
    """Check that the subsets' evidences are finite, and return any linear dependence among their columns.

    One infinite evidence would take all the probability, so it stops the whole search.
    """
    found = None
    for subset in _subsets_to_check(model, space):
        check_terms(subset)
        if len(space.forced) <= MOST_IN_A_SQUARE:
            found = found or subset.dependence
    return found


def _subsets_to_check(model: Model, space: Space) -> Iterator[Model]:
    design = model.design
    if design.p < design.n - 1 or space.most == len(design.terms):
        yield model
    if design.p < design.n - 1:
        return
    # So many columns fit anything. Try each term in its smallest model, and the widest model.
    terms = space.free
    if len(design.terms) > MOST_IN_A_SQUARE:
        terms = terms[np.argsort(-_explained(model, space)[terms], kind="stable")[:_MOST_CHECKED]]
    for term in terms:
        smallest = space.forced | space.with_needs(np.arange(len(design.terms)) == term)
        if smallest.sum() <= space.most:
            yield model.subset(indices(smallest))
    yield model.subset(indices(space.grown(design.widths.astype(float), space.most)))


def _explained(model: Model, space: Space) -> Floats:
    """Return how much of the response each term explains beside the forced ones, column by column."""
    design, unit = model.design, unit_columns(model.design)[0]
    response = design.weighted(centred(model.linear_response - design.offset, design.weights))
    basis = np.linalg.qr(unit[:, np.repeat(space.forced, design.widths)])[0]
    left = np.maximum(1 - np.sum((basis.T @ unit) ** 2, axis=0), np.finfo(float).eps)
    explained: Floats = sum_by_term(
        ((response - basis @ (basis.T @ response)) @ unit)[None] ** 2 / left, design.widths
    )[0]
    return explained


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
    is_unchained = squares is not None and obstacle(model, space) is not None
    if is_unchained and dependence is not None and not (is_chosen and space.count <= limit):
        raise LimitError(
            f"The columns of {listed(dependence.terms)} are linearly dependent, so no chain can search them under "
            f"{model.prior} beside terms of several columns. Leave out {dependence.last!r} and any other that the rest "
            f"determine, or use strategy='enumeration', which takes up to {limit:,} models; there are "
            f"{space.written_count}."
        )
    if strategy == "enumeration" and space.count > limit:
        raise LimitError(
            f"There are {space.written_count} models, and at most {limit:,} can be enumerated under {model.prior}. "
            "Use strategy='chain', or narrow the space with max_terms or always."
        )
    return is_chosen


def _require_one_by_one(model: Model, space: Space, strategy: str) -> None:
    cause = "A condition" if model.region else f"Beside group terms or other priors, {model.prior.name}"
    no_chain = f"{cause} gives each subset a prior of its own, so no chain can search them."
    if space.count > _MOST_ONE_BY_ONE:
        raise LimitError(
            f"{no_chain} At most {_MOST_ONE_BY_ONE:,} can be enumerated, and there are {space.written_count}. "
            "Use strategy='auto', and narrow the space with max_terms or always."
        )
    if strategy == "chain":
        raise LimitError(f"{no_chain} Use strategy='auto'.")
