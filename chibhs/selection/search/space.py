"""The models that a search allows, and their prior. A model is a row of booleans, one for each term."""

from collections.abc import Iterator, Sequence

import numpy as np

from chibhs.arrays import Bools, Floats, Ints
from chibhs.data.design import Term, find_term
from chibhs.errors import LimitError, ModelError, nearest_hint
from chibhs.numerics.quadrature import log_sum_exp
from chibhs.selection.search.counting import count_subsets
from chibhs.selection.search.options import SearchOptions

# The number of subsets must fit in floating point.
MOST_TERMS = 1000
# A listed chunk holds about this many bytes once its booleans are doubles. Each size of model keeps one chunk alive.
_LISTING_BYTES = 4_000_000


class Space:
    """The subsets that respect `always`, `max_terms` and strong heredity (Chipman, 1996), and their normalised prior.

    `needs[t, s]` says that term t may be held only with s. `forced` marks the terms of every model, among them those at
    the places `kept`, and `free` lists the others. There are `count` models, of up to `most` terms. Arrays by size
    count the forced terms too. Every method's `models` is (models, terms).

    A pair is two models that differ in one term. `pair_weights[:, k]` is a pair's prior over that of its member with k
    terms, first where that is the larger and then where it is the smaller. It is 0 if there is no such pair.
    """

    def __init__(self, terms: Sequence[Term], options: SearchOptions, kept: Sequence[int] = ()) -> None:
        if len(terms) > MOST_TERMS:
            raise LimitError(
                f"A search takes at most {MOST_TERMS:,} terms, and this one has {len(terms):,}. "
                "Screen them first: fit takes many more, and gives each term's shrinkage."
            )
        self.model_prior = options.parsed_model_prior
        self.needs = _needs(terms) & options.heredity
        self.is_related = (self.needs | self.needs.T).sum(axis=0) > 0
        asked = np.isin(np.arange(len(terms)), [_find(terms, name) for name in options.always])
        notes = [
            f"{terms[index].name!r} is in every model, since its prior is flat or the condition names it."
            for index in kept
            if not asked[index]
        ]
        asked[list(kept)] = True
        self.forced: Bools = asked | self.needs[asked].any(axis=0)
        self.free = np.flatnonzero(~self.forced)
        added = [repr(terms[index].name) for index in np.flatnonzero(self.forced & ~asked).tolist()]
        self.notes = (*notes, *([f"Heredity puts {', '.join(added)} in every model too."] if added else []))

        least = len(terms) - len(self.free)
        self.most = len(terms) if options.max_terms is None else min(options.max_terms, len(terms))
        if self.most < least:
            raise ModelError(
                f"max_terms is {self.most}, but {least} terms are in every model, and it counts those too."
            )
        # Every term comes after those that it needs.
        self._order = self.free[np.argsort(self.needs[self.free].sum(axis=1), kind="stable")]
        self._dependent = np.flatnonzero(self.needs.any(axis=1))
        self._normalise(least)

    def _normalise(self, least: int) -> None:
        """Normalise the model prior over the allowed models, and find the priors of the sizes and of the terms."""
        terms, sizes = len(self.forced), slice(least, self.most + 1)
        counts = count_subsets(self.needs[self.free][:, self.free])[:, : self.most - least + 1]
        log_weights = np.cumsum(np.append(0, self.model_prior.log_odds(len(self.free))))[: counts.shape[1]]
        log_weights -= log_sum_exp(log_weights + np.log(counts[-1]))
        self.count = float(np.round(counts[-1].sum()))
        self.log_prior_by_size = np.full(terms + 2, -np.inf)
        self.log_prior_by_size[sizes] = log_weights
        self.size_prior = np.zeros(self.most + 1)
        self.size_prior[sizes] = np.exp(log_weights + np.log(counts[-1]))
        self.prior_inclusion = np.ones(terms)
        self.prior_inclusion[self.free] = counts[:-1] / counts[-1] @ self.size_prior[sizes]
        log_odds = np.diff(log_weights)
        self.pair_weights = np.zeros((2, terms + 1))
        self.pair_weights[0, least + 1 : self.most + 1] = 1 + np.exp(-log_odds)
        self.pair_weights[1, least : self.most] = 1 + np.exp(log_odds)

    def log_prior(self, models: Bools) -> Floats:
        """Return each model's log prior probability, which is minus infinity if it is not allowed."""
        whole = ~(models & ~self.available(models)).any(axis=1) & models[:, self.forced].all(axis=1)
        return np.where(whole, self.log_prior_by_size[models.sum(axis=1)], -np.inf)

    def available(self, models: Bools) -> Bools:
        """Mark the terms whose needs each model meets."""
        met = np.ones(models.shape, dtype=bool)
        if len(self._dependent):
            met[:, self._dependent] = (~models).astype(np.float32) @ self.needs[self._dependent].T == 0
        return met

    def required(self, models: Bools) -> Bools:
        """Mark the terms that each model cannot leave out: the forced ones, and those that its other terms need."""
        required = np.tile(self.forced, (len(models), 1))
        if len(self._dependent):
            required |= models[:, self._dependent].astype(np.float32) @ self.needs[self._dependent] > 0
        return required

    def matched_weights(self, models: Bools) -> Floats:
        """Return what turns a model's posterior probability into its part in each term's matched Bayes factor.

        The result is (2, models, terms), with the numerator's weights first and the denominator's second.
        """
        is_member = np.array([models, ~models]) & self.available(models) & ~self.required(models)
        weights: Floats = is_member * self.pair_weights[:, models.sum(axis=1), None]
        return weights

    def grown(self, scores: Floats, size: int) -> Bools:
        """Return the allowed model of up to `size` terms that takes them by score, each after those that it needs."""
        lifted = np.maximum(scores, (self.needs * scores[:, None]).max(axis=0, initial=0))
        ranked = self._order[np.argsort(-lifted[self._order], kind="stable")]
        model = self.forced.copy()
        model[ranked[: max(0, min(size, self.most) - int(model.sum()))]] = True
        return model

    def listing(self) -> Iterator[Bools]:
        """Yield every allowed model once, in chunks of bounded size. The models of a chunk have as many terms."""
        return self._extensions(self.forced[None].copy(), np.array([-1]))

    def _extensions(self, models: Bools, last: Ints) -> Iterator[Bools]:
        """Yield these models, and all that add terms beyond each one's `last` place in the order."""
        yield models
        if models[0].sum() >= self.most:
            return
        later = np.arange(len(self._order)) > last[:, None]
        parents, places = np.nonzero(later & self.available(models)[:, self._order])
        step = max(1, _LISTING_BYTES // (8 * len(self.forced)))
        for part in (slice(start, start + step) for start in range(0, len(parents), step)):
            larger = models[parents[part]]
            larger[np.arange(len(larger)), self._order[places[part]]] = True
            yield from self._extensions(larger, places[part])


def _needs(terms: Sequence[Term]) -> Bools:
    needs = np.zeros((len(terms), len(terms)), dtype=bool)
    for index, term in enumerate(terms):
        if len(term.variables) > 1 or term.line:
            needs[index] = [term.needs(other) for other in terms]
    # x:z %in% f needs f:z, and through it z.
    for index in sorted(range(len(terms)), key=lambda index: len(terms[index].variables)):
        needs[index] |= needs[needs[index]].any(axis=0)
    return needs


def _find(terms: Sequence[Term], name: str) -> int:
    if (index := find_term(terms, name)) is None:
        hint = nearest_hint(name, [term.name for term in terms])
        raise ModelError(f"always names {name!r}, which is not a term of the formula. {hint}")
    return index
