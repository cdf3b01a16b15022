"""What is shown of many models: a comparison, a search, or a study of prior sensitivity."""

import math

from chibhs.reporting.labels import model_labels
from chibhs.reporting.layout import SEE_ALL, UNRELIABLE, Grid, Layout, Room, counted, strongest
from chibhs.reporting.model_layouts import formula_text, model_settings
from chibhs.reporting.numbers import bayes_factor_text, probability_with_error, rounded
from chibhs.reporting.ranking import evidence_cell, log_bayes_factor_cell, marks_cell, meanings, ranking
from chibhs.results.records import Inclusion, SearchRecord, SensitivityRecord, TableRecord

_BEST_SUBSETS_PRINTED = 10


def table_layout(record: TableRecord, room: Room) -> Layout:
    heading = f"{counted(len(record.rows), 'model')}, best first{_verdict(record)}"
    layout = [heading, *_shared_settings(record, room), *ranking(record.rows, room)]
    if len({row.prior_probability for row in record.rows}) > 1:
        priors = ", ".join(f"{row.prior_probability:.3g}" for row in record.rows[: room.rows])
        layout.append(f"Prior probabilities, from # 0: {priors}.")
    return layout


def _verdict(record: TableRecord) -> str:
    flags = [UNRELIABLE] * (not record.reliable) + ["interrupted"] * record.interrupted
    return f" ({', '.join(flags)})" if flags else ""


def _shared_settings(record: TableRecord, room: Room, with_formula: bool = True) -> list[str]:
    if not record.rows:
        return []
    models = [row.model for row in record.rows]
    varying = [name for name, value in vars(models[0]).items() if any(vars(m)[name] != value for m in models)]
    formula = [f"Model: {formula_text(models[0].formula, room)}"] * (with_formula and "formula" not in varying)
    return [
        *formula,
        f"With {model_settings(models[0], varying)}.",
        f"n = {models[0].n:,}, seed {record.seed}.",
    ]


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
        shares = [(f.prior, f.likelihood, probability_with_error(f.probability, f.se)) for f in record.families]
        words = ("prior", "likelihood")
        layout.append(Grid((*words, "probability"), shares, words, "Priors and likelihoods"))
    best = Room(room.rows and _BEST_SUBSETS_PRINTED, room.width)
    return [*layout, *ranking(record.table.rows, best, "Best models")]


def _inclusion_row(item: Inclusion) -> tuple[str, ...]:
    if item.forced:
        return item.term, "always", "", ""
    value = item.log_bayes_factor
    evidence = "" if value is None else rounded(value, max(item.log_bayes_factor_se, 0.02))
    probability = probability_with_error(item.probability, item.se)
    return item.term, probability, f"{item.prior_probability:.3g}", evidence


def sensitivity_layout(record: SensitivityRecord, room: Room) -> Layout:
    # A model is named as it was given, which is how the table nearest to a multiplier of 1 has it.
    nearest = min(zip(record.multipliers, record.tables, strict=True), key=lambda pair: abs(math.log(pair[0])))
    given = sorted(nearest[1].rows, key=lambda row: row.position)
    names = model_labels([row.model for row in given])
    labels = {row.position: name for row, name in zip(given, names, strict=True)}
    most = len(given) if room.rows is None else max(2, room.rows // len(record.tables))
    cells: list[tuple[str, ...]] = []
    for multiplier, table in zip(record.multipliers, record.tables, strict=True):
        for rank, row in enumerate(table.rows[:most]):
            numbers = (evidence_cell(row), log_bayes_factor_cell(row), marks_cell(row))
            cells.append((f"{multiplier:g}" * (rank == 0), labels[row.position], *numbers))
    hidden = [f"These are the best {most} of {len(given):,} at each scale. {SEE_ALL}"] * (most < len(given))
    return [
        "Prior sensitivity" + f" ({UNRELIABLE})" * (not record.reliable),
        record.conclusion,
        Grid(("multiplier", "model", "log evidence", "log BF", ""), cells, ("model", "")),
        *hidden,
        f"BF is the Bayes factor against the best model at that scale. Seed {record.seed}.",
        *meanings([row[-1] for row in cells]),
    ]
