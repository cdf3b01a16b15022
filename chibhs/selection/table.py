"""From evidences to a ranked table, with the Monte Carlo error carried into every figure."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from chibhs.arrays import Floats
from chibhs.results.ranking import estimate_of, evidence_ratio, log_weight, outranks, source
from chibhs.results.records import ModelSummary, Row, TableRecord
from chibhs.results.verdict import MOST_MESSAGES, describe
from chibhs.selection.running.tasks import UNFINISHED, Outcome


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
        seed=int(seed),
        reliable=is_normalised and all(estimate_of(row).reliable for row in ranked),
        warnings=tuple(dict.fromkeys(warnings)),
        notes=tuple(dict.fromkeys(notes)),
        interrupted=bool(interrupted),
    )


def _rank(rows: list[Row]) -> list[Row]:
    rows = sorted(rows, key=lambda row: (-log_weight(row), -estimate_of(row).log_evidence, row.position))
    if not rows:
        return []
    best, ranked = rows[0], []
    for row, probability, error in zip(rows, *_probabilities(rows), strict=True):
        factor = evidence_ratio(estimate_of(row), estimate_of(best))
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
    """Return each probability p_i and its error by the delta method, for rows that are ranked.

    With P_k the total probability of the rows that share estimate k, and s_k its error, var(p_i) = p_i^2 sum_k (1[i
    shares k] - P_k)^2 s_k^2.
    """
    log_weights = np.array([log_weight(row) for row in rows])
    if log_weights[0] == -math.inf:
        return np.zeros(len(rows)), np.zeros(len(rows))
    probabilities = np.exp(log_weights - log_weights[0])
    probabilities /= probabilities.sum()
    first_row: dict[Hashable, int] = {}
    shared = np.array([first_row.setdefault(source(estimate_of(row)), i) for i, row in enumerate(rows)])
    errors = np.array([estimate_of(row).se for row in rows])
    shares = np.bincount(shared, probabilities, minlength=len(rows)).astype(float)
    variances = _sum_of_others(shares) ** 2 * errors**2 + _sum_of_others((shares * errors) ** 2)
    return probabilities, probabilities * np.sqrt(variances[shared])


def _sum_of_others(values: Floats) -> Floats:
    """Sum all the values but each one. Subtracting it from the total would lose the error of a probability near 1."""
    before, after = (np.concatenate([[0.0], np.cumsum(side)[:-1]]) for side in (values, values[::-1]))
    total: Floats = before + after[::-1]
    return total


def _estimate_warnings(rows: Sequence[Row], models: Sequence[ModelSummary]) -> list[str]:
    warnings = []
    if count := sum(not estimate_of(row).reliable for row in rows):
        warnings.append(
            f"{count} of the {len(rows)} evidences {'is' if count == 1 else 'are'} unreliable, so the "
            "ranking and the probabilities may be wrong by more than their errors say."
        )
    warned = sorted((row for row in rows if estimate_of(row).warnings), key=lambda row: estimate_of(row).reliable)
    return warnings + _by_model([(row, " ".join(estimate_of(row).warnings)) for row in warned], models)


def _failure_warnings(failed: Sequence[Row], models: Sequence[ModelSummary]) -> list[str]:
    broken = [row for row in failed if row.failure != UNFINISHED.failure]
    warnings, total = [], len(models)
    for count, fate in ((len(failed) - len(broken), "had not finished at Ctrl-C"), (len(broken), "failed")):
        if count:
            them = "it" if count == 1 else "them"
            warnings.append(f"{count} of the {total} models {fate}, and the probabilities leave {them} out.")
    return warnings + _by_model([(row, str(row.failure)) for row in broken], models)


def _by_model(messages: Sequence[tuple[Row, str]], models: Sequence[ModelSummary]) -> list[str]:
    lines = [f"{describe(row.model, models)}: {text}" for row, text in messages[:MOST_MESSAGES]]
    if len(messages) > MOST_MESSAGES:
        lines.append(f"The rows of {len(messages) - MOST_MESSAGES} more models have messages of their own.")
    return lines
