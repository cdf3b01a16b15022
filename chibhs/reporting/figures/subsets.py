"""Figures of a search: which terms, in which models, and how many."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator

from chibhs.reporting.blocks import Flag, trouble
from chibhs.reporting.caveats import prior_only_terms
from chibhs.reporting.figures import canvas
from chibhs.reporting.figures.comparison import left_out
from chibhs.reporting.numbers import log_bound_text, log_text, probability_text, signed
from chibhs.results.ranking import MARGIN_IN_SE
from chibhs.results.records import Inclusion, SearchRecord

_MOST_MAPPED = 20
_VISIBLE_PROBABILITY = 1e-3
# Past this many sizes, neighbouring ones share a bar.
_MOST_BARS = 200


def _likeliest_terms(record: SearchRecord) -> tuple[list[Inclusion], str]:
    """The terms to draw, and a remark on the rest."""
    ranked = sorted(record.inclusion, key=lambda item: -item.probability)
    shown = ranked[: canvas.MOST_ROWS]
    return shown, f"The likeliest {len(shown)} of {len(ranked):,} terms" if len(ranked) > len(shown) else ""


def draw_matched(record: SearchRecord, ax: Axes | None = None) -> Axes:
    """The matched log Bayes factors of the 30 likeliest terms. One that only the model prior puts in is flagged."""
    terms, remark = _likeliest_terms(record)
    ax = canvas.prepare_rows(ax, [canvas.wrapped(item.term, 26) for item in terms], 1.2)
    if all(item.matched_log_bayes_factor is None for item in terms):
        return canvas.write_instead(ax, "The search has no matched Bayes factors for these terms.")
    prior_only = prior_only_terms(record)
    flagged = [item in prior_only for item in terms]
    scale = canvas.draw_graded(
        ax,
        [item.matched_log_bayes_factor or 0.0 for item in terms],
        [item.matched_log_bayes_factor_se for item in terms],
        [None if item.matched_log_bayes_factor is None else item not in prior_only for item in terms],
    )
    canvas.write_beside(ax, [_matched_figure(item) for item in terms], flagged)
    canvas.label_axes(ax, f"matched log Bayes factor{scale}")
    key = "A hollow diamond is in only because of the model prior" if any(flagged) else ""
    canvas.note(ax, remark, key, reliable=record.table.reliable)
    return ax


def _matched_figure(item: Inclusion) -> str:
    if item.matched_log_bayes_factor is None:
        return "always in" if item.forced else log_bound_text(item.matched_log_bayes_factor_bound) or "unresolved"
    return signed(log_text(item.matched_log_bayes_factor, item.matched_log_bayes_factor_se))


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
    colours = {None: canvas.BLUE, Flag.UNRELIABLE: canvas.ORANGE, Flag.FAILED: canvas.GREY}
    cells: dict[str, list[Path]] = {}
    for x, row in enumerate(models):
        for y, item in enumerate(terms):
            corners = np.asarray(Path.unit_rectangle().vertices) * (0.88, 0.86) + (x - 0.44, y - 0.43)
            colour = colours[trouble(row)] if item.term in row.model.terms else canvas.WASH
            cells.setdefault(colour, []).append(Path(corners, closed=True))
    for colour, paths in cells.items():
        ax.add_patch(PathPatch(Path.make_compound_path(*paths), facecolor=colour, linewidth=0))
    flags = [trouble(row) for row in models]
    ranks = [f"{rank}\n{flag.mark}" if flag else str(rank) for rank, flag in enumerate(flags)]
    ax.set_xticks(range(len(models)), ranks, **canvas.PLAIN)
    ax.set_xlim(-0.5, len(models) - 0.5)
    ax.tick_params(length=0)
    ax.spines["bottom"].set_visible(False)
    keys = [f"{flag.mark} {flag.word}" for flag in Flag if flag in flags]
    canvas.label_axes(ax, "models, from the most probable" + (f" ({', '.join(keys)})" if keys else ""))
    canvas.note(ax, remark, left_out(record.table, len(models)), reliable=record.table.reliable)
    return ax


def draw_model_size(record: SearchRecord, ax: Axes | None = None) -> Axes:
    """The posterior and the prior of the number of terms. A long tail that the posterior leaves empty is cut."""
    ax = canvas.prepare(ax, 2.7)
    posterior = np.array(record.size_probabilities)
    visible = np.flatnonzero(posterior >= _VISIBLE_PROBABILITY * posterior.max(initial=0))
    stop = min(len(posterior), max(16, int(visible.max(initial=0)) + 4))
    starts = np.arange(0, stop, width := -(-stop // _MOST_BARS))
    sizes, prior = starts + (width - 1) / 2, np.add.reduceat(record.size_prior_probabilities[:stop], starts)
    bars = ax.bar(sizes, np.add.reduceat(posterior[:stop], starts), width=0.8 * width, color=canvas.SKY)
    marker = "o" if stop <= 40 else ""
    (line,) = ax.plot(sizes, prior, color=canvas.INK, linewidth=0.8, marker=marker, markersize=3.5, mfc="white")
    ax.xaxis.set_major_locator(MaxNLocator(nbins=16, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    ax.set_xlim(-0.6, stop - 0.4)
    canvas.label_axes(ax, "number of terms", "probability")
    canvas.legend_below(ax, [*bars[:1], line], ["posterior", "prior"], columns=2)
    remark = f"Sizes up to {stop - 1} of {len(posterior) - 1:,}" if stop < len(posterior) else ""
    canvas.note(ax, remark, f"Each bar is for {width:,} sizes" if width > 1 else "", reliable=record.table.reliable)
    return ax
