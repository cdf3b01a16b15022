"""A subset's evidence given the scales of its terms, in a model with group terms.

The group scales and correlations are drawn along with the likelihood's parameters, and the effects along with the
coefficients. The levels of the largest grouping factor are then integrated out, as in `sampling.moves.levels`.
"""

import numpy as np

from chibhs.arrays import Floats, Ints
from chibhs.model.parameters import State
from chibhs.sampling.algebra.groups import GroupedQuadratic
from chibhs.sampling.cost import group_seconds, likelihood_seconds
from chibhs.sampling.moves.levels import Candidates
from chibhs.sampling.moves.parameters import Crest
from chibhs.sampling.proposal.mixture import Proposal, with_levels_integrated
from chibhs.selection.search.shared.expansions import Expansion, Expansions


class GroupedExpansions(Expansions):
    """The same estimates as `Expansions`, whose `drift` is here that of each row's working response."""

    # Of the rule for each level. This is the usual number, which serves for planning until it is chosen.
    _nodes = 3

    def seconds(self, rows: Ints) -> float:
        model = self.problem.model
        passes = 0 if self.problem.is_gaussian else self._nodes
        return super().seconds(rows) + len(rows) * (group_seconds(model) + passes * likelihood_seconds(model))

    def prepare(self, rng: np.random.Generator, rows: Ints, near: State, crest: Crest | None) -> None:
        self._nodes = with_levels_integrated(rng, Proposal.fit(self.problem, near), near).nodes
        super().prepare(rng, rows, near, crest)

    def _drift(self, changes: Floats, weights: Floats | None) -> Floats:
        return changes if weights is None else changes / weights

    def _weigh(
        self, rng: np.random.Generator | None, expansion: Expansion, sources: Ints, state: State
    ) -> tuple[State, Floats]:
        problem, (quadratic, centre, drift) = self.problem, expansion
        assert isinstance(quadratic, GroupedQuadratic)
        if centre is not None and drift is not None and quadratic.weights is not None:
            changes = problem.likelihood_parameters.straightened(state) - centre[sources]
            response = quadratic.response[sources] + (changes[:, None] @ drift[sources])[:, 0]
            own = problem.quadratic(response, quadratic.weights[sources])
        else:
            own = quadratic if problem.is_gaussian else quadratic.select(sources)
        law = problem.condition(own, state)
        state = state.with_linear(law.draw(rng, state.noise_sd, np.zeros(0)))
        # The shared draws count the prior of the terms' scales for themselves.
        total = problem.log_marginal(state, law) - problem.terms.log_prior_of_local_scales(state)
        total -= problem.shared_scales.log_prior(problem.shared_scales.free(state))
        if problem.is_gaussian:
            return state, total
        nodes = Candidates.on_a_rule(problem, law, state, self._nodes)
        total += nodes.remainders.sum(axis=1) + problem.log_flat_density
        return state if rng is None else nodes.chosen(rng), total
