"""The effects of a group term's levels."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from chibhs.reporting.figures import canvas
from chibhs.results.records import FitRecord
from chibhs.sampling.posterior.summary import ParameterSummary

_MOST_NAMED, _MOST_LEVELS = 15, 150


class LevelEffects(NamedTuple):
    """One column of a group term, such as `1 | subject`, and its effect at each level."""

    name: str
    levels: dict[str, ParameterSummary]
    reliable: bool


def effects_by_column(record: FitRecord) -> list[LevelEffects]:
    """From names such as `delay[day] | subject[s01]`."""
    columns: dict[str, dict[str, ParameterSummary]] = {}
    for effect in record.effects:
        column, _, rest = effect.name.partition(" | ")
        grouping, _, level = rest.partition("[")
        columns.setdefault(f"{column} | {grouping}", {})[level.removesuffix("]")] = effect
    return [LevelEffects(name, levels, record.reliable) for name, levels in columns.items()]


def draw_group_effects(effects: LevelEffects, ax: Axes | None = None) -> Axes:
    """The levels in the order of their means: by name if they are few, and otherwise by rank."""
    ranked = sorted(effects.levels.items(), key=lambda pair: pair[1].mean)
    ranks = np.unique(np.linspace(0, len(ranked) - 1, _MOST_LEVELS).round().astype(int))
    means, lows, highs = np.array([(item.mean, item.lower, item.upper) for _, item in ranked])[ranks].T.tolist()
    if len(ranked) <= _MOST_NAMED:
        ax = canvas.prepare_rows(ax, [canvas.wrapped(level, 24) for level, _ in ranked])
        canvas.draw_points(ax, ranks.tolist(), means, lows, highs, effects.reliable)
        ax.axvline(0, color=canvas.GREY, linewidth=0.8)
        ax.grid(axis="y", color=canvas.WASH)
        canvas.label_axes(ax, "effect")
    else:
        ax = canvas.prepare(ax, 2.6)
        ax.vlines(ranks + 1, lows, highs, color=canvas.SKY, linewidth=1.2)
        ax.plot(ranks + 1, means, linestyle="", marker="o", markersize=2.5, color=canvas.BLUE)
        ax.axhline(0, color=canvas.GREY, linewidth=0.8)
        canvas.label_axes(ax, "rank of the level", "effect")
    ax.locator_params(axis="x", nbins=6)
    remark = f"{len(ranks)} of {len(ranked):,} levels, evenly spaced in rank" if len(ranks) < len(ranked) else ""
    canvas.note(ax, remark, reliable=effects.reliable)
    return ax
