"""The correlation matrix R of a bracket of group terms, from free coordinates, and their prior density.

R = L L', where the rows of L for a term of w columns are (I + Z Z')^(-1/2) [Z | I], and Z has a column for each of the
m columns before that term. So R has identity blocks. Where R has the density det(R)^(eta - 1), the Zs are independent
matrix-t, with densities proportional to det(I + Z Z')^(-nu / 2) and nu = 2 eta + q - 1. The coordinates are
proportional to asinh Z, whose tails are exponential. Every array has the points on its last axis.
"""

import numpy as np
from scipy.special import multigammaln

# Of asinh Z. With eta = 0.3 the prior has 0.0002 of its mass beyond this, and far less with a greater eta.
_FARTHEST = 14.0


class Bracket:
    """Terms of these `widths`, whose coordinates are the rows `places` of theta, from `first` on."""

    def __init__(self, widths, eta, first=0):
        self.q, self.nu = sum(widths), 2 * eta + sum(widths) - 1
        self.shapes = list(zip(widths[1:], np.cumsum(widths), strict=False))
        self.places = first + np.arange(sum(w * m for w, m in self.shapes))
        self.unit = max(eta, 1) ** -0.5  # So that a coordinate's prior is never narrow.
        self.limit = _FARTHEST / self.unit

    def _matrices(self, theta):
        ends = np.cumsum([w * m for w, m in self.shapes])[:-1]
        parts = np.split(np.sinh(self.unit * theta[self.places]), ends)
        return [part.T.reshape(-1, w, m) for part, (w, m) in zip(parts, self.shapes, strict=True)]

    def root(self, theta):
        root = np.tile(np.eye(self.q), (theta.shape[1], 1, 1))
        for Z, (w, m) in zip(self._matrices(theta), self.shapes, strict=True):
            values, vectors = np.linalg.eigh(np.eye(w) + Z @ Z.mT)
            root[:, m : m + w, :m] = Z
            root[:, m : m + w] = (vectors / np.sqrt(values[:, None])) @ vectors.mT @ root[:, m : m + w]
        return root.transpose(1, 2, 0)

    def correlations(self, theta):
        root = self.root(theta)
        return np.einsum("ikb,jkb->ijb", root, root)

    def log_prior(self, theta):
        value = np.log(self.unit * np.cosh(self.unit * theta[self.places])).sum(axis=0)
        for Z, (w, m) in zip(self._matrices(theta), self.shapes, strict=True):
            value += multigammaln(self.nu / 2, w) - multigammaln((self.nu - m) / 2, w) - m * w / 2 * np.log(np.pi)
            value -= self.nu / 2 * np.linalg.slogdet(np.eye(w) + Z @ Z.mT)[1]
        return value
