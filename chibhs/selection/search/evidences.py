"""The evidences of some subsets of one model, each as precise as it has needed to be so far."""

from dataclasses import replace

import numpy as np

from chibhs.arrays import Bools, Floats, Ints
from chibhs.estimators.collapsed import suits_cubature
from chibhs.estimators.exact import has_exact_form
from chibhs.estimators.options import RunOptions
from chibhs.estimators.result import Estimate
from chibhs.model.model import Model
from chibhs.quadrature import log_sum_exp
from chibhs.selection.running.runner import UNFINISHED, Runner, Task
from chibhs.selection.running.tasks import Outcome, guess_seconds
from chibhs.selection.search.family import Listed, indices

_CONTENDER_IN_SE = 3.0
_MOST_LISTING_ROUNDS = 10
_WINNER, _FINEST_WINNER_SE = "winner", 0.005
_NOT_ESTIMATED_ALONE = "This is from the draws that all the subsets share. Estimate the model alone to be sure of it."


def is_exact(model: Model, options: RunOptions) -> bool:
    return has_exact_form(model) and options.method in ("auto", "exact")


def is_integrated(model: Model, options: RunOptions) -> bool:
    """Whether cubature gives the subsets' evidences, so that a rough one would save nothing."""
    return suits_cubature(model) and options.method in ("auto", "exact", "qmc") and options.block_size is None


def _quick_options(seed: int, exact: bool) -> RunOptions:
    return RunOptions(seed, method="exact") if exact else RunOptions(seed, method="bridge", stream="rough", rough=True)


def rough_seconds(model: Model, terms: Bools, exact: bool = False) -> float:
    """The nominal cost of a first estimate of this subset alone."""
    return guess_seconds(model, Task(0, _quick_options(0, exact), indices(terms)))


class Evidences:
    """Of the subsets `models` of the runner's model number `family`. `span` is its part of the progress bar.

    An evidence is provisional if it comes from shared draws or a rough run, and otherwise is a full estimate.
    """

    def __init__(
        self,
        runner: Runner,
        family: int,
        models: Bools,
        log_prior: Floats,
        options: RunOptions,
        span: tuple[float, float],
    ) -> None:
        self.runner, self.family, self.models, self.log_prior = runner, family, models, log_prior
        self.options, self._span = options, span
        full = runner.models[family]
        self._is_exact, self._is_integrated = is_exact(full, options), is_integrated(full, options)
        # Below this size the full model has been checked, and that settles every subset.
        self._check = full.design.p >= full.design.n - 1
        self.outcomes = [UNFINISHED] * len(models)
        self.log_evidence, self.se = np.full(len(models), -np.inf), np.zeros(len(models))
        self.is_rough, self.is_shared = np.zeros((2, len(models)), dtype=bool)

    @property
    def is_provisional(self) -> Bools:
        return self.is_rough | self.is_shared

    @property
    def unfinished(self) -> int:
        return self.outcomes.count(UNFINISHED) - int(self.is_shared.sum())

    @property
    def log_total(self) -> float:
        return float(log_sum_exp(self.log_evidence + self.log_prior))

    @property
    def probabilities(self) -> Floats:
        probabilities: Floats = np.exp(self.log_evidence + self.log_prior - self.log_total)
        return probabilities

    def best(self, count: int) -> Ints:
        log_weights = self.log_evidence + self.log_prior
        return np.argsort(-log_weights, kind="stable")[: min(count, int(np.isfinite(log_weights).sum()))]

    def stage(self, share: float) -> tuple[float, float]:
        """The next part of the progress bar: this share of what is left."""
        start, stop = self._span
        self._span = (start + share * (stop - start), stop)
        return start, self._span[0]

    def take_shared(self, rows: Ints, log_evidence: Floats, se: Floats) -> None:
        """For subsets that have no estimate of their own."""
        self.log_evidence[rows], self.se[rows], self.is_shared[rows] = log_evidence, se, np.isfinite(log_evidence)

    def estimate_roughly(self, rows: Ints) -> None:
        if self._is_integrated and not self._is_exact:
            self.estimate(rows)
            return
        done = self._run(rows, [_quick_options(self.options.seed, self._is_exact)] * len(rows), 0.6)
        self.is_rough[done] = np.isfinite(self.log_evidence[done]) & (not self._is_exact)

    def estimate(self, rows: Ints, targets: Floats | None = None, stream: str = "") -> None:
        """New estimates, from draws that have had no say in which rows these are."""
        options = self.options
        # A search needs many, and so takes the quickest method. Its winner gets one that rests on chains too.
        if options.method == "auto" and options.block_size is None and not (self._is_exact or self._is_integrated):
            options = replace(options, method="bridge" if stream == _WINNER else "importance")
        targets = np.full(len(rows), options.target_se) if targets is None else targets
        self._run(rows, [replace(options, target_se=float(target), stream=stream) for target in targets], 0.5)

    def settle_best(self, top: int) -> None:
        """Give the best models full estimates, and any that may be the winner another from fresh draws."""
        if self._is_exact:
            if self.options.verify:
                self.estimate(self.best(top))
            return
        self._complete(top)
        if not len(best := self.best(top)):
            return
        gaps = (log_weights := self.log_evidence[best] + self.log_prior[best])[0] - log_weights
        close = best[(gaps <= _CONTENDER_IN_SE * np.hypot(self.se[best], self.se[best[0]])) & (self.se[best] > 0)]
        self.estimate(close, np.clip(1.5 * self.se[close], _FINEST_WINNER_SE, self.options.target_se), _WINNER)
        self._complete(top)

    def listed(self, top: int, influence: Floats) -> list[Listed]:
        """The best models, then some of those that failed."""
        failed = [row for row, outcome in enumerate(self.outcomes) if not outcome.estimate and outcome != UNFINISHED]
        return [
            Listed(self.models[row], float(self.log_prior[row]), self._outcome(row), float(influence[row]))
            for row in (*self.best(top), *failed[:top])
        ]

    def _outcome(self, row: int) -> Outcome:
        if not self.is_shared[row]:
            return self.outcomes[row]
        value, se = float(self.log_evidence[row]), float(self.se[row])
        return Outcome(Estimate(value, se, "bridge", reliable=False, warnings=(_NOT_ESTIMATED_ALONE,)))

    def _complete(self, top: int) -> None:
        for round_number in range(_MOST_LISTING_ROUNDS):
            best = self.best(top)
            if self.runner.cancellation.requested or not self.is_provisional[best].any():
                return
            # Where near ties keep rising into the list, reach further down it.
            wider = self.best(top + 2**round_number - 1)
            self.estimate(wider[self.is_provisional[wider]])

    def _run(self, rows: Ints, options: list[RunOptions], share: float) -> Ints:
        """Gives the rows that were finished."""
        tasks = []
        for row, chosen in zip(rows, options, strict=True):
            terms = indices(self.models[row])
            if not terms and has_exact_form(self.runner.models[self.family].subset(())):
                chosen = replace(chosen, method="exact", block_size=None)
            tasks.append(Task(self.family, chosen, terms, self._check))
        done = []
        for row, outcome in zip(rows, self.runner.run(tasks, self.stage(share)), strict=True):
            if outcome != UNFINISHED:
                found = outcome.estimate
                self.outcomes[row], self.is_rough[row], self.is_shared[row] = outcome, False, False
                self.log_evidence[row], self.se[row] = (found.log_evidence, found.se) if found else (-np.inf, 0.0)
                done.append(row)
        return np.array(done, dtype=np.intp)
