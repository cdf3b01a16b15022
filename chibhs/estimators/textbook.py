"""Chib's (1995) own form, for teaching: one ordinate for all the coefficients at their mean, from one run each."""

from functools import partial

import numpy as np

from chibhs.arrays import Floats
from chibhs.errors import ModelError
from chibhs.estimators.blocks import GlobalBlock, ScalarBlock, dispersion_block
from chibhs.estimators.budget import Budget
from chibhs.estimators.ladder import name_columns, posterior_ordinates
from chibhs.estimators.options import RunOptions
from chibhs.estimators.pilot import pilot_sweeps
from chibhs.estimators.refine import Estimator, assess, conclude, refine
from chibhs.estimators.result import Estimate, Ordinate
from chibhs.estimators.runs import MarkovRun, Run
from chibhs.model.model import Model
from chibhs.sampling.cost import CALL_SECONDS
from chibhs.sampling.problem import Pins, pool
from chibhs.sampling.step import Step
from chibhs.sampling.sweep import Sweep

_ADVICE = "The textbook form is then too high, often by many nats: use method='chib'."


def require_textbook_form(model: Model) -> None:
    if model.design.groups or model.region is not None or model.intercept.scales_with_noise:
        raise ModelError("The textbook method takes no group terms, condition or cauchy intercept. Use method='chib'.")


class Textbook(Estimator):
    def __init__(self, rng: np.random.Generator, pilot: MarkovRun, options: RunOptions, budget: Budget) -> None:
        super().__init__(rng, pilot, options, budget)
        problem, draws = self.problem, pool(pilot.snapshots)
        self._blocks: list[ScalarBlock] = []
        if problem.has_global:
            self._blocks.append(GlobalBlock("tau^2", float(np.median(draws.global_variance))))
        if (dispersion := dispersion_block(problem, draws)) is not None:
            self._blocks.append(dispersion)
        mean, state, pins = draws.coefficients.mean(axis=0), pilot.state, Pins()
        self._runs: list[MarkovRun] = []
        for block in (*self._blocks, None):
            weigh = partial(_log_density, mean) if block is None else partial(block.weight_while_free, rng)
            self._runs.append(
                run := MarkovRun(rng, Sweep(problem, self.tuning, pins), state, weigh, None, CALL_SECONDS)
            )
            run.advance(4 * pilot_sweeps(state.chains), budget)
            if block is not None:
                state, pins = block.pin(run.state, pins)
        self._anchor = state.select(slice(1))._replace(coefficients=mean[None])
        self.first_assessment = assess(self._runs, two_sided=False)

    @property
    def runs(self) -> list[Run]:
        return [*self._runs]

    def finish(self) -> Estimate:
        problem, anchor, blocks = self.problem, self._anchor, self._blocks
        found = refine(self.first_assessment, self.options, self.budget)
        ordinates = (
            Ordinate("likelihood", "y", float(problem.log_likelihood(anchor)[0])),
            *(Ordinate("prior", block.name, block.log_prior(problem)) for block in blocks),
            Ordinate("prior", "coefficients", float(problem.log_prior_of_coefficients(anchor)[0])),
            *posterior_ordinates(found, [*(block.name for block in blocks), name_columns(problem, 0, problem.p + 1)]),
        )
        estimate = Estimate(sum(term.contribution for term in ordinates), found.se, "textbook", ordinates=ordinates)
        return conclude(found, self._runs[0], estimate, self.options, self.budget, _ADVICE)


def _log_density(coefficients: Floats, sweep: Sweep, step: Step) -> Floats:
    """Their Gaussian conditional. Under an approximation, Chen's weight corrects it by the remainder."""
    there = step.state._replace(coefficients=np.tile(coefficients, (step.state.chains, 1)))
    variance, conditional = sweep.problem.noise_variance(there), step.conditional
    excess = step.target.quadratic(there.coefficients) + step.precision @ coefficients**2 - conditional.squares
    density: Floats = conditional.half_log_determinant - excess / (2 * variance)
    density -= len(coefficients) / 2 * np.log(2 * np.pi * variance)
    if sweep.metropolis is not None:
        density += sweep.metropolis.remainder(there) - sweep.metropolis.remainder(step.state)
    return density
