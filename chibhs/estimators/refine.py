"""Lengthen a sequence of runs until the sum of their log ratios is as precise as was asked, and judge the result.

Neighbouring runs give the ratio Z_(k+1) / Z_k of their normalising constants. To first order, the error of the sum of
the log ratios is a sum of one mean from each run. The runs are taken as independent, so their variances add.
"""

import copy
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from chibhs.arrays import Floats
from chibhs.estimators.base import Attempt, Cost, Estimator, setting_up_seconds
from chibhs.estimators.options import RunOptions
from chibhs.estimators.result import Estimate
from chibhs.estimators.runs import PILOT_DRAWS, RHAT_LIMIT, MarkovRun, Mixing, Run
from chibhs.model.model import Model
from chibhs.model.parameters import pool
from chibhs.numerics.budget import Budget
from chibhs.numerics.importance import MARGIN, Diagnostics, Ratio, one_sided, two_sided
from chibhs.sampling.cost import chain_count, survey_seconds, work_seconds
from chibhs.sampling.modes.notes import describe_modes

# A ratio's error estimate levels off near 1 however wrong it is, so only a small one can be believed.
LARGEST_TRUSTED_SE = 0.25
# A run with fewer effective draws than this cannot estimate its own error.
_LEAST_ESS = 150
# Nor can a ratio that is carried by fewer equally weighted draws than this.
_LEAST_SUPPORT = 50
# Below this overlap, a one-sided weight is so skewed that no affordable run would reveal its variance.
_LEAST_ONE_SIDED_OVERLAP = 0.3
# Every run grows by at least this factor after its first draws, so that a lucky pilot never ends the work.
_FIRST_GROWTH = 1.25
# A run grows by at most this factor in a round, since early variances are too rough to plan the whole way.
_MOST_GROWTH = 8.0
# The runs of a ratio that rests on too few draws are taken to be short by at least this factor.
_UNSUPPORTED_SHORTFALL = 1.5
# A run that fails a check grows by this much more than it falls short, so that one round may be enough.
_CHECK_MARGIN = 1.4
# But it grows by no more than this for a check's sake, since no length may mend it.
_MOST_GROWTH_FOR_CHECKS = 4.0
# Chains that never move have an R-hat without bound, so the one that is reported is capped.
_LARGEST_REPORTED_RHAT = 1e6
# Runs are given up as stuck only after this many nominal seconds, since less would save little.
_LEAST_STUCK_SECONDS = 1.5
# They must also have done this many times their first work, so that there is a trend to judge by.
_LEAST_STUCK_PILOTS = 8.0
# An estimate this many errors below a lower bound is not there by chance.
_BELOW_BOUND_IN_SE = 4.0
# This much is allowed besides, since quadrature reports no error.
_BELOW_BOUND_NATS = 0.01
# For planning: the work of the shortest warm-up and runs, in factorisations and in draws of the latent variables.
_LEAST_WORK = (700, 300)
# The same counts for an estimate that reaches the default target error.
USUAL_WORK = (5000, 1500)


