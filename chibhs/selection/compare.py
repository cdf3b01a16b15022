"""One table of evidences for a list of models."""

import math
from collections.abc import Sequence
from typing import NoReturn

from chibhs.errors import ModelError, as_numbers
from chibhs.estimators.budget import Cancellation
from chibhs.estimators.options import RunOptions
from chibhs.model.comparability import require_comparable
from chibhs.model.model import Model
from chibhs.results.records import ModelSummary, TableRecord
from chibhs.selection.running.runner import Execution, Outcome, Runner, Task
from chibhs.selection.table import build_table


def compare_models(
    models: Sequence[Model],
    options: RunOptions,
    execution: Execution,
    prior_probabilities: Sequence[float] | None = None,
) -> TableRecord:
    """A model that fails, or that Ctrl-C leaves unfinished, is a marked row, unless all of them are."""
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
    if abs(total - 1) > 1e-6:
        notes.append(f"The prior probabilities summed to {total:g}, and were scaled to sum to 1.")
    return [weight / total for weight in weights], notes


def raise_nothing_to_show(outcomes: Sequence[Outcome], cancellation: Cancellation, headline: str) -> NoReturn:
    cancellation.raise_if_requested()
    reasons = list(dict.fromkeys(outcome.failure for outcome in outcomes if outcome.failure))
    raise ModelError(" ".join([headline, *reasons[:3]]))


def _checked_weights(given: object, count: int) -> list[float]:
    weights = as_numbers("The prior probabilities", given)
    if len(weights) != count:
        raise ModelError(f"Give one prior probability for each model of the table: {count} in all, not {len(weights)}.")
    if min(weights) < 0:
        raise ModelError(f"The prior probabilities cannot be negative, but one is {min(weights):g}.")
    if not 0 < sum(weights) < math.inf:
        raise ModelError(f"The prior probabilities sum to {sum(weights):g}. Give some that sum to 1.")
    return weights
