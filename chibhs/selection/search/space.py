"""The models that a search allows, and their prior. A model is a row of booleans, one for each term."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from chibhs.arrays import Bools, Floats, Ints
from chibhs.data.design import Term, find_term
from chibhs.errors import LimitError, ModelError, nearest_hint
from chibhs.numerics.quadrature import log_sum_exp
from chibhs.selection.search.counting import count_subsets
from chibhs.selection.search.options import SearchOptions

# Past this, the data of a usual study and the record of its chains no longer fit in a few GB of memory.
MOST_TERMS = 50_000
# Whatever needs a square table of some terms takes at most this many. The counts of their subsets must also fit in
# floating point.
MOST_IN_A_SQUARE = 1000
# The log of the largest count that floating point holds.
_LARGEST_LOG_COUNT = 709.0
# A listed chunk holds about this many bytes once its booleans are doubles. Each size of model keeps one chunk alive.
_LISTING_BYTES = 4_000_000


def require_few_terms(count: int) -> None:
    if count > MOST_TERMS:
        raise LimitError(
            f"A search takes at most {MOST_TERMS:,} terms, and this one has {count:,}. "
            "Search one part of them at a time, such as a chromosome, or screen them first."
        )


class Space:
    """The subsets that respect `always`, `max_terms` and strong heredity (Chipman, 1996), and their normalised prior.

    `related` lists the terms that need another or are needed. `forced` marks the terms of every model, among them those
    at the places `kept`, and `free` lists the others. There are exp(`log_count`) models, of up to `most` terms. Arrays
    by size count the forced terms too. Every method's `models` is (models, terms).

    A pair is two models that differ in one term. `pair_weights[:, k]` is a pair's prior over that of its member with k
    terms, first where that is the larger and then where it is the smaller. It is 0 if there is no such pair.
    """

    def __init__(self, terms: Sequence[Term], options: SearchOptions, kept: Sequence[int] = ()) -> None:
        require_few_terms(len(terms))
        self.model_prior = options.parsed_model_prior
        self.related, self._needs = _related_needs(terms if options.heredity else ())
        self.is_related = np.isin(np.arange(len(terms)), self.related)
        asked = np.isin(np.arange(len(terms)), [_find(terms, name) for name in options.always])
        notes = [
            f"{terms[index].name!r} is in every model, since its prior is flat or the condition names it."
            for index in kept
            if not asked[index]
        ]
        asked[list(kept)] = True
        self.forced: Bools = self.with_needs(asked)
        self.free = np.flatnonzero(~self.forced)
        added = [repr(terms[index].name) for index in np.flatnonzero(self.forced & ~asked).tolist()]
        self.notes = (*notes, *([f"Heredity puts {', '.join(added)} in every model too."] if added else []))

        least = len(terms) - len(self.free)
        self.most = len(terms) if options.max_terms is None else min(options.max_terms, len(terms))
        if self.most < least:
            raise ModelError(
                f"max_terms is {self.most}, but {least} terms are in every model, and it counts those too."
            )
        depths = np.zeros(len(terms), dtype=np.intp)
        depths[self.related] = self._needs.sum(axis=1)
        # Every term comes after those that it needs.
        self._order = self.free[np.argsort(depths[self.free], kind="stable")]
        self._normalise(least)

    def _normalise(self, least: int) -> None:
        """Normalise the model prior over the allowed models, and find the priors of the sizes and of the terms.

        A model is a choice among the related terms, which are counted, beside any subset of the others.
        """
        terms, sizes, spare = len(self.forced), slice(least, self.most + 1), self.most - least
        is_free = ~self.forced[self.related]
        counts = count_subsets(self._needs[is_free][:, is_free])[:, : spare + 1]
        others = len(self.free) - int(is_free.sum())
        chosen = np.arange(min(others, spare) + 1)
        log_choices = gammaln(others + 1) - gammaln(chosen + 1) - gammaln(others - chosen + 1)
        log_weights = np.cumsum(np.append(0, self.model_prior.log_odds(len(self.free))))[: spare + 1]
        log_counts, log_masses = np.full(spare + 1, -np.inf), np.empty(counts.shape[1])
        mean_chosen = np.empty(counts.shape[1])
        for held, count in enumerate(counts[-1]):
            logs = np.log(count) + log_choices[: spare + 1 - held]
            span = slice(held, held + len(logs))
            log_counts[span], logs = np.logaddexp(log_counts[span], logs), logs + log_weights[span]
            log_masses[held] = log_sum_exp(logs)
            mean_chosen[held] = np.exp(logs - log_masses[held]) @ chosen[: len(logs)]
        log_total = log_sum_exp(log_masses)
        log_weights, masses = log_weights - log_total, np.exp(log_masses - log_total)
        self.log_count = float(log_sum_exp(log_counts))
        self.log_prior_by_size = np.full(terms + 2, -np.inf)
        self.log_prior_by_size[sizes] = log_weights
        self.size_prior = np.zeros(self.most + 1)
        self.size_prior[sizes] = np.exp(log_weights + log_counts)
        self.prior_inclusion = np.where(self.forced, 1.0, masses @ mean_chosen / max(others, 1))
        self.prior_inclusion[self.related[is_free]] = counts[:-1] / counts[-1] @ masses
        log_odds = np.diff(log_weights)
        self.pair_weights = np.zeros((2, terms + 1))
        self.pair_weights[0, least + 1 : self.most + 1] = 1 + np.exp(-log_odds)
        self.pair_weights[1, least : self.most] = 1 + np.exp(log_odds)

    @property
    def count(self) -> float:
        """The number of models, or infinity if that is beyond floating point."""
        return float(round(math.exp(self.log_count))) if self.log_count < _LARGEST_LOG_COUNT else math.inf

    @property
    def written_count(self) -> str:
        return f"{self.count:,.0f}" if self.count < 1e12 else f"about 10^{self.log_count / math.log(10):.0f}"

    @property
    def has_heredity(self) -> bool:
        """Whether any free term needs another that is free."""
        is_free = ~self.forced[self.related]
        return bool(self._needs[is_free][:, is_free].any())

    @cached_property
    def needs(self) -> Bools:
        """`needs[t, s]` says that term t may be held only with s. It is square, and so not for a wide search."""
        needs = np.zeros((len(self.forced),) * 2, dtype=bool)
        needs[np.ix_(self.related, self.related)] = self._needs
        return needs

    def with_needs(self, terms: Bools) -> Bools:
        """Mark these terms, and those that they need."""
        whole = terms.copy()
        whole[self.related] |= terms[self.related] @ self._needs
        return whole

    def with_dependants(self, terms: Bools) -> Bools:
        """Mark these terms, and those that need them."""
        whole = terms.copy()
        whole[self.related] |= self._needs @ terms[self.related]
        return whole

    def log_prior(self, models: Bools) -> Floats:
        """Return each model's log prior probability, which is minus infinity if it is not allowed."""
        whole = ~(models & ~self.available(models)).any(axis=1) & models[:, self.forced].all(axis=1)
        return np.where(whole, self.log_prior_by_size[models.sum(axis=1)], -np.inf)

    def available(self, models: Bools) -> Bools:
        """Mark the terms whose needs each model meets."""
        met = np.ones(models.shape, dtype=bool)
        met[:, self.related] = (~models[:, self.related]).astype(np.float32) @ self._needs.T == 0
        return met

    def required(self, models: Bools) -> Bools:
        """Mark the terms that each model cannot leave out: the forced ones, and those that its other terms need."""
        required = np.tile(self.forced, (len(models), 1))
        required[:, self.related] |= models[:, self.related].astype(np.float32) @ self._needs > 0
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
        lifted, own = scores.astype(float), scores[self.related]
        lifted[self.related] = np.maximum(own, (self._needs * own[:, None]).max(axis=0, initial=0))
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


