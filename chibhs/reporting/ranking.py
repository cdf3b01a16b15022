"""A ranked table of models, fitted to the room that it has."""

import math
from collections.abc import Sequence
from string import ascii_uppercase

from chibhs.reporting.labels import differing_fields
from chibhs.reporting.layout import SEE_ALL, UNRELIABLE, Grid, Layout, Room
from chibhs.reporting.model_layouts import formula_text
from chibhs.reporting.numbers import bayes_factor_text, probability_with_error, with_error
from chibhs.results.records import Row

Columns = dict[str, list[str]]

_KEY = "BF is the Bayes factor against # 0; ± gives one Monte Carlo standard error."
_MARKS = {
    "=": "tied with the best, within the Monte Carlo error",
    "!": f"{UNRELIABLE}, as is every Bayes factor and probability that uses it",
    "x": "no estimate; the probabilities leave it out",
}


def ranking(rows: Sequence[Row], room: Room, title: str = "") -> Layout:
    shown = rows[: room.rows]
    if not shown:
        return []
    fields = differing_fields([row.model for row in rows]) or ["formula"]
    columns: Columns = {
        "#": [str(rank) for rank in range(len(shown))],
        **{field: [formula_text(str(getattr(row.model, field)), room) for row in shown] for field in fields},
        "log evidence": [evidence_cell(row) for row in shown],
        "log BF": [log_bayes_factor_cell(row) for row in shown],
        "BF": [_bayes_factor_cell(row) for row in shown],
        "probability": [_probability_cell(row) for row in shown],
    }
    marks = [marks_cell(row) for row in shown]
    if any(marks):
        columns[""] = marks
    legend = _fit(columns, fields, room.width or math.inf)
    grid = Grid(list(columns), list(zip(*columns.values(), strict=True)), [*fields, "model", ""], title)
    hidden = [f"These are the first {len(shown)} of {len(rows):,}. {SEE_ALL}"] * (len(shown) < len(rows))
    return [grid, *legend, *hidden, _KEY, *_methods(shown), *meanings(marks)]


def _fit(columns: Columns, fields: Sequence[str], width: float) -> list[str]:
    """Narrow the table step by step, until each model has one line. Gives the legend of what became keys."""

    def widest(header: str) -> int:
        return max(map(len, [header, *columns[header]]))

    def fits() -> bool:
        return sum(widest(header) + 2 for header in columns) - 2 <= width

    legend: list[str] = []
    if not fits() and fields[0] == "formula" and len(fields) > 1:
        legend += _to_keys(columns, "formula")
    if not fits():
        del columns["BF"]
    # A lone column of formulas reads better wrapped.
    for field in sorted(fields, key=widest, reverse=True) if len(fields) > 1 else ():
        if not fits() and field != "formula":
            legend += _to_keys(columns, field)
    if not fits() and len(fields) > 1:
        keys = [" ".join(cells) for cells in zip(*(columns.pop(field) for field in fields), strict=True)]
        rest = {header: columns.pop(header) for header in list(columns)[1:]}
        columns |= {"model": keys, **rest}
    return legend


def _to_keys(columns: Columns, field: str) -> list[str]:
    keys: dict[str, str] = {}
    for value in columns[field]:
        cycle, place = divmod(len(keys), len(ascii_uppercase))
        letters = ascii_uppercase[place] * (cycle + 1)
        keys.setdefault(value, letters if field == "formula" else f"{field[0].upper()}{len(keys) + 1}")
    columns[field] = [keys[value] for value in columns[field]]
    return [f"{key}: {value}" for value, key in keys.items()]


def _methods(rows: Sequence[Row]) -> list[str]:
    """The commonest method, and then the rows that used another."""
    ranks: dict[str, list[str]] = {}
    for rank, row in enumerate(rows):
        if row.estimate is not None:
            ranks.setdefault(row.estimate.method, []).append(str(rank))
    methods = sorted(ranks, key=lambda method: -len(ranks[method]))
    others = [f"{method} for # {', '.join(ranks[method])}" for method in methods[1:]]
    return [f"Method: {'; '.join([methods[0], *others])}."] if methods else []


def meanings(marks: Sequence[str]) -> list[str]:
    return [f"({mark}) {meaning}." for mark, meaning in _MARKS.items() if mark in "".join(marks)]


def marks_cell(row: Row) -> str:
    return "x" if row.estimate is None else "=" * row.tied + "!" * (not row.estimate.reliable)


def evidence_cell(row: Row) -> str:
    return with_error(row.estimate.log_evidence, row.estimate.se) if row.estimate else ""


def log_bayes_factor_cell(row: Row) -> str:
    value, se = row.log_bayes_factor, row.log_bayes_factor_se or 0.0
    if value is None:
        return ""
    return with_error(value, se) if value or se else "0"


def _bayes_factor_cell(row: Row) -> str:
    value = row.log_bayes_factor
    return "" if value is None else bayes_factor_text(value, row.log_bayes_factor_se or 0.0)


def _probability_cell(row: Row) -> str:
    return "" if row.probability is None else probability_with_error(row.probability, row.probability_se or 0.0)
