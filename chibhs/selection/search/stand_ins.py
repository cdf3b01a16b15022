"""Groups of terms that stand in for each other, from which the credible sets at any level are cut.

A group starts from a likely term. It then takes, again and again, the term that adds most to the probability that the
model has at least one of the group. Two tests keep out terms that would only pad it:

- The term's columns must be much like those of every member. This is the purity of SuSiE (Wang, Sarkar, Carbonetto and
  Stephens, 2020).
- Its odds of inclusion must be much higher in the models that lack the group than in those that have it. So neither a
  second signal nearby is taken, nor an idle term that a shrinkage prior keeps half of the time.
"""

import numpy as np

from chibhs.arrays import Bools, Floats, Ints, sum_by_term
from chibhs.data.design import Design
from chibhs.model.dependence import unit_columns
from chibhs.results.records import StandIns
from chibhs.selection.search.family import Sample

# SuSiE's usual least correlation within a set.
_LEAST_CORRELATION = 0.5
# A term stands in for a group if the group's absence multiplies its odds by this much.
_LEAST_ODDS_RATIO = 3.0
# A group starts from a term with this much probability, so it can be of about a hundred equal copies.
_LEAST_LEAD = 0.01
# No term joins for a smaller gain in probability, which a chain could not tell from noise.
_LEAST_GAIN = 1e-4
# A group is kept if it reaches this probability, since a credible set at a lower level says little.
_LEAST_LEVEL = 0.5
# A term starts no group if an earlier one needed it to reach this probability, since it would only find that one again.
_USUAL_LEVEL = 0.95
# Only this many of the likeliest terms may start a group, and this many may join one, which bounds the work.
_MOST_LEADS, _MOST_MEMBERS = 300, 5000


def find_stand_ins(design: Design, sample: Sample, inclusion: Floats, is_free: Bools) -> tuple[StandIns, ...]:
    """Return the groups of two terms or more. `inclusion` has less noise than the same figures from `sample`."""
    ranked = np.argsort(-inclusion, kind="stable")
    terms = ranked[is_free[ranked] & (inclusion[ranked] >= _LEAST_GAIN)][:_MOST_MEMBERS]
    if len(terms) < 2:
        return ()
    likeness, chances = _Likeness(design.subset(terms.tolist())), inclusion[terms]
    leads = np.flatnonzero((chances >= _LEAST_LEAD) & (chances < 1 - _LEAST_GAIN))[:_MOST_LEADS]
    groups, is_taken = [], np.zeros(len(terms), dtype=bool)
    for lead, is_alike in zip(leads, likeness.marks(leads, np.arange(len(terms))), strict=True):
        others = np.flatnonzero(is_alike & (np.arange(len(terms)) != lead))
        if is_taken[lead] or not len(others):
            continue
        near = np.append(lead, others)
        members, lacking = _grown(sample.holds(terms[near]), sample.weights, near, likeness)
        # The sample says only how the lead's absence is shared out. No union has more than the sum of its parts.
        reached = np.minimum(1 - (1 - chances[lead]) * lacking, np.cumsum(chances[members]))
        if len(members) > 1 and reached[-1] >= _LEAST_LEVEL:
            groups.append(StandIns(tuple(design.terms[j].name for j in terms[members]), tuple(reached.tolist())))
            is_taken[members[: 1 + np.searchsorted(reached, _USUAL_LEVEL)]] = True
    return tuple(groups)


def _grown(holds: Bools, weights: Floats, terms: Ints, likeness: "_Likeness") -> tuple[Ints, Floats]:
    """Grow a group from the first of the `terms`, which are the columns of `holds`.

    Return its members in order, and after each the probability of having none of them, over that of lacking the first.
    """
    total, marginals = weights.sum(), weights @ holds
    members, lacking, is_open = [0], list[float](), np.ones(len(terms), dtype=bool)
    while True:
        lacks = ~holds[:, members[-1]]
        holds, weights = holds[lacks], weights[lacks]
        lacking.append(without := float(weights.sum()))
        is_open &= likeness.marks(terms[members[-1:]], terms)[0]
        alone = weights @ holds
        beside = marginals - alone
        stands_in = alone * (total - without - beside) >= _LEAST_ODDS_RATIO * beside * (without - alone)
        gains = alone * (is_open & stands_in)
        if not gains.max() >= _LEAST_GAIN * total:
            return terms[members], np.array(lacking) / (lacking[0] or 1.0)
        members.append(int(gains.argmax()))


class _Likeness:
    """Correlations between terms. For several columns it is the root mean square of the canonical correlations."""

    def __init__(self, design: Design) -> None:
        self._design, self._unit = design, unit_columns(design)[0]
        for term in np.flatnonzero(design.widths > 1).tolist():
            own = design.columns_of([term])
            self._unit[:, own] = np.linalg.qr(self._unit[:, own])[0] if len(own) <= design.n else self._unit[:, own]

    def marks(self, some: Ints, others: Ints) -> Bools:
        """Mark the pairs that are alike enough to share a set, as (some, others)."""
        first, second = (self._unit[:, self._design.columns_of(terms.tolist())] for terms in (some, others))
        rows, columns = self._design.widths[some], self._design.widths[others]
        shared = sum_by_term(sum_by_term((first.T @ second) ** 2, columns).T, rows).T
        marks: Bools = shared >= _LEAST_CORRELATION**2 * np.minimum.outer(rows, columns)
        return marks
