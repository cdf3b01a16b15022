"""What is printed of each kind of result: in a terminal or a notebook, and as Markdown or LaTeX."""

from collections.abc import Sequence

from chibhs.estimators.result import Diagnostics
from chibhs.reporting import tables
from chibhs.reporting.blocks import UNRELIABLE, Summary, Table
from chibhs.reporting.caveats import caveats
from chibhs.reporting.columns import shown
from chibhs.reporting.conclusion import added_conclusion, doubts
from chibhs.reporting.labels import counted, formula_text
from chibhs.reporting.numbers import count_text, with_error
from chibhs.results.records import (
    EvidenceRecord,
    FitRecord,
    ModelSummary,
    Record,
    Row,
    SearchRecord,
    SensitivityRecord,
    TableRecord,
)

PRINTED_ROWS = 40
_PRINTED_SUBSETS = 10


def summary(record: Record, study: SensitivityRecord | None, most: int | None) -> Summary:
    """Tables stop at `most` rows, and long formulas lose their middle. None keeps everything."""
    return [*_summary(record, most), *added_conclusion(record, study)]


def remarks(notes: Sequence[str], warnings: Sequence[str]) -> list[str]:
    return [*(f"Note: {note}" for note in notes), *(f"Warning: {warning}" for warning in warnings)]


def _summary(record: Record, most: int | None) -> Summary:
    match record:
        case EvidenceRecord():
            return _evidence(record, most)
        case TableRecord():
            return _comparison(record, most)
        case SearchRecord():
            return _search(record, most)
        case FitRecord():
            return _fit(record, most)
    return [f"Prior sensitivity{doubts(record)}", record.conclusion, *caveats(record), tables.scales(record, most)]


def _formula(label: str, formula: str, most: int | None) -> str:
    return f"{label}: {formula_text(formula, whole=most is None)}"


def _shared_settings(models: Sequence[ModelSummary]) -> str:
    settings = []
    for column in shown(ModelSummary):
        first, *others = {column.text(model) for model in models}
        if first and not others and column.key != "formula":
            settings.append(f"{column.header} {first}")
    return f"With {', '.join(settings)}."


def _model_lines(model: ModelSummary, seed: int, most: int | None) -> list[str]:
    sizes = f"n = {model.n:,}, p = {model.p:,}, seed {seed}."
    return [_formula("Model", model.formula, most), _shared_settings([model]), sizes]


def _table_lines(table: TableRecord) -> list[str]:
    return [_shared_settings(table.models), f"n = {table.models[0].n:,}, seed {table.seed}."] if table.rows else []


def _evidence(record: EvidenceRecord, most: int | None) -> Summary:
    estimate = record.estimate
    method = estimate.method if estimate.reliable else f"{estimate.method}, {UNRELIABLE}"
    blocks: list[str | Table] = [f"Log evidence: {with_error(estimate.log_evidence, estimate.se)} ({method})"]
    blocks += _model_lines(record.model, record.seed, most)
    checks = [f"{column.header} {text}" for column in shown(Diagnostics) if (text := column.text(estimate.diagnostics))]
    if checks:
        blocks.append(f"Diagnostics: {', '.join(checks)}.")
    if estimate.verification is not None:
        blocks.append(tables.methods(estimate, with_diagnostics=False))
    return blocks


def _fit(record: FitRecord, most: int | None) -> Summary:
    return [
        f"Posterior from {counted(record.draws, 'draw')} in {counted(record.chains, 'chain')}{doubts(record)}",
        *_model_lines(record.model, record.seed, most),
        tables.parameters(record.coefficients, record.scalars, most),
    ]


def _comparison(table: TableRecord, most: int | None) -> Summary:
    blocks: list[str | Table] = [f"{counted(len(table.rows), 'model')}, best first{doubts(table)}"]
    if len({model.formula for model in table.models}) == 1:
        blocks.append(_formula("Model", table.models[0].formula, most))
    return [*blocks, *_table_lines(table), tables.ranking(table, most), *_methods(table.rows[:most]), *caveats(table)]


def _search(record: SearchRecord, most: int | None) -> Summary:
    table = record.table
    heading = f"Search by {record.strategy} of {count_text(record.log10_space_size)} models"
    if record.strategy == "chain":
        heading += f"; the chain visited {record.models_visited:,}"
    blocks: list[str | Table] = [
        heading + doubts(table),
        _formula("Terms", record.formula, most),
        f"Model prior: {record.model_prior}",
        *_table_lines(table),
        tables.terms(record, record.inclusion, most),
        _formula("Median-probability model", record.median_model, most),
        *caveats(record),
    ]
    if len(record.families) > 1:
        blocks.append(tables.families(record))
    if table.rows:
        best = most and _PRINTED_SUBSETS
        blocks += [tables.ranking(table, best, "Best models", with_priors=False), *_methods(table.rows[:best])]
    return blocks


def _methods(rows: Sequence[Row]) -> list[str]:
    """The commonest method, and then the rows that used another."""
    ranks: dict[str, list[str]] = {}
    for rank, row in enumerate(rows):
        if row.estimate is not None:
            ranks.setdefault(row.estimate.method, []).append(str(rank))
    methods = sorted(ranks, key=lambda method: -len(ranks[method]))
    others = [f"{method} for # {', '.join(ranks[method])}" for method in methods[1:]]
    return [f"Method: {'; '.join([methods[0], *others])}."] if methods else []
