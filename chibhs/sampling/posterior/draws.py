"""Draws from one model's posterior."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from chibhs.arrays import Floats, Ints
from chibhs.model.model import Model
from chibhs.sampling.approximation import row_information
from chibhs.sampling.cost import chain_count, require_memory
from chibhs.sampling.environment import one_blas_thread, random_stream
from chibhs.sampling.modes.notes import describe_modes
from chibhs.sampling.modes.survey import Survey
from chibhs.sampling.moves.refresh import refresh_if_crowded
from chibhs.sampling.options import FitOptions
from chibhs.sampling.posterior.g_draws import draw_g_posterior
from chibhs.sampling.problem import Problem, State, pool
from chibhs.sampling.sweep import Sweep
from chibhs.sampling.tuning import Tuning
from chibhs.sampling.warm_up import require_noise_left, warm_up

_MOST_LOCAL_SCALES_KEPT = 10_000_000
# The notes on modes read a copy of some draws, which should be small beside the draws themselves.
_MOST_POOLED_EFFECTS = 10_000_000
_SHORTEST_AUTOMATIC_CHAIN = 250


@dataclass(frozen=True, eq=False)
class Draws:
    """One row a draw, chain after chain. What the model lacks is None.

    `coefficients` are the slopes of the standardised columns, then the intercept. `dispersion` is sigma^2, the
    size h, or 1. `shrinkage` is each term's posterior mean of 1 / (1 + prior variance x information).
    `effects` and `group_scales` are u and s of the group terms. `notes` say what was found of the posterior's modes.
    """

    model: Model
    chains: int
    warmup: int
    coefficients: Floats
    dispersion: Floats
    global_scale: Floats | None = None
    local_scales: Floats | None = None
    shrinkage: Floats | None = None
    g: Floats | None = None
    notes: tuple[str, ...] = ()
    effects: Floats | None = None
    group_scales: Floats | None = None

    @classmethod
    def of(cls, problem: Problem, chains: int, draws: State, notes: tuple[str, ...]) -> "Draws":
        """With nothing of the terms' scales. The state's coefficients are overwritten."""
        found = cls(problem.model, chains, 0, problem.in_design(draws.coefficients), draws.dispersion, notes=notes)
        if not problem.model.design.has_intercept:
            found.coefficients[:, -1] = 0.0
        if not problem.model.design.groups:
            return found
        return replace(
            found, effects=draws.effects, group_scales=np.sqrt(draws.group_variance[:, : problem.groups.terms])
        )

    def linear_predictor(self, chosen: Ints | slice, rows: Ints | slice = slice(None)) -> Floats:
        """Of the fitted `rows`, with one row for each `chosen` draw."""
        design, coefficients = self.model.design, self.coefficients[chosen]
        eta: Floats = coefficients[:, :-1] @ design.matrix[rows].T + coefficients[:, -1:] + design.offset[rows]
        for term, effects in () if self.effects is None else design.by_group(self.effects[chosen]):
            eta += term.effect_on(effects, term.grouping.codes[rows], term.columns[rows])
        return eta


def _chains(model: Model, options: FitOptions) -> int:
    if options.chains is not None:
        return options.chains
    affordable = max(4, options.draws * options.thin // _SHORTEST_AUTOMATIC_CHAIN)
    affordable = min(affordable, chain_count(model, long_run=affordable > 32))
    return next((count for count in range(affordable, 1, -1) if options.draws % count == 0), 1)


def _warmup(model: Model, options: FitOptions, refreshes: bool = False) -> int:
    if options.warmup is not None:
        return options.warmup
    if options.sampler != "auto":
        return 500
    # A sweep with the refresh goes several times as far.
    return min(60 + 2 * model.design.p, 400) // (2 if refreshes else 1)


def chain_sweeps(model: Model, options: FitOptions) -> int:
    """The sweeps that a fit will make, summed over its chains."""
    return _chains(model, options) * _warmup(model, options) + options.draws * options.thin


def sample_posterior(model: Model, options: FitOptions, progress: Callable[[float], None] | None = None) -> Draws:
    rng = random_stream(options.seed, model.identity, "fit")
    require_memory(
        model, options.chains or 4, kept_bytes=16.0 * options.draws * (model.design.p + model.design.effect_count + 3)
    )
    problem = Problem(model)
    chains = _chains(model, options)
    length = -(-options.draws // chains)
    with one_blas_thread():
        if (form := model.r_squared_form) is not None and problem.p:
            coefficients, variance, g = draw_g_posterior(rng, form, model, chains * length)
            shrinkage = np.full(len(problem.widths), np.mean(1 / (1 + g)))
            return Draws(model, chains, 0, coefficients, variance, shrinkage=shrinkage, g=g)
        return _run_chains(rng, problem, options, chains, length, progress)


def _run_chains(
    rng: np.random.Generator,
    problem: Problem,
    options: FitOptions,
    chains: int,
    length: int,
    progress: Callable[[float], None] | None,
) -> Draws:
    extra_moves = options.sampler == "auto"
    tuning = Tuning(problem, extra_moves, refresh=refresh_if_crowded(problem) if extra_moves else None)
    warmup = _warmup(problem.model, options, refreshes=tuning.refresh is not None)
    total, done = warmup + length * options.thin, 0

    def count_sweep(seconds: float = 0.0) -> bool:
        nonlocal done
        done += 1
        if progress is not None:
            progress(min(done / total, 1.0))
        return True

    every_term = problem.blank_state(chains).included
    state, tuning = warm_up(rng, problem, tuning, every_term, warmup, count_sweep)
    sweep, store = Sweep(problem, tuning), _Store(problem, chains, length)
    for index in range(length):
        for _ in range(options.thin):
            state = sweep(rng, state).state
            count_sweep()
        store.add(index, state)
    require_noise_left(problem, state)
    return store.finish(warmup, tuning.survey)


class _Store:
    """Keeps the draws. With very many terms the local scales are only summarised."""

    def __init__(self, problem: Problem, chains: int, length: int) -> None:
        self.problem = problem
        terms = len(problem.widths)
        self.coefficients = np.empty((chains, length, problem.p + 1))
        self.global_variance, self.dispersion = np.empty((2, chains, length))
        self.effects = np.empty((chains, length, problem.model.design.effect_count))
        self.group_variance = np.empty((chains, length, len(problem.groups)))
        keeps_local = bool(problem.local) and chains * length * terms <= _MOST_LOCAL_SCALES_KEPT
        self.local_variance = np.empty((chains, length, terms)) if keeps_local else None
        self._spaced: list[State] = []
        draws = chains * length
        self._stride = max(1, draws * terms // 2_000_000, draws // 2000, self.effects.size // _MOST_POOLED_EFFECTS)

    def add(self, index: int, state: State) -> None:
        self.coefficients[:, index] = state.coefficients
        self.global_variance[:, index], self.dispersion[:, index] = state.global_variance, state.dispersion
        self.effects[:, index], self.group_variance[:, index] = state.effects, state.group_variance
        if self.local_variance is not None:
            self.local_variance[:, index] = state.local_variance
        if index % self._stride == 0:
            # A state's own coefficients and effects are views of one array, which either would keep alive.
            self._spaced.append(state._replace(coefficients=state.coefficients.copy(), effects=self.effects[:, index]))

    def _shrinkage(self) -> Floats:
        problem, matrix = self.problem, self.problem.columns.matrix[:, :-1]
        alone = np.einsum("i,ij,ij->j", row_information(problem, self._spaced[-1]), matrix, matrix)
        factors = (prior / (prior + alone) for prior in (problem.precision(state)[:, :-1] for state in self._spaced))
        mean = sum(factor.mean(axis=0) for factor in factors) / np.array(len(self._spaced))
        shrinkage: Floats = problem.sum_by_term(mean[None])[0] / problem.widths
        return shrinkage

    def finish(self, warmup: int, survey: Survey) -> Draws:
        problem, (chains, length, _) = self.problem, self.coefficients.shape
        count, model = chains * length, problem.model
        state = self._spaced[0]._replace(
            coefficients=self.coefficients.reshape(count, -1),
            dispersion=self.dispersion.ravel(),
            effects=self.effects.reshape(count, self.effects.shape[2]),
            group_variance=self.group_variance.reshape(count, len(problem.groups)),
        )
        tau = np.sqrt(self.global_variance.ravel()) if problem.global_scale is not None else None
        column_length = model.prior.whitened_length(problem.n)
        return replace(
            Draws.of(problem, chains, state, describe_modes(problem, survey, pool(self._spaced))),
            warmup=warmup,
            global_scale=tau if column_length is None else None,
            local_scales=None if self.local_variance is None else np.sqrt(self.local_variance.reshape(count, -1)),
            shrinkage=self._shrinkage(),
            g=None if tau is None or column_length is None else (tau * column_length) ** 2,
        )
