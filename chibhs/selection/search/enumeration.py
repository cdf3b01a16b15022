"""Every subset under a prior that needs sampling: a rough pass over all, then draws where they matter."""

from collections import Counter

import numpy as np

from chibhs.arrays import Bools, Floats
from chibhs.estimators.options import RunOptions
from chibhs.quadrature import log_sum_exp
from chibhs.selection.compare import raise_nothing_to_show
from chibhs.selection.running.runner import UNFINISHED, Runner
from chibhs.selection.search.chain.draws import draw_from_subsets
from chibhs.selection.search.evidences import Evidences
from chibhs.selection.search.family import Family, quotient
from chibhs.selection.search.matched import Matched
from chibhs.selection.search.options import SearchOptions
from chibhs.selection.search.space import Space

# A rough error is counted at no less than this many times its own estimate.
_LEAST_INFLATION = 2.0
_MOST_ROUNDS = 12
_MARGIN = 0.8
# The share of one side of a matched Bayes factor that may come from unreliable evidences.
_MOST_DOUBT = 0.01


def enumerate_subsets(
    runner: Runner,
    index: int,
    space: Space,
    search: SearchOptions,
    options: RunOptions,
    span: tuple[float, float],
) -> Family:
    models = np.vstack(list(space.listing()))
    found = Evidences(runner, index, models, space.log_prior(models), options, span)
    found.first_pass()
    if not len(found.best(1)):
        raise_nothing_to_show(found.outcomes, runner.cancellation, "No model could be estimated.")
    errors = _Errors(found)
    _refine(found, errors, search)
    found.settle_best(search.top)
    if not len(found.best(1)):
        raise_nothing_to_show(found.outcomes, runner.cancellation, "No model could be estimated.")

    model, probabilities = runner.models[index], found.probabilities
    draws = None
    if not runner.cancellation.requested:
        with runner.cancellation.on_ctrl_c():
            draws = draw_from_subsets(model, space, models, probabilities, options.seed)
    inside, outside, spread = probabilities @ models, probabilities @ ~models, errors.spread
    shifts = quotient(spread[:, None] * models, inside) - quotient(spread[:, None] * ~models, outside)
    doubts = _doubts(found, search.target_inclusion_se)
    return Family(
        model,
        "enumeration",
        int(np.isfinite(found.log_evidence).sum()),
        found.log_total,
        inside,
        outside,
        np.bincount(models.sum(axis=1), probabilities, space.most + 1).astype(float),
        found.listed(search.top, probabilities),
        draws,
        None,
        _matched(found, space, errors.se),
        log_total_variance=float(spread @ spread),
        variance=(shifts**2).sum(axis=0),
        covariance=spread @ shifts,
        reliable=not doubts,
        warnings=(*doubts, *_failures(found)),
    )


class _Errors:
    """How far the evidences may be out. The models that were estimated twice show how good the rough pass was."""

    def __init__(self, found: Evidences) -> None:
        self.found, self._was_rough = found, found.is_rough.copy()
        self._rough_value, self._rough_se = found.log_evidence.copy(), found.se.copy()

    def _misses(self) -> tuple[Floats, Floats]:
        """By how much each rough value that has been replaced fell short, and the error that it claimed."""
        found = self.found
        rows = self._was_rough & ~found.is_rough & np.isfinite(found.log_evidence)
        claimed = np.hypot(self._rough_se[rows], found.se[rows])
        return found.log_evidence[rows] - self._rough_value[rows], claimed + 1e-9

    @property
    def se(self) -> Floats:
        misses, claimed = self._misses()
        inflation = max(_LEAST_INFLATION, np.sqrt(np.sum((misses / claimed) ** 2) / max(len(misses), 1)))
        return np.where(self.found.is_rough, inflation, 1.0) * self.found.se

    @property
    def ceilings(self) -> Floats:
        """The most probability that each model might turn out to have."""
        slack = np.maximum(3 * self.se, 2 * self._misses()[0].max(initial=0.0))
        found = self.found
        ceilings: Floats = np.exp(np.minimum(found.log_evidence + found.log_prior - found.log_total + slack, 0.0))
        return ceilings

    @property
    def spread(self) -> Floats:
        return self.found.probabilities * self.se

    @property
    def deviations(self) -> Floats:
        """A log evidence moves an inclusion probability by this, times the model's probability."""
        deviations: Floats = self.found.models - self.found.probabilities @ self.found.models
        return deviations


