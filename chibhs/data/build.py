"""Formulas and a table, or plain arrays, to standardised designs."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from chibhs.arrays import Floats, Ints
from chibhs.data.columns import TypedColumn
from chibhs.data.dataset import Dataset, attach, frame_from_arrays, listed
from chibhs.data.design import Design, Expression, Response, Sources, Term, Variable, check_size
from chibhs.data.expressions import column_expression, parse_expression
from chibhs.data.formula import Formula, parse_formula, refuse_response
from chibhs.data.outline import Outline, Review, building_seconds
from chibhs.data.standardize import fit_term
from chibhs.data.variables import coded_columns, fit_variable, refuse_infinity
from chibhs.errors import DataError

MIN_ROWS = 2
MANY_LEVELS = 50


def build_designs(
    formulas: Sequence[str],
    data: Any,
    *,
    standardize: str = "length",
    offset: Any = None,
    trials: Any = None,
    review: Review | None = None,
) -> list[Design]:
    """One design a formula, all on the rows that are complete for every formula.

    `offset` and `trials` are each a column's name, an expression, or an array with a value a row. `review` comes
    before any work that grows with the number of cells.
    """
    table = Dataset(data)
    if not table.n or not table.names:
        raise DataError(f"The data have no {'rows' if table.names else 'columns'}.")
    offset_option, trials_option = _option("offset", offset, table), _option("trials", trials, table)
    options = [option for option in (offset_option, trials_option) if option]
    reserved = [name for option in options for name in option.columns]
    texts = [formulas] if isinstance(formulas, str) else formulas
    parsed = [parse_formula(text, table, reserved) for text in texts]

    builder = _DesignBuilder(table, [*(e for formula in parsed for e in _expressions(formula)), *options])
    builder.check_size(parsed)
    if review is not None:
        review([builder.outline(formula, standardize, trials_option) for formula in parsed])
    return [builder.design(formula, standardize, offset_option, trials_option) for formula in parsed]


def design_from_arrays(X: Any, y: Any, **options: Any) -> Design:
    """The design with one term for each column of X. Columns without names are called x1, x2, ...

    The options are those of `build_designs`.
    """
    frame, response, predictors = frame_from_arrays(X, y)
    formula = f"{column_expression(response).spelling} ~ ."
    (design,) = build_designs([formula], frame, **options)
    return replace(design, sources=replace(design.sources, array_columns=predictors))


def _option(role: str, value: Any, table: Dataset) -> Expression | None:
    if value is None:
        return None
    if isinstance(value, str):
        return parse_expression(value, table)
    if isinstance(value, Real):
        if not math.isfinite(value):
            raise DataError(f"The {role} must be finite, not {value}.")
        return Expression(str(value), str(value), (), repr(float(value)))
    return column_expression(attach(table, role, value))


def _expressions(formula: Formula) -> list[Expression]:
    return [formula.response, *formula.variables, *formula.offsets]


def _columns_of(expressions: Iterable[Expression]) -> list[str]:
    return list(dict.fromkeys(name for expression in expressions for name in expression.columns))


def _complete_rows(table: Dataset, names: Sequence[str]) -> tuple[Ints, list[str]]:
    """The rows with no missing cell in these columns, and a note if there are others."""
    dropped = np.zeros(table.n, dtype=bool)
    counts: Counter[str] = Counter()
    for name in names:
        column = table[name]
        if not np.isfinite(column.values).all():
            refuse_infinity(name, column)
            missing = np.isnan(column.values)
            dropped |= missing
            counts[name] = int(missing.sum())
    rows = np.flatnonzero(~dropped)
    where = ", ".join(f"{name!r} ({count:,})" for name, count in counts.most_common(8))
    where += f" and {len(counts) - 8:,} more columns" if len(counts) > 8 else ""
    if len(rows) < MIN_ROWS:
        cause = f" Cells are missing in {where}." if counts else ""
        raise DataError(f"Too few rows: {len(rows)} can be used, and a model needs at least {MIN_ROWS}.{cause}")
    note = f"Dropped {table.n - len(rows):,} of {table.n:,} rows, for missing cells in {where}."
    return rows, [note] if counts else []


def _with_unique_names(terms: Sequence[Term]) -> tuple[Term, ...]:
    """Tell apart, say, a column named a:b from the interaction a:b."""
    counts = Counter(term.name for term in terms)
    taken: set[str] = set()
    unique = []
    for term in terms:
        names = []
        for name in term.coefficient_names:
            while name in taken:
                name += "'"
            taken.add(name)
            names.append(name)
        if counts[term.name] > 1 or tuple(names) != term.coefficient_names:
            shown = term.spelling if counts[term.name] > 1 else term.name
            term = replace(term, name=shown, coefficient_names=tuple(names))
        unique.append(term)
    return tuple(unique)


class _DesignBuilder:
    """Builds designs on one set of rows, and evaluates each variable once for all of them."""

    def __init__(self, table: Dataset, expressions: Sequence[Expression]) -> None:
        for name in _columns_of(e for e in expressions if not e.as_factor):
            if fault := table[name].fault:
                raise DataError(fault)
        self.table = table
        self.rows, self.row_notes = _complete_rows(table, _columns_of(expressions))
        self._fitted: dict[tuple[Expression, str, bool], tuple[Variable, TypedColumn]] = {}

    def check_size(self, formulas: Sequence[Formula]) -> None:
        n = len(self.rows)
        check_size(n, sum(len(formula.terms) for formula in formulas))
        widths = [width for formula in formulas for width in self._widths(formula)]
        widest = max(widths, default=0)
        # The SVD of the widest term holds about three more copies of it, and a few square matrices.
        check_size(n, sum(widths), workspace=3 * widest * (n + widest))

    def outline(self, formula: Formula, method: str, trials: Expression | None) -> Outline:
        n, widths = len(self.rows), self._widths(formula)
        design = Design(
            formula=formula.text,
            response=self._response(formula.response),
            matrix=np.broadcast_to(0.0, (n, sum(widths))),
            terms=(),
            offset=np.broadcast_to(0.0, n),
            trials=self._numbers("trials", trials)[1] if trials else None,
            offset_name=None,
            trials_name=trials.name if trials else None,
            standardize=method,
            rows=self.rows,
            notes=(),
        )
        width = max(widths, default=0)
        name = ":".join(part.name for part in formula.terms[widths.index(width)]) if widths else ""
        return Outline(design, building_seconds(n, widths, sum(map(len, formula.terms))), len(widths), (name, width))

    def design(self, formula: Formula, method: str, offset: Expression | None, trials: Expression | None) -> Design:
        if offset:
            refuse_response(formula.response, offset)
        offsets = [self._numbers("offset", e) for e in (*formula.offsets, *([offset] if offset else []))]
        trials_variable, trials_values = self._numbers("trials", trials) if trials else (None, None)
        response = self._response(formula.response)
        terms, matrix, constant = self._terms(formula, method)

        options = [option for option in (offset, trials) if option]
        used = _columns_of([*_expressions(formula), *options])
        notes = [*self.table.notes, *formula.notes, *self.row_notes]
        notes += [note for name in used if (note := self.table[name].note)]
        notes += dict.fromkeys(note for term in terms for part in term.parts if (note := _factor_note(part)))
        if constant:
            notes.append(f"Dropped as constant over the rows used: {listed(constant)}.")
        needed = set(_columns_of([*formula.variables, *(variable.expression for variable, _ in offsets)]))
        sources = Sources(
            offsets=tuple(variable for variable, _ in offsets),
            trials=trials_variable,
            array_columns=tuple(name for name in self.table.names if name in needed),
            response_spelling=formula.response.spelling,
            offset_spellings=tuple(f"offset({e.spelling})" for e in formula.offsets),
        )
        return Design(
            formula=formula.text,
            response=response,
            matrix=matrix,
            terms=terms,
            offset=sum((values for _, values in offsets), np.zeros(len(self.rows))),
            trials=trials_values,
            offset_name=" + ".join(variable.expression.name for variable, _ in offsets) or None,
            trials_name=trials.name if trials else None,
            standardize=method,
            rows=self.rows,
            notes=tuple(notes),
            sources=sources,
        )

    def _fit(self, expression: Expression, *, predictor: bool = True) -> tuple[Variable, TypedColumn]:
        key = (expression, expression.name, predictor)
        if key not in self._fitted:
            inputs = [self.table[name] for name in expression.columns]
            if len(self.rows) < self.table.n:
                inputs = [replace(column, values=column.values[self.rows]) for column in inputs]
            self._fitted[key] = fit_variable(expression, inputs, self.rows, predictor=predictor)
        return self._fitted[key]

    def _widths(self, formula: Formula) -> list[int]:
        by_spelling = {variable.spelling: self._fit(variable)[0].width for variable in formula.variables}
        return [math.prod([by_spelling[part.spelling] for part in term]) for term in formula.terms]

    def _numbers(self, role: str, expression: Expression) -> tuple[Variable, Floats]:
        variable, column = self._fit(expression, predictor=False)
        if variable.levels is not None:
            raise DataError(f"The {role} {expression.name!r} must be numbers, not {listed(variable.levels, 3)}.")
        return variable, column.values.copy()

    def _response(self, expression: Expression) -> Response:
        variable, column = self._fit(expression, predictor=False)
        labels = ("False", "True") if column.kind == "boolean" else variable.levels or ()
        return Response(expression.name, column.values.copy(), labels)

    def _terms(self, formula: Formula, method: str) -> tuple[tuple[Term, ...], Floats, list[str]]:
        """The terms that vary, their matrix, and the names of the constant ones."""
        widths = self._widths(formula)
        matrix = np.empty((len(self.rows), sum(widths)), order="F")
        terms, constant, p = [], [], 0
        # fit_term looks for overflow itself, and names the term.
        with np.errstate(over="ignore", invalid="ignore"):
            for expressions, width in zip(formula.terms, widths, strict=True):
                parts = [self._fit(expression) for expression in expressions]
                blocks = [coded_columns(variable, column.values) for variable, column in parts]
                fitted = fit_term([variable for variable, _ in parts], blocks, method) if width else None
                if fitted is None:
                    constant.append(":".join(expression.name for expression in expressions))
                    continue
                term, columns = fitted
                matrix[:, p : p + term.width] = columns
                terms.append(term)
                p += term.width
        return _with_unique_names(terms), matrix[:, :p], constant


def _factor_note(variable: Variable) -> str | None:
    """A note for a factor that the user may have meant as numbers."""
    if variable.levels is None or variable.expression.as_factor:
        return None
    name = variable.expression.name
    if variable.kinds == ("digits",):
        return f"{name!r} holds digits as text, so it is a factor. Put it inside I() to use the numbers."
    if len(variable.levels) > MANY_LEVELS:
        return f"{name!r} is a factor with {len(variable.levels):,} levels: {listed(variable.levels, 3)}."
    return None
