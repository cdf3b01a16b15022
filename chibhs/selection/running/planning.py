"""How long work should take on one core of an ordinary machine. Plans come from sizes alone, and change no result.

They order tasks, refuse what cannot finish within `max_seconds`, and tell the user of a long job.
"""

import logging
import math
from itertools import accumulate
from typing import NamedTuple

from chibhs.data.design import Design
from chibhs.data.outline import Outline, decomposition_seconds, size_and_remedy
from chibhs.errors import LimitError
from chibhs.estimators.budget import WORK_CAP
from chibhs.estimators.collapsed import count_scales, suits_cubature
from chibhs.estimators.estimate import choose_method
from chibhs.estimators.options import RunOptions
from chibhs.model.model import Model
from chibhs.sampling.cost import factor_seconds, group_seconds, latent_seconds
from chibhs.sampling.options import FitOptions
from chibhs.sampling.posterior import check
from chibhs.sampling.posterior.draws import chain_sweeps
from chibhs.sampling.posterior.summary import CHUNK_VALUES, has_effects_in_data_units

LONG_JOB_SECONDS = 60.0
# However small `max_seconds` is, work this short is done, since a rough answer is of more use than none.
ALWAYS_ALLOWED_SECONDS = 3.0
_SECONDS_A_NOMINAL = 2.0
# Seconds, over the nominal cost of one chain's factorisation and of its latent variables. The least is that of the
# shortest warm-up and the shortest runs; the usual is that of the default error.
_LEAST_WORK, _USUAL_WORK = (700, 300), (5000, 1500)
_EVALUATIONS_A_SCALE = 200
_USUAL_SE, _USUAL_INCLUSION_SE = 0.05, 0.005
# Measured: for each draw of a parameter that is summarised, and each row of a replicate in the predictive check.
_SUMMARY_SECONDS_A_VALUE, _CHECK_SECONDS_A_VALUE = 6e-8, 2e-7
# Measured: the most arrays of that size that each holds at once, and the Python objects of one parameter's summary.
_SUMMARY_ARRAYS, _CHECK_ARRAYS, _BYTES_A_SUMMARY = 8, 16, 600

_log = logging.getLogger("chibhs")


def checking_seconds(model: Model) -> float:
    """The check that the evidence is finite: least squares, or a linear programme that looks for separation."""
    n, p = model.design.n, model.design.p
    if model.noise is not None:
        return decomposition_seconds(n, p) / 2
    may_look = model.likelihood.kind == "binomial" and not model.intercept.proper and model.prior.has_cauchy_tails
    return 6e-8 * min(n, 20 * p) * p * min(n, p) if may_look else 0.0


def _is_integrated(model: Model, options: RunOptions) -> bool:
    return options.method in ("auto", "qmc", "exact") and model.r_squared_form is None and suits_cubature(model)


def least_seconds(model: Model, options: RunOptions, columns: int | None = None) -> float:
    """Until an estimate has any answer to give, with this many of the model's columns."""
    n, p = model.design.n, model.design.p if columns is None else columns
    seconds = 1e-3 + decomposition_seconds(n, p)
    if _is_integrated(model, options):
        seconds += 0.02 + _work(model, p, (_EVALUATIONS_A_SCALE * count_scales(model), 0))
    elif choose_method(model, options) != "exact":
        seconds += _survey_seconds(n, p) + _work(model, p, _LEAST_WORK)
    return seconds * (2 if options.verify else 1)


def estimate_seconds(model: Model, options: RunOptions, columns: int | None = None) -> float:
    n, p = model.design.n, model.design.p if columns is None else columns
    least = least_seconds(model, options, p)
    if choose_method(model, options) == "exact" or _is_integrated(model, options):
        return least
    calls = (1 + p / 8) * (0.04 if model.is_default_gaussian else 0.1)
    if options.rough:
        return least + calls / 10
    # With more columns than rows, tau mixes slowly.
    usual = calls + _work(model, p, _USUAL_WORK) * min(max(p / n, 1), 8)
    # A search sets the target of a further estimate by the error that it has reached, so a small one is no harder.
    length = 1.0 if options.stream else max(0.5, (_USUAL_SE / max(options.target_se, 1e-6)) ** 2)
    length *= 2 if options.verify else 1
    return max(least, _within_limits(usual * length, options))


