"""Pairs that have a row for each measurement, as a table of their differences."""

import numpy as np

from chibhs.arrays import Floats, Ints
from chibhs.data.columns import TypedColumn, label_of
from chibhs.data.dataset import Dataset
from chibhs.data.design import Design, Expression, Variable
from chibhs.data.expressions import quote
from chibhs.data.variables import evaluate_where_complete, refuse_infinity
from chibhs.errors import DataError

# A column is taken for the subjects if so many of its labels, and this share of the rows, pair up.
# Fewer could pair by chance, and asking for all would miss a study with some dropouts.
_LEAST_PAIRS, _LEAST_SHARE = 3, 0.75
# A measurement nearly always has a fraction among this many rows, which rules it out with no need to sort it.
_SCREENED_ROWS = 16


def differences(table: Dataset, design: Design, factor: Variable, expression: Expression) -> tuple[str, Dataset]:
    """Return the formula and the table of the one-sample test: for each subject, the later level less the earlier.

    `expression` gives each row's subject. Incomplete pairs are left out with a note, and a subject that is twice at one
    level is refused.
    """
    name, sides = expression.name, design.inputs[factor].astype(np.intp)
    if not expression.columns or expression.columns == factor.expression.columns:
        raise DataError(f"pair must name the column of the subjects, as in pair='subject', not {name!r}.")
    column = evaluate_where_complete(expression, table)
    refuse_infinity(name, column, table.origins)
    is_known = ~np.isnan(column.values)
    places = _places(table, design)
    used = np.flatnonzero(is_known[places])
    subjects = column.take(places[used]).as_factor()
    codes = subjects.values.astype(np.intp)

    _, first, cell = np.unique(2 * codes + sides[used], return_index=True, return_inverse=True)
    if (again := first[cell] != np.arange(len(used))).any():
        i = int(again.argmax())
        one, other = (design.row_name(used[j]) for j in (first[cell[i]], i))
        where = f"{one} and {other}" if one != other else f"{one}, whose frequency is over 1"
        subject, level = label_of(subjects.levels[codes[i]]), factor.level_name(sides[used[i]])
        raise DataError(
            f"{name!r} has {subject!r} twice in the cell {level}: in {where}. A pair has one row at each level. "
            f"Average the repeats, keep one with subset, or give anova a formula with (1 | {expression.spelling})."
        )
    members = np.full((len(subjects.levels), 2), -1)
    members[codes, sides[used]] = used
    earlier, later = members[(members >= 0).all(axis=1)].T
    everyone = len(column.take(np.flatnonzero(is_known)).as_factor().levels)
    if len(later) < 2:
        raise DataError(
            f"Too few pairs: {len(later)} of the {everyone:,} labels of {name!r} have a value at both levels of "
            f"{factor.expression.name!r}, and the test needs 2. For independent samples, leave out pair."
        )

    assert factor.levels is not None
    label = table.unused(" - ".join(f"{design.response.name}[{level}]" for level in reversed(factor.levels)))
    note = f"Paired by {name!r}: {len(later):,} pairs, each {label}."
    if lost := everyone - len(later):
        note += f" Left out {lost:,} incomplete pair{'s' * (lost > 1)}."
    if unknown := design.n - len(used):
        note += f" Left out {unknown:,} row{'s' * (unknown > 1)} where {name!r} is missing."
    table.notes = [*design.notes, *filter(None, [column.merged])]
    table.incomplete = np.union1d(design.incomplete_rows, table.origins[~is_known])
    paired = table.take(places[later], note)
    paired.define(label, TypedColumn("number", design.response.values[later] - design.response.values[earlier]))
    return f"{quote(label)} ~ 1", paired


def unused_pairing(table: Dataset, design: Design, factor: Variable) -> list[str]:
    """Return a note if some column has most of its labels once in each sample, as subjects measured twice do."""
    places, sides = _places(table, design), design.inputs[factor]
    for name in table.names:
        if name in (*factor.expression.columns, *table.reserved, design.response.name) or table.is_repeated(name):
            continue
        if _pairs_up(table[name].take(places), sides):
            return [
                f"The samples are taken as independent, but the labels of {name!r} recur in both. If a label is one "
                f"subject, measured twice, give pair={name!r} (--pair) for the paired test."
            ]
    return []


def _pairs_up(column: TypedColumn, sides: Floats) -> bool:
    known = np.flatnonzero(~np.isnan(column.values))
    if (column.values[known[:_SCREENED_ROWS]] % 1).any():
        return False
    codes = column.take(known).as_factor().values.astype(np.intp) if len(known) else known
    pairs = int((np.bincount(codes) == 2).sum())
    is_enough = pairs >= _LEAST_PAIRS and 2 * pairs >= _LEAST_SHARE * len(sides)
    return is_enough and len(np.unique(2 * codes + sides[known])) == len(known)


def _places(table: Dataset, design: Design) -> Ints:
    """Find where the design's rows lie in the table. Copies of one row are complete or not together."""
    return np.flatnonzero(np.isin(table.origins, design.rows))
