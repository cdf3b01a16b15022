"""Figures of a table of models: each against the best, priors by likelihoods, and each against each."""

from collections import defaultdict

from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from chibhs.reporting.blocks import Flag, trouble
from chibhs.reporting.figures import canvas
from chibhs.reporting.labels import model_labels
from chibhs.reporting.numbers import log_text, probability_text, rounded, signed
from chibhs.results.ranking import direction, evidence_ratio, strength
from chibhs.results.records import Row, TableRecord

# One shade for each of Kass and Raftery's grades.
_BLUES = ("#f0f2f5", "#c6dff0", "#7db8dc", canvas.BLUE)
_ORANGES = ("#f0f2f5", "#fbe6c2", "#f3c474", canvas.ORANGE)
_MOST_MODELS, _MOST_PAIRED = 20, 8
_MOST_PRIORS, _MOST_LIKELIHOODS = 15, 5


def draw_bayes_factors(record: TableRecord, ax: Axes | None = None) -> Axes:
    """The best 20 models, with bars of two standard errors. Past 5 from the best, the axis may be logarithmic."""
    rows = record.rows[:_MOST_MODELS]
    ax = canvas.prepare_rows(ax, _ranked_labels(record, len(rows), 32), 1.2)
    values, errors = [row.log_bayes_factor or 0.0 for row in rows], [row.log_bayes_factor_se or 0.0 for row in rows]
    styles = [None if row.estimate is None else bool(row.estimate.reliable) for row in rows]
    scale = canvas.draw_graded(ax, values, errors, styles)
    canvas.write_beside(ax, [_figure(row) for row in rows], [trouble(row) is not None for row in rows])
    canvas.label_axes(ax, f"log Bayes factor against model 0{scale}")
    canvas.note(ax, left_out(record, len(rows)), reliable=record.reliable or any(map(trouble, rows)))
    return ax


def _ranked_labels(record: TableRecord, count: int, width: int) -> list[str]:
    return [canvas.wrapped(f"{rank}. {label}", width) for rank, label in enumerate(model_labels(record.models)[:count])]


def left_out(record: TableRecord, shown: int) -> str:
    """What a figure of the first `shown` rows does not show."""
    if shown >= len(record.rows):
        return ""
    flags = [trouble(row) for row in record.rows[shown:]]
    flagged = [f"{flags.count(flag):,} {flag.word}" for flag in Flag if flag in flags]
    rest = f"\nNot shown: {' and '.join(flagged)}" if flagged else ""
    return f"The best {shown} of {len(record.rows):,} models{rest}"


def _figure(row: Row) -> str:
    if row.log_bayes_factor is None:
        return "failed"
    text = signed(log_text(row.log_bayes_factor, row.log_bayes_factor_se or 0.0))
    return f"{text}\nunreliable" if trouble(row) else text