def _related_needs(terms: Sequence[Term]) -> tuple[Ints, Bools]:
    """Return the terms that need another or are needed, and which of those each one needs, as (related, related)."""
    # A term is filed under one of its variables, which any term that needs it must have too.
    filed: dict[str, list[int]] = {}
    for index, term in enumerate(terms):
        filed.setdefault(min(term.variables, default=""), []).append(index)
    pairs, involved = list[tuple[int, int]](), set[int]()
    for index, term in enumerate(terms):
        if len(term.variables) > 1 or term.line:
            others = range(len(terms)) if term.line else [j for name in term.variables for j in filed.get(name, ())]
            own = [(index, other) for other in others if term.needs(terms[other])]
            pairs += own
            involved.update(*own)
        if len(involved) > MOST_IN_A_SQUARE:
            raise LimitError(
                f"Heredity can tie at most {MOST_IN_A_SQUARE:,} terms together, and this search has more. "
                "Use fewer interactions, or heredity=False."
            )
    related = np.array(sorted(involved), dtype=np.intp)
    needs = np.zeros((len(related), len(related)), dtype=bool)
    needs[tuple(np.searchsorted(related, np.reshape(pairs, (-1, 2)).T))] = True
    # x:z %in% f needs f:z, and through it z.
    for place in np.argsort([len(terms[index].variables) for index in related], kind="stable"):
        needs[place] |= needs[needs[place]].any(axis=0)
    return related, needs


def _find(terms: Sequence[Term], name: str) -> int:
    if (index := find_term(terms, name)) is None:
        hint = nearest_hint(name, [term.name for term in terms])
        raise ModelError(f"always names {name!r}, which is not a term of the formula. {hint}")
    return index
