"""Many small triangular systems at once. The matrix is on the first two axes, which is faster than LAPACK's loop."""

import numpy as np


def factor(bordered, floor):
    """Turns [A | B] into [U | U'^-1 B] in place, where U'U = A. No squared pivot is less than its `floor`."""
    for j in range(len(bordered)):
        row = bordered[j, j:]
        if j:
            row -= np.einsum("i...,ij...->j...", bordered[:j, j], bordered[:j, j:])
        pivot = np.sqrt(np.maximum(row[0], floor[j]))
        row /= pivot
        row[0], bordered[j, :j] = pivot, 0
    return bordered


def back_solve(root, right):
    """U^-1 right, where `root` begins with the columns of U."""
    solved = [None] * len(right)
    for j in reversed(range(len(right))):
        solved[j] = (right[j] - sum(root[j, i] * solved[i] for i in range(j + 1, len(right)))) / root[j, j]
    return np.array(solved)


def forward_solve(root, right):
    """U'^-1 right, in place."""
    for j in range(len(right)):
        right[j] = (right[j] - (root[:j, j] * right[:j]).sum(axis=0)) / root[j, j]
    return right


def stacked(root, rows):
    """The [U | c] of the least-squares problem `root` with the further `rows`, whose right sides are 0; in place.

    Householder's reflections, since adding the squares would lose the weak directions.
    """
    rows = np.concatenate([rows, np.zeros_like(rows[:, :1])], axis=1)
    for j in range(len(root)):
        used = np.flatnonzero(rows[:, j].any(axis=-1)).max(initial=-1) + 1
        column, rest, pivot = rows[:used, j], rows[:used, j + 1 :], root[j, j]
        length = np.sqrt(pivot**2 + np.einsum("ib,ib->b", column, column))
        new = (pivot * root[j, j + 1 :] + np.einsum("ib,ijb->jb", column, rest)) / length
        rest -= column[:, None] * ((root[j, j + 1 :] + new) / (pivot + length))
        root[j, j], root[j, j + 1 :] = length, new
    return root
