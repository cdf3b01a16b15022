"""From evidences to a ranked table, with the Monte Carlo error carried into every figure."""

import math
import numbers
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from chibhs.arrays import Floats
from chibhs.errors import ModelError
from chibhs.estimators.result import Estimate
from chibhs.results.records import ModelSummary, Row, TableRecord
from chibhs.selection.running.tasks import UNFINISHED, Outcome

TIE_IN_SE = 2.0
# Exact values that should be equal differ by their rounding.
_ROUNDING = 1e-11
_MOST_NAMED = 5


@dataclass(frozen=True)
class BayesFactor:
    """`log_value` is the natural log of one evidence over another, and `se` its Monte Carlo error."""

    log_value: float
    se: float
    reliable: bool

    @property
    def value(self) -> float:
        """The Bayes factor itself, which is infinite past the range of floating point."""
        try:
            return math.exp(self.log_value)
        except OverflowError:
            return math.inf

    def __float__(self) -> float:
        return self.value


def build_table(
    summaries: Sequence[ModelSummary],
    outcomes: Sequence[Outcome],
    prior_probabilities: Sequence[float] | Floats | None,
    *,
    seed: int,
    notes: Sequence[str] = (),
    interrupted: bool = False,
) -> TableRecord:
    """Rank the models by posterior probability; `prior_probabilities` of None makes them equally likely.

    The best model is the most probable one, and each Bayes factor is against it. A Bayes factor owes nothing
    to the prior probabilities, so its log is positive where the data favour a model and the prior does not.
    """
    priors = [1 / len(summaries) for _ in summaries] if prior_probabilities is None else prior_probabilities
    rows = [
        Row(summary, position, float(prior), outcome.estimate, outcome.failure)
        for position, (summary, outcome, prior) in enumerate(zip(summaries, outcomes, priors, strict=True))
    ]
    failed = [row for row in rows if row.estimate is None]
    ranked = _rank([row for row in rows if row.estimate is not None])
    is_normalised = any(row.prior_probability for row in ranked)
    warnings = [*_estimate_warnings(ranked, summaries), *_failure_warnings(failed, summaries)]
    if ranked and not is_normalised:
        warnings.append("Every model with an evidence has prior probability 0, so none has any probability.")
    return TableRecord(
        rows=(*ranked, *failed),
        seed=seed,
        reliable=is_normalised and all(_estimate(row).reliable for row in ranked),
        warnings=tuple(dict.fromkeys(warnings)),
        notes=tuple(dict.fromkeys(notes)),
        interrupted=interrupted,
    )


def bayes_factor(table: TableRecord, first: int, second: int) -> BayesFactor:
    """The evidence of row `first` over that of row `second`. Rows count from 0, best first."""
    count = len(table.rows)
    for index in (first, second):
        if isinstance(index, bool) or not isinstance(index, numbers.Integral) or not -count <= index < count:
            raise ModelError(f"The table has no row {index!r}: its rows are 0 to {count - 1}, best first.")
    return _between(_estimate(table.rows[first]), _estimate(table.rows[second]))


def outranks(first: Row, second: Row, errors: float = TIE_IN_SE) -> bool:
    """Whether the first model is the more probable by more than this many Monte Carlo errors."""
    one = _estimate(first)
    margin = errors * _between(one, _estimate(second)).se + _ROUNDING * (1 + abs(one.log_evidence))
    return _log_weight(first) > _log_weight(second) + margin


def describe(model: ModelSummary, among: Sequence[ModelSummary]) -> str:
    """The formula, with the prior and the likelihood where they tell it from the others."""
    details = [
        getattr(model, name)
        for name in ("prior", "likelihood")
        if any(getattr(other, name) != getattr(model, name) for other in among)
    ]
    return f"{model.formula} ({', '.join(details)})" if details else model.formula


def _estimate(row: Row) -> Estimate:
    if row.estimate is None:
        raise ModelError(f"{row.model.formula!r} has no evidence, and so no Bayes factor. {row.failure}")
    return row.estimate


def _log_weight(row: Row) -> float:
    prior = row.prior_probability
    return _estimate(row).log_evidence + math.log(prior) if prior > 0 else -math.inf


