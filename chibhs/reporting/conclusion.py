"""What a result shows, in plain sentences."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from typing import NamedTuple

from chibhs.estimators.result import Estimate
from chibhs.reporting.labels import model_labels, shortened
from chibhs.reporting.layout import counted
from chibhs.reporting.numbers import bayes_factor_text, error_text, probability_text, rounded, with_error
from chibhs.results.records import (
    EvidenceRecord,
    FitRecord,
    Row,
    SearchRecord,
    SensitivityRecord,
    TableRecord,
)

Record = EvidenceRecord | TableRecord | SearchRecord | FitRecord | SensitivityRecord

# Kass and Raftery (1995) cut 2 log BF at 2, 6 and 10.
LOG_BAYES_FACTOR_STEPS = (1.0, 3.0, 5.0)
GRADES = ("not worth more than a bare mention", "positive", "strong", "very strong")
# How many standard errors a figure is allowed to be out by, in the words and in the error bars.
MARGIN_IN_SE = 2.0
_ROUNDING = 1e-9
_MOST_NAMES = 10
_LONGEST_FORMULA = 110


def conclusion(record: Record) -> tuple[str, ...]:
    """The finding comes first. What could change it comes last."""
    match record:
        case EvidenceRecord():
            return _of_evidence(record)
        case TableRecord():
            return _of_table(record)
        case SearchRecord():
            return _of_search(record)
        case FitRecord():
            return _of_fit(record)
    return _of_sensitivity(record)


def grade(log_bayes_factor: float) -> str:
    """Kass and Raftery's word for a Bayes factor, whichever way it points."""
    return GRADES[bisect_right(LOG_BAYES_FACTOR_STEPS, abs(log_bayes_factor))]


def has_equal_priors(table: TableRecord) -> bool:
    return all(math.isclose(row.prior_probability, table.rows[0].prior_probability) for row in table.rows)


def log_ratio(first: Estimate, second: Estimate) -> tuple[float, float]:
    return first.log_evidence - second.log_evidence, math.hypot(first.se, second.se)


def _listed(names: Sequence[str]) -> str:
    shown = [shortened(name, 60) for name in names[:_MOST_NAMES]]
    if len(names) > _MOST_NAMES:
        shown.append(f"{len(names) - _MOST_NAMES:,} more")
    return shown[0] if len(shown) == 1 else f"{', '.join(shown[:-1])} and {shown[-1]}"


def _of_evidence(record: EvidenceRecord) -> tuple[str, ...]:
    model, estimate = record.model, record.estimate
    value = with_error(estimate.log_evidence, estimate.se)
    sentences = [
        f"The log evidence of “{shortened(model.formula, 80)}”, with the {model.prior} prior and the "
        f"{model.likelihood} likelihood, is {value}{'' if estimate.se else ', computed exactly'}.",
        "An evidence means something only against another model's, on the same rows: the difference of two log "
        "evidences is the log Bayes factor.",
    ]
    if not estimate.reliable:
        sentences.append("This estimate is unreliable: it may be wrong by far more than its stated error.")
    elif estimate.se:
        sentences.append(
            f"The Monte Carlo standard error is {error_text(estimate.se)}, so a difference of less than "
            f"{MARGIN_IN_SE * math.sqrt(2) * estimate.se:.1g} from an equally precise evidence could be chance."
        )
    if (check := estimate.verification) is not None:
        outcome = "gives" if check.reliable else "is itself unreliable, and gives"
        sentences.append(f"A second method, {check.method}, {outcome} {with_error(check.log_evidence, check.se)}.")
    return tuple(sentences)


class _Entry(NamedTuple):
    name: str
    row: Row
    estimate: Estimate


def _entries(table: TableRecord) -> list[_Entry]:
    """The rows that have an estimate, from the highest evidence down."""
    labels = model_labels([row.model for row in table.rows], _LONGEST_FORMULA)
    entries = [
        _Entry(f"“{label}”", row, row.estimate)
        for label, row in zip(labels, table.rows, strict=True)
        if row.estimate is not None
    ]
    return sorted(entries, key=lambda entry: -entry.estimate.log_evidence)


def _of_table(table: TableRecord) -> tuple[str, ...]:
    entries = _entries(table)
    if not entries:
        return ("No model could be estimated, so there is nothing to compare.", *_gaps(table))
    best = entries[0]
    if len(entries) == 1:
        alone = _of_evidence(EvidenceRecord(best.row.model, best.estimate, table.seed))
        return (*alone, *_gaps(table))
    sentences = _contest(best, entries[1], "the next best, " if len(entries) > 2 else "")
    sentences.append(_probability(table, entries))
    return (*sentences, *_monte_carlo(entries), *_unreliable(entries), *_gaps(table))


