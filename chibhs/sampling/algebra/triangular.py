"""Cholesky factors and triangular solves, one for each chain.

LAPACK is called once a chain: at every size that is as fast as NumPy's batched routines, which copy more and
have no triangular solve. Large batches are shared among the cores.
"""

from collections.abc import Callable

import numpy as np

from chibhs.arrays import Floats, Ints
from chibhs.errors import NumericalError
from chibhs.sampling.algebra import lapack
from chibhs.sampling.cores import share_out
from chibhs.sampling.cost import arithmetic_seconds

# A pivot this small, against its diagonal entry, has lost half of its sixteen digits.
_SMALLEST_PIVOT = 1e-8
# With this many chains for each row, a loop over the rows is the shorter one.
_CHAINS_A_ROW = 6
# The QR fallback takes chains in batches of about 8 MB, since each chain's root may be as large as the data.
_BATCH_VALUES = 1_000_000


def diagonals(matrices: Floats) -> Floats:
    """Return a view of each matrix's diagonal, as (chains, size), which is writable if the matrices are."""
    view = matrices.diagonal(0, 1, 2)
    view.setflags(write=matrices.flags.writeable)
    return view


def cholesky_in_place(
    matrices: Floats, roots: Callable[[Ints], Floats], fill: Callable[[slice], object] | None = None
) -> Floats:
    """Overwrite each lower triangle of `matrices`, which is (chains, size, size), with its Cholesky factor.

    The upper triangles are left meaningless. `roots(chains)` gives each R with R'R equal to a chain's matrix. Where
    rounding spoils the factorisation, the same factor comes from the QR decomposition of R, which has twice the digits.
    No jitter is ever added. `fill(chains)` first writes those chains' matrices, on the core that is to factorise them.
    """
    chains, size, _ = matrices.shape
    pivots, original = diagonals(matrices), np.empty((chains, size))

    def factorise(part: slice) -> None:
        if fill is not None:
            fill(part)
        original[part] = pivots[part]
        lapack.factorise(matrices[part])

    share_out(chains, arithmetic_seconds(size**3 / 3, 3 * size**2), factorise)
    sound = pivots**2 > _SMALLEST_PIVOT * np.abs(original)
    if np.count_nonzero(sound) < sound.size:
        spoilt, batch = np.flatnonzero(~sound.all(axis=1)), 1
        while len(spoilt):
            found = roots(spoilt[:batch])
            matrices[spoilt[:batch]] = _factors_by_qr(found)
            spoilt, batch = spoilt[batch:], max(1, _BATCH_VALUES // found[0].size)
    return matrices


def _factors_by_qr(roots: Floats) -> Floats:
    count, rows, size = roots.shape
    # Householder's method is stable under wildly scaled rows if the large ones come first.
    ordered = np.zeros((count, max(rows, size), size))
    ordered[:, :rows] = roots[np.arange(count)[:, None], np.argsort(-np.vecdot(roots, roots), axis=1, kind="stable")]
    upper = np.asarray(np.linalg.qr(ordered, mode="r"))
    if not np.isfinite(upper).all():
        raise NumericalError(
            "The coefficients' conditional law left the range of floating point. "
            "Standardise the predictors, or give the priors less extreme scales."
        )
    lower: Floats = upper.mT * np.where(diagonals(upper) < 0, -1.0, 1.0)[:, None]
    return lower


def solve_transposed_in_place(factors: Floats, vectors: Floats) -> Floats:
    """Overwrite each row b of `vectors`, which is contiguous and (chains, size), with the x that solves L'x = b."""
    chains, size = vectors.shape
    if chains >= _CHAINS_A_ROW * size:
        for row in range(size - 1, -1, -1):
            vectors[:, row] -= np.vecdot(factors[:, row + 1 :, row], vectors[:, row + 1 :])
            vectors[:, row] /= factors[:, row, row]
        return vectors
    factors = np.ascontiguousarray(factors)
    share_out(
        chains, arithmetic_seconds(0, size**2 / 2), lambda part: lapack.solve_transposed(factors[part], vectors[part])
    )
    return vectors


def inverse_diagonals(factors: Floats) -> Floats:
    """Return the diagonal of (LL')^-1, as (chains, size), for each factor L."""
    chains, size, _ = factors.shape
    found = np.empty((chains, size))

    def invert(part: slice) -> None:
        inverses = np.ascontiguousarray(np.tril(factors[part]))
        lapack.invert_factors(inverses)
        found[part] = np.square(inverses, out=inverses).sum(axis=1)

    share_out(chains, arithmetic_seconds(size**3 / 3, 3 * size**2), invert)
    return found


def solve_rows(factors: Floats, rows: Floats, transposed: bool = False) -> Floats:
    """Return L^-1 b, or if `transposed` L^-T b, for each row b of `rows`, which is (chains, count, size)."""
    factors, solved = np.ascontiguousarray(factors), np.array(rows, order="C")
    chains, count, size = solved.shape
    seconds = arithmetic_seconds(count * size**2, size**2 / 2)
    share_out(chains, seconds, lambda part: lapack.solve_blocks(factors[part], solved[part], transposed))
    return solved
