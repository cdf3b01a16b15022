"""How a comparison changes with the scale of the slopes' prior."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import groupby, product

from chibhs.errors import ModelError, as_numbers
from chibhs.estimators.options import RunOptions
from chibhs.model.model import Model
from chibhs.model.priors.cauchy import Cauchy
from chibhs.results.ranking import outranks
from chibhs.results.records import ModelSummary, Row, SensitivityRecord, TableRecord
from chibhs.results.verdict import describe
from chibhs.selection.compare import prepare_comparison, raise_nothing_to_show
from chibhs.selection.running.runner import Execution, Outcome, Runner, Task
from chibhs.selection.table import build_table

# Evidence changes with the log of the scale, so these are about half a decade apart, for two decades each way.
MULTIPLIERS = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0)
# Stricter than a tie in one table, since chance has a try at every multiplier.
CHANGE_IN_SE = 3.0
# The priors without a scale are all mixtures over g, and these two are their nearest kin.
_NO_SCALE = "The {} prior has no scale, so it is the same at every multiplier; the g and jzs priors have one."


def run_sensitivity(
    models: Sequence[Model],
    options: RunOptions,
    execution: Execution,
    multipliers: Sequence[float] | None = None,
    prior_probabilities: Sequence[float] | None = None,
    settled: Mapping[tuple[float, int], Outcome] | None = None,
) -> SensitivityRecord:
    """Make one table for each multiplier of the prior scales, and say whether the winner changes.

    A single model is set against the intercept, and that rival keeps the group terms and the flat terms. `settled` has
    the outcomes that need no work, by multiplier and by the model's position.
    """
    steps = _checked_multipliers(multipliers)
    if len(models) == 1:
        if len(models[0].flat_terms) == len(models[0].design.terms):
            raise ModelError("The model has no slopes, so it has no prior scale to vary. Add a predictor.")
        models = [models[0], models[0].subset(models[0].flat_terms)]
    priors, notes = prepare_comparison(models, prior_probabilities)
    fixed = [model for model in models if model.shared_terms and model.prior.rescaled(1.0, model.design.n) is None]
    unscaled = list(dict.fromkeys(_NO_SCALE.format(model.prior.name) for model in fixed))
    notes += unscaled

    scaled = [rescaled(model, step) for step in steps for model in models]
    places, known = list(product(steps, range(len(models)))), dict(settled or {})
    tasks = {place: Task(index, options) for index, place in enumerate(places) if place not in known}
    with Runner(scaled, execution) as runner:
        known |= zip(tasks, runner.run(list(tasks.values())), strict=True)
    outcomes = [known[place] for place in places]
    summaries, tables = [ModelSummary.of(model) for model in scaled], {}
    for index, step in enumerate(steps):
        part = slice(index * len(models), (index + 1) * len(models))
        table = build_table(
            summaries[part], outcomes[part], priors, seed=options.seed, interrupted=runner.cancellation.requested
        )
        if table.rows[1].estimate is not None:
            tables[step] = table
    if not tables:
        raise_nothing_to_show(outcomes, runner.cancellation, "No two models could be estimated at any one scale.")

    warnings = [f"At {step:g} times the scale: {text}" for step in tables for text in tables[step].warnings]
    if missing := [f"{step:g}" for step in steps if step not in tables]:
        cause = "Interrupted." if runner.cancellation.requested else next(o.failure for o in outcomes if o.failure)
        warnings.append(f"Multipliers with fewer than two evidences are left out: {', '.join(missing)}. {cause}")
    given = [ModelSummary.of(model) for model in models]
    changes = winner_changes(list(tables.values()))
    finding = _conclusion(tables, [describe(m, given) for m in given], changes, any(map(has_scale, models)))
    return SensitivityRecord(
        multipliers=tuple(tables),
        tables=tuple(tables.values()),
        winners=tuple(table.rows[0].position for table in tables.values()),
        winner_changes=changes,
        conclusion=" ".join([finding, *unscaled]),
        seed=options.seed,
        reliable=all(table.reliable for table in tables.values()),
        warnings=tuple(warnings),
        notes=tuple(dict.fromkeys((*notes, *runner.notes))),
    )


def rescaled(model: Model, multiplier: float) -> Model:
    """Widen each slope's prior, and a Cauchy intercept's, this many times. The group terms' prior stays as it is."""
    if multiplier == 1:
        return model
    n, intercept = model.design.n, model.intercept
    is_used = any(term.name not in model.own_priors for term in model.design.terms)
    return replace(
        model,
        prior=(is_used and model.prior.rescaled(multiplier, n)) or model.prior,
        own_priors={name: prior.rescaled(multiplier, n) or prior for name, prior in model.own_priors.items()},
        intercept=intercept.rescaled(multiplier, n) if isinstance(intercept, Cauchy) else intercept,
    )


def has_scale(model: Model) -> bool:
    """Say whether a multiplier changes the model at all."""
    return rescaled(model, 2.0).identity != model.identity


def winner_changes(tables: Sequence[TableRecord]) -> bool:
    """Say whether every model that wins somewhere, or might, is clearly beaten somewhere else."""
    beaten, contenders = set(), set()
    for table in tables:
        rows = [row for row in table.rows if row.estimate is not None]
        for row in rows:
            if _clearly_beats(rows[0], row):
                beaten.add(row.position)
            else:
                contenders.add(row.position)
    return contenders <= beaten


def _clearly_beats(first: Row, second: Row) -> bool:
    trusted = all(row.estimate and row.estimate.reliable for row in (first, second))
    return trusted and outranks(first, second, CHANGE_IN_SE)


def _checked_multipliers(multipliers: Sequence[float] | None) -> list[float]:
    steps = sorted(set(as_numbers("The multipliers", MULTIPLIERS if multipliers is None else multipliers)))
    if not steps:
        raise ModelError("There are no multipliers. Give some, such as 0.1, 1 and 10.")
    if steps[0] <= 0:
        raise ModelError(f"The multipliers must be positive, but one is {steps[0]:g}.")
    return steps


def _conclusion(tables: dict[float, TableRecord], names: Sequence[str], changes: bool, varies: bool) -> str:
    steps = list(tables)
    stretches = [(names[winner], list(at)) for winner, at in groupby(steps, lambda s: tables[s].rows[0].position)]
    leaders = "; ".join(f"{name} is best {_range(at)}" for name, at in stretches)
    if not varies:
        return f"No model has a prior scale to vary, so nothing was tested. {stretches[0][0]} is best."
    if len(steps) == 1:
        text = f"Only one scale was tried: {leaders}."
    elif changes:
        text = f"The winner changes with the prior scale: {leaders}."
    elif len(stretches) > 1:
        text = f"The winner differs between scales, but Monte Carlo error or a gap could explain it: {leaders}."
    else:
        text = f"The winner does not change: {leaders}."
    if tied := [f"{step:g}" for step, table in tables.items() if any(row.tied for row in table.rows)]:
        text += f" The best model is tied with another, within error, at {', '.join(tied)} times the scale."
    if any(row.estimate is None for table in tables.values() for row in table.rows):
        text += " Some models have no evidence at some scales, and one of them could be better."
    if not all(table.reliable for table in tables.values()):
        text += " Some evidences are unreliable, so this may be wrong."
    return text


def _range(steps: Sequence[float]) -> str:
    where = f"at {steps[0]:g}" if len(steps) == 1 else f"from {steps[0]:g} to {steps[-1]:g}"
    return f"{where} times the scale given"
