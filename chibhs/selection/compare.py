"""One table of evidences for a list of models."""

import math
from collections.abc import Sequence
from typing import NoReturn

from chibhs.errors import ModelError, as_numbers
from chibhs.estimators.options import RunOptions
from chibhs.model.comparability import require_comparable
from chibhs.model.model import Model
from chibhs.numerics.budget import Cancellation
from chibhs.results.records import ModelSummary, TableRecord
from chibhs.selection.running.runner import Execution, Outcome, Runner, Task
from chibhs.selection.table import build_table

# Prior probabilities that sum this nearly to 1 were meant to, and are scaled with no note.
_SUM_TOLERANCE = 1e-6
# Models tend to fail for the same few reasons, and a longer list would bury the headline.
_MOST_REASONS = 3


def compare_models(
    models: Sequence[Model],
    options: RunOptions,
    execution: Execution,
    prior_probabilities: Sequence[float] | None = None,
) -> TableRecord:
    """Estimate each model's evidence, and rank the models by posterior probability.

    A model that fails, or that Ctrl-C leaves unfinished, is a marked row. If all of them are, there is no table.
    """
    priors, notes = prepare_comparison(models, prior_probabilities)
    with Runner(models, execution) as runner:
        outcomes = runner.run([Task(index, options) for index in range(len(models))])
    if not any(outcome.estimate for outcome in outcomes):
        raise_nothing_to_show(outcomes, runner.cancellation, "No model could be estimated.")
    return build_table(
        [ModelSummary.of(model) for model in models],
        outcomes,
        priors,
        seed=options.seed,
        notes=(*notes, *runner.notes),
        interrupted=runner.cancellation.requested,
    )


def prepare_comparison(
    models: Sequence[Model], prior_probabilities: Sequence[float] | None
) -> tuple[list[float], list[str]]:
    """Refuse what cannot be compared; give prior probabilities that sum to 1, and the notes for the user."""
    if not models:
        raise ModelError("There are no models to compare. Give at least one formula, prior and likelihood.")
    require_comparable(models)
    notes = [note for model in models for note in model.notes]
    if prior_probabilities is None:
        return [1 / len(models)] * len(models), notes
    weights = _checked_weights(prior_probabilities, len(models))
    total = sum(weights)
    if abs(total - 1) > _SUM_TOLERANCE:
        notes.append(f"The prior probabilities summed to {total:g}, and were scaled to sum to 1.")
    return [weight / total for weight in weights], notes


def raise_nothing_to_show(outcomes: Sequence[Outcome], cancellation: Cancellation, headline: str) -> NoReturn:
    """End a job that has no table: with KeyboardInterrupt after Ctrl-C, and otherwise with the first few failures."""
    cancellation.raise_if_requested()
    reasons = list(dict.fromkeys(outcome.failure for outcome in outcomes if outcome.failure))
    raise ModelError(" ".join([headline, *reasons[:_MOST_REASONS]]))


def _checked_weights(given: object, count: int) -> list[float]:
    weights = as_numbers("The prior probabilities", given)
    if len(weights) != count:
        raise ModelError(f"Give one prior probability for each model of the table: {count} in all, not {len(weights)}.")
    if min(weights) < 0:
        raise ModelError(f"The prior probabilities cannot be negative, but one is {min(weights):g}.")
    if not 0 < sum(weights) < math.inf:
        raise ModelError(f"The prior probabilities sum to {sum(weights):g}. Give some that sum to 1.")
    return weights
