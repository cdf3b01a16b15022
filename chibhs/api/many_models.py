"""The calls that take many models."""

import os
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import replace
from typing import Any, TypeAlias

from chibhs.api.added_sensitivity import with_sensitivity
from chibhs.api.calls import one_design, provenance, public_call, require_switches
from chibhs.api.progress import Report, progress_reports
from chibhs.api.results.base import Sensitivity
from chibhs.api.results.comparison import Comparison
from chibhs.api.results.search import Search
from chibhs.data.build import build_designs
from chibhs.data.design import Design
from chibhs.errors import DataError, ModelError, as_numbers
from chibhs.estimators.options import RunOptions
from chibhs.model.build import build_model
from chibhs.model.catalogue import Intercept, Prior
from chibhs.model.likelihoods.base import Likelihood
from chibhs.model.model import Model
from chibhs.model.priors.noise import Noise
from chibhs.results.records import Row
from chibhs.selection.compare import compare_models
from chibhs.selection.running.checkpoint import checkpoint_seed
from chibhs.selection.running.execution import Execution
from chibhs.selection.search.model_priors import ModelPrior
from chibhs.selection.search.options import SearchOptions
from chibhs.selection.sensitivity import run_sensitivity

Priors: TypeAlias = Prior | str | Iterable[Prior | str] | None
Likelihoods: TypeAlias = Likelihood | str | Iterable[Likelihood | str] | None

_SUBSETS_IN_SENSITIVITY = 5


@public_call
def compare(
    formula: str | Iterable[str],
    data: Any,
    *,
    priors: Priors = None,
    likelihoods: Likelihoods = None,
    prior: Priors = None,
    likelihood: Likelihoods = None,
    intercept: Intercept | str | None = None,
    noise: Noise | str | None = None,
    standardize: str = "length",
    offset: Any = None,
    trials: Any = None,
    prior_probabilities: Iterable[float] | None = None,
    seed: int | None = None,
    target_se: float = 0.05,
    max_seconds: float | None = None,
    method: str = "auto",
    verify: bool = False,
    block_size: int | None = None,
    sensitivity: bool = False,
    jobs: int | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | Report = True,
) -> Comparison:
    """Rank every combination of the formulas, priors and likelihoods by evidence, all on the same rows.

    The other arguments are those of `evidence`, and apply to each model. Ctrl-C gives what is finished.

    Args:
        formula: one formula or a list.
        priors: one prior or a list; horseshoe by default. `prior` means the same.
        likelihoods: one likelihood or a list; gaussian by default. `likelihood` means the same.
        prior_probabilities: one a model, in the order formulas x priors x likelihoods. Equal by default.
        sensitivity: also run `chibhs.sensitivity` on these models, for the result and its report.
        jobs: the most cores to use; all by default. A small job uses one.
        client: a Dask Client, or a scheduler's address, to use in place of local cores.
        checkpoint: a directory that stores each finished model, from which a rerun resumes.
    """
    require_switches(verify=verify, sensitivity=sensitivity)
    options = RunOptions(checkpoint_seed(checkpoint, seed), target_se, max_seconds, method, verify, block_size)
    execution = Execution(jobs, client, checkpoint)
    designs = build_designs(_formulas(formula), data, standardize=standardize, offset=offset, trials=trials)
    models = _models(designs, _families(priors, prior, likelihoods, likelihood), intercept, noise)
    weights = _numbers("prior_probabilities", prior_probabilities)
    with progress_reports(progress, "Comparing") as report:
        record = compare_models(models, options, replace(execution, progress=report), weights)
    result = Comparison(record, provenance(designs[0], data), tuple(models))
    return with_sensitivity(result, models, options, execution, progress, weights) if sensitivity else result


@public_call
def search(
    formula: Any,
    data: Any,
    *,
    priors: Priors = None,
    likelihoods: Likelihoods = None,
    prior: Priors = None,
    likelihood: Likelihoods = None,
    intercept: Intercept | str | None = None,
    noise: Noise | str | None = None,
    standardize: str = "length",
    offset: Any = None,
    trials: Any = None,
    always: str | Sequence[str] = (),
    max_terms: int | None = None,
    heredity: bool = True,
    model_prior: ModelPrior | str = "beta_binomial",
    strategy: str = "auto",
    top: int = 20,
    target_inclusion_se: float = 0.005,
    seed: int | None = None,
    target_se: float = 0.05,
    max_seconds: float | None = None,
    method: str = "auto",
    verify: bool = False,
    block_size: int | None = None,
    sensitivity: bool = False,
    jobs: int | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | Report = True,
) -> Search:
    """The posterior over subsets of a formula's terms, or of X's columns.

    The other arguments are those of `compare`.

    Args:
        always: terms that are in every model.
        max_terms: the most terms that a model may have, with those in `always`.
        heredity: whether an interaction needs its main effects.
        model_prior: uniform, bernoulli(q) or beta_binomial(a=1, b=1), over the terms that are free.
        strategy: auto, enumeration or chain.
        top: how many of the best models to keep.
        target_inclusion_se: the Monte Carlo error of the inclusion probabilities to aim for.
        sensitivity: also run `chibhs.sensitivity` on the best five models.
    """
    from chibhs.selection.search.run import run_search

    require_switches(verify=verify, sensitivity=sensitivity, heredity=heredity)
    space = SearchOptions(always, max_terms, heredity, model_prior, strategy, top, target_inclusion_se)
    options = RunOptions(checkpoint_seed(checkpoint, seed), target_se, max_seconds, method, verify, block_size)
    execution = Execution(jobs, client, checkpoint)
    design = one_design(formula, data, standardize, offset, trials)
    families = _families(priors, prior, likelihoods, likelihood)
    full_models = _models([design], families, intercept, noise, check=False)
    with progress_reports(progress, "Searching") as report:
        found = run_search(full_models, space, options, replace(execution, progress=report))
    result = Search(found.record, provenance(design, data), found)
    if not sensitivity:
        return result
    best = [row for row in found.record.table.rows if row.estimate][:_SUBSETS_IN_SENSITIVITY]
    total = sum(row.prior_probability for row in best)
    weights = [row.prior_probability / total for row in best] if total and len(best) > 1 else None
    subsets = [_subset(row, full_models) for row in best]
    return with_sensitivity(result, subsets, options, execution, progress, weights)


