"""Integrate out the group effects, given their scales. What is left is a dense regression on the slopes alone.

The largest grouping factor goes first, by a small Cholesky factor for each level, and then the other factors by one
dense factor. A vector of all the linear parameters has the effects first, and then the coefficients.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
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
    """The block Cholesky factorisation of the effects' posterior precision, M = Z'WZ + P.

    P is their prior precision. `precision` gives each group term's 1 / s^2, and `whiteners` has a matrix T for each
    bracket of correlated terms, such that T'T is a level's block of P. With C = Z'W[X y],

        gram = [X y]'W[X y] - C' M^-1 C,  and  half_log_determinant = (log |M| - log |P|) / 2.

    Every array has a leading chain axis. `lower` holds the blocks' Cholesky factors and `inverse` their inverses, each
    as (chains, patterns, width, width). `factor` is that of the other effects once the blocks are eliminated, and turns
    their products with [X y] into `whitened`, which is (chains, columns of [X y], other effects).
    """

    whiteners: tuple[Floats, ...]
    precision: Floats
    lower: Floats
    inverse: Floats
    factor: Floats
    whitened: Floats
    gram: Floats
    half_log_determinant: Floats

    @classmethod
    def of(cls, columns: GroupColumns, products: GroupProducts, precision: Floats, whiteners: Sequence[Floats]) -> Self:
        """Eliminate the effects at each chain's own `precision`, which is (chains, group terms), and `whiteners`."""
        width, others = len(columns.block_terms), len(columns.rest_terms)
        blocks = products.blocks + np.eye(width) * precision[:, None, None, columns.block_terms]
        log_prior_root, in_rest = 0.5 * np.log(precision) @ np.bincount(columns.terms), []
        for bracket, whitener in zip(columns.brackets, whiteners, strict=True):
            own = precision[:, bracket.terms]
            log_prior_root += len(bracket.ranks) * np.log(whitener.diagonal(0, 1, 2) / np.sqrt(own)).sum(axis=1)
            excess = (whitener.mT @ whitener - own[:, None] * np.eye(own.shape[1]))[:, None]
            if (first := bracket.ranks[0])[0] < columns.block_effects:
                blocks[..., first[:, None], first] += excess
            else:
                in_rest.append((bracket.ranks - columns.block_effects, excess))
        try:
            lower: Floats = np.sqrt(blocks) if width == 1 else np.asarray(np.linalg.cholesky(blocks))
            inverse = np.asarray(1 / lower if width == 1 else np.linalg.inv(lower), dtype=np.float64)
        except np.linalg.LinAlgError:
            raise NumericalError(_LOST_DIGITS) from None
        total = np.log(lower.diagonal(0, 2, 3)).sum(axis=2) @ products.counts
        if products.schur is None:
            left = products.rest - _explained(inverse[:, products.merged_patterns], products.merged)
            factor, border = left[:, :others, :others], left[:, others:]
        else:
            factor, border = products.schur.left(inverse)
        whitened, gram = border[..., :others], border[..., others:]
        if others:
            factor = np.ascontiguousarray(factor)
            diagonals(factor)[:] += precision[:, columns.rest_terms]
            for ranks, excess in in_rest:
                factor[:, ranks[:, :, None], ranks[:, None]] += excess
            lapack.factorise(factor)
            if not factor[:, 0, 0].all():
                raise NumericalError(_LOST_DIGITS)
            whitened = solve_rows(factor, whitened)
            gram, total = gram - whitened @ whitened.mT, total + np.log(diagonals(factor)).sum(axis=1)
        return cls(tuple(whiteners), precision, lower, inverse, factor, whitened, gram, total - log_prior_root)

    @property
    def arrays(self) -> tuple[Floats, ...]:
        return *self.whiteners, *self[1:]

    def with_arrays(self, arrays: Iterable[Floats]) -> "Elimination":
        each = iter(arrays)
        return Elimination(tuple(islice(each, len(self.whiteners))), *each)


