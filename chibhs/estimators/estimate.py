"""The evidence of one model, by the method asked for or the one that suits it."""

import copy
import math
from dataclasses import replace

import numpy as np

from chibhs.errors import NumericalError
from chibhs.estimators.bridge import Bridge
from chibhs.estimators.budget import Budget, Progress
from chibhs.estimators.collapsed import collapsed_evidence, require_collapsible, suits_cubature
from chibhs.estimators.cubature import Integral
from chibhs.estimators.exact import exact, has_exact_form, require_exact_form
from chibhs.estimators.importance import importance
from chibhs.estimators.ladder import Ladder
from chibhs.estimators.options import RunOptions
from chibhs.estimators.pilot import explore
from chibhs.estimators.refine import Estimator, faults_of_bound
from chibhs.estimators.region_prior import log_prior_probability
from chibhs.estimators.result import Estimate, Ordinate
from chibhs.estimators.textbook import Textbook, require_textbook_form
from chibhs.model.model import Model
from chibhs.sampling.cost import require_memory
from chibhs.sampling.environment import one_blas_thread, random_stream
from chibhs.sampling.modes.bound import surveyed_bound
from chibhs.sampling.problem import Problem

# "auto" takes Chib's method if it plans under about a real second, or under this many times the bridge's work.
_QUICK_WORK, _MOST_WORK_RATIO = 0.45, 2.5
# With very many columns, or far more than rows, the ladder is never the choice, and even planning it is costly.
_COLUMNS_A_ROW, _FEW_COLUMNS, _MOST_COLUMNS = 2, 100, 2000
_ESTIMATORS: dict[str, type[Estimator]] = {"chib": Ladder, "bridge": Bridge, "textbook": Textbook}
_METHOD_CHECKS = {"exact": require_exact_form, "qmc": require_collapsible, "textbook": require_textbook_form}
_DISAGREEMENT_IN_SE = 3.5
# The errors that a region's prior probability and the rest of the evidence may have, as shares of the target.
_REGION_SHARE, _REST_SHARE = 0.1, 0.99
# Raise this when a correction makes earlier sampled estimates untrustworthy, so that checkpoints drop them.
REVISION = 3


def _can_be_sampled(model: Model) -> bool:
    """A g-prior has no sampler to run, nor has a bare `y ~ 0`. In a table they should not stop the models that have."""
    return model.r_squared_form is None and (model.design.has_intercept or bool(model.design.groups))


def choose_method(model: Model, options: RunOptions) -> str:
    """As far as the model and the options decide it. "auto" is left for the pilot run to decide."""
    if not _can_be_sampled(model):
        return "exact"
    if options.method != "auto":
        return options.method
    if options.block_size is not None:
        return "chib"
    return "exact" if has_exact_form(model) else "auto"


def estimate(model: Model, options: RunOptions, progress: Progress | None = None) -> Estimate:
    """The result depends on the seed, the model and the options, and not on what else is being estimated."""
    require_memory(model, chains=1)
    method = choose_method(model, options)
    with one_blas_thread():
        if not options.verify or not _can_be_sampled(model):
            return _estimate_by(method, model, options, progress)
        halves = replace(options, max_seconds=options.max_seconds and options.max_seconds / 2)
        first = _estimate_by(method, model, halves, progress and (lambda done: progress(done / 2)))
        other = "bridge" if first.method in ("chib", "textbook") else "chib"
        apart = replace(halves, stream=f"{options.stream} verify")
        second = _estimate_by(other, model, apart, progress and (lambda done: progress((1 + done) / 2)))
    return reconcile(first, second)


def _estimate_by(method: str, model: Model, options: RunOptions, progress: Progress | None) -> Estimate:
    _METHOD_CHECKS.get(method, lambda model: None)(model)
    if method == "exact" and has_exact_form(model):
        result = exact(model)
    elif model.region is None:
        result = _sample(method, Problem(model), options, progress)
    else:
        result = _hypothesis(method, Problem(model), options, progress)
    if not math.isfinite(result.log_evidence + result.se):
        raise NumericalError(f"The evidence of {model.design.formula!r} is not finite. Check for extreme values.")
    return result