@public_call
def sensitivity(
    formula: str | Iterable[str],
    data: Any,
    *,
    priors: Priors = None,
    likelihoods: Likelihoods = None,
    prior: Priors = None,
    likelihood: Likelihoods = None,
    intercept: Intercept | str | None = None,
    noise: Noise | str | None = None,
    standardize: str = "length",
    offset: Any = None,
    trials: Any = None,
    prior_probabilities: Iterable[float] | None = None,
    multipliers: Iterable[float] | None = None,
    seed: int | None = None,
    target_se: float = 0.05,
    max_seconds: float | None = None,
    method: str = "auto",
    verify: bool = False,
    block_size: int | None = None,
    jobs: int | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | Report = True,
) -> Sensitivity:
    """The comparison again as the scale of the slopes' prior moves, and whether its winner changes.

    A single model is set against the intercept alone. The other arguments are those of `compare`.

    Args:
        multipliers: what the prior's scale is multiplied by; nine from 0.01 to 100 by default.
    """
    require_switches(verify=verify)
    options = RunOptions(checkpoint_seed(checkpoint, seed), target_se, max_seconds, method, verify, block_size)
    execution = Execution(jobs, client, checkpoint)
    designs = build_designs(_formulas(formula), data, standardize=standardize, offset=offset, trials=trials)
    models = _models(designs, _families(priors, prior, likelihoods, likelihood), intercept, noise)
    steps, weights = (
        _numbers("multipliers", multipliers),
        _numbers("prior_probabilities", prior_probabilities),
    )
    with progress_reports(progress, "Sensitivity") as report:
        record = run_sensitivity(models, options, replace(execution, progress=report), steps, weights)
    return Sensitivity(record, provenance(designs[0], data))


def _as_list(name: str, given: Any) -> list[Any]:
    if isinstance(given, str) or not isinstance(given, Iterable):
        return [given]
    if isinstance(given, Set | Mapping):
        raise ModelError(f"{name} must be a list, not a {type(given).__name__}.")
    if not (items := list(given)):
        raise ModelError(f"The list of {name} is empty. Give at least one.")
    return items


def _formulas(given: Any) -> list[str]:
    formulas = [given] if getattr(given, "ndim", 1) > 1 else _as_list("formulas", given)
    if not all(isinstance(formula, str) for formula in formulas):
        raise DataError('This call takes a formula or a list of them, then the data: (["y ~ a", "y ~ b"], data).')
    return formulas


def _families(priors: Any, prior: Any, likelihoods: Any, likelihood: Any) -> list[tuple[Any, Any]]:
    def choices(name: str, plural: Any, singular: Any, default: str) -> list[Any]:
        if plural is not None and singular is not None:
            raise ModelError(f"Give {name} or {name}s, not both.")
        given = singular if plural is None else plural
        return _as_list(f"{name}s", default if given is None else given)

    laws = choices("likelihood", likelihoods, likelihood, "gaussian")
    return [(slopes, law) for slopes in choices("prior", priors, prior, "horseshoe") for law in laws]


def _models(
    designs: Sequence[Design],
    families: Sequence[tuple[Any, Any]],
    intercept: Any,
    noise: Any,
    check: bool = True,
) -> list[Model]:
    return [build_model(design, *family, intercept, noise, check=check) for design in designs for family in families]


def _numbers(name: str, given: Iterable[float] | None) -> list[float] | None:
    return None if given is None else as_numbers(name, given)


def _subset(row: Row, full_models: Sequence[Model]) -> Model:
    family = (row.model.prior, row.model.likelihood)
    full = next(model for model in full_models if (str(model.prior), str(model.likelihood)) == family)
    return full.subset([j for j, term in enumerate(full.design.terms) if term.name in row.model.terms])
