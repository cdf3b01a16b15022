"""Where the ladder pins the dispersion and the blurred copies of the slopes."""

import numpy as np

from chibhs.arrays import Bools, Floats
from chibhs.estimators.blurring import Blurring, Level
from chibhs.estimators.pinned import PinnedScales, ScaleGrid
from chibhs.sampling.approximation import fit_to_draws, remainder
from chibhs.sampling.modes.survey import disowns
from chibhs.sampling.problem import Problem, State
from chibhs.sampling.tuning import Tuning

_FEWEST_DRAWS = 32
# A hidden signal is on if its terms' scales have reached this share of what it needs.
_REACHED = 0.1
_NEAREST_SHARE = 0.75


def in_largest_mode(problem: Problem, tuning: Tuning, draws: State) -> State:
    """An anchor between two modes would be near neither."""

    def majority(draws: State, sides: Bools) -> State:
        kept = sides == np.bincount(sides).argmax()
        return draws.select(kept) if kept.sum() >= _FEWEST_DRAWS else draws

    def variances(draws: State) -> Floats:
        return problem.global_factor(draws) * draws.local_variance

    survey = tuning.survey
    for needs in survey.hidden:
        draws = majority(draws, (variances(draws) >= (_REACHED * needs) ** 2).all(axis=1))
    for profile in survey.profiles:
        values = draws.global_variance if profile.scale == "tau" else draws.dispersion
        draws = majority(draws, values > profile.valley**2)
    for disowned in survey.disowned_rows[survey.disowned_rows.any(axis=1)]:
        draws = majority(draws, disowns(problem, np.flatnonzero(disowned), draws))
    for first, second in survey.rivals:
        draws = majority(draws, draws.local_variance[:, first] > draws.local_variance[:, second])
    return draws


class Anchor:
    """Chosen from posterior `draws` in one mode, so that pinning the copies changes the scales' law least.

    `at` holds the pinned dispersion. `offset` is a typical remainder, where the likelihood is approximated.
    """

    def __init__(self, rng: np.random.Generator, problem: Problem, draws: State, dispersion: float) -> None:
        if problem.has_dispersion:
            distances = np.abs(np.log(draws.dispersion / dispersion))
            draws = draws.select(distances <= np.quantile(distances, _NEAREST_SHARE))
        self.dispersion = dispersion
        self.draws = self.with_dispersion(draws)
        self.at, self.offset = self.draws.select(slice(1)), 0.0
        if problem.is_gaussian:
            free = Level(problem, problem.unweighted_squares, -problem.n / 2 * np.log(2 * np.pi * dispersion))
        else:
            quadratic = fit_to_draws(problem, self.draws)
            self.offset = float(
                np.median(remainder(problem, quadratic, self.draws.select(slice(-_FEWEST_DRAWS, None))))
            )
            free = Level(problem, quadratic, self.offset)
        self.blurring = Blurring(rng, free, self.at)
        grid = ScaleGrid(problem, self.draws, self.at, self.blurring.precisions)
        self.copies = self.blurring.anchor(draws.coefficients[:, :-1], grid.matching_energies())
        self.scales = PinnedScales(grid, problem.sum_by_term(self.copies[None] ** 2)[0] / self.blurring.noise_sd**2)
        self.log_likelihood = self.blurring.log_likelihood(self.copies)

    def with_dispersion(self, state: State) -> State:
        return state._replace(dispersion=np.full(state.chains, self.dispersion))
