"""Where one log evidence comes from."""

from matplotlib.axes import Axes

from chibhs.estimators.result import Estimate
from chibhs.reporting.figures import canvas
from chibhs.reporting.numbers import signed, with_error
from chibhs.results.ranking import MARGIN_IN_SE
from chibhs.results.records import EvidenceRecord

_COLOURS = {"likelihood": canvas.GREY, "prior": canvas.ORANGE, "posterior": canvas.BLUE}


def draw_ordinates(record: EvidenceRecord, ax: Axes | None = None) -> Axes:
    """What each term of Chib's identity adds to the log evidence. Without terms, the estimate and its error."""
    estimate = record.estimate
    if not estimate.ordinates:
        return _draw_estimates(estimate, ax)
    terms, rest = estimate.ordinates, estimate.ordinates[:0]
    if len(terms) > canvas.MOST_ROWS:
        terms, rest = terms[: canvas.MOST_ROWS - 1], terms[canvas.MOST_ROWS - 1 :]
    labels = [canvas.wrapped(f"{term.part}: {term.block}") for term in terms]
    values = [term.contribution for term in terms]
    texts = [with_error(term.contribution, term.se) for term in terms]
    colours = [_COLOURS[term.part] for term in terms]
    if rest:
        labels.append(f"the other {len(rest):,} terms")
        values.append(sum(term.contribution for term in rest))
        texts.append(f"{values[-1]:.1f}")
        colours.append(_COLOURS["posterior"])
    ax = canvas.prepare_rows(ax, [*labels, "sum: log evidence"])
    values.append(estimate.log_evidence)
    ax.barh(range(len(values)), values, height=0.62, color=[*colours, canvas.INK])
    ax.axvline(0, color=canvas.GREY, linewidth=0.8)
    ax.axhline(len(labels) - 0.5, color=canvas.RULE, linewidth=0.8)
    stretched = canvas.scale_to_fit(ax, "x", min(0, *values), max(0, *values), 10.0)
    texts.append(with_error(estimate.log_evidence, estimate.se))
    canvas.write_beside(ax, [signed(text) for text in texts])
    canvas.label_axes(ax, "contribution to the log evidence" + (" (log scale past 10)" if stretched else ""))
    canvas.note(ax, reliable=estimate.reliable)
    return ax


def _draw_estimates(first: Estimate, ax: Axes | None) -> Axes:
    estimates = [first] if first.verification is None else [first, first.verification]
    ax = canvas.prepare_rows(ax, [item.method + ("" if item.reliable else "\nunreliable") for item in estimates])
    reach = 0.01
    for row, item in enumerate(estimates):
        centre, margin = item.log_evidence, MARGIN_IN_SE * item.se
        canvas.draw_points(ax, [row], [centre], [centre - margin], [centre + margin], item.reliable)
        reach = max(reach, abs(centre - first.log_evidence) + margin)
    ax.set_xlim(first.log_evidence - 1.3 * reach, first.log_evidence + 1.3 * reach)
    ax.locator_params(axis="x", nbins=4)
    ax.ticklabel_format(axis="x", useOffset=False, style="plain")
    canvas.write_beside(ax, [signed(with_error(item.log_evidence, item.se)) for item in estimates])
    exact = not any(item.se for item in estimates)
    canvas.label_axes(ax, "log evidence, " + ("exact" if exact else "with two standard errors each way"))
    return ax
