"""Group terms as sparse matrices, and what their effects can fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from chibhs.arrays import Floats
from chibhs.data.design import Design, Grouping, GroupTerm

# Unit columns do not span a direction whose singular value has lost half of its digits.
_LEAST_SINGULAR_VALUE = 1e-8
# A smaller share of a level's largest eigenvalue could be the rounding of its cross products.
_LEAST_EIGENVALUE_SHARE = 1e-12
# One pass of LSQR is kept short, since a few digits show that a fit is not exact.
_PASS_TOLERANCE, _MOST_ITERATIONS = 1e-6, 500
# A pass that leaves less than this share may be nearing an exact fit, and a few more then reach rounding error.
_NEARLY_EXACT, _MOST_REFINEMENTS = 0.01, 5


def sparse() -> Any:
    """Import SciPy's sparse matrices on demand, so that a model without group terms need not wait for them."""
    import scipy.sparse

    return scipy.sparse


def by_grouping(design: Design) -> dict[Grouping, list[GroupTerm]]:
    found: dict[Grouping, list[GroupTerm]] = {}
    for term in design.groups:
        found.setdefault(term.grouping, []).append(term)
    return found


def largest_grouping(design: Design) -> Grouping:
    """Return the grouping factor that has the most effects, over all of its terms."""
    found = by_grouping(design)
    return max(found, key=lambda grouping: sum(term.width for term in found[grouping]))


def level_matrix(grouping: Grouping, columns: Floats) -> Any:
    """Spread `columns` of shape (rows, width) into a sparse (rows, levels * width), each row under its own level."""
    rows, width = columns.shape
    places = grouping.codes[:, None] * width + np.arange(width)
    return sparse().csr_array(
        (columns.ravel(), places.ravel(), np.arange(rows + 1) * width), (rows, grouping.size * width)
    )


def effects_matrix(terms: Sequence[GroupTerm]) -> Any:
    """Return the sparse design Z, as (rows, effects), with the effects term after term."""
    return sparse().hstack([level_matrix(term.grouping, term.columns) for term in terms], format="csr")


def _within_levels(terms: Sequence[GroupTerm], values: Floats) -> Floats:
    """Return the residuals of each column of `values` from least squares on the terms of one grouping factor."""
    grouping, columns = terms[0].grouping, np.hstack([term.columns for term in terms])
    matrix, width = level_matrix(grouping, columns), columns.shape[1]
    eigenvalues, vectors = np.linalg.eigh((matrix.T @ columns).reshape(-1, width, width))
    is_spanned = eigenvalues > _LEAST_EIGENVALUE_SHARE * eigenvalues[:, -1:]
    inverses = vectors / np.where(is_spanned, eigenvalues, np.inf)[:, None] @ vectors.mT
    for _ in range(2):  # Once leaves the rounding error of the normal equations.
        effects = inverses @ (matrix.T @ values).reshape(grouping.size, width, -1)
        values = values - matrix @ effects.reshape(grouping.size * width, -1)
    return values


def left_by(terms: Sequence[GroupTerm], columns: Floats, values: Floats) -> Floats:
    """Return the residuals of `values`, which is (rows, count), from least squares on the group terms and `columns`.

    `columns` is (rows, width), and each has unit length. One grouping factor is projected out level by level. Several
    are fitted together by iteration, which finds residuals that are far from 0 to a few digits only.
    """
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
    """Find the residuals by LSQR (Paige and Saunders, 1982), and refine them only while the fit looks exact."""
    from scipy.sparse.linalg import lsqr

    for _ in range(_MOST_REFINEMENTS):
        size = np.linalg.norm(values)
        solution = lsqr(matrix, values, atol=_PASS_TOLERANCE, btol=_PASS_TOLERANCE, iter_lim=_MOST_ITERATIONS)[0]
        values = values - matrix @ solution
        if not 0 < np.linalg.norm(values) < _NEARLY_EXACT * size:
            break
    return values
