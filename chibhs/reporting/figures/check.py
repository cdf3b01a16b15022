"""A fit's posterior predictive check: the data, on the range of the model's replicates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from chibhs.arrays import Bools, Floats
from chibhs.reporting.check import residual_unit
from chibhs.reporting.figures import canvas
from chibhs.results.records import FitRecord
from chibhs.sampling.posterior.check import PredictiveCheck

_BAND = "95% of replicates"
# About the characters that fit side by side along the axis, which its labels must share.
_AXIS_CHARACTERS = 72
# The bars of all the rows, and then of their parts from the lowest linear predictors to the highest.
_PART_COLOURS = (canvas.RULE, "#bfe0f5", canvas.SKY, canvas.BLUE)
_PART_NAMES = {1: (), 2: ("low fit", "high fit"), 3: ("low fit", "middle fit", "high fit")}

_Legend = dict[str, Artist]


def draw_predictive_check(record: FitRecord, ax: Axes | None = None) -> Axes:
    """A point outside its bar is a hollow diamond. A true model leaves up to one in twenty there."""
    ax, check = canvas.prepare(ax, 3.2), record.check
    assert check is not None
    if check.has_rootogram:
        legend = _rootogram(ax, check)
    elif draw := {"binomial": _calibration, "ratings": _category_shares, "censored": _curves}.get(check.kind):
        legend = draw(ax, check)
    else:
        names = {"count": "count", "continuous": f"residual / {residual_unit(record)}"}
        legend = _histogram(ax, check, names.get(check.kind, "quantile residual"))
    ax.grid(axis="y", color=canvas.WASH)
    canvas.legend_below(ax, list(legend.values()), list(legend), 3)
    if check.kind == "ratings":
        _make_room_for_labels(ax)
    canvas.note(ax, _zeros(check), reliable=record.reliable)
    return ax


def _columns(check: PredictiveCheck) -> Floats:
    return np.array([(each.place, each.observed, each.lower, each.upper) for each in check.bins]).T


def _zeros(check: PredictiveCheck) -> str:
    zeros = next((item for item in check.statistics if item.name == "share of zeros"), None)
    if zeros is None or check.kind == "binomial":
        return ""
    return f"Zeros are {zeros.observed:.1%} of the data, and {zeros.lower:.1%} to {zeros.upper:.1%} of the replicates"


def _calibration(ax: Axes, check: PredictiveCheck) -> _Legend:
    places, observed, lower, upper = _columns(check)
    ends = [min(places.min(), lower.min()), max(places.max(), upper.max())]
    ax.plot(ends, ends, color=canvas.RULE, linewidth=0.8, zorder=0)
    canvas.label_axes(ax, "fitted probability", "share of successes")
    return _bars(ax, places, lower, upper, (ends[1] - ends[0] or 1.0) / 50) | _points(ax, check, places, observed)


def _histogram(ax: Axes, check: PredictiveCheck, quantity: str) -> _Legend:
    places, observed, lower, upper = _columns(check)
    _root_scale(ax, max(upper.max(), observed.max()) or 1.0)
    ax.xaxis.set_major_locator(MaxNLocator(9 if places[-1] < 1000 else 5, steps=[1, 2, 5, 10], integer=True))
    rows = "positive rows" if check.kind == "semicontinuous" else "rows"
    canvas.label_axes(ax, f"{quantity} (the end bars include all beyond them)", f"share of {rows} (square-root scale)")
    return _bars(ax, places, lower, upper, 0.8 * (places[1] - places[0])) | _points(ax, check, places, observed)


def _rootogram(ax: Axes, check: PredictiveCheck) -> _Legend:
    """Tukey's hanging rootogram, as Kleiber and Zeileis (2016) use it for regressions of counts."""
    observed, lower, upper = np.sqrt(check.rows * _columns(check)[1:].clip(0))
    expected, places = (
        np.sqrt([check.rows * (each.expected or 0) for each in check.bins]),
        np.arange(1.0 * len(observed)),
    )
    hanging = ax.bar(places, -observed, 0.8, expected, color=canvas.WASH, edgecolor=canvas.RULE, linewidth=0.6)
    ax.axhline(0, color=canvas.GREY, linewidth=0.8)
    curve = ax.plot(places, expected, color=canvas.BLUE, linewidth=1.2, marker="_")[0]
    labels = [each.label for each in check.bins]
    step = -(-len(labels) * (max(map(len, labels)) + 2) // _AXIS_CHARACTERS)
    ax.set_xticks(places[::step], labels[::step], **canvas.PLAIN)
    ax.use_sticky_edges = False
    canvas.label_axes(ax, "count", "square root of the number of rows")
    bars = _bars(ax, places, expected - upper, expected - lower, 0.8)
    return (
        {"expected": curve, "rows, hung from that": hanging[0]} | bars | _points(ax, check, places, expected - observed)
    )


def _category_shares(ax: Axes, check: PredictiveCheck) -> _Legend:
    places, observed, lower, upper = _columns(check)
    parts = np.array([each.part for each in check.bins])
    names = ("all rows", *_PART_NAMES.get(parts.max(), ())) if parts.any() else (_BAND,)
    width = 0.8 / (parts.max() + 1)
    places += width * (parts - parts.max() / 2)
    legend: _Legend = {}
    for part, (name, colour) in enumerate(zip(names, _PART_COLOURS if parts.any() else [canvas.SKY], strict=False)):
        own = parts == part
        _bars(ax, places[own], lower[own], upper[own], 0.9 * width, colour, 0.75)
        legend[name] = Patch(color=colour, alpha=0.75, linewidth=0)
    labels = [each.label for each in check.bins if not each.part]
    room = max(_AXIS_CHARACTERS // max(len(labels), 1) - 1, 2)
    ax.set_xticks(range(len(labels)), [canvas.wrapped(each, room, 3) for each in labels], **canvas.PLAIN)
    ax.set_ylim(bottom=0)
    canvas.label_axes(ax, "", "share of rows" + f" (bars: {_BAND})" * bool(parts.any()))
    return legend | _points(ax, check, places, observed)


def _make_room_for_labels(ax: Axes) -> None:
    """The legend hangs a fixed way below the axes, which leaves room for two lines of labels."""
    if (legend := ax.get_legend()) is not None and any(t.get_text().count("\n") > 1 for t in ax.get_xticklabels()):
        legend.borderaxespad += 1


def _curves(ax: Axes, check: PredictiveCheck) -> _Legend:
    places, observed, lower, upper = _columns(check)
    steps = np.diff(places)
    if places[0] > 0 and not np.allclose(steps / steps[0], 1, rtol=0.01):
        ax.set_xscale("log")
    band = ax.fill_between(places, lower, upper, color=canvas.SKY, alpha=0.45, linewidth=0)
    expected = ax.plot(places, [each.expected or 0 for each in check.bins], color=canvas.BLUE, linestyle="--")[0]
    data = ax.step(places, observed, where="mid", color=canvas.INK, linewidth=1.3)[0]
    ax.set_ylim(0, 1.02)
    canvas.label_axes(ax, "response", "share above it (survival)")
    return {_BAND: band, "their mean": expected, "data": data}


def _bars(
    ax: Axes, places: Floats, lower: Floats, upper: Floats, width: float, colour: str = canvas.SKY, alpha: float = 0.55
) -> _Legend:
    bars = ax.bar(places, upper - lower, width, lower, color=colour, alpha=alpha, linewidth=0)
    for bar in bars:
        bar.sticky_edges.y.clear()  # type: ignore[union-attr, unused-ignore]
    return {_BAND: bars[0]} if bars else {}


def _points(ax: Axes, check: PredictiveCheck, places: Floats, heights: Floats) -> _Legend:
    _, observed, lower, upper = _columns(check)
    # The data's share is a mean over draws, so it can miss a bar of no height by a fraction of a row.
    inside = np.abs(np.clip(observed, lower, upper) - observed) < 0.5 / check.rows
    styles: Sequence[tuple[Bools, str, dict[str, Any]]] = (
        (inside, "data", {"marker": "o", "color": canvas.INK}),
        (~inside, "data, outside the bar", {"marker": "D", "color": canvas.VERMILLION, "mfc": "white"}),
    )
    return {
        label: ax.plot(places[chosen], heights[chosen], linestyle="", markersize=4.5, clip_on=False, **style)[0]
        for chosen, label, style in styles
        if chosen.any()
    }


def _signed_root(values: Floats) -> Floats:
    root: Floats = np.sign(values) * np.sqrt(np.abs(values))
    return root


def _root_scale(ax: Axes, highest: float) -> None:
    """It gives the rare values in the tails room to be seen."""
    ax.set_yscale("function", functions=(_signed_root, lambda roots: roots * np.abs(roots)))
    ticks = [tick for tick in (0, 0.01, 0.05, 0.1, 0.2, 0.3, 0.4, 0.6, 0.8, 1) if tick <= 1.1 * highest]
    ax.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.set_ylim(0, 1.1 * highest)
