"""Coefficients drawn over all subsets, in the columns of the full model."""

from chibhs.arrays import Bools, Floats
from chibhs.estimators.pilot import pool
from chibhs.model.model import Model
from chibhs.sampling.environment import random_stream
from chibhs.sampling.posterior.draws import Draws
from chibhs.selection.search.chain.sweep import make_sweep
from chibhs.selection.search.chain.target import Point, Setting
from chibhs.selection.search.family import DRAWS
from chibhs.selection.search.space import Space
from chibhs.variates.systematic import systematic_sample

WARM_UP = 30


def chain_count(model: Model) -> int:
    """Many chains hide the cost of calling NumPy for each term. Each must be warmed up, and fit in memory."""
    design = model.design
    work = design.p**2 + (0 if model.is_default_gaussian else 30 * design.n)
    return 128 if work < 500 else 64 if work < 5_000 else 32 if work < 50_000 else 16


def as_draws(model: Model, setting: Setting, points: list[Point]) -> Draws:
    state = pool([point.state for point in points])
    return Draws(model, 1, 0, state.coefficients + setting.problem.origin, state.dispersion)


def draw_from_subsets(model: Model, space: Space, subsets: Bools, probabilities: Floats, seed: int) -> Draws:
    """From chains that begin in the enumerated posterior. One sampler serves all the subsets at once."""
    rng, setting, chains = (
        random_stream(seed, model.identity, "search"),
        Setting(model, space),
        chain_count(model),
    )
    sweep = make_sweep(rng, setting, subsets[systematic_sample(rng, probabilities, chains)])
    sweep.warm_up(WARM_UP, lambda: True)
    points = []
    for _ in range(DRAWS // chains):
        sweep()
        sweep()
        points.append(sweep.point)
    return as_draws(model, setting, points)
