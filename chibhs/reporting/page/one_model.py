"""The pages for one model: its evidence, or its fit."""

from collections.abc import Sequence

from chibhs.estimators.result import Estimate
from chibhs.reporting import figures
from chibhs.reporting.figures.canvas import MOST_ROWS
from chibhs.reporting.figures.coefficients import by_clarity
from chibhs.reporting.page import tables
from chibhs.reporting.page.blocks import Block, Line, Page, Plot, Section, Table, Text
from chibhs.results.records import Averaged, EvidenceRecord, FitRecord, SearchRecord
from chibhs.sampling.posterior.summary import Parameter

_METHODS = {
    "exact": "This evidence comes from a closed form or a quadrature, with no simulation.",
    "bridge": "This evidence comes from bridge sampling, which estimates it as one ratio, with no ordinates.",
}
_IDENTITY = (
    "By Chib's identity, the log evidence is the log likelihood plus the log prior less the log posterior, all at "
    "one point. The posterior's density there is estimated a block of parameters at a time."
)


def evidence_page(record: EvidenceRecord) -> Page:
    estimate = record.estimate
    estimates = [estimate] if estimate.verification is None else [estimate, estimate.verification]
    blocks: list[Block]
    if estimate.ordinates:
        caption = "What each term adds to the log evidence. A posterior term enters with its sign changed."
        plot = Plot(figures.draw_ordinates, record, "The terms of Chib's identity", caption)
        blocks = [Text(_IDENTITY), plot, tables.ordinate_table(estimate)]
    else:
        plot = Plot(figures.draw_ordinates, record, "The log evidence", "Each method that was run has a row.")
        blocks = [Text(_METHODS.get(estimate.method, f"The method was {estimate.method}.")), plot]
    sections = [
        Section("Evidence", [_estimates_table(estimates)]),
        Section("How it was computed", blocks),
    ]
    return Page(
        "Model evidence",
        record.model.formula,
        [record.model],
        sections,
        estimate.reliable,
        estimate.warnings,
        record.notes,
        record.seed,
    )


def _estimates_table(estimates: Sequence[Estimate]) -> Table:
    simulated = any(item.diagnostics for item in estimates)
    lines = [
        Line(
            item.method,
            [tables.figure_text(item.log_evidence, item.se), *tables.diagnostic_cells(item) * simulated],
            detail="as a check" if index else "",
            flags=[] if item.reliable else ["unreliable"],
        )
        for index, item in enumerate(estimates)
    ]
    method, *checks = tables.DIAGNOSTIC_HEADERS
    caption = "The log evidence."
    if simulated:
        caption = f"The log evidence ± one Monte Carlo standard error. {tables.DIAGNOSTIC_CAPTION}"
    return Table(caption, [method, "Log evidence", *checks * simulated], lines)


def coefficient_blocks(record: FitRecord | SearchRecord, caption: str) -> list[Block]:
    coefficients: Sequence[Parameter | Averaged] = record.coefficients
    slopes = coefficients[1:]
    if len(slopes) > MOST_ROWS:
        slopes = by_clarity(slopes)
        caption += " The slopes that lie the most standard deviations from zero come first."
    plot_caption = "Posterior means and central 95% intervals. The figures at the right are in the data's units."
    return [
        Plot(figures.draw_coefficients, record, "Coefficients", plot_caption),
        tables.coefficient_table([*coefficients[:1], *slopes], caption),
    ]


def fit_page(record: FitRecord) -> Page:
    checks = "ESS is the effective sample size, and R-hat is near 1 when the chains agree."
    blocks = coefficient_blocks(record, f"The posterior of the coefficients, in the data's units. {checks}")
    if record.scalars:
        blocks.append(tables.coefficient_table(record.scalars, "The posterior of the other parameters."))
    sections = [Section("Coefficients", blocks)]
    if record.shrinkage:
        caption = "How far the prior pulls each term's estimate towards zero, on average over the posterior."
        sections.append(Section("Shrinkage", [Plot(figures.draw_shrinkage, record, "Shrinkage by term", caption)]))
    run = f"{record.draws:,} kept from {record.chains:,} chains; warm-up {record.warmup:,}, thinning {record.thin}"
    return Page(
        "Posterior fit",
        record.model.formula,
        [record.model],
        sections,
        record.reliable,
        record.warnings,
        record.notes,
        record.seed,
        [("Sampler", record.sampler), ("Draws", run)],
    )
