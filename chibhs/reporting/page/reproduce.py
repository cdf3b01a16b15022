"""The section that says exactly what was run."""

from collections.abc import Sequence

from chibhs.reporting.page.blocks import MOST_ROWS, Block, Facts, Line, Page, Section, Table, Text
from chibhs.reporting.page.tables import LONGEST_FORMULA
from chibhs.results.records import ModelSummary, Provenance

_OPTIONS = {
    "formula": "Formula",
    "prior": "Prior on the slopes",
    "likelihood": "Likelihood",
    "intercept": "Prior on the intercept",
    "noise": "Prior on the noise",
    "standardize": "Standardisation",
    "offset": "Offset",
    "trials": "Trials",
    "p": "Standardised columns",
}
_MOST_SPANS = 200


def reproduction_section(page: Page, provenance: Provenance) -> Section:
    varying = [name for name in _OPTIONS if len({getattr(model, name) for model in page.models}) > 1]
    shared = [
        (title, str(value))
        for model in page.models[:1]
        for name, title in _OPTIONS.items()
        if name not in varying and (value := getattr(model, name)) is not None
    ]
    pairs = [*page.settings, *shared, ("Rows used", f"{provenance.rows_used:,} of {provenance.rows_given:,}")]
    if provenance.rows_dropped:
        pairs.append(("Rows with a missing cell", _spans(provenance.rows_dropped)))
    pairs += [
        ("Seed", str(page.seed)),
        ("Versions", ", ".join(f"{name} {version}" for name, version in provenance.versions)),
    ]
    blocks: list[Block] = [Text(provenance.command, "code"), Facts(pairs)]
    blocks += [Text(note) for note in page.notes]
    if varying:
        blocks.append(_models_table(page.models, varying))
    return Section("To reproduce this", blocks)


def _models_table(models: Sequence[ModelSummary], varying: Sequence[str]) -> Table:
    lines = []
    for rank, model in enumerate(models[:MOST_ROWS], 1):
        settings = [(name, getattr(model, name)) for name in varying if name not in ("formula", "p")]
        detail = [f"{name} {value}" for name, value in settings if value is not None]
        # A dot in a formula says nothing to a reader without the file.
        if any(term not in model.formula for term in model.terms[:LONGEST_FORMULA]):
            detail.append(f"terms {_listed(model.terms)}")
        lines.append(Line(model.formula, [f"{model.p:,}"], rank, " · ".join(detail)))
    caption = "The models in full, with every setting in which they differ."
    return Table(caption, ["Model", "Columns"], lines, len(models), open_rows=0 if len(models) > 20 else 20)


def _listed(terms: Sequence[str]) -> str:
    return ", ".join(terms[:30]) + (f" and {len(terms) - 30:,} more" if len(terms) > 30 else "")


def _spans(rows: Sequence[int]) -> str:
    """As in "3, 7-9, 12"."""
    spans: list[list[int]] = []
    for row in rows:
        if spans and spans[-1][1] == row - 1:
            spans[-1][1] = row
        else:
            spans.append([row, row])
    text = ", ".join(str(a) if a == b else f"{a}\N{EN DASH}{b}" for a, b in spans[:_MOST_SPANS])
    rest = sum(last - first + 1 for first, last in spans[_MOST_SPANS:])
    return f"{text} and {rest:,} more" if rest else text
