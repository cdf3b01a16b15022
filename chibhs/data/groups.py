"""The columns of group terms, such as (1 | subject) and (0 + dose | subject). No indicator matrix is ever formed."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from chibhs.arrays import Floats, Ints, kronecker
from chibhs.data.design import Centre, Grouping, GroupTerm, Variable
from chibhs.data.standardize import contrast_basis, interact, varying
from chibhs.data.variables import coded_columns
from chibhs.errors import DataError, LimitError

# This allows the 16 effects of a maximal 2 x 2 x 2 x 2 model. The correlations grow as its square, to 190.
MOST_CORRELATED_COLUMNS = 20


def check_bracket_size(grouping: str, columns: int) -> None:
    if columns > MOST_CORRELATED_COLUMNS:
        raise LimitError(
            f"A bracket has {columns:,} correlated effects for each level of {grouping!r}, and the limit is "
            f"{MOST_CORRELATED_COLUMNS}. Write || in place of | for independent effects, or split it into brackets."
        )


def combinations_of(codes: Sequence[Floats]) -> tuple[Ints, Ints]:
    """The combinations of some factors' codes that occur, in order, and the place among them of each row's."""
    combined = np.zeros(len(codes[0]), dtype=np.intp)
    for own in codes:
        widened = combined * (int(own.max()) + 1) + own.astype(np.intp)
        _, first, combined = np.unique(widened, return_index=True, return_inverse=True)
    return np.column_stack(codes)[first].astype(np.intp), combined


def fit_grouping(factors: Sequence[Variable], codes: Sequence[Floats]) -> Grouping:
    grouping = Grouping(tuple(factors), *combinations_of(codes))
    if grouping.size == 1:
        raise DataError(
            f"The grouping factor {grouping.name!r} has the one level {grouping.levels[0]!r} in the rows used, so "
            "there is no variation between levels to model. Leave out its group terms."
        )
    return grouping


def fit_group_terms(
    slopes: Sequence[tuple[Grouping, Sequence[Variable], int]], values: Mapping[Variable, Floats], method: str
) -> tuple[GroupTerm, ...]:
    """Numbers are centred and scaled to a standard deviation of 1, as far as `method` asks, and factors Q-coded.

    Each of the `slopes` is a term's grouping, parts and bracket.
    A grouping with no intercept has lines that meet at 0, as in lme4. Centring would make them meet at the mean.
    """
    centred = {grouping for grouping, parts, _ in slopes if not parts and method != "none"}
    return tuple(
        replace(_fit_group_term(grouping, parts, values, method, grouping in centred), bracket=bracket)
        for grouping, parts, bracket in slopes
    )


def _fit_group_term(
    grouping: Grouping, parts: Sequence[Variable], values: Mapping[Variable, Floats], method: str, is_centred: bool
) -> GroupTerm:
    blocks = [coded_columns(part, values[part]) for part in parts]
    centres, bases = list[Centre | None](), list[Floats]()
    for part, block in zip(parts, blocks, strict=True):
        if not part.width or not varying(block).all():
            raise DataError(
                f"{part.expression.name!r} is constant over the rows used, so it has no slope to vary by "
                f"{grouping.name!r}. Leave it out of the group term."
            )
        is_number = part.levels is None
        centres.append(Centre.of(block) if is_number and is_centred else None)
        if not is_number:
            bases.append(contrast_basis(part.width))
        else:
            bases.append(np.diag(1 / _sd(block)) if method in ("length", "sd") else np.eye(part.width))
    basis = kronecker(bases)
    columns = interact(blocks, centres) @ basis if parts else np.ones((len(grouping.codes), 1))
    names = tuple(map(":".join, product(*(part.column_names for part in parts))))
    return GroupTerm(grouping, tuple(parts), tuple(centres), basis, names, columns)


def _sd(columns: Floats) -> Floats:
    centred = Centre.of(columns).remove(columns)
    size = np.abs(centred).max(axis=0)
    sd: Floats = size * (centred / size).std(axis=0, ddof=1)
    return sd