def _factor(first: _Entry, second: _Entry) -> str:
    value, se = log_ratio(first.estimate, second.estimate)
    return f"a Bayes factor of {bayes_factor_text(value, se)} (log Bayes factor {with_error(value, se)})"


def _contest(winner: _Entry, rival: _Entry, role: str) -> list[str]:
    """The Bayes factor for `winner`, which has the higher evidence, and its grade."""
    value, se = log_ratio(winner.estimate, rival.estimate)
    against = f"{role}{rival.name}{',' if role else ''}"
    if not (winner.estimate.reliable and rival.estimate.reliable):
        finding = (
            f"The estimates favour {winner.name} over {against} by {_factor(winner, rival)}, but that rests on "
            "an unreliable estimate."
        )
    elif value <= MARGIN_IN_SE * se + _ROUNDING:
        finding = f"{winner.name} and {against} are tied, with {_factor(winner, rival)} for the first."
    else:
        finding = f"The data favour {winner.name} over {against} by {_factor(winner, rival)}."
    word = grade(value)
    verdict = word if word == GRADES[0] else f"{word} evidence"
    return [
        finding,
        f"On Kass and Raftery's scale that is {verdict} (2 log BF = {rounded(2 * value, max(2 * se, 0.2))}).",
    ]


def _chance(row: Row) -> str:
    return probability_text(row.probability or 0.0, row.probability_se or 0.0)


def _probability(table: TableRecord, entries: Sequence[_Entry]) -> str:
    best, likeliest = entries[0], max(entries, key=lambda entry: entry.row.probability or 0.0)
    among = f"among these {len(entries):,} models"
    if has_equal_priors(table):
        return f"With equal prior probabilities, {best.name} has posterior probability {_chance(best.row)} {among}."
    if likeliest is best:
        return (
            f"With the unequal prior probabilities given, {best.name} is also the most probable {among}: it goes "
            f"from {probability_text(best.row.prior_probability)} to {_chance(best.row)}."
        )
    return (
        f"The prior probabilities are unequal, and outweigh the data: {likeliest.name} is the most probable "
        f"{among}, at {_chance(likeliest.row)} against {_chance(best.row)} for {best.name}."
    )


def _within_error(first: _Entry, second: _Entry, weighted: bool) -> bool:
    """Whether the error could reverse their evidences or, if `weighted`, their posterior probabilities."""
    value, se = log_ratio(first.estimate, second.estimate)
    if weighted:
        if not (first.row.prior_probability and second.row.prior_probability):
            return False
        value += math.log(first.row.prior_probability) - math.log(second.row.prior_probability)
    return se > 0 and abs(value) <= MARGIN_IN_SE * se


def _close_calls(leader: _Entry, entries: Sequence[_Entry], weighted: bool) -> list[str]:
    return [entry.name for entry in entries if entry is not leader and _within_error(leader, entry, weighted)]


def _monte_carlo(entries: Sequence[_Entry]) -> list[str]:
    best, rival = entries[:2]
    if not any(entry.estimate.se for entry in entries):
        return ["Every evidence is exact, so there is no Monte Carlo error."]
    if close := _close_calls(best, entries, weighted=False):
        return [
            f"Monte Carlo error could change the winner: {_listed(close)} {'is' if len(close) == 1 else 'are'} "
            "within two standard errors of it. A smaller target_se narrows the error."
        ]
    likeliest = max(entries, key=lambda entry: entry.row.probability or 0.0)
    if _close_calls(likeliest, entries, weighted=True):
        return ["Monte Carlo error could change which model is the most probable, but not the highest evidence."]
    if not (best.estimate.reliable and rival.estimate.reliable):
        return []
    value, se = log_ratio(best.estimate, rival.estimate)
    lowest, highest = grade(value - MARGIN_IN_SE * se), grade(value + MARGIN_IN_SE * se)
    if lowest != highest:
        return [
            "Monte Carlo error is too small to change the winner, but could move the grade between "
            f"“{lowest}” and “{highest}”."
        ]
    return ["Monte Carlo error is too small to change the winner or the grade."]


def _unreliable(entries: Sequence[_Entry]) -> list[str]:
    names = [entry.name for entry in entries if not entry.estimate.reliable]
    if not names:
        return []
    subject = "estimate for {} is" if len(names) == 1 else "estimates for {} are"
    return [
        f"The {subject.format(_listed(names))} unreliable, and may be wrong by far more than the stated error. "
        "That could change the conclusion."
    ]


def _gaps(table: TableRecord) -> list[str]:
    sentences = []
    if missing := sum(row.estimate is None for row in table.rows):
        sentences.append(
            f"{counted(missing, 'model')} could not be estimated. The probabilities leave out "
            f"{'that model, which' if missing == 1 else 'those models, any of which'} could be the best."
        )
    if table.interrupted:
        sentences.append("The run was interrupted, and a model that it did not finish could be the best.")
    if not table.reliable and not sentences and all(row.estimate and row.estimate.reliable for row in table.rows):
        sentences.append("The result as a whole is unreliable, and its warnings say why.")
    return sentences


