"""The tables of a page."""

from collections.abc import Sequence

from chibhs.estimators.result import Estimate
from chibhs.reporting.conclusion import has_equal_priors
from chibhs.reporting.figures.canvas import signed, status
from chibhs.reporting.labels import differing_fields, model_labels, shortened
from chibhs.reporting.numbers import bayes_factor_text, probability_text, probability_with_error, to_spread, with_error
from chibhs.reporting.page.blocks import MOST_ROWS, Line, Table
from chibhs.results.records import Averaged, Inclusion, ModelSummary, Row, TableRecord
from chibhs.sampling.posterior.summary import Parameter

LONGEST_FORMULA = 240
NOTHING = "\N{EN DASH}"


def figure_text(value: float | None, se: float | None) -> str:
    """A value on the log scale with its error."""
    if value is None:
        return NOTHING
    return signed(with_error(value, se or 0.0)) if value or se else "0"


def chance_text(probability: float | None, se: float | None) -> str:
    return NOTHING if probability is None else probability_with_error(probability, se or 0.0)


def flags_of(row: Row, rank: int) -> list[str]:
    return [word for word in (status(row), "tied" if row.tied and rank > 1 else "") if word]


def _detail(model: ModelSummary, fields: Sequence[str]) -> str:
    return " · ".join(f"{field} {getattr(model, field) or 'none'}" for field in fields if field != "formula")


def evidence_table(table: TableRecord, caption: str, open_rows: int = 20) -> Table:
    fields = differing_fields([row.model for row in table.rows])
    with_priors = not has_equal_priors(table)
    lines = []
    for rank, row in enumerate(table.rows[:MOST_ROWS], 1):
        value, se = row.log_bayes_factor, row.log_bayes_factor_se
        cells = [
            figure_text(row.estimate.log_evidence, row.estimate.se) if row.estimate else NOTHING,
            figure_text(value, se),
            NOTHING if value is None else signed(bayes_factor_text(value, se or 0.0)),
            *[signed(f"{row.prior_probability:.2g}")] * with_priors,
            chance_text(row.probability, row.probability_se),
        ]
        formula = shortened(row.model.formula, LONGEST_FORMULA)
        lines.append(Line(formula, cells, rank, _detail(row.model, fields), flags_of(row, rank)))
    headers = ["Model", "Log evidence", "Log BF", "BF", *["Prior"] * with_priors, "Probability"]
    if any("tied" in line.flags for line in lines):
        caption += " A tied model cannot be told from the first within that error."
    return Table(caption, headers, lines, len(table.rows), open_rows)


DIAGNOSTIC_HEADERS = ("Method", "Draws", "R-hat", "ESS", "Overlap")
DIAGNOSTIC_CAPTION = (
    "The worst value of each check. R-hat is near 1 when the chains agree. ESS is the effective sample size. "
    "Overlap is near 1 when the two distributions in a ratio are alike, and near 0 when they are not."
)


def diagnostic_cells(estimate: Estimate) -> list[str]:
    if (found := estimate.diagnostics) is None:
        return [NOTHING] * 4
    return [f"{found.draws:,}", f"{found.rhat:.3f}", f"{found.ess:,.0f}", f"{found.overlap:.2f}"]


def diagnostics_table(table: TableRecord, open_rows: int) -> Table:
    labels = model_labels([row.model for row in table.rows])
    verified = any(row.estimate and row.estimate.verification for row in table.rows)
    lines = []
    for rank, (label, row) in enumerate(zip(labels, table.rows[:MOST_ROWS], strict=False), 1):
        if row.estimate is None:
            continue
        check, detail = row.estimate.verification, ""
        if check is not None:
            doubt = "" if check.reliable else " (unreliable)"
            detail = f"{check.method} gives {figure_text(check.log_evidence, check.se)}{doubt}"
        cells = [row.estimate.method, *diagnostic_cells(row.estimate)]
        lines.append(Line(shortened(label, LONGEST_FORMULA), cells, rank, detail, flags_of(row, 0)))
    caption = DIAGNOSTIC_CAPTION + " Under each model is a second method's log evidence." * verified
    total = sum(row.estimate is not None for row in table.rows)
    return Table(caption, ["Model", *DIAGNOSTIC_HEADERS], lines, total, open_rows)


def inclusion_table(inclusion: Sequence[Inclusion]) -> Table:
    ranked = sorted(inclusion, key=lambda item: -item.probability)
    lines = [Line(item.term, _inclusion_cells(item)) for item in ranked[:MOST_ROWS]]
    caption = (
        "Each term's probability of being in the model. Its Bayes factor is its posterior odds over its prior odds."
    )
    return Table(caption, ["Term", "Prior", "Posterior", "Log BF", "BF"], lines, len(ranked))


def _inclusion_cells(item: Inclusion) -> list[str]:
    if item.forced:
        return ["always in", "always in", NOTHING, NOTHING]
    cells = [probability_text(item.prior_probability), chance_text(item.probability, item.se)]
    if item.log_bayes_factor is None:
        return [*cells, NOTHING, NOTHING]
    se = item.log_bayes_factor_se
    return [
        *cells,
        figure_text(item.log_bayes_factor, se),
        signed(bayes_factor_text(item.log_bayes_factor, se)),
    ]


def coefficient_table(items: Sequence[Parameter | Averaged], caption: str, total: int = 0) -> Table:
    lines = []
    for item in items[:MOST_ROWS]:
        # A heavy tail can make the sd far larger than the interval.
        spread = min(item.sd, (item.upper - item.lower) / 2) or item.sd
        cells = [signed(to_spread(value, spread)) for value in (item.mean, item.sd, item.lower, item.upper)]
        if isinstance(item, Parameter):
            cells += [f"{item.ess:,.0f}", f"{item.rhat:.3f}"]
        lines.append(Line(item.name, cells))
    checks = ["ESS", "R-hat"] if any(isinstance(item, Parameter) for item in items[:1]) else []
    return Table(caption, ["Parameter", "Mean", "SD", "2.5%", "97.5%", *checks], lines, total or len(items), 31)


def ordinate_table(estimate: Estimate) -> Table:
    lines = []
    for term in estimate.ordinates[:MOST_ROWS]:
        checks = [f"{term.draws:,}", f"{term.overlap:.2f}"] if term.draws else [NOTHING] * 2
        lines.append(Line(f"{term.part}: {term.block}", [figure_text(term.log_density, term.se), *checks]))
    caption = (
        "The terms of Chib's identity. Neighbouring posterior terms share draws, so their errors do not add in "
        "quadrature."
    )
    return Table(caption, ["Term", "Log density", "Draws", "Overlap"], lines, len(estimate.ordinates))
