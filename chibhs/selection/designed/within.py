"""Repeated measures that have a column for each cell, as a table with a row for each and the formula of its ANOVA."""

import math
from collections.abc import Mapping, Sequence
from itertools import combinations, product
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from chibhs.data.columns import TypedColumn
from chibhs.data.dataset import Dataset
from chibhs.data.design import Expression, check_size, written, written_bracket
from chibhs.data.expressions import parse_expression, quote, spelled, tokenize, top_level
from chibhs.data.formula import Formula, Group, in_brackets, parse_formula, refuse_response
from chibhs.errors import DataError, ModelError, listed
from chibhs.selection.designed.stacks import Stacks

# Each factor's levels. A lone factor may have none, and then takes the columns' names.
Within: TypeAlias = Mapping[str, Sequence[str]]

_EXAMPLE = "as in 'cbind(pre, mid, post) ~ group' with within='time'"


class Stacked(NamedTuple):
    """The full model's formula, its table, and the `options` with a value for each row, as that table needs them.

    `stacks` has what the user wrote for each column that the stacking made.
    """

    formula: str
    table: Dataset
    options: dict[str, Any]
    stacks: dict[str, str]


def refuse_unnamed_cells(formula: str, table: Dataset, *, may_be_counts: bool) -> None:
    """Refuse a cbind() response that comes without `within`, unless it may be successes and failures."""
    tokens = tokenize(formula)
    tildes, stacks = top_level(tokens, "~"), Stacks(table, ())
    response = stacks.named(tokens[: tildes[0]], "value") if tildes else ""
    is_pair = response in stacks.cells and len(stacks.cells[response]) == 2
    if stacks.cells and not (is_pair and may_be_counts):
        counts = " For successes and failures, use the likelihood 'logistic', with no trials." if is_pair else ""
        raise DataError(f"For repeated measures in columns, name the factor that they differ in, {_EXAMPLE}.{counts}")


def stacked(formula: str, wide: Dataset, within: Within, options: Mapping[str, Any]) -> Stacked:
    """Return the model and a table with a row for each subject and cell. `options` are the trials and the like.

    Each row of `wide` is a subject, with a random intercept and a random slope for every within term but the highest.
    A subject has one value in each cell, so that slope would be one more effect for each row. An option has one value
    for each subject, unless it too has a column for each cell.
    """
    stacks = Stacks(wide, list(within))
    left, right = _sides(formula, stacks)
    measured = [cell for own in stacks.cells.values() for cell in own]
    options = {role: stacks.option(role, value) for role, value in options.items()}
    cells = next(iter(stacks.cells.values()))
    levels = {name: list(own) or [cell.name for cell in cells] for name, own in within.items()}
    for own in stacks.cells.values():
        _require_matching_levels(own, levels)
    check_size(wide.n * len(cells), len(levels) + len(stacks.cells) + 1)
    columns = {name: stacks.column(name) for name in stacks.cells}

    subject, used = wide.unused("row", list(levels)), stacks.sources
    wide.reserved += [*used, *columns, subject]
    between = _between(f"{left} ~ {right}", wide, measured, list(levels), [subject, *columns], options)
    text = _long_formula(between, left, list(map(quote, levels)), subject)
    wide.notes = [*wide.notes, *between.notes, *filter(None, (wide[name].note for name in used))]
    made = "; ".join(f"{listed(c.name for c in own)} are stacked as {name!r}" for name, own in stacks.cells.items())
    note = f"The columns {made}, and each row is a subject, numbered in {subject!r}. The full model is {text}"
    long = wide.take(np.repeat(np.arange(wide.n), len(cells)), note)
    for name, column in columns.items():
        long.define(name, column)
    # Where frequencies repeat a row, each copy is a subject of its own.
    numbers = wide.origins if (np.diff(wide.origins) > 0).all() else np.arange(wide.n)
    long.define(subject, TypedColumn("number", np.repeat(numbers + 1.0, len(cells))))
    for (name, given), labels in zip(levels.items(), zip(*product(*levels.values()), strict=True), strict=True):
        order = sorted(given)
        codes = np.tile([float(order.index(label)) for label in labels], wide.n)
        long.define(name, TypedColumn("text", codes, tuple(order)))
    return Stacked(text, long, options, stacks.spellings)


