"""One model to estimate, and what came of it. This is all that a worker needs to import."""

import time
from collections.abc import Sequence
from dataclasses import dataclass

from chibhs.errors import ChibhsError
from chibhs.estimators.budget import WORK_CAP, Progress
from chibhs.estimators.estimate import choose_method, estimate
from chibhs.estimators.options import RunOptions
from chibhs.estimators.result import Estimate
from chibhs.model.build import check_terms
from chibhs.model.model import Model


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
            if task.check:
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
    """A guess from sizes alone. It only orders and groups tasks, and the clock corrects its scale."""
    design, options = model.design, task.options
    p = design.p if task.terms is None else sum(design.terms[index].width for index in task.terms)
    setting_up = 1e-3 + 1e-9 * design.n * p * min(p, design.n)
    if choose_method(model, options) == "exact":
        return setting_up
    sweep = (1 + p / 8) ** 2 * (1 if model.is_default_gaussian else 2 + design.n / 100)
    if options.rough:
        return setting_up + 3e-3 * sweep
    length = (0.5 + (0.05 / max(options.target_se, 1e-6)) ** 2) * (2 if options.verify else 1)
    return setting_up + min(0.03 * sweep * length, options.max_seconds or WORK_CAP)