def draw_grid(record: TableRecord, ax: Axes | None = None) -> Axes:
    """For each prior and likelihood, its best model's log Bayes factor, and the probability of all its models."""
    cells: dict[tuple[str, str], list[Row]] = defaultdict(list)
    for row in record.rows:
        cells[row.model.prior, row.model.likelihood].append(row)
    all_priors, all_likelihoods = (list(dict.fromkeys(key[side] for key in cells)) for side in (0, 1))
    priors, likelihoods = all_priors[:_MOST_PRIORS], all_likelihoods[:_MOST_LIKELIHOODS]
    ax = canvas.prepare_rows(ax, [canvas.wrapped(prior, 22) for prior in priors])
    canvas.prepare(ax, 0.8 + 0.5 * len(priors))
    _label_columns(ax, [canvas.wrapped(name, max(11, 55 // len(likelihoods)), 3) for name in likelihoods])
    for y, prior in enumerate(priors):
        for x, likelihood in enumerate(likelihoods):
            _draw_family(ax, x, y, cells.get((prior, likelihood), []))
    canvas.label_axes(ax, "log Bayes factor of the cell's best model, and the cell's total probability")
    cut = len(priors) < len(all_priors) or len(likelihoods) < len(all_likelihoods)
    remark = f"The best of {len(all_priors):,} priors and {len(all_likelihoods):,} likelihoods" if cut else ""
    canvas.note(ax, remark, reliable=record.reliable or any(map(trouble, record.rows)))
    return ax


def _draw_family(ax: Axes, x: int, y: int, rows: list[Row]) -> None:
    done = [row for row in rows if row.estimate is not None]
    if not done:
        _draw_cell(ax, x, y, "failed" if rows else "not run", "white", flagged=bool(rows))
        return
    best = max(done, key=lambda row: row.log_bayes_factor or 0.0)
    value, se = best.log_bayes_factor or 0.0, best.log_bayes_factor_se or 0.0
    total = min(1.0, sum(row.probability or 0.0 for row in done))
    chance = probability_text(total, max(row.probability_se or 0.0 for row in done))
    flags = {trouble(row) for row in rows}
    flag = "\nunreliable" if Flag.UNRELIABLE in flags else "\nsome failed" if Flag.FAILED in flags else ""
    colour = _BLUES[-1 - strength(min(value, 0))]
    _draw_cell(
        ax,
        x,
        y,
        f"{_short(value, se)}\nP {'' if chance[0] in '<>' else '= '}{chance}{flag}",
        colour,
        bool(flag),
    )


def draw_pairwise(record: TableRecord, ax: Axes | None = None) -> Axes:
    """The log Bayes factor of each row's model against each column's, for the best 8 models."""
    rows = record.rows[:_MOST_PAIRED]
    ax = canvas.prepare_rows(ax, _ranked_labels(record, len(rows), 28))
    canvas.prepare(ax, 0.9 + 0.36 * len(rows))
    _label_columns(ax, [str(rank) for rank in range(len(rows))])
    for y, first in enumerate(rows):
        for x, second in enumerate(rows):
            if x == y:
                continue
            if first.estimate is None or second.estimate is None:
                _draw_cell(ax, x, y, "failed", "white", flagged=True)
                continue
            ratio = evidence_ratio(first.estimate, second.estimate)
            colour = (_BLUES if ratio.log_value > 0 else _ORANGES)[strength(ratio.log_value)]
            text = _short(ratio.log_value, ratio.se) if direction(ratio.log_value, ratio.se) else "≈ 0"
            _draw_cell(ax, x, y, text if ratio.reliable else f"{text}†", colour, flagged=not ratio.reliable)
    unreliable = any(trouble(row) is Flag.UNRELIABLE for row in rows)
    canvas.label_axes(ax, "log Bayes factor, row against column" + (" († unreliable)" if unreliable else ""))
    canvas.note(ax, left_out(record, len(rows)), reliable=record.reliable or any(map(trouble, rows)))
    return ax


def _short(value: float, se: float) -> str:
    """At most five characters or so, to fit a cell."""
    if abs(value) >= 1e4:
        mantissa, power = f"{value:.0e}".split("e")
        return signed(f"{mantissa}e{int(power)}")
    return signed(rounded(value, max(se, 0.2 if abs(value) < 100 else 2.0))) if value else "0"


def _label_columns(ax: Axes, labels: list[str]) -> None:
    ax.xaxis.tick_top()
    ax.set_xticks(range(len(labels)), labels, **canvas.PLAIN)
    ax.set_xlim(-0.5, max(len(labels), 1) - 0.5)
    ax.tick_params(length=0)
    ax.spines["bottom"].set_visible(False)


def _draw_cell(ax: Axes, x: int, y: int, text: str, colour: str, flagged: bool) -> None:
    outline = canvas.VERMILLION if flagged else "none"
    ax.add_patch(Rectangle((x - 0.48, y - 0.46), 0.96, 0.92, facecolor=colour, edgecolor=outline, linestyle="--"))
    ink = "white" if colour == canvas.BLUE else canvas.INK
    ax.text(x, y, text, ha="center", va="center", color=ink, **canvas.PLAIN)
