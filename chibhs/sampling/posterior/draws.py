"""Draws from one model's posterior: independent ones under a g-prior in closed form, and otherwise from chains."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from chibhs.arrays import Floats, Ints
from chibhs.model.components import groups_of
from chibhs.model.model import Model
from chibhs.model.parameters import GLOBAL, LOCAL, NOISE, Parameters, State, Values, pool
from chibhs.numerics.budget import Budget
from chibhs.sampling.algebra.least_squares import LeastSquares
from chibhs.sampling.approximation import row_information
from chibhs.sampling.cost import chain_count, require_memory
from chibhs.sampling.environment import one_blas_thread, random_stream
from chibhs.sampling.many_rows.resampling import estimated_values, resampled
from chibhs.sampling.many_rows.surrogate import Surrogate, has_many_rows, surrogate_of
from chibhs.sampling.modes.notes import describe_modes
from chibhs.sampling.moves.refresh import refresh_if_crowded
from chibhs.sampling.options import FitOptions
from chibhs.sampling.posterior.g_draws import GDraws, draw_g_subsets
from chibhs.sampling.problem import Problem
from chibhs.sampling.sweep import Sweep, Tuning
from chibhs.sampling.warm_up import require_noise_left, warm_up

# The local scales take about as much memory again as the slopes, so past this many values they are not kept.
_MOST_LOCAL_SCALES_KEPT = 10_000_000
# The notes on modes and the shrinkage read a thinned copy of the draws, which should be small beside the draws
# themselves. It has about this many draws,
_POOLED_DRAWS = 2000
# or fewer, so as to hold about this many local scales at most
_MOST_POOLED_SCALES = 2_000_000
# and about this many group effects.
_MOST_POOLED_EFFECTS = 10_000_000
# Every chain pays for its own warm-up, so the draws are not split into chains of fewer sweeps than this,
_SHORTEST_AUTOMATIC_CHAIN = 250
# unless that would leave under this many chains for R-hat to compare.
_USUAL_CHAINS = 4
# The warm-up of the paper's sampler, which lacks the moves that speed the mixing.
_PLAIN_WARMUP = 500


@dataclass(frozen=True, eq=False)
class Draws:
    """Posterior draws. Each array has a row for each draw, with the chains one after another.

    Attributes:
        coefficients: (draws, p + 1). The slopes of the standardised columns, and then the intercept.
        effects: (draws, effects), one group term after another.
        values: the parameters by name. It always has the likelihood's and the group terms', and from a fit of one model
            tau^2, the local scales and any slab too.
        notes: what was found of the posterior's modes.
        warmup: the sweeps that each chain discarded.
        shrinkage: (terms,). The posterior mean of 1 / (1 + prior variance x information), which is 1 for a term that is
            shrunk away and 0 for one that is not shrunk at all.
        remedies: what to advise if the chains have mixed slowly.
    """

    model: Model
    chains: int
    coefficients: Floats
    effects: Floats
    values: Values
    notes: tuple[str, ...] = ()
    warmup: int = 0
    shrinkage: Floats | None = None
    remedies: tuple[str, ...] = ()

    @classmethod
    def of(cls, problem: Problem, chains: int, draws: State, notes: tuple[str, ...] = ()) -> "Draws":
        """Take the draws from pooled states, without tau or the local scales. Their coefficients are overwritten."""
        kept = (*problem.likelihood_parameters, *problem.group_scales, *problem.correlations)
        values = {each.name: draws[each.name] for each in kept}
        coefficients = problem.in_design(draws.coefficients)
        if not problem.model.has_intercept:
            coefficients[:, -1] = 0.0
        return cls(problem.model, chains, coefficients, draws.effects, values, notes)

    @classmethod
    def under_g_prior(cls, model: Model, chains: int, found: GDraws) -> "Draws":
        """Take independent draws under a g-prior. g is stored as the tau^2 of the whitened columns."""
        length = model.prior.whitened_length(model.design.n) or 1.0
        values = {NOISE: found.noise_variance, GLOBAL: found.g / length**2}
        return cls(model, chains, found.mean + found.deviation, np.empty((len(found.g), 0)), values)

    def select(self, chosen: Ints) -> "Draws":
        values = {name: each[chosen] for name, each in self.values.items()}
        return replace(self, coefficients=self.coefficients[chosen], effects=self.effects[chosen], values=values)

    def of_true_model(self, surrogate: Surrogate, points: Floats) -> "Draws":
        """Turn resampled draws of a `surrogate` into its model's, with the likelihood's parameters from `points`."""
        model, values = surrogate.likelihood.model, {**self.values, **surrogate.likelihood.values(points)}
        coefficients, effects = surrogate.sigma * self.coefficients, surrogate.sigma * self.effects
        return replace(self, model=model, coefficients=coefficients, effects=effects, values=values)

    @property
    def count(self) -> int:
        return len(self.coefficients)

    @property
    def group_scales(self) -> Floats:
        """Each group term's s, as (draws, group terms)."""
        return np.sqrt(Parameters(group.scale for group in groups_of(self.model)[0]).packed(self.values, self.count))

    @property
    def correlations(self) -> list[Floats]:
        """Each bracket's matrix R, as (draws, q, q)."""
        return [each.correlation.matrix(self.values[each.correlation.name]) for each in groups_of(self.model)[1]]

    def of_likelihood(self, chosen: Ints | slice) -> Values:
        """The likelihood's parameters in the `chosen` draws."""
        return {name: self.values[name][chosen] for name in self.model.likelihood_parameters.names}

    def linear_predictor(self, chosen: Ints | slice, rows: Ints | slice = slice(None)) -> Floats:
        """Return the linear predictor of the fitted `rows`, as (`chosen` draws, rows)."""
        design, coefficients = self.model.design, self.coefficients[chosen]
        eta: Floats = coefficients[:, :-1] @ design.matrix[rows].T + coefficients[:, -1:] + design.offset[rows]
        for term, effects in design.by_group(self.effects[chosen]):
            eta += term.effect_on(effects, term.grouping.codes[rows], term.columns[rows])
        return eta