def _refine(found: Evidences, errors: _Errors, search: SearchOptions) -> None:
    target = search.target_inclusion_se
    is_capped = np.zeros(len(found.models), dtype=bool)
    for round_number in range(_MOST_ROUNDS):
        # No rough value stays where it alone could move a probability by much of the target.
        wanted = found.is_rough & (errors.ceilings > target / 2)
        best = found.best(search.top)
        wanted[best] |= found.is_rough[best]
        targets = np.full(len(wanted), found.options.target_se)
        if not wanted.any() and len(best):
            # The same share of the error for each model that exceeds it, lowered until the whole is small enough.
            spread, squares = errors.spread, errors.deviations**2
            share = spread.max()
            while (np.minimum(spread, share) ** 2 @ squares).max(initial=0.0) > (_MARGIN * target) ** 2:
                share *= 0.8
            if (spread**2 @ squares).max(initial=0.0) > (0.95 * target) ** 2:
                wanted = (spread > share) & ~is_capped
                targets[wanted] = np.minimum(targets[wanted], share / found.probabilities[wanted])
        if found.runner.cancellation.requested or not wanted.any():
            return
        rows = np.flatnonzero(wanted)
        found.estimate(rows, targets[rows], f"round {round_number}" if round_number else "")
        is_capped[rows] = found.se[rows] > targets[rows]


def _matched(found: Evidences, space: Space, se: Floats) -> Matched:
    """Unresolved for a term if one of its pairs lacks an evidence, or much of a side rests on unreliable ones."""
    weights = space.matched_weights(found.models)
    with np.errstate(divide="ignore"):
        parts = np.log(weights) + (found.log_evidence + found.log_prior - found.log_total)[:, None]
    log_sides = log_sum_exp(parts, axis=1)
    shares = np.exp(parts - np.where(np.isfinite(log_sides), log_sides, 0.0)[:, None])
    is_incomplete = weights[:, ~np.isfinite(found.log_evidence)].any(axis=1)
    log_sides[is_incomplete | (_is_unreliable(found) @ shares > _MOST_DOUBT)] = np.nan
    above, below = se**2 @ shares**2
    return Matched.exact(log_sides)._replace(variance=above + below, numerator_variance=above, covariance=above)


def _is_unreliable(found: Evidences) -> Bools:
    """A rough estimate has no verdict."""
    is_reliable: Bools = np.array([bool(outcome.estimate and outcome.estimate.reliable) for outcome in found.outcomes])
    return ~is_reliable & ~found.is_rough


def _doubts(found: Evidences, target: float) -> list[str]:
    if UNFINISHED in found.outcomes:
        unseen = found.outcomes.count(UNFINISHED)
        return [f"{unseen:,} models had not finished at Ctrl-C, and the probabilities leave them out."]
    if (mass := found.probabilities[_is_unreliable(found)].sum()) > target:
        return [f"Models with unreliable evidences hold {mass:.2g} of the probability."]
    return []


def _failures(found: Evidences) -> list[str]:
    reasons = Counter(outcome.failure for outcome in found.outcomes if outcome.failure and outcome != UNFINISHED)
    if not reasons:
        return []
    return [
        f"{reasons.total():,} of all {len(found.models):,} subsets failed, and the probabilities leave them out. "
        f"The commonest reason: {reasons.most_common(1)[0][0]}"
    ]
