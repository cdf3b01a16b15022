"""How long work should take on one core of an ordinary machine. Plans come from sizes alone, and change no result.

They order tasks, refuse what cannot finish within `max_seconds`, and tell the user of a long job.
"""

import logging
from itertools import accumulate
from typing import NamedTuple

from chibhs.data.design import Design
from chibhs.data.outline import Outline, decomposition_seconds, size_and_remedy
from chibhs.errors import LimitError
from chibhs.estimators.options import RunOptions
from chibhs.estimators.refine import USUAL_WORK
from chibhs.model.model import Model
from chibhs.numerics.budget import SECONDS_A_NOMINAL, within_limits
from chibhs.sampling.cost import survey_seconds, work_seconds
from chibhs.sampling.options import FitOptions
from chibhs.sampling.posterior import check
from chibhs.sampling.posterior.draws import chain_sweeps, uses_surrogate
from chibhs.sampling.posterior.summary import CHUNK_VALUES, has_effects_in_data_units

# A job that is planned to take longer than this is announced, so that the user can stop it.
LONG_JOB_SECONDS = 60.0
# However small `max_seconds` is, work this short is done, since a rough answer is of more use than none.
ALWAYS_ALLOWED_SECONDS = 3.0
# The default target, at which the seconds for each term of a search are given.
_USUAL_INCLUSION_SE = 0.005
# Measured, for each cell of a wide design that is searched for an exact fit.
_CHECKING_SECONDS_A_CELL = 2e-8
# A g-prior search of more terms than this is planned for the informed chains.
_FEW_TERMS = 1000
# Measured: a subset's maximum takes this share of the time of a whole evidence over many rows.
_SHARE_FOR_A_MAXIMUM = 0.125
# Measured, for each draw of a parameter that is summarised.
_SUMMARY_SECONDS_A_VALUE = 6e-8
# Measured, for each row of a replicate in the predictive check.
_CHECK_SECONDS_A_VALUE = 2e-7
# Measured: the most arrays the size of a chunk of draws that the summaries hold at once.
_SUMMARY_ARRAYS = 8
# Measured: the most arrays the size of all the replicates that the predictive check holds at once.
_CHECK_ARRAYS = 24
# Measured: the Python objects of one parameter's summary.
_BYTES_A_SUMMARY = 600

_log = logging.getLogger("chibhs")


def checking_seconds(model: Model) -> float:
    """Return the time to check that the evidence is finite, by least squares or a linear programme for separation."""
    n, p = model.design.n, model.design.p
    if model.noise is not None:
        # Past twice as many columns as rows, a sample of them shows the rank, and the rest is passes over the cells.
        return decomposition_seconds(n, min(p, 2 * n)) / 2 + _CHECKING_SECONDS_A_CELL * n * max(p - 2 * n, 0)
    may_look = model.likelihood.link_sd is not None and not model.intercept.proper and model.prior.has_cauchy_tails
    return 6e-8 * min(n, 20 * p) * p * min(n, p) if may_look else 0.0


def search_seconds(model: Model, options: RunOptions, terms: int, target_inclusion_se: float) -> float:
    """Return the time of a chain over the subsets of so many `terms`. It grows as 1 / `target_inclusion_se`^2."""
    a_term = 0.025 if model.r_squared_form is not None else 0.4
    if terms > _FEW_TERMS and model.r_squared_form is not None:
        # Only the informed chains take so many, and most of their time is a few passes over the design.
        a_term *= (1 + model.design.n / 1000) / 60
    if not model.is_default_gaussian:
        a_term *= 1 + model.design.n / 600
    a_term += work_seconds(model, 0, (USUAL_WORK[0] * len(model.design.groups), 0))
    return within_limits(
        a_term * terms * (_USUAL_INCLUSION_SE / max(target_inclusion_se, 1e-6)) ** 2, options.max_seconds
    )


def enumeration_seconds(an_evidence: float, terms: int, top: int) -> float:
    """Return the time of an enumeration over many rows, from that of `an_evidence` by the surrogate."""
    return an_evidence * (top + _SHARE_FOR_A_MAXIMUM * 2.0 ** min(terms, _FEW_TERMS))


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
    """Return a fit's memory beside its chains: the draws, any copy in the data's units, summaries and work space."""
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
    factorisations = 2 + len(model.design.groups) if options.sampler == "auto" else 1
    sweep += work_seconds(model, p, (factorisations, 0 if uses_surrogate(model, options) else 1))
    return decomposition_seconds(n, p) + survey_seconds(n, p) + SECONDS_A_NOMINAL * chain_sweeps(model, options) * sweep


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