def _of_search(record: SearchRecord) -> tuple[str, ...]:
    entries = sorted(_entries(record.table), key=lambda entry: -(entry.row.probability or 0.0))
    sentences = []
    if entries:
        best = entries[0]
        among = "of those estimated" if record.strategy == "chain" else f"of {record.models_visited:,}"
        sentences.append(
            f"The most probable model {among} is {best.name}, with posterior probability {_chance(best.row)}."
        )
    if len(entries) > 1:
        if best.estimate.log_evidence >= entries[1].estimate.log_evidence:
            sentences += _contest(best, entries[1], "the next most probable, ")
        else:
            sentences += _contest(entries[1], best, "")
            sentences.append(f"The model prior, {record.model_prior}, reverses their order.")
    sentences += _terms(record)
    if len(record.families) > 1:
        family = max(record.families, key=lambda share: share.probability)
        sentences.append(
            f"Over all subsets, the {family.prior} prior with the {family.likelihood} likelihood has the most "
            f"probability, {probability_text(family.probability, family.se)}."
        )
    return (*sentences, _search_error(record, entries), *_unreliable(entries), *_gaps(record.table))


def _terms(record: SearchRecord) -> list[str]:
    free = sorted((item for item in record.inclusion if not item.forced), key=lambda item: -item.probability)
    likely = [
        f"{shortened(item.term, 40)} ({probability_text(item.probability, item.se)})"
        for item in free
        if item.probability > 0.5
    ]
    sentences = []
    if free:
        sentences.append(
            f"The inclusion probability is above one half for {_listed(likely)}."
            if likely
            else "No term that was free to leave has an inclusion probability above one half."
        )
    if forced := [item.term for item in record.inclusion if item.forced]:
        sentences.append(f"Every model includes {_listed(forced)}.")
    return sentences


def _search_error(record: SearchRecord, entries: Sequence[_Entry]) -> str:
    if not any(item.se for item in record.inclusion) and not any(entry.estimate.se for entry in entries):
        return "Every figure is exact, so there is no Monte Carlo error."
    doubts = []
    if entries and _close_calls(entries[0], entries, weighted=True):
        doubts.append("change which model is the most probable")
    near = [item.term for item in record.inclusion if abs(item.probability - 0.5) < MARGIN_IN_SE * item.se]
    if near:
        doubts.append(f"move {_listed(near)} across one half")
    if doubts:
        return f"Monte Carlo error could {', and '.join(doubts)}."
    return "The stated Monte Carlo error is too small to change the best model, or to move a term across one half."


def _of_fit(record: FitRecord) -> tuple[str, ...]:
    slopes = record.coefficients[1:]
    clear = sorted(
        (item for item in slopes if item.lower > 0 or item.upper < 0),
        key=lambda item: item.sd / abs(item.mean) if item.mean else math.inf,
    )
    names = [f"{shortened(item.name, 40)} ({'positive' if item.lower > 0 else 'negative'})" for item in clear]
    if not slopes:
        finding = "The model has an intercept and no slopes."
    elif clear:
        finding = (
            f"The 95% interval excludes zero for {len(clear):,} of {counted(len(slopes), 'slope')}: {_listed(names)}."
        )
    else:
        finding = "No slope has a 95% interval that excludes zero."
    parameters = (*record.coefficients, *record.scalars)
    checks = (
        f"the largest R-hat is {max(item.rhat for item in parameters):.3f}, and the smallest effective sample "
        f"size is {min(item.ess for item in parameters):,.0f} of {counted(record.draws, 'draw')}"
    )
    return (
        finding,
        "A fit describes one model. It gives no Bayes factor: to ask whether a term belongs, compare models.",
        f"The chains pass their checks: {checks}."
        if record.reliable
        else f"The draws are unreliable, so any of these figures could change: {checks}.",
    )


def baseline(record: SensitivityRecord) -> int:
    """The index of the multiplier nearest to 1, where the prior is as the user gave it."""
    return min(range(len(record.multipliers)), key=lambda index: abs(math.log(record.multipliers[index])))


def _of_sensitivity(record: SensitivityRecord) -> tuple[str, ...]:
    index = baseline(record)
    multiplier = record.multipliers[index]
    where = "the prior scale as given" if multiplier == 1 else f"{multiplier:g} times the prior scale"
    first, *rest = _of_table(record.tables[index])
    sentences = [record.conclusion, f"At {where}, {first[0].lower()}{first[1:]}", *rest]
    if not record.reliable:
        sentences.append("Some estimates along the range are unreliable or missing, which could change this.")
    return tuple(sentences)
