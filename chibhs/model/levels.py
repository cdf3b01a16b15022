"""Group terms as sparse matrices, and what their effects can fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from chibhs.arrays import Floats
from chibhs.data.design import Design, Grouping, GroupTerm

_LEAST_SINGULAR_VALUE = 1e-8
_MOST_REFINEMENTS, _MOST_ITERATIONS = 5, 500


def sparse() -> Any:
    """SciPy's sparse matrices, which a model without group terms need not wait to import."""
    import scipy.sparse

    return scipy.sparse


def by_grouping(design: Design) -> dict[Grouping, list[GroupTerm]]:
    found: dict[Grouping, list[GroupTerm]] = {}
    for term in design.groups:
        found.setdefault(term.grouping, []).append(term)
    return found


def largest_grouping(design: Design) -> Grouping:
    """The one with the most effects."""
    found = by_grouping(design)
    return max(found, key=lambda grouping: sum(term.width for term in found[grouping]))


def level_matrix(grouping: Grouping, columns: Floats) -> Any:
    """The sparse matrix that has these columns once for each level, in its rows alone."""
    rows, width = columns.shape
    places = grouping.codes[:, None] * width + np.arange(width)
    return sparse().csr_array(
        (columns.ravel(), places.ravel(), np.arange(rows + 1) * width), (rows, grouping.size * width)
    )


def effects_matrix(terms: Sequence[GroupTerm]) -> Any:
    """Z, with the effects term after term."""
    return sparse().hstack([level_matrix(term.grouping, term.columns) for term in terms], format="csr")


def _within_levels(terms: Sequence[GroupTerm], values: Floats) -> Floats:
    """What least squares on the terms of one grouping leaves of each column of `values`."""
    grouping, columns = terms[0].grouping, np.hstack([term.columns for term in terms])
    matrix, width = level_matrix(grouping, columns), columns.shape[1]
    eigenvalues, vectors = np.linalg.eigh((matrix.T @ columns).reshape(-1, width, width))
    is_spanned = eigenvalues > 1e-12 * eigenvalues[:, -1:]
    inverses = vectors / np.where(is_spanned, eigenvalues, np.inf)[:, None] @ vectors.mT
    for _ in range(2):  # Once leaves the rounding error of the normal equations.
        effects = inverses @ (matrix.T @ values).reshape(grouping.size, width, -1)
        values = values - matrix @ effects.reshape(grouping.size * width, -1)
    return values


def left_by(terms: Sequence[GroupTerm], columns: Floats, values: Floats) -> Floats:
    """What least squares on the group terms and some unit `columns` leaves of each column of `values`."""
    if any(term.grouping is not terms[0].grouping for term in terms):
        matrix = effects_matrix(terms)
        lengths = np.sqrt(matrix.power(2).sum(axis=0))
        unit = matrix @ sparse().diags_array(1 / np.where(lengths > 0, lengths, 1.0))
        both = sparse().hstack([unit, _basis(columns)], format="csr")
        return np.column_stack([_left_by_iteration(both, own) for own in values.T])
    left = _within_levels(terms, np.column_stack([columns, values]))
    basis, residuals = _basis(left[:, : columns.shape[1]]), left[:, columns.shape[1] :]
    remainder: Floats = residuals - basis @ (basis.T @ residuals)
    return remainder


def _basis(columns: Floats) -> Floats:
    basis, singular, _ = np.linalg.svd(columns, full_matrices=False)
    spanned: Floats = basis[:, singular > _LEAST_SINGULAR_VALUE]
    return spanned


def _left_by_iteration(matrix: Any, values: Floats) -> Floats:
    """Only a fit that looks exact is worth more digits."""
    from scipy.sparse.linalg import lsqr

    for _ in range(_MOST_REFINEMENTS):
        size = np.linalg.norm(values)
        values = values - matrix @ lsqr(matrix, values, atol=1e-6, btol=1e-6, iter_lim=_MOST_ITERATIONS)[0]
        if not 0 < np.linalg.norm(values) < 0.01 * size:
            break
    return values
