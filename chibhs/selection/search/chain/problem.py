"""The posterior of a search, which is that of the full model with a prior on which of its terms are included.

Each chain has its own subset of the columns, so the coefficients' Gaussian conditional has a different size in each.
"""

import numpy as np

from chibhs.arrays import Bools, Floats, Ints
from chibhs.model.model import Model
from chibhs.model.parameters import State
from chibhs.numerics.budget import CALL_SECONDS
from chibhs.sampling.algebra.gaussian import CholeskyConditional, Conditional, Marginal, Noise
from chibhs.sampling.algebra.quadratic import Quadratic
from chibhs.sampling.algebra.triangular import cholesky_in_place, diagonals, solve_rows
from chibhs.sampling.cost import factor_seconds
from chibhs.sampling.problem import Problem
from chibhs.selection.search.space import Space

# Up to this size a factor costs less than the calls around it, and all the chains are taken together.
_SMALL = 24
# Past that size the chains are sorted into this many groups. More would waste less on padding, and more on calls.
_GROUPS = 4


class Active(Conditional):
    """The Gaussian conditional of the coefficients that each chain includes.

    For those columns X, with the prior precision P and mean m, it is N(A^-1 (X'y + P m), sigma^2 A^-1), where A = X'X +
    P. Each chain's columns are gathered at the end of a matrix, behind padding that is the identity. Chains of a
    similar size are factorised together, so that little of the work goes to padding.

    Args:
        quadratic: the likelihood's sum of squares in all the columns.
        held: which coefficients are included, as (chains, columns + 1). The intercept is last, and always is.
        precision: the diagonal of P for every coefficient, in the same shape.
        mean: the prior mean, as (columns + 1,).
        sources: which of the quadratic's weightings each chain has, if that is not the one at its own index.
    """

    def __init__(
        self, quadratic: Quadratic, held: Bools, precision: Floats, mean: Floats, sources: Ints | None = None
    ) -> None:
        self._sources = np.arange(len(held)) if sources is None else sources
        self.quadratic, self.held, self.precision, self.mean = quadratic, held, precision, mean
        sizes = held.sum(axis=1)
        self.order = np.argsort(held, axis=1, kind="stable")[:, -sizes.max() :]
        self.is_real = self._gather(held)
        self._own_precision = np.where(self.is_real, self._gather(precision), 1.0)
        groups = np.array_split(np.argsort(sizes), 1 if sizes.max() <= _SMALL else min(_GROUPS, len(sizes)))
        self._parts = [(chains, self._factorise(chains, sizes[chains[-1]])) for chains in groups]
        # For each group, where its factors' coefficients lie among all of them.
        self._places = [
            (chains[:, None], self.order[chains, 1 - part.factor.shape[1] :]) for chains, part in self._parts
        ]
        self._by_chain = np.argsort(np.concatenate(groups))

    @property
    def squares(self) -> Floats:
        return np.concatenate([part.squares for _, part in self._parts])[self._by_chain]

    @property
    def half_log_determinant(self) -> Floats:
        return np.concatenate([part.half_log_determinant for _, part in self._parts])[self._by_chain]

    def marginal(self, size: int) -> Marginal:
        laws = [part.marginal(size) for _, part in self._parts]
        return Marginal._make(np.concatenate(arrays)[self._by_chain] for arrays in zip(*laws, strict=True))

    def _factorise(self, chains: Ints, size: int) -> CholeskyConditional:
        """Factorise A, bordered by the response, for some chains that each include at most `size` coefficients."""
        order, precision = self.order[chains, -size:], self._own_precision[chains, -size:]
        bordered = np.full((len(chains), size + 1), self.held.shape[1])
        kept = np.ones(bordered.shape, dtype=bool)
        bordered[:, :-1], kept[:, :-1] = order, self.is_real[chains, -size:]
        matrices = self._cross_products(chains, bordered, bordered)
        matrices[~kept], matrices.mT[~kept] = 0.0, 0.0
        diagonals(matrices)[:, :-1] += precision
        mean = self.mean[order] * kept[:, :-1]
        matrices[:, -1, :-1] += precision * mean
        matrices[:, -1, -1] += np.vecdot(precision, mean**2)

        def roots(some: Ints) -> Floats:
            data = np.take_along_axis(self.quadratic.roots(self._sources[chains[some]]), bordered[some, None], axis=2)
            prior = np.tile(np.eye(size, size + 1), (len(some), 1, 1))
            prior[..., -1] = mean[some]
            return np.concatenate([data * kept[some, None], prior * np.sqrt(precision[some])[..., None]], axis=1)

        return CholeskyConditional(cholesky_in_place(matrices, roots))

    def _gather(self, values: np.ndarray) -> np.ndarray:
        return values[np.arange(len(values))[:, None], self.order]

    def _cross_products(self, chains: Ints, rows: Ints, columns: Ints) -> Floats:
        gram = self.quadratic.bordered_gram
        sources, size = self._sources[chains] % len(gram), gram.shape[1]
        if rows.shape[1] * columns.shape[1] <= 2 * _SMALL**2:
            gathered: Floats = gram.take((sources[:, None] * size + rows)[:, :, None] * size + columns[:, None, :])
            return gathered
        products = np.empty((len(chains), rows.shape[1], columns.shape[1]))
        for source, some, others, out in zip(sources, rows, columns, products, strict=True):
            gram[source].take(some, axis=0).take(others, axis=1, out=out, mode="clip")
        return products

    def draw(self, noise: Noise, noise_sd: Floats, last: Floats) -> Floats:
        """Return a draw for each chain, as (chains, columns + 1), in which the absent coefficients are 0."""
        if isinstance(noise, np.random.Generator):
            noise = noise.standard_normal(self.held.shape)
        coefficients, last = np.zeros(self.held.shape), np.broadcast_to(last, (len(self.held), last.shape[-1]))
        for (chains, part), places in zip(self._parts, self._places, strict=True):
            coefficients[places] = part.draw(None if noise is None else noise[places], noise_sd[chains], last[chains])
        return coefficients * self.held

    def noise_of(self, rng: np.random.Generator, linear: Floats, noise_sd: Floats) -> Floats:
        """Return the standard normal noise from which `draw` would make the coefficients `linear`.

        Absent coefficients get fresh noise, which they use if they come in.
        """
        noise = np.empty(self.held.shape)
        for (_, part), places in zip(self._parts, self._places, strict=True):
            noise[places] = part.marginal(places[1].shape[1]).residuals(linear[places])
        return np.where(self.held, noise / noise_sd[:, None], rng.standard_normal(noise.shape))

    def whitened(self, products: Floats) -> Floats:
        """Return L^-1 times the included `products`. Added to the noise, over sigma, that adds them to X'y."""
        white, kept = np.zeros(self.held.shape), products * self.held
        for (_, part), places in zip(self._parts, self._places, strict=True):
            white[places] = solve_rows(np.ascontiguousarray(part.factor[:, :-1, :-1]), kept[places][:, None])[:, 0]
        return white

    def swept(self, columns: Ints) -> Floats:
        """Return a block of the cross products plus P, after the sweep operator (Goodnight, 1979) on included columns.

        The result is (chains, k, k + 1) for k `columns`, and its last column is the response's. The diagonal holds the
        pivots: for an absent column its conditional precision if it were taken in, and for an included one minus its
        conditional variance.
        """
        gram, absent = self.quadratic.bordered_gram, ~self.held[:, columns]
        rows = np.empty((len(absent), len(columns), len(columns) + 1))
        rows[:] = gram[:, columns[:, None], np.append(columns, -1)]
        diagonals(rows[..., :-1])[:] += self.precision[:, columns]
        rows[..., -1] += (self.precision * self.mean)[:, columns]
        rows[~absent], rows[..., :-1].mT[~absent] = 0.0, 0.0

        for (chains, part), (_, order) in zip(self._parts, self._places, strict=True):
            sides = self._cross_products(chains, np.tile(columns, (len(chains), 1)), order)
            sides[~absent[chains]], sides.mT[~self.is_real[chains, -order.shape[1] :]] = 0.0, 0.0
            sides[(order[:, None] == columns[:, None]) & ~absent[chains, :, None]] = -1.0
            whitened = solve_rows(np.ascontiguousarray(part.factor[:, :-1, :-1]), sides)
            rows[chains] -= whitened @ np.concatenate([whitened, part.factor[:, -1:, :-1]], axis=1).mT
        return rows


