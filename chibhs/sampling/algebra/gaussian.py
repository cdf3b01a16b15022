"""The coefficients' Gaussian conditional, N(A^-1 X'Wy, sigma^2 A^-1) with A = X'WX + diag(precision).

One object draws from it, gives the law of its last few coordinates with the others integrated out, and gives the
determinant and sum of squares that remain when all are integrated out.

Every array has the chains along its first axis. X has `width` columns, of which the intercept's is the last.
`precision` is (chains, width), in units of 1 / sigma^2, and `noise_sd` is each chain's sigma.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from chibhs.arrays import Bools, Floats, Ints
from chibhs.sampling.algebra.quadratic import Quadratic
from chibhs.sampling.algebra.triangular import (
    cholesky_in_place,
    diagonals,
    inverse_diagonals,
    solve_rows,
    solve_transposed_in_place,
)
from chibhs.sampling.cores import share_out
from chibhs.sampling.cost import arithmetic_seconds

# Chains are scaled in batches of about this many values, so that a batch stays in the processor's cache.
_CACHE_VALUES = 50_000
# From this many entries a matrix, a loop that copies only the chosen chains repays its overhead.
_LARGE_MATRIX = 2000
# A smaller share of its prior variance leaves a posterior variance too few digits, where it is found by subtraction.
_LEAST_SHARE = 1e-10

# A generator of new noise, what `noise_of` gave, or none.
Noise = np.random.Generator | Floats | None


class Marginal(NamedTuple):
    """The last `size` coefficients b have the law L'b ~ N(`centre`, sigma^2 I), with L = `lower`.

    `lower` is (chains, size, size) and `centre` is (chains, size).
    """

    lower: Floats
    centre: Floats

    def residuals(self, values: Floats) -> Floats:
        """Return L'b - `centre` for `values` b of shape (..., chains, size). Under this law it is N(0, sigma^2 I)."""
        product: Floats = (values[..., None, :] @ self.lower)[..., 0, :]
        return product - self.centre


class Conditional(ABC):
    """The Gaussian conditional of every chain, in whichever form is cheapest to factorise.

    Integrating out the coefficients b leaves the two quantities by which a move of the scales is judged:

        int exp(-[(y - Xb)'W(y - Xb) + b' diag(precision) b] / (2 sigma^2)) db
            = (2 pi sigma^2)^(width / 2) exp(-half_log_determinant - squares / (2 sigma^2)).
    """

    @property
    @abstractmethod
    def half_log_determinant(self) -> Floats:
        """This is log |A| / 2, of shape (chains,)."""

    @property
    @abstractmethod
    def squares(self) -> Floats:
        """This is the least value of (y - Xb)'W(y - Xb) + b' diag(precision) b, of shape (chains,)."""

    @abstractmethod
    def marginal(self, size: int) -> Marginal:
        """Return the law of the last `size` coefficients, with the others integrated out."""

    @abstractmethod
    def draw(self, noise: Noise, noise_sd: Floats, last: Floats) -> Floats:
        """Draw the coefficients, as (chains, width), given that the last ones equal `last`.

        `last` is (chains, size), or empty if none is given. `noise` is a generator, or standard normal values from
        `noise_of`. If it is None, the result is the conditional mean.
        """

    def centre(self, noise_sd: Floats) -> Floats:
        """Return the mean, as (chains, width); or, where draws are confined to a region, a typical point of that."""
        return self.draw(None, noise_sd, np.zeros(0))

    def variances(self) -> Floats:
        """Return the diagonal of A^-1, as (chains, width). Only the Cholesky and wide forms have it."""
        raise NotImplementedError

    @property
    def of_coefficients(self) -> "Conditional":
        """This is the law of the coefficients alone, with any group effects integrated out."""
        return self

    @property
    def unrestricted(self) -> "Conditional":
        """This is the same Gaussian, with its draws confined to no region."""
        return self

    def log_inside(self, coefficients: Floats, noise_sd: Floats) -> Floats | float:
        """Return the log of the Gaussian density over that of `draw`, at `coefficients` of shape (chains, width).

        It is 0 unless the draws are confined to a region. There it is each chain's log importance weight.
        """
        return 0.0

    def noise_of(self, rng: np.random.Generator, linear: Floats, noise_sd: Floats) -> np.random.Generator | Floats:
        """Return the noise from which `draw` gives `linear`: the group effects and the coefficients.

        A move that keeps this noise carries those values along with the scales. A form that always draws afresh returns
        `rng`.
        """
        return rng

    def renewed(self, rng: np.random.Generator, noise: np.random.Generator | Floats) -> np.random.Generator | Floats:
        """Return the noise for a new draw of the coefficients, which may keep part of what `noise_of` gave."""
        return rng

    def rescaled(self, gain: Floats) -> Self | None:
        """Return the conditional with every slope's prior variance times `gain`, which is (chains,).

        A form in which that is no cheaper than a new factorisation returns None.
        """
        return None

    def changed_in(self, columns: Ints, precision: Floats) -> Self | None:
        """Return the conditional for a `precision` that differs only in the slopes `columns`, which is (chains, count).

        A form in which that is no cheaper than a new factorisation returns None.
        """
        return None

    def adopt(self, other: Self, chains: Bools) -> Self | None:
        """Return the conditional that is `other` where the mask `chains` is true, and this one elsewhere.

        This one may be overwritten. A form that must be made anew returns None.
        """
        return None


