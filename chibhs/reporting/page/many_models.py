"""The pages for many models: a comparison, a search, and a study of prior sensitivity."""

import math

from chibhs.reporting import figures
from chibhs.reporting.conclusion import baseline, grade, log_ratio
from chibhs.reporting.figures.canvas import signed
from chibhs.reporting.labels import model_labels, shortened
from chibhs.reporting.layout import counted
from chibhs.reporting.numbers import bayes_factor_text
from chibhs.reporting.page import tables
from chibhs.reporting.page.blocks import Block, Facts, Line, Page, Plot, Section, Table, Text
from chibhs.reporting.page.one_model import coefficient_blocks
from chibhs.results.records import SearchRecord, SensitivityRecord, TableRecord

_ERRORS = "BF is the Bayes factor against the first model, and ± is one Monte Carlo standard error."
_MOST_RANKS = 12


def comparison_page(table: TableRecord) -> Page:
    sections = [
        Section("Evidence", _evidence_blocks(table)),
        Section("Priors and likelihoods", _grid_blocks(table)),
        Section("Model against model", _pairwise_blocks(table)),
        Section("Diagnostics", _diagnostic_blocks(table, open_rows=20)),
    ]
    return _page("Model comparison", _subject(table), table, sections)


def _page(title: str, subject: str, table: TableRecord, sections: list[Section], *settings: tuple[str, str]) -> Page:
    models = [row.model for row in table.rows]
    warnings = [*table.warnings, *_row_warnings(table)]
    return Page(title, subject, models, sections, table.reliable, warnings, table.notes, table.seed, settings)


def _subject(table: TableRecord) -> str:
    formulas = {row.model.formula for row in table.rows}
    responses = {formula.partition("~")[0].strip() for formula in formulas}
    if len(formulas) == 1 or len(responses) == 1:
        return f"{counted(len(table.rows), 'model')} of {min(responses if len(formulas) > 1 else formulas)}"
    return counted(len(table.rows), "model")


def _row_warnings(table: TableRecord) -> list[str]:
    """Each reason once, with the ranks of the models that it concerns."""
    reasons: dict[str, list[str]] = {}
    for rank, row in enumerate(table.rows, 1):
        for reason in row.estimate.warnings if row.estimate else [row.failure or "It has no estimate."]:
            reasons.setdefault(reason, []).append(str(rank))
    warnings = []
    for reason, ranks in reasons.items():
        more = f" and {len(ranks) - _MOST_RANKS:,} more" if len(ranks) > _MOST_RANKS else ""
        warnings.append(f"Model{'s' * (len(ranks) > 1)} {', '.join(ranks[:_MOST_RANKS])}{more}: {reason}")
    return warnings


def _estimated(table: TableRecord) -> int:
    return sum(row.estimate is not None for row in table.rows)


def _evidence_blocks(table: TableRecord) -> list[Block]:
    blocks: list[Block] = [tables.evidence_table(table, f"The models, best first. {_ERRORS}")]
    if _estimated(table) > 1:
        caption = (
            "Bars reach two Monte Carlo standard errors each way, and may be too short to see. The bands are Kass "
            "and Raftery's grades for the evidence against a model."
        )
        blocks.append(Plot(figures.draw_bayes_factors, table, "Log Bayes factors", caption))
    return blocks


def _grid_blocks(table: TableRecord) -> list[Block]:
    families = {(row.model.prior, row.model.likelihood) for row in table.rows}
    priors, likelihoods = (len({family[side] for family in families}) for side in (0, 1))
    # With one formula and one prior or likelihood, the grid would only repeat the table.
    if len(families) < 2 or (len(families) == len(table.rows) and 1 in (priors, likelihoods)):
        return []
    caption = "P is the total posterior probability of the models in a cell. A darker cell is closer to the best."
    return [Plot(figures.draw_grid, table, "Priors (rows) by likelihoods (columns)", caption)]


def _pairwise_blocks(table: TableRecord) -> list[Block]:
    if _estimated(table) < 3:
        return []
    caption = (
        "A positive value (blue) favours the row's model, and a negative one (orange) the column's. The shades are "
        "Kass and Raftery's grades. A tie is a difference within two Monte Carlo standard errors."
    )
    return [Plot(figures.draw_pairwise, table, "Pairwise log Bayes factors", caption)]


def _diagnostic_blocks(table: TableRecord, open_rows: int) -> list[Block]:
    if not any(row.estimate and row.estimate.method != "exact" for row in table.rows) and not any(
        row.estimate and row.estimate.verification for row in table.rows
    ):
        return []
    return [tables.diagnostics_table(table, open_rows)]


def search_page(record: SearchRecord) -> Page:
    averaged = "Coefficients averaged over the models, in the data's units. A model without a term counts it as 0."
    sections = [
        Section("Terms", _term_blocks(record)),
        Section("Best models", _best_model_blocks(record)),
        Section("Priors and likelihoods", _family_blocks(record)),
        Section("Averaged coefficients", coefficient_blocks(record, averaged) if record.coefficients else []),
        Section("Diagnostics", _diagnostic_blocks(record.table, open_rows=10)),
    ]
    size = record.log10_space_size
    space = f"{round(10**size):,}" if size < 12 else f"about {bayes_factor_text(size * math.log(10), 0.1)}"
    search = f"by {record.strategy}, which visited {record.models_visited:,} of {space} models"
    settings = (("Terms from", record.formula), ("Search", search), ("Model prior", record.model_prior))
    return _page("Subset search", record.formula, record.table, sections, *settings)


