"""The change of coordinates that makes a g-prior's covariance diagonal."""

from typing import NamedTuple, Self

import numpy as np

from chibhs.arrays import Floats
from chibhs.model.dependence import DEPENDENCE_TOLERANCE, unit_columns
from chibhs.model.model import Model


class Whitening(NamedTuple):
    """The design's `columns` times `matrix` are orthogonal, once they are centred and the flat terms projected out."""

    columns: list[int]
    matrix: Floats

    @classmethod
    def of(cls, model: Model) -> Self | None:
        """None where the prior needs none."""
        design, length = model.design, model.prior.whitened_length(model.design.n)
        if length is None or model.r_squared_form is not None or not model.shared_terms:
            return None
        (unit, lengths), columns = unit_columns(design), design.columns_of(model.shared_terms)
        own, flat = unit[:, columns], np.linalg.qr(unit[:, design.columns_of(model.flat_terms)])[0]
        _, singular, right = np.linalg.svd(own - flat @ (flat.T @ own), full_matrices=False)
        right, singular = right[singular > DEPENDENCE_TOLERANCE], singular[singular > DEPENDENCE_TOLERANCE]
        return cls(columns, length * (right.T / singular) @ right / lengths[columns, None])

    def of_columns(self, matrix: Floats) -> Floats:
        """A matrix that multiplies the design's coefficients, for the whitened ones."""
        return self._times(matrix, self.matrix)

    def undone(self, coefficients: Floats) -> Floats:
        return self._times(coefficients, self.matrix.T)

    def _times(self, values: Floats, matrix: Floats) -> Floats:
        changed = values.copy()
        changed[:, self.columns] = values[:, self.columns] @ matrix
        return changed