@dataclass(frozen=True)
class Assessment:
    """The estimate from the runs so far, and the checks on it.

    Ratio k links run k to run k + 1, or rests on run k alone if it is one-sided. `variances` holds each run's part of
    the variance of `log_value`, and `mixing` each run's worst R-hat.
    """

    runs: Sequence[Run]
    ratios: list[Ratio]
    variances: Floats
    mixing: list[Mixing]

    @property
    def log_value(self) -> float:
        return sum(link.log_value for link in self.ratios)

    @property
    def se(self) -> float:
        return float(np.sqrt(self.variances.sum()))

    @property
    def ess(self) -> Floats:
        return np.array([run.draws / run.autocorrelation_time for run in self.runs])

    def ratio_se(self, index: int) -> float:
        """Return the standard error of one log ratio, taken alone."""
        link = self.ratios[index]
        sides = [link.lower] if link.upper is None else [link.lower, link.upper]
        runs = self.runs[index : index + len(sides)]
        return float(np.sqrt(sum(run.variance_of_mean(side)[0] for run, side in zip(runs, sides, strict=True))))

    @property
    def unsupported_ratios(self) -> list[int]:
        """The ratios that rest on too few draws for their error to be believed."""
        return [
            index
            for index, link in enumerate(self.ratios)
            if link.support < _LEAST_SUPPORT
            or (self.se > LARGEST_TRUSTED_SE and self.ratio_se(index) > LARGEST_TRUSTED_SE)
        ]

    @property
    def is_hopeless(self) -> bool:
        """Whether a one-sided ratio has so little overlap that further draws would not help."""
        return any(link.upper is None and link.overlap < _LEAST_ONE_SIDED_OVERLAP for link in self.ratios)

    @property
    def worst_check(self) -> float:
        """The worst check of mixing and overlap, as a multiple of its limit. If the runs mix, it falls as they grow."""
        thinnest = min(link.support for link in self.ratios)
        return max(*(mixing.excess for mixing in self.mixing), _LEAST_ESS / self.ess.min(), _LEAST_SUPPORT / thinnest)

    @property
    def growth_needed(self) -> Floats:
        """The factor by which each run must grow before its error can be believed, or 1 if it already can."""
        excess = np.array([mixing.excess for mixing in self.mixing])
        shortfall = np.maximum(excess, _LEAST_ESS / self.ess)
        for index in self.unsupported_ratios:
            shortfall[index : index + 2] = np.maximum(shortfall[index : index + 2], _UNSUPPORTED_SHORTFALL)
        return np.where(shortfall > 1, np.minimum(_CHECK_MARGIN * shortfall, _MOST_GROWTH_FOR_CHECKS), 1.0)

    @property
    def diagnostics(self) -> Diagnostics:
        return Diagnostics(
            draws=sum(run.draws for run in self.runs),
            rhat=min(max(mixing.rhat for mixing in self.mixing), _LARGEST_REPORTED_RHAT),
            ess=float(self.ess.min()),
            overlap=min(link.overlap for link in self.ratios),
            pareto_k=max(link.pareto_k for link in self.ratios),
        )


def assess(runs: Sequence[Run], is_two_sided: bool = True) -> Assessment:
    """Estimate each ratio and each run's variance, and update the runs' autocorrelation times.

    A two-sided ratio is Meng and Wong's (1996) bridge between two runs. A one-sided one is a mean weight, as in Chib
    (1995).
    """
    if is_two_sided:
        sizes = [run.draws / run.autocorrelation_time for run in runs]
        ratios = [
            two_sided(runs[k].forward, runs[k + 1].backward, sizes[k + 1] / sizes[k]) for k in range(len(runs) - 1)
        ]
    else:
        ratios = [one_sided(run.forward) for run in runs]
    variances, mixing = [], []
    for index, run in enumerate(runs):
        # A run serves two ratios. Summing its two influences, draw by draw, covers their correlation.
        sides = [link.lower for link in ratios[index : index + 1]]
        if index and (upper := ratios[index - 1].upper) is not None:
            sides.append(upper)
        influence = np.sum(sides, axis=0)
        variance, run.autocorrelation_time = run.variance_of_mean(influence)
        variances.append(variance)
        mixing.append(run.mixing(influence))
    return Assessment(runs, ratios, np.array(variances), mixing)


def planned_growth(found: Assessment, target_se: float) -> Floats:
    """Return the factor by which each run should grow, to reach the target with the least work.

    This is Neyman's allocation. If run k has so far cost w_k and has the variance v_k, then the variance V is reached
    by the factors

        g_k = sqrt(v_k / w_k) sum_j sqrt(v_j w_j) / V.

    A run that must be longer than that, to pass its checks or because it already is, is left out of the sum.
    """
    work = np.array([run.length * run.seconds_per_sweep for run in found.runs])
    goal = (MARGIN * min(target_se, LARGEST_TRUSTED_SE)) ** 2
    growth = found.growth_needed
    # A run that is already longer than its share leaves more of the error to the others.
    settled = np.zeros(len(work), dtype=bool)
    for _ in work:
        left = goal - np.sum(found.variances[settled] / growth[settled])
        share = np.sqrt(found.variances / work) * np.sqrt(found.variances * work)[~settled].sum() / left
        if np.array_equal(settled, settled | (share <= growth)):
            break
        settled |= share <= growth
    return np.where(settled, growth, share)


