"""A proposal for all but x: the parameters, and then the indicators and the local scales given tau."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from chibhs.arrays import Floats
from chibhs.model.parameters import NO_PINS, Parameter, Parameters, Pins, State
from chibhs.sampling.algebra.quadratic import Quadratic
from chibhs.sampling.problem import Problem
from chibhs.sampling.proposal.local_scales import LocalProposal
from chibhs.variates.split_logistic import SplitLogistic

# The share of a group scale's draws that have the longer tail. Only the lower half of them differ from the rest.
_TAIL_SHARE = 0.2
# With this many entries, the noise in all the least-squares slopes costs more overlap than most of them gain.
_MANY_ENTRIES = 12
# A slope is shrunk by 1 - k / t^2, and each regression takes the best of these k. The last drops nearly every slope.
_THRESHOLDS = np.array([0.0, 2.0, 4.0, 8.0, 16.0, 32.0, 1e6])


def _plain_fit(basis: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Return the least-squares slopes, and the values less the basis times them."""
    slopes = np.asarray(np.linalg.lstsq(basis - basis.mean(axis=0), values, rcond=1e-8)[0], dtype=np.float64)
    return slopes, values - basis @ slopes


def _shrunk_fit(basis: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Return the same with weak slopes shrunk or dropped, by Breiman's (1995) garrote.

    How far is chosen by fitting the even draws to predict the odd, and the reverse. Those belong to different chains,
    so the choice allows for the chains' autocorrelation.
    """

    def candidates(some: slice) -> Floats:
        centred, own = basis[some] - basis[some].mean(axis=0), values[some] - values[some].mean()
        inverse = np.linalg.pinv(centred.T @ centred, rtol=1e-12, hermitian=True)
        slopes = inverse @ (own @ centred)
        variances = inverse.diagonal() * np.sum((own - centred @ slopes) ** 2) / max(len(own) - len(slopes), 1)
        shrunk: Floats = slopes * np.maximum(1 - _THRESHOLDS[:, None] * variances / (slopes**2 + 1e-100), 0)
        return shrunk

    even, odd = slice(0, None, 2), slice(1, None, 2)
    errors = sum((values[b] - candidates(a) @ basis[b].T).var(axis=1) for a, b in ((even, odd), (odd, even)))
    slopes = candidates(slice(None))[np.argmin(errors)]
    return slopes, values - basis @ slopes


class _ReachingZero(NamedTuple):
    """The `law` of a log scale, mixed with one whose left tail is that of a prior with a positive density at 0.

    Where another part of the model can take over a group term's work, the likelihood levels off as its scale falls. The
    posterior then has that tail, though too little of it shows in a few draws for a fit to find it.
    """

    law: SplitLogistic

    @property
    def _wide(self) -> SplitLogistic:
        return self.law._replace(left_scale=max(self.law.left_scale, 1.0))

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        return np.where(rng.random(count) < _TAIL_SHARE, self._wide.draw(rng, count), self.law.draw(rng, count))

    def log_density(self, value: Floats) -> Floats:
        usual, wide = self.law.log_density(value), self._wide.log_density(value)
        density: Floats = np.logaddexp(usual + np.log1p(-_TAIL_SHARE), wide + np.log(_TAIL_SHARE))
        return density


class ParameterProposal:
    """A proposal for some `parameters`, as a sequence of regressions that are fitted to posterior `draws`.

    With u their unconstrained values and m the medians of those, entry i is

        u_i = sum_(k < i) b_ik (u_k - m_k) + c_i |u_1 - m_1| + e_i,

    where e_i has a split logistic law, which may be skewed. The bend at m_1 is there because sigma starts to fall as
    tau rises, once the fit interpolates. A pinned parameter is taken as given.

    Any `rivals` among them are group scales, which share out a variance. They come before all those, the least known of
    them first, and each enters as tanh(u_k - m_k), which is nearly linear in its variance below the median.
    """

    def __init__(self, parameters: Parameters, draws: State, rivals: Sequence[Parameter] = ()) -> None:
        first = sorted(rivals, key=lambda scale: -np.log(draws[scale.name]).std())
        self.parameters = parameters = Parameters([*first, *parameters.without([scale.name for scale in first])])
        free, self._rivals = parameters.free(draws), len(first)
        self._owners = [each.name for each in parameters for _ in range(each.size)]
        self._centre, self._fits = np.median(free, axis=0), list[tuple[Floats, SplitLogistic | _ReachingZero]]()
        for index, values in enumerate(free.T):
            basis = self._basis(free, index)
            slopes, residuals = (_shrunk_fit if parameters.size >= _MANY_ENTRIES else _plain_fit)(basis, values)
            law = SplitLogistic.fit(residuals)
            self._fits.append((slopes, _ReachingZero(law) if index < len(first) else law))

    def _basis(self, free: Floats, index: int) -> Floats:
        earlier = free[:, :index] - self._centre[:index]
        earlier[:, : self._rivals] = np.tanh(earlier[:, : self._rivals])
        return np.concatenate([earlier, np.abs(earlier[:, self._rivals :][:, :1])], axis=1)

    def draw(self, rng: np.random.Generator, state: State, pins: Pins = NO_PINS) -> State:
        """Return the state with new values of the parameters that are not in `pins`."""
        free = self.parameters.free(state)
        for index, (slopes, law) in enumerate(self._fits):
            if self._owners[index] not in pins:
                free[:, index] = self._basis(free, index) @ slopes + law.draw(rng, state.chains)
        return state.replace(**{name: v for name, v in self.parameters.values_at(free).items() if name not in pins})

    def log_density(self, state: State, pins: Pins = NO_PINS) -> Floats:
        """Return the log density of the unconstrained values that `draw` replaces, as (chains,)."""
        free, total = self.parameters.free(state), np.zeros(state.chains)
        for index, (slopes, law) in enumerate(self._fits):
            if self._owners[index] not in pins:
                total += law.log_density(free[:, index] - self._basis(free, index) @ slopes)
        return total


class ScaleProposal:
    """The product of a `ParameterProposal`, a law of the indicators and a `LocalProposal`, fitted to posterior `draws`.

    In a search each term is included independently, about as often as it is in the draws. sigma is not proposed where
    it can be integrated out. `quadratic` is the likelihood's sum of squares, or its approximation.
    """

    def __init__(self, problem: Problem, quadratic: Quadratic, draws: State) -> None:
        self._problem, local = problem, problem.terms.local
        proposed = problem.without_sigma if problem.integrated_noise else problem.parameters
        # Under a sigma, a scale is measured against that. A correlated one has its partners to follow.
        is_alone = not (problem.is_gaussian or problem.brackets)
        rivals = problem.group_scales if is_alone else ()
        self._parameters = ParameterProposal(proposed, draws, rivals)
        self._local = LocalProposal(problem, problem.tilted_form(quadratic, draws), draws) if local else None
        self._inclusion = (draws.included.sum(axis=0) + 0.5) / (draws.chains + 1)

    def draw(self, rng: np.random.Generator, state: State, pins: Pins) -> State:
        """Return the state with new values of what is not pinned. Its x is still to be drawn."""
        state, local = self._parameters.draw(rng, state, pins), self._problem.terms.local
        if self._problem.has_indicators:
            included = rng.random(state.included.shape) < self._inclusion
            state = state.replace(included=included, local_variance=local.draw(rng, state.chains))
        if self._local is not None:
            state = state.replace(local_variance=self._local.draw(rng, state, state.included & local.exist))
        return state

    def log_density(self, state: State, pins: Pins) -> Floats:
        """Return the log density of all that `draw` replaces, as (chains,).

        It leaves out the scales of absent terms, which follow their prior and so cancel from a weight.
        """
        total = self._parameters.log_density(state, pins)
        if self._problem.has_indicators:
            total += np.log(np.where(state.included, self._inclusion, 1 - self._inclusion)).sum(axis=1)
        if self._local is not None:
            total += np.vecdot(self._local.log_densities(state), state.included & self._problem.terms.local.exist)
        return total
