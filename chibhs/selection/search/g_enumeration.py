"""The exact posterior over every subset, under a g-prior."""

import numpy as np

from chibhs.arrays import Bools, Floats
from chibhs.errors import ModelError
from chibhs.estimators.exact import exact
from chibhs.estimators.result import Estimate
from chibhs.model.build import check_terms
from chibhs.model.model import Model
from chibhs.numerics.budget import Cancellation, Progress
from chibhs.numerics.quadrature import log_sum_exp
from chibhs.sampling.algebra.least_squares import LeastSquares
from chibhs.sampling.environment import random_stream
from chibhs.sampling.posterior.draws import Draws
from chibhs.sampling.posterior.g_draws import draw_g_subsets
from chibhs.selection.running.tasks import Outcome
from chibhs.selection.search.family import DRAWS, Family, Listed, Matched, Sample, indices, rows_to_keep
from chibhs.selection.search.g_chunks import INSIDE, LARGER, OUTSIDE, SMALLER, Chunk, chunks
from chibhs.selection.search.space import MOST_IN_A_SQUARE, Space
from chibhs.variates.systematic import systematic_sample

# A residual sum of squares below this share of the total may be an exact fit.
_SUSPECT_FIT = 1e-20
# Weights this far below the largest may have underflowed, and a sum may ignore terms this far below its largest.
_UNDERFLOW_NATS, _NEGLIGIBLE_NATS = 640.0, 45.0
# The family's sample keeps every subset with this much of the probability, and a share of the others in their place.
_LEAST_KEPT = 1e-5


def enumerate_g(
    model: Model,
    squares: LeastSquares,
    space: Space,
    top: int,
    seed: int,
    progress: Progress,
    cancellation: Cancellation,
) -> Family:
    """Sum prior times evidence over every allowed subset, in one pass whose memory does not grow with their number.

    A subset's evidence is that of the intercept alone times a Bayes factor that depends on its R^2 and rank. The family
    lists the `top` best subsets, and has draws from a sample of all of them. After Ctrl-C it covers only those visited,
    and is marked unreliable.
    """
    form = model.r_squared_form
    assert form is not None
    rng = random_stream(seed, model.identity, "search")
    score, tally = form.scorer(squares.n), _Tally(rng, space, top, random_stream(seed, model.identity, "kept"))
    with cancellation.on_ctrl_c():
        for chunk in chunks(space, squares, model.design):
            _require_finite(model, chunk)
            tally = tally.plus(chunk, chunk.log_prior + score(chunk.unexplained, chunk.ranks))
            progress(tally.visited / space.count)
    if not tally.visited:
        cancellation.raise_if_requested()
    is_whole = not cancellation.requested

    null = exact(model.subset(())).log_evidence
    listed = [
        Listed(terms, log_prior, Outcome(Estimate(float(null + log_weight - log_prior), 0.0, "exact")))
        for terms, log_prior, log_weight in zip(
            tally.best, space.log_prior(tally.best), tally.best_weights, strict=True
        )
    ]
    draws, means = draw_over_subsets(rng, model, squares, tally.sample)
    total = tally.sizes.sum()
    log_total = tally.shift + float(np.log(total))
    stopped = f"Ctrl-C came after {tally.visited:,} models, and the probabilities leave out the rest."
    return Family(
        model,
        "enumeration",
        tally.visited,
        null + log_total,
        tally.inside / total,
        tally.outside / total,
        tally.sizes[: space.most + 1] / total,
        listed,
        draws,
        means,
        Matched.exact(tally.log_sides - log_total) if is_whole else Matched.unresolved(len(space.forced)),
        Sample(tally.kept.packed, tally.kept.weights / total),
        reliable=is_whole,
        warnings=() if is_whole else (stopped,),
    )


def draw_over_subsets(
    rng: np.random.Generator, model: Model, squares: LeastSquares, subsets: Bools
) -> tuple[Draws, Floats]:
    """Return one draw of the coefficients for each row of `subsets`, and the draws' conditional means.

    `subsets` is (draws, terms). Equal subsets are brought together, so the draws are not in its order.
    """
    form = model.r_squared_form
    assert form is not None
    grouped = subsets[np.lexsort(np.packbits(subsets, axis=1).T)]
    found = draw_g_subsets(rng, form, squares, np.repeat(grouped, model.design.widths, axis=1))
    return Draws.under_g_prior(model, 1, found), found.mean


def draw_over_sample(rng: np.random.Generator, model: Model, sample: Sample) -> tuple[Draws, Floats]:
    """The same for subsets drawn from a `sample`. Those of a wide model leave out the terms that no draw has."""
    rows, terms = systematic_sample(rng, sample.weights, DRAWS), np.arange(len(model.design.terms))
    if len(terms) > MOST_IN_A_SQUARE:
        is_used = np.unpackbits(np.bitwise_or.reduce(sample.packed[np.unique(rows)]), count=len(terms))
        terms = np.flatnonzero(is_used) if is_used.any() else terms[:1]
        model = model.subset(terms.tolist())
    return draw_over_subsets(rng, model, LeastSquares(model), sample.holds(terms, rows))


