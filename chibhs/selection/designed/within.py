"""Repeated measures that have a column for each cell, as a table with a row for each and the formula of its ANOVA."""

import math
from collections.abc import Mapping, Sequence
from itertools import combinations, product
from typing import TypeAlias

import numpy as np

from chibhs.data.columns import TypedColumn
from chibhs.data.dataset import Dataset
from chibhs.data.design import Expression, check_size, written, written_bracket
from chibhs.data.expressions import bound_columns, parse_expression, quote, spelled, tokenize, top_level
from chibhs.data.formula import Formula, Group, in_brackets, parse_formula, refuse_response
from chibhs.data.variables import numbers_where_complete
from chibhs.errors import DataError, ModelError, listed

# Each factor's levels. A lone factor may have none, and then takes the columns' names.
Within: TypeAlias = Mapping[str, Sequence[str]]

_EXAMPLE = "as in 'cbind(pre, mid, post) ~ group' with within='time'"


def refuse_unnamed_cells(formula: str, table: Dataset) -> None:
    """Refuse a cbind() response that comes without `within`. In an ANOVA it can only mean repeated measures."""
    tokens = tokenize(formula)
    tildes = top_level(tokens, "~")
    if tildes and bound_columns(tokens[: tildes[0]], table) is not None:
        raise DataError(f"For repeated measures in columns, name the factor that they differ in, {_EXAMPLE}.")


def stacked(formula: str, wide: Dataset, within: Within, weights: object) -> tuple[str, Dataset]:
    """Return the formula of the full model, and a table with a row for each subject and cell.

    Each row of `wide` is a subject, with a random intercept and a random slope for every within term but the highest.
    That one could not be told from the noise, since a subject has one value in each cell.
    """
    cells, right = _sides(formula, wide)
    levels = {name: list(own) or [cell.name for cell in cells] for name, own in within.items()}
    _require_matching_levels(cells, levels)
    check_size(wide.n * len(cells), len(levels) + 2)
    values = np.column_stack([numbers_where_complete("measurement", cell, wide) for cell in cells])
    between = _between(right, wide, cells, list(levels), weights)

    response, subject = (wide.unused(name, list(levels)) for name in ("value", "row"))
    text = _long_formula(between, response, list(map(quote, levels)), subject)
    wide.notes = [*wide.notes, *between.notes, *filter(None, (wide[name].note for c in cells for name in c.columns))]
    note = (
        f"The columns {listed(cell.name for cell in cells)} are stacked as {response!r}, and each row is a subject, "
        f"numbered in {subject!r}. The full model is {text}"
    )
    long = wide.take(np.repeat(np.arange(wide.n), len(cells)), note)
    long.define(response, TypedColumn("number", values.ravel()))
    # Where frequencies repeat a row, each copy is a subject of its own.
    numbers = wide.origins if (np.diff(wide.origins) > 0).all() else np.arange(wide.n)
    long.define(subject, TypedColumn("number", np.repeat(numbers + 1.0, len(cells))))
    for (name, own), labels in zip(levels.items(), zip(*product(*levels.values()), strict=True), strict=True):
        order = sorted(own)
        codes = np.tile([float(order.index(label)) for label in labels], wide.n)
        long.define(name, TypedColumn("text", codes, tuple(order)))
    return text, long


def _sides(formula: str, table: Dataset) -> tuple[list[Expression], str]:
    """Return the measurements in cbind(), and the text that follows the '~'."""
    tokens = tokenize(formula)
    tildes = top_level(tokens, "~")
    given = bound_columns(tokens[: tildes[0]], table) if tildes else None
    if given is None or len(given) < 2:
        raise DataError(
            f"within needs a response of two or more columns, {_EXAMPLE}. With one row for each measurement, leave "
            "it out and write a formula such as 'score ~ group * time + (1 | subject)'."
        )
    cells = [parse_expression(spelled(each), table) for each in given]
    for place, cell in enumerate(cells):
        if cell in cells[:place] or not cell.columns:
            raise DataError(f"Each cell needs a column of its own, and {cell.name!r} is not one, in {formula!r}.")
    return cells, spelled(tokens[tildes[0] + 1 :])


