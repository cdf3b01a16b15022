"""Tables of coloured cells: priors by likelihoods, and models by models."""

from bisect import bisect_right
from collections import defaultdict

from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from chibhs.reporting.conclusion import LOG_BAYES_FACTOR_STEPS, MARGIN_IN_SE, log_ratio
from chibhs.reporting.figures import canvas
from chibhs.reporting.figures.bayes_factors import left_out
from chibhs.reporting.labels import model_labels
from chibhs.reporting.numbers import probability_text, rounded
from chibhs.results.records import Row, TableRecord

# One shade for each of Kass and Raftery's grades.
_BLUES = ("#f0f2f5", "#c6dff0", "#7db8dc", canvas.BLUE)
_ORANGES = ("#f0f2f5", "#fbe6c2", "#f3c474", canvas.ORANGE)
_MOST_PAIRED = 8
_MOST_PRIORS, _MOST_LIKELIHOODS = 15, 5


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
    canvas.note(ax, remark, reliable=record.reliable or any(map(canvas.status, record.rows)))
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
    statuses = {canvas.status(row) for row in rows}
    flag = "\nunreliable" if "unreliable" in statuses else "\nsome failed" if "failed" in statuses else ""
    colour = _BLUES[-1 - bisect_right(LOG_BAYES_FACTOR_STEPS, -value)]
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
    labels = model_labels([row.model for row in record.rows])[:_MOST_PAIRED]
    ax = canvas.prepare_rows(ax, [canvas.wrapped(f"{rank}. {label}", 28) for rank, label in enumerate(labels, 1)])
    canvas.prepare(ax, 0.9 + 0.36 * len(rows))
    _label_columns(ax, [str(rank) for rank in range(1, len(rows) + 1)])
    for y, first in enumerate(rows):
        for x, second in enumerate(rows):
            if x == y:
                continue
            if first.estimate is None or second.estimate is None:
                _draw_cell(ax, x, y, "failed", "white", flagged=True)
                continue
            value, se = log_ratio(first.estimate, second.estimate)
            colour = (_BLUES if value > 0 else _ORANGES)[bisect_right(LOG_BAYES_FACTOR_STEPS, abs(value))]
            flagged = not (first.estimate.reliable and second.estimate.reliable)
            text = "tie" if abs(value) <= MARGIN_IN_SE * se else _short(value, se)
            _draw_cell(ax, x, y, text + "†" * flagged, colour, flagged)
    unreliable = any(canvas.status(row) == "unreliable" for row in rows)
    canvas.label_axes(ax, "log Bayes factor, row against column" + " († unreliable)" * unreliable)
    canvas.note(ax, left_out(record, len(rows)), reliable=record.reliable or any(map(canvas.status, rows)))
    return ax


def _short(value: float, se: float) -> str:
    """At most five characters or so, to fit a cell."""
    if abs(value) >= 1e4:
        mantissa, power = f"{value:.0e}".split("e")
        return canvas.signed(f"{mantissa}e{int(power)}")
    return canvas.signed(rounded(value, max(se, 0.2 if abs(value) < 100 else 2.0))) if value else "0"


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
