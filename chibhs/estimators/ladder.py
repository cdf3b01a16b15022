"""Chib's identity as a ladder of reduced runs.

    log m(y) = log f(y | theta*) + log prior(theta*) - log posterior(theta* | y)

theta is the global scale, the dispersion and the coefficients; everything else stays latent. Each run pins one
more block than the run before, and the ordinate of that block is the ratio of their normalising constants.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from chibhs.estimators import anchors
from chibhs.estimators.blocks import Block, CoefficientBlock, dispersion_name, scalar_block
from chibhs.estimators.budget import Budget
from chibhs.estimators.options import RunOptions
from chibhs.estimators.pilot import explore, pilot_sweeps
from chibhs.estimators.refine import conclude, refine
from chibhs.estimators.result import Estimate, Ordinate
from chibhs.estimators.runs import MarkovRun
from chibhs.sampling.cost import likelihood_seconds
from chibhs.sampling.problem import Pins, Problem, State, pool
from chibhs.sampling.sweep import Sweep
from chibhs.sampling.tuning import Tuning

_LADDER_ADVICE = "Use method='bridge', or a smaller block_size."
_TEXTBOOK_ADVICE = "The textbook form is then too high, often by many nats: use method='chib'."


def chib(
    rng: np.random.Generator,
    problem: Problem,
    options: RunOptions,
    budget: Budget,
    anchor_rule: anchors.AnchorRule = anchors.away_from_zero,
) -> Estimate:
    """The ladder; or, if that is the method, the textbook form: one block, at the mean, from one run."""
    textbook = options.method == "textbook"
    pilot = explore(rng, problem, budget, options.rough)
    builder = _Builder(
        rng,
        problem,
        pilot.sweep.tuning,
        budget,
        anchors.posterior_mean if textbook else anchor_rule,
        problem.p + 1 if textbook else options.block_size,
    )
    runs, blocks, anchor = builder.build(pilot, with_last_run=not textbook)
    found = refine(runs, options, budget, two_sided=not textbook)

    ordinates = _exact_terms(problem, anchor)
    for index, (block, link) in enumerate(zip(blocks, found.ratios, strict=True)):
        draws = runs[index].draws + (0 if link.upper is None else runs[index + 1].draws)
        ordinates.append(Ordinate("posterior", block.name, link.log_value, found.ratio_se(index), draws, link.overlap))
    log_evidence = sum(term.contribution for term in ordinates)
    estimate = Estimate(log_evidence, found.se, "textbook" if textbook else "chib", ordinates=tuple(ordinates))
    return conclude(found, runs[0], estimate, options, budget, _TEXTBOOK_ADVICE if textbook else _LADDER_ADVICE)


def _exact_terms(problem: Problem, anchor: State) -> list[Ordinate]:
    terms = [("likelihood", "y", problem.log_likelihood(anchor))]
    if problem.has_global:
        of_log_tau = problem.log_prior_of_log_tau(anchor.global_variance)
        terms.append(("prior", "tau^2", of_log_tau - np.log(2 * anchor.global_variance)))
    if problem.has_dispersion:
        terms.append(("prior", dispersion_name(problem), problem.log_prior_of_dispersion(anchor.dispersion)))
    terms.append(("prior", "coefficients", problem.log_prior_of_coefficients(anchor)))
    return [Ordinate(part, block, float(value[0])) for part, block, value in terms]


@dataclass(frozen=True)
class _Builder:
    """Climbs the ladder once, choosing each block from draws given the blocks before it."""

    rng: np.random.Generator
    problem: Problem
    tuning: Tuning
    budget: Budget
    anchor_rule: anchors.AnchorRule
    block_size: int | None

    def build(self, pilot: MarkovRun, with_last_run: bool) -> tuple[list[MarkovRun], list[Block], State]:
        """The runs after their pilots, the blocks between them, and the anchor."""
        runs: list[MarkovRun] = []
        blocks: list[Block] = []
        state, pins, draws = pilot.state, Pins(), pool(pilot.snapshots)
        while True:
            block = scalar_block(self.problem, pins, draws)
            if block is None and len(pins.coefficients) <= self.problem.p:
                state, block = self._survey(state, pins)
                pins = replace(pins, upcoming=len(block.anchor))
            if block is not None or with_last_run:
                runs.append(self._pilot_run(state, pins, block, blocks[-1] if blocks and with_last_run else None))
            if block is None:
                return runs, blocks, state.select(slice(1))
            blocks.append(block)
            state, pins = block.pin(runs[-1].state, pins)

    def _pilot_run(self, state: State, pins: Pins, block: Block | None, previous: Block | None) -> MarkovRun:
        chains = len(state.dispersion)
        run = MarkovRun(
            self.rng,
            Sweep(self.problem, self.tuning, pins),
            state,
            forward=partial(block.weight_while_free, self.rng) if block else None,
            backward=partial(previous.weight_while_pinned, self.rng) if previous else None,
            weighing_seconds=1e-4
            + (0 if self.tuning.approximation is None else 4 * chains * likelihood_seconds(self.problem.model)),
        )
        run.advance(2 * pilot_sweeps(chains), self.budget)
        return run

    def _survey(self, state: State, pins: Pins) -> tuple[State, CoefficientBlock]:
        """Settle into the run with these pins, and choose its block of coefficients."""
        problem, chains = self.problem, len(state.dispersion)
        free = problem.p + 1 - len(pins.coefficients)
        # Out of time, the rest go in one block, and the verdict will say what that is worth.
        fixed_size = free if self.budget.fraction_used >= 1 else self.block_size
        candidates = min(free, fixed_size or anchors.LARGEST_BLOCK)
        sweep = Sweep(problem, self.tuning, replace(pins, upcoming=1 if fixed_size else candidates))
        states, marginals = [], []
        for _ in range(3 * pilot_sweeps(chains) // 2):
            step = sweep(self.rng, state)
            state = step.state
            states.append(state)
            marginals.append(step.conditional.marginal(sweep.pins.tail_size))
            if self.budget.spend(sweep.seconds(state)) >= 1:
                break
        settled = slice(len(states) // 3, None)
        anchor = self.anchor_rule(problem, pool(states[settled]).coefficients)[free - candidates : free]
        size = candidates
        if fixed_size is None:
            values, noise_sd = (
                np.concatenate([anchor, pins.in_factor]),
                np.sqrt(problem.noise_variance(state)),
            )
            densities = np.concatenate([law.log_densities(values, noise_sd) for law in marginals[settled]])
            size = anchors.choose_block_size(densities[:, :candidates], free)
        return state, CoefficientBlock(_name_columns(problem, free - size, free), anchor[-size:])


def _name_columns(problem: Problem, start: int, stop: int) -> str:
    owners = [term.name for term in problem.model.design.terms for _ in range(term.width)] + ["intercept"]
    names = list(dict.fromkeys(owners[start:stop]))
    return ", ".join(names) if len(names) <= 6 else f"{names[0]} ... {names[-1]} ({stop - start} coefficients)"
