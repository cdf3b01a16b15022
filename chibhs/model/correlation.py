"""The correlations of a level's effects, as in (x + z | g): their prior, and the free numbers that stand for them.

The matrix R of q columns has an identity block for each group term, and the density det(R)^(eta - 1). It is a Wishart
matrix with nu = 2 eta + q - 1 degrees of freedom, scaled to have those blocks. By Bartlett's decomposition, a term of w
columns that follows m others has these rows in the Cholesky factor of R:

    C^-1 [U I],  where CC' = I + UU'.

C is lower triangular. The w x m matrices U are independent, and each has the density

    Gamma_w(nu / 2) / (pi^(wm / 2) Gamma_w((nu - m) / 2)) prod_(j = 1..w) C_jj^-(nu + w + 1 - 2 j).

Along each row, the free numbers z give U_i = sinh(z_i) prod_(k > i) cosh(z_k). For a term of one column they are
Fisher's z of its partial correlations, which are independent (Lewandowski, Kurowicka and Joe, 2009).
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaln, gammaln

from chibhs.arrays import Bools, Floats, Ints
from chibhs.errors import ModelError
from chibhs.model.parameters import REAL, Parameter
from chibhs.model.spelling import Spelled

# The effects see (1 - this) R + this I, whose inverse keeps seven digits however near to singular R is. That gives each
# effect an independent part of 0.003% of its sd.
_LEAST_EIGENVALUE = 1e-9
# Past this z, or this log of a product of hyperbolic cosines, the square of an entry of U could overflow.
_FURTHEST = 170.0
# The prior's mass beyond z is about exp(-2 eta z), which from this eta is negligible at the furthest z.
_LEAST_ETA = 0.05
# Below this, log C_jj is found better from its own row alone than from a factorisation, which rounds C_jj to near 1.
_TINY_LOG = 1e-8


@dataclass(frozen=True)
class LKJ(Spelled):
    """The prior of Lewandowski, Kurowicka and Joe (2009) on a correlation matrix R: det(R)^(`eta` - 1).

    At eta = 1 every matrix is as likely as any other, and a larger eta favours weak correlations.
    """

    name = "lkj"

    eta: float = 2.0

    def __post_init__(self) -> None:
        if isinstance(self.eta, int | float) and self.eta < _LEAST_ETA:
            raise ModelError(
                f"eta in lkj must be positive, and at least {_LEAST_ETA:g}, not {self.eta:g}. lkj(eta=1) makes all "
                "correlations equally likely. For no correlations, write || in the group term."
            )
        super().__post_init__()


def between_terms(widths: Ints) -> Bools:
    """Mark the entries of R that are free: those below the diagonal blocks, whose sizes are `widths`."""
    owners = np.repeat(np.arange(len(widths)), widths)
    return owners[:, None] > owners


def _log_cosh(z: Floats) -> Floats:
    """This keeps its digits near 0, and does not overflow."""
    size = np.abs(z)
    logs: Floats = np.log1p(np.sinh(np.minimum(size, _FURTHEST)) ** 2) / 2 + np.maximum(size - _FURTHEST, 0)
    return logs


class Correlation(Parameter):
    """The free numbers of one matrix R, whose terms have these `widths`. Values are (chains,) or (chains, size)."""

    def __init__(self, name: str, widths: Ints, prior: LKJ) -> None:
        self._is_free, starts = between_terms(widths), np.cumsum(widths) - widths
        super().__init__(name, self._log_prior, REAL, int(self._is_free.sum()))
        self._is_within = ~(self._is_free | self._is_free.T)
        self._wide = [slice(start, start + w) for start, w in zip(starts, widths, strict=True) if start and w > 1]
        self._powers = 2 * prior.eta + widths.sum() - 1 + np.concatenate([np.arange(w - 1, -w, -2) for w in widths])
        # The unit of z gives the free numbers an sd near 1 a priori, however large eta is.
        self._unit = 1 / np.sqrt(max(prior.eta / 2, 1.0))
        earlier = np.repeat(starts, widths)[widths[0] :]
        left = 2 * prior.eta + np.arange(len(earlier))[::-1]
        # The ratios of gamma functions are taken through the beta function, which keeps their digits for any eta.
        self._constant = float(np.sum(gammaln(earlier / 2) - betaln(left / 2, earlier / 2)))
        self._constant += self.size * np.log(self._unit / np.sqrt(np.pi))
        self._jacobian_powers = 1 + np.nonzero(self._is_free)[1]
        self._latest: tuple[Floats, Floats] | None = None

    def _entries(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        """Return z, every term's U and the products of cosines, each in the places of R, as (chains, q, q)."""
        z = np.zeros((len(values), *self._is_free.shape))
        z[:, self._is_free] = np.clip(self._unit * values.reshape(len(values), -1), -_FURTHEST, _FURTHEST)
        later = np.exp(np.minimum(_log_cosh(z) @ np.tri(z.shape[1], k=-1), _FURTHEST))
        return z, np.sinh(z) * later, later

    def _log_prior(self, values: Floats) -> Floats:
        by_entry = np.zeros((len(values), *self._is_free.shape))
        by_entry[:, self._is_free] = _log_cosh(self._unit * values)
        logs = by_entry.sum(axis=2)
        rows = self._entries(values)[1] + np.eye(logs.shape[1]) if self._wide else by_entry
        for own in self._wide:
            pivots = np.abs(np.diagonal(np.linalg.qr(rows[:, own].mT, mode="r"), 0, 1, 2))
            is_kept = (logs[:, own] < _TINY_LOG) | (logs[:, own] > _FURTHEST)
            logs[:, own] = np.where(is_kept, logs[:, own], np.log(np.maximum(pivots, 1.0)))
        density: Floats = self._constant - logs @ self._powers + by_entry[:, self._is_free] @ self._jacobian_powers
        return density[:, None]

    def _exact_root(self, values: Floats) -> Floats:
        rows = self._entries(values)[1] + np.eye(len(self._is_free))
        root: Floats = rows / np.linalg.norm(rows, axis=2, keepdims=True)
        for own in self._wide:
            # QR finds C without forming UU', which could swamp the identity beside it.
            orthonormal, upper = np.linalg.qr(rows[:, own].mT)
            root[:, own] = orthonormal.mT * np.where(upper.diagonal(0, 1, 2) < 0, -1.0, 1.0)[..., None]
        return root

    def matrix(self, values: Floats) -> Floats:
        """Return R, as (chains, q, q)."""
        root = self._exact_root(values)
        return (1 - _LEAST_EIGENVALUE) * root @ root.mT + _LEAST_EIGENVALUE * np.eye(root.shape[1])

    def root(self, values: Floats) -> Floats:
        """Return the lower Cholesky factor L of R."""
        return np.asarray(np.linalg.cholesky(self.matrix(values)), dtype=np.float64)

    def inverse_root(self, values: Floats) -> Floats:
        """Return L^-1. Most moves leave the correlations alone, so the last is kept."""
        if self._latest is None or not np.array_equal(self._latest[0], values):
            self._latest = values, np.asarray(np.linalg.inv(self.root(values)), dtype=np.float64)
        return self._latest[1]

    def gradient(self, values: Floats, root: Floats, in_root: Floats) -> Floats:
        """Return the gradient of the log prior plus some function of L, whose own gradient at `root` is `in_root`.

        With G that gradient, and P the lower half of the diagonal blocks of GL', the gradient in the U is
        C^-T (G - (P + P') L - NL). The diagonal N has the prior's powers, and C^-1 is the diagonal blocks of L.
        """
        lower, (z, entries, later) = np.tril(in_root @ root.mT * self._is_within), self._entries(values)
        symmetric = lower + np.tril(lower, -1).mT
        in_entries = (root * self._is_within).mT @ (in_root - symmetric @ root - self._powers[:, None] * root)
        through_earlier = in_entries * entries @ np.tri(z.shape[1], k=-1).T + np.arange(1, z.shape[1] + 1)
        gradient: Floats = (
            self._unit * (in_entries * np.cosh(z) * later + through_earlier * np.tanh(z))[:, self._is_free]
        )
        return gradient
