"""Integrate out the group effects, given their scales. What is left is a dense regression on the slopes alone.

The largest grouping factor goes first, by a small Cholesky factor for each level, and then the other factors by one
dense factor. A vector of all the linear parameters has the effects first, and then the coefficients.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from chibhs.arrays import Bools, Floats, Ints, upper_factor
from chibhs.errors import NumericalError
from chibhs.model.levels import sparse
from chibhs.sampling.algebra import lapack
from chibhs.sampling.algebra.gaussian import CholeskyConditional, Conditional, Marginal, Noise
from chibhs.sampling.algebra.group_products import GroupColumns, GroupProducts
from chibhs.sampling.algebra.quadratic import Quadratic
from chibhs.sampling.algebra.triangular import diagonals, solve_rows

# A column of which the effects leave less than this share has lost too many digits to the subtraction.
_LEAST_LEFT = 1e-5
_LOST_DIGITS = "The group effects' conditional law has lost its digits. Check for groups that fit the response exactly."


class Elimination(NamedTuple):
    """Every array has a leading chain axis, and `precision` is each group term's 1 / s^2.

    `lower` holds the blocks' Cholesky factors, and `factor` that of the other effects, which turns their products
    with [X y] into `whitened`. `gram` is what is left of [X y]'W[X y]. The determinant is that of the effects'
    posterior precision over their prior's.
    """

    precision: Floats
    lower: Floats
    inverse: Floats
    factor: Floats
    whitened: Floats
    gram: Floats
    half_log_determinant: Floats

    @classmethod
    def of(cls, columns: GroupColumns, products: GroupProducts, precision: Floats) -> Self:
        width, others = len(columns.block_terms), len(columns.rest_terms)
        blocks = products.blocks + np.eye(width) * precision[:, None, None, columns.block_terms]
        try:
            lower: Floats = np.sqrt(blocks) if width == 1 else np.asarray(np.linalg.cholesky(blocks))
            inverse = np.asarray(1 / lower if width == 1 else np.linalg.inv(lower), dtype=np.float64)
        except np.linalg.LinAlgError:
            raise NumericalError(_LOST_DIGITS) from None
        total = np.log(lower.diagonal(0, 2, 3)).sum(axis=2) @ products.counts
        left = products.rest - _explained(inverse[:, products.merged_patterns], products.merged)
        factor, whitened, gram = left[:, :others, :others], left[:, others:, :others], left[:, others:, others:]
        if others:
            factor = np.ascontiguousarray(factor)
            diagonals(factor)[:] += precision[:, columns.rest_terms]
            lapack.factorise(factor)
            if not factor[:, 0, 0].all():
                raise NumericalError(_LOST_DIGITS)
            whitened = solve_rows(factor, whitened)
            gram, total = gram - whitened @ whitened.mT, total + np.log(diagonals(factor)).sum(axis=1)
        total -= 0.5 * np.log(precision) @ np.bincount(columns.terms)
        return cls(precision, lower, inverse, factor, whitened, gram, total)


def _explained(inverse: Floats, cross: Floats | Any) -> Floats:
    """C' A^-1 C for each chain, from the inverse factors of the blocks of A."""
    chains, levels, width, _ = inverse.shape
    if isinstance(cross, np.ndarray):
        by_level = cross.reshape(len(cross), levels, width, -1)
        whitened = (inverse * by_level if width == 1 else inverse @ by_level).reshape(chains, levels * width, -1)
        dense: Floats = whitened.mT @ whitened
        return dense
    explained, steps = np.empty((chains, cross[0].shape[1], cross[0].shape[1])), np.arange(levels + 1)
    for chain, own in enumerate(inverse):
        scaled = sparse().bsr_array((own, steps[:-1], steps)).tocsr() @ cross[chain % len(cross)]
        (scaled.T.tocsr() @ scaled).toarray(out=explained[chain])
    return explained