@dataclass(eq=False)
class CholeskyConditional(Conditional):
    """Rue's (2001) form: with A = LL' and standard normal z, a draw is L^-T (L^-1 X'Wy + sigma z).

    Bordering A with X'Wy and y'Wy makes the factorisation do the forward solve too. `factor` is (chains, width + 1,
    width + 1), and only its lower triangles have meaning. Its last row is L^-1 X'Wy, and then the root of `squares`.
    """

    factor: Floats

    @classmethod
    def build(cls, quadratic: Quadratic, precision: Floats) -> Self:
        width = precision.shape[1]
        matrices = np.empty((len(precision), width + 1, width + 1))
        gram = quadratic.bordered_gram

        def fill(part: slice) -> None:
            matrices[part] = gram if len(gram) == 1 else gram[part]
            diagonals(matrices)[part, :-1] += precision[part]

        return cls(
            cholesky_in_place(matrices, lambda some: _with_prior_rows(quadratic.roots(some), precision[some]), fill)
        )

    @classmethod
    def of_rows(cls, rows: Floats, gram: Floats, precision: Floats) -> Self:
        """Factorise from each chain's own `rows` [X y]' and their cross products `gram`, which is overwritten."""
        diagonals(gram)[:, :-1] += precision
        return cls(cholesky_in_place(gram, lambda some: _with_prior_rows(rows[some].mT, precision[some])))

    @property
    def half_log_determinant(self) -> Floats:
        total: Floats = np.log(diagonals(self.factor)[:, :-1]).sum(axis=1)
        return total

    @property
    def squares(self) -> Floats:
        return self.factor[:, -1, -1] ** 2

    def marginal(self, size: int) -> Marginal:
        block = slice(-1 - size, -1)
        return Marginal(np.tril(self.factor[:, block, block]), self.factor[:, -1, block].copy())

    def draw(self, noise: Noise, noise_sd: Floats, last: Floats) -> Floats:
        chains, size, _ = self.factor.shape
        free = size - 1 - last.shape[-1]
        white = np.zeros((chains, size - 1))
        if isinstance(noise, np.random.Generator):
            noise = noise.standard_normal((chains, free))
        if noise is not None:
            white[:, :free] = noise_sd[:, None] * noise[:, :free]
        if last.shape[-1]:
            # The noise that reproduces the given coefficients.
            white[:, free:] = self.marginal(last.shape[-1]).residuals(last)
        coefficients = self._colour(white)
        coefficients[:, free:] = last
        return coefficients

    def _colour(self, noise: Floats) -> Floats:
        """Return the mean plus L^-T `noise`."""
        # Solving with the whole bordered factor needs no copy of it: its last unknown is -1, whose column
        # supplies the mean. An exact fit has a last pivot of 0, which must not be divided by.
        vectors, pivot = np.full(self.factor.shape[:2], -1.0), self.factor[:, -1, -1].copy()
        self.factor[:, -1, -1], vectors[:, :-1] = 1.0, noise
        solve_transposed_in_place(self.factor, vectors)
        self.factor[:, -1, -1] = pivot
        return vectors[:, :-1]

    def variances(self) -> Floats:
        return inverse_diagonals(self.factor[:, :-1, :-1])

    def adopt(self, other: Self, chains: Bools) -> Self:
        _copy_chains(other.factor, self.factor, chains)
        return self


