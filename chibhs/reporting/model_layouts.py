"""What is shown of one model's evidence, or of its fit."""

from collections.abc import Sequence

from chibhs.estimators.result import Estimate
from chibhs.reporting.labels import shortened
from chibhs.reporting.layout import SEE_ALL, UNRELIABLE, Grid, Layout, Room, counted, strongest
from chibhs.reporting.numbers import to_spread, with_error
from chibhs.results.records import EvidenceRecord, FitRecord, ModelSummary
from chibhs.sampling.posterior.summary import Parameter

_LONGEST_FORMULA = 300


def model_settings(model: ModelSummary, leaving_out: Sequence[str] = ()) -> str:
    names = ("prior", "likelihood", "intercept", "noise", "standardize", "offset", "trials")
    settings = [(name, getattr(model, name)) for name in names if name not in leaving_out]
    return ", ".join(f"{name} {value}" for name, value in settings if value is not None)


def formula_text(formula: str, room: Room) -> str:
    return formula if room.width is None else shortened(formula, _LONGEST_FORMULA)


def _model_lines(model: ModelSummary, seed: int, room: Room) -> list[str]:
    return [
        f"Model: {formula_text(model.formula, room)}",
        f"With {model_settings(model)}.",
        f"n = {model.n:,}, p = {model.p:,}, seed {seed}.",
    ]


def evidence_layout(record: EvidenceRecord, room: Room) -> Layout:
    estimate = record.estimate
    value = with_error(estimate.log_evidence, estimate.se)
    verdict = "" if estimate.reliable else f", {UNRELIABLE}"
    lines = [f"Log evidence: {value} ({estimate.method}{verdict})"]
    lines += _model_lines(record.model, record.seed, room)
    if (check := estimate.verification) is None:
        return lines
    rows = [_estimate_row(estimate), _estimate_row(check)]
    gap = with_error(estimate.log_evidence - check.log_evidence, (estimate.se**2 + check.se**2) ** 0.5)
    headers = ("method", "log evidence", "")
    return [*lines, Grid(headers, [*rows, ("difference", gap, "")], ("method", ""), "Verification")]


def _estimate_row(estimate: Estimate) -> tuple[str, ...]:
    value = with_error(estimate.log_evidence, estimate.se)
    return estimate.method, value, "" if estimate.reliable else UNRELIABLE


def fit_layout(record: FitRecord, room: Room) -> Layout:
    verdict = "" if record.reliable else f" ({UNRELIABLE})"
    intercept, *slopes = record.coefficients
    shown = strongest(slopes, [abs(slope.mean) / (slope.sd or 1) for slope in slopes], room)
    headers = ("", "mean", "sd", "2.5%", "97.5%", "ESS", "R-hat")
    rows = [_parameter_row(parameter) for parameter in (intercept, *shown, *record.scalars)]
    layout: list[str | Grid] = [
        f"Posterior from {counted(record.draws, 'draw')} in {counted(record.chains, 'chain')}{verdict}",
        *_model_lines(record.model, record.seed, room),
        Grid(headers, rows, ("",)),
    ]
    if len(shown) < len(slopes):
        layout.append(f"These are the {len(shown)} of {len(slopes):,} slopes most sds from 0. {SEE_ALL}")
    return layout


def _parameter_row(parameter: Parameter) -> tuple[str, ...]:
    values = (parameter.mean, parameter.sd, parameter.lower, parameter.upper)
    # A heavy tail can make the sd far larger than the interval.
    spread = min(parameter.sd, (parameter.upper - parameter.lower) / 2)
    numbers = (to_spread(value, spread) for value in values)
    return parameter.name, *numbers, f"{parameter.ess:,.0f}", f"{parameter.rhat:.2f}"