def _term_blocks(record: SearchRecord) -> list[Block]:
    if not record.inclusion:
        return []
    caption = "The total probability of the models that hold each term. Lines reach two standard errors each way."
    return [
        Plot(figures.draw_inclusion, record, "Inclusion probabilities", caption),
        tables.inclusion_table(record.inclusion),
        Facts([("Median-probability model", record.median_model)]),
    ]


def _best_model_blocks(record: SearchRecord) -> list[Block]:
    caption = f"The most probable models. Probabilities are out of the whole space. {_ERRORS}"
    blocks: list[Block] = [tables.evidence_table(record.table, caption, open_rows=10)]
    if record.inclusion and record.table.rows:
        caption = "A filled cell is a term that the model holds. Columns are numbered as in the table above."
        blocks.append(Plot(figures.draw_model_map, record, "Map of the best models", caption))
    caption = "The probability of each number of terms, before and after the data."
    return [*blocks, Plot(figures.draw_model_size, record, "Model size", caption)]


def _family_blocks(record: SearchRecord) -> list[Block]:
    if len(record.families) < 2:
        return []
    lines = [
        Line(f"{share.prior}, {share.likelihood}", [tables.chance_text(share.probability, share.se)])
        for share in sorted(record.families, key=lambda share: -share.probability)
    ]
    caption = "The total probability of each prior and likelihood, over all subsets."
    return [Table(caption, ["Prior and likelihood", "Probability"], lines)]


def sensitivity_page(record: SensitivityRecord) -> Page:
    index = baseline(record)
    table, multiplier = record.tables[index], record.multipliers[index]
    where = "the scale as given" if multiplier == 1 else f"{multiplier:g} times the scale"
    sections = [
        sensitivity_section(record, with_warnings=False),
        Section(f"Evidence at {where}", _evidence_blocks(table)),
        Section(f"Diagnostics at {where}", _diagnostic_blocks(table, open_rows=20)),
    ]
    return Page(
        "Prior sensitivity",
        _subject(table),
        [row.model for row in table.rows],
        sections,
        record.reliable,
        [*record.warnings, *_row_warnings(table)],
        record.notes,
        record.seed,
        [("Multipliers", ", ".join(f"{multiplier:g}" for multiplier in record.multipliers))],
    )


def sensitivity_section(record: SensitivityRecord, with_warnings: bool) -> Section:
    introduction = (
        "A Bayes factor depends on the width of the prior, however many rows there are. Here the scale of the "
        "slopes' prior is multiplied by each of the numbers below, and the evidences are estimated again."
    )
    caption = (
        "The reference is the model that wins at the scale as given. A line above zero is a model that beats it. "
        "Bars reach two Monte Carlo standard errors each way."
    )
    if len(record.tables[0].rows) < 2:
        caption = "The log evidence at each scale. Bars reach two Monte Carlo standard errors each way."
    blocks: list[Block] = [Text(introduction)]
    if with_warnings:
        blocks += [Text(warning, "warning") for warning in record.warnings]
    blocks += [Plot(figures.draw_sensitivity, record, "Prior sensitivity", caption), _winners_table(record)]
    return Section("As the prior's scale moves" if not with_warnings else "Prior sensitivity", blocks)


def _winners_table(record: SensitivityRecord) -> Table:
    rows = record.tables[baseline(record)].rows
    names = dict(zip((row.position for row in rows), model_labels([row.model for row in rows]), strict=True))
    lines = []
    for multiplier, table in zip(record.multipliers, record.tables, strict=True):
        done = [(row.position, row.estimate) for row in table.rows if row.estimate is not None]
        done.sort(key=lambda pair: -pair[1].log_evidence)
        name, detail, cells = "no estimate", "", [tables.NOTHING] * 3
        if done:
            name, cells[0] = names[done[0][0]], tables.figure_text(done[0][1].log_evidence, done[0][1].se)
        if len(done) > 1:
            value, se = log_ratio(done[0][1], done[1][1])
            cells[1:] = tables.figure_text(value, se), signed(bayes_factor_text(value, se))
            detail = f"over {shortened(names[done[1][0]], tables.LONGEST_FORMULA)}: {grade(value)}"
        flags = dict.fromkeys(word for rank, row in enumerate(table.rows, 1) for word in tables.flags_of(row, rank))
        cells.insert(0, f"\N{MULTIPLICATION SIGN} {multiplier:g}")
        lines.append(Line(shortened(name, tables.LONGEST_FORMULA), cells, detail=detail, flags=list(flags)))
    caption = (
        "The best model at each scale, and its Bayes factor against the next best. A flag may concern any model at "
        f"that scale. The seed is {record.seed}."
    )
    return Table(caption, ["Best model", "Scale", "Log evidence", "Log BF", "BF"], lines)
