"""What is shown of many models: a comparison, a search, or a study of prior sensitivity."""

import math
from collections.abc import Sequence
from string import ascii_uppercase

from chibhs.reporting.labels import differing_fields, model_labels
from chibhs.reporting.layout import SEE_ALL, UNRELIABLE, Grid, Layout, Room, counted, strongest
from chibhs.reporting.model_layouts import formula_text, model_settings
from chibhs.reporting.numbers import bayes_factor_text, probability_with_error, rounded, with_error
from chibhs.selection.records import Inclusion, Row, SearchRecord, SensitivityRecord, TableRecord

_BEST_SUBSETS_PRINTED = 10
_KEY = "BF is the Bayes factor against # 0; ± gives one Monte Carlo standard error."
_MARKS = {
    "=": "tied with the best, within the Monte Carlo error",
    "!": f"{UNRELIABLE}, as is every Bayes factor and probability that uses it",
    "x": "no estimate; the probabilities leave it out",
}


def table_layout(record: TableRecord, room: Room) -> Layout:
    heading = f"{counted(len(record.rows), 'model')}, best first{_verdict(record)}"
    return [heading, *_shared_settings(record, room), *_ranking(record.rows, room)]


def _verdict(record: TableRecord) -> str:
    flags = [UNRELIABLE] * (not record.reliable) + ["interrupted"] * record.interrupted
    return f" ({', '.join(flags)})" if flags else ""


def _shared_settings(record: TableRecord, room: Room, with_formula: bool = True) -> list[str]:
    if not record.rows:
        return []
    models = [row.model for row in record.rows]
    varying = [name for name, value in vars(models[0]).items() if any(vars(m)[name] != value for m in models)]
    formula = [f"Model: {formula_text(models[0].formula, room)}"] * (
        with_formula and "formula" not in varying
    )
    return [
        *formula,
        f"With {model_settings(models[0], varying)}.",
        f"n = {models[0].n:,}, seed {record.seed}.",
    ]


def _ranking(rows: Sequence[Row], room: Room, title: str = "") -> Layout:
    shown = rows[: room.rows]
    if not shown:
        return []
    fields = differing_fields([row.model for row in rows]) or ["formula"]
    names = [[formula_text(str(getattr(row.model, field)), room) for field in fields] for row in shown]
    numbers = {
        "log evidence": [_evidence_cell(row) for row in shown],
        "log BF": [_log_bayes_factor_cell(row) for row in shown],
        "BF": [_bayes_factor_cell(row) for row in shown],
        "probability": [_probability_cell(row) for row in shown],
    }
    if len({row.prior_probability for row in rows}) > 1 and not title:
        numbers["prior prob."] = [f"{row.prior_probability:.2g}" for row in shown]
    marks = [_marks(row, rank) for rank, row in enumerate(shown)]
    if any(marks):
        numbers[""] = marks
    ranks = [str(rank) for rank in range(len(shown))]

    def spare_width() -> float:
        columns = [
            ranks,
            *zip(fields, *names, strict=True),
            *([name, *cells] for name, cells in numbers.items()),
        ]
        return (room.width or math.inf) - sum(max(map(len, column)) + 2 for column in columns) + 2

    legend: list[str] = []
    if spare_width() < 0 and fields[0] == "formula" and len(fields) > 1:
        legend = _replace_by_letters(names)
        fields[0] = "formula" if spare_width() >= 0 else "f"
    if spare_width() < 0 and (len(fields) > 1 or title):
        del numbers["BF"]
    if spare_width() < 0 and len(fields) > 1:
        fields, names = ["model"], [[", ".join(name)] for name in names]
    cells = [(rank, *name, *rest) for rank, name, *rest in zip(ranks, names, *numbers.values(), strict=True)]
    grid = Grid(("#", *fields, *numbers), cells, (*fields, ""), title)
    hidden = [f"These are the first {len(shown)} of {len(rows):,}. {SEE_ALL}"] * (len(shown) < len(rows))
    return [grid, *legend, *hidden, _KEY, *_methods(shown), *_meanings("".join(marks))]


def _replace_by_letters(names: list[list[str]]) -> list[str]:
    """Put a letter in place of each formula, and give the lines that explain them."""
    letters: dict[str, str] = {}
    for name in names:
        cycle, place = divmod(len(letters), len(ascii_uppercase))
        name[0] = letters.setdefault(name[0], ascii_uppercase[place] * (cycle + 1))
    return [f"{letter}: {formula}" for formula, letter in letters.items()]