def _explained(inverse: Floats, cross: Floats | Any) -> Floats:
    """Return C' A^-1 C for each chain, where C is `cross` and `inverse` has the inverse factors of the blocks of A."""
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
    """The sum of squares sum_i weights_i (response_i - z_i'u - x_i'b)^2, in the group effects u and the coefficients b.

    One that `is_reused` from sweep to sweep repays the search for alike levels.
    """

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

    @cached_property
    def bracket_grams(self) -> list[Floats]:
        return [bracket.grams(self.weights) for bracket in self.groups.brackets]

    def given(self, precision: Floats, inverse_roots: Sequence[Floats] = ()) -> "Reduced":
        """Integrate out the effects at this `precision`, which is (chains, group terms).

        `inverse_roots` has the inverse Cholesky factor of each bracket's correlations. Most moves leave all of those
        alone, so the last elimination is kept.
        """
        pairs = zip(inverse_roots, self.groups.brackets, strict=True)
        whiteners = [inverse * np.sqrt(precision[:, None, bracket.terms]) for inverse, bracket in pairs]
        if not (self._latest and all(map(np.array_equal, self._latest[0].arrays, [*whiteners, precision]))):
            self._latest[:] = [Elimination.of(self.groups, self.products, precision, whiteners)]
        return Reduced(self.columns, self.response, self.weights, whole=self, elimination=self._latest[0])


@dataclass(frozen=True, eq=False, kw_only=True)
class Reduced(Quadratic):
    """The least value over the effects u of the sum of squares plus u'Pu, as a function of the coefficients.

    Only its cross products and roots are meaningful: its own columns and residuals take no account of the effects.
    """

    whole: GroupedQuadratic
    elimination: Elimination

    @cached_property
    def bordered_gram(self) -> Floats:
        """This is the elimination's `gram`, formed again from residuals in any chain where it has lost its digits."""
        gram = self.elimination.gram.copy()
        spoilt = (diagonals(gram) < _LEAST_LEFT * diagonals(self.whole.bordered_gram)).any(axis=1)
        for chain in np.flatnonzero(spoilt):
            root = self.roots(np.array([chain]))[0]
            gram[chain] = root.T @ root
        return gram

    def roots(self, chains: Ints) -> Floats:
        """Return a triangular root of `bordered_gram` for each of these chains.

        It comes from the residuals of each dense column's ridge regression on Z. Those are at a minimum, so an error in
        the effects counts only to second order.
        """
        groups, size, found = self.whole.groups, self.elimination.gram.shape[1], []
        for chain in chains[:, None]:
            effects = self.effects(np.eye(size)[None], chains=chain)[0].T
            fitted = groups.matrix @ effects
            if self.weights is not None:
                fitted *= np.sqrt(self.weights[chain % len(self.weights)]).T
            penalties = np.sqrt(self.elimination.precision[chain, groups.terms, None]) * effects
            for bracket, whitener in zip(groups.brackets, self.elimination.whiteners, strict=True):
                penalties[bracket.places] = whitener[chain] @ effects[bracket.places]
            found.append(upper_factor(np.vstack([self.whole.roots(chain)[0] - fitted, penalties])))
        return np.array(found)

    def effects(self, sides: Floats, noise: Floats | None = None, chains: Ints | slice = slice(None)) -> Floats:
        """Return the effects' conditional mean M^-1 Z'W[X y] v, for each row v of each chain's `sides`.

        `sides` is (chains, count, columns of [X y]), and the result is (chains, count, effects). For a draw, give one
        side a chain and `noise` of shape (chains, effects). Then L^-T `noise` is added, where LL' = M in the order of
        elimination.
        """
        found, groups = self.elimination.with_arrays(a[chains] for a in self.elimination.arrays), self.whole.groups
        inverse, start = found.inverse[:, self.whole.products.patterns], groups.block_effects
        others = sides @ found.whitened
        if others.size:
            others = solve_rows(found.factor, others if noise is None else others + noise[:, None, start:], True)
        white = inverse @ self._level_products(others, sides, chains)
        if noise is not None:
            white += noise[:, :start].reshape(white.shape)
        effects = np.empty((*sides.shape[:2], len(groups.order)))
        effects[..., groups.order] = np.concatenate([(inverse.mT @ white).reshape(len(sides), start, -1).mT, others], 2)
        return effects

    def noise_of(self, effects: Floats, sides: Floats) -> Floats:
        """Return the noise that gives these `effects`. Both are (chains, effects), and each chain has one side."""
        found, groups, patterns = self.elimination, self.whole.groups, self.whole.products.patterns
        first, others = np.split(effects[:, None, groups.order], [groups.block_effects], axis=2)
        products = self._level_products(others, sides, slice(None))
        white = found.lower[:, patterns].mT @ first.reshape(products.shape) - found.inverse[:, patterns] @ products
        later = others @ np.tril(found.factor) - sides @ found.whitened
        return np.hstack([white.reshape(len(effects), -1), later[:, 0]])

    def of_levels(self, effects: Floats, sides: Floats) -> tuple[Floats, Floats]:
        """Return the law of the largest factor's effects given all else, under which its levels are independent.

        That is each level's mean, as (chains, levels, width), and the inverse Cholesky factor of its block of M, as
        (chains, levels, width, width).
        """
        groups, inverse = self.whole.groups, self.elimination.inverse[:, self.whole.products.patterns]
        others = effects[:, None, groups.order[groups.block_effects :]]
        return (inverse.mT @ (inverse @ self._level_products(others, sides, slice(None))))[..., 0], inverse

    def _level_products(self, others: Floats, sides: Floats, chains: Ints | slice) -> Floats:
        """Return the products of the levels' columns with what the other effects leave of each response.

        The result is (chains, levels, width, sides).
        """
        cross, vectors = self.whole.products.cross, np.concatenate([-others, sides], axis=2).mT
        if isinstance(cross, np.ndarray):
            products = (cross if len(cross) == 1 else cross[chains]) @ vectors
        else:
            sources = np.arange(len(self.elimination.gram))[chains] % len(cross)
            products = np.array([cross[source] @ own for source, own in zip(sources, vectors, strict=True)])
        by_level: Floats = products.reshape(len(sides), -1, len(self.whole.groups.block_terms), sides.shape[1])
        return by_level


