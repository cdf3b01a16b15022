"""A fit's posterior predictive check: the data, on the range of the model's replicates."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from chibhs.arrays import Bools, Floats
from chibhs.reporting.figures import canvas
from chibhs.results.records import FitRecord


def draw_predictive_check(record: FitRecord, ax: Axes | None = None) -> Axes:
    """A point outside its bar is a hollow diamond. A true model leaves up to one in twenty there."""
    ax, check = canvas.prepare(ax, 3.2), record.check
    assert check is not None
    places, observed, lower, upper = np.array([(b.place, b.observed, b.lower, b.upper) for b in check.bins]).T
    if check.kind == "binomial":
        ends = [min(places.min(), lower.min()), max(places.max(), upper.max())]
        ax.plot(ends, ends, color=canvas.RULE, linewidth=0.8, zorder=0)
        width = (ends[1] - ends[0] or 1.0) / 50
        canvas.label_axes(ax, "fitted probability", "share of successes")
    else:
        width = 0.8 * (places[1] - places[0])
        _root_scale(ax, max(upper.max(), observed.max()))
        ax.xaxis.set_major_locator(MaxNLocator(9 if places[-1] < 1000 else 5, steps=[1, 2, 5, 10], integer=True))
        quantity = "count" if check.kind == "count" else "residual / sigma"
        quantity += " (the end bars include all beyond them)"
        canvas.label_axes(ax, quantity, "share of rows (square-root scale)")
    bars = ax.bar(places, upper - lower, width, lower, color=canvas.SKY, alpha=0.55, linewidth=0)
    for bar in bars:
        bar.sticky_edges.y.clear()  # type: ignore[union-attr, unused-ignore]
    handles, labels = [bars[0]], ["95% of replicates"]
    # The data's share is a mean over draws, so it can miss a bar of no height by a fraction of a row.
    inside = np.abs(np.clip(observed, lower, upper) - observed) < 0.5 / check.rows
    styles: tuple[tuple[Bools, str, dict[str, Any]], ...] = (
        (inside, "data", {"marker": "o", "color": canvas.INK}),
        (~inside, "data, outside that", {"marker": "D", "color": canvas.VERMILLION, "mfc": "white"}),
    )
    for chosen, label, style in styles:
        if chosen.any():
            handles += ax.plot(places[chosen], observed[chosen], linestyle="", markersize=4.5, clip_on=False, **style)
            labels.append(label)
    ax.grid(axis="y", color=canvas.WASH)
    canvas.legend_below(ax, handles, labels, 3)
    canvas.note(ax, reliable=record.reliable)
    return ax


def _signed_root(values: Floats) -> Floats:
    root: Floats = np.sign(values) * np.sqrt(np.abs(values))
    return root


def _root_scale(ax: Axes, highest: float) -> None:
    """It gives the rare values in the tails room to be seen."""
    ax.set_yscale("function", functions=(_signed_root, lambda roots: roots * np.abs(roots)))
    ticks = [tick for tick in (0, 0.01, 0.05, 0.1, 0.2, 0.3, 0.4, 0.6, 0.8, 1) if tick <= 1.1 * highest]
    ax.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.set_ylim(0, 1.1 * highest)