def _require_finite(model: Model, chunk: Chunk) -> None:
    """Refuse a chunk if its first exact fit has an infinite evidence, or if some subset's R^2 could not be found."""
    doubtful = np.flatnonzero(~(chunk.unexplained > _SUSPECT_FIT) & (chunk.ranks < model.design.n - 1))
    doubtful = np.union1d(doubtful[:1], np.flatnonzero(np.isnan(chunk.unexplained))[:1])
    for row, terms in zip(doubtful, chunk.models(doubtful), strict=True):
        subset = model.subset(indices(terms))
        check_terms(subset)
        if np.isnan(chunk.unexplained[row]):
            raise ModelError(f"The columns of {subset.design.formula!r} are too nearly dependent for a g-prior.")


def _log_side(chunk: Chunk, kind: int, by_size: Floats, log_weights: Floats, weights: Floats, shift: float) -> Floats:
    """Return the log of the chunk's part in one side of each term's matched Bayes factor.

    `by_size` is that side's row of `Space.pair_weights`. `weights` are exp(`log_weights` - `shift`).
    """
    multipliers = by_size[chunk.sizes]
    with np.errstate(divide="ignore"):
        logs: Floats = np.log(chunk.sums(kind, weights * multipliers)) + shift
        is_lost = logs < shift + np.log(by_size.max()) - _UNDERFLOW_NATS
    is_lost &= chunk.rows.admits[kind].any(axis=0) & chunk.columns.admits[kind].any(axis=0)
    if is_lost.any():
        # Every model without a strong term is negligible in the posterior, so these sums need their own units.
        with np.errstate(divide="ignore"):
            log_values = log_weights + np.log(by_size)[chunk.sizes]
        for term in np.flatnonzero(is_lost).tolist():
            values = chunk.select(kind, term, log_values)
            if (peak := values.max()) > -np.inf:
                logs[term] = log_sum_exp(values[values > peak - _NEGLIGIBLE_NATS])
    return logs


class _Tally:
    """Sums over the chunks so far, in units of exp(`shift`); the best models; and a sample of all of them.

    `log_sides` are the logs of the sums above and below each matched Bayes factor, with no shift. `sample` is for the
    draws, and `kept` is the family's weighted sample, which has a stream of its own, `thinning`.
    """

    def __init__(self, rng: np.random.Generator, space: Space, top: int, thinning: np.random.Generator) -> None:
        self.rng, self.space, self.top, self.thinning = rng, space, top, thinning
        terms = len(space.forced)
        self.log_sides = np.full((2, terms), -np.inf)
        self.visited, self.shift = 0, -np.inf
        self.inside, self.outside, self.sizes = np.zeros(terms), np.zeros(terms), np.zeros(terms + 1)
        self.best, self.best_weights = np.zeros((0, terms), dtype=bool), np.zeros(0)
        self.sample = np.zeros((DRAWS, terms), dtype=bool)
        self.kept = Sample.of(self.best, self.best_weights)

    def plus(self, chunk: Chunk, log_weights: Floats) -> "_Tally":
        """Return a new tally that includes this chunk, so that Ctrl-C cannot leave one half updated.

        `log_weights` are the models' log priors plus log Bayes factors. The chunk takes over random places of the
        sample, in proportion to its share of the mass so far.
        """
        if (peak := float(log_weights.max())) == -np.inf:
            return self
        new = _Tally(self.rng, self.space, self.top, self.thinning)
        new.visited, new.shift = self.visited + int(np.isfinite(log_weights).sum()), max(self.shift, peak)
        earlier, weights = np.exp(self.shift - new.shift), np.exp(log_weights - new.shift)
        mass = weights.sum()
        new.inside = earlier * self.inside + chunk.sums(INSIDE, weights)
        new.outside = earlier * self.outside + chunk.sums(OUTSIDE, weights)
        sides = [
            _log_side(chunk, kind, by_size, log_weights, weights, new.shift)
            for kind, by_size in zip((LARGER, SMALLER), self.space.pair_weights, strict=True)
        ]
        new.log_sides = np.logaddexp(self.log_sides, sides)
        new.sizes = earlier * self.sizes + np.bincount(chunk.sizes, weights, len(self.sizes))

        bar = self.best_weights[-1] if len(self.best) == self.top else -np.inf
        rows = np.flatnonzero(log_weights > bar)
        rows = rows[np.argsort(-log_weights[rows], kind="stable")[: self.top]]
        candidates = np.append(self.best_weights, log_weights[rows])
        kept = np.argsort(-candidates, kind="stable")[: self.top]
        new.best, new.best_weights = np.vstack([self.best, chunk.models(rows)])[kept], candidates[kept]

        new.sample[:] = self.sample
        if count := min(int(DRAWS * mass / new.sizes.sum() + self.rng.random()), DRAWS):
            slots = self.rng.choice(DRAWS, count, replace=False)
            new.sample[slots] = chunk.models(systematic_sample(self.rng, weights, count))

        least = _LEAST_KEPT * new.sizes.sum()
        rows = rows_to_keep(self.thinning, weights, least) if mass > 0 else np.zeros(0, dtype=np.intp)
        new.kept = self.kept._replace(weights=earlier * self.kept.weights)
        if len(rows):
            more = Sample.of(chunk.models(rows), np.maximum(weights[rows], least))
            new.kept = Sample(*map(np.concatenate, zip(new.kept, more, strict=True)))
            if len(new.kept.weights) * _LEAST_KEPT > 2:
                new.kept = new.kept.thinned(self.thinning, least)
        return new