@dataclass(eq=False)
class GroupedConditional(Conditional):
    """The law of the coefficients with the effects integrated out, and then that of the effects given them.

    Its draws and its centre are (chains, effects + width), with the effects first.
    """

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

    def noise_of(self, rng: np.random.Generator, linear: Floats, noise_sd: Floats) -> np.random.Generator | Floats:
        """Recover the noise wherever the coefficients' form can, since so many fresh effects are seldom accepted."""
        law, (effects, coefficients) = self.coefficients, np.hsplit(linear, [len(self.reduced.whole.groups.terms)])
        own = law.noise_of(rng, coefficients, noise_sd)
        if isinstance(law, CholeskyConditional):
            own = law.marginal(coefficients.shape[1]).residuals(coefficients) / noise_sd[:, None]
        if isinstance(own, np.random.Generator):
            return rng
        return np.hstack([self.reduced.noise_of(effects, _sides(coefficients)) / noise_sd[:, None], own])

    def renewed(self, rng: np.random.Generator, noise: np.random.Generator | Floats) -> np.random.Generator | Floats:
        """Draw new noise for the coefficients, and in a random half of the chains for the smaller factors too."""
        if isinstance(noise, np.random.Generator):
            return rng
        groups = self.reduced.whole.groups
        kept = len(groups.order) - len(groups.rest_terms) * rng.integers(2, size=(len(noise), 1))
        return np.where(np.arange(noise.shape[1]) < kept, noise, rng.standard_normal(noise.shape))

    def of_levels(self, linear: Floats) -> tuple[Floats, Floats]:
        """Return the means and inverse factors of `Reduced.of_levels`, given the other values in `linear`."""
        effects, coefficients = np.hsplit(linear, [len(self.reduced.whole.groups.terms)])
        return self.reduced.of_levels(effects, _sides(coefficients))

    def adopt(self, other: Self, chains: Bools) -> Self | None:
        coefficients, reduced = self.coefficients.adopt(other.coefficients, chains), self.reduced
        if coefficients is None:
            return None
        if other.reduced.elimination is not reduced.elimination:
            pairs = zip(other.reduced.elimination.arrays, reduced.elimination.arrays, strict=True)
            merged = reduced.elimination.with_arrays(
                np.where(chains.reshape(-1, *[1] * (a.ndim - 1)), a, b) for a, b in pairs
            )
            reduced = Reduced(
                reduced.columns, reduced.response, reduced.weights, whole=reduced.whole, elimination=merged
            )
        return type(self)(reduced, coefficients)


def _sides(coefficients: Floats) -> Floats:
    """Return v = (-b, 1) for each chain, as (chains, 1, width + 1), so that [X y] v is its residual."""
    return np.column_stack([-coefficients, np.ones(len(coefficients))])[:, None]