class ChainEstimator(Estimator):
    """An estimator that builds `runs` from the pilot, and gets the log evidence from the sum of their log ratios.

    The first draws of the runs show how much work is left, so that two estimators can be compared before either is
    finished. Each counts its own work, so that one which was begun and set aside changes no digit of another.
    """

    name: ClassVar[str]

    def __init__(self, attempt: Attempt) -> None:
        self.rng, self.pilot, self.options = attempt.stream(self.name), attempt.pilot, attempt.options
        self.problem, self.tuning, self.budget = attempt.problem, self.pilot.sweep.tuning, copy.copy(attempt.budget)

    @classmethod
    def cost(cls, model: Model, options: RunOptions, columns: int) -> Cost:
        n = model.design.n
        least = setting_up_seconds(n, columns) + survey_seconds(n, columns) + work_seconds(model, columns, _LEAST_WORK)
        calls = cls.calls_seconds(model, columns)
        # With more columns than rows, tau mixes slowly.
        usual = calls + work_seconds(model, columns, USUAL_WORK) * min(max(columns / n, 1), 8)
        # A search sets the target of a further estimate by the error that it has reached, so a small one is no harder.
        usual *= 1.0 if options.stream else max(0.5, (RunOptions.target_se / max(options.target_se, 1e-6)) ** 2)
        usual = least + calls / 10 if options.rough else usual
        return Cost(least, usual, chain_count(model), 128.0 * PILOT_DRAWS * columns)

    @staticmethod
    def calls_seconds(model: Model, columns: int) -> float:
        """Return what an estimate spends on calling NumPy, however few the rows are."""
        return (1 + columns / 8) * (0.04 if model.is_default_gaussian else 0.1)

    @classmethod
    def run(cls, attempt: Attempt) -> Estimate:
        return cls(attempt).finish()

    @property
    @abstractmethod
    def runs(self) -> list[Run]:
        """The runs in order, each after its first draws. The first is of the posterior itself."""

    @cached_property
    def first_assessment(self) -> Assessment:
        return assess(self.runs)

    def work_ahead(self) -> float:
        """Return the nominal seconds that the runs still need, judged by the variances of their first draws."""
        growth = planned_growth(self.first_assessment, self.options.target_se)
        return float((growth - 1) @ [run.length * run.seconds_per_sweep for run in self.runs])

    def planned_work(self) -> float:
        """Return the nominal seconds of the whole estimate, those already spent included."""
        return self.work_ahead() + self.budget.spent

    def fits_within(self, work: float) -> bool:
        return self.planned_work() <= work

    @abstractmethod
    def finish(self) -> Estimate:
        """Lengthen the runs to the target error, and return the estimate with its verdict."""


def refine(found: Assessment, options: RunOptions, budget: Budget, first_growth: float = _FIRST_GROWTH) -> Assessment:
    """Lengthen the runs in rounds, until they meet the target and their checks, are stuck, or use up the budget.

    Stopping at the first dip below the target would favour runs whose error happens to look small. So each round is
    sized in advance, and in the first every run grows by at least `first_growth`.
    """
    runs, is_two_sided, rounds = found.runs, found.ratios[0].upper is not None, 0
    history = [(budget.spent, found.worst_check)]
    while not (options.rough or found.is_hopeless or budget.is_used_up):
        if rounds and found.se <= options.target_se and (found.growth_needed == 1).all():
            break
        lengths = np.array([run.length for run in runs])
        seconds = np.array([run.seconds_per_sweep for run in runs])
        growth = np.maximum(planned_growth(found, options.target_se), 1.0 if rounds else first_growth)
        budget.expect(float((growth - 1) * lengths @ seconds))
        growth = np.where(growth > _MOST_GROWTH, np.minimum(growth / 2, _MOST_GROWTH), growth)
        sweeps = (growth - 1) * lengths
        sweeps *= min(1.0, budget.remaining / max(float(sweeps @ seconds), 1e-12))
        for run, count in zip(runs, np.ceil(sweeps).astype(int), strict=True):
            run.advance(count, budget)
        found, rounds = assess(runs, is_two_sided), rounds + 1
        history.append((budget.spent, found.worst_check))
        if _is_stuck(history):
            break
    return found