def _hypothesis(method: str, problem: Problem, options: RunOptions, progress: Progress | None) -> Estimate:
    """The estimators integrate over the region, and its prior probability then renormalises the prior."""
    rng = random_stream(options.seed, problem.model.identity, "region", options.stream)
    prior = log_prior_probability(rng, problem, _REGION_SHARE * options.target_se)
    found = _sample(method, problem, replace(options, target_se=_REST_SHARE * options.target_se), progress)
    ordinates = found.ordinates and (*found.ordinates, Ordinate("prior", "region", -prior.log_value, prior.se))
    doubts = (f"The prior probability of the condition is in doubt. {prior.doubt}",) if prior.doubt else ()
    return replace(
        found,
        log_evidence=found.log_evidence - prior.log_value,
        se=math.hypot(found.se, prior.se),
        method="qmc" if found.method == "exact" and prior.diagnostics is not None else found.method,
        reliable=found.reliable and not doubts,
        warnings=(*found.warnings, *doubts),
        ordinates=ordinates,
    )


def _from_cubature(found: Integral, lower_bound: float, options: RunOptions, budget: Budget) -> Estimate:
    warnings = [f"{found.doubt} Use method='bridge'."] if found.doubt else []
    if found.se > options.target_se and not found.doubt:
        warnings.append(budget.shortfall(found.se, options.target_se))
    method = "exact" if found.diagnostics is None else "qmc"
    result = Estimate(found.log_value, found.se, method, diagnostics=found.diagnostics)
    faults = faults_of_bound(result, lower_bound)
    return replace(result, reliable=not (found.doubt or faults), warnings=(*faults, *warnings))


def _sample(method: str, problem: Problem, options: RunOptions, progress: Progress | None) -> Estimate:
    """Each estimator has its own stream and count of work, so "auto" gives the digits of the one that it takes."""
    model, budget = problem.model, Budget(options.max_seconds, progress)

    def stream(name: str) -> np.random.Generator:
        return random_stream(options.seed, model.identity, name, options.stream)

    def begin(name: str) -> Estimator:
        return _ESTIMATORS[name](stream(name), pilot, options, copy.copy(budget))

    is_free_to_choose = method in ("auto", "importance") or options.rough
    if method in ("exact", "qmc") or (is_free_to_choose and suits_cubature(model)):
        integral = collapsed_evidence(stream("qmc"), problem, method, options.target_se, budget)
        if not (integral.doubt and is_free_to_choose):
            # A survey costs about as much as the cubature, which has climbed for itself.
            bound = surveyed_bound(stream("bound"), problem) if options.verify else -math.inf
            return _from_cubature(integral, bound, options, budget)
    if method == "importance":
        if (found := importance(stream(method), problem, options, budget)) is not None:
            return found
        method = "bridge"
    pilot = explore(stream("pilot"), problem, budget, options.rough)
    if method != "auto":
        return begin(method).finish()
    if options.rough or model.design.p > np.clip(_COLUMNS_A_ROW * model.design.n, _FEW_COLUMNS, _MOST_COLUMNS):
        return begin("bridge").finish()
    ladder = begin("chib")
    if ladder.fits_within(_QUICK_WORK):
        return ladder.finish()
    bridge = begin("bridge")
    # With more columns than rows the reduced runs mix slowly, and their first draws plan too little.
    if model.design.p > model.design.n:
        return bridge.finish()
    sunk = bridge.budget.spent - budget.spent
    allowed = min(_MOST_WORK_RATIO * bridge.planned_work() - sunk, ladder.budget.spent + ladder.budget.remaining / 2)
    return (ladder if ladder.fits_within(allowed) else bridge).finish()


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
