"""What every result says beside its figures: whether to trust it, why not, and what else was noticed."""

from collections.abc import Sequence
from typing import NamedTuple

from chibhs.results.records import (
    EvidenceRecord,
    ModelSummary,
    Record,
    SearchRecord,
    SensitivityRecord,
    TableRecord,
)

# How many messages about single models a table passes on. Its rows hold them all.
MOST_MESSAGES = 5
_MOST_NAMES = 3


class Verdict(NamedTuple):
    reliable: bool
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    seed: int


def verdict(record: Record) -> Verdict:
    """The notes are the record's own, and then those of the estimates that it holds."""
    found: Sequence[str] = ()
    match record:
        case SearchRecord():
            return verdict(record.table)
        case EvidenceRecord(estimate=estimate):
            return Verdict(estimate.reliable, estimate.warnings, (*record.notes, *estimate.notes), record.seed)
        case TableRecord():
            found = _capped(_table_notes(record, record))
        case SensitivityRecord():
            found = _capped(_study_notes(record))
    return Verdict(record.reliable, record.warnings, (*record.notes, *found), record.seed)


def describe(model: ModelSummary, among: Sequence[ModelSummary]) -> str:
    """The formula, with the prior and the likelihood where they tell it from the others."""
    details = [
        getattr(model, name)
        for name in ("prior", "likelihood")
        if any(getattr(other, name) != getattr(model, name) for other in among)
    ]
    return f"{model.formula} ({', '.join(details)})" if details else model.formula


def _table_notes(table: TableRecord, named_as: TableRecord) -> list[str]:
    """Each note once, after the models that it concerns, with those of the best models first."""
    positions: dict[str, list[int]] = {}
    for row in table.rows:
        for note in row.estimate.notes if row.estimate else ():
            positions.setdefault(note, []).append(row.position)
    models = {row.position: row.model for row in named_as.rows}
    among, notes = list(models.values()), []
    for note, concerned in positions.items():
        names = [describe(models[position], among) for position in concerned[:_MOST_NAMES]]
        if len(concerned) > _MOST_NAMES:
            names.append(f"and {len(concerned) - _MOST_NAMES:,} more")
        notes.append(f"{'Each model listed' if len(concerned) == len(models) > 1 else '; '.join(names)}: {note}")
    return notes


def _study_notes(study: SensitivityRecord) -> list[str]:
    """Models are named as they were given, and the notes at that scale come first."""
    given = study.baseline[1]
    scales: dict[str, list[str]] = {note: [] for note in _table_notes(given, given)}
    for multiplier, table in zip(study.multipliers, study.tables, strict=True):
        for note in _table_notes(table, given):
            scales.setdefault(note, []).append(f"{multiplier:g}")
    return [
        note if len(at) == len(study.tables) else f"At {', '.join(at)} times the scale: {note}"
        for note, at in scales.items()
    ]


def _capped(notes: list[str]) -> list[str]:
    if len(notes) <= MOST_MESSAGES:
        return notes
    return [*notes[:MOST_MESSAGES], f"The JSON of the models has {len(notes) - MOST_MESSAGES:,} more such notes."]