def _is_stuck(history: list[tuple[float, float]]) -> bool:
    """Say whether four times the work has not even halved a badly failed check.

    `history` holds the work spent and the worst check, round by round.
    """
    spent, worst_check = history[-1]
    if worst_check < 2 or spent < max(_LEAST_STUCK_SECONDS, _LEAST_STUCK_PILOTS * history[0][0]):
        return False
    return worst_check >= [earlier for work, earlier in history if work <= spent / 4][-1] / 2


def conclude(
    found: Assessment, posterior: MarkovRun, estimate: Estimate, options: RunOptions, budget: Budget, advice: str
) -> Estimate:
    """Add the diagnostics, the notes on modes and the verdict to an estimate.

    `posterior` is the run that pins nothing, and `advice` is the remedy to suggest for poor overlap.
    """
    tuning = posterior.sweep.tuning
    notes = describe_modes(posterior.sweep.problem, tuning.survey, pool(posterior.snapshots))
    estimate = replace(estimate, diagnostics=found.diagnostics, notes=notes)
    if options.rough:
        rough = "This is a rough first pass. Estimate this model alone for a value that can be trusted."
        return replace(estimate, reliable=False, warnings=(rough,))
    faults = _faults(found, advice) + faults_of_bound(estimate, tuning.lower_bound)
    if budget.ran_out_in_pilot and not faults:
        faults.append("The time ran out before the chains had warmed up and the modes had been weighed.")
    stopped = []
    if (faults or found.se > options.target_se) and budget.is_used_up:
        stopped.append(budget.shortfall(found.se, options.target_se))
    remedies = tuning.remedies if faults or stopped else ()
    return replace(estimate, reliable=not faults, warnings=(*faults, *stopped, *remedies))


def faults_of_bound(estimate: Estimate, lower_bound: float) -> list[str]:
    """Return a warning if the estimate lies below a lower bound on the log evidence by more than its error allows."""
    if (shortfall := lower_bound - estimate.log_evidence) <= _BELOW_BOUND_IN_SE * estimate.se + _BELOW_BOUND_NATS:
        return []
    return [
        f"The estimate is {shortfall:.3g} below a lower bound that rests on no chain, so it has missed part of the "
        "posterior. Try another method, or a prior whose scale suits the data."
    ]


def _faults(found: Assessment, advice: str) -> list[str]:
    """Return the reasons not to believe the standard error."""
    faults = []
    worst = max(found.mixing, key=lambda mixing: mixing.excess)
    # A hopeless estimate stops at its pilot, which is too short to judge the chains by.
    if worst.excess > 1 and not found.is_hopeless:
        faults.append(
            f"The chains disagree about {worst.subject} (R-hat {worst.rhat:.3g}; it should be below "
            f"{RHAT_LIMIT}). The posterior may have several modes: try a prior whose scale suits the data, "
            "or fewer nearly identical predictors."
        )
    elif found.ess.min() < _LEAST_ESS and not found.is_hopeless:
        faults.append(
            f"A run holds only {found.ess.min():.0f} effective draws, too few to estimate the error. "
            "Allow more time, or try the other method."
        )
    if found.is_hopeless or found.unsupported_ratios:
        faults.append(
            f"Two runs overlap poorly ({found.diagnostics.overlap:.2g}), so the estimate may be much further "
            f"out than its error says. {advice}"
        )
    return faults
