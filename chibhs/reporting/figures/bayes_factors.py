"""Each model's log Bayes factor against the best, on Kass and Raftery's scale."""

from matplotlib.axes import Axes
from matplotlib.patches import Patch

from chibhs.reporting.conclusion import GRADES, LOG_BAYES_FACTOR_STEPS, MARGIN_IN_SE
from chibhs.reporting.figures import canvas
from chibhs.reporting.labels import model_labels
from chibhs.reporting.ranking import log_bayes_factor_cell
from chibhs.results.records import Row, TableRecord

_MOST_MODELS = 20
_BAND_COLOURS = ("#ffffff", "#f0f3f7", "#e0e6ee", "#cfd8e4")


def draw_bayes_factors(record: TableRecord, ax: Axes | None = None) -> Axes:
    """The best 20 models, with bars of two standard errors. Past 5 from the best, the axis may be logarithmic."""
    rows = record.rows[:_MOST_MODELS]
    labels = model_labels([row.model for row in record.rows])[:_MOST_MODELS]
    ax = canvas.prepare_rows(ax, [canvas.wrapped(f"{rank}. {label}") for rank, label in enumerate(labels, 1)], 1.2)
    centres = [row.log_bayes_factor or 0.0 for row in rows]
    margins = [MARGIN_IN_SE * (row.log_bayes_factor_se or 0.0) for row in rows]
    lows = [centre - margin for centre, margin in zip(centres, margins, strict=True)]
    highs = [centre + margin for centre, margin in zip(centres, margins, strict=True)]
    for status in ("", "unreliable"):
        chosen = [index for index, row in enumerate(rows) if canvas.status(row) == status]
        middle, left, right = ([column[index] for index in chosen] for column in (centres, lows, highs))
        canvas.draw_points(ax, chosen, middle, left, right, reliable=not status)
    stretched = canvas.scale_to_fit(ax, "x", min([-1.2, *lows]), max([0.0, *highs]), LOG_BAYES_FACTOR_STEPS[-1])
    _shade_grades(ax)
    canvas.write_beside(ax, [_figure(row) for row in rows], [bool(canvas.status(row)) for row in rows])
    canvas.label_axes(ax, "log Bayes factor against model 1" + (" (log scale past 5)" if stretched else ""))
    canvas.note(ax, left_out(record, len(rows)), reliable=record.reliable or any(map(canvas.status, rows)))
    return ax


def left_out(record: TableRecord, shown: int) -> str:
    """What a figure of the first `shown` rows does not show."""
    if shown >= len(record.rows):
        return ""
    statuses = [canvas.status(row) for row in record.rows[shown:]]
    flagged = [f"{statuses.count(word):,} {word}" for word in ("unreliable", "failed") if word in statuses]
    rest = f"\nNot shown: {' and '.join(flagged)}" if flagged else ""
    return f"The best {shown} of {len(record.rows):,} models{rest}"


def _figure(row: Row) -> str:
    if row.log_bayes_factor is None:
        return "failed"
    text = canvas.signed(log_bayes_factor_cell(row))
    return f"{text}\nunreliable" if canvas.status(row) else text


def _shade_grades(ax: Axes) -> None:
    low, high = ax.get_xlim()
    edges = (0.0, *LOG_BAYES_FACTOR_STEPS, max(-low, high))
    handles, words = [], []
    for start, stop, colour, word in zip(edges, edges[1:], _BAND_COLOURS, GRADES, strict=False):
        if start >= edges[-1]:
            break
        for sign in (-1, 1) if start < high else (-1,):
            ax.axvspan(sign * start, sign * stop, color=colour, linewidth=0, zorder=0)
        handles.append(Patch(facecolor=colour, edgecolor=canvas.RULE))
        words.append("bare mention" if word == GRADES[0] else word)
    ax.axvline(0, color=canvas.GREY, linewidth=0.8)
    ax.set_xlim(low, high)
    canvas.legend_below(ax, handles[::-1], words[::-1], columns=4)
