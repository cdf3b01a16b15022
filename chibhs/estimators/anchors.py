"""Where the ladder pins the dispersion and the blurred copies of the slopes."""

import numpy as np

from chibhs.arrays import Bools, Floats, Ints
from chibhs.estimators.blocks import GroupBlock
from chibhs.estimators.blurring import Blurring, PinnedRegression
from chibhs.estimators.pinned import PinnedScales, ScaleGrid
from chibhs.sampling.approximation import fit_to_draws, remainder
from chibhs.sampling.problem import Pins, Problem, State
from chibhs.sampling.proposal.group_scales import GroupScaleProposal
from chibhs.sampling.tuning import Tuning

_FEWEST_DRAWS = 32
# A hidden signal is on if its terms' scales have reached this share of what it needs.
_REACHED = 0.1
_NEAREST_SHARE = 0.75


def in_largest_mode(problem: Problem, tuning: Tuning, draws: State) -> State:
    """An anchor between two modes would be near neither."""

    def majority(draws: State, sides: Bools | Ints) -> State:
        kept = sides == np.bincount(sides).argmax()
        return draws.select(kept) if kept.sum() >= _FEWEST_DRAWS else draws

    def variances(draws: State) -> Floats:
        return problem.global_factor(draws) * draws.local_variance

    survey = tuning.survey
    if tuning.proposal is not None:
        draws = majority(draws, tuning.proposal.log_responsibilities(draws).argmax(axis=0))
    for needs in survey.hidden:
        draws = majority(draws, (variances(draws) >= (_REACHED * needs) ** 2).all(axis=1))
    for first, second in survey.rivals:
        draws = majority(draws, draws.local_variance[:, first] > draws.local_variance[:, second])
    return draws


class Anchor:
    """Chosen from posterior `draws` in one mode, so that pinning the copies changes the scales' law least.

    `at` holds the pinned dispersion and group scales. `offset` is a typical remainder, where the likelihood is
    approximated. `whole` is the level that pins no copy, and that of the `blurring` is the same with no region and
    with every group scale at its anchor. `free_scales` stands for those group scales that have no block of their own.
    """

    def __init__(
        self, rng: np.random.Generator, problem: Problem, draws: State, dispersion: float, groups: GroupBlock | None
    ) -> None:
        self.free_scales = GroupScaleProposal(draws, problem.has_dispersion) if problem.groups else None
        if problem.has_dispersion:
            distances = np.abs(np.log(draws.dispersion / dispersion))
            draws = draws.select(distances <= np.quantile(distances, _NEAREST_SHARE))
        self.dispersion, self.groups = dispersion, groups
        self.draws = self.pinned(draws)
        self.at = self.draws.select(slice(1))._replace(group_variance=np.median(self.draws.group_variance, 0)[None])
        self.offset = 0.0
        if problem.is_gaussian:
            constant = problem.log_jacobian - problem.n / 2 * np.log(2 * np.pi * dispersion)
            self.whole = PinnedRegression(problem, problem.unweighted_squares, constant)
        else:
            quadratic = fit_to_draws(problem, self.draws)
            self.offset = float(
                np.median(remainder(problem, quadratic, self.draws.select(slice(-_FEWEST_DRAWS, None))))
            )
            self.whole = PinnedRegression(problem, quadratic, self.offset)
        self.blurring = Blurring(rng, self.whole.simplified(self.at), self.at)
        simple = self.blurring.free.problem
        grid = ScaleGrid(simple, self.draws, self.at, self.blurring.precisions)
        self.copies = self.blurring.anchor(draws.coefficients[:, :-1], grid.matching_energies())
        self.scales = PinnedScales(grid, problem.sum_by_term(self.copies[None] ** 2)[0] / self.blurring.noise_sd**2)
        self.log_likelihood = self.blurring.log_likelihood(self.copies)

    @property
    def pins(self) -> Pins:
        return Pins(dispersion=True, group_scales=() if self.groups is None else self.groups.places)

    def pinned(self, state: State) -> State:
        state = state._replace(dispersion=np.full(state.chains, self.dispersion))
        return state if self.groups is None else self.groups.pin(state, Pins())[0]
