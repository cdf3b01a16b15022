"""Lengthen a sequence of runs until the sum of their log ratios is as precise as was asked, and judge it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from chibhs.arrays import Floats
from chibhs.estimators import ratio
from chibhs.estimators.budget import Budget
from chibhs.estimators.options import RunOptions
from chibhs.estimators.ratio import Ratio
from chibhs.estimators.result import Diagnostics, Estimate
from chibhs.estimators.runs import RHAT_LIMIT, MarkovRun, Mixing, Run
from chibhs.sampling.modes.notes import describe_modes
from chibhs.sampling.problem import pool

# A ratio's error estimate levels off near 1 however wrong it is, so only a small one can be believed.
LARGEST_TRUSTED_SE = 0.25
_LEAST_ESS = 150
_LEAST_SUPPORT = 50
_LEAST_ONE_SIDED_OVERLAP = 0.3
_MARGIN = 0.9
_MOST_GROWTH = 8.0
_LARGEST_REPORTED_RHAT = 1e6
# Runs are given up as stuck only after this many nominal seconds, and this many times the work of their pilots.
_LEAST_PATIENCE, _PILOTS_OF_PATIENCE = 1.5, 8.0
_BELOW_BOUND_IN_SE = 4.0


@dataclass(frozen=True)
class Assessment:
    """The runs so far. Ratio k links run k to run k + 1, or rests on run k alone if it is one-sided."""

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
        link = self.ratios[index]
        sides = [link.lower] if link.upper is None else [link.lower, link.upper]
        runs = self.runs[index : index + len(sides)]
        return float(np.sqrt(sum(run.variance_of_mean(side)[0] for run, side in zip(runs, sides, strict=True))))

    @property
    def thin_ratios(self) -> list[int]:
        """The ratios that rest on too few draws for their error to be believed."""
        return [
            index
            for index, link in enumerate(self.ratios)
            if link.support < _LEAST_SUPPORT
            or (self.se > LARGEST_TRUSTED_SE and self.ratio_se(index) > LARGEST_TRUSTED_SE)
        ]

    @property
    def is_hopeless(self) -> bool:
        """A one-sided weight this skewed has a variance that no affordable run would reveal."""
        return any(link.upper is None and link.overlap < _LEAST_ONE_SIDED_OVERLAP for link in self.ratios)

    @property
    def distrust(self) -> float:
        """The worst check of mixing and overlap over its limit. While runs mix, it falls as they grow."""
        thinnest = min(link.support for link in self.ratios)
        return max(*(mixing.excess for mixing in self.mixing), _LEAST_ESS / self.ess.min(), _LEAST_SUPPORT / thinnest)

    @property
    def growth_needed(self) -> Floats:
        """By what factor each run must grow before its error can be believed; 1 if it already can."""
        excess = np.array([mixing.excess for mixing in self.mixing])
        shortfall = np.maximum(excess, _LEAST_ESS / self.ess)
        for index in self.thin_ratios:
            shortfall[index : index + 2] = np.maximum(shortfall[index : index + 2], 1.5)
        return np.where(shortfall > 1, np.minimum(1.4 * shortfall, 4.0), 1.0)

    @property
    def diagnostics(self) -> Diagnostics:
        return Diagnostics(
            draws=sum(run.draws for run in self.runs),
            rhat=min(max(mixing.rhat for mixing in self.mixing), _LARGEST_REPORTED_RHAT),
            ess=float(self.ess.min()),
            overlap=min(link.overlap for link in self.ratios),
            pareto_k=max(link.pareto_k for link in self.ratios),
        )


def assess(runs: Sequence[Run], two_sided: bool = True) -> Assessment:
    if two_sided:
        sizes = [run.draws / run.autocorrelation_time for run in runs]
        ratios = [
            ratio.two_sided(runs[k].forward, runs[k + 1].backward, sizes[k + 1] / sizes[k])
            for k in range(len(runs) - 1)
        ]
    else:
        ratios = [ratio.one_sided(run.forward) for run in runs]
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
    """By what factor each run should grow: the cheapest split of work that reaches the target."""
    work = np.array([run.length * run.seconds_per_sweep for run in found.runs])
    goal = (_MARGIN * min(target_se, LARGEST_TRUSTED_SE)) ** 2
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


class Estimator(ABC):
    """Builds runs from a pilot, which it leaves as it was, and can plan its work before it does it."""

    def __init__(self, rng: np.random.Generator, pilot: MarkovRun, options: RunOptions, budget: Budget) -> None:
        self.rng, self.pilot, self.options, self.budget = rng, pilot, options, budget
        self.problem, self.tuning = pilot.sweep.problem, pilot.sweep.tuning

    @property
    @abstractmethod
    def runs(self) -> list[Run]: ...

    @cached_property
    def first_assessment(self) -> Assessment:
        return assess(self.runs)

    def work_ahead(self) -> float:
        """The nominal seconds that the runs still need, by the variances of their first draws."""
        growth = planned_growth(self.first_assessment, self.options.target_se)
        return float((growth - 1) @ [run.length * run.seconds_per_sweep for run in self.runs])

    def planned_work(self) -> float:
        """Done and ahead."""
        return self.work_ahead() + self.budget.spent

    def fits_within(self, work: float) -> bool:
        return self.planned_work() <= work

    @abstractmethod
    def finish(self) -> Estimate: ...


def refine(found: Assessment, options: RunOptions, budget: Budget, first_growth: float = 1.25) -> Assessment:
    """Each round is sized in advance, and the pilot never ends the work: stopping at the first dip below the
    target would favour runs whose error happens to look small. So every run grows by `first_growth` at least."""
    runs, two_sided, rounds = found.runs, found.ratios[0].upper is not None, 0
    history = [(budget.spent, found.distrust)]
    while not (options.rough or found.is_hopeless or budget.is_used_up):
        if rounds and found.se <= options.target_se and (found.growth_needed == 1).all():
            break
        lengths = np.array([run.length for run in runs])
        seconds = np.array([run.seconds_per_sweep for run in runs])
        growth = np.maximum(planned_growth(found, options.target_se), 1.0 if rounds else first_growth)
        budget.expect(float((growth - 1) * lengths @ seconds))
        # A long way off, the pilot's variances are too rough to plan the whole way.
        growth = np.where(growth > _MOST_GROWTH, np.minimum(growth / 2, _MOST_GROWTH), growth)
        sweeps = (growth - 1) * lengths
        sweeps *= min(1.0, budget.remaining / max(float(sweeps @ seconds), 1e-12))
        for run, count in zip(runs, np.ceil(sweeps).astype(int), strict=True):
            run.advance(count, budget)
        found, rounds = assess(runs, two_sided), rounds + 1
        history.append((budget.spent, found.distrust))
        if _is_stuck(history):
            break
    return found


def _is_stuck(history: list[tuple[float, float]]) -> bool:
    """Whether four times the work has not even halved a large distrust. `history` holds both, round by round."""
    spent, distrust = history[-1]
    if distrust < 2 or spent < max(_LEAST_PATIENCE, _PILOTS_OF_PATIENCE * history[0][0]):
        return False
    return distrust >= [earlier for work, earlier in history if work <= spent / 4][-1] / 2


def conclude(
    found: Assessment, posterior: MarkovRun, estimate: Estimate, options: RunOptions, budget: Budget, advice: str
) -> Estimate:
    """The estimate with its verdict. `posterior` pins nothing, and `advice` is the remedy for poor overlap."""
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
    return replace(estimate, reliable=not faults, warnings=(*faults, *stopped))


def faults_of_bound(estimate: Estimate, lower_bound: float) -> list[str]:
    if (shortfall := lower_bound - estimate.log_evidence) <= _BELOW_BOUND_IN_SE * estimate.se + 0.01:
        return []
    return [
        f"The estimate is {shortfall:.3g} below a lower bound that rests on no chain, so it has missed part of the "
        "posterior. Try another method, or a prior whose scale suits the data."
    ]


def _faults(found: Assessment, advice: str) -> list[str]:
    """The reasons not to believe the error."""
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
    if found.is_hopeless or found.thin_ratios:
        faults.append(
            f"Two runs overlap poorly ({found.diagnostics.overlap:.2g}), so the estimate may be much further "
            f"out than its error says. {advice}"
        )
    return faults