def _chains(model: Model, options: FitOptions) -> int:
    """Return the number of chains: as asked, or else the most that are affordable and share the draws equally."""
    if options.chains is not None:
        return options.chains
    affordable = max(_USUAL_CHAINS, options.draws * options.thin // _SHORTEST_AUTOMATIC_CHAIN)
    affordable = min(affordable, chain_count(model, long_run=affordable > 32))
    return next((count for count in range(affordable, 1, -1) if options.draws % count == 0), 1)


def _warmup(model: Model, options: FitOptions, refreshes: bool = False) -> int:
    """Return each chain's number of warm-up sweeps: as asked, or else one that grows with the columns up to a cap."""
    if options.warmup is not None:
        return options.warmup
    if options.sampler != "auto":
        return _PLAIN_WARMUP
    # A sweep with the refresh goes several times as far.
    return min(60 + 2 * model.design.p, 400) // (2 if refreshes else 1)


def chain_sweeps(model: Model, options: FitOptions) -> int:
    """The sweeps that a fit will make, summed over its chains."""
    return _chains(model, options) * _warmup(model, options) + options.draws * options.thin


def sample_posterior(model: Model, options: FitOptions, progress: Callable[[float], None] | None = None) -> Draws:
    """Draw from the model's posterior. `progress` is called with the fraction of the sweeps that is done.

    The number of draws is rounded up, if need be, so that every chain has as many.
    """
    rng = random_stream(options.seed, model.identity, "fit")
    require_memory(
        model,
        options.chains or _USUAL_CHAINS,
        kept_bytes=16.0 * options.draws * (model.design.p + model.design.effect_count + 3),
    )
    with one_blas_thread():
        if uses_surrogate(model, options) and (corrected := _by_surrogate(rng, model, options, progress)) is not None:
            return corrected
        problem, chains = Problem(model), _chains(model, options)
        length = -(-options.draws // chains)
        if (form := model.r_squared_form) is not None and problem.p:
            found = draw_g_subsets(rng, form, LeastSquares(model), np.ones((chains * length, problem.p), dtype=bool))
            shrinkage = np.full(len(problem.widths), np.mean(1 / (1 + found.g)))
            return replace(Draws.under_g_prior(model, chains, found), shrinkage=shrinkage)
        return _run_chains(rng, problem, options, progress).finish()


def uses_surrogate(model: Model, options: FitOptions) -> bool:
    """Say whether a fit tries a surrogate first. Its weights need every draw's local scales."""
    keeps_scales = options.draws * len(model.design.terms) <= _MOST_LOCAL_SCALES_KEPT / 2
    return options.sampler == "auto" and keeps_scales and has_many_rows(model)


def _by_surrogate(
    rng: np.random.Generator, model: Model, options: FitOptions, progress: Callable[[float], None] | None
) -> Draws | None:
    """Run the chains on a surrogate and resample their draws by the remainder, or return None if that is not small."""
    if (surrogate := surrogate_of(rng, model, Budget())) is None:
        return None
    store = _run_chains(rng, surrogate.problem, options, progress)
    points, log_weights = surrogate.completed(rng, store.state)
    log_weights += estimated_values(rng, surrogate.likelihood, surrogate.maximum.taylor, points)
    found = store.finish()
    if (chosen := resampled(rng, log_weights, found.chains)) is None:
        return None
    return found.select(chosen).of_true_model(surrogate, points[chosen])


def _run_chains(
    rng: np.random.Generator,
    problem: Problem,
    options: FitOptions,
    progress: Callable[[float], None] | None,
) -> "_Store":
    """Warm up the chains, and then keep one draw from each in every `options.thin` sweeps."""
    chains = _chains(problem.model, options)
    length = -(-options.draws // chains)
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
    sweep, store = Sweep(problem, tuning), _Store(problem, chains, length, warmup, tuning)
    for index in range(length):
        for _ in range(options.thin):
            state = sweep(rng, state).state
            count_sweep()
        store.add(index, state)
    require_noise_left(problem, state)
    return store


class _Store:
    """Keeps the chains' draws, and a thinned copy of their whole states for the notes and the shrinkage."""

    def __init__(self, problem: Problem, chains: int, length: int, warmup: int, tuning: Tuning) -> None:
        self._warmup, self._tuning = warmup, tuning
        self.problem, blank, draws, terms = problem, problem.blank_state(1), chains * length, len(problem.widths)
        self._of_terms = [GLOBAL] * bool(problem.terms.shares_global.any()) + [*problem.slab.names]
        self._of_terms += [LOCAL] * (bool(problem.terms.local) and draws * terms <= _MOST_LOCAL_SCALES_KEPT)
        names = {"coefficients", "effects", *problem.parameters.names, *self._of_terms}
        self._kept = {name: np.empty((chains, length, *blank[name].shape[1:])) for name in names}
        self._spaced: list[State] = []
        self._stride = max(
            1,
            draws * terms // _MOST_POOLED_SCALES,
            draws // _POOLED_DRAWS,
            self._kept["effects"].size // _MOST_POOLED_EFFECTS,
        )

    def add(self, index: int, state: State) -> None:
        for name, kept in self._kept.items():
            kept[:, index] = state[name]
        if index % self._stride == 0:
            # A state's own coefficients and effects are views of one array, which either would keep alive.
            self._spaced.append(
                state.replace(coefficients=state.coefficients.copy(), effects=self._kept["effects"][:, index])
            )

    def _shrinkage(self) -> Floats:
        problem, matrix = self.problem, self.problem.columns.matrix[:, :-1]
        alone = np.einsum("i,ij,ij->j", row_information(problem, self._spaced[-1]), matrix, matrix)
        factors = (prior / (prior + alone) for prior in (problem.precision(state)[:, :-1] for state in self._spaced))
        mean = sum(factor.mean(axis=0) for factor in factors) / np.array(len(self._spaced))
        shrinkage: Floats = problem.terms.by_term(mean[None])[0] / problem.widths
        return shrinkage

    @property
    def state(self) -> State:
        """All the draws as one state, a chain after another. What is not kept is the same in every draw."""
        count = len(self._kept["coefficients"]) * self._kept["coefficients"].shape[1]
        state = {
            name: np.broadcast_to(one, (count, *one.shape[1:])) for name, one in self.problem.blank_state(1).items()
        }
        return State(state | {name: kept.reshape(count, *kept.shape[2:]) for name, kept in self._kept.items()})

    def finish(self) -> Draws:
        """Return the draws. The coefficients of the `state` are overwritten."""
        state, notes = self.state, describe_modes(self.problem, self._tuning.survey, pool(self._spaced))
        found = Draws.of(self.problem, len(self._kept["coefficients"]), state, notes)
        values = {**found.values, **{name: state[name] for name in self._of_terms}}
        remedies = self._tuning.remedies
        return replace(found, values=values, warmup=self._warmup, shrinkage=self._shrinkage(), remedies=remedies)