def _source(estimate: Estimate) -> Hashable:
    """Equal for a model listed twice, however it was written: independent runs never agree in every bit."""
    return estimate.log_evidence, estimate.se, estimate.method


def _between(first: Estimate, second: Estimate) -> BayesFactor:
    se = 0.0 if _source(first) == _source(second) else math.hypot(first.se, second.se)
    return BayesFactor(first.log_evidence - second.log_evidence, se, first.reliable and second.reliable)


def _rank(rows: list[Row]) -> list[Row]:
    rows = sorted(rows, key=lambda row: (-_log_weight(row), -_estimate(row).log_evidence, row.position))
    if not rows:
        return []
    best, ranked = rows[0], []
    for row, probability, error in zip(rows, *_probabilities(rows), strict=True):
        factor = _between(_estimate(row), _estimate(best))
        ranked.append(
            replace(
                row,
                log_bayes_factor=factor.log_value,
                log_bayes_factor_se=factor.se,
                probability=float(probability),
                probability_se=float(error),
                tied=row is not best and row.prior_probability > 0 and not outranks(best, row),
            )
        )
    return ranked


def _probabilities(rows: Sequence[Row]) -> tuple[Floats, Floats]:
    """Each probability p_i and its error by the delta method, for rows that are ranked.

    With P_k the total probability of the rows that share estimate k, and s_k its error,
    var(p_i) = p_i^2 sum_k (1[i shares k] - P_k)^2 s_k^2.
    """
    log_weights = np.array([_log_weight(row) for row in rows])
    if log_weights[0] == -math.inf:
        return np.zeros(len(rows)), np.zeros(len(rows))
    probabilities = np.exp(log_weights - log_weights[0])
    probabilities /= probabilities.sum()
    first_row: dict[Hashable, int] = {}
    source = np.array([first_row.setdefault(_source(_estimate(row)), i) for i, row in enumerate(rows)])
    errors = np.array([_estimate(row).se for row in rows])
    shares = np.bincount(source, probabilities, minlength=len(rows)).astype(float)
    variances = _sum_of_others(shares) ** 2 * errors**2 + _sum_of_others((shares * errors) ** 2)
    return probabilities, probabilities * np.sqrt(variances[source])


def _sum_of_others(values: Floats) -> Floats:
    """Without subtraction, which would lose the error of a probability near 1."""
    before, after = (np.concatenate([[0.0], np.cumsum(side)[:-1]]) for side in (values, values[::-1]))
    total: Floats = before + after[::-1]
    return total


def _estimate_warnings(rows: Sequence[Row], models: Sequence[ModelSummary]) -> list[str]:
    warnings = []
    if count := sum(not _estimate(row).reliable for row in rows):
        warnings.append(
            f"{count} of the {len(rows)} evidences {'is' if count == 1 else 'are'} unreliable, so the "
            "ranking and the probabilities may be wrong by more than their errors say."
        )
    warned = sorted((row for row in rows if _estimate(row).warnings), key=lambda row: _estimate(row).reliable)
    return warnings + _by_model([(row, " ".join(_estimate(row).warnings)) for row in warned], models)


def _failure_warnings(failed: Sequence[Row], models: Sequence[ModelSummary]) -> list[str]:
    broken = [row for row in failed if row.failure != UNFINISHED.failure]
    warnings, total = [], len(models)
    for count, fate in ((len(failed) - len(broken), "had not finished at Ctrl-C"), (len(broken), "failed")):
        if count:
            them = "it" if count == 1 else "them"
            warnings.append(f"{count} of the {total} models {fate}, and the probabilities leave {them} out.")
    return warnings + _by_model([(row, str(row.failure)) for row in broken], models)


def _by_model(messages: Sequence[tuple[Row, str]], models: Sequence[ModelSummary]) -> list[str]:
    lines = [f"{describe(row.model, models)}: {text}" for row, text in messages[:_MOST_NAMED]]
    if len(messages) > _MOST_NAMED:
        lines.append(f"The rows of {len(messages) - _MOST_NAMED} more models have messages of their own.")
    return lines
