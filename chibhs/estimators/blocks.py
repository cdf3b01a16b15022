"""The blocks of parameters in Chib's (1995) identity, and the weights that estimate their posterior ordinates.

The posterior density at the anchor theta* is a product over the blocks:

    p(theta* | y) = prod_k p(theta*_k | y, theta*_1, ..., theta*_(k-1)).

Factor k is the mean of a weight in the reduced run that pins the earlier blocks at their anchors. The same weight is
evaluated in the next run, which pins block k too, so that bridge sampling can combine the two.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from chibhs.arrays import Floats
from chibhs.model.parameters import Parameter, Parameters, Scale, State
from chibhs.sampling.moves.base import Step
from chibhs.sampling.moves.parameters import Crest
from chibhs.sampling.problem import Problem
from chibhs.sampling.proposal.scales import ParameterProposal
from chibhs.sampling.sweep import Sweep
from chibhs.sampling.ties import Tie

# The most, in nats, by which the scales of one block may be better known given their effects than given y alone. The
# more that is, the fewer draws carry the mean of their conditional density.
_MOST_INFORMATION = 1.5


class Block:
    """Some `parameters` theta, anchored at theta*, their medians in the posterior `draws`.

    Where each has a closed conditional, the weight is Chib's own: p(theta* | rest), an inverse-gamma density. Otherwise
    it is Chen's (1994), q(theta) p(theta*, rest) / p(theta, rest), for a density q that is fitted to the draws. The
    nearer q is to theta's conditional the better, so it is a regression on the parameters `given`. Under a `tie`,
    x follows theta to the anchor.
    """

    def __init__(
        self, parameters: Parameters, draws: State, given: Sequence[Parameter] = (), tie: Tie | None = None
    ) -> None:
        self._given, self._tie = Parameters(given), tie
        self.parameters, self.name = parameters, ", ".join(parameter.symbol for parameter in parameters)
        self.anchor, self._draws = parameters.medians(draws), draws
        self._free = parameters.free(self.anchor)
        self._log_jacobian = float(parameters.log_jacobian(self._free)[0])

    @cached_property
    def _fitted(self) -> ParameterProposal:
        return ParameterProposal(Parameters([*self._given, *self.parameters]), self._draws)

    @property
    def log_prior(self) -> float:
        """The log prior density at the anchor."""
        return float(self.parameters.log_prior(self._free)[0]) - self._log_jacobian

    def pin(self, state: State) -> State:
        """Return the state with the block at its anchor in every chain."""
        return state.replace(**{name: self.anchor[name].repeat(state.chains, 0) for name in self.parameters.names})

    def reached_from(self, state: State) -> State:
        """Return the same, with x moved to suit the anchor."""
        return self._carried(state, self.pin(state))

    def _carried(self, state: State, moved: State) -> State:
        return moved if self._tie is None else self._tie.carried(state, moved)

    def weight_while_free(self, rng: np.random.Generator, sweep: Sweep, step: Step) -> Floats:
        """Return the log weight of each chain, as (chains,), after a `step` of a `sweep` that moves the block."""
        closed = self._closed_form(rng, sweep, step)
        return self._chen(sweep.problem, step.state, self.reached_from(step.state)) if closed is None else closed

    def weight_while_pinned(self, rng: np.random.Generator, sweep: Sweep, step: Step) -> Floats:
        """Return the log weights where the sweep pins the block, so that Chen's weight must draw theta from q."""
        if (closed := self._closed_form(rng, sweep, step)) is not None:
            return closed
        drawn = self._carried(step.state, self._fitted.draw(rng, step.state, self._given.names))
        return self._chen(sweep.problem, drawn, step.state)

    def _closed_form(self, rng: np.random.Generator, sweep: Sweep, step: Step) -> Floats | None:
        total = np.zeros(step.state.chains)
        for parameter in self.parameters:
            if (law := sweep.conditional(rng, parameter, step)) is None:
                return None
            total += law.log_density(float(self.anchor[parameter.name][0]))
        return total

    def _chen(self, problem: Problem, state: State, anchored: State) -> Floats:
        of_x = self._tie is not None
        at_anchor, here = (problem.log_conditional(self.parameters, each, of_x=of_x) for each in (anchored, state))
        return self._fitted.log_density(state, self._given.names) + at_anchor - here - self._log_jacobian


def each_alone(parameters: Parameters, draws: State) -> list[Block]:
    return [Block(Parameters([each]), draws, parameters.without([each.name])) for each in parameters]


def likelihood_blocks(problem: Problem, draws: State, crest: Crest | None) -> list[Block]:
    """Return one block, or none, of the likelihood's parameters. Pinned one by one, they would hold each other back."""
    own = problem.likelihood_parameters
    return [Block(own, draws, tie=crest.tie if crest else None)] if own else []


def group_scale_block(problem: Problem, draws: State) -> list[Block]:
    """Return one block, or none, of the group and intercept scales whose ordinate is easy to estimate.

    Given their effects the scales are independent. But the effects can fix a scale far more tightly than y does, as
    when it is near 0 and they are many, and its ordinate would then be a mean of rare spikes. Such a scale stays out of
    the block, and is free until the first blurred copies are pinned. The measure of this is the log of the posterior sd
    of the log scale over its conditional sd. The scales of correlated effects have no closed ordinate, and stay out
    too.
    """
    scales, conditional_sd = problem.block_scales, np.sqrt(0.5 / (1 + problem.block_widths))
    information = np.maximum(np.log(scales.free(draws).std(axis=0) / conditional_sd + 1e-9), 0.0)
    information[[isinstance(each, Scale) and each.log_excess is not None for each in scales]] = np.inf
    order = np.argsort(information)
    places = sorted(order[np.cumsum(information[order]) < _MOST_INFORMATION].tolist())
    return [Block(Parameters(scales[place] for place in places), draws)] if places else []