def _sides(formula: str, stacks: Stacks) -> tuple[str, str]:
    """Return the response, with a name in place of each cbind(), and the text that follows the '~'."""
    tokens = tokenize(formula)
    tildes = top_level(tokens, "~")
    left = stacks.named(tokens[: tildes[0]], "value") if tildes else ""
    cells = next(iter(stacks.cells.values()), [])
    if len(cells) < 2:
        raise DataError(
            f"within needs a response of two or more columns, {_EXAMPLE}. With one row for each measurement, leave "
            "it out and write a formula such as 'score ~ group * time + (1 | subject)'."
        )
    for place, cell in enumerate(cells):
        if cell in cells[:place] or not cell.columns:
            raise DataError(f"Each cell needs a column of its own, and {cell.name!r} is not one, in {formula!r}.")
    return left, spelled(tokens[tildes[0] + 1 :])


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


def _between(
    formula: str,
    wide: Dataset,
    cells: Sequence[Expression],
    factors: Sequence[str],
    made: Sequence[str],
    options: Mapping[str, Any],
) -> Formula:
    """Parse the formula's own terms. They may name the within factors and the subjects, which are the first `made`."""
    table = wide.copy()
    for name in (*made, *factors):
        table.define(name, TypedColumn("number", np.zeros(table.n)))
    typed = {role: parse_expression(value, table) for role, value in options.items() if isinstance(value, str)}
    reserved = [*table.reserved, *factors, *(name for each in typed.values() for name in each.columns)]
    between = parse_formula(formula, table, reserved)
    offsets = [*between.offsets, *filter(None, [typed.get("offset")])]
    wide.case_notes = table.case_notes
    if not between.has_intercept:
        raise DataError("With within, the model has an intercept. For no other terms, write 'cbind(...) ~ 1'.")
    if any(made[0] in variable.columns for variable in (*between.variables, *offsets)):
        raise DataError(f"With within, {made[0]!r} numbers the subjects, so it can only be a grouping factor.")
    for variable in (*between.variables, *offsets, *between.group_variables):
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
                raise DataError(
                    f"With within, each row is already a subject. Leave out the group terms of {name!r}. For "
                    f"correlated or further slopes, write the group term for {made[0]!r}, which numbers the subjects."
                )
    return between


def _long_formula(between: Formula, response: str, factors: Sequence[str], subject: str) -> str:
    """Cross the formula's own terms with the within factors, and add the subjects' group terms, which come first."""
    terms = [
        written([each.spelling for each in (*(v for v in variables if v not in outer), *outer)], len(outer))
        for variables, outer in between.terms
    ]
    is_bare = len(terms) == 1 and not between.terms[0].outer
    crossed = [terms[0] if is_bare else f"({' + '.join(terms)})"] if terms else []
    slopes = [some for size in range(len(factors)) for some in combinations(factors, size)]
    own = [group for group in between.groups if [each.spelling for each in group.factors] == [subject]]
    is_written = set(map(frozenset, slopes)) <= {frozenset(each.spelling for each in group.slope) for group in own}
    default = f"({' + '.join(map(':'.join, slopes[1:]))} || {subject})" if slopes[1:] else f"(1 | {subject})"
    pieces = [
        " * ".join([*crossed, *factors]),
        *([] if is_written else [default]),
        *map(_bracket_spelling, in_brackets([*own, *(group for group in between.groups if group not in own)])),
        *(f"offset({offset.spelling})" for offset in between.offsets),
    ]
    text = "; ".join([f"{response} ~ {' + '.join(pieces)}", *(second.text for _, second in between.seconds)])
    return text if between.condition is None else f"{text} where {between.condition}"


def _bracket_spelling(groups: Sequence[Group]) -> str:
    bar = "|" if groups[0].written_with or not groups[0].slope else "||"
    return written_bracket((group.slope for group in groups), groups[0].factors, bar)
