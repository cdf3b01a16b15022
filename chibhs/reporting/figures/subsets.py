"""Figures of a search: which terms, in which models, and how many."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator

from chibhs.reporting.conclusion import MARGIN_IN_SE
from chibhs.reporting.figures import canvas
from chibhs.reporting.figures.bayes_factors import left_out
from chibhs.reporting.numbers import probability_text
from chibhs.results.records import Inclusion, SearchRecord

_MOST_MAPPED = 20
_VISIBLE_PROBABILITY = 1e-3


def _likeliest_terms(record: SearchRecord) -> tuple[list[Inclusion], str]:
    """The terms to draw, and a remark on the rest."""
    ranked = sorted(record.inclusion, key=lambda item: -item.probability)
    shown = ranked[: canvas.MOST_ROWS]
    return shown, f"The likeliest {len(shown)} of {len(ranked):,} terms" if len(ranked) > len(shown) else ""


def draw_inclusion(record: SearchRecord, ax: Axes | None = None) -> Axes:
    """The posterior and prior inclusion probabilities of the 30 likeliest terms."""
    terms, remark = _likeliest_terms(record)
    ax = canvas.prepare_rows(ax, [canvas.wrapped(item.term) for item in terms], 1.2)
    if not terms:
        return canvas.write_instead(ax, "The search had no terms.")
    rows = range(len(terms))
    posterior, margins = np.array([(item.probability, MARGIN_IN_SE * item.se) for item in terms]).T
    ax.barh(rows, posterior, height=0.62, color=[canvas.RULE if item.forced else canvas.SKY for item in terms])
    ax.hlines(rows, (posterior - margins).clip(0), (posterior + margins).clip(max=1), color=canvas.INK)
    priors = [item.prior_probability for item in terms]
    (marks,) = ax.plot(priors, rows, linestyle="", marker="o", markersize=3.5, color=canvas.INK, mfc="white")
    marks.set_clip_on(False)
    ax.axvline(0.5, color=canvas.RULE, linewidth=0.8, zorder=0)
    ax.set_xlim(0, 1)
    canvas.write_beside(
        ax, ["always in" if item.forced else probability_text(item.probability, item.se) for item in terms]
    )
    canvas.label_axes(ax, "inclusion probability")
    canvas.legend_below(ax, [Patch(color=canvas.SKY), marks], ["posterior", "prior"], columns=2)
    canvas.note(ax, remark, reliable=record.table.reliable)
    return ax


def draw_model_map(record: SearchRecord, ax: Axes | None = None) -> Axes:
    """One column for each of the best 20 models, filled where it has the row's term."""
    terms, remark = _likeliest_terms(record)
    models = record.table.rows[:_MOST_MAPPED]
    ax = canvas.prepare_rows(ax, [canvas.wrapped(item.term, 26) for item in terms], 1.2)
    if not terms or not models:
        return canvas.write_instead(ax, "The search had no terms, or finished no model.")
    cells: dict[str, list[Path]] = {"": [], "unreliable": [], "failed": [], "out": []}
    for x, row in enumerate(models, 1):
        for y, item in enumerate(terms):
            corners = np.asarray(Path.unit_rectangle().vertices) * (0.88, 0.86) + (x - 0.44, y - 0.43)
            cells[canvas.status(row) if item.term in row.model.terms else "out"].append(Path(corners, closed=True))
    colours = (canvas.BLUE, canvas.ORANGE, canvas.GREY, canvas.WASH)
    for paths, colour in zip(cells.values(), colours, strict=True):
        if paths:
            ax.add_patch(PathPatch(Path.make_compound_path(*paths), facecolor=colour, linewidth=0))
    marks = {"": "", "unreliable": "\n†", "failed": "\n‡"}
    ranks = [f"{rank}{marks[canvas.status(row)]}" for rank, row in enumerate(models, 1)]
    ax.set_xticks(range(1, len(models) + 1), ranks, **canvas.PLAIN)
    ax.set_xlim(0.5, len(models) + 0.5)
    ax.tick_params(length=0)
    ax.spines["bottom"].set_visible(False)
    keys = [f"{marks[word].strip()} {word}" for word in dict.fromkeys(map(canvas.status, models)) if word]
    canvas.label_axes(ax, "models, from the most probable" + (f" ({', '.join(keys)})" if keys else ""))
    canvas.note(ax, remark, left_out(record.table, len(models)), reliable=record.table.reliable)
    return ax


def draw_model_size(record: SearchRecord, ax: Axes | None = None) -> Axes:
    """The posterior and the prior of the number of terms. A long tail that the posterior leaves empty is cut."""
    ax = canvas.prepare(ax, 2.7)
    posterior = np.array(record.size_probabilities)
    visible = np.flatnonzero(posterior >= _VISIBLE_PROBABILITY * posterior.max(initial=0))
    stop = min(len(posterior), max(16, int(visible.max(initial=0)) + 4))
    bars = ax.bar(range(stop), posterior[:stop], width=0.8, color=canvas.SKY)
    prior = record.size_prior_probabilities[:stop]
    (line,) = ax.plot(prior, color=canvas.INK, linewidth=0.8, marker="o" * (stop <= 40), markersize=3.5, mfc="white")
    ax.xaxis.set_major_locator(MaxNLocator(nbins=16, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    ax.set_xlim(-0.6, stop - 0.4)
    canvas.label_axes(ax, "number of terms", "probability")
    canvas.legend_below(ax, [*bars[:1], line], ["posterior", "prior"], columns=2)
    remark = f"Sizes up to {stop - 1} of {len(posterior) - 1:,}" if stop < len(posterior) else ""
    canvas.note(ax, remark, reliable=record.table.reliable)
    return ax