def _methods(rows: Sequence[Row]) -> list[str]:
    """The commonest method, and then the rows that used another."""
    ranks: dict[str, list[str]] = {}
    for rank, row in enumerate(rows):
        if row.estimate is not None:
            ranks.setdefault(row.estimate.method, []).append(str(rank))
    methods = sorted(ranks, key=lambda method: -len(ranks[method]))
    others = [f"{method} for # {', '.join(ranks[method])}" for method in methods[1:]]
    return [f"Method: {'; '.join([methods[0], *others])}."] if methods else []


def _meanings(marks: str) -> list[str]:
    return [f"({mark}) {meaning}." for mark, meaning in _MARKS.items() if mark in marks]


def _marks(row: Row, rank: int) -> str:
    if row.estimate is None:
        return "x"
    return "=" * (row.tied and rank > 0) + "!" * (not row.estimate.reliable)


def _evidence_cell(row: Row) -> str:
    return with_error(row.estimate.log_evidence, row.estimate.se) if row.estimate else ""


def _log_bayes_factor_cell(row: Row) -> str:
    value, se = row.log_bayes_factor, row.log_bayes_factor_se or 0.0
    if value is None:
        return ""
    return with_error(value, se) if value or se else "0"


def _bayes_factor_cell(row: Row) -> str:
    value = row.log_bayes_factor
    return "" if value is None else bayes_factor_text(value, row.log_bayes_factor_se or 0.0)


def _probability_cell(row: Row) -> str:
    return (
        "" if row.probability is None else probability_with_error(row.probability, row.probability_se or 0.0)
    )


def search_layout(record: SearchRecord, room: Room) -> Layout:
    size = record.log10_space_size
    space = f"{round(10**size):,}" if size < 12 else f"about {bayes_factor_text(size * math.log(10), 0.1)}"
    visited = f"; the chain visited {record.models_visited:,}" * (record.strategy == "chain")
    terms = strongest(record.inclusion, [item.probability for item in record.inclusion], room)
    headers = ("term", "probability", "prior", "log BF")
    title = "Inclusion" + f" ({UNRELIABLE})" * (not record.table.reliable)
    layout: list[str | Grid] = [
        f"Search by {record.strategy} of {space} models{visited}{_verdict(record.table)}",
        f"Terms: {formula_text(record.formula, room)}",
        f"Model prior: {record.model_prior}",
        *_shared_settings(record.table, room, with_formula=False),
        Grid(headers, [_inclusion_row(item) for item in terms], ("term",), title),
    ]
    if len(terms) < len(record.inclusion):
        layout.append(f"These are the {len(terms)} most probable of {len(record.inclusion):,} terms.")
    layout.append(f"Median-probability model: {formula_text(record.median_model, room)}")
    if len(record.families) > 1:
        shares = [
            (f.prior, f.likelihood, probability_with_error(f.probability, f.se)) for f in record.families
        ]
        words = ("prior", "likelihood")
        layout.append(Grid((*words, "probability"), shares, words, "Priors and likelihoods"))
    best = Room(room.rows and _BEST_SUBSETS_PRINTED, room.width)
    return [*layout, *_ranking(record.table.rows, best, "Best models")]


def _inclusion_row(item: Inclusion) -> tuple[str, ...]:
    if item.forced:
        return item.term, "always", "", ""
    evidence = ""
    if item.log_bayes_factor is not None:
        # The error of the log odds, by the delta method.
        variance = item.probability * (1 - item.probability)
        evidence = rounded(item.log_bayes_factor, max(item.se / variance if variance else item.se, 0.02))
    probability = probability_with_error(item.probability, item.se)
    return item.term, probability, f"{item.prior_probability:.3g}", evidence


def sensitivity_layout(record: SensitivityRecord, room: Room) -> Layout:
    """One line for each multiplier and model, where the models are few; else the leaders at each."""
    first = sorted(record.tables[0].rows, key=lambda row: row.position)
    labels = dict(
        zip((row.position for row in first), model_labels([row.model for row in first]), strict=True)
    )
    most = room.rows and max(2, room.rows // len(record.tables))
    cells: list[tuple[str, ...]] = []
    for multiplier, table in zip(record.multipliers, record.tables, strict=True):
        for rank, row in enumerate(table.rows[:most]):
            numbers = (_evidence_cell(row), _log_bayes_factor_cell(row), _marks(row, rank))
            cells.append((f"{multiplier:g}" * (rank == 0), labels[row.position], *numbers))
    marks = "".join(row[-1] for row in cells)
    hidden = [f"These are the best {most} of {len(first):,} at each scale. {SEE_ALL}"] * (
        0 < (most or 0) < len(first)
    )
    return [
        "Prior sensitivity" + f" ({UNRELIABLE})" * (not record.reliable),
        record.conclusion,
        Grid(("scale times", "model", "log evidence", "log BF", ""), cells, ("model", "")),
        *hidden,
        f"BF is the Bayes factor against the best model at that scale. Seed {record.seed}.",
        *_meanings(marks),
    ]
