"""The evidence of one model, by the method asked for or the one that suits it."""

import math
from dataclasses import replace

from chibhs.errors import NumericalError
from chibhs.estimators.bridge import bridge
from chibhs.estimators.budget import Budget, Progress
from chibhs.estimators.exact import exact, has_exact_form
from chibhs.estimators.ladder import chib
from chibhs.estimators.options import RunOptions
from chibhs.estimators.result import Estimate
from chibhs.model.model import Model
from chibhs.sampling.cost import require_memory
from chibhs.sampling.environment import one_blas_thread, random_stream
from chibhs.sampling.problem import Problem

# Past this many columns the ladder's time, which grows about as p^3, is many times the bridge's.
LARGEST_LADDER = 30
_DISAGREEMENT_IN_SE = 3.5
# Raise this when a correction makes earlier sampled estimates untrustworthy, so that checkpoints drop them.
REVISION = 2


def choose_method(model: Model, options: RunOptions) -> str:
    # A g-prior has no sampler to run, and in a table it should not stop the models that have.
    if model.prior.r_squared_form is not None:
        return "exact"
    if options.method != "auto":
        return options.method
    if options.block_size is not None:
        return "chib"
    if has_exact_form(model):
        return "exact"
    return "chib" if model.design.p <= LARGEST_LADDER else "bridge"


def estimate(model: Model, options: RunOptions, progress: Progress | None = None) -> Estimate:
    """The result depends on the seed, the model and the options, and not on what else is being estimated."""
    require_memory(model, chains=1)
    method = choose_method(model, options)
    with one_blas_thread():
        if not options.verify or model.prior.r_squared_form is not None:
            return _estimate_by(method, model, options, progress)
        halves = replace(options, max_seconds=options.max_seconds and options.max_seconds / 2)
        first = _estimate_by(method, model, halves, progress and (lambda done: progress(done / 2)))
        other = "bridge" if method in ("chib", "textbook") else "chib"
        second = _estimate_by(other, model, halves, progress and (lambda done: progress((1 + done) / 2)))
    return reconcile(first, second)


def _estimate_by(method: str, model: Model, options: RunOptions, progress: Progress | None) -> Estimate:
    if method == "exact":
        result = exact(model)
    else:
        rng = random_stream(options.seed, model.identity, method, options.stream)
        estimator = bridge if method == "bridge" else chib
        result = estimator(rng, Problem(model), options, Budget(options.max_seconds, progress))
    if not math.isfinite(result.log_evidence + result.se):
        raise NumericalError(f"The evidence of {model.design.formula!r} is not finite. Check for extreme values.")
    return result


def reconcile(first: Estimate, second: Estimate) -> Estimate:
    """The first estimate, with the second beside it, and unreliable if they disagree beyond their errors."""
    checked = replace(first, verification=second)
    if not second.reliable:
        warning = f"The check by {second.method} is itself unreliable, so it verifies nothing. {second.warnings[0]}"
        return replace(checked, warnings=(*first.warnings, warning))
    gap, error = abs(first.log_evidence - second.log_evidence), math.hypot(first.se, second.se)
    if gap <= _DISAGREEMENT_IN_SE * error + 1e-4:
        return checked
    warning = (
        f"{first.method} and {second.method} disagree by {gap:.2g}, against a combined error of {error:.2g}. "
        "At least one is wrong: run again with a smaller target_se, and trust neither until they agree."
    )
    return replace(checked, reliable=False, warnings=(*first.warnings, warning))
