"""One model to estimate, and what came of it. This is all that a worker needs to import."""

import time
from collections.abc import Sequence
from dataclasses import dataclass

from chibhs.errors import ChibhsError
from chibhs.estimators.budget import Progress
from chibhs.estimators.estimate import estimate
from chibhs.estimators.options import RunOptions
from chibhs.estimators.result import Estimate
from chibhs.model.build import check_terms
from chibhs.model.model import Model
from chibhs.selection.running.planning import estimate_seconds, least_seconds, require_time


@dataclass(frozen=True)
class Task:
    """`model` is an index into the runner's models, and `terms` a subset of that model's terms.

    Without `check`, the subset is known to have a finite evidence.
    """

    model: int
    options: RunOptions
    terms: tuple[int, ...] | None = None
    check: bool = True


@dataclass(frozen=True)
class Outcome:
    """An estimate, or else the reason that there is none."""

    estimate: Estimate | None
    failure: str | None = None


UNFINISHED = Outcome(None, "Interrupted before it finished.")

# An outcome, and the seconds that it took.
Timed = tuple[Outcome, float]


def perform(models: Sequence[Model], task: Task, progress: Progress | None = None) -> Timed:
    """Whatever goes wrong with one model becomes its outcome, so that the others are not lost."""
    started, model = time.monotonic(), models[task.model]
    try:
        if task.terms is not None:
            model = model.subset(task.terms)
        require_time(least_seconds(model, task.options), task.options.max_seconds, model.design)
        if task.terms is not None and task.check:
            check_terms(model)
        outcome = Outcome(estimate(model, task.options, progress))
    except Exception as error:
        outcome = Outcome(None, reason(error))
    return outcome, time.monotonic() - started


def reason(error: BaseException) -> str:
    if isinstance(error, ChibhsError):
        return str(error)
    return ": ".join(filter(None, [type(error).__name__, " ".join(str(error).split())[:300]]))


def guess_seconds(model: Model, task: Task) -> float:
    terms = model.design.terms
    columns = None if task.terms is None else sum(terms[index].width for index in task.terms)
    return estimate_seconds(model, task.options, columns)