def search_seconds(model: Model, options: RunOptions, terms: int, target_inclusion_se: float) -> float:
    """A chain over the subsets of these terms."""
    a_term = 0.025 if model.r_squared_form is not None else 0.4
    if not model.is_default_gaussian:
        a_term *= 1 + model.design.n / 600
    a_term += _work(model, 0, (_USUAL_WORK[0] * len(model.design.groups), 0))
    return _within_limits(a_term * terms * (_USUAL_INCLUSION_SE / max(target_inclusion_se, 1e-6)) ** 2, options)


class FitStages(NamedTuple):
    """The seconds of each stage of a fit, in their order."""

    sampling: float
    slope_summaries: float
    effect_summaries: float
    check: float

    @property
    def ends(self) -> list[float]:
        """The fraction of the fit that is done after each stage but the last."""
        return [seconds / sum(self) for seconds in accumulate(self[:-1])]


def fit_stages(model: Model, options: FitOptions) -> FitStages:
    design, a_column = model.design, _SUMMARY_SECONDS_A_VALUE * options.draws
    checking = check.REPLICATES * min(design.n, check.MOST_ROWS) * (_CHECK_SECONDS_A_VALUE + 1e-9 * design.p)
    return FitStages(_sampling_seconds(model, options), a_column * design.p, a_column * design.effect_count, checking)


def fit_seconds(model: Model, options: FitOptions) -> float:
    return sum(fit_stages(model, options))


def fit_bytes(model: Model, options: FitOptions) -> float:
    """What a fit holds beside its chains: the draws, any copy in the data's units, the summaries and work space."""
    design = model.design
    columns = design.p + design.effect_count + 3
    copied = columns - (design.effect_count if has_effects_in_data_units(design) else 0)
    checking = 8.0 * check.REPLICATES * (_CHECK_ARRAYS * min(design.n, check.MOST_ROWS) + design.effect_count)
    summarising = 8.0 * _SUMMARY_ARRAYS * min(options.draws * columns, max(CHUNK_VALUES, options.draws))
    return 8.0 * options.draws * (columns + copied) + _BYTES_A_SUMMARY * columns + max(checking, summarising)


def _sampling_seconds(model: Model, options: FitOptions) -> float:
    n, p = model.design.n, model.design.p
    if model.r_squared_form is not None:
        return decomposition_seconds(n, p)
    sweep = 2e-5 + 2e-7 * p + 2e-8 * model.design.effect_count
    sweep += _work(model, p, (2 + len(model.design.groups) if options.sampler == "auto" else 1, 1))
    return (
        decomposition_seconds(n, p) + _survey_seconds(n, p) + _SECONDS_A_NOMINAL * chain_sweeps(model, options) * sweep
    )


def _survey_seconds(rows: int, columns: int) -> float:
    """The survey for modes sets every column against every other."""
    return columns**2 * (1e-8 + 1e-10 * min(rows, columns))


def _work(model: Model, columns: int, counts: tuple[int, int]) -> float:
    factors = factor_seconds(model.design.n, columns + 1) + group_seconds(model)
    return counts[0] * factors + counts[1] * latent_seconds(model, columns + 1)


def _within_limits(seconds: float, options: RunOptions) -> float:
    return min(seconds, _SECONDS_A_NOMINAL * WORK_CAP, options.max_seconds or math.inf)


def require_time(seconds: float, max_seconds: float | None, subject: Outline | Design) -> None:
    """Refuse work that comes before any answer, and that would outlast `max_seconds`."""
    if max_seconds is None or seconds <= max(max_seconds, ALWAYS_ALLOWED_SECONDS):
        return
    if isinstance(subject, Outline):
        size, remedy = size_and_remedy(subject.design, subject.terms, subject.widest)
    else:
        widest = max(((term.name, term.width) for term in subject.terms), key=lambda term: term[1], default=("", 0))
        size, remedy = size_and_remedy(subject, len(subject.terms), widest)
    raise LimitError(
        f"This model has {size}. Setting it up would take about {_duration(seconds)}, before there is any answer, "
        f"and max_seconds leaves {max_seconds:.3g}. Raise max_seconds, or {remedy}."
    )


class LongJobNotice:
    """Tells the user of the first plan that is over a minute. The `chibhs` logger goes to standard error."""

    def __init__(self) -> None:
        self._given = False

    def __call__(self, seconds: float) -> None:
        if seconds > LONG_JOB_SECONDS and not self._given:
            self._given = True
            _log.warning("This job is planned to take about %s on one core. Ctrl-C stops it.", _duration(seconds))


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 1.5 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.0f} seconds"
