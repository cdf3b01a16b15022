"""The section that says exactly what was run."""

from collections.abc import Sequence

from chibhs.reporting.blocks import Block, Callout, Facts, Section, Table
from chibhs.reporting.columns import COLUMNS, Column
from chibhs.reporting.labels import listed, standardize_text
from chibhs.reporting.page.contents import MOST_ROWS, Page
from chibhs.reporting.tables import left_out
from chibhs.results.records import ModelSummary, Provenance

_OPTIONS = {
    "formula": "Formula",
    "prior": "Prior on the slopes",
    "likelihood": "Likelihood",
    "intercept": "Prior on the intercept",
    "noise": "Prior on the noise",
    "groups": "Prior on group scales",
    "correlation": "Prior on correlations",
    "term_priors": "Terms' own priors",
    "auxiliary": "Priors of second formulas",
    "standardize": "Standardisation",
    "offset": "Offset",
    "trials": "Trials",
    "weights": "Weights",
    "standard_errors": "Standard errors",
    "success": "Success",
    "p": "Standardised columns",
}
_COLUMNS = {column.key: column for column in COLUMNS[ModelSummary]}
_MOST_SPANS = 200
_MOST_TERMS = 30


def reproduction_section(page: Page, seed: int, provenance: Provenance) -> Section:
    varying = [name for name in _OPTIONS if len({getattr(model, name) for model in page.models}) > 1]
    texts = {name: _COLUMNS[name].text(model) for model in page.models[:1] for name in _OPTIONS}
    texts["standardize"] = standardize_text(page.models)
    shared = [(_OPTIONS[name], text) for name, text in texts.items() if text and name not in varying]
    used, given = provenance.rows_used, provenance.rows_given
    rows = f"{used:,}, from a table of {given:,}" if used > given else f"{used:,} of {given:,}"
    pairs = [*page.settings, *shared, ("Rows used", rows)]
    if provenance.rows_dropped:
        pairs.append(("Rows with a missing cell", _spans(provenance.rows_dropped)))
    pairs += [
        ("Seed", str(seed)),
        ("Versions", ", ".join(f"{name} {version}" for name, version in provenance.versions)),
    ]
    blocks: list[Block] = [Callout("code", provenance.command), Facts(pairs)]
    if varying:
        blocks.append(_models_table(page.models, varying))
    return Section("To reproduce this", blocks)


def _models_table(models: Sequence[ModelSummary], varying: Sequence[str]) -> Table:
    kept = models[:MOST_ROWS]
    columns = [_COLUMNS[name] for name in dict.fromkeys(["formula", *varying]) if name != "p"]
    cells = {column: [column.text(model) for model in kept] for column in columns}
    cells[Column("terms", "terms", words=True)] = [_unnamed_terms(model) for model in kept]
    cells[Column("p", "columns")] = [f"{model.p:,}" for model in kept]
    title, caption = "The models in full", "Each has every setting in which they differ."
    hidden = left_out(len(kept), len(models))
    return Table(cells, title, caption, ranked=True, left_out=hidden, open_rows=0 if len(models) > 20 else 20)


def _unnamed_terms(model: ModelSummary) -> str:
    """A dot in a formula says nothing to a reader without the file."""
    return "" if all(term in model.formula for term in model.terms[:_MOST_TERMS]) else listed(model.terms, _MOST_TERMS)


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
