"""Coefficients with their intervals, and how much the prior shrinks each term."""

from collections.abc import Sequence

from matplotlib.axes import Axes

from chibhs.reporting.figures import canvas
from chibhs.reporting.labels import listed
from chibhs.reporting.numbers import signed, to_spread
from chibhs.reporting.tables import clarity, wiggles, without_wiggles
from chibhs.results.records import Averaged, FitRecord, SearchRecord, first_shown
from chibhs.results.verdict import verdict
from chibhs.sampling.posterior.summary import ParameterSummary

# Past this ratio of the widest reach from zero to the narrowest, one axis in the data's units hides some.
_LARGEST_RATIO = 25.0


def draw_coefficients(record: FitRecord | SearchRecord, ax: Axes | None = None) -> Axes:
    """Means and 95% intervals of the 30 clearest slopes. Where their units differ widely, each is over its sd."""
    coefficients: Sequence[ParameterSummary | Averaged] = record.coefficients
    slopes = without_wiggles(coefficients[1:]) or without_wiggles(coefficients[first_shown(record) :])
    shown = slopes if len(slopes) <= canvas.MOST_ROWS else sorted(slopes, key=clarity, reverse=True)[: canvas.MOST_ROWS]
    ax = canvas.prepare_rows(ax, [canvas.wrapped(item.name, 24) for item in shown])
    if not shown:
        return canvas.write_instead(ax, "There are no coefficients.")
    reaches = [max(-item.lower, item.upper, abs(item.mean)) for item in shown if item.sd > 0]
    own_units = not reaches or 0 < max(reaches) <= _LARGEST_RATIO * min(reaches)
    units = [1.0 if own_units else item.sd or abs(item.mean) or 1.0 for item in shown]
    centres = [item.mean / unit for item, unit in zip(shown, units, strict=True)]
    lows = [item.lower / unit for item, unit in zip(shown, units, strict=True)]
    highs = [item.upper / unit for item, unit in zip(shown, units, strict=True)]
    reliable = verdict(record).reliable
    canvas.draw_points(ax, range(len(shown)), centres, lows, highs, reliable)
    ax.axvline(0, color=canvas.GREY, linewidth=0.8)
    ax.grid(axis="y", color=canvas.WASH)
    if own_units:
        ax.locator_params(axis="x", nbins=5)
        canvas.label_axes(ax, "coefficient, in the data's units")
    else:
        stretched = canvas.scale_to_fit(ax, "x", min(0, *lows, *centres), max(0, *highs, *centres), 5.0)
        canvas.label_axes(ax, "coefficient / its posterior sd" + (" (log scale past 5)" if stretched else ""))
    canvas.write_beside(ax, [_figures(item) for item in shown])
    remark = f"The clearest {len(shown)} of {len(slopes):,} slopes" if len(slopes) > len(shown) else ""
    if not remark and (smooths := wiggles(coefficients)):
        remark = f"Without the coefficients of {listed(smooths, 2, 24)}"
    canvas.note(ax, remark, reliable=reliable)
    return ax


def _figures(item: ParameterSummary | Averaged) -> str:
    mean, lower, upper = (to_spread(value, 10 * item.sd) for value in (item.mean, item.lower, item.upper))
    text = f"{mean} ({lower}, {upper})"
    return signed(text if len(text) <= 32 else f"{item.mean:.3g}")


def draw_shrinkage(record: FitRecord, ax: Axes | None = None) -> Axes:
    """How far the prior pulls each of the 30 least shrunk terms towards zero."""
    ranked = sorted(zip(record.model.terms, record.shrinkage, strict=False), key=lambda pair: pair[1])
    shown = ranked[: canvas.MOST_ROWS]
    ax = canvas.prepare_rows(ax, [canvas.wrapped(term) for term, _ in shown])
    if not shown:
        return canvas.write_instead(ax, "The model has no terms to shrink.")
    ax.barh(range(len(shown)), [value for _, value in shown], height=0.62, color=canvas.SKY)
    ax.set_xlim(0, 1)
    ax.grid(axis="x", color=canvas.WASH)
    canvas.write_beside(ax, [f"{value:.2f}" for _, value in shown])
    canvas.label_axes(ax, "shrinkage (0 is left alone, 1 is shrunk away)")
    remark = f"The least shrunk {len(shown)} of {len(ranked):,} terms" if len(ranked) > len(shown) else ""
    canvas.note(ax, remark, reliable=record.reliable)
    return ax