@dataclass(frozen=True, eq=False, kw_only=True)
class GroupedQuadratic(Quadratic):
    """sum_i weights_i (response_i - z_i'u - x_i'b)^2. One that `is_reused` repays the search for alike levels."""

    groups: GroupColumns
    is_reused: bool = False
    _latest: list[Elimination] = field(default_factory=list)

    @cached_property
    def products(self) -> GroupProducts:
        products = self.groups.products(self)
        return products.with_alike_levels_merged() if self.is_reused else products

    def residuals(self, linear: Floats) -> Floats:
        residuals: Floats = super().residuals(linear) - (self.groups.matrix @ linear[:, : len(self.groups.terms)].T).T
        return residuals

    def given(self, precision: Floats) -> "Reduced":
        """Most moves leave the group scales alone, so the last elimination is kept."""
        if not (self._latest and np.array_equal(self._latest[0].precision, precision)):
            self._latest[:] = [Elimination.of(self.groups, self.products, precision)]
        return Reduced(self.columns, self.response, self.weights, whole=self, elimination=self._latest[0])


@dataclass(frozen=True, eq=False, kw_only=True)
class Reduced(Quadratic):
    """The least value over the effects of the sum of squares and their penalty. Only its products are meaningful."""

    whole: GroupedQuadratic
    elimination: Elimination

    @cached_property
    def bordered_gram(self) -> Floats:
        gram = self.elimination.gram.copy()
        spoilt = (diagonals(gram) < _LEAST_LEFT * diagonals(self.whole.bordered_gram)).any(axis=1)
        for chain in np.flatnonzero(spoilt):
            root = self.roots(np.array([chain]))[0]
            gram[chain] = root.T @ root
        return gram

    def roots(self, chains: Ints) -> Floats:
        """From the residuals of each dense column on the effects, in which the effects' own error hardly counts."""
        groups, size, found = self.whole.groups, self.elimination.gram.shape[1], []
        for chain in chains[:, None]:
            effects = self.effects(np.eye(size)[None], chains=chain)[0].T
            fitted = groups.matrix @ effects
            if self.weights is not None:
                fitted *= np.sqrt(self.weights[chain % len(self.weights)]).T
            penalties = np.sqrt(self.elimination.precision[chain, groups.terms, None]) * effects
            found.append(upper_factor(np.vstack([self.whole.roots(chain)[0] - fitted, penalties])))
        return np.array(found)

    def effects(self, sides: Floats, noise: Floats | None = None, chains: Ints | slice = slice(None)) -> Floats:
        """Their mean for the response [X y] v, for each row v of each chain's `sides`; plus coloured `noise`."""
        found, groups = Elimination._make(array[chains] for array in self.elimination), self.whole.groups
        inverse, start = found.inverse[:, self.whole.products.patterns], len(groups.order) - len(groups.rest_terms)
        others = sides @ found.whitened
        if others.size:
            others = solve_rows(found.factor, others if noise is None else others + noise[:, None, start:], True)
        white = inverse @ self._pulls(others, sides, chains)
        if noise is not None:
            white += noise[:, :start].reshape(white.shape)
        effects = np.empty((*sides.shape[:2], len(groups.order)))
        effects[..., groups.order] = np.concatenate([(inverse.mT @ white).reshape(len(sides), start, -1).mT, others], 2)
        return effects

    def noise_of(self, effects: Floats, sides: Floats) -> Floats:
        """The inverse of `effects`, for one side a chain."""
        found, groups, patterns = self.elimination, self.whole.groups, self.whole.products.patterns
        first, others = np.split(effects[:, None, groups.order], [len(groups.order) - len(groups.rest_terms)], axis=2)
        pulls = self._pulls(others, sides, slice(None))
        white = found.lower[:, patterns].mT @ first.reshape(pulls.shape) - found.inverse[:, patterns] @ pulls
        later = others @ np.tril(found.factor) - sides @ found.whitened
        return np.hstack([white.reshape(len(effects), -1), later[:, 0]])

    def of_levels(self, effects: Floats, sides: Floats) -> tuple[Floats, Floats]:
        """The largest factor's effects given the others: each level's mean, and the inverse factor of its precision."""
        groups, inverse = self.whole.groups, self.elimination.inverse[:, self.whole.products.patterns]
        others = effects[:, None, groups.order[len(groups.order) - len(groups.rest_terms) :]]
        return (inverse.mT @ (inverse @ self._pulls(others, sides, slice(None))))[..., 0], inverse

    def _pulls(self, others: Floats, sides: Floats, chains: Ints | slice) -> Floats:
        """As (chain, level, column, side): the levels' products with what the other effects leave of each response."""
        cross, vectors = self.whole.products.cross, np.concatenate([-others, sides], axis=2).mT
        if isinstance(cross, np.ndarray):
            pulls = (cross if len(cross) == 1 else cross[chains]) @ vectors
        else:
            sources = np.arange(len(self.elimination.gram))[chains] % len(cross)
            pulls = np.array([cross[source] @ own for source, own in zip(sources, vectors, strict=True)])
        by_level: Floats = pulls.reshape(len(sides), -1, len(self.whole.groups.block_terms), sides.shape[1])
        return by_level