def _require_matching_levels(cells: Sequence[Expression], levels: Within) -> None:
    sizes = [len(own) for own in levels.values()]
    if math.prod(sizes) != len(cells):
        counts = " by ".join(f"{size:,} of {name!r}" for name, size in zip(levels, sizes, strict=True))
        raise ModelError(
            f"The levels of within do not match the columns: {counts} make {math.prod(sizes):,} cells, but cbind() "
            f"has {len(cells):,} columns. Give one column for each cell, with the last factor changing fastest."
        )
    # Where every column's name spells out one cell, a different order is a slip.
    expected = list(product(*levels.values()))
    spelt = [
        list(product(*([each for each in own if each.casefold() in cell.name.casefold()] for own in levels.values())))
        for cell in cells
    ]
    if sorted(spelt) == sorted([each] for each in expected):
        for cell, (named,), meant in zip(cells, spelt, expected, strict=True):
            if named != meant:
                order = ", ".join(cells[spelt.index([each])].spelling for each in expected)
                raise ModelError(
                    f"The levels of within do not match the columns: {cell.name!r} stands in the place of the cell "
                    f"{':'.join(meant)!r}. The last factor changes fastest, so write cbind({order})."
                )


def _between(right: str, wide: Dataset, cells: Sequence[Expression], factors: list[str], weights: object) -> Formula:
    """Parse the formula's own terms. They may name the within factors, which are no columns of the wide table."""
    table = wide.copy()
    response = table.unused("value", factors)
    for name in (response, *factors):
        table.define(name, TypedColumn("number", np.zeros(table.n)))
    measured = [*cells, *([parse_expression(weights, table)] if isinstance(weights, str) else [])]
    reserved = [*table.reserved, *factors, *(name for each in measured for name in each.columns)]
    between = parse_formula(f"{response} ~ {right}", table, reserved)
    wide.case_notes = table.case_notes
    if not between.has_intercept:
        raise DataError("With within, the model has an intercept. For no other terms, write 'cbind(...) ~ 1'.")
    for variable in (*between.variables, *between.offsets, *between.group_variables):
        for cell in cells:
            refuse_response(cell, variable)
        if shared := [name for name in variable.columns if name in factors and name in wide.names]:
            raise DataError(f"{shared[0]!r} is both a column and a factor of within. Give the factor another name.")
    for group in between.groups:
        if (
            len(group.factors) == 1
            and group.factors[0].is_column
            and (name := group.factors[0].columns[0]) in wide.names
        ):
            present = wide[name].take(np.flatnonzero(~np.isnan(wide[name].values)))
            if len(present.as_factor().levels) == len(present.values):
                raise DataError(f"With within, each row is already a subject. Leave out the group terms of {name!r}.")
    return between


def _long_formula(between: Formula, response: str, factors: Sequence[str], subject: str) -> str:
    """Cross the formula's own terms with the within factors, and add the subjects' group term."""
    terms = [
        written([each.spelling for each in (*(v for v in variables if v not in outer), *outer)], len(outer))
        for variables, outer in between.terms
    ]
    is_bare = len(terms) == 1 and not between.terms[0].outer
    crossed = [terms[0] if is_bare else f"({' + '.join(terms)})"] if terms else []
    slopes = " + ".join(":".join(some) for size in range(1, len(factors)) for some in combinations(factors, size))
    pieces = [
        " * ".join([*crossed, *factors]),
        f"({slopes} || {subject})" if slopes else f"(1 | {subject})",
        *map(_bracket_spelling, in_brackets(between.groups)),
        *(f"offset({offset.spelling})" for offset in between.offsets),
    ]
    text = "; ".join([f"{response} ~ {' + '.join(pieces)}", *(second.text for _, second in between.seconds)])
    return text if between.condition is None else f"{text} where {between.condition}"


def _bracket_spelling(groups: Sequence[Group]) -> str:
    bar = "|" if groups[0].written_with or not groups[0].slope else "||"
    return written_bracket((group.slope for group in groups), groups[0].factors, bar)