@dataclass(eq=False)
class WideConditional(Conditional):
    """Bhattacharya, Chakraborty and Mallick's (2016) form, whose cost is linear in the number of columns.

    The slopes, with weighted columns Z and prior variances sigma^2 D, are integrated out through the `factor` of I + Z
    D Z', which is (chains, rows, rows). That whitens the columns `in_tail`, the intercept's and those with a flat
    prior, which take the Cholesky form. Given what those leave of the weighted response, r, a draw of the slopes is

        u + D Z' (I + Z D Z')^-1 (r - Z u - e),  where u ~ N(0, sigma^2 D) and e ~ N(0, sigma^2 I).

    Z D Z' is `gain` times `outer`. Forming it is nearly all of the work, and a change of tau alone reuses it.
    """

    quadratic: Quadratic
    in_tail: Ints
    prior_sd: Floats
    tail_precision: Floats
    outer: Floats
    gain: Floats
    factor: Floats
    whitened: Floats
    tail: CholeskyConditional

    @classmethod
    def build(cls, quadratic: Quadratic, precision: Floats) -> Self:
        return cls._with_tail(quadratic, precision, precision[0, :-1] == 0)

    @classmethod
    def _with_tail(cls, quadratic: Quadratic, precision: Floats, is_in_tail: Bools) -> Self:
        columns = quadratic.columns.matrix
        in_tail = np.append(np.flatnonzero(is_in_tail), columns.shape[1] - 1)
        prior_sd = _head_sd(precision)
        prior_sd[:, in_tail[:-1]] = 0.0
        outer = np.empty((len(precision), len(columns), len(columns)))
        batch = max(1, _CACHE_VALUES // columns.size)

        def multiply(chains: slice) -> None:
            for start in range(chains.start, chains.stop, batch):
                part = slice(start, min(start + batch, chains.stop))
                scaled = columns[:, :-1] * prior_sd[part, None]
                np.matmul(scaled, scaled.mT, out=outer[part])

        share_out(len(outer), arithmetic_seconds(len(columns) * columns.size, columns.size), multiply)
        if quadratic.weights is not None:
            row_scale = np.sqrt(quadratic.weights)[:, None]
            outer *= row_scale * row_scale.mT
        return cls._factorise(quadratic, in_tail, prior_sd, precision[:, in_tail], outer, np.ones(len(outer)))

    def rescaled(self, gain: Floats) -> Self:
        prior_sd = self.prior_sd * np.sqrt(gain)[:, None]
        return self._factorise(
            self.quadratic, self.in_tail, prior_sd, self.tail_precision, self.outer, self.gain * gain
        )

    def changed_in(self, columns: Ints, precision: Floats) -> Self:
        quadratic, in_tail, chains = self.quadratic, self.in_tail, np.arange(len(columns))[:, None]
        prior_sd, outer = _head_sd(precision), np.empty(self.outer.shape)
        rises = prior_sd[chains, columns] ** 2 - self.prior_sd[chains, columns] ** 2

        def update(part: slice) -> None:
            changed = quadratic.columns.transposed[columns[part]]
            if quadratic.weights is not None:
                changed *= np.sqrt(quadratic.weights[part])[:, None]
            np.matmul(changed.mT * rises[part, None], changed, out=outer[part])
            outer[part] += self.outer[part] * self.gain[part, None, None]

        share_out(len(outer), arithmetic_seconds(2 * outer[0].size * columns.shape[1], 3 * outer[0].size), update)
        return self._factorise(quadratic, in_tail, prior_sd, precision[:, in_tail], outer, np.ones(len(outer)))

    @classmethod
    def _factorise(
        cls, quadratic: Quadratic, in_tail: Ints, prior_sd: Floats, tail_precision: Floats, outer: Floats, gain: Floats
    ) -> Self:
        (chains, head), rows = prior_sd.shape, outer.shape[1]
        matrices = np.empty(outer.shape)
        whitened = np.empty((chains, tail_precision.shape[1] + 1, rows))
        whitened[:, :-1], whitened[:, -1] = quadratic.columns.matrix[:, in_tail].T, quadratic.response
        if quadratic.weights is not None:
            whitened *= np.sqrt(quadratic.weights)[:, None]

        def roots(some: Ints) -> Floats:
            scaled = quadratic.roots(some)[..., :head] * prior_sd[some, None]
            return np.concatenate([scaled.mT, np.broadcast_to(np.eye(rows), (len(some), rows, rows))], axis=1)

        def fill(part: slice) -> None:
            np.multiply(outer[part], gain[part, None, None], out=matrices[part])
            diagonals(matrices)[part] += 1

        factor = cholesky_in_place(matrices, roots, fill)
        whitened = solve_rows(factor, whitened)
        tail = CholeskyConditional.of_rows(whitened, whitened @ whitened.mT, tail_precision)
        return cls(quadratic, in_tail, prior_sd, tail_precision.copy(), outer, gain, factor, whitened, tail)

    @property
    def half_log_determinant(self) -> Floats:
        prior_sd = np.delete(self.prior_sd, self.in_tail[:-1], axis=1) if len(self.in_tail) > 1 else self.prior_sd
        head: Floats = np.log(diagonals(self.factor)).sum(axis=1) - np.log(prior_sd).sum(axis=1)
        return head + self.tail.half_log_determinant

    @property
    def squares(self) -> Floats:
        return self.tail.squares

    def marginal(self, size: int) -> Marginal:
        return self.tail.marginal(size)

    def draw(self, noise: Noise, noise_sd: Floats, last: Floats) -> Floats:
        tail = self.tail.draw(noise, noise_sd, last)
        matrix, weights = self.quadratic.columns.matrix[:, : self.prior_sd.shape[1]], self.quadratic.weights
        row_scale = 1.0 if weights is None else np.sqrt(weights)
        residual = self.whitened[:, -1] - (tail[:, None] @ self.whitened[:, :-1])[:, 0]
        head = np.zeros_like(self.prior_sd)
        if isinstance(noise, np.random.Generator):
            head = noise_sd[:, None] * self.prior_sd * noise.standard_normal(head.shape)
            simulated = row_scale * (head @ matrix.T) + noise_sd[:, None] * noise.standard_normal(residual.shape)
            residual -= solve_rows(self.factor, simulated[:, None])[:, 0]
        head += self.prior_sd**2 * ((row_scale * solve_transposed_in_place(self.factor, residual)) @ matrix)
        return self._joined(head, tail)

    def _joined(self, head: Floats, tail: Floats) -> Floats:
        joined = np.hstack([head, tail[:, -1:]])
        joined[:, self.in_tail] = tail
        return joined

    def variances(self) -> Floats:
        """Use Woodbury's identity, and move to the tail any slope whose variance its subtraction would lose."""
        head = np.empty_like(self.prior_sd)

        def whiten(chains: slice) -> None:
            for chain in range(chains.start, chains.stop):
                one, prior_sd = slice(chain, chain + 1), self.prior_sd[chain]
                scaled = self.quadratic.roots(np.array([chain]))[0, :, : len(prior_sd)] * prior_sd
                whitened = solve_rows(self.factor[one], scaled.T[None])
                through_tail = solve_rows(self.tail.factor[one, :-1, :-1], whitened @ self.whitened[one, :-1].mT)
                explained = np.vecdot(whitened, whitened) - np.vecdot(through_tail, through_tail)
                head[chain] = prior_sd**2 * (1 - explained[0])

        share_out(len(head), arithmetic_seconds(self.factor[0].size * head.shape[1]), whiten)
        is_lost = np.asarray((head < _LEAST_SHARE * self.prior_sd**2).any(axis=0))
        if is_lost.any():
            is_lost[self.in_tail[:-1]] = True
            precision = self._joined(np.where(self.prior_sd > 0, self.prior_sd, 1.0) ** -2, self.tail_precision)
            return self._with_tail(self.quadratic, precision, is_lost).variances()
        return self._joined(head, self.tail.variances())

    def adopt(self, other: Self, chains: Bools) -> Self:
        if other.outer is not self.outer:
            _copy_chains(other.outer, self.outer, chains)
        self.tail_precision[chains] = other.tail_precision[chains]
        self.prior_sd[chains] = other.prior_sd[chains]
        self.gain[chains] = other.gain[chains]
        _copy_chains(other.factor, self.factor, chains)
        self.whitened[chains] = other.whitened[chains]
        self.tail.adopt(other.tail, chains)
        return self


def _head_sd(precision: Floats) -> Floats:
    """Return the root of D, with 0 for a flat slope, which has no part in Z D Z'."""
    return 1 / np.sqrt(np.where(precision[:, :-1] == 0, np.inf, precision[:, :-1]))


def _copy_chains(source: Floats, target: Floats, chains: Bools) -> None:
    if target[0].size < _LARGE_MATRIX:
        np.copyto(target, source, where=chains[:, None, None])
        return
    # A mask would copy each matrix twice.
    for chain in np.flatnonzero(chains):
        target[chain] = source[chain]


def _with_prior_rows(roots: Floats, precision: Floats) -> Floats:
    """Append the rows [diag(sqrt(precision)) 0], whose squares are the prior's penalty."""
    width = precision.shape[1]
    return np.concatenate([roots, np.eye(width, width + 1) * np.sqrt(precision)[..., None]], axis=1)


def condition(quadratic: Quadratic, precision: Floats) -> CholeskyConditional | WideConditional:
    """Return the wide form if the slopes outnumber the rows, and otherwise the Cholesky form.

    Since it may be either, only the last coefficient may be given, or asked for its law.
    """
    is_wide = precision.shape[1] - 1 > len(quadratic.columns.matrix)
    return (WideConditional if is_wide else CholeskyConditional).build(quadratic, precision)
