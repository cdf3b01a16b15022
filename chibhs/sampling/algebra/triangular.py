"""Cholesky factors and triangular solves, one for each chain.

LAPACK is called once a chain: at every size that is as fast as NumPy's batched routines, which copy more and
have no triangular solve. It sees a C-ordered lower factor as a Fortran-ordered upper one.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import dtrsm, dtrsv
from scipy.linalg.lapack import dpotrf, dtrtri

from chibhs.arrays import Floats, Ints
from chibhs.errors import NumericalError

# A pivot this small, against its diagonal entry, has lost half of its sixteen digits.
_SMALLEST_PIVOT = 1e-8
# With this many chains for each row, a loop over the rows is the shorter one.
_CHAINS_A_ROW = 6
_BATCH_VALUES = 1_000_000


def diagonals(matrices: Floats) -> Floats:
    """A writable view of each matrix's diagonal."""
    view: Floats = np.einsum("cii->ci", matrices)
    return view


def cholesky_in_place(matrices: Floats, roots: Callable[[Ints], Floats]) -> Floats:
    """Overwrite each lower triangle with its Cholesky factor. The upper triangles are left meaningless.

    `roots(chains)` gives each R with R'R equal to a chain's matrix. Where rounding spoils the factorisation, the
    same factor comes from the QR decomposition of R, which has twice the digits. No jitter is ever added.
    """
    original = diagonals(matrices).copy()
    failures = [dpotrf(matrix.T, 0, 0, 1)[1] for matrix in matrices]
    sound = diagonals(matrices) ** 2 > _SMALLEST_PIVOT * original
    if any(failures) or not sound.all():
        spoilt, batch = np.flatnonzero(np.array(failures, dtype=bool) | ~sound.all(axis=1)), 1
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
    """Overwrite each contiguous vector b with the x that solves L'x = b."""
    chains, size = vectors.shape
    if chains >= _CHAINS_A_ROW * size:
        for row in range(size - 1, -1, -1):
            vectors[:, row] -= np.vecdot(factors[:, row + 1 :, row], vectors[:, row + 1 :])
            vectors[:, row] /= factors[:, row, row]
        return vectors
    for factor, vector in zip(factors, vectors, strict=True):
        dtrsv(factor.T, vector, 1, 0, 0, 0, 0, 1)
    return vectors


def invert(factors: Floats) -> Floats:
    """L^-1 for each factor."""
    inverses = np.ascontiguousarray(np.tril(factors))
    for inverse in inverses:
        dtrtri(inverse.T, 0, 0, 1)
    return inverses


def solve_rows(factors: Floats, rows: Floats, transposed: bool = False) -> Floats:
    """L^-1 b, or L^-T b, for each row b of `rows`, which is (chains, count, size)."""
    solved = np.array(rows, order="C")
    for factor, block in zip(factors, solved, strict=True):
        dtrsm(1.0, factor.T, block.T, 0, 0, int(not transposed), 0, 1)
    return solved