class SearchProblem(Problem):
    """The posterior over the subsets of `space` and their parameters.

    Slopes are measured from 0, which is where an absent one lies. An included one has the mean `prior_mean`.
    """

    has_indicators = True

    def __init__(self, model: Model, space: Space) -> None:
        super().__init__(model)
        self.space = space
        # Extra log odds of including each term. Only the runs that weigh one model or one term have any.
        self.tilt = np.zeros(len(self.widths))

    def _set_origin(self, origin: Floats) -> None:
        self.prior_mean = np.append(origin[:-1], 0.0)
        super()._set_origin(origin - self.prior_mean)

    def held(self, state: State) -> Bools:
        """Mark the coefficients that each chain includes, as (chains, columns + 1)."""
        return np.column_stack([np.repeat(state.included, self.widths, axis=1), np.ones(state.chains, dtype=bool)])

    def from_prior_mean(self, state: State) -> Floats:
        distances: Floats = state.coefficients - self.prior_mean * self.held(state)
        return distances

    def _condition_coefficients(self, quadratic: Quadratic, precision: Floats, state: State) -> Active:
        return Active(quadratic, self.held(state), precision, self.prior_mean)

    def largest_width(self, state: State) -> int:
        """Return the size of the largest chain's factor, which has its columns, the intercept and the response."""
        return int((state.included @ self.widths).max()) + 2

    def factor_seconds(self, state: State) -> float:
        held = self.largest_width(state)
        return CALL_SECONDS + state.chains * (factor_seconds(held, held) + 5e-9 * held**2 + self._group_seconds)

    def allowed_subset(self, scores: Floats, size: int) -> Bools:
        return self.space.grown(scores, size)

    def log_prior_of_subset(self, included: Bools) -> Floats:
        total: Floats = self.space.log_prior(included) + included @ self.tilt
        return total