@dataclass(eq=False)
class GroupedConditional(Conditional):
    """The law of the coefficients with the effects integrated out, and then that of the effects given them."""

    reduced: Reduced
    coefficients: Conditional

    @property
    def of_coefficients(self) -> Conditional:
        return self.coefficients

    @property
    def unrestricted(self) -> Conditional:
        return GroupedConditional(self.reduced, self.coefficients.unrestricted)

    @property
    def half_log_determinant(self) -> Floats:
        return self.reduced.elimination.half_log_determinant + self.coefficients.half_log_determinant

    @property
    def squares(self) -> Floats:
        return self.coefficients.squares

    def marginal(self, size: int) -> Marginal:
        return self.coefficients.marginal(size)

    def log_inside(self, coefficients: Floats, noise_sd: Floats) -> Floats | float:
        return self.coefficients.log_inside(coefficients, noise_sd)

    def draw(self, noise: Noise, noise_sd: Floats, last: Floats) -> Floats:
        count, white = len(self.reduced.whole.groups.terms), None
        if isinstance(noise, np.random.Generator):
            white = noise.standard_normal((len(noise_sd), count))
        elif noise is not None:
            white, noise = noise[:, :count], noise[:, count:]
        coefficients = self.coefficients.draw(noise, noise_sd, last)
        effects = self.reduced.effects(_sides(coefficients), None if white is None else noise_sd[:, None] * white)
        return np.hstack([effects[:, 0], coefficients])

    def centre(self, noise_sd: Floats) -> Floats:
        coefficients = self.coefficients.centre(noise_sd)
        return np.hstack([self.reduced.effects(_sides(coefficients))[:, 0], coefficients])

    def noise_of(self, rng: np.random.Generator, linear: Floats) -> np.random.Generator | Floats:
        """So many effects would seldom be accepted if they were drawn afresh."""
        law, (effects, coefficients) = self.coefficients, np.hsplit(linear, [len(self.reduced.whole.groups.terms)])
        own = law.noise_of(rng, coefficients)
        if isinstance(law, CholeskyConditional):
            own = law.marginal(coefficients.shape[1]).residuals(coefficients)
        if isinstance(own, np.random.Generator):
            return rng
        return np.hstack([self.reduced.noise_of(effects, _sides(coefficients)), own])

    def renewed(self, rng: np.random.Generator, noise: np.random.Generator | Floats) -> np.random.Generator | Floats:
        """The largest factor keeps its noise, and in half of the chains so do the others."""
        if isinstance(noise, np.random.Generator):
            return rng
        groups = self.reduced.whole.groups
        kept = len(groups.order) - len(groups.rest_terms) * rng.integers(2, size=(len(noise), 1))
        return np.where(np.arange(noise.shape[1]) < kept, noise, rng.standard_normal(noise.shape))

    def of_levels(self, linear: Floats) -> tuple[Floats, Floats]:
        effects, coefficients = np.hsplit(linear, [len(self.reduced.whole.groups.terms)])
        return self.reduced.of_levels(effects, _sides(coefficients))

    def adopt(self, other: Self, chains: Bools) -> Self | None:
        coefficients, reduced = self.coefficients.adopt(other.coefficients, chains), self.reduced
        if coefficients is None:
            return None
        if other.reduced.elimination is not reduced.elimination:
            pairs = zip(other.reduced.elimination, reduced.elimination, strict=True)
            merged = Elimination._make(np.where(chains.reshape(-1, *[1] * (a.ndim - 1)), a, b) for a, b in pairs)
            reduced = Reduced(
                reduced.columns, reduced.response, reduced.weights, whole=reduced.whole, elimination=merged
            )
        return type(self)(reduced, coefficients)


def _sides(coefficients: Floats) -> Floats:
    """The combination of [X y] that is each chain's residual."""
    return np.column_stack([-coefficients, np.ones(len(coefficients))])[:, None]
