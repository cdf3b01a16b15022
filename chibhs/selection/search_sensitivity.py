"""How a search changes with the scale of the slopes' prior. Any subset may win at another scale, so it is run again."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from chibhs.errors import ChibhsError, listed
from chibhs.estimators.options import RunOptions
from chibhs.model.model import Model
from chibhs.numerics.budget import Cancellation
from chibhs.results.records import Inclusion, Row, SearchRecord, SensitivityRecord
from chibhs.selection.running.planning import search_seconds
from chibhs.selection.running.runner import UNFINISHED, Execution, Outcome
from chibhs.selection.search.options import SearchOptions
from chibhs.selection.search.run import run_search
from chibhs.selection.sensitivity import CHANGE_IN_SE, MULTIPLIERS, has_scale, rescaled, run_sensitivity

# The study follows this many of the best models at the scale given. Each needs an evidence at every scale.
_BEST_AS_GIVEN = 5
# From each other scale it follows the winner, and the rival that says by how much it wins.
_BEST_ELSEWHERE = 2
# The part of the progress bar for the searches. The rest is for the evidences that they did not list.
_SEARCHES_SHARE = 0.85


class _Subset(NamedTuple):
    """Identifies a model at any scale, by the index of its family's full model and the indices of its terms in that."""

    family: int
    terms: tuple[int, ...]


def run_search_sensitivity(
    given: SearchRecord, full_models: Sequence[Model], search: SearchOptions, options: RunOptions, execution: Execution
) -> SensitivityRecord:
    """Repeat a search at each multiplier of the prior scales, and compare its leading models at all of them.

    `given` is the search at the scale given. Every table holds the same models, among them each scale's winner.
    """
    cancellation = Cancellation()
    searches, failures = _searches(given, full_models, search, options, execution, cancellation)
    rows = {step: _listed_rows(found, [rescaled(m, step) for m in full_models]) for step, found in searches.items()}
    followed = {subset: rows[1][subset] for subset in list(rows[1])[:_BEST_AS_GIVEN]}
    for own in rows.values():
        followed |= {subset: own[subset] for subset in list(own)[:_BEST_ELSEWHERE]}
    models = [full_models[subset.family].subset(subset.terms) for subset in followed]
    rest = execution.within(_SEARCHES_SHARE, 1.0)
    if len(models) == 1:
        return run_sensitivity(models, options, rest)

    settled = {
        (step, position): Outcome(own[subset].estimate) if subset in own else UNFINISHED
        for step, own in rows.items()
        for position, subset in enumerate(followed)
        if subset in own or cancellation.requested
    }
    total = sum(row.prior_probability for row in followed.values())
    chances = [row.prior_probability / total for row in followed.values()] if total else None
    study = run_sensitivity(models, options, rest, sorted(searches), chances, settled)
    if cancellation.requested:
        study = replace(study, tables=tuple(replace(table, interrupted=True) for table in study.tables))
    return _with_searches(study, searches, failures, any(map(has_scale, full_models)))


def _searches(
    given: SearchRecord,
    full_models: Sequence[Model],
    search: SearchOptions,
    options: RunOptions,
    execution: Execution,
    cancellation: Cancellation,
) -> tuple[dict[float, SearchRecord], list[str]]:
    """Return the search at each multiplier where it was finished, and warnings for the others."""
    search, varies = replace(search, top=_BEST_AS_GIVEN), any(map(has_scale, full_models))
    if not varies:
        return dict.fromkeys(MULTIPLIERS, given), []
    searches, failures = {1.0: given}, []
    steps = [step for step in MULTIPLIERS if step != 1 or len(given.table.rows) < _BEST_ELSEWHERE]
    if given.strategy == "chain":
        terms, target = len(given.inclusion), search.target_inclusion_se
        execution.announce(len(steps) * sum(search_seconds(model, options, terms, target) for model in full_models))
    for index, step in enumerate(steps):
        part = execution.within(_SEARCHES_SHARE * index / len(steps), _SEARCHES_SHARE * (index + 1) / len(steps))
        part = replace(part, announce=lambda seconds: execution.announce(len(steps) * seconds))
        with cancellation.on_ctrl_c():
            try:
                found = run_search([rescaled(model, step) for model in full_models], search, options, part).record
            except ChibhsError as error:
                failures.append(f"The search at {step:g} times the scale failed, and is left out. {error}")
                continue
            if found.table.interrupted:
                raise KeyboardInterrupt
            searches[step] = found
        if cancellation.requested:
            left = ", ".join(f"{step:g}" for step in steps[index:])
            failures.append(f"Ctrl-C came before the searches at {left} times the scale, which are left out.")
            break
    return searches, failures


def _listed_rows(found: SearchRecord, full_models: Sequence[Model]) -> dict[_Subset, Row]:
    """Return the search's rows that have an evidence, best first."""
    families = [(str(model.prior), str(model.likelihood)) for model in full_models]
    places = {term.name: place for place, term in enumerate(full_models[0].design.terms)}
    return {
        _Subset(
            families.index((row.model.prior, row.model.likelihood)), tuple(map(places.__getitem__, row.model.terms))
        ): row
        for row in found.table.rows
        if row.estimate is not None
    }


def _with_searches(
    study: SensitivityRecord, searches: Mapping[float, SearchRecord], failures: Sequence[str], varies: bool
) -> SensitivityRecord:
    """Add the searches' inclusion probabilities and verdicts to a study, whose own verdict covers only a few models."""
    kept = {step: searches[step] for step in study.multipliers}
    inclusion = tuple(found.inclusion for found in kept.values())
    warnings, notes = [*study.warnings, *failures], dict[str, list[str]]()
    for step, found in kept.items():
        warnings += [f"At {step:g} times the scale: {text}" for text in found.table.warnings]
        for note in found.table.notes:
            if note not in searches[1].table.notes:
                notes.setdefault(note, []).append(f"{step:g}")
    sentences = [study.conclusion]
    if varies and len(kept) > 1:
        sentences.append(f"The search was run at each of {len(kept)} scales, and {_crossings(inclusion)}.")
    if failures:
        sentences.append("Some scales were not searched, and another model could win there.")
    is_sound = all(found.table.reliable for found in kept.values())
    if study.reliable and not is_sound:
        sentences.append("Some of the searches are unreliable, so this may be wrong.")
    return replace(
        study,
        conclusion=" ".join(sentences),
        reliable=study.reliable and is_sound,
        warnings=tuple(dict.fromkeys(warnings)),
        notes=(*study.notes, *(f"At {', '.join(at)} times the scale: {note}" for note, at in notes.items())),
        inclusion=inclusion,
    )


def _crossings(inclusion: Sequence[Sequence[Inclusion]]) -> str:
    """Name in a clause the terms whose inclusion probability is clearly above 1/2 at one scale and below at another."""
    names = [
        items[0].term
        for items in zip(*inclusion, strict=True)
        if any(item.probability - CHANGE_IN_SE * item.se > 0.5 for item in items)
        and any(item.probability + CHANGE_IN_SE * item.se < 0.5 for item in items)
    ]
    if names:
        return f"the inclusion probability crosses one half for {listed(names)}"
    return "no inclusion probability crosses one half by more than its error"
